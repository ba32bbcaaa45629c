// Verdicts are hand work. Each is an item of its own in the browser's storage, so that two tabs
// never write over each other's, and nothing here removes one: clearing stores an empty verdict.
//
// An entry is { case, name, verdict, note, mask, time, isDownloaded }, where `mask` is the hash of
// the mask that was judged.

const verdicts = (() => {
  const { ledger } = data;
  const WORDS = ["", "accept", "edit", "reject"];
  const prefix = `hqrf-qc:${ledger.key}:`;
  const versions = new Map(ledger.versions);
  const names = new Set(["", ...classes.map(one => one.name)]);
  const keyOf = entry => prefix + JSON.stringify([entry.case, entry.name]);
  const versionOf = name => versions.get(name) ?? "";
  const inFile = new Map(
    ledger.given.map(({ outdated, ...row }) => [
      keyOf(row),
      { ...row, mask: outdated ? "earlier" : versionOf(row.case), isDownloaded: true },
    ]),
  );
  const stored = new Map();
  const unstored = new Map(); // what the browser refused to keep
  const listeners = [];
  let isStorageOff = false;
  let byCase, overruled, foreign, announced;

  function load(key) {
    try {
      const entry = JSON.parse(localStorage.getItem(key));
      const isSound = WORDS.includes(entry.verdict) && typeof entry.note === "string";
      if (isSound && keyOf(entry) === key) stored.set(key, entry);
    } catch {
      // Missing or damaged. What this tab knows of it stands.
    }
  }

  function loadAll() {
    try {
      const keys = new Set(Object.keys(localStorage).filter(key => key.startsWith(prefix)));
      keys.forEach(load);
      for (const [key, entry] of stored) if (!keys.has(key)) store(entry); // storage was emptied
      localStorage.setItem("hqrf-probe", "1");
      localStorage.removeItem("hqrf-probe");
    } catch {
      isStorageOff = true;
    }
    merge();
  }

  function store(entry) {
    const key = keyOf(entry);
    try {
      localStorage.setItem(key, JSON.stringify(entry));
      stored.set(key, entry);
      unstored.delete(key);
    } catch {
      unstored.set(key, entry);
    }
  }

  /** The newer of the file and the browser wins, row by row. */
  function merge() {
    const merged = new Map(inFile);
    [overruled, foreign] = [[], []];
    for (const [key, own] of new Map([...stored, ...unstored])) {
      const row = inFile.get(key) ?? { verdict: "", note: "" };
      const isNewer = own.time > ledger.savedAt;
      const hasSameNote = asWritten(own.note) === asWritten(row.note);
      if (!names.has(own.name)) {
        if (own.verdict || own.note) foreign.push(own);
      } else if (isNewer || (!own.isDownloaded && !inFile.has(key))) {
        merged.set(key, own);
      } else if (row.verdict === own.verdict || row.verdict === standing(own)) {
        // The browser knows which mask was seen, where the file has only its date.
        merged.set(key, { ...own, note: row.note, isDownloaded: true });
        if (own.note && !hasSameNote) overruled.push(own);
      } else if (own.verdict || own.note) {
        overruled.push(own);
      }
    }
    byCase = new Map();
    for (const entry of merged.values()) {
      if (!byCase.has(entry.case)) byCase.set(entry.case, new Map());
      byCase.get(entry.case).set(entry.name, entry);
    }
    // A needless redraw would slow typing, and replace a button under the click that brought the
    // focus back. So listeners hear whether more than the wording of a note has changed.
    const gist = one => [one.case, one.name, one.verdict, one.mask, !one.note, one.isDownloaded];
    const lists = [entries(), overruled, foreign].map(list => list.map(gist));
    const state = JSON.stringify([lists, isStorageOff, unstored.size]);
    listeners.forEach(listener => listener(state !== announced));
    announced = state;
  }

  const isOutdated = entry => entry.verdict !== "" && entry.mask !== versionOf(entry.case);
  const standing = entry => (entry.verdict === "accept" && isOutdated(entry) ? "" : entry.verdict);
  const entries = () => [...byCase.values()].flatMap(own => [...own.values()]);
  // A file from a machine whose clock is ahead must not overrule what is said on this page.
  const now = () => Math.max(Date.now(), ledger.savedAt + 1);

  function change(one, name, changes) {
    const blank = { case: one.name, name, verdict: "", note: "", mask: "" };
    load(keyOf(blank));
    const latest = unstored.get(keyOf(blank)) ?? stored.get(keyOf(blank));
    const before = latest?.time > ledger.savedAt ? latest : byCase.get(one.name)?.get(name);
    store({ ...blank, ...before, ...changes, time: now(), isDownloaded: false });
    merge();
  }

  /** A note as hqrf reads it back. It takes a later line with several commas for a lost row. */
  function asWritten(note) {
    const text = note
      .replace(/\r\n?/g, "\n")
      .replace(/[\0-\x08\x0b-\x1f\ue000\ufeff\u200b\u200e\u200f\u202a\u202c]/g, "")
      .trim();
    return /\n[^\n]*,[^\n]*,/.test(text) ? text.replaceAll("\n", " ") : text;
  }

  /** As hqrf writes cells: an apostrophe keeps a spreadsheet from running a formula. */
  function cell(text) {
    const isNumber = /^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$/.test(text);
    const safe = /^\s*[=+\-@]./s.test(text) && !isNumber ? `'${text}` : text;
    return /[",;\t\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
  }

  function download() {
    loadAll();
    const all = entries();
    const rows = all
      .map(entry => [entry.case, entry.name, standing(entry), asWritten(entry.note)])
      .filter(([, , verdict, note]) => verdict || note)
      .sort((a, b) => collator.compare(a[0], b[0]) || collator.compare(a[1], b[1]));
    const lines = ["case,name,verdict,note", ...rows.map(row => row.map(cell).join(","))];
    const text = `${lines.join("\n")}\n`;
    const mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : ""; // by which Excel knows UTF-8
    const href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
    element("a", { href, download: "qc.csv" }).click();
    for (const entry of all) if (!entry.isDownloaded) store({ ...entry, isDownloaded: true });
    merge();
  }

  addEventListener("storage", event => {
    if (event.key === null) loadAll();
    else if (event.key.startsWith(prefix)) {
      load(event.key);
      merge();
    }
  });
  addEventListener("focus", loadAll); // not every browser tells one file's tab of another's change
  addEventListener("beforeunload", event => {
    if ([...unstored.values()].some(entry => !entry.isDownloaded)) event.preventDefault();
  });
  loadAll();

  return {
    download,
    onChange: listener => listeners.push(listener),
    give: (one, name, verdict) => change(one, name, { verdict, mask: versionOf(one.name) }),
    annotate: (one, name, note) => change(one, name, { note }),

    /** What is said of a structure, or with the empty name of the whole case. */
    on(one, name) {
      const entry = byCase.get(one.name)?.get(name);
      if (!entry) return { verdict: "", note: "", words: "" };
      const verdict = standing(entry);
      const doubt = verdict ? " (of an earlier mask)" : " lapsed: the mask has changed";
      return { verdict, note: entry.note, words: entry.verdict + (isOutdated(entry) ? doubt : "") };
    },

    /** The names in a case of which something is said. */
    namesIn: one => [...(byCase.get(one.name)?.keys() ?? [])],

    restoreOverruled() {
      for (const entry of overruled) store({ ...entry, time: now(), isDownloaded: false });
      merge();
    },

    state: () => ({
      pending: entries().filter(entry => !entry.isDownloaded).length,
      isUnsafe: isStorageOff || unstored.size > 0,
      overruled,
      foreign,
    }),
  };
})();

/** "wrong" if any part is to be edited or is rejected, "right" if all is accepted, or else "". */
function outcomeOf(one) {
  const said = verdicts.namesIn(one).map(name => verdicts.on(one, name).verdict);
  if (said.includes("edit") || said.includes("reject")) return "wrong";
  const isAccepted = name => verdicts.on(one, name).verdict === "accept";
  const isWhole = isAccepted("") || (said.length && classes.every(({ name }) => isAccepted(name)));
  return isWhole ? "right" : "";
}

/** The case's own verdict, then those on its structures. */
function verdictSummary(one) {
  return verdicts
    .namesIn(one)
    .sort(collator.compare)
    .map(name => [name, verdicts.on(one, name)])
    .filter(([, said]) => said.words || said.note)
    .map(([name, said]) => (name ? `${name}: ` : "") + (said.words || "note"))
    .join(", ");
}
