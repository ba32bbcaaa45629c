// The top of the page: the progress, the notices about verdicts, and the error rate.

import { cases, data } from "./data.js";
import { byId, element, focusReview } from "./dom.js";
import { download, entriesIn, restoreOverruled } from "./ledger.js";
import { filters, SAMPLE } from "./listing.js";
import { reviewSample } from "./navigation.js";
import { rateInWords } from "./sample.js";
import { outcomeOf } from "./standing.js";
import { isUnsafe } from "./storage.js";
import { state, watch } from "./store.js";
import { counted } from "./text.js";

function drawProgress() {
  const pending = entriesIn(state.ledger).filter(entry => !entry.isDownloaded).length;
  const parts = [`${cases.filter(outcomeOf).length} of ${counted(cases.length, "case")} judged`];
  if (pending) parts.push(`${counted(pending, "change")} not yet downloaded`);
  if (isUnsafe()) parts.push("not stored");
  byId("status").textContent = parts.join(" · ");
  byId("status").className = parts.length > 1 ? "pending" : "";
}

/** @param {Row[]} rows */
function someOf(rows) {
  const names = rows.slice(0, 3).map(row => `${row.case} ${row.name}`.trim());
  return names.join(", ") + (rows.length > 3 ? ", …" : "");
}

function* notices() {
  const { overruled, foreign } = state.ledger;
  if (isUnsafe()) {
    yield [
      "This browser does not store the verdicts: they are lost when the page closes or reloads. ",
      "Download qc.csv before that.",
    ];
  }
  if (overruled.length) {
    yield [
      `A newer file of verdicts overrules ${counted(overruled.length, "verdict")} `,
      `stored in this browser (${someOf(overruled)}). `,
      element("button", { click: restoreOverruled }, "Use the browser's"),
    ];
  }
  if (foreign.length) {
    yield [
      `The download leaves out ${counted(foreign.length, "stored verdict")} on classes that this `,
      `page does not have (${someOf(foreign)}).`,
    ];
  }
}

function drawNotices() {
  const lines = [...notices()].map(parts => element("p", { class: "warning" }, ...parts));
  byId("notices").replaceChildren(...lines);
}

function drawRates() {
  if (!data.sample) return;
  byId("rate-words").textContent = `Random sample: ${rateInWords(data.sample)}`;
  const earlier = data.earlierSamples.map(one => `An earlier model's sample: ${rateInWords(one)}`);
  byId("earlier-rates").replaceChildren(...earlier.map(line => element("p", {}, line)));
}

export function startStatus() {
  byId("download").addEventListener("click", () => {
    download();
    focusReview();
  });
  byId("rate").hidden = !data.sample;
  byId("review-sample").hidden = !filters.has(SAMPLE);
  byId("review-sample").addEventListener("click", reviewSample);
  for (const draw of [drawProgress, drawNotices, drawRates]) watch(["ledgerOutline"], draw);
}
