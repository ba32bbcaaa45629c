// The table of cases. One page of it is in the document at a time, however large the cohort.

import { covariateNamed, measuresIn } from "./cohort.js";
import { columnsWith } from "./columns.js";
import { byId, control, element, fillSelect, fillTable, textCell } from "./dom.js";
import { groupsByValue } from "./groups.js";
import { bind } from "./keys.js";
import { filters } from "./listing.js";
import { find, narrow, PAGE_ROWS, sort, useMeasure, visit } from "./navigation.js";
import { state, update, watch } from "./store.js";
import { counted } from "./text.js";

/** @param {Column} column */
function heading({ id, title, text }) {
  const order = state.isDescending ? "descending" : "ascending";
  const attributes = {
    class: text && "text",
    "aria-sort": id === state.sortBy ? order : undefined,
  };
  return element("th", attributes, element("button", { click: () => sort(id) }, title));
}

/** @param {Column} column @param {Case} one */
function cell(column, one) {
  if (column.id === "name") {
    return element(
      "td",
      { class: "text" },
      element("button", { click: () => visit(one.name) }, one.name),
    );
  }
  if (column.text) return textCell(column.text(one), column.style);
  return element("td", {}, column.format(column.number(one)));
}

function drawTable() {
  const { listed, page, current } = state;
  const [columns, start] = [columnsWith(state.measure), page * PAGE_ROWS];
  const shown = listed.slice(start, start + PAGE_ROWS);
  const rows = shown.map(one =>
    element("tr", { "aria-current": one.name === current }, ...columns.map(own => cell(own, one))),
  );
  fillTable("cases", columns.map(heading), rows);
  const range = shown.length ? `${start + 1}–${start + shown.length} of ` : "";
  byId("page-name").textContent = range + counted(listed.length, "case");
  control("page-back").disabled = page === 0;
  control("page-on").disabled = start + PAGE_ROWS >= listed.length;
}

function drawControls() {
  const [{ covariates }, covariate] = [state.cohort, covariateNamed(state.column)];
  const values = covariate ? groupsByValue(covariate).map(({ name }) => [name]) : [];
  fillSelect(
    "filter",
    filters().map(title => [title]),
  );
  fillSelect("column", [["", "any column"], ...covariates.map(one => [one.heading])]);
  fillSelect("value", [["", "anything"], ...values]);
  fillSelect(
    "measure",
    measuresIn().map(({ key, title }) => [key, title]),
  );
  byId("where").hidden = !covariates.length;
  control("value").disabled = !covariate;
  for (const key of /** @type {const} */ (["search", "filter", "column", "value", "measure"])) {
    if (control(key).value !== state[key]) control(key).value = state[key];
  }
}

function drawNotes() {
  const { order, samples, checksOff } = state.cohort;
  const lines = [
    ...samples.slice(0, -1).map(one => `An earlier model's sample: ${one.words}`),
    ...checksOff.map(words => `The training scans set no limit for the flag ${words}.`),
  ];
  byId("order").textContent =
    `Ranked with ${order}. Click a heading to sort. The review follows this table.`;
  byId("cohort-notes").replaceChildren(...lines.map(line => element("p", {}, line)));
}

function draw() {
  if (state.view !== "cases") return;
  drawControls();
  drawTable();
  drawNotes();
}

function goToSearch() {
  update({ view: "cases" });
  byId("search").focus();
}

/** @param {string} id @param {(value: string) => void} act */
const onChange = (id, act) => byId(id).addEventListener("change", () => act(control(id).value));

export function startTable() {
  onChange("filter", filter => narrow({ filter, sortBy: "", isDescending: false }));
  onChange("column", column => (state.value ? narrow({ column, value: "" }) : update({ column })));
  onChange("value", value => narrow({ value }));
  onChange("measure", key => useMeasure(/** @type {MeasureKey} */ (key)));
  byId("search").addEventListener("input", () => find(control("search").value));
  byId("search").addEventListener("keydown", event => {
    if (event.key === "Enter" && state.listed.length) visit(state.current);
  });
  byId("page-back").addEventListener("click", () => update({ page: state.page - 1 }));
  byId("page-on").addEventListener("click", () => update({ page: state.page + 1 }));
  watch(["view", "cohort", "listed", "page", "current", "column", "measure"], draw);
  bind("study draw review cases plots", "/", "Find a case", { "/": goToSearch });
}
