// The page's one state. An event calls `update`, and each view draws the keys that it watches.
// No view calls another.

/** @typedef {{ keys: PropertyKey[], react: () => void }} Watcher */

/** @template {object} T @param {T} values */
export function storeOf(values) {
  /** @type {Watcher[]} */
  const watchers = [];
  return {
    /** @type {Readonly<T>} */
    state: values,
    /** @param {Partial<T>} changes */
    update(changes) {
      const keys = /** @type {(keyof T)[]} */ (Object.keys(changes));
      /** @type {Set<PropertyKey>} */
      const changed = new Set(keys.filter(key => values[key] !== changes[key]));
      Object.assign(values, changes);
      for (const { keys, react } of watchers) if (keys.some(key => changed.has(key))) react();
    },
    /**
     * Call `react` now, and whenever one of these keys changes.
     * @param {(keyof T)[]} keys @param {() => void} react
     */
    watch(keys, react) {
      watchers.push({ keys, react });
      react();
    },
  };
}

/** @type {State} */
const START = {
  view: "review",
  cohort: {
    order: "",
    classes: [],
    cases: [],
    covariates: [],
    samples: [],
    checksOff: [],
  },
  classes: [],
  filter: "all cases",
  column: "",
  value: "",
  search: "",
  sortBy: "",
  isDescending: false,
  measure: "volume",
  listed: [],
  page: 0,
  current: "",
  summary: null,
  isSummaryOutdated: false,
  place: "",
  structure: 0,

  scan: "",
  maskVersion: 0,
  axis: 2,
  position: [0, 0, 0],
  shown: null,
  zoom: 1,
  pan: [0, 0],
  channel: "",
  brightness: 0,
  contrast: 0,
  showsMask: true,
  showsFill: false,
  showsNames: false,
  showsReference: true,

  plotClass: 0,
  splitBy: "",
  inQuartiles: false,
};

export const { state, update, watch } = storeOf(START);
