// What Python wrote into the page. None of it changes.

import { byId } from "./dom.js";
import { distinct, millilitres, score } from "./text.js";

/** @type {PageData} */
export const data = JSON.parse(byId("data").textContent);
export const { cases, classes, covariates } = data;

export const caseNamed = new Map(cases.map(one => [one.name, one]));

/** By class index. The whole case, at 0, has the empty name. */
export const structureNames = ["", ...classes.map(one => one.name)];

/** Each sampled case's place in the order of drawing. */
export const drawnAt = new Map(data.sample?.draws.map((draw, place) => [draw.case, place]));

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
export const measures = MEASURES.filter(
  ({ key }) => key === "volume" || cases.some(one => one[key].some(value => value !== null)),
);

/** @param {string} heading */
export const covariateNamed = heading => covariates.find(one => one.heading === heading);

/** Whether a class may match its labels too well. @param {Case} one @param {string} name */
export const hasLeakage = (one, name) => one.leakageFlags.some(f => ["", name].includes(f.name));

/** Why a case is on show, and why its scores may be too good. @param {Case} one */
export function marksOf(one) {
  const marks = distinct(one.leakageFlags.map(flag => flag.code.replace("_", " ")));
  if (drawnAt.has(one.name)) marks.push("random sample");
  if (one.isAsked) marks.push("asked for");
  return marks;
}
