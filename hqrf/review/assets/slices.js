// Which slice is shown: the strip of all slices, and the ways to move along it.

import { byId, canvasOf, element } from "./dom.js";
import { numberOf, pointOn, sliceName } from "./geometry.js";
import { bind } from "./keys.js";
import { clamp } from "./numbers.js";
import { cleared } from "./painting.js";
import { state, update, watch } from "./store.js";

/** Each state has a height of its own too, for those who cannot tell the colours apart. */
const LOOKS = {
  confirmed: { colour: "#62d6a0", height: 1 },
  drawn: { colour: "#62d6a0", height: 1 },
  touched: { colour: "#f2c14e", height: 0.62 },
  estimated: { colour: "#7f8ca0", height: 0.32 },
  "": { colour: "#3a4351", height: 0.1 },
};

export const openScan = () => (typeof state.scan === "string" ? null : state.scan);

/** Go to the nearest slice that there is. @param {Plane} plane @param {Partial<State>} changes */
export function goTo({ axis, place }, changes = {}) {
  const places = openScan()?.places[axis];
  if (!places) return;
  const nearest = places.reduce((a, b) => (Math.abs(b - place) < Math.abs(a - place) ? b : a));
  update({ position: state.position.map((own, at) => (at === axis ? nearest : own)), ...changes });
}

/** @param {number} by Slices towards higher numbers. */
export function stepSlice(by) {
  const [scan, { axis }] = [openScan(), state];
  if (!scan) return;
  const places = scan.places[axis];
  const at = places.indexOf(state.position[axis]) + (scan.isFlipped[axis] ? -by : by);
  goTo({ axis, place: places[clamp(at, 0, places.length - 1)] });
}

/** If the chosen class is not on this slice, go to where it is largest. */
export function goToStructure() {
  const [scan, { axis, structure }] = [openScan(), state];
  if (!scan || !structure) return;
  /** @param {number} place */
  const areaAt = place => {
    const labels = scan.labels({ axis, place });
    let area = 0;
    for (let at = 0; at < labels.length; at++) area += Number(labels[at] === structure);
    return area;
  };
  if (areaAt(state.position[axis])) return;
  const areas = scan.places[axis].map(areaAt);
  const place = scan.places[axis][areas.indexOf(Math.max(...areas))];
  if (areas.some(Boolean)) goTo({ axis, place });
}

function drawStrip() {
  const [canvas, scan, { shown }] = [canvasOf("strip"), openScan(), state];
  const [pen, unit] = [cleared(canvas), devicePixelRatio];
  byId("slice-name").textContent = shown ? sliceName(shown.scan, shown) : "";
  if (!scan || !shown) return;
  const [{ axis }, advised] = [shown, scan.advised()];
  const [cell, floor] = [canvas.width / scan.shape[axis], canvas.height - 2 * unit];
  const gap = cell > 5 * unit ? unit : 0;
  /** @param {number} place */
  const leftOf = place => Math.round(numberOf(scan, { axis, place }) * cell);
  scan.sliceStates(axis).forEach((own, place) => {
    const height = LOOKS[own].height * (floor - 8 * unit);
    pen.fillStyle = LOOKS[own].colour;
    pen.fillRect(leftOf(place) + gap, floor - height, Math.max(cell - 2 * gap, unit), height);
  });
  if (advised?.axis === axis) {
    const x = leftOf(advised.place) + cell / 2;
    pen.fillStyle = "#7ab8ff";
    pen.fill(new Path2D(`M${x} ${14 * unit}l${-6 * unit} ${-10 * unit}h${12 * unit}z`));
  }
  Object.assign(pen, { strokeStyle: "#fff", lineWidth: 2 * unit });
  pen.strokeRect(leftOf(shown.place), unit, Math.max(cell, 2 * unit), canvas.height - 2 * unit);
  canvas.ariaValueNow = String(numberOf(scan, shown));
  canvas.ariaValueMax = String(scan.shape[axis] - 1);
  canvas.title = `Slices 0 to ${scan.shape[axis] - 1}, as the scan's file counts them`;
}

function drawLegend() {
  const entries = (openScan()?.legend ?? []).flatMap(own => {
    const mark = element("i", { class: "swatch" });
    Object.assign(mark.style, {
      background: LOOKS[own].colour,
      height: `${12 * LOOKS[own].height}px`,
    });
    return [mark, own];
  });
  byId("legend").replaceChildren(...entries);
}

/** @param {PointerEvent} event */
function scrub(event) {
  const [canvas, scan, { axis }] = [canvasOf("strip"), openScan(), state];
  if (event.type === "pointerdown") canvas.setPointerCapture(event.pointerId);
  if (!scan || !canvas.hasPointerCapture(event.pointerId)) return;
  const place = Math.floor((pointOn(canvas, event)[0] / canvas.width) * scan.shape[axis]);
  goTo({ axis, place: numberOf(scan, { axis, place }) });
}

export function startSlices() {
  canvasOf("strip").addEventListener("pointerdown", scrub);
  canvasOf("strip").addEventListener("pointermove", scrub);
  new ResizeObserver(drawStrip).observe(byId("strip"));
  watch(["shown", "maskVersion", "structure"], drawStrip);
  watch(["scan"], drawLegend);
  bind("draw review", "↑ ↓ or the wheel", "Next and previous slice", {
    arrowup: () => stepSlice(1),
    pageup: () => stepSlice(1),
    arrowdown: () => stepSlice(-1),
    pagedown: () => stepSlice(-1),
  });
  bind("draw", "", "", { arrowright: () => stepSlice(1), arrowleft: () => stepSlice(-1) });
}
