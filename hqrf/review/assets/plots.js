// The plots of one class. Each function returns no figure if it has nothing to show.

import { hasLeakage, isRejected } from "./cohort.js";
import { element, filled } from "./dom.js";
import { visit } from "./navigation.js";
import { ascending, quantile } from "./numbers.js";
import { state } from "./store.js";
import { rgb } from "./text.js";

/** @typedef {((value: number) => number) & { ticks: number[] }} Scale */
/** @typedef {Measure & { key: "volume" | "fat", unit: string }} Comparison */

const [WIDTH, RIGHT, TOP, FOOT] = [400, 384, 8, 36];
const LABEL = { height: 13, letters: /.{1,58}(?:\s|$)|.{1,58}/gu };

/**
 * @param {string} tag @param {import("./dom.js").Attributes} attributes
 * @param {(Node | string)[]} children
 */
function shape(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * A linear scale from round values to pixels.
 * @param {number[]} values @param {number} start @param {number} end @returns {Scale}
 */
function scaleOf(values, start, end) {
  const [least, most] = [0, 1].map(share => quantile(ascending(values), share));
  const margin = least === most ? 0.05 * (Math.abs(least) || 1) : 0;
  const [low, high] = [least - margin, most + margin];
  const power = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = power * ([1, 2, 5].find(factor => factor * power * 5.001 >= high - low) ?? 10);
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const ticks = Array.from({ length: last - first + 1 }, (_, at) => (first + at) * step);
  /** @param {number} value */
  const scale = value => start + ((end - start) * (value / step - first)) / (last - first);
  return Object.assign(scale, { ticks: ticks.map(tick => Number(tick.toPrecision(10))) });
}

/**
 * @param {Case} one @param {string} className @param {number} cx @param {number} cy
 * @param {string} words
 */
function dot(one, className, cx, cy, words) {
  const style = isRejected(one, className) ? "rejected" : undefined;
  const structure = state.cohort.classes.findIndex(own => own.name === className) + 1;
  const click = () => visit(one.name, { structure });
  const hint = shape("title", {}, `${one.name}: ${words}${style ? " (rejected)" : ""}`);
  return shape("circle", { class: style, cx, cy, r: 3, click }, hint);
}

/**
 * @param {{ title: string, label: string, x: Scale, bottom: number, colour: Colour }} frame
 * @param {Node[]} marks
 */
function figure({ title, label, x, bottom, colour }, marks) {
  const ticks = x.ticks.flatMap(tick => [
    shape("path", { class: "grid", d: `M${x(tick)} ${TOP}V${bottom}` }),
    shape("text", { x: x(tick), y: bottom + 14 }, String(tick)),
  ]);
  const caption = shape("text", { x: (x(x.ticks[0]) + RIGHT) / 2, y: bottom + 29 }, label);
  const attributes = { role: "img", "aria-label": title, viewBox: `0 0 ${WIDTH} ${bottom + FOOT}` };
  const plot = shape("svg", attributes, ...ticks, caption, ...marks);
  plot.style.color = rgb(colour);
  return element("div", {}, element("h3", {}, title), plot);
}

/**
 * For each group its name, then a row of dots with a box from quartile to quartile.
 * @param {Measure} measure @param {number} index @param {import("./groups.js").Group[]} groups
 */
export function distribution({ key, title, format }, index, groups) {
  const { name: className, colour } = state.cohort.classes[index];
  /** @param {Case} one */
  const pointOf = one => {
    const value = one[key][index];
    return value == null || (key === "dice" && hasLeakage(one, className)) ? [] : [{ one, value }];
  };
  const rows = groups
    .map(({ name, members }) => ({ name, points: members.flatMap(pointOf) }))
    .filter(({ points }) => points.length);
  if (!rows.length) return [];
  const [left, height] = [16, groups.length > 1 ? 18 : 56];
  const x = scaleOf(
    rows.flatMap(({ points }) => points.map(({ value }) => value)),
    left,
    RIGHT,
  );
  const marks = [];
  let top = TOP;
  for (const { name, points } of rows) {
    const kept = points.filter(({ one }) => !isRejected(one, className));
    const sorted = ascending(kept.map(({ value }) => value));
    const [low, middle, high] = [0.25, 0.5, 0.75].map(share => quantile(sorted, share));
    const rejected = kept.length < points.length ? `, ${points.length - kept.length} rejected` : "";
    const median = kept.length ? `: median ${format(middle)}` : "";
    const words = `${name} (${kept.length}${rejected})${median}`;
    for (const line of words.match(LABEL.letters) ?? []) {
      top += LABEL.height;
      marks.push(shape("text", { class: "group", x: left, y: top - 4 }, line));
    }
    const box = `M${x(low)} ${top}H${x(high)}v${height}H${x(low)}zM${x(middle)} ${top}v${height}`;
    points.forEach(({ one, value }, at) => {
      const y = top + height * ((0.5 + 0.618 * at) % 1);
      marks.push(dot(one, className, x(value), y, format(value)));
    });
    if (kept.length) marks.push(shape("path", { class: "box", d: box }));
    top += height + 6;
  }
  return [figure({ title, label: "the box holds the middle half", x, bottom: top, colour }, marks)];
}

/** @param {Comparison} comparison @param {number} index */
export function blandAltman({ key, title, unit, format }, index) {
  const { cases, classes } = state.cohort;
  const { name, colour } = classes[index];
  const limits = classes[index][`${key}Limits`];
  const points = cases.flatMap(one => {
    const [mask, labels] = one[`${key}Pair`].map(values => values[index]);
    if (mask == null || labels == null || one.dice[index] == null || hasLeakage(one, name))
      return [];
    return [{ one, mean: (mask + labels) / 2, gap: mask - labels }];
  });
  if (!points.length) return [];
  const [left, bottom, levels] = [60, 180, limits.filter(level => level !== null)];
  const x = scaleOf(
    points.map(({ mean }) => mean),
    left,
    RIGHT,
  );
  const y = scaleOf([0, ...levels, ...points.map(({ gap }) => gap)], bottom, TOP);
  /** @param {number} at @param {string} style */
  const line = (at, style) => shape("path", { class: style, d: `M${left} ${y(at)}H${RIGHT}` });
  const marks = [
    ...y.ticks.map(tick => line(tick, "grid")),
    ...y.ticks.map(tick => shape("text", { class: "y", x: left - 5, y: y(tick) }, String(tick))),
    shape("text", { transform: `translate(10 ${bottom / 2}) rotate(-90)` }, `mask − labels${unit}`),
    ...points.map(({ one, mean, gap }) => dot(one, name, x(mean), y(gap), format(gap))),
    ...levels.map((level, at) => line(level, at ? "limit" : "bias")),
  ];
  const label = `mean of the two${unit}`;
  return [figure({ title: `${title}: Bland–Altman`, label, x, bottom, colour }, marks)];
}
