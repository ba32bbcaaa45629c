// The drawing tools: their settings, and the pointer that uses them.

import { structureName } from "../../review/assets/cohort.js";
import { byId, canvasOf, control, onChoice, say, showChoice } from "../../review/assets/dom.js";
import { bind } from "../../review/assets/keys.js";
import { clamp } from "../../review/assets/numbers.js";
import { cleared } from "../../review/assets/painting.js";
import { openScan } from "../../review/assets/slices.js";
import { state, update, watch } from "../../review/assets/store.js";
import { rgb } from "../../review/assets/text.js";
import { mainCanvas, mainFrame, pans, pick, pointAt, redraw } from "../../review/assets/viewer.js";
import { bench, updateBench, watchBench } from "./bench.js";
import { maskOwner, unsaved } from "./mask.js";
import { radiiOf, Stroke } from "./stroke.js";
import { sendEdit } from "./undo.js";

const WIDTHS = [1, 2, 3, 5, 7, 9, 13, 17, 23, 31, 41, 55, 75, 101];
const LIMITS = ["all", "fat", "lean"];
const [RIGHT_BUTTON, PEN_ERASER] = [2, 5];

/** @type {{ stroke: Stroke, id: number, case: string } | null} */
let active = null;
/** @type {PointerEvent | null} */
let hover = null;

export const isDrawing = () => active !== null;

/** Why nothing can be drawn now, if that is so. */
function hindrance() {
  if (bench.mask?.refusal) return `This mask cannot be changed here: ${bench.mask.refusal}`;
  if (!state.classes.length) return "Name a class first, in the field 'New class'.";
  return "";
}

/** @param {PointerEvent} event */
function begin(event) {
  const { shown } = state;
  if (!shown || active || pans(event) || !bench.mask) return;
  if (bench.tool === "picker" || event.altKey) return pick(event);
  if (hindrance()) return say(hindrance());
  const erases = bench.tool === "eraser" || [RIGHT_BUTTON, PEN_ERASER].includes(event.button);
  if (event.button > 0 && !erases) return;
  const tool = event.button === PEN_ERASER ? "eraser" : bench.tool;
  const stroke = new Stroke(
    shown,
    tool,
    erases ? 0 : state.structure,
    bench.protects && !event.shiftKey,
  );
  active = { stroke, id: event.pointerId, case: maskOwner() };
  mainCanvas.setPointerCapture(event.pointerId);
  update({ showsMask: true });
  stroke.extend(pointAt(shown, event));
  redraw(true);
}

/** @param {PointerEvent} event */
function move(event) {
  hover = event.type === "pointerleave" ? null : event;
  if (active?.id === event.pointerId && hover) {
    const events = event.getCoalescedEvents?.() ?? [];
    for (const one of events.length ? events : [event])
      active.stroke.extend(pointAt(active.stroke.shown, one));
  }
  if (active && active.stroke.tool !== "lasso") redraw(true);
  drawGesture();
}

/** A stroke that is interrupted is kept as far as it has come, but an open lasso is not closed. */
function end(isInterrupted = false) {
  if (!active) return;
  const { stroke, case: name } = active;
  active = null;
  const edit = isInterrupted && stroke.tool === "lasso" ? null : stroke.finish();
  if (edit) sendEdit(name, edit);
  const [spared, count] = [...stroke.spared].sort((a, b) => b[1] - a[1])[0] ?? [0, 0];
  if (count > stroke.pixels.size) {
    say(
      `${structureName(spared)} was kept, as you have drawn or confirmed it. Hold Shift to draw over it.`,
    );
  } else if (stroke.wasLimited && stroke.hasChangedNothing) {
    const verb = stroke.index ? "drawn" : "erased";
    say(`Nothing was ${verb}, as 'Draw on' is set to '${bench.limit} only'.`);
  } else if (edit && stroke.isInAir) {
    say("You have drawn where the scan has no signal. Ctrl+Z takes it back.");
  }
  redraw();
  drawGesture();
}

/** The lasso's line, or the brush's outline. */
function drawGesture() {
  const [pen, { shown, view, classes, structure }] = [cleared(canvasOf("gesture")), state];
  if (!shown || view !== "draw") return;
  const [{ left, top, dx, dy }, path] = [mainFrame(shown), new Path2D()];
  if (active?.stroke.tool === "lasso") {
    for (const [x, y] of active.stroke.points) path.lineTo(left + x * dx, top + y * dy);
  } else if (hover && !["lasso", "picker"].includes(bench.tool)) {
    const [[x, y], [rx, ry]] = [pointAt(shown, hover).map(Math.floor), radiiOf(shown, bench.tool)];
    path.ellipse(left + (x + 0.5) * dx, top + (y + 0.5) * dy, rx * dx, ry * dy, 0, 0, 2 * Math.PI);
  }
  const colour =
    classes[(active?.stroke.index ?? (bench.tool === "eraser" ? 0 : structure)) - 1]?.colour;
  for (const [style, width] of [
    ["#000", 3.5],
    [colour ? rgb(colour) : "#fff", 1.5],
  ]) {
    Object.assign(pen, { strokeStyle: style, lineWidth: Number(width) * devicePixelRatio });
    pen.stroke(path);
  }
}

function drawSettings() {
  const scan = openScan();
  showChoice("tools", bench.tool);
  control("size").value = String(WIDTHS.indexOf(bench.brushWidth));
  byId("size-name").textContent = scan
    ? `${Number((bench.brushWidth * Math.min(...scan.spacingMm)).toPrecision(2))} mm`
    : "";
  byId("limits").hidden = scan?.channels.at(-1) !== "fat fraction";
  control("limit").value = bench.limit;
  byId("limit").classList.toggle("warning", bench.limit !== "all");
  byId("threshold-label").hidden = bench.limit === "all";
  control("threshold").valueAsNumber = bench.threshold;
  byId("threshold-name").textContent = (bench.threshold / 100).toFixed(2);
  control("protects").checked = bench.protects;
  mainCanvas.classList.toggle("drawing", state.view === "draw");
  drawGesture();
}

/** @param {number} at */
const useWidth = at => updateBench({ brushWidth: WIDTHS[clamp(at, 0, WIDTHS.length - 1)] });

function bindKeys() {
  /** @param {Tool} tool */
  const use = tool => () => updateBench({ tool });
  /** @param {number} by */
  const widen = by => () => useWidth(WIDTHS.indexOf(bench.brushWidth) + by);
  bind("draw", "L B E", "Lasso, brush, eraser", {
    l: use("lasso"),
    b: use("brush"),
    e: use("eraser"),
  });
  bind("draw", "S", "The stroke that spreads", { s: use("spread") });
  bind("draw", "P or Alt+click", "Pick a class from the picture", { p: use("picker") });
  bind("draw", "Right button", "Erase with the present tool", {});
  bind("draw", "Shift+drag", "Draw over your other classes too", {});
  bind("draw", "[ ] or - +", "Smaller and larger brush", {
    "[": widen(-1),
    "-": widen(-1),
    "]": widen(1),
    "+": widen(1),
    "=": widen(1),
  });
  bind("draw", "T", "Draw on anything, fat or lean", {
    t: () => updateBench({ limit: LIMITS[(LIMITS.indexOf(bench.limit) + 1) % LIMITS.length] }),
  });
  bind("draw", "", "", { escape: () => end(true) });
}

export function startTools() {
  mainCanvas.addEventListener("pointerdown", begin);
  mainCanvas.addEventListener("pointermove", move);
  mainCanvas.addEventListener("pointerleave", move);
  mainCanvas.addEventListener("pointerup", event => active?.id === event.pointerId && end());
  mainCanvas.addEventListener(
    "pointercancel",
    event => active?.id === event.pointerId && end(true),
  );
  onChoice("tools", tool => updateBench({ tool: /** @type {Tool} */ (tool) }));
  control("size").max = String(WIDTHS.length - 1);
  byId("size").addEventListener("input", () => useWidth(control("size").valueAsNumber));
  byId("limit").addEventListener("change", () => updateBench({ limit: control("limit").value }));
  byId("threshold").addEventListener("input", () =>
    updateBench({ threshold: control("threshold").valueAsNumber }),
  );
  byId("protects").addEventListener("change", () =>
    updateBench({ protects: control("protects").checked }),
  );
  watch(["zoom", "pan", "shown", "structure"], drawGesture);
  unsaved.push(() => active?.stroke.show());
  watch(["shown", "view"], () => {
    const [own, { shown, view }] = [active?.stroke.shown, state];
    if (view !== "draw" || own?.axis !== shown?.axis || own?.place !== shown?.place) end(true);
  });
  watch(["view", "structure", "classes"], () => {
    if (state.view === "draw" && !state.structure && state.classes.length) update({ structure: 1 });
  });
  watch(["scan", "view"], drawSettings);
  watchBench(["tool", "brushWidth", "limit", "threshold", "protects"], drawSettings);
  bindKeys();
}
