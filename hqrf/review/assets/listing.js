// Which cases are listed, and in which order.

import { covariateNamed, presentSample } from "./cohort.js";
import { columnsWith } from "./columns.js";
import { state } from "./store.js";
import { compareText } from "./text.js";

export const SAMPLE = "the random sample";

/** @type {Map<string, (one: Case) => boolean | undefined>} */
const FILTERS = new Map()
  .set("all cases", () => true)
  .set("those with pictures", (/** @type {Case} */ one) => one.hasPictures)
  .set("flagged", (/** @type {Case} */ one) => one.flags.length > 0)
  .set("failed", (/** @type {Case} */ one) => one.failure !== "")
  .set(SAMPLE, (/** @type {Case} */ one) => presentSample()?.cases.includes(one.name))
  .set("not yet judged", (/** @type {Case} */ one) => one.source && !one.standing.outcome)
  .set("to edit or rejected", (/** @type {Case} */ one) => one.standing.outcome === "wrong")
  .set("changed since judged", (/** @type {Case} */ one) => one.standing.hasChanged);

/** The filters that keep some case, and the one in use. */
export function filters() {
  const useful = [...FILTERS].filter(([, keeps]) => state.cohort.cases.some(keeps));
  return [...new Set([...useful.map(([name]) => name), state.filter])];
}

/** All cases, with blank cells last in either direction. @param {Listing} listing */
export function sortedCases({ filter, sortBy, isDescending, measure }) {
  const column = columnsWith(measure).find(({ id }) => id === sortBy);
  /** @param {Case} one */
  const keyOf = one => {
    if (column) return column.number ? column.number(one) : column.text?.(one) || null;
    // The sample is reviewed as it was drawn, so that any first part of it is a sample too.
    return filter === SAMPLE ? presentSample()?.cases.indexOf(one.name) : one.rank;
  };
  const sign = isDescending ? -1 : 1;
  return state.cohort.cases
    .map(one => ({ one, key: keyOf(one) }))
    .sort(({ key: a }, { key: b }) => {
      if (a == null || b == null) return Number(a == null) - Number(b == null);
      return sign * (typeof a === "number" ? a - Number(b) : compareText(a, String(b)));
    })
    .map(({ one }) => one);
}

/**
 * Any part of a case's name is found, but other cells only from the start of a word: "male" must
 * not find "female".
 * @param {Listing} listing @returns {(one: Case) => boolean}
 */
function matcher({ search, measure }) {
  const literal = search.trim().replace(/[$()*+.?[\\\]^{|}]/g, "\\$&");
  const [anywhere, atWord] = ["", "(?<!\\p{L})"].map(start => new RegExp(start + literal, "iu"));
  const texts = columnsWith(measure).flatMap(column => column.text ?? []);
  return one => anywhere.test(one.name) || texts.some(text => atWord.test(text(one)));
}

/** @param {Listing} listing */
export function listedCases(listing) {
  const [keeps, matches] = [FILTERS.get(listing.filter), matcher(listing)];
  const cells = listing.value ? covariateNamed(listing.column)?.cells : undefined;
  return sortedCases(listing).filter(
    one => keeps?.(one) && (!cells || cells[one.rank - 1] === listing.value) && matches(one),
  );
}
