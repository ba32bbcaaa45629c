// Giving verdicts and notes. The verdicts' keys are digits, so that no word typed astray gives one.

import { structureName } from "../../review/assets/cohort.js";
import { byId, control, onChoice, say, showChoice } from "../../review/assets/dom.js";
import { act, bind } from "../../review/assets/keys.js";
import { state, update, watch } from "../../review/assets/store.js";
import { bench, watchBench } from "./bench.js";
import { maskOwner } from "./mask.js";
import { updateCase } from "./opening.js";
import { isMaskUnsaved, send } from "./saving.js";
import { loadSamples } from "./surveying.js";

/** @typedef {{ name: string, verdict: string, note: string, maskDigest: string }} Judgement */
/** @typedef {{ case: string, name: string, rows: Judgement[] }} Step */

const NOTE_AFTER_MS = 700;
const BY_DIGIT = ["none", "accept", "edit", "reject"];

/** The rows that each verdict replaced. @type {{ undo: Step[], redo: Step[] }} */
const stacks = { undo: [], redo: [] };
/** A note that is being typed. @type {{ case: string, judgement: Judgement, timer: number } | null} */
let typed = null;

const rowOn = (name = structureName()) => bench.mask?.standing.rows.find(row => row.name === name);

/**
 * @param {string} name @param {Judgement[]} judgements
 * @param {(before: Judgement[]) => void} remember Gets the judgements that would take them back.
 */
function record(name, judgements, remember = () => {}) {
  /** @param {{ takingBack: Judgement[], standing: Standing }} answer */
  const done = ({ takingBack, standing }) => {
    remember(takingBack);
    updateCase(name, { standing });
    loadSamples();
  };
  send({ request: "judge", case: name, body: () => ({ judgements }), done });
}

/** A note that is only a verdict's digit was probably meant as that verdict. */
const verdictInNote = () => BY_DIGIT.find((_, digit) => control("note").value === `${digit}`);

function saveNote() {
  if (!typed) return;
  clearTimeout(typed.timer);
  record(typed.case, [typed.judgement]);
  typed = null;
}

function onTyping() {
  if (!bench.mask?.digest) return;
  clearTimeout(typed?.timer);
  const judgement = {
    name: structureName(),
    verdict: "",
    note: control("note").value,
    maskDigest: bench.mask.digest,
  };
  const verdict = verdictInNote();
  if (verdict) say(`Press Enter for the verdict '${verdict}', or go on with your note.`);
  const timer = verdict ? 0 : setTimeout(saveNote, NOTE_AFTER_MS);
  typed = { case: maskOwner(), judgement, timer };
}

/** @param {string} verdict @param {boolean} asksForNote */
function judge(verdict, asksForNote) {
  const [{ mask }, name, own] = [bench, structureName(), maskOwner()];
  if (!state.shown || !mask) return say("No verdict was given, as the case is not on the screen.");
  if (!mask.digest) return say("This case has no mask to judge.");
  if (isMaskUnsaved()) return say("No verdict was given, as the mask is still being saved.");
  saveNote();
  const judgement = { name, verdict, note: control("note").value, maskDigest: mask.digest };
  record(own, [judgement], rows => {
    stacks.undo.push({ case: own, name, rows });
    stacks.redo = [];
    const overruled = rows
      .filter(row => row.name !== name)
      .map(row => `${row.name} (${row.verdict})`);
    if (overruled.length)
      say(`This overrules your verdict on ${overruled.join(", ")}. Ctrl+Z takes it back.`);
  });
  showChoice("verdict", verdict);
  if (asksForNote) byId("note").focus();
}

/** @param {"undo" | "redo"} from @param {"undo" | "redo"} to */
function takeBack(from, to) {
  if (bench.nUnsaved && !bench.obstacle) return void setTimeout(takeBack, 20, from, to);
  const step = stacks[from].pop();
  if (!step) return say(`There is no verdict to ${from}.`);
  record(step.case, step.rows, rows => stacks[to].push({ ...step, rows }));
  update({
    current: step.case,
    structure: state.classes.findIndex(one => one.name === step.name) + 1,
  });
  say(
    `${from === "undo" ? "Took back" : "Gave again"} the verdict on ${step.case} ${step.name}`.trim(),
  );
}

/** Until something is typed in the note, the arrows and undo act as they do outside it. @param {KeyboardEvent} event */
function onNoteKey(event) {
  const verdict = verdictInNote();
  if (verdict && /^(Arrow|Page|Enter)/.test(event.key)) {
    [typed, control("note").value] = [null, ""];
    judge(verdict, false);
  }
  const isEmpty = !control("note").value;
  const passes =
    isEmpty &&
    (/^(Arrow|Page)/.test(event.key) ||
      ((event.ctrlKey || event.metaKey) && /^[zy]$/i.test(event.key)));
  if (
    event.isComposing ||
    !(passes || event.key === "Escape" || (event.key === "Enter" && !event.shiftKey))
  )
    return;
  event.preventDefault();
  byId("note").blur();
  if (passes) act(event);
}

function draw() {
  const row = rowOn();
  byId("target").textContent = structureName() || "Whole case";
  if (!bench.nUnsaved) showChoice("verdict", row?.verdict ?? "");
  for (const one of [...byId("verdict").querySelectorAll("button"), control("note")])
    one.disabled = !bench.mask?.digest;
  if (document.activeElement !== byId("note") && !bench.nUnsaved)
    control("note").value = row?.note ?? "";
}

function drawAnother() {
  saveNote();
  byId("note").blur();
  control("note").value = rowOn()?.note ?? "";
  showChoice("verdict", rowOn()?.verdict ?? "");
  draw();
}

export function startVerdicts() {
  const [undo, redo] = [() => takeBack("undo", "redo"), () => takeBack("redo", "undo")];
  /** @param {string} verdict @returns {(event: KeyboardEvent) => unknown} */
  const byKey = verdict => event =>
    event.repeat || judge(verdict, ["edit", "reject"].includes(verdict));
  onChoice("verdict", verdict => judge(verdict, verdict !== "none"));
  byId("note").addEventListener("input", onTyping);
  byId("note").addEventListener("blur", saveNote);
  byId("note").addEventListener("keydown", onNoteKey);
  byId("correct").addEventListener("click", () => update({ view: "draw" }));
  addEventListener("beforeunload", saveNote, { capture: true });
  bind("review", "1 2 3", "Accept, edit, reject", {
    1: byKey("accept"),
    2: byKey("edit"),
    3: byKey("reject"),
  });
  bind("review", "0", "Clear the verdict", { 0: byKey("none") });
  bind("review", "N", "Write a note; Enter leaves it", { n: () => byId("note").focus() });
  bind("review", "Esc", "Choose the whole case", { escape: () => update({ structure: 0 }) });
  bind("review", "Ctrl+Z", "Take a verdict back", {
    "ctrl+z": event => (event.shiftKey ? redo() : undo()),
    "ctrl+y": redo,
  });
  let last = state.view;
  watch(["view"], () => {
    if (last === "draw" && state.view !== "draw") update({ structure: 0 }); // or a verdict would be on the class last drawn
    last = state.view;
  });
  watch(["current", "structure"], drawAnother);
  watchBench(["mask", "nUnsaved"], draw);
}
