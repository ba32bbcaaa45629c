// Starting a job, and showing what hqrf is busy with.

import { byId, download, element, say } from "../../review/assets/dom.js";
import { state, watch } from "../../review/assets/store.js";
import { counted } from "../../review/assets/text.js";
import { bench, updateBench, watchBench } from "./bench.js";
import { checkForNews } from "./saving.js";
import { ask, askBytes, explain } from "./server.js";

export const JOB_NAMES = { train: "Training", predict: "Predicting", measure: "Measuring" };

/** Whether this tab waits for the end of the job. */
let isAwaited = false;

/** @param {JobKind} kind @param {{ cases?: string[], splitSides?: boolean }} options */
export async function startJob(kind, options = {}) {
  try {
    while (bench.nUnsaved && !bench.obstacle) await new Promise(resolve => setTimeout(resolve, 50));
    const { job } = await ask("start", { kind, ...options });
    isAwaited = true;
    updateBench({ job });
    checkForNews();
  } catch (error) {
    explain(error);
  }
}

/** @param {Job} job */
async function onEnd(job) {
  isAwaited = false;
  if (state.view !== "study")
    say(
      `${JOB_NAMES[job.kind]} ${job.outcome === "failed" ? "failed" : "has ended"}. ${job.result}`,
    );
  if (job.kind === "measure" && job.outcome === "done")
    download("table.csv", await askBytes("table"));
}

function drawJob() {
  const { job } = bench;
  const isRunning = job?.outcome === "running";
  byId("job").hidden = !isRunning;
  byId("outcome").hidden = !job || isRunning;
  if (!job) return;
  const count = job.total ? `, ${job.done} of ${job.total}` : "";
  const stage = ["predict", "measure"].includes(job.stage) ? "" : `: ${job.stage}`;
  byId("job-stage").textContent = JOB_NAMES[job.kind] + stage + count;
  byId("job-progress").removeAttribute("value");
  if (job.total) byId("job-progress").setAttribute("value", String(job.done / job.total));
  byId("outcome-words").textContent =
    (job.outcome === "failed" ? `${JOB_NAMES[job.kind]} failed: ` : "") + job.result;
  byId("outcome-words").className =
    job.outcome === "failed" ? "reject" : job.warnings.length ? "warning" : "accept";
  byId("warnings").hidden = !job.warnings.length;
  byId("warnings").children[0].textContent = counted(job.warnings.length, "warning");
  byId("warnings").children[1].replaceChildren(
    ...job.warnings.map(text => element("li", {}, text)),
  );
  if (job.scores.length) updateBench({ scores: job.scores });
  if (isAwaited && !isRunning) onEnd(job).catch(explain);
}

function activity() {
  if (bench.isCompiling)
    return "Compiling for this processor, for up to a minute. Only the first run does.";
  if (bench.mask?.isEstimating) return "Estimating the other slices…";
  if (!bench.nUnmeasured || ["study", "draw"].includes(state.view)) return "";
  return `Measuring: ${counted(bench.nUnmeasured, "case")} to go. Their order may still change.`;
}

export function startJobs() {
  const drawActivity = () => {
    byId("activity").textContent = activity();
  };
  byId("cancel").addEventListener("click", () =>
    ask("cancel").then(() => setTimeout(checkForNews, 100), explain),
  );
  watchBench(["job"], drawJob);
  watchBench(["isCompiling", "mask", "nUnmeasured"], drawActivity);
  watch(["view"], drawActivity);
}
