// The keyboard. Each module binds its own keys, and the list that "?" shows is made from those.

import { byId, element } from "./dom.js";
import { state } from "./store.js";

/** @typedef {Record<string, (event: KeyboardEvent) => unknown>} Actions */

/** @type {{ views: string, label: string, meaning: string, actions: Actions }[]} */
const bindings = [];
let isSpaceDown = false;

export const isSpaceHeld = () => isSpaceDown;

/**
 * @param {string} views Those in which the keys act.
 * @param {string} label The keys as the list names them, or empty if it leaves them out.
 * @param {string} meaning
 * @param {Actions} actions By the key in lower case, as in "arrowup" or "ctrl+z".
 */
export function bind(views, label, meaning, actions) {
  bindings.push({ views, label, meaning, actions });
}

/** Do what a key is bound to, even if it was typed in a field. @param {KeyboardEvent} event */
export function act(event) {
  const isCommand = (event.ctrlKey || event.metaKey) && !event.altKey; // both make AltGr
  const key = (isCommand ? "ctrl+" : "") + event.key.toLowerCase();
  const found = bindings.find(
    one => one.views.includes(state.view) && Object.hasOwn(one.actions, key),
  );
  if (!found || (event.altKey && event.key.length > 1)) return;
  event.preventDefault();
  found.actions[key](event);
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const { target, key } = event;
  if (event.isComposing || !(target instanceof Element) || document.querySelector("dialog[open]"))
    return;
  if (target.matches("textarea, select, input:not([type=checkbox])")) return;
  if (target.matches("button, input") && ["Enter", " "].includes(key)) return;
  if (key === " " && !byId("scan").hidden) {
    event.preventDefault();
    isSpaceDown = true;
  }
  act(event);
}

function showList() {
  const views = byId("scan").hidden ? "review" : state.view;
  const rows = bindings
    .filter(one => one.label && one.views.includes(views))
    .flatMap(one => [
      element("dt", {}, element("kbd", {}, one.label)),
      element("dd", {}, one.meaning),
    ]);
  byId("key-list").replaceChildren(...rows);
  /** @type {HTMLDialogElement} */ (byId("keys")).showModal();
}

/** A control that the mouse has used gives the keys back, or Enter would press it again. @param {Event} event */
function releaseFocus(event) {
  const isByKey = event instanceof MouseEvent && event.detail === 0;
  const controls =
    event.type === "change" ? "#scan select" : "button, [type=checkbox], [type=range]";
  const focused = document.activeElement;
  if (!isByKey && focused instanceof HTMLElement && focused.matches(controls)) focused.blur();
}

export function startKeys() {
  document.addEventListener("keydown", onKey);
  document.addEventListener("keyup", event => {
    isSpaceDown &&= event.key !== " ";
  });
  addEventListener("blur", () => {
    isSpaceDown = false;
  });
  document.addEventListener("click", releaseFocus);
  document.addEventListener("change", releaseFocus);
  byId("show-keys").addEventListener("click", showList);
  bind("study draw review cases plots", "?", "This list", { "?": showList });
}
