// Sending changes in the order in which they were made, and asking for news in between.

import { byId, say } from "../../review/assets/dom.js";
import { state } from "../../review/assets/store.js";
import { counted } from "../../review/assets/text.js";
import { bench, updateBench, watchBench } from "./bench.js";
import { maskOwner, showEdit, unsaved, useChanges } from "./mask.js";
import { ask, Refusal } from "./server.js";

const [BUSY_MS, RETRY_MS, IDLE_MS] = [40, 1000, 1500];

/** @type {Change[]} */
const queue = [];
let wake = () => {};
/** Whether the page's mask may show an edit that the server has refused. */
let isAstray = false;

/** Called with the revision before a change that was made elsewhere. @type {((before: number) => void)[]} */
export const onOutsideChange = [];

/** @param {Change} change */
export function send(change) {
  queue.push(change);
  updateBench({ nUnsaved: queue.length });
  wake();
}

/** Whether changes to the open case's mask are still on their way. */
export const isMaskUnsaved = () =>
  queue.some(one => one.case === state.current && one.request !== "judge");

/** The revision that the page has of a case, of which the server then sends only the changes. @param {string} name */
const revisionOf = name =>
  name === maskOwner() && !isAstray ? (bench.mask?.revision ?? null) : null;

/** @param {Change} change */
async function save(change) {
  const [body, revision] = [change.body(), revisionOf(change.case)];
  try {
    const answer = body && (await ask(change.request, { case: change.case, revision, ...body }));
    queue.shift();
    // If the case was opened again meanwhile, the answer is about another revision.
    if (answer?.classes && (revision === null || revision === revisionOf(change.case)))
      await useChanges(change.case, answer);
    if (body) await change.done(answer);
  } catch (error) {
    if (!(error instanceof Refusal) || error.isTemporary) throw error;
    queue.shift();
    isAstray ||= Boolean(change.edit);
    if (
      change.edit?.kind === "paint" ||
      change.edit?.kind === "spread" ||
      change.request === "judge"
    ) {
      byId("lost-words").textContent = `A change to ${change.case} was not saved: ${error.message}`;
      byId("lost").hidden = false;
    } else say(error.message);
  }
}

async function askForNews() {
  const [name, earlier, classes] = [maskOwner(), bench.mask, state.classes];
  if (name && earlier && !byId("scan").hidden) {
    /** @type {MaskChanges} */
    const changes = await ask("mask", { case: name, revision: revisionOf(name) });
    if (bench.mask !== earlier || state.classes !== classes) return; // the answer is outdated
    const isRenumbered =
      `${changes.classes.map(one => one.value)},`.indexOf(
        `${earlier.classes.map(one => one.value)},`,
      ) !== 0;
    isAstray = isRenumbered && earlier.classes.length > 0 && !changes.voxels;
    await useChanges(name, changes);
    if (changes.step !== earlier.step && changes.revision !== earlier.revision) {
      say("The mask was changed elsewhere. Undo or History brings the earlier one back.");
      for (const react of onOutsideChange) react(earlier.revision);
    }
  }
  const { job, isCompiling } = await ask("status");
  updateBench({
    isCompiling,
    job: JSON.stringify(job) === JSON.stringify(bench.job) ? bench.job : job,
  });
}

async function run() {
  for (;;) {
    let obstacle = "";
    try {
      if (queue.length) await save(queue[0]);
      else if (!document.hidden || bench.job?.outcome === "running") await askForNews();
    } catch (error) {
      if (!(error instanceof Refusal)) reportError(error);
      obstacle = /** @type {Error} */ (error).message;
    }
    updateBench({ obstacle, nUnsaved: queue.length });
    if (!obstacle && queue.length) continue;
    const isBusy = bench.mask?.isEstimating || isAstray;
    const pause = obstacle || bench.job?.outcome === "running" ? RETRY_MS : IDLE_MS;
    await new Promise(resolve => {
      wake = () => resolve(null);
      setTimeout(resolve, isBusy && !obstacle ? BUSY_MS : pause);
    });
  }
}

export const checkForNews = () => wake();

function drawState() {
  const { nUnsaved, obstacle } = bench;
  const waiting = `${counted(nUnsaved, "change")} ${nUnsaved === 1 ? "is" : "are"} not saved. Keep this tab open: it tries again by itself.`;
  byId("saved").textContent = nUnsaved ? (obstacle ? "Not saved" : "Saving…") : "Saved";
  byId("saved").className = nUnsaved && obstacle ? "reject" : "note";
  byId("not-saved").hidden = !obstacle;
  byId("not-saved").textContent =
    `${nUnsaved ? waiting : "All that you did is saved."} The cause: ${obstacle}`;
}

export function startSaving() {
  unsaved.push(() => {
    for (const { edit, case: name } of queue) if (edit && name === maskOwner()) showEdit(edit);
  });
  addEventListener("beforeunload", event => queue.length && event.preventDefault());
  addEventListener("focus", checkForNews);
  document.addEventListener("visibilitychange", checkForNews);
  byId("dismiss").addEventListener("click", () => byId("lost").toggleAttribute("hidden", true));
  watchBench(["nUnsaved", "obstacle"], drawState);
  run();
}
