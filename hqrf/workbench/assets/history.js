// The list of a mask's revisions.

import { byId, control, element, fillTable, textCell } from "../../review/assets/dom.js";
import { counted } from "../../review/assets/text.js";
import { bench } from "./bench.js";
import { maskOwner } from "./mask.js";
import { ask, explain } from "./server.js";
import { restore } from "./undo.js";

/** @typedef {{ number: number, source: string, saved: string | null, remarks: string[] }} Revision */

const STROKE = /^(drew|erased|spread|hqrf estimated) /;
/** @type {Record<string, string>} */
const AUTHORS = {
  model: "the model",
  edited: "a person",
  finished: "hqrf's estimate",
  other: "elsewhere",
};

const dialog = /** @type {() => HTMLDialogElement} */ (() => byId("history"));
/** @type {Revision[]} */
let revisions = [];

/** @param {number} number */
function goBack(number) {
  dialog().close();
  restore(number);
}

/** @param {Revision} revision @param {number} nBefore The strokes just before it that are not listed. */
function row({ number, source, saved, remarks }, nBefore) {
  const isCurrent = number === bench.mask?.revision;
  const time =
    saved && new Date(saved).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const words = remarks.join("; ") + (nBefore ? `, after ${counted(nBefore, "other stroke")}` : "");
  return element(
    "tr",
    { "aria-current": isCurrent },
    element("td", {}, String(number)),
    element("td", {}, time ?? ""),
    textCell(AUTHORS[source]),
    textCell(words),
    element(
      "td",
      {},
      isCurrent ? "shown" : element("button", { click: () => goBack(number) }, "Go back"),
    ),
  );
}

function draw() {
  /** @param {Revision | undefined} one */
  const isStroke = one => one?.remarks.length === 1 && STROKE.test(one.remarks[0]);
  const rows = [];
  let nBefore = 0;
  for (const [at, one] of revisions.entries()) {
    if (!control("every-stroke").checked && isStroke(one) && isStroke(revisions[at + 1])) nBefore++;
    else {
      rows.unshift(row(one, nBefore));
      nBefore = 0;
    }
  }
  const headings = ["", "Saved", "By", "What", ""].map(title =>
    element("th", { class: "text" }, title),
  );
  fillTable("revisions", headings, rows);
  control("discard").disabled = !bench.mask?.revision;
}

async function show() {
  if (!maskOwner()) return;
  revisions = await ask("history", { case: maskOwner() });
  draw();
  dialog().showModal();
}

export function startHistory() {
  for (const button of document.querySelectorAll(".show-history"))
    button.addEventListener("click", () => show().catch(explain));
  byId("every-stroke").addEventListener("change", draw);
  byId("discard").addEventListener("click", () => goBack(0));
}
