// One gesture with a drawing tool: which pixels it may change, and the edit that it makes.

import { NO_VALUE, PLANES, pieceAt } from "../../review/assets/geometry.js";
import { state } from "../../review/assets/store.js";
import { bench } from "./bench.js";
import { marksOf, runsOf, setPixels, sliceOf } from "./mask.js";
import { enclosed, swept } from "./raster.js";

const SPREAD_WIDTH = 3; // voxels, as the strokes from which its trees have learned

/** The radii of a tool in a slice's pixels. @param {Shown} shown @param {Tool} tool */
export function radiiOf({ scan, axis }, tool) {
  const sizes = [PLANES[axis].across, PLANES[axis].down].map(own => scan.spacingMm[own]);
  const width = tool === "spread" ? SPREAD_WIDTH : bench.brushWidth;
  return sizes.map(size => (width * Math.min(...sizes)) / size / 2);
}

/** The range of fat fractions to draw on, in a picture's values. @param {Shown} shown */
function limitsOf({ fractions }) {
  if (!fractions || bench.limit === "all") return undefined;
  const threshold = (fractions.white * bench.threshold) / 100;
  return bench.limit === "fat" ? [threshold, fractions.white + 1] : [0, threshold];
}

/** For each pixel, its class if a person has set or confirmed it there, and else 0. @param {Shown} shown */
function settledClasses(shown) {
  const [labels, marks, { width, height }] = [sliceOf(shown), marksOf(shown), shown.picture];
  const { across, down } = PLANES[shown.axis];
  const confirmed = new Set(
    bench.mask?.voxels.confirmed.map(([index, axis, place]) => (place * 3 + axis) * 256 + index),
  );
  /** @param {number} index @param {number} axis @param {number} place */
  const isConfirmed = (index, axis, place) => confirmed.has((place * 3 + axis) * 256 + index);
  /** @param {number} pixel */
  return pixel => {
    const [index, x, y] = [labels[pixel], pixel % width, Math.floor(pixel / width)];
    const isSettled =
      marks[pixel] ||
      isConfirmed(index, shown.axis, shown.place) ||
      isConfirmed(index, across, width - 1 - x) ||
      isConfirmed(index, down, height - 1 - y);
    return isSettled ? index : 0;
  };
}

export class Stroke {
  /** @type {Set<number>} */
  pixels = new Set();
  /** @type {number[][]} */
  points = [];
  /** The classes that it was kept from drawing over, with their counts of pixels. @type {Map<number, number>} */
  spared = new Map();
  /** Whether the limit on the fat fraction has kept it from changing a pixel. */
  wasLimited = false;

  /**
   * @param {Shown} shown @param {Tool} tool @param {number} index The class to give; 0 erases.
   * @param {boolean} protects Whether other classes stay where a person has set or confirmed them.
   */
  constructor(shown, tool, index, protects) {
    this.shown = shown;
    this.tool = tool;
    this.index = index;
    this.protects = protects;
    this.chosen = state.structure;
    this.limits = limitsOf(shown);
    this.settled = settledClasses(shown);
    this.before = sliceOf(shown);
  }

  get hasChangedNothing() {
    return [...this.pixels].every(pixel => this.before[pixel] === this.index);
  }

  /** Whether it has drawn a class only where the scan has no signal. */
  get isInAir() {
    const fractions = this.shown.fractions?.values;
    return this.index > 0 && [...this.pixels].every(pixel => fractions?.[pixel] === NO_VALUE);
  }

  /** @param {Iterable<number>} pixels */
  #cover(pixels) {
    const [{ limits }, fractions] = [this, this.shown.fractions?.values ?? []];
    const added = [];
    for (const pixel of pixels) {
      if (this.pixels.has(pixel)) continue;
      if (limits && !(fractions[pixel] >= limits[0] && fractions[pixel] < limits[1])) {
        this.wasLimited ||= this.before[pixel] !== this.index;
        continue;
      }
      const settled = this.protects ? this.settled(pixel) : 0;
      if (settled && settled !== this.chosen)
        this.spared.set(settled, (this.spared.get(settled) ?? 0) + 1);
      else {
        this.pixels.add(pixel);
        added.push(pixel);
      }
    }
    setPixels(this.shown, added, this.index);
  }

  /** @param {number[]} point */
  extend(point) {
    const from = this.points.at(-1) ?? point;
    this.points.push(point);
    if (this.tool === "lasso") return;
    // A thin brush keeps to the voxels' centres, so that a click leaves the same dot anywhere.
    const centred = [from, point].map(own => own.map(value => Math.floor(value) + 0.5));
    this.#cover(swept(this.shown.picture, centred[0], centred[1], radiiOf(this.shown, this.tool)));
  }

  /** Show it again, after the mask was replaced under it. */
  show() {
    setPixels(this.shown, this.pixels, this.index);
  }

  /** The rest of each estimated piece of the class, most of which lies within an outline. @param {Set<number>} within */
  #replacedBy(within) {
    const [labels, settled] = [sliceOf(this.shown), settledClasses(this.shown)];
    /** @param {number} pixel */
    const isEstimate = pixel => labels[pixel] === this.index && !settled(pixel);
    const [seen, rest] = [new Set(), /** @type {number[][]} */ ([])];
    for (const first of within) {
      if (seen.has(first) || !isEstimate(first)) continue;
      const piece = [...pieceAt(this.shown.picture, first, isEstimate)];
      const outside = piece.filter(pixel => !within.has(pixel));
      for (const pixel of piece) seen.add(pixel);
      if (2 * outside.length < piece.length) rest.push(outside);
    }
    return rest.flat();
  }

  /** End the gesture. Returns its edit, unless it has covered nothing. @returns {Edit | null} */
  finish() {
    /** @type {number[]} */
    let cleared = [];
    if (this.tool === "lasso") {
      const within = new Set(enclosed(this.shown.picture, this.points));
      cleared = this.index ? this.#replacedBy(within) : [];
      this.#cover(within);
    }
    if (!this.pixels.size) return null;
    setPixels(this.shown, cleared, 0);
    /** @param {number} index @param {Iterable<number>} pixels */
    const area = (index, pixels) => ({
      value: state.classes[index - 1]?.value ?? 0,
      runs: runsOf(Int32Array.from(pixels).sort()),
    });
    const areas = [area(this.index, this.pixels), ...(cleared.length ? [area(0, cleared)] : [])];
    const { axis, place } = this.shown;
    if (this.tool === "spread") return { kind: "spread", axis, place, areas, within: this.limits };
    return { kind: "paint", axis, place, areas };
  }
}
