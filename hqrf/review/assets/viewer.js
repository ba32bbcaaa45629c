// The three planes of the open case, and their controls.

import { classes } from "./data.js";
import { byId, control, element } from "./dom.js";
import { clamp } from "./numbers.js";
import { channelIn, paint } from "./painting.js";
import { decodePictures, extent, PLANES, sliceOf, slicePositions, sliceWith } from "./pictures.js";
import { state, update, watch } from "./store.js";

const WHEEL_STEP = 40;
const CHECKBOXES = /** @type {const} */ ([
  ["outlines", "showsMask"],
  ["fill", "showsFill"],
  ["reference", "showsReference"],
]);

const shown = () => (typeof state.pictures === "string" ? null : state.pictures);

/** @param {number} slice */
export function goToSlice(slice) {
  const pictures = shown();
  if (pictures) update({ slice: clamp(slice, 0, pictures.stacks[0].indices.length - 1) });
}

/** @param {1 | -1} by */
export function stepChannel(by) {
  const pictures = shown();
  if (!pictures) return;
  update({ channel: pictures.channels.at((channelIn(pictures) + by) % pictures.channels.length) });
}

/** @param {1 | -1} by */
export const brighten = by => update({ brightness: clamp(state.brightness + by / 4, 0.5, 4) });

async function load() {
  const { current } = state;
  update({ pictures: current.hasPictures ? "loading" : "none" }); // never under another's name
  if (!current.hasPictures) return;
  const pictures = await decodePictures(current).catch(() => null);
  if (current !== state.current) return;
  if (!pictures) update({ pictures: "unreadable" });
  else update({ pictures, slice: sliceWith(pictures, state.structure, pictures.start) });
}

function goToStructure() {
  const pictures = shown();
  if (pictures) goToSlice(sliceWith(pictures, state.structure, state.slice));
}

/**
 * Select the structure under the pointer or, in a small plane, go to the slice there.
 * @param {Pictures} pictures @param {Stack} stack @param {HTMLCanvasElement} canvas
 * @param {MouseEvent} event
 */
function pointAt(pictures, stack, canvas, event) {
  const scale = Math.min(canvas.clientWidth / canvas.width, canvas.clientHeight / canvas.height);
  const x = 0.5 + (event.offsetX - canvas.clientWidth / 2) / (scale * canvas.width);
  const y = 0.5 + (event.offsetY - canvas.clientHeight / 2) / (scale * canvas.height);
  const [main] = pictures.stacks;
  if (Math.min(x, y) < 0 || Math.max(x, y) >= 1) return;
  if (stack === main) {
    const pixel = Math.floor(y * stack.height) * stack.width + Math.floor(x * stack.width);
    const index = sliceOf(stack, stack.mask, state.slice)[pixel];
    update({ structure: index <= classes.length ? index : 0 });
  } else {
    const share = PLANES[stack.axis].down === main.axis ? y : x;
    const gaps = slicePositions(pictures).map(position => Math.abs(position - share));
    goToSlice(gaps.indexOf(Math.min(...gaps)));
  }
}

/** @param {Pictures} pictures @param {Stack} stack */
function plane(pictures, stack) {
  const { name, letters } = PLANES[stack.axis];
  const canvas = element("canvas", { role: "img", "aria-label": `${name} slice` });
  canvas.addEventListener("click", event => pointAt(pictures, stack, canvas, event));
  const sides = ["left", "right", "top", "bottom"];
  const marks = sides.map((side, at) => element("b", { class: side }, letters[at]));
  return element("div", { class: "plane" }, canvas, ...marks);
}

function whyNoPictures() {
  if (state.pictures === "none") {
    return `This page has no slices of ${state.current.name}. Add them with --case.`;
  }
  if (state.pictures !== "unreadable") return "";
  return "The slices cannot be shown: the file is cut short, or the browser too old.";
}

/**
 * The classes that a person drew on a slice of a finished mask.
 * @param {number} axis
 * @param {number} index
 */
function drawnOn(axis, index) {
  const drawn = state.current.drawn.filter(one => one.axis === axis && one.slices.includes(index));
  return drawn.map(one => one.name);
}

/**
 * A slice's number in the scan's file, as every command counts it.
 * @param {Pictures} pictures
 * @param {number} axis
 * @param {number} index
 */
function numberOf({ numbering }, axis, index) {
  const [first, last] = numbering[axis];
  return first < last ? index : first - index;
}

/**
 * @param {Pictures} pictures
 * @param {number} axis
 * @param {number} index
 */
function whoDrew(pictures, axis, index) {
  const [all, names] = [state.current.drawn, drawnOn(axis, index)];
  const crossing = all.filter(one => one.axis !== axis);
  const others = crossing.map(({ name, axis: other, slices }) => {
    const numbers = slices.map(slice => numberOf(pictures, other, slice)).sort((a, b) => a - b);
    return ` Drawn across it: ${name} in ${PLANES[other].name} slices ${numbers.join(", ")}.`;
  });
  const here = names.length ? `Drawn by hand: ${names.join(", ")}.` : "This slice was not drawn.";
  return all.length ? here + others.join("") : "";
}

function drawFrame() {
  const [pictures, message] = [shown(), whyNoPictures()];
  byId("no-pictures").textContent = message;
  byId("no-pictures").hidden = !message;
  byId("viewer").hidden = Boolean(message);
  byId("planes").replaceChildren(...(pictures?.stacks.map(stack => plane(pictures, stack)) ?? []));
  if (!pictures) return;
  const { axis, indices, reference } = pictures.stacks[0];
  const [held, all] = [indices.length, extent(pictures, axis)];
  byId("channels").replaceChildren(
    ...pictures.channels.map(name =>
      element("button", { click: () => update({ channel: name }) }, name),
    ),
  );
  control("slice").max = String(held - 1);
  byId("drawn-slices").replaceChildren(
    ...indices.flatMap((index, at) =>
      drawnOn(axis, index).length ? [element("option", {}, String(at))] : [],
    ),
  );
  byId("reference-label").hidden = !reference;
  byId("skipped").textContent = held < all ? `${held} slices are here; --case gives all.` : "";
}

function drawSlices() {
  for (const [id, key] of CHECKBOXES) control(id).checked = state[key];
  const pictures = shown();
  if (!pictures) return;
  const { axis, indices } = pictures.stacks[0];
  const number = numberOf(pictures, axis, indices[state.slice]);
  control("slice").value = String(state.slice);
  byId("slice-name").textContent =
    `${PLANES[axis].name} slice ${number} of ${extent(pictures, axis)}, counted from 0`;
  byId("drawn").textContent = whoDrew(pictures, axis, indices[state.slice]);
  for (const [at, button] of [...byId("channels").children].entries()) {
    button.ariaPressed = String(at === channelIn(pictures));
  }
  for (const [at, canvas] of byId("planes").querySelectorAll("canvas").entries()) {
    paint(canvas, pictures, pictures.stacks[at]);
  }
}

function followWheel() {
  let turned = 0;
  /** @param {WheelEvent} event */
  const onWheel = event => {
    if (event.ctrlKey) return; // the browser's zoom
    event.preventDefault();
    turned += event.deltaMode ? WHEEL_STEP * event.deltaY : event.deltaY;
    if (Math.abs(turned) < WHEEL_STEP) return;
    goToSlice(state.slice - Math.sign(turned));
    turned = 0;
  };
  byId("planes").addEventListener("wheel", onWheel, { passive: false });
}

export function startViewer() {
  byId("slice").addEventListener("input", () => goToSlice(control("slice").valueAsNumber));
  for (const [id, key] of CHECKBOXES) {
    byId(id).addEventListener("change", () => update({ [key]: control(id).checked }));
  }
  followWheel();
  new ResizeObserver(drawSlices).observe(byId("planes"));
  watch(["current"], load);
  watch(["structure"], goToStructure);
  watch(["current", "pictures"], drawFrame);
  const options = CHECKBOXES.map(([, key]) => key);
  watch(["pictures", "slice", "structure", "channel", "brightness", ...options], drawSlices);
}
