// The verdicts in the browser's storage. Each is an item of its own, so that two tabs never write
// over each other's, and nothing removes one: clearing stores an empty verdict.

import { data } from "./data.js";

const WORDS = ["", "accept", "edit", "reject"];
const PREFIX = `hqrf-qc:${data.storageKey}:`;

/** @type {Map<string, Entry>} */
const stored = new Map();
/** What the browser refused to keep. @type {Map<string, Entry>} */
const refused = new Map();
let isOff = false;

/** @param {{ case: string, name: string }} row */
export const keyOf = row => PREFIX + JSON.stringify([row.case, row.name]);

export const allEntries = () => new Map([...stored, ...refused]);

/** @param {string} key */
export const entryAt = key => refused.get(key) ?? stored.get(key);

/** Whether closing the page would lose verdicts. */
export const isUnsafe = () => isOff || refused.size > 0;

export const hasUnsavedWork = () => [...refused.values()].some(entry => !entry.isDownloaded);

/** @param {Entry} entry */
export function save(entry) {
  const key = keyOf(entry);
  try {
    localStorage.setItem(key, JSON.stringify(entry));
    stored.set(key, entry);
    refused.delete(key);
  } catch {
    refused.set(key, entry);
  }
}

/** Read one item again, which another tab may have written. @param {string} key */
export function load(key) {
  try {
    const entry = JSON.parse(localStorage.getItem(key) ?? "");
    const isSound = WORDS.includes(entry.verdict) && typeof entry.note === "string";
    if (isSound && keyOf(entry) === key) stored.set(key, entry);
  } catch {
    // Missing or damaged. What this tab knows of it stands.
  }
}

export function loadAll() {
  try {
    const keys = new Set(Object.keys(localStorage).filter(key => key.startsWith(PREFIX)));
    for (const key of keys) load(key);
    for (const [key, entry] of stored) if (!keys.has(key)) save(entry); // storage was emptied
    localStorage.setItem("hqrf-probe", "1");
    localStorage.removeItem("hqrf-probe");
  } catch {
    isOff = true;
  }
}
