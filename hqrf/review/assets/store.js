// The page's one state. An event calls `update`, and each view draws the keys that it watches.
// No view calls another.

import { cases } from "./data.js";

/** @type {Readonly<State>} */
export const state = {
  filter: "all cases",
  column: "",
  value: "",
  search: "",
  sortBy: "",
  isDescending: false,
  measure: "volume",
  listed: cases,
  page: 0,
  current: cases[0],
  place: cases[0],
  structure: 0,

  ledger: { byCase: new Map(), overruled: [], foreign: [] },
  ledgerOutline: "",

  pictures: "loading",
  slice: 0,
  channel: "",
  brightness: 1,
  showsMask: true,
  showsFill: false,
  showsReference: true,

  plotClass: 0,
  splitBy: "",
  inQuartiles: false,
};

/** @type {{ keys: (keyof State)[], react: () => void }[]} */
const watchers = [];

/** @param {Partial<State>} changes */
export function update(changes) {
  const before = { ...state };
  Object.assign(state, changes);
  const affected = watchers.filter(({ keys }) => keys.some(key => state[key] !== before[key]));
  for (const { react } of affected) react();
}

/**
 * Call `react` now, and whenever one of these keys changes.
 * @param {(keyof State)[]} keys @param {() => void} react
 */
export function watch(keys, react) {
  watchers.push({ keys, react });
  react();
}
