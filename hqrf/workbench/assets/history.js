// The list of a mask's revisions.

import { byId, control, element, fillTable, textCell } from "../../review/assets/dom.js";
import { counted, distinct } from "../../review/assets/text.js";
import { bench } from "./bench.js";
import { maskOwner } from "./mask.js";
import { ask, explain } from "./server.js";
import { restore } from "./undo.js";

/** @typedef {{ number: number, source: string, saved: string | null, remarks: string[] }} Revision */

const STROKE = /^(drew|erased|spread) /;
/** @type {Record<string, string>} */
const AUTHORS = {
  model: "the model",
  edited: "a person",
  finished: "hqrf",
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

/** @param {Revision} one */
const isEstimate = one =>
  one.source === "finished"
    ? !one.remarks[0]?.startsWith("restores")
    : one.remarks[0] === "estimated";
/** @param {Revision} one */
const isStroke = one => one.remarks.length === 1 && STROKE.test(one.remarks[0]);

/** Revisions that follow each other, as one row that leads to the last. @param {Revision[]} group */
function row(group) {
  const [{ number, saved }, strokes] = [group[group.length - 1], group.filter(isStroke)];
  const isCurrent = number === bench.mask?.revision;
  const time =
    saved && new Date(saved).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  const words = group.flatMap(one => {
    if (strokes.length > 1 && isStroke(one))
      return one === strokes[0] ? counted(strokes.length, "stroke") : [];
    return isEstimate(one) ? ["estimated", ...one.remarks] : one.remarks;
  });
  return element(
    "tr",
    { "aria-current": isCurrent },
    element("td", {}, String(number)),
    element("td", {}, time ?? ""),
    element(
      "td",
      {},
      group[0].remarks[0]?.startsWith("restores") ? AUTHORS.edited : AUTHORS[group[0].source],
    ),
    textCell(distinct(words).join("; ")),
    element(
      "td",
      {},
      isCurrent ? "shown" : element("button", { click: () => goBack(number) }, "Go back"),
    ),
  );
}

/** A group is some strokes, or another step, with the estimates that followed. */
function groups() {
  /** @type {Revision[][]} */
  const found = [];
  for (const one of revisions) {
    const last = found.at(-1);
    const follows =
      last &&
      (isStroke(last[0])
        ? isStroke(one) || isEstimate(one)
        : isEstimate(one) && last[0].remarks[0]?.startsWith("confirmed"));
    if (follows && !control("every-stroke").checked) last.push(one);
    else found.push([one]);
  }
  return found;
}

function draw() {
  const rows = groups().map(row).reverse();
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
