// Changing the mask, and taking that back. Undoing returns to the revision before a person's step,
// so it also takes back what hqrf has made of that step.

import { byId, control, say } from "../../review/assets/dom.js";
import { bind } from "../../review/assets/keys.js";
import { state, watch } from "../../review/assets/store.js";
import { bench, watchBench } from "./bench.js";
import { maskOwner } from "./mask.js";
import { isMaskUnsaved, onOutsideChange, send } from "./saving.js";

/** @typedef {{ undo: number[], redo: number[] }} Stacks */

/** The revisions to go back to, by case. @type {Map<string, Stacks>} */
const stacks = new Map(history.state?.undo);

/** The cases whose estimates may lag behind an edit. @type {Set<string>} */
export const drawnIn = new Set();

/** @param {string} name */
function stacksOf(name) {
  const own = stacks.get(name) ?? { undo: [], redo: [] };
  stacks.set(name, own);
  return own;
}

/** @param {string} name @param {number | undefined} before */
function noteStep(name, before) {
  stacksOf(name).undo.push(before ?? 0);
  stacksOf(name).redo = [];
}

/** @param {string} name @param {Edit} edit */
export function sendEdit(name, edit) {
  drawnIn.add(name);
  send({
    request: "edit",
    case: name,
    edit,
    body: () => ({ edit }),
    done: ({ before }) => noteStep(name, before),
  });
}

/** Go back to a revision of the open case or, with 0, to no mask. @param {number} number */
export function restore(number) {
  const name = maskOwner();
  drawnIn.delete(name);
  const body = () => (name === maskOwner() ? { number, step: bench.mask?.step } : null);
  send({ request: "restore", case: name, body, done: ({ before }) => noteStep(name, before) });
}

/** @param {keyof Stacks} from @param {keyof Stacks} to */
function move(from, to) {
  const [name, own] = [maskOwner(), stacksOf(maskOwner())];
  if (!name) return;
  if (!own[from].length && !isMaskUnsaved())
    return say(`There is nothing to ${from}. History has every earlier state.`);
  send({
    request: "restore",
    case: name,
    body: () =>
      own[from].length && name === maskOwner()
        ? { number: own[from].at(-1), step: bench.mask?.step }
        : null,
    done({ before }) {
      own[from].pop();
      own[to].push(before);
    },
  });
}

function drawButtons() {
  const { undo, redo } = stacks.get(state.current) ?? { undo: [], redo: [] };
  control("undo").disabled = !undo.length && !isMaskUnsaved();
  control("redo").disabled = !redo.length;
}

export function startUndo() {
  const [undo, redo] = [() => move("undo", "redo"), () => move("redo", "undo")];
  byId("undo").addEventListener("click", undo);
  byId("redo").addEventListener("click", redo);
  onOutsideChange.push(before => noteStep(maskOwner(), before));
  bind("draw", "Ctrl+Z", "Undo", { "ctrl+z": event => (event.shiftKey ? redo() : undo()) });
  bind("draw", "Ctrl+Shift+Z", "Redo", { "ctrl+y": redo });
  addEventListener("beforeunload", () =>
    history.replaceState({ ...history.state, undo: [...stacks] }, ""),
  );
  watch(["current"], drawButtons);
  watchBench(["mask", "nUnsaved"], drawButtons);
}
