// The page's copy of the open case's mask. Edits show in it at once, before they are saved.

import { inflate } from "../../review/assets/dom.js";
import { PLANES } from "../../review/assets/geometry.js";
import { state, update } from "../../review/assets/store.js";
import { bench, updateBench } from "./bench.js";

/** Class indices, and the voxels that a person set. The last axis runs fastest. */
let volumes = { name: "", shape: [0, 0, 0], labels: new Uint8Array(), marks: new Uint8Array() };

/** The name of the case whose mask this is. */
export const maskOwner = () => volumes.name;

/** The index of a slice's first pixel, and the steps to the next column and row. @param {Plane} plane */
function walkOf({ axis, place }) {
  const [{ shape }, { across, down }] = [volumes, PLANES[axis]];
  const strides = [shape[1] * shape[2], shape[2], 1];
  const [width, height] = [shape[across], shape[down]];
  const first =
    place * strides[axis] + (width - 1) * strides[across] + (height - 1) * strides[down];
  return { width, height, first, column: -strides[across], row: -strides[down] };
}

/** @param {Plane} plane @param {Uint8Array} volume */
export function sliceOf(plane, volume = volumes.labels) {
  const { width, height, first, column, row } = walkOf(plane);
  const slice = new Uint8Array(width * height);
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0, voxel = first + y * row; x < width; x++, voxel += column)
      slice[at++] = volume[voxel];
  }
  return slice;
}

/** @param {Plane} plane */
export const marksOf = plane => sliceOf(plane, volumes.marks);

/** @param {Plane} plane @param {Iterable<number>} pixels @param {number} index */
export function setPixels(plane, pixels, index) {
  const { width, first, column, row } = walkOf(plane);
  for (const pixel of pixels) {
    const voxel = first + (pixel % width) * column + Math.floor(pixel / width) * row;
    [volumes.labels[voxel], volumes.marks[voxel]] = [index, 1];
  }
}

/** Ascending pixels as runs of a start and a length. @param {Iterable<number>} pixels */
export function runsOf(pixels) {
  /** @type {number[][]} */
  const runs = [];
  for (const pixel of pixels) {
    const last = runs.at(-1);
    if (last && last[0] + last[1] === pixel) last[1]++;
    else runs.push([pixel, 1]);
  }
  return runs;
}

/** @param {Edit} edit */
export function showEdit(edit) {
  for (const { value, runs } of edit.kind === "confirm" ? [] : (edit.areas ?? [])) {
    const index = state.classes.findIndex(one => one.value === value) + 1;
    const pixels = runs.flatMap(([start, length]) => Array.from({ length }, (_, at) => start + at));
    setPixels(edit, pixels, index);
  }
}

/** What is drawn, but not yet sent. Each is shown again over a new revision. @type {(() => void)[]} */
export const unsaved = [];

/** @param {Class[]} classes */
export function useClasses(classes) {
  if (JSON.stringify(classes) === JSON.stringify(state.classes)) return;
  update({ classes, structure: Math.min(state.structure, classes.length) });
}

/**
 * Take in the server's state of a case, unless another has been opened.
 * @param {string} name @param {MaskChanges} changes @param {number[]} [shape] Of a case that is new.
 */
export async function useChanges(name, changes, shape) {
  const { voxels } = changes;
  const [labels, marks] = voxels
    ? await Promise.all([inflate(voxels.labels), inflate(voxels.marks)])
    : [];
  if (name !== (shape ? state.current : volumes.name)) return;
  if (voxels && labels && marks) {
    if (shape) volumes = { name, shape, labels, marks };
    else {
      paste(voxels.box, labels, volumes.labels);
      paste(voxels.box, marks, volumes.marks);
    }
  }
  const known = voxels ?? bench.mask?.voxels;
  if (!known) return;
  useClasses(changes.classes);
  if (voxels) for (const show of unsaved) show();
  updateBench({ mask: { ...changes, voxels: { ...known, labels: "", marks: "" } } });
  if (voxels) update({ maskVersion: state.maskVersion + 1 });
}

/** @param {[number, number][]} box @param {Uint8Array} part @param {Uint8Array} volume */
function paste([xs, ys, zs], part, volume) {
  const [, height, depth] = volumes.shape;
  let at = 0;
  for (let x = xs[0]; x < xs[1]; x++) {
    for (let y = ys[0]; y < ys[1]; y++) {
      const first = (x * height + y) * depth;
      for (let z = zs[0]; z < zs[1]; z++) volume[first + z] = part[at++];
    }
  }
}

export function closeMask() {
  volumes = { ...volumes, name: "" };
  updateBench({ mask: null });
}

/** The indices of the classes that are confirmed on a slice. @param {Plane} plane */
export function confirmedOn({ axis, place }) {
  const own = bench.mask?.voxels.confirmed.filter(one => one[1] === axis && one[2] === place);
  return new Set(own?.map(([index]) => index));
}

/** A slice counts as confirmed for the chosen class, or for any if that is not drawn. @param {number} axis */
export function sliceStates(axis) {
  /** @type {SliceState[]} */
  const states = Array(volumes.shape[axis]).fill("");
  if (!bench.mask) return states;
  const { filled, touched, confirmed, present } = bench.mask.voxels;
  const isDrawn = present.includes(state.classes[state.structure - 1]?.value);
  const own = confirmed.filter(one => one[1] === axis);
  for (const place of filled[axis]) states[place] = "estimated";
  // Drawing on one slice leaves a line on each slice across it, which does not make those touched.
  const set = touched.every(places => places.length >= touched[axis].length) ? touched[axis] : [];
  for (const place of [...set, ...own.map(one => one[2])]) states[place] = "touched";
  for (const [index, , place] of own)
    if (!isDrawn || index === state.structure) states[place] = "confirmed";
  return states;
}
