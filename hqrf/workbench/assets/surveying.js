// Fetching the cohort for the tables and plots. The server measures it only while it is looked at.

import { latestOnly } from "../../review/assets/dom.js";
import { narrow, useCohort } from "../../review/assets/navigation.js";
import { state, update, watch } from "../../review/assets/store.js";
import { bench, updateBench, watchBench } from "./bench.js";
import { useClasses } from "./mask.js";
import { ask, explain } from "./server.js";

const REDRAW_MS = 4000;

const isLookedAt = () => ["review", "cases", "plots"].includes(state.view);

/** Whether the review is to start at the top of the list, as soon as that is known. */
let startsAtTop = false;

async function loadCohort() {
  /** @type {Cohort} */
  const cohort = await ask("cohort");
  const { listed } = state;
  useClasses(cohort.classes.map(({ name, value, colour }) => ({ name, value, colour })));
  useCohort(cohort);
  if (startsAtTop) narrow({});
  else if (state.view === "review") {
    // Those that were passed stay where they are, and the rest are in their new order.
    const passed = listed
      .slice(0, listed.findIndex(one => one.name === state.current) + 1)
      .map(one => one.name);
    const [byName, isPassed] = [new Map(cohort.cases.map(one => [one.name, one])), new Set(passed)];
    const rest = state.listed.filter(one => !isPassed.has(one.name));
    update({ listed: [...passed.flatMap(name => byName.get(name) ?? []), ...rest] });
  }
  startsAtTop = false;
}

const survey = latestOnly(async () => {
  try {
    let [isFirst, drawnAt] = [true, 0];
    while (isLookedAt()) {
      const nUnmeasured = await ask("measure_some", { isFirst });
      if (!nUnmeasured || Date.now() - drawnAt > REDRAW_MS) {
        await loadCohort();
        drawnAt = Date.now();
      }
      updateBench({ nUnmeasured });
      if (!nUnmeasured) break;
      isFirst = false;
    }
  } catch (error) {
    explain(error);
  }
});

/** Review the cases of a filter from the first. @param {string} filter */
export function reviewFromTop(filter) {
  startsAtTop = true;
  update({
    filter,
    value: "",
    search: "",
    sortBy: "",
    isDescending: false,
    current: "",
    view: "review",
  });
}

export const loadSamples = latestOnly(async () => {
  if (!state.cohort.samples.length) return;
  const samples = await ask("samples").catch(() => state.cohort.samples);
  update({ cohort: { ...state.cohort, samples } });
});

export function startSurveying() {
  watch(["view"], survey);
  watchBench(["job"], () => bench.job?.outcome !== "running" && survey());
}
