// Which cases are listed, and in which order.

import { columnsWith } from "./columns.js";
import { cases, covariateNamed, drawnAt } from "./data.js";
import { changedSince, entriesOf, outcomeOf } from "./standing.js";
import { compareText } from "./text.js";

export const SAMPLE = "the random sample";

/** @type {[string, (one: Case) => boolean][]} */
const FIXED_FILTERS = [
  ["all cases", () => true],
  ["those with pictures", one => one.hasPictures],
  ["flagged", one => one.flags.length > 0],
  [SAMPLE, one => drawnAt.has(one.name)],
  ["asked for", one => one.isAsked],
];

export const filters = new Map(FIXED_FILTERS.filter(([, keeps]) => cases.some(keeps)))
  .set("not yet judged", one => !outcomeOf(one))
  .set("to edit or rejected", one => outcomeOf(one) === "wrong")
  .set("changed since judged", one => entriesOf(one.name).some(r => changedSince(one, r).length));

/** All cases, with blank cells last in either direction. @param {Listing} listing */
export function sortedCases({ filter, sortBy, isDescending, measure }) {
  const column = columnsWith(measure).find(({ id }) => id === sortBy);
  /** @param {Case} one */
  const keyOf = one => {
    if (column) return column.number ? column.number(one) : column.text?.(one) || null;
    // The sample is reviewed as it was drawn, so that any first part of it is a sample too.
    return filter === SAMPLE ? drawnAt.get(one.name) : one.rank;
  };
  const sign = isDescending ? -1 : 1;
  return cases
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

/** A search that finds none of the filtered cases looks among all. @param {Listing} listing */
export function listedCases(listing) {
  const [all, keeps] = [sortedCases(listing), filters.get(listing.filter)];
  const cells = listing.value ? covariateNamed(listing.column)?.cells : undefined;
  const kept = all.filter(one => keeps?.(one) && (!cells || cells[one.rank - 1] === listing.value));
  if (!listing.search.trim()) return kept;
  const matches = matcher(listing);
  return (kept.some(matches) ? kept : all).filter(matches);
}
