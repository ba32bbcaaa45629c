// The open case's three planes: loading their slices, drawing them, zooming and panning.

import { structureName } from "./cohort.js";
import { byId, canvasOf, latestOnly, say } from "./dom.js";
import {
  frameOf,
  inPicture,
  NO_VALUE,
  PLANES,
  pixelAt,
  pointOf,
  pointOn,
  sliceName,
  voxelAt,
} from "./geometry.js";
import { bind, isSpaceHeld } from "./keys.js";
import { clamp } from "./numbers.js";
import { cleared, paint } from "./painting.js";
import { goTo, openScan, stepSlice } from "./slices.js";
import { state, update, watch } from "./store.js";

const WHEEL_STEP = 40;
const [LEAST_ZOOM, MOST_ZOOM] = [0.3, 60];

export const mainCanvas = canvasOf("picture");
const sideCanvases = [...byId("sides").querySelectorAll("canvas")];
/** @type {(Shown | null)[]} */
let sides = [];

/** @param {Shown} shown */
export const mainFrame = shown => frameOf(mainCanvas, shown, state.zoom, state.pan);

/** Where an event lies in the main picture. @param {Shown} shown @param {MouseEvent} event */
export const pointAt = (shown, event) => inPicture(mainFrame(shown), pointOn(mainCanvas, event));

/** The index of the channel that was chosen, if this scan has it. @param {Layout} layout */
export function channelIn({ channels, first }) {
  return channels.includes(state.channel) ? channels.indexOf(state.channel) : first;
}

/** Show a case's slices, or why it has none. @param {Scan | string} scan */
export function useScan(scan) {
  sides = [];
  if (typeof scan === "string") update({ scan, shown: null });
  else update({ scan, shown: null, axis: scan.axis, position: scan.start, zoom: 1, pan: [0, 0] });
}

/** @param {number} axis */
export const usePlane = axis => update({ axis, zoom: 1, pan: [0, 0] });

/** @param {Scan} scan @param {number} axis @returns {Promise<Shown>} */
async function load(scan, axis) {
  const plane = { axis, place: state.position[axis] };
  const last = scan.channels.length - 1;
  const hasFractions = axis === state.axis && scan.channels[last] === "fat fraction";
  const [picture, fractions] = await Promise.all([
    scan.picture(plane, channelIn(scan)),
    hasFractions ? scan.picture(plane, last) : null,
  ]);
  return { ...plane, scan, picture, fractions };
}

/** The last slice stays on the screen, under its own number, until the next has come. */
const loadSlices = latestOnly(async () => {
  const scan = openScan();
  if (!scan) return;
  try {
    const shown = await load(scan, state.axis);
    if (scan !== state.scan) return;
    if (shown.picture !== state.shown?.picture) update({ shown });
    const others = [2, 1, 0].filter(axis => axis !== shown.axis);
    const found = await Promise.all(others.map(axis => load(scan, axis)));
    if (scan === state.scan) sides = found;
    redraw();
  } catch (error) {
    say(`The slice cannot be shown. ${/** @type {Error} */ (error).message}`);
  }
});

function drawMain() {
  const [pen, { shown }] = [cleared(mainCanvas), state];
  if (!shown) return;
  mainCanvas.ariaLabel = sliceName(shown.scan, shown);
  paint(pen, mainFrame(shown), shown, true);
}

function drawSides() {
  sideCanvases.forEach((canvas, at) => {
    const [pen, side] = [cleared(canvas), sides[at]];
    if (!side) return;
    const frame = frameOf(canvas, side);
    paint(pen, frame, side, false);
    const [x, y] = pointOf(side, state.position);
    pen.fillStyle = "#fffc";
    if (PLANES[side.axis].down === state.axis)
      pen.fillRect(0, frame.top + y * frame.dy, canvas.width, devicePixelRatio);
    else pen.fillRect(frame.left + x * frame.dx, 0, devicePixelRatio, canvas.height);
    canvas.ariaLabel = sliceName(side.scan, side);
    canvas.title = `${canvas.ariaLabel}. Click to go there; double-click to make it the large one.`;
  });
}

const due = new Set();

/** Draw before the screen's next frame. While a stroke is made, the main slice is enough. */
export function redraw(isMainOnly = false) {
  if (!due.size) {
    requestAnimationFrame(() => {
      const draws = [...due];
      due.clear();
      for (const draw of draws) draw();
    });
  }
  due.add(drawMain);
  if (!isMainOnly) due.add(drawSides);
}

/** Zoom about a point of the canvas, by default its middle. @param {number} factor @param {number[]} point */
export function zoomBy(factor, [x, y] = [mainCanvas.width / 2, mainCanvas.height / 2]) {
  if (!state.shown) return;
  const zoom = clamp(state.zoom * factor, LEAST_ZOOM, MOST_ZOOM);
  const shift = (1 - state.zoom / zoom) / mainFrame(state.shown).pixelsPerMm;
  const pan = [x - mainCanvas.width / 2, y - mainCanvas.height / 2];
  update({ zoom, pan: pan.map((own, at) => state.pan[at] + own * shift) });
}

function followWheel() {
  let turned = 0;
  /** @param {WheelEvent} event */
  const onWheel = event => {
    event.preventDefault();
    const pixels = event.deltaMode ? WHEEL_STEP * event.deltaY : event.deltaY;
    if (event.ctrlKey || event.metaKey) {
      return zoomBy(1.006 ** -clamp(pixels, -WHEEL_STEP, WHEEL_STEP), pointOn(mainCanvas, event));
    }
    turned += pixels;
    if (Math.abs(turned) < WHEEL_STEP) return;
    stepSlice(-Math.sign(turned));
    turned = 0;
  };
  byId("stage").addEventListener("wheel", onWheel, { passive: false });
}

/** A finger pans, so that a hand which rests beside a pen draws nothing. @param {PointerEvent} event */
export const pans = event =>
  state.view !== "draw" || isSpaceHeld() || event.button === 1 || event.pointerType === "touch";

/** Choose the class under the pointer, and cut the other planes there. @param {MouseEvent} event */
export function pick(event) {
  const { shown } = state;
  if (!shown) return;
  const point = pointAt(shown, event);
  const index = shown.scan.labels(shown)[pixelAt(shown.picture, point)];
  if (index === undefined) return;
  for (const [axis, place] of voxelAt(shown, point).entries()) goTo({ axis, place });
  if (state.classes[index - 1] || state.view === "review")
    update({ structure: index <= state.classes.length ? index : 0 });
}

function followDrags() {
  /** @type {{ id: number, point: number[], pan: number[], hasMoved: boolean } | null} */
  let drag = null;
  mainCanvas.addEventListener("pointerdown", event => {
    if (!pans(event)) return;
    event.preventDefault();
    mainCanvas.setPointerCapture(event.pointerId);
    drag = {
      id: event.pointerId,
      point: pointOn(mainCanvas, event),
      pan: state.pan,
      hasMoved: false,
    };
  });
  mainCanvas.addEventListener("pointermove", event => {
    if (drag?.id !== event.pointerId || !state.shown) return;
    const [{ point, pan }, { pixelsPerMm }] = [drag, mainFrame(state.shown)];
    const moved = pointOn(mainCanvas, event).map((own, at) => own - point[at]);
    drag.hasMoved ||= Math.hypot(...moved) > 3 * devicePixelRatio;
    if (drag.hasMoved) update({ pan: pan.map((own, at) => own - moved[at] / pixelsPerMm) });
  });
  mainCanvas.addEventListener("pointerup", event => {
    if (drag?.id === event.pointerId && !drag.hasMoved && state.view === "review") pick(event);
  });
  mainCanvas.addEventListener("lostpointercapture", () => {
    drag = null;
  });
}

/** @type {PointerEvent | null} */
let lastPointer = null;

/** Name the class and the fat fraction under the pointer. @param {PointerEvent} event */
function describe(event) {
  lastPointer = event;
  const { shown } = state;
  const pixel =
    shown && event.type !== "pointerleave" ? pixelAt(shown.picture, pointAt(shown, event)) : -1;
  const parts = [];
  if (shown && pixel >= 0) {
    const { values, white } = shown.fractions ?? { values: [], white: 1 };
    parts.push(structureName(shown.scan.labels(shown)[pixel]));
    if (values[pixel] < NO_VALUE)
      parts.push(`fat fraction here ${(values[pixel] / white).toFixed(2)}`);
  }
  byId("under-pointer").textContent = parts.filter(Boolean).join(" · ");
}

/** @param {HTMLCanvasElement} canvas @param {number} at */
function followSide(canvas, at) {
  /** @param {PointerEvent} event */
  const goThere = event => {
    const side = sides[at];
    if (
      !side ||
      event.buttons !== 1 ||
      (event.type === "pointermove" && !canvas.hasPointerCapture(event.pointerId))
    )
      return;
    canvas.setPointerCapture(event.pointerId);
    const voxel = voxelAt(side, inPicture(frameOf(canvas, side), pointOn(canvas, event)));
    for (const [axis, place] of voxel.entries()) goTo({ axis, place });
  };
  canvas.addEventListener("pointerdown", goThere);
  canvas.addEventListener("pointermove", goThere);
  canvas.addEventListener("dblclick", () => usePlane(sides[at]?.axis ?? state.axis));
}

function drawMessage() {
  byId("no-picture").textContent = typeof state.scan === "string" ? state.scan : "";
  byId("no-picture").hidden = typeof state.scan !== "string";
}

export function startViewer() {
  const fit = () => update({ zoom: 1, pan: [0, 0] });
  followWheel();
  followDrags();
  sideCanvases.forEach(followSide);
  mainCanvas.addEventListener("pointermove", describe);
  mainCanvas.addEventListener("pointerleave", describe);
  mainCanvas.addEventListener("contextmenu", event => event.preventDefault());
  byId("zoom-in").addEventListener("click", () => zoomBy(1.4));
  byId("zoom-out").addEventListener("click", () => zoomBy(1 / 1.4));
  byId("fit").addEventListener("click", fit);
  new ResizeObserver(() => redraw()).observe(byId("stage"));
  watch(["scan"], drawMessage);
  watch(["shown"], () => lastPointer && describe(lastPointer));
  watch(["scan", "axis", "position", "channel"], loadSlices);
  watch(["zoom", "pan", "structure", "showsNames", "showsReference"], () => redraw(true));
  watch(
    ["shown", "maskVersion", "classes", "brightness", "contrast", "showsMask", "showsFill"],
    redraw,
  );
  bind("draw review", "Ctrl+wheel", "Zoom", {});
  bind("draw review", "Space+drag", "Pan; or drag with the middle button", {});
  bind("draw review", "Home", "Show the whole slice", { home: fit });
}
