// Looking things up in the cohort.

import { state } from "./store.js";
import { compareText, distinct, millilitres, score } from "./text.js";

/** @type {Measure[]} */
const MEASURES = [
  { key: "volume", title: "Volume (ml)", format: millilitres },
  { key: "fat", title: "Core fat fraction", format: score },
  { key: "fatLeft", title: "Core fat fraction, left", format: score },
  { key: "fatRight", title: "Core fat fraction, right", format: score },
  { key: "dice", title: "Dice", format: score },
  { key: "confidence", title: "Confidence", format: score },
];

/** The figures that some case has for some class. */
export function measuresIn(cases = state.cohort.cases) {
  return MEASURES.filter(
    ({ key }) => key === "volume" || cases.some(one => one[key].some(value => value !== null)),
  );
}

/** @param {string} name */
export const caseNamed = name => state.cohort.cases.find(one => one.name === name);

/** @param {string} heading */
export const covariateNamed = heading =>
  state.cohort.covariates.find(one => one.heading === heading);

/** The name of the class of an index. The whole case, at 0, has the empty name. */
export const structureName = (index = state.structure) => state.classes[index - 1]?.name ?? "";

export const presentSample = () => state.cohort.samples.at(-1);

/** Whether a class may match its labels too well. @param {Case} one @param {string} name */
export const hasLeakage = (one, name) => one.leakageFlags.some(f => ["", name].includes(f.name));

/** The table gives a rejected class no numbers. @param {Case} one @param {string} name */
export const isRejected = (one, name) => one.standing.rejected.includes(name);

/** Why a case is on show, and why its scores may be too good. @param {Case} one */
export function marksOf(one) {
  const marks = distinct(one.leakageFlags.map(flag => flag.code.replace("_", " ")));
  if (presentSample()?.cases.includes(one.name)) marks.push("random sample");
  return marks;
}

/** The case's own verdict, then those on its structures. @param {Case} one */
export function verdictSummary(one) {
  return one.standing.rows
    .filter(row => row.words || row.note)
    .sort((a, b) => compareText(a.name, b.name))
    .map(row => (row.name ? `${row.name}: ` : "") + (row.words || "note"))
    .join(", ");
}
