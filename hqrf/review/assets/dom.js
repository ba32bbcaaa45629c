// Making elements. A user's text only ever becomes a text node or an attribute's value.

import { rgb } from "./text.js";

/** @typedef {Record<string, string | number | boolean | undefined | (() => void)>} Attributes */

/** @param {string} id */
export const byId = id => /** @type {HTMLElement} */ (document.getElementById(id));

/** An input, a select, a text area or a button. @param {string} id */
export const control = id => /** @type {HTMLInputElement} */ (byId(id));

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

/** @param {string} id @param {string[][]} options Each value, and its title if that differs. */
export function fillSelect(id, options) {
  byId(id).replaceChildren(...options.map(([value, title]) => new Option(title ?? value, value)));
}

/** Give the keys to the review, so that Space or Enter presses no button again. */
export function focusReview() {
  byId("review").focus({ preventScroll: true });
}

export function scrollToReview() {
  focusReview();
  byId("review").scrollIntoView();
}
