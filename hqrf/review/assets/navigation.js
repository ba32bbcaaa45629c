// Moving through the views and the cases. The list is not made again when a verdict is given, so a
// case stays in its place while it is judged.

import { presentSample } from "./cohort.js";
import { byId, onChoice, showChoice } from "./dom.js";
import { listedCases, SAMPLE, sortedCases } from "./listing.js";
import { state, update, watch } from "./store.js";

export const PAGE_ROWS = 25;

/** @param {Case[]} cases @param {string} name */
export const indexIn = (cases, name) => cases.findIndex(one => one.name === name);

/** Open a case, on its page of the table. @param {string} current @param {Partial<State>} changes */
function open(current, changes) {
  const page = Math.floor(
    Math.max(indexIn(changes.listed ?? state.listed, current), 0) / PAGE_ROWS,
  );
  update({ current, page, structure: current === state.current ? state.structure : 0, ...changes });
}

/** @param {Partial<Listing>} changes */
const listedWith = changes => listedCases({ ...state, ...changes });

/**
 * Open a case that the user chose. If the filter leaves it out, the review keeps its place.
 * @param {string} name @param {Partial<State>} changes
 */
export function visit(name, changes = {}) {
  const isInReview = indexIn(state.search ? listedWith({ search: "" }) : state.listed, name) >= 0;
  open(name, { view: "review", ...(isInReview ? { place: name } : {}), ...changes });
}

/** Go to the next case that is listed. A search with one result, or none, ends. @param {1 | -1} by */
export function step(by) {
  const isLookUp = state.search !== "" && state.listed.length < 2;
  const changes = isLookUp ? { search: "", listed: listedWith({ search: "" }) } : {};
  const listed = new Set((changes.listed ?? state.listed).map(one => one.name));
  const from = !isLookUp && listed.has(state.current) ? state.current : state.place;
  const order = listed.has(from) ? [...listed] : sortedCases(state).map(one => one.name);
  if (by < 0) order.reverse();
  const next = order.slice(order.indexOf(from) + 1).find(name => listed.has(name)) ?? from;
  open(next, { ...changes, place: state.search && !isLookUp ? state.place : next });
}

/** Show the first match. Without one, the review is back in its place. @param {string} search */
export function find(search) {
  const listed = listedWith({ search });
  open((search.trim() && listed[0]?.name) || state.place, { search, listed });
}

/** List other cases, or in another order, and start with the first. @param {Partial<Listing>} changes */
export function narrow(changes) {
  const listed = listedWith(changes);
  const unjudged =
    (changes.filter ?? state.filter) === SAMPLE && !changes.sortBy && presentSample()?.next;
  const place = (listed.find(one => one.name === unjudged) ?? listed[0])?.name ?? state.place;
  open(place, { ...changes, listed, place });
}

/** @param {string} filter */
export function review(filter) {
  narrow({ filter, value: "", search: "", sortBy: "", isDescending: false });
  update({ view: "review" });
}

/** Sort by a column, or the other way round. @param {string} sortBy */
export function sort(sortBy) {
  narrow({ sortBy, isDescending: sortBy === state.sortBy && !state.isDescending });
}

/** @param {MeasureKey} measure */
export function useMeasure(measure) {
  if (state.sortBy.startsWith("class ")) narrow({ measure });
  else update({ measure });
}

/** Take in a new state of the cohort. @param {Cohort} cohort */
export function useCohort(cohort) {
  update({ cohort });
  const listed = listedWith({});
  const first = listed[0]?.name ?? "";
  const page = Math.min(state.page, Math.floor(Math.max(listed.length - 1, 0) / PAGE_ROWS));
  update({ listed, page, current: state.current || first, place: state.place || first });
}

/** @type {(keyof State)[]} */
const KEPT = ["view", "current", "place", "structure", "axis", "position", "channel"];
KEPT.push("filter", "column", "value", "search", "sortBy", "isDescending", "measure", "page");
KEPT.push("plotClass", "splitBy", "inQuartiles");

function remember() {
  try {
    history.replaceState(Object.fromEntries(KEPT.map(key => [key, state[key]])), "");
  } catch {
    // Some browsers limit how often.
  }
}

function drawView() {
  showChoice("views", state.view);
  for (const part of document.querySelectorAll("[data-views]")) {
    part.toggleAttribute("hidden", !part.getAttribute("data-views")?.includes(state.view));
  }
}

function drawRate() {
  const sample = presentSample();
  byId("rate").toggleAttribute("data-empty", !sample?.cases.length);
  byId("rate-words").textContent = `Random sample: ${sample?.words}`;
  byId("review-sample").hidden = state.view === "review" && state.filter === SAMPLE;
}

/** Come back to the same place after a reload. @param {View} view The first one otherwise. */
export function startNavigation(view) {
  update({
    view,
    ...Object.fromEntries(history.state ? KEPT.map(key => [key, history.state[key]]) : []),
  });
  onChoice("views", value => update({ view: /** @type {View} */ (value) }));
  byId("review-sample").addEventListener("click", () => review(SAMPLE));
  watch(["view"], drawView);
  watch(["cohort", "view", "filter"], drawRate);
  watch(
    KEPT.filter(key => key !== "position"),
    remember,
  );
  addEventListener("beforeunload", remember);
}
