// The columns of the table of cases. One that has a `number` is sorted by it.

import { marksOf, measuresIn, verdictSummary } from "./cohort.js";
import { state } from "./store.js";
import { breakable, flagSummary, score } from "./text.js";

/** @type {Column[]} */
const LEADING = [
  {
    id: "rank",
    title: "Rank",
    number: one => (one.source ? one.rank : null),
    format: n => `${n ?? ""}`,
  },
  { id: "name", title: "Case", text: one => one.name },
  { id: "verdict", title: "Verdict", text: verdictSummary },
  { id: "flags", title: "Flags", text: one => flagSummary(one.flags), style: "flags" },
];

/** @type {Column[]} */
const OPTIONAL = [
  { id: "failure", title: "Failed", text: one => one.failure, style: "flags" },
  { id: "marks", title: "Marks", text: one => marksOf(one).join(", "), style: "note" },
  { id: "dice", title: "Dice", number: one => one.meanDice, format: score },
  { id: "confidence", title: "Confidence", number: one => one.meanConfidence, format: score },
];

/** @type {Column[]} */
const TRAILING = [
  { id: "edge", title: "Touches border", text: one => one.atEdge.join(", ") },
  { id: "source", title: "Source", text: one => one.source },
  { id: "remarks", title: "Remarks", text: one => flagSummary(one.remarks), style: "note" },
];

/** @param {Covariate} covariate @returns {Column} */
function covariateColumn({ heading, cells, numbers }) {
  return {
    id: `covariate ${heading}`,
    title: heading,
    text: one => cells[one.rank - 1],
    number: numbers ? one => numbers[one.rank - 1] : undefined,
  };
}

/** @param {MeasureKey} key What the classes' columns show. @returns {Column[]} */
export function columnsWith(key) {
  const [{ cases, classes, covariates }, measures] = [state.cohort, measuresIn()];
  const { format } = measures.find(measure => measure.key === key) ?? measures[0];
  /** @type {Column[]} */
  const perClass = classes.map(({ name }, index) => ({
    id: `class ${name}`,
    title: breakable(name),
    number: one => one[key][index],
    format,
  }));
  const used = OPTIONAL.filter(own =>
    cases.some(one => own.text?.(one) || own.number?.(one) != null),
  );
  return [...LEADING, ...used, ...perClass, ...TRAILING, ...covariates.map(covariateColumn)];
}
