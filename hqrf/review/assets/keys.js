// The keyboard.

import { byId, focusReview, scrollToReview } from "./dom.js";
import { download, judge } from "./ledger.js";
import { step, stepStructure } from "./navigation.js";
import { state, update } from "./store.js";
import { brighten, goToSlice, stepChannel } from "./viewer.js";

/** @typedef {Record<string, (event: KeyboardEvent) => void>} Keys */

/** @type {Keys} */
const PAGE_KEYS = {
  arrowleft: () => step(-1),
  arrowright: () => step(1),
  d: event => event.repeat || download(),
  "/": () => byId("search").focus(),
};

/** These act only in sight of the review, so that no key judges a case unseen. @type {Keys} */
const REVIEW_KEYS = {
  arrowup: () => goToSlice(state.slice + 1),
  arrowdown: () => goToSlice(state.slice - 1),
  c: event => stepChannel(event.shiftKey ? -1 : 1),
  "+": () => brighten(1),
  "=": () => brighten(1),
  "-": () => brighten(-1),
  o: () => update({ showsMask: !state.showsMask, showsReference: !state.showsMask }),
  f: () => update({ showsFill: !state.showsFill }),
  l: () => update({ showsReference: !state.showsReference }),
  j: () => stepStructure(1),
  k: () => stepStructure(-1),
  w: () => update({ structure: 0 }),
  a: () => judge("accept"),
  e: () => judge("edit"),
  r: () => judge("reject"),
  x: () => judge(""),
  n: () => byId("note").focus(),
};

function isReviewInView() {
  const { top, bottom } = byId("review").getBoundingClientRect();
  return Math.min(bottom, innerHeight) - Math.max(top, 0) > Math.min(bottom - top, innerHeight) / 3;
}

/** A text field keeps every key, and a list all but ← and →. @param {KeyboardEvent} event */
function isTyping({ target, key }) {
  const fields = /^Arrow(Left|Right)$/.test(key)
    ? "textarea, #search"
    : "textarea, #search, select";
  return target instanceof Element && target.matches(fields);
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  const key = event.key.toLowerCase();
  if (isTyping(event)) {
    if (key !== "escape") return;
    event.preventDefault(); // or the search would be emptied
    scrollToReview();
    return;
  }
  const action = PAGE_KEYS[key] ?? (isReviewInView() && REVIEW_KEYS[key]);
  if (!action) return;
  event.preventDefault();
  focusReview();
  action(event);
}

export const startKeys = () => document.addEventListener("keydown", onKey);
