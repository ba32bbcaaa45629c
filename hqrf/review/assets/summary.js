// The classes over the cohort: a table of all, and plots of one, drawn when they come into view.

import { cases, classes, covariateNamed, covariates, measures } from "./data.js";
import { byId, control, element, fillSelect, fillTable, swatch } from "./dom.js";
import { groupsToPlot } from "./groups.js";
import { median } from "./numbers.js";
import { blandAltman, distribution } from "./plots.js";
import { isRejected } from "./standing.js";
import { state, update, watch } from "./store.js";
import { counted, millilitres, score } from "./text.js";

/** @type {import("./plots.js").Comparison[]} */
const COMPARISONS = [
  { key: "volume", title: "Volume", unit: " (ml)", format: millilitres },
  { key: "fat", title: "Core fat fraction", unit: "", format: score },
];
const comparisons = COMPARISONS.filter(({ key }) =>
  classes.some(one => one[`${key}Limits`][0] !== null),
);
const isCompared = classes.some(one => one.compared);

/** @param {Figure[]} limits @param {Measure["format"]} format */
function limitsInWords(limits, format) {
  const [bias, lower, upper] = limits.map(value => (value && value > 0 ? "+" : "") + format(value));
  return lower ? `${bias} (${lower} to ${upper})` : bias;
}

/** @returns {Generator<[string, (own: Class, index: number) => string | number]>} */
function* classColumns() {
  for (const { key, title, format } of measures.filter(({ key }) => key !== "dice")) {
    /** @type {(own: Class, index: number) => Figure[]} */
    const figures = ({ name }, index) =>
      cases.filter(one => !isRejected(one, name)).map(one => one[key][index]);
    yield [`${title}, median`, (own, index) => format(median(figures(own, index)))];
  }
  yield ["Rejected", ({ name }) => cases.filter(one => isRejected(one, name)).length];
  yield ["Flagged", ({ name }) => cases.filter(one => one.flags.some(f => f.name === name)).length];
  yield ["Touch border", ({ name }) => cases.filter(one => one.atEdge.includes(name)).length];
  if (isCompared) {
    yield ["Compared", own => own.compared];
    yield ["Dice, mean", own => score(own.dice)];
  }
  for (const { key, title, unit, format } of comparisons) {
    yield [`${title}${unit}: bias (95% limits)`, own => limitsInWords(own[`${key}Limits`], format)];
  }
}

function drawTable() {
  const columns = [...classColumns()];
  const rows = classes.map((own, plotClass) => {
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
  const unfair = cases.filter(one => one.dice.length && one.leakageFlags.length).length;
  if (!unfair) return;
  byId("left-out").textContent =
    `Dice and agreement leave out ${counted(unfair, "case")} that would flatter the model: ` +
    "training scans, edited masks and adopted labels." +
    (isCompared ? "" : " None is left to compare: use test cases, or hqrf crossval.");
}

function drawPlots() {
  const { plotClass, inQuartiles } = state;
  const covariate = covariateNamed(state.splitBy);
  const groups = groupsToPlot(covariate, inQuartiles);
  byId("plots").replaceChildren(
    ...measures.flatMap(measure => distribution(measure, plotClass, groups)),
    ...comparisons.flatMap(comparison => blandAltman(comparison, plotClass)),
  );
  control("plot-class").value = String(plotClass);
  control("quartiles").checked = inQuartiles;
  byId("quartiles-label").hidden = !covariate?.numbers;
}

export function startSummary() {
  fillSelect(
    "plot-class",
    classes.map((one, index) => [String(index), one.name]),
  );
  fillSelect("plot-split", [["", "nothing"], ...covariates.map(one => [one.heading])]);
  byId("split-label").hidden = !covariates.length;
  byId("fat-note").hidden = !measures.some(({ key }) => key === "fat");
  byId("plot-class").addEventListener("change", () => {
    update({ plotClass: Number(control("plot-class").value) });
  });
  byId("plot-split").addEventListener("change", () => {
    const splitBy = control("plot-split").value;
    update({ splitBy, inQuartiles: covariateNamed(splitBy)?.isQuantity ?? false });
  });
  byId("quartiles").addEventListener("change", () => update({ inQuartiles: !state.inQuartiles }));
  drawLeftOut();
  drawTable();
  // Each verdict may change the figures, but drawing them while they are out of view is wasted.
  let [isInView, isOutdated] = [false, true];
  const draw = () => {
    if (!isInView || !isOutdated) return;
    isOutdated = false;
    drawTable();
    drawPlots();
  };
  const observer = new IntersectionObserver(seen => {
    isInView = seen.some(entry => entry.isIntersecting);
    draw();
  });
  watch(["plotClass", "splitBy", "inQuartiles", "ledgerOutline"], () => {
    isOutdated = true;
    draw();
  });
  if (classes.length) observer.observe(byId("summary"));
}
