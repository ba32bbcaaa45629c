// Painting one slice. Outlines are drawn from the class indices, at the screen's resolution.

import { classes } from "./data.js";
import { element } from "./dom.js";
import { extent, PLANES, sliceOf, slicePositions } from "./pictures.js";
import { state } from "./store.js";
import { rgb } from "./text.js";

/** @typedef {CanvasRenderingContext2D} Pen */
/** @typedef {{ edges: number[][], area: Path2D }} Outline */

/** @param {HTMLCanvasElement} canvas */
const penOf = canvas => /** @type {Pen} */ (canvas.getContext("2d"));

/** The index of the channel that was chosen, if this case has it. @param {Pictures} pictures */
export function channelIn({ channels, first }) {
  return channels.includes(state.channel) ? channels.indexOf(state.channel) : first;
}

/**
 * By class index, its pixels' outer edges and its area.
 * @param {Pen} pen @param {Stack} stack @param {Uint8Array} labels
 */
function trace({ canvas }, { width, height }, labels) {
  /** @type {Map<number, Outline>} */
  const outlines = new Map();
  const [dx, dy] = [canvas.width / width, canvas.height / height];
  let start = 0;
  for (let at = 0; at < labels.length; at++) {
    const index = labels[at];
    if (!index || index > classes.length) continue;
    /** @type {Outline} */
    const outline = outlines.get(index) ?? { edges: [], area: new Path2D() };
    outlines.set(index, outline);
    const [x, y] = [at % width, Math.floor(at / width)];
    const [left, top, right, bottom] = [x * dx, y * dy, (x + 1) * dx, (y + 1) * dy];
    if (labels[at - width] !== index) outline.edges.push([left, top, right, top]);
    if (labels[at + width] !== index) outline.edges.push([left, bottom, right, bottom]);
    if (x === 0 || labels[at - 1] !== index) {
      outline.edges.push([left, top, left, bottom]);
      start = left;
    }
    if (x === width - 1 || labels[at + 1] !== index) {
      outline.edges.push([right, top, right, bottom]);
      outline.area.rect(start, top, right - start, dy);
    }
  }
  return outlines;
}

/** @param {number} index */
const opacityOf = index => (state.structure && state.structure !== index ? 0.4 : 1);

/** @param {Pen} pen @param {Map<number, Outline>} outlines */
function paintMask(pen, outlines) {
  for (const [index, { edges, area }] of outlines) {
    pen.fillStyle = pen.strokeStyle = rgb(classes[index - 1].colour);
    pen.globalAlpha = 0.35 * opacityOf(index);
    if (state.showsFill) pen.fill(area);
    pen.globalAlpha = opacityOf(index);
    pen.lineWidth = devicePixelRatio * (state.structure === index ? 2.2 : 1.3);
    pen.beginPath();
    for (const [x0, y0, x1, y1] of edges) {
      pen.moveTo(x0, y0);
      pen.lineTo(x1, y1);
    }
    pen.stroke();
  }
}

/**
 * Dots on one lattice for the whole picture: a dash pattern would start anew on each edge.
 * @param {Pen} pen @param {Map<number, Outline>} outlines
 */
function paintReference(pen, outlines) {
  const [gap, size] = [5 * devicePixelRatio, 1.8 * devicePixelRatio];
  /** @param {number} x @param {number} y */
  const dot = (x, y) => pen.rect(x - size / 2, y - size / 2, size, size);
  for (const [index, { edges }] of outlines) {
    pen.fillStyle = rgb(classes[index - 1].colour.map(value => (value + 510) / 3));
    pen.globalAlpha = opacityOf(index);
    pen.beginPath();
    for (const [x0, y0, x1, y1] of edges) {
      for (let x = Math.ceil(x0 / gap) * gap; x < x1; x += gap) dot(x, y0);
      for (let y = Math.ceil(y0 / gap) * gap; y < y1; y += gap) dot(x0, y);
    }
    pen.fill();
  }
}

/** @param {Pen} pen @param {Stack} stack @param {number} channel @param {number} at */
function paintScan(pen, { sprites, width, height, columns }, channel, at) {
  const tile = element("canvas", { width, height }); // or its neighbours would bleed into it
  const [left, top] = [(at % columns) * width, Math.floor(at / columns) * height];
  penOf(tile).drawImage(sprites[channel], -left, -top);
  // Adding the picture to itself brightens it in browsers that have no canvas filters, too.
  pen.globalCompositeOperation = "lighter";
  for (let rest = state.brightness; rest > 0; rest--) {
    pen.globalAlpha = Math.min(rest, 1);
    pen.drawImage(tile, 0, 0, pen.canvas.width, pen.canvas.height);
  }
  pen.globalCompositeOperation = "source-over";
}

/** @param {HTMLCanvasElement} canvas @param {Pictures} pictures @param {Stack} stack */
export function paint(canvas, pictures, stack) {
  const [main] = pictures.stacks;
  const { across, down } = PLANES[stack.axis];
  const [wide, high] = [across, down].map(
    axis => extent(pictures, axis) * pictures.spacingMm[axis],
  );
  const scale = devicePixelRatio * Math.min(canvas.clientWidth / wide, canvas.clientHeight / high);
  [canvas.width, canvas.height] = [wide, high].map(mm => Math.max(1, Math.round(mm * scale)));
  const [pen, at] = [penOf(canvas), stack === main ? state.slice : 0];
  paintScan(pen, stack, channelIn(pictures), at);
  if (state.showsMask) paintMask(pen, trace(pen, stack, sliceOf(stack, stack.mask, at)));
  if (state.showsReference && stack.reference) {
    paintReference(pen, trace(pen, stack, sliceOf(stack, stack.reference, at)));
  }
  if (stack !== main) {
    const share = slicePositions(pictures)[state.slice];
    [pen.globalAlpha, pen.fillStyle] = [1, "#fffa"];
    if (down === main.axis) pen.fillRect(0, share * canvas.height, canvas.width, devicePixelRatio);
    else pen.fillRect(share * canvas.width, 0, devicePixelRatio, canvas.height);
  }
}
