// The error rate of a random sample. It is that of the masks as they were drawn.

import { caseNamed } from "./data.js";
import { wilson } from "./numbers.js";
import { entriesOf, outcomeBy } from "./standing.js";
import { entryAt, keyOf } from "./storage.js";
import { counted, percent } from "./text.js";

/** The last verdicts that were given on a mask as it was drawn, by name. @param {Draw} draw */
function firstVerdicts(draw) {
  const [digests, verdicts] = [new Map(draw.digests), new Map(draw.verdicts)];
  /** @param {string} name @param {string} mask @param {string} verdict */
  const take = (name, mask, verdict) => {
    if (["", name].some(own => digests.get(own)?.includes(mask))) verdicts.set(name, verdict);
  };
  for (const name of draw.status === "as drawn" ? [] : digests.keys()) {
    const own = entryAt(keyOf({ case: draw.case, name }));
    if (own && !verdicts.has(name)) take(name, own.mask, own.verdict); // a file may overrule it
    for (const [mask, verdict] of Object.entries(own?.earlier ?? {})) take(name, mask, verdict);
  }
  for (const { name, mask, verdict } of entriesOf(draw.case)) take(name, mask, verdict);
  return verdicts;
}

/** A mask that failed, or that a person has changed, is an error. @param {Draw} draw */
export function outcomeOfDraw(draw) {
  if (["corrected", "failed"].includes(draw.status)) return "wrong";
  const verdicts = firstVerdicts(draw);
  return outcomeBy(name => verdicts.get(name) || verdicts.get(""));
}

/** The first case that still needs a verdict. @param {Sample} sample */
export function nextToJudge({ draws }) {
  const open = draws.find(draw => draw.status === "as drawn" && !outcomeOfDraw(draw));
  return open && caseNamed.get(open.case);
}

/** @param {Sample} sample */
export function rateInWords({ draws: all, population, unpredicted }) {
  if (!all.length) return "none, as the model has masks of training scans only.";
  const draws = all.filter(draw => draw.status !== "gone" || outcomeOfDraw(draw));
  const outcomes = draws.map(outcomeOfDraw);
  const judged = outcomes.filter(Boolean).length;
  const errors = draws.filter((_, at) => outcomes[at] === "wrong");
  const progress = `${judged} of ${draws.length} judged`;
  const gone = all.length - draws.length;
  const origin =
    `Drawn from ${counted(population, "case")}.` +
    (gone ? ` Not counted: ${gone} withdrawn or replaced before a verdict.` : "") +
    (unpredicted ? ` Not counted: ${unpredicted} not predicted by this model.` : "");
  if (!judged) return `${progress}. ${origin}`;
  const kinds = ["failed", "corrected"].flatMap(status => {
    const n = errors.filter(draw => draw.status === status).length;
    return n ? [`${n} ${status}`] : [];
  });
  const wrong = counted(errors.length, "error") + (kinds.length ? ` (${kinds.join(", ")})` : "");
  const interval = wilson(errors.length, judged).map(percent).join(" to ");
  const rate = `Error rate ${percent(errors.length / judged)} (95% interval ${interval})`;
  const caveat = judged < draws.length ? ", provisional until all are judged" : "";
  return `${progress}, ${wrong}. ${rate}${caveat}. ${origin}`;
}
