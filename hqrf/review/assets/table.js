// The table of cases. One page of it is in the document at a time, however large the cohort.

import { columnsWith } from "./columns.js";
import { covariateNamed, covariates, measures } from "./data.js";
import { byId, control, element, fillSelect, fillTable, textCell } from "./dom.js";
import { groupsByValue } from "./groups.js";
import { filters } from "./listing.js";
import { find, narrow, PAGE_ROWS, sort, useFilter, useMeasure, visit } from "./navigation.js";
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
      element("button", { click: () => visit(one) }, one.name),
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
    element("tr", { "aria-current": one === current }, ...columns.map(own => cell(own, one))),
  );
  fillTable("cases", columns.map(heading), rows);
  const range = shown.length ? `${start + 1}–${start + shown.length} of ` : "";
  byId("page-name").textContent = range + counted(listed.length, "case");
  control("page-back").disabled = page === 0;
  control("page-on").disabled = start + PAGE_ROWS >= listed.length;
}

function drawValues() {
  const covariate = covariateNamed(state.column);
  const values = covariate ? groupsByValue(covariate).map(({ name }) => [name]) : [];
  fillSelect("value", [["", "anything"], ...values]);
  control("value").disabled = !covariate;
}

function drawControls() {
  for (const key of /** @type {const} */ (["search", "filter", "column", "value", "measure"])) {
    if (control(key).value !== state[key]) control(key).value = state[key];
  }
}

/** @param {string} id @param {(value: string) => void} act */
const onChange = (id, act) => byId(id).addEventListener("change", () => act(control(id).value));

export function startTable() {
  fillSelect(
    "filter",
    [...filters.keys()].map(title => [title]),
  );
  fillSelect("column", [["", "any column"], ...covariates.map(one => [one.heading])]);
  fillSelect(
    "measure",
    measures.map(({ key, title }) => [key, title]),
  );
  byId("where").hidden = !covariates.length;
  onChange("filter", useFilter);
  onChange("column", column => (state.value ? narrow({ column, value: "" }) : update({ column })));
  onChange("value", value => narrow({ value }));
  onChange("measure", key => useMeasure(/** @type {MeasureKey} */ (key)));
  byId("search").addEventListener("input", () => find(control("search").value));
  byId("search").addEventListener("keydown", event => {
    if (event.key === "Enter") visit(state.current);
  });
  byId("page-back").addEventListener("click", () => update({ page: state.page - 1 }));
  byId("page-on").addEventListener("click", () => update({ page: state.page + 1 }));
  watch(["column"], drawValues);
  watch(["search", "filter", "column", "value", "measure"], drawControls);
  watch(["listed", "page", "current", "measure", "ledgerOutline"], drawTable);
}
