// Moving through the cases. The list is not made again when a verdict is given, so a case stays
// in its place while it is judged.

import { caseNamed, cases, data, measures, structureNames } from "./data.js";
import { scrollToReview } from "./dom.js";
import { filters, listedCases, SAMPLE, sortedCases } from "./listing.js";
import { nextToJudge } from "./sample.js";
import { state, update, watch } from "./store.js";

export const PAGE_ROWS = 25;

/** Open a case, on its page of the table. @param {Case} current @param {Partial<State>} changes */
function open(current, changes) {
  const row = (changes.listed ?? state.listed).indexOf(current);
  const page = Math.floor(Math.max(row, 0) / PAGE_ROWS);
  update({ current, page, structure: current === state.current ? state.structure : 0, ...changes });
}

/** @param {Partial<Listing>} changes */
const listedWith = changes => listedCases({ ...state, ...changes });

/**
 * Open a case that the user chose. If the filter leaves it out, the review keeps its place.
 * @param {Case} one
 */
export function visit(one) {
  const isInReview = (state.search ? listedWith({ search: "" }) : state.listed).includes(one);
  open(one, isInReview ? { place: one } : {});
  scrollToReview();
}

/** Go to the next case that is listed. A search with one result, or none, ends. @param {1 | -1} by */
export function step(by) {
  const isLookUp = state.search !== "" && state.listed.length < 2;
  const changes = isLookUp ? { search: "", listed: listedWith({ search: "" }) } : {};
  const [listed, all] = [new Set(changes.listed ?? state.listed), sortedCases(state)];
  const from = !isLookUp && listed.has(state.current) ? state.current : state.place;
  const order = listed.has(from) ? [...listed] : all;
  if (by < 0) order.reverse();
  const next = order.slice(order.indexOf(from) + 1).find(one => listed.has(one)) ?? from;
  open(next, { ...changes, place: state.search && !isLookUp ? state.place : next });
}

/** Show the first match. Without one, the review is back in its place. @param {string} search */
export function find(search) {
  const listed = listedWith({ search });
  open((search.trim() && listed[0]) || state.place, { search, listed });
}

/** List other cases, and start with the first. @param {Partial<Listing>} changes */
export function narrow(changes) {
  const listed = listedWith(changes);
  const isSample = (changes.filter ?? state.filter) === SAMPLE;
  const unjudged = isSample && data.sample ? nextToJudge(data.sample) : undefined;
  const place = listed.find(one => one === unjudged) ?? listed[0] ?? state.place;
  open(place, { ...changes, listed, place });
}

/** @param {string} filter */
export const useFilter = filter => narrow({ filter, sortBy: "", isDescending: false });

export function reviewSample() {
  narrow({ filter: SAMPLE, value: "", search: "", sortBy: "", isDescending: false });
  scrollToReview();
}

/** Sort by a column, or the other way round, and show the top. @param {string} sortBy */
export function sort(sortBy) {
  const changes = { sortBy, isDescending: sortBy === state.sortBy && !state.isDescending };
  update({ ...changes, listed: listedWith(changes), page: 0 });
}

/** @param {MeasureKey} measure */
export function useMeasure(measure) {
  const isSortedByIt = state.sortBy.startsWith("class ");
  update(isSortedByIt ? { measure, listed: listedWith({ measure }), page: 0 } : { measure });
}

/** @param {1 | -1} by */
export function stepStructure(by) {
  update({ structure: (state.structure + by + structureNames.length) % structureNames.length });
}

/** @type {(keyof Listing)[]} */
const LISTING = ["filter", "column", "value", "search", "sortBy", "isDescending", "measure"];

function remember() {
  const listing = Object.fromEntries(LISTING.map(key => [key, state[key]]));
  const [current, place] = [state.current.name, state.place.name];
  try {
    history.replaceState({ listing, current, place, name: structureNames[state.structure] }, "");
  } catch {
    // Some browsers limit how often.
  }
}

/** Come back to the same place after a reload, as far as a new report still has it. */
export function startNavigation() {
  const saved = history.state ?? {};
  const fits =
    filters.has(saved.listing?.filter) && measures.some(m => m.key === saved.listing.measure);
  const listing = fits ? saved.listing : {};
  const current = caseNamed.get(saved.current) ?? cases[0];
  open(current, {
    ...listing,
    listed: listedWith(listing),
    place: caseNamed.get(saved.place) ?? current,
    structure: Math.max(structureNames.indexOf(saved.name), 0),
  });
  watch([...LISTING, "current", "place", "structure"], remember);
}
