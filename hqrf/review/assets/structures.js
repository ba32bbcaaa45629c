// The open case: its name, and its figures, verdicts and flags by structure.

import { marksOf, measuresIn, structureName } from "./cohort.js";
import { byId, control, element, fillTable, swatch } from "./dom.js";
import { bind } from "./keys.js";
import { indexIn, step } from "./navigation.js";
import { goToStructure } from "./slices.js";
import { state, update, watch } from "./store.js";
import { millilitres, score } from "./text.js";

/** @typedef {{ key: MeasureKey | "error", title: string, meaning: string, format: Measure["format"] }} Figures */

/** @type {Figures[]} */
const FIGURES = [
  {
    key: "volume",
    title: "ml",
    meaning: "The volume, of both sides together",
    format: millilitres,
  },
  {
    key: "error",
    title: "Off by",
    meaning: "The likely error of the volume, judged from the confirmed slices",
    format: value => (value == null ? "" : `±${Math.ceil(100 * value)}%`),
  },
  {
    key: "fat",
    title: "Fat",
    meaning: "The core fat fraction: the mean of the inner voxels, from 0 to 1",
    format: score,
  },
];

/** @type {Record<string, string>} */
const SIGNS = { accept: "✓", edit: "✎", reject: "✗" };
/** @type {Record<string, string>} */
const SOURCES = {
  model: "the model's mask",
  other: "another program's mask",
  edited: "drawn in",
  finished: "drawn in",
};

/** While drawing, a class must be chosen, and the slice stays. @param {number} structure */
export function choose(structure) {
  update({ structure });
  if (state.view === "review") goToStructure();
}

/** @param {1 | -1} by */
function stepStructure(by) {
  const first = state.view === "draw" ? 1 : 0;
  const count = state.classes.length + 1 - first;
  if (count) choose(first + ((state.structure - first + by + count) % count));
}

function drawHeading() {
  const { current, listed, summary, view } = state;
  const place = indexIn(listed, current);
  const facts = [summary && (SOURCES[summary.source] ?? summary.source)];
  if (view === "review") {
    facts.unshift(place >= 0 ? `${place + 1} of ${listed.length}` : "");
    facts.push(...(summary ? marksOf(summary) : []));
  }
  byId("case-name").textContent = current;
  byId("case-facts").textContent = byId("case-facts").title = facts.filter(Boolean).join(" · ");
  control("previous").disabled = !state.search && place === 0;
  control("next").disabled = !state.search && place === listed.length - 1;
}

/** @param {number} structure @param {Figures[]} figures */
function structureRow(structure, figures) {
  const [{ summary }, name] = [state, structureName(structure)];
  const row = summary?.standing.rows.find(one => one.name === name);
  const label = structure ? [swatch(state.classes[structure - 1].colour), name] : ["whole case"];
  const flags = summary?.flags.filter(flag => flag.name === name) ?? [];
  const signs = [
    flags.length > 0 &&
      element("span", { class: "edit", title: flags.map(f => f.meaning).join(" ") }, "⚠"),
    row?.note && element("span", { title: row.note }, "…"),
    row?.verdict && element("b", { class: row.verdict, title: row.words }, SIGNS[row.verdict]),
  ];
  return element(
    "tr",
    { "aria-current": structure === state.structure, click: () => choose(structure) },
    element("td", { class: "text" }, element("button", {}, ...label)),
    ...figures.map(({ key, format }) => element("td", {}, format(summary?.[key][structure - 1]))),
    element("td", {}, ...signs.flatMap(sign => (sign ? [" ", sign] : []))),
  );
}

function drawStructures() {
  const { summary, classes, view } = state;
  const figures = FIGURES.filter(
    ({ key }) => key === "volume" || summary?.[key].some(value => value !== null),
  );
  const headings = [
    element("th", { class: "text" }, "Class"),
    ...figures.map(({ title, meaning }) => element("th", { title: meaning }, title)),
    element("th"),
  ];
  const structures = [...Array(classes.length + 1).keys()].slice(view === "draw" ? 1 : 0);
  fillTable(
    "structures",
    headings,
    structures.map(structure => structureRow(structure, figures)),
  );
  byId("structures").classList.toggle("outdated", state.isSummaryOutdated);
}

/** The chosen structure's other figures, and what was said of it. */
function drawFacts() {
  const [{ summary, structure }, name] = [state, structureName()];
  if (!summary) return byId("structure-facts").replaceChildren();
  const means = new Map([
    ["dice", summary.meanDice],
    ["confidence", summary.meanConfidence],
  ]);
  const facts = measuresIn([summary])
    .filter(({ key }) => FIGURES.every(one => one.key !== key))
    .map(({ key, title, format }) => [
      title,
      format(structure ? summary[key][structure - 1] : means.get(key)),
    ]);
  const row = summary.standing.rows.find(one => one.name === name);
  facts.push(["Verdict", row?.words ?? ""], ["Note", row?.note ?? ""]);
  facts.push([
    "At the scan's border",
    summary.atEdge.filter(own => !name || own === name).join(", "),
  ]);
  byId("structure-facts").textContent = facts
    .flatMap(([title, text]) => (text ? `${title}: ${text}.` : []))
    .join(" ");
}

/** While drawing, only those on the chosen class, and none that more drawing will lift. */
function drawFlags() {
  const [{ summary, view }, chosen] = [state, structureName()];
  const { flags = [], leakageFlags = [], remarks = [], failure = "" } = summary ?? {};
  const items = (
    view === "draw"
      ? flags.filter(f => f.code !== "unfinished")
      : [...flags, ...leakageFlags, ...remarks]
  )
    .filter(flag => !chosen || ["", chosen].includes(flag.name))
    .map(flag => {
      const about = flag.name ? [element("b", {}, flag.name), ": "] : [];
      const style = flags.includes(flag) ? "warning" : "note";
      return element(
        "li",
        { class: style, title: `${flag.code}: ${flag.meaning}` },
        ...about,
        flag.message,
      );
    });
  if (failure) items.unshift(element("li", { class: "flags" }, failure));
  byId("case-flags").replaceChildren(...items);
}

export function startStructures() {
  byId("previous").addEventListener("click", () => step(-1));
  byId("next").addEventListener("click", () => step(1));
  watch(["current", "listed", "summary", "view"], drawHeading);
  watch(["summary", "isSummaryOutdated", "structure", "classes", "view"], drawStructures);
  watch(["summary", "structure"], drawFacts);
  watch(["summary", "structure", "view"], drawFlags);
  watch(["structure"], () =>
    byId("structures").querySelector("[aria-current=true]")?.scrollIntoView({ block: "nearest" }),
  );
  bind("review", "← →", "Previous and next case", {
    arrowleft: () => step(-1),
    arrowright: () => step(1),
  });
  bind("draw review", "Q W", "Previous and next class", {
    q: () => stepStructure(-1),
    w: () => stepStructure(1),
  });
}
