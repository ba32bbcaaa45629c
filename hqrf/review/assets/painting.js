// Painting one slice. Outlines are drawn from the class indices, at the screen's resolution.

import { element } from "./dom.js";
import { NO_VALUE, PLANES, pieceAt } from "./geometry.js";
import { state } from "./store.js";
import { rgb } from "./text.js";

/** @typedef {CanvasRenderingContext2D} Pen */

const SMOOTH_BELOW = 12; // pixels of the screen for a voxel. Larger voxels are shown as they are
const SMALLEST_NAMED = 400; // pixels of the screen

/** @param {HTMLCanvasElement} canvas */
export const penOf = canvas => /** @type {Pen} */ (canvas.getContext("2d"));

/** Give a canvas one pixel for each of the screen's. @param {HTMLCanvasElement} canvas */
export function cleared(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  const size = [width, height].map(side => Math.max(Math.round(side * devicePixelRatio), 1));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  penOf(canvas).clearRect(0, 0, canvas.width, canvas.height);
  return penOf(canvas);
}

/** @param {Picture} picture @param {ArrayLike<number>} values @param {Uint32Array} colours By value. */
function tile({ width, height }, values, colours) {
  const [canvas, image] = [element("canvas", { width, height }), new ImageData(width, height)];
  const pixels = new Uint32Array(image.data.buffer);
  for (let at = 0; at < pixels.length; at++) pixels[at] = colours[values[at]];
  penOf(canvas).putImageData(image, 0, 0);
  return canvas;
}

/** @param {number[]} colour @param {number} opacity */
const asPixel = ([red, green, blue], opacity) =>
  red | (green << 8) | (blue << 16) | (Math.round(255 * opacity) << 24);

/** @type {WeakMap<Picture, { window: string, canvas: HTMLCanvasElement }>} */
const windowed = new WeakMap();

/** @param {Picture} picture */
function greyTile(picture) {
  const [kept, window] = [windowed.get(picture), `${state.brightness} ${state.contrast}`];
  if (kept?.window === window) return kept.canvas;
  const greys = new Uint32Array(NO_VALUE + 1).fill(asPixel([255, 255, 255], 1));
  const [gain, middle] = [2 ** state.contrast, 0.5 - state.brightness / 2];
  for (let value = 0, grey = 0; grey < 255; value++) {
    grey = Math.round(
      255 * Math.min(Math.max(0.5 + gain * (value / picture.white - middle), 0), 1),
    );
    greys[value] = asPixel([grey, grey, grey], 1);
  }
  greys[NO_VALUE] = asPixel([0, 0, 0], 1);
  const canvas = tile(picture, picture.values, greys);
  windowed.set(picture, { window, canvas });
  return canvas;
}

/**
 * Call `edge` for each side that a class's pixel turns to another class.
 * @param {Picture} picture @param {Uint8Array} labels
 * @param {(index: number, x: number, y: number, side: number) => void} edge Left, right, top, bottom.
 */
function trace({ width, height }, labels, edge) {
  const count = state.classes.length;
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++, at++) {
      const index = labels[at];
      if (!index || index > count) continue;
      if (x === 0 || labels[at - 1] !== index) edge(index, x, y, 0);
      if (x === width - 1 || labels[at + 1] !== index) edge(index, x, y, 1);
      if (y === 0 || labels[at - width] !== index) edge(index, x, y, 2);
      if (y === height - 1 || labels[at + width] !== index) edge(index, x, y, 3);
    }
  }
}

/**
 * Each outline lies inside its own voxels, so that both colours show where two classes meet.
 * @param {Pen} pen @param {Frame} frame @param {Picture} picture @param {Uint8Array} labels
 * @param {(index: number) => number} widthOf
 */
function paintOutlines(pen, { left, top, dx, dy }, picture, labels, widthOf) {
  let last = 0;
  trace(picture, labels, (index, x, y, side) => {
    if (index !== last) pen.fillStyle = rgb(state.classes[index - 1].colour);
    last = index;
    const [x0, y0, line] = [Math.round(left + x * dx), Math.round(top + y * dy), widthOf(index)];
    const [x1, y1] = [Math.round(left + (x + 1) * dx), Math.round(top + (y + 1) * dy)];
    if (side < 2) pen.fillRect(side ? x1 - line : x0, y0, line, y1 - y0);
    else pen.fillRect(x0, side === 3 ? y1 - line : y0, x1 - x0, line);
  });
}

/**
 * Dots on one lattice for the whole picture: a dash pattern would start anew on each edge.
 * @param {Pen} pen @param {Frame} frame @param {Picture} picture @param {Uint8Array} labels
 * @param {number} unit
 */
function paintReference(pen, { left, top, dx, dy }, picture, labels, unit) {
  const [gap, size] = [5 * unit, 2 * unit];
  /** @param {number} x @param {number} y */
  const dot = (x, y) => pen.fillRect(x - size / 2, y - size / 2, size, size);
  trace(picture, labels, (index, x, y, side) => {
    pen.fillStyle = rgb(state.classes[index - 1].colour.map(value => (value + 510) / 3));
    const [x0, y0] = [left + (x + Number(side === 1)) * dx, top + (y + Number(side === 3)) * dy];
    if (side < 2) for (let at = Math.ceil(y0 / gap) * gap; at < y0 + dy; at += gap) dot(x0, at);
    else for (let at = Math.ceil(x0 / gap) * gap; at < x0 + dx; at += gap) dot(at, y0);
  });
}

/** @param {Pen} pen @param {string} text @param {number} x @param {number} y */
function write(pen, text, x, y) {
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

/** @param {Pen} pen @param {Frame} frame @param {Picture} picture @param {Uint8Array} labels */
function paintNames(pen, { left, top, dx, dy }, picture, labels) {
  const rest = labels.slice();
  rest.forEach((index, first) => {
    if (!state.classes[index - 1]) return;
    const piece = [...pieceAt(picture, first, pixel => rest[pixel] === index)];
    let [x, y] = [0.5, 0.5];
    for (const pixel of piece) {
      rest[pixel] = 0;
      x += (pixel % picture.width) / piece.length;
      y += Math.floor(pixel / picture.width) / piece.length;
    }
    const { name } = state.classes[index - 1];
    if (piece.length * dx * dy > SMALLEST_NAMED) write(pen, name, left + x * dx, top + y * dy);
  });
}

/** A bar of a round length. @param {Pen} pen @param {Frame} frame @param {number} unit */
function paintScale(pen, { pixelsPerMm }, unit) {
  const longest = (110 * unit) / pixelsPerMm;
  const power = 10 ** Math.floor(Math.log10(longest));
  const mm = power * ([5, 2].find(factor => factor * power <= longest) ?? 1);
  const [x, y] = [12 * unit, pen.canvas.height - 10 * unit];
  pen.fillRect(x, y, mm * pixelsPerMm, 2 * unit);
  write(pen, `${Number(mm.toPrecision(1))} mm`, x + (mm * pixelsPerMm) / 2, y - 9 * unit);
}

/**
 * @param {Pen} pen @param {Frame} frame @param {Shown} shown @param {boolean} isMain
 * @param {number} unit The canvas's pixels for one of the page's.
 */
export function paint(pen, frame, shown, isMain, unit = devicePixelRatio) {
  const [{ scan, picture }, { width, height }] = [shown, pen.canvas];
  /** @param {HTMLCanvasElement} image */
  const place = image =>
    pen.drawImage(image, frame.left, frame.top, frame.dx * image.width, frame.dy * image.height);
  pen.fillStyle = "#000";
  pen.fillRect(0, 0, width, height);
  pen.imageSmoothingEnabled = Math.max(frame.dx, frame.dy) < SMOOTH_BELOW * unit;
  place(greyTile(picture));

  const [labels, reference] = [scan.labels(shown), scan.reference(shown)];
  if (state.showsMask && (state.showsFill || !isMain)) {
    const colours = new Uint32Array(256);
    colours.set(
      state.classes.map(({ colour }) => asPixel(colour, isMain ? 0.35 : 0.5)),
      1,
    );
    pen.imageSmoothingEnabled = false;
    place(tile(picture, labels, colours));
  }
  if (state.showsMask && isMain) {
    const widthOf = (/** @type {number} */ index) =>
      Math.round(unit * (index === state.structure ? 2.6 : 1.6));
    paintOutlines(pen, frame, picture, labels, widthOf);
    if (reference && state.showsReference) paintReference(pen, frame, picture, reference, unit);
  }

  Object.assign(pen, {
    fillStyle: "#fff",
    strokeStyle: "#000",
    lineWidth: 3 * unit,
    lineJoin: "round",
  });
  Object.assign(pen, { textAlign: "center", textBaseline: "middle" });
  pen.font = `${(isMain ? 13 : 10) * unit}px system-ui, sans-serif`;
  const [letters, edge] = [PLANES[shown.axis].letters, (isMain ? 11 : 7) * unit];
  write(pen, letters[0], edge, height / 2);
  write(pen, letters[1], width - edge, height / 2);
  write(pen, letters[2], width / 2, edge);
  write(pen, letters[3], width / 2, height - edge);
  if (isMain) paintScale(pen, frame, unit);
  if (isMain && state.showsMask && state.showsNames) paintNames(pen, frame, picture, labels);
}
