// Which verdicts stand. Python lists the digests of the present voxels, and a verdict holds if its
// own is among them. A test compares `standingOn` with Python's `Verdicts.of`.

import { caseNamed, structureNames } from "./data.js";
import { state } from "./store.js";
import { compareText } from "./text.js";

const classNames = structureNames.slice(1);

/** @param {string} caseName */
export const entriesOf = caseName => [...(state.ledger.byCase.get(caseName)?.values() ?? [])];

/** @param {Case} one @param {string} name */
export const entryOn = (one, name) => state.ledger.byCase.get(one.name)?.get(name);

/**
 * Whether a row was given on the voxels that a structure has now.
 * @param {Case} one @param {string} name @param {Row} row
 */
function covers(one, name, { mask }) {
  return one.digests[0].includes(mask) || one.digests[structureNames.indexOf(name)].includes(mask);
}

/** The classes that a row is about. @param {Row} row */
const scopeOf = row => (row.name || !classNames.length ? [row.name] : classNames);

/** The classes that have changed since a verdict. @param {Case} one @param {Row} row */
export function changedSince(one, row) {
  return row.verdict ? scopeOf(row).filter(name => !covers(one, name, row)) : [];
}

/** Whether a row accepts nothing that its mask still has. @param {Row} row */
export function hasLapsed(row) {
  if (row.verdict !== "accept") return false;
  const one = caseNamed.get(row.case);
  return one ? changedSince(one, row).length === scopeOf(row).length : row.mask === "earlier";
}

/**
 * A verdict on a class's present voxels goes first: its own, then its case's. Once the class has
 * changed, only an accept lapses.
 * @param {Case} one @param {string} name
 */
export function standingOn(one, name) {
  const given = [entryOn(one, name), entryOn(one, "")].flatMap(row => (row?.verdict ? [row] : []));
  const kept =
    given.find(row => covers(one, name, row)) ?? given.find(row => row.verdict !== "accept");
  return kept?.verdict ?? "";
}

/** `measure` gives a rejected class no numbers. @param {Case} one @param {string} name */
export const isRejected = (one, name) =>
  state.ledger.byCase.has(one.name) && standingOn(one, name) === "reject";

/**
 * Wrong if any class is to be edited or is rejected, and right if all are accepted.
 * @param {(name: string) => string | undefined} verdictOn @returns {Outcome}
 */
export function outcomeBy(verdictOn) {
  const verdicts = (classNames.length ? classNames : [""]).map(verdictOn);
  if (verdicts.includes("edit") || verdicts.includes("reject")) return "wrong";
  return verdicts.every(verdict => verdict === "accept") ? "right" : "";
}

/** @param {Case} one */
export function outcomeOf(one) {
  return state.ledger.byCase.has(one.name) ? outcomeBy(name => standingOn(one, name)) : "";
}

/** A verdict, and what has become of its mask. @param {Case} one @param {Row} row */
export function inWords(one, row) {
  const changed = changedSince(one, row);
  if (!changed.length) return row.verdict;
  if (hasLapsed(row)) return "accept lapsed: the mask has changed";
  if (row.verdict === "accept") return `accept, lapsed for ${changed.join(", ")}`;
  return row.verdict + (one.source === "model" ? " (of an earlier mask)" : " (corrected since)");
}

/** The case's own verdict, then those on its structures. @param {Case} one */
export function verdictSummary(one) {
  return entriesOf(one.name)
    .filter(row => row.verdict || row.note)
    .sort((a, b) => compareText(a.name, b.name))
    .map(row => (row.name ? `${row.name}: ` : "") + (inWords(one, row) || "note"))
    .join(", ");
}
