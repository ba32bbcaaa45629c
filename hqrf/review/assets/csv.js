// qc.csv, as hqrf and a spreadsheet read it.

import { compareText } from "./text.js";

/**
 * A note as hqrf reads it back. It takes a later line with several commas for a lost row.
 * @param {string} note
 */
export function asWritten(note) {
  const text = note
    .replace(/\r\n?/g, "\n")
    .replace(/(?![\t\n])\p{Cc}|[\ue000\ufeff\u200b\u200e\u200f\u202a\u202c]/gu, "")
    .trim();
  return /\n[^\n]*,[^\n]*,/.test(text) ? text.replaceAll("\n", " ") : text;
}

/** An apostrophe keeps a spreadsheet from running a formula. @param {string} text */
function cell(text) {
  const isNumber = /^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$/.test(text);
  const safe = /^\s*[=+\-@]./s.test(text) && !isNumber ? `'${text}` : text;
  return /[",;\t\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

/** @param {Row[]} rows */
export function csvText(rows) {
  const lines = rows
    .map(row => [row.case, row.name, row.verdict, asWritten(row.note), row.verdict && row.mask])
    .filter(([, , verdict, note]) => verdict || note)
    .sort((a, b) => compareText(a[0], b[0]) || compareText(a[1], b[1]))
    .map(cells => `${cells.map(cell).join(",")}\n`);
  const text = `case,name,verdict,note,mask\n${lines.join("")}`;
  return /\P{ASCII}/u.test(text) ? `\ufeff${text}` : text; // the mark by which Excel knows UTF-8
}
