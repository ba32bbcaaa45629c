// The classes over the cohort: a table of all, and plots of one.

import { covariateNamed, isRejected, measuresIn } from "./cohort.js";
import { byId, control, element, fillSelect, fillTable, swatch } from "./dom.js";
import { groupsToPlot } from "./groups.js";
import { median } from "./numbers.js";
import { blandAltman, distribution } from "./plots.js";
import { state, update, watch } from "./store.js";
import { counted, millilitres, score } from "./text.js";

/** @type {import("./plots.js").Comparison[]} */
const COMPARISONS = [
  { key: "volume", title: "Volume", unit: " (ml)", format: millilitres },
  { key: "fat", title: "Core fat fraction", unit: "", format: score },
];
const comparisons = () =>
  COMPARISONS.filter(({ key }) =>
    state.cohort.classes.some(one => one[`${key}Limits`][0] !== null),
  );
const isCompared = () => state.cohort.classes.some(one => one.compared);

/** @param {Figure[]} limits @param {Measure["format"]} format */
function limitsInWords(limits, format) {
  const [bias, lower, upper] = limits.map(value => (value && value > 0 ? "+" : "") + format(value));
  return lower ? `${bias} (${lower} to ${upper})` : bias;
}

/** @returns {Generator<[string, (own: ClassInCohort, index: number) => string | number]>} */
function* classColumns() {
  const { cases } = state.cohort;
  for (const { key, title, format } of measuresIn().filter(({ key }) => key !== "dice")) {
    /** @type {(own: Class, index: number) => Figure[]} */
    const figures = ({ name }, index) =>
      cases.filter(one => !isRejected(one, name)).map(one => one[key][index]);
    yield [`${title}, median`, (own, index) => format(median(figures(own, index)))];
  }
  yield ["Rejected", ({ name }) => cases.filter(one => isRejected(one, name)).length];
  yield ["Flagged", ({ name }) => cases.filter(one => one.flags.some(f => f.name === name)).length];
  yield ["Touch border", ({ name }) => cases.filter(one => one.atEdge.includes(name)).length];
  if (isCompared()) {
    yield ["Compared", own => own.compared];
    yield ["Dice, mean", own => score(own.dice)];
  }
  for (const { key, title, unit, format } of comparisons()) {
    yield [`${title}${unit}: bias (95% limits)`, own => limitsInWords(own[`${key}Limits`], format)];
  }
}

function drawTable() {
  const columns = [...classColumns()];
  const rows = state.cohort.classes.map((own, plotClass) => {
    const click = () => update({ plotClass });
    const name = element("button", { click }, swatch(own.colour), own.name);
    const cells = columns.map(([, value]) => element("td", {}, String(value(own, plotClass))));
    const attributes = { "aria-current": plotClass === state.plotClass };
    return element("tr", attributes, element("td", { class: "text" }, name), ...cells);
  });
  const headings = columns.map(([title]) => element("th", {}, title));
  fillTable("classes", [element("th", { class: "text" }, "Class"), ...headings], rows);
}

function drawLeftOut() {
  const unfair = state.cohort.cases.filter(
    one => one.dice.length && one.leakageFlags.length,
  ).length;
  byId("left-out").hidden = !unfair;
  byId("left-out").textContent =
    `Dice and agreement leave out ${counted(unfair, "case")} that would flatter the model: ` +
    "training scans, edited masks and adopted labels." +
    (isCompared() ? "" : " None is left to compare: use test cases, or hqrf crossval.");
}

function drawPlots() {
  const [{ plotClass, inQuartiles, splitBy }, { classes, covariates }] = [state, state.cohort];
  const [covariate, measures] = [covariateNamed(splitBy), measuresIn()];
  const groups = groupsToPlot(covariate, inQuartiles);
  byId("plots").replaceChildren(
    ...measures.flatMap(measure => distribution(measure, plotClass, groups)),
    ...comparisons().flatMap(comparison => blandAltman(comparison, plotClass)),
  );
  fillSelect(
    "plot-class",
    classes.map((one, index) => [String(index), one.name]),
  );
  fillSelect("plot-split", [["", "nothing"], ...covariates.map(one => [one.heading])]);
  control("plot-class").value = String(plotClass);
  control("plot-split").value = covariate ? splitBy : "";
  control("quartiles").checked = inQuartiles;
  byId("split-label").hidden = !covariates.length;
  byId("quartiles-label").hidden = !covariate?.numbers;
  byId("fat-note").hidden = !measures.some(({ key }) => key === "fat");
}

function draw() {
  const { length } = state.cohort.classes;
  if (state.view !== "plots" || !length) return;
  if (state.plotClass >= length) return update({ plotClass: 0 });
  drawLeftOut();
  drawTable();
  drawPlots();
}

export function startSummary() {
  byId("plot-class").addEventListener("change", () => {
    update({ plotClass: Number(control("plot-class").value) });
  });
  byId("plot-split").addEventListener("change", () => {
    const splitBy = control("plot-split").value;
    update({ splitBy, inQuartiles: covariateNamed(splitBy)?.isQuantity ?? false });
  });
  byId("quartiles").addEventListener("change", () => update({ inQuartiles: !state.inQuartiles }));
  watch(["view", "cohort", "plotClass", "splitBy", "inQuartiles"], draw);
}
