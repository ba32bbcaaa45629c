// The open case: its figures and flags by structure, and the verdict on it or on one of them.

import { classes, marksOf, measures, structureNames } from "./data.js";
import { byId, control, element, fillTable, focusReview, swatch, textCell } from "./dom.js";
import { annotate, judge } from "./ledger.js";
import { step } from "./navigation.js";
import { clamp } from "./numbers.js";
import { entryOn, hasLapsed, inWords } from "./standing.js";
import { state, update, watch } from "./store.js";
import { score } from "./text.js";

/** So that the table fits beside the slices. The sides stand next to the whole. */
const SHORT_TITLES = new Map([
  ["fatLeft", "left"],
  ["fatRight", "right"],
  ["confidence", "Conf."],
]);

const verdictButtons = [...byId("verdict").querySelectorAll("button")];
const selectedEntry = () => entryOn(state.current, structureNames[state.structure]);

function drawHeading() {
  const { current, listed } = state;
  const place = listed.indexOf(current);
  const facts = [
    place >= 0 && `${place + 1} of ${listed.length}`,
    `rank ${current.rank}`,
    current.meanDice !== null && `Dice ${score(current.meanDice)}`,
    current.meanConfidence !== null && `confidence ${score(current.meanConfidence)}`,
    `source: ${current.source}`,
    ...marksOf(current),
  ];
  byId("case-name").textContent = current.name;
  byId("case-facts").textContent = facts.filter(Boolean).join(" · ");
  control("previous").disabled = !state.search && place === 0;
  control("next").disabled = !state.search && place === listed.length - 1;
}

function drawVerdict() {
  const entry = selectedEntry();
  const verdict = entry && !hasLapsed(entry) ? entry.verdict : "";
  byId("target").textContent = structureNames[state.structure] || "Whole case";
  for (const button of verdictButtons) {
    if (button.value) button.ariaPressed = String(button.value === verdict);
  }
  const note = entry?.note ?? "";
  if (control("note").value !== note) control("note").value = note;
}

/** @param {number} structure @param {Measure[]} shown */
function structureRow(structure, shown) {
  const { current } = state;
  const name = structureNames[structure];
  const entry = entryOn(current, name);
  const label = structure ? [swatch(classes[structure - 1].colour), name] : ["whole case"];
  const means = new Map([
    ["dice", current.meanDice],
    ["confidence", current.meanConfidence],
  ]);
  const figures = shown.map(({ key, format }) =>
    format(structure ? current[key][structure - 1] : means.get(key)),
  );
  const said = entry ? `${inWords(current, entry)}${entry.note ? " ✎" : ""}`.trim() : "";
  const flags = current.flags.filter(flag => flag.name === name);
  const click = () => update({ structure });
  return element(
    "tr",
    { "aria-current": structure === state.structure },
    element("td", { class: "text" }, element("button", { click }, ...label)),
    textCell(said, entry && !hasLapsed(entry) ? entry.verdict : ""),
    ...figures.map(figure => element("td", {}, figure)),
    element("td", { class: "flags" }, flags.length ? String(flags.length) : ""),
  );
}

function drawStructures() {
  const shown = measures.filter(({ key }) => state.current[key].length);
  const headings = [
    ...["Structure", "Verdict"].map(title => element("th", { class: "text" }, title)),
    ...shown.map(({ key, title }) => element("th", { title }, SHORT_TITLES.get(key) ?? title)),
    element("th", {}, "Flags"),
  ];
  const rows = structureNames.map((_, structure) => structureRow(structure, shown));
  fillTable("structures", headings, rows);
}

function scrollToStructure() {
  const box = byId("structure-box");
  const [headings, ...rows] = box.querySelectorAll("tr");
  const { offsetTop, offsetHeight } = rows[state.structure];
  const least = offsetTop + offsetHeight - box.clientHeight;
  box.scrollTop = clamp(box.scrollTop, least, offsetTop - headings.offsetHeight);
}

function drawFlags() {
  const { flags, leakageFlags, remarks, atEdge } = state.current;
  const selected = structureNames[state.structure];
  const items = [...flags, ...leakageFlags, ...remarks]
    .filter(flag => !selected || ["", selected].includes(flag.name))
    .map(flag => {
      const about = flag.name ? [element("b", {}, flag.name), ": "] : [];
      const style = flags.includes(flag) ? "flags" : "note";
      const title = `${flag.code}: ${flag.meaning}`;
      return element("li", { class: style, title }, ...about, flag.message);
    });
  byId("case-flags").replaceChildren(...items);
  const cut = atEdge.filter(name => !selected || name === selected).join(", ");
  byId("at-edge").textContent = cut && `At the scan's border: ${cut}.`;
}

export function startReview() {
  for (const button of verdictButtons) {
    button.addEventListener("click", () => {
      judge(button.value);
      focusReview();
    });
  }
  byId("note").addEventListener("input", () => annotate(control("note").value));
  byId("previous").addEventListener("click", () => step(-1));
  byId("next").addEventListener("click", () => step(1));
  watch(["current", "listed"], drawHeading);
  watch(["current", "structure", "ledger"], drawVerdict);
  watch(["current", "structure", "ledgerOutline"], drawStructures);
  watch(["current", "structure"], drawFlags);
  watch(["current", "structure"], scrollToStructure);
}
