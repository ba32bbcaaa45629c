// The first view: how far the study has come, and what to do next.

import {
  byId,
  control,
  element,
  fillTable,
  latestOnly,
  say,
  textCell,
} from "../../review/assets/dom.js";
import { SAMPLE } from "../../review/assets/listing.js";
import { state, update, watch } from "../../review/assets/store.js";
import { counted, score } from "../../review/assets/text.js";
import { bench, updateBench, watchBench } from "./bench.js";
import { JOB_NAMES, startJob } from "./jobs.js";
import { useClasses } from "./mask.js";
import { ask, explain, Refusal } from "./server.js";
import { reviewFromTop } from "./surveying.js";

/** @typedef {{ title: string, words: string, button?: string, act?: () => unknown }} Step */

const STATES = {
  begun: "not used yet",
  used: "used for training",
  changed: "used, and changed since",
  labelled: "training uses its label file",
};

const known = () => (typeof bench.overview === "string" ? null : bench.overview);

const loadOverview = latestOnly(async () => {
  try {
    for (
      let isFirst = true;
      isFirst || (!known()?.isComplete && state.view === "study");
      isFirst = false
    ) {
      /** @type {Overview} */
      const overview = await ask("overview", { isFirst });
      useClasses(overview.classes);
      updateBench({ overview });
    }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    updateBench({ overview: error.message });
  }
});

/** @param {string} name */
const drawScan = name => update({ current: name, view: "draw" });

/** @param {Overview} overview @param {string} state */
const namesOf = (overview, state) =>
  overview.drawn.filter(one => one.state === state).map(one => one.name);

/** Open the next scan to draw, unless the study has a better use for the person's time. */
export async function drawNextScan() {
  /** @type {Overview | void} */
  const overview = await ask("overview", { isFirst: true }).catch(explain);
  if (!overview) return;
  const next = overview.upcoming.find(name => name !== state.current);
  if (next && ["draw", "continue", "correct"].includes(overview.step)) drawScan(next);
  else update({ view: "study" });
}

/** @param {Overview} overview */
function train(overview) {
  if (overview.rareClass)
    say(
      `${overview.rareClass} is drawn in too few of the training scans. Draw it in two, or remove the class.`,
    );
  else startJob("train", { cases: overview.adopted });
}

/** @param {Overview} overview @returns {Step} */
function nextStep(overview) {
  const { step, upcoming, nTraining, nWanted, nUnpredicted, model, rareClass } = overview;
  const lacking = overview.drawn.find(one => one.lacks.includes(rareClass))?.name ?? "";
  const [begun] = namesOf(overview, "begun");
  const progress = `Ready for training: ${nTraining} of about ${nWanted}.`;
  /** @type {Record<Overview["step"], Step>} */
  const steps = {
    name: {
      title: "Name the structures that you want to measure",
      words:
        "Type each name under Classes, and press Enter. You can add more, or rename them, at any time.",
    },
    draw: {
      title: "Draw about three slices of a scan",
      words: `hqrf fills in the other slices. A few slices of many scans teach a model more than a few whole scans do. ${progress}`,
      button: `Draw ${upcoming[0]}`,
      act: upcoming[0] ? () => drawScan(upcoming[0]) : undefined,
    },
    continue: {
      title: "Go on with the scan that you have begun",
      words: `Confirm about three of its slices, and then use it for training. ${progress}`,
      button: `Open ${begun}`,
      act: () => drawScan(begun),
    },
    "add class": {
      title: `Draw ${rareClass} in another scan`,
      words:
        "A model needs each class in two of its scans. If you do not want this class, remove it under Classes.",
      button: `Open ${lacking}`,
      act: () =>
        update({
          current: lacking,
          view: "draw",
          structure: state.classes.findIndex(one => one.name === rareClass) + 1,
        }),
    },
    train: {
      title: model ? "Train again, with what you have added" : "Train a model",
      words: `It learns from ${counted(nTraining, "scan")}, which takes a few minutes at most. You can go on drawing meanwhile.`,
      button: "Train",
      act: () => train(overview),
    },
    "predict next": {
      title: "Let the model draw the next scans for you",
      words: `Correcting its masks is quicker than drawing them. ${progress}`,
      button: `Predict ${counted(upcoming.length, "scan")}`,
      act: () => startJob("predict", { cases: upcoming }),
    },
    correct: {
      title: "Correct about three slices of the model's mask",
      words: `Confirm each of them, and then use the scan for training. ${progress}`,
      button: `Correct ${upcoming[0]}`,
      act: () => drawScan(upcoming[0]),
    },
    predict: {
      title: "Segment all scans",
      words:
        "Masks that you have drawn in are kept. If you cancel, the next run goes on where this one stopped.",
      button: `Predict ${counted(nUnpredicted, "scan")}`,
      act: () => startJob("predict"),
    },
    review: {
      title: "Review the masks, and download the table",
      words:
        "The doubtful masks come first. Correct or reject the wrong ones: what you reject gets no numbers.",
      button: "Review",
      act: () => reviewFromTop("all cases"),
    },
  };
  return steps[step];
}

function drawNext() {
  const [overview, { job }] = [known(), bench];
  /** @type {Step} */
  let step = {
    title: bench.overview ? "The study cannot be read" : "",
    words: `${bench.overview}`,
  };
  if (overview) step = nextStep(overview);
  if (
    job?.outcome === "running" &&
    overview &&
    !["draw", "continue", "correct"].includes(overview.step)
  ) {
    step = {
      title: `${JOB_NAMES[job.kind]}…`,
      words: "The top of the window shows the progress. You can draw or review meanwhile.",
    };
  }
  byId("next-title").textContent = step.title;
  byId("next-words").textContent = step.words;
  byId("go-on").textContent = step.button ?? "";
  byId("go-on").hidden = !step.act;
  byId("go-on").onclick = step.act ?? null;
  for (const section of byId("steps").children) {
    section.ariaCurrent = String(
      section
        .getAttribute("data-steps")
        ?.split(",")
        .includes(overview?.step ?? ""),
    );
  }
}

/** @param {Overview} overview */
function drawDrawn({ drawn, nTraining, nCases, upcoming }) {
  const rows = drawn.map(one =>
    element(
      "tr",
      {},
      element(
        "td",
        { class: "text" },
        element("button", { click: () => drawScan(one.name) }, one.name),
      ),
      element("td", { class: "note" }, one.nConfirmed ? counted(one.nConfirmed, "slice") : ""),
      one.lacks.length
        ? textCell(`lacks ${one.lacks.join(", ")}`, "warning")
        : textCell(STATES[one.state], one.state === "begun" ? "warning" : "note"),
    ),
  );
  fillTable("drawn", [], rows);
  byId("draw-words").textContent = `Scans for training: ${nTraining} of ${nCases}.`;
  control("draw-another").disabled = !upcoming.length;
}

/** @param {Overview} overview */
function drawModel({ model, problem }) {
  const scores = model?.scores ?? [];
  /** @type {{ text: string, title: string, cell: (one: Score, at: number) => string }[]} */
  const all = [
    {
      text: "Dice",
      title: "Its overlap with your outlines, from 0 to 1",
      cell: one => score(one.dice),
    },
    {
      text: "Off by",
      title: "The mean error of the volume",
      cell: ({ volumeError }) => (volumeError === null ? "" : `${Math.round(100 * volumeError)}%`),
    },
    {
      text: "Change",
      title: "Of Dice, on the scans that the last model had too",
      cell(_, at) {
        const change = bench.scores[at]?.dice === scores[at].dice ? bench.scores[at].change : null;
        return (change && change > 0 ? "+" : "") + score(change);
      },
    },
  ];
  const columns = all.filter(({ cell }) => scores.some(cell));
  const rows = scores.map((one, at) =>
    element(
      "tr",
      {},
      textCell(one.name),
      ...columns.map(({ cell }) => element("td", {}, cell(one, at))),
    ),
  );
  const headings = [
    element("th"),
    ...columns.map(({ text, title }) => element("th", { title }, text)),
  ];
  fillTable("scores", rows.length ? headings : [], rows);
  let quality = "There is a model, but no score for it yet.";
  if (rows.length)
    quality =
      "Dice is 1 for a perfect outline. From a few scans it is low, as each is scored without its own drawing.";
  if (columns.includes(all[2]))
    quality += " Change counts only the scans that the last model had too.";
  const age = model?.isOutdated ? " It is older than your latest drawing." : "";
  byId("model-words").textContent = problem || (model ? quality + age : "There is no model yet.");
}

function draw() {
  const overview = known();
  drawNext();
  if (!overview) return;
  const isBusy = bench.job?.outcome === "running";
  document.title = `${overview.title} · hqrf`;
  drawDrawn(overview);
  drawModel(overview);
  byId("review-words").textContent = `Scans with a mask: ${overview.nMasks} of ${overview.nCases}.`;
  control("train").disabled = isBusy || !overview.nTraining;
  control("predict").disabled = isBusy || !overview.model;
  control("table").disabled = isBusy || !overview.nMasks;
  control("review-worst").disabled = !overview.nMasks;
  byId("draw-sample").querySelectorAll("button")[0].disabled = !overview.nMasks;
}

/** @param {SubmitEvent} event */
async function drawSample(event) {
  event.preventDefault();
  const size = byId("draw-sample").querySelectorAll("input")[0].valueAsNumber;
  const count = await ask("draw_sample", { size });
  if (count < size)
    say(
      `Only ${count} could be drawn: a sample needs the model's masks of scans that it has not learned from.`,
    );
  if (count) reviewFromTop(SAMPLE);
}

export function startStudy() {
  /** @param {string} id @param {(overview: Overview) => unknown} act */
  const onClick = (id, act) =>
    byId(id).addEventListener("click", () => {
      const overview = known();
      if (overview) act(overview);
    });
  onClick("draw-another", ({ upcoming }) => drawScan(upcoming[0]));
  onClick("train", train);
  onClick("predict", () => startJob("predict"));
  onClick("review-worst", () => reviewFromTop("all cases"));
  onClick("table", () => startJob("measure", { splitSides: control("split-sides").checked }));
  byId("draw-sample").addEventListener("submit", event => drawSample(event).catch(explain));
  const reload = () => state.view === "study" && loadOverview();
  addEventListener("focus", reload);
  watch(["view", "classes"], reload);
  watch(["view"], () => {
    const overview = known();
    const name =
      overview &&
      (namesOf(overview, "begun")[0] ?? overview.upcoming[0] ?? overview.drawn[0]?.name);
    if (state.view === "draw" && !state.current && name) drawScan(name);
  });
  watchBench(["job", "obstacle", "nUnsaved"], () => bench.job?.outcome === "running" || reload());
  watchBench(["overview", "job", "scores"], draw);
}
