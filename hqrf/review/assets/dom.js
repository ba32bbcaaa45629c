// Making elements, and other small uses of the browser. A user's
// text only ever becomes a text node or an attribute's value.

import { rgb } from "./text.js";

/** @typedef {Record<string, string | number | boolean | undefined | (() => void)>} Attributes */

/** @param {string} id */
export const byId = id => /** @type {HTMLElement} */ (document.getElementById(id));

/** An input, a select, a text area or a button. @param {string} id */
export const control = id => /** @type {HTMLInputElement} */ (byId(id));

/** @param {string} id */
export const canvasOf = id => /** @type {HTMLCanvasElement} */ (byId(id));

/**
 * Give a node its attributes and children. A function is the listener of the event of that name.
 * @template {Element} T
 * @param {T} node @param {Attributes} attributes @param {(Node | string)[]} children
 */
export function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== undefined) node.setAttribute(name, String(value));
  }
  node.append(...children);
  return node;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Attributes} attributes @param {(Node | string)[]} children
 */
export function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

/** @param {Colour} colour */
export function swatch(colour) {
  const node = element("i", { class: "swatch" });
  node.style.background = rgb(colour);
  return node;
}

/** @param {string} text */
export function textCell(text, style = "") {
  return element("td", { class: `text ${style}` }, element("span", {}, text));
}

/**
 * Fill a table, and give the focus back to the button in the same place.
 * @param {string} id @param {Node[]} headings @param {Node[]} rows
 */
export function fillTable(id, headings, rows) {
  const buttons = () => [...byId(id).querySelectorAll("button")];
  const focused = buttons().findIndex(button => button.matches(":focus"));
  byId(id).replaceChildren(
    element("thead", {}, element("tr", {}, ...headings)),
    element("tbody", {}, ...rows),
  );
  buttons()[focused]?.focus({ preventScroll: true });
}

/**
 * Fill a list, unless it has these options already: it may be open.
 * @param {string} id @param {string[][]} options Each value, and its title if that differs.
 */
export function fillSelect(id, options) {
  if (byId(id).dataset.options === JSON.stringify(options)) return;
  byId(id).dataset.options = JSON.stringify(options);
  byId(id).replaceChildren(...options.map(([value, title]) => new Option(title ?? value, value)));
}

/** Call `act` with the value of a group's button when that is clicked. @param {string} id @param {(value: string) => void} act */
export function onChoice(id, act) {
  byId(id).addEventListener("click", ({ target }) => {
    const button = target instanceof Element && target.closest("button");
    if (button) act(button.value);
  });
}

/** @param {string} id @param {string} value That of the group's pressed button. */
export function showChoice(id, value) {
  for (const button of byId(id).querySelectorAll("button"))
    button.ariaPressed = String(button.value === value);
}

let fading = 0;

/** Show a message for as long as it takes to read. @param {string} text */
export function say(text) {
  byId("message").textContent = text.charAt(0).toUpperCase() + text.slice(1);
  byId("message").hidden = false;
  clearTimeout(fading);
  fading = setTimeout(
    () => byId("message").toggleAttribute("hidden", true),
    2000 + 50 * text.length,
  );
}

/** @param {string} name @param {Blob} content */
export function download(name, content) {
  const href = URL.createObjectURL(content);
  element("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** @param {string | Blob} packed Deflated bytes, perhaps as base64. */
export async function inflate(packed) {
  const blob =
    typeof packed === "string"
      ? new Blob([Uint8Array.from(atob(packed), letter => letter.charCodeAt(0))])
      : packed;
  const stream = blob.stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/**
 * A function that never runs twice at once. Calls that come meanwhile make it run once more.
 * @param {() => Promise<unknown>} work
 */
export function latestOnly(work) {
  let [isRunning, isWanted] = [false, false];
  return async () => {
    isWanted = true;
    if (isRunning) return;
    isRunning = true;
    try {
      while (isWanted) {
        isWanted = false;
        await work();
      }
    } finally {
      isRunning = false;
    }
  };
}
