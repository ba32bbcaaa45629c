// Giving verdicts, and merging the browser's with those of the file that the report was made with.

import { asWritten, csvText } from "./csv.js";
import { classes, data, structureNames } from "./data.js";
import { element } from "./dom.js";
import { entryOn, hasLapsed } from "./standing.js";
import * as storage from "./storage.js";
import { state, update } from "./store.js";

const { file } = data;
const fileRows = new Map(file.rows.map(row => [storage.keyOf(row), row]));

/** A file from a machine whose clock is ahead must not overrule what is said on this page. */
const now = () => Math.max(Date.now(), file.savedAt + 1);

/** The verdict that the download has for a row. A cleared one has a digest. @param {Row} row */
const writtenVerdict = row => (hasLapsed(row) ? "" : row.verdict || (row.mask && "none"));

/** The browser's entries. One on a class that has got a name since goes by that name. */
function storedEntries() {
  const named = new Map(classes.map(one => [one.placeholder, one.name]));
  return [...storage.allEntries().values()]
    .map(own => ({ ...own, name: named.get(own.name) ?? own.name }))
    .sort((a, b) => a.time - b.time);
}

/** @param {Row} row */
const hasContent = row => Boolean(row.verdict || row.note);

/** @param {Ledger} ledger */
export const entriesIn = ledger => [...ledger.byCase.values()].flatMap(own => [...own.values()]);

/** The newer of the file and the browser wins, row by row. @returns {Ledger} */
function merged() {
  /** @type {Map<string, Entry>} */
  const winners = new Map();
  for (const [key, row] of fileRows) winners.set(key, { ...row, time: 0, isDownloaded: true });
  const overruled = [];
  for (const [key, own] of new Map(storedEntries().map(own => [storage.keyOf(own), own]))) {
    const row = fileRows.get(key);
    const { verdict, note } = row ?? { verdict: "", note: "" };
    const isKnownClass = structureNames.includes(own.name);
    if (!isKnownClass || own.time > file.savedAt || !(row || own.isDownloaded)) {
      winners.set(key, own);
    } else if (verdict === own.verdict || verdict === writtenVerdict(own)) {
      // If the file has only its date, the browser knows better which mask was seen.
      const mask = row?.verdict && !row.isByDate ? row.mask : own.mask;
      winners.set(key, { ...own, note, mask, isDownloaded: true });
      if (own.note && asWritten(own.note) !== asWritten(note)) overruled.push(own);
    } else if (hasContent(own)) {
      overruled.push(own);
    }
  }
  const byCase = new Map();
  const foreign = [];
  for (const entry of winners.values()) {
    if (structureNames.includes(entry.name)) {
      byCase.set(entry.case, (byCase.get(entry.case) ?? new Map()).set(entry.name, entry));
    } else if (hasContent(entry)) foreign.push(entry);
  }
  return { byCase, overruled, foreign };
}

/**
 * Put the merged verdicts into the state. Most views watch only their outline: a needless redraw
 * would slow typing, and replace a button under the click that brought the focus back.
 */
function publish() {
  const ledger = merged();
  const lists = [entriesIn(ledger), ledger.overruled, ledger.foreign].map(list =>
    list.map(one => [one.case, one.name, one.verdict, one.mask, !one.note, one.isDownloaded]),
  );
  update({ ledger, ledgerOutline: JSON.stringify([lists, storage.isUnsafe()]) });
}

function reload() {
  storage.loadAll();
  publish();
}

/** Change the entry on the selected structure of the open case. @param {Partial<Row>} changes */
function change(changes) {
  const name = structureNames[state.structure];
  const blank = { case: state.current.name, name, verdict: "", note: "", mask: "" };
  storage.load(storage.keyOf(blank));
  const own = storage.entryAt(storage.keyOf(blank));
  const before = (own && own.time > file.savedAt ? own : entryOn(state.current, name)) ?? blank;
  const after = { ...before, ...changes };
  const earlier = { ...own?.earlier };
  for (const row of [own, before]) if (row?.verdict) earlier[row.mask] = row.verdict;
  delete earlier[after.mask];
  storage.save({ ...after, earlier, time: now(), isDownloaded: false });
  publish();
}

/** @param {string} verdict */
export const judge = verdict =>
  change({ verdict, mask: state.current.digests[state.structure][0] });

/** @param {string} note */
export const annotate = note => change({ note });

export function restoreOverruled() {
  for (const entry of state.ledger.overruled) {
    storage.save({ ...entry, time: now(), isDownloaded: false });
  }
  publish();
}

export function download() {
  reload();
  const entries = entriesIn(state.ledger);
  const text = csvText(entries.map(entry => ({ ...entry, verdict: writtenVerdict(entry) })));
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  element("a", { href, download: "qc.csv" }).click();
  for (const entry of entries) {
    if (!entry.isDownloaded) storage.save({ ...entry, isDownloaded: true });
  }
  publish();
}

export function startLedger() {
  addEventListener("storage", ({ key }) => {
    if (key === null) storage.loadAll();
    else storage.load(key);
    publish();
  });
  addEventListener("focus", reload); // not every browser tells one file's tab of another's change
  addEventListener("beforeunload", event => {
    if (storage.hasUnsavedWork()) event.preventDefault();
  });
  reload();
}
