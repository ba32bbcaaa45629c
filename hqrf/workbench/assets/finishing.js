// Confirming slices, the advice on what to draw next, and using the mask for training.

import { structureName } from "../../review/assets/cohort.js";
import { byId, control, element, say } from "../../review/assets/dom.js";
import { numberOf, PLANES, sliceName } from "../../review/assets/geometry.js";
import { bind } from "../../review/assets/keys.js";
import { goTo, openScan } from "../../review/assets/slices.js";
import { state, watch } from "../../review/assets/store.js";
import { usePlane } from "../../review/assets/viewer.js";
import { bench, watchBench } from "./bench.js";
import { confirmedOn, maskOwner, runsOf, sliceOf, sliceStates } from "./mask.js";
import { send } from "./saving.js";
import { drawNextScan } from "./study.js";
import { isDrawing } from "./tools.js";
import { drawnIn, sendEdit } from "./undo.js";

const ENOUGH_SLICES = 3;

/** The indices of the classes that the mask has. */
const drawnClasses = () =>
  state.classes.flatMap(({ value }, at) =>
    bench.mask?.voxels.present.includes(value) ? [at + 1] : [],
  );

const countConfirmed = () =>
  new Set(bench.mask?.voxels.confirmed.map(one => `${one.slice(1)}`)).size;

/** The classes that are drawn, but have no volume yet. */
function unfinishedClasses() {
  const accepted = bench.mask?.standing.rows
    .filter(row => row.verdict === "accept")
    .map(row => row.name);
  return drawnClasses()
    .map(structureName)
    .filter(name => bench.mask?.voxels.unfinished.includes(name) && !accepted?.includes(name));
}

/** @param {Plane} plane */
function isConfirmed(plane) {
  const confirmed = confirmedOn(plane);
  return confirmed.size > 0 && drawnClasses().every(index => confirmed.has(index));
}

/** The empty slice of which the person was last asked whether it is meant so. */
let doubted = "";

/** Say that what is shown is right, of all classes or of the chosen one. @param {boolean} isChosenOnly */
function confirm(isChosenOnly) {
  const { shown, classes, structure } = state;
  if (!shown || !bench.mask || isDrawing()) return;
  if (!state.showsMask)
    return say("The mask is hidden. Press H, and look at it before you confirm it.");
  if (!bench.nUnsaved && (isChosenOnly ? confirmedOn(shown).has(structure) : isConfirmed(shown)))
    return say("This slice is confirmed already.");
  /** @type {number[][]} */
  const pixels = classes.map(() => []);
  for (const [pixel, index] of sliceOf(shown).entries()) pixels[index - 1]?.push(pixel);
  const areas = classes
    .map(({ value }, at) => ({ value, runs: runsOf(pixels[at]) }))
    .filter(one => one.runs.length);
  const values = isChosenOnly && structure ? [classes[structure - 1].value] : [];
  const where = `${maskOwner()} ${sliceName(shown.scan, shown)}`;
  if (!areas.length && drawnClasses().length && doubted !== where) {
    doubted = where;
    return say(
      "Nothing is drawn on this slice. If your classes truly end before it, confirm again.",
    );
  }
  doubted = "";
  sendEdit(maskOwner(), { kind: "confirm", axis: shown.axis, place: shown.place, areas, values });
  const absent = (isChosenOnly ? [structure] : drawnClasses()).filter(
    index => !pixels[index - 1]?.length,
  );
  if (absent.length)
    say(
      `Confirmed as absent from ${sliceName(shown.scan, shown)}: ${absent.map(structureName).join(", ")}.`,
    );
}

function toggleConfirmed() {
  const { shown } = state;
  if (shown && isConfirmed(shown))
    sendEdit(maskOwner(), { kind: "reopen", axis: shown.axis, place: shown.place });
  else confirm(false);
}

function goToAdvised() {
  const advised = openScan()?.advised();
  if (!advised) return;
  if (advised.axis !== state.axis) usePlane(advised.axis);
  goTo(advised);
}

/** @param {boolean} isUsed */
function useForTraining(isUsed) {
  /** @param {string[]} warnings */
  const done = warnings =>
    say(
      [
        isUsed ? "The next training will use this scan." : "Training will not use this scan.",
        ...warnings,
      ].join(" "),
    );
  send({ request: "use_for_training", case: maskOwner(), body: () => ({ isUsed }), done });
}

/** @param {NonNullable<Bench["mask"]>} mask @param {Shown} shown */
function advice(mask, shown) {
  const states = sliceStates(shown.axis);
  const [count, unfinished] = [countConfirmed(), unfinishedClasses()];
  if (mask.refusal) return `This mask cannot be changed here: ${mask.refusal}`;
  if (mask.problem) return `The other slices could not be estimated: ${mask.problem}`;
  if (!state.classes.length)
    return "Name the first structure that you want to measure, in the field above.";
  if (mask.use === "this mask") return "Training will use this mask. Go on to the next scan.";
  if (mask.use === "its labels" && !mask.revision)
    return "These are the case's own labels, which training uses.";
  if (states[shown.place] === "touched")
    return state.classes.length > 1
      ? "When every class is right on this slice, confirm it. Shift+Enter confirms only the chosen class."
      : "When this slice is right, confirm it.";
  if (mask.use === "its labels" && !count)
    return "Training uses this scan's own label file, which is dotted, and not this mask.";
  if (!count && mask.voxels.present.length)
    return "Correct a slice where the mask is wrong, and confirm it. hqrf mends the slices around it.";
  if (!count)
    return "Outline each class on this slice, and confirm it. hqrf fills in the slices between those that you confirm.";
  if (mask.isEstimating) return "hqrf is estimating the other slices. You can go on drawing.";
  if (unfinished.length && mask.isOutdated)
    return "Estimate the other slices again, to get the volumes.";
  if (unfinished.length)
    return `There is no volume yet for ${unfinished.join(", ")}: hqrf must see both ends. Draw and confirm the slice that it asks for.`;
  if (count < ENOUGH_SLICES)
    return `${count} of about ${ENOUGH_SLICES} slices confirmed: one near each end of the structures, and one in the middle.`;
  return `${count} slices confirmed. Look through the others. If they are roughly right, use this scan for training.`;
}

function draw() {
  const [{ mask }, { shown }] = [bench, state];
  const advised = shown?.scan.advised();
  const isDone = Boolean(shown && isConfirmed(shown));
  const isEnough = countConfirmed() >= ENOUGH_SLICES && !unfinishedClasses().length;
  const isUsed = mask?.use === "this mask";
  byId("advice").textContent = mask && shown ? advice(mask, shown) : "";
  byId("advice").className = mask?.refusal || mask?.problem ? "warning" : "";
  byId("forgotten").textContent = mask?.voxels.forgotten ?? "";
  byId("forgotten").hidden = !mask?.voxels.forgotten;
  byId("confirm").replaceChildren(
    ...(isDone ? ["Confirmed. Reopen"] : ["Confirm slice ", element("kbd", {}, "Enter")]),
  );
  byId("confirm").classList.toggle("primary", !isDone && !isUsed);
  control("confirm").disabled = !shown || Boolean(mask?.refusal);
  byId("estimate").hidden = !mask?.isOutdated || mask.isEstimating;
  byId("advised").hidden =
    !advised ||
    !byId("estimate").hidden ||
    isConfirmed(advised) ||
    (advised.axis === shown?.axis && advised.place === shown.place);
  if (shown && advised)
    byId("advised").replaceChildren(
      `Go to ${advised.axis === shown.axis ? "slice" : PLANES[advised.axis].name} ${numberOf(shown.scan, advised)} `,
      element("kbd", {}, "N"),
    );
  byId("use").textContent = isUsed ? "Stop using it" : "Use for training";
  byId("use").classList.toggle("primary", !isUsed && isDone && isEnough);
  control("use").disabled = !mask?.revision;
  byId("advised").classList.toggle("primary", isDone && !isEnough && !isUsed);
  byId("next-scan").classList.toggle("primary", isUsed);
}

/** @param {string} name */
const estimate = name => send({ request: "estimate", case: name, body: () => ({}), done() {} });

/** Strokes on a slice that is not confirmed enter the estimate when their case is left. */
function estimateOnLeaving() {
  for (const name of drawnIn) estimate(name);
  drawnIn.clear();
}

export function startFinishing() {
  byId("confirm").addEventListener("click", toggleConfirmed);
  byId("advised").addEventListener("click", goToAdvised);
  byId("estimate").addEventListener("click", () => estimate(maskOwner()));
  byId("use").addEventListener("click", () => useForTraining(bench.mask?.use !== "this mask"));
  byId("next-scan").addEventListener("click", drawNextScan);
  bind("draw", "Enter", "Confirm the slice", {
    enter: event => event.repeat || confirm(event.shiftKey),
  });
  bind("draw", "Shift+Enter", "Confirm only the chosen class", {});
  bind("draw", "N", "The slice most worth drawing", { n: goToAdvised });
  watch(["current", "view"], estimateOnLeaving);
  watch(["shown", "structure", "classes"], draw);
  watchBench(["mask"], draw);
}
