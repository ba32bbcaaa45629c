// The state that only the workbench has.

import { storeOf } from "../../review/assets/store.js";

/** @type {Bench} */
const START = {
  mask: null,
  nUnsaved: 0,
  obstacle: "",
  tool: "lasso",
  brushWidth: 7,
  limit: "all",
  threshold: 50,
  protects: true,
  overview: "",
  job: null,
  scores: [],
  isCompiling: false,
  nUnmeasured: 0,
};

export const { state: bench, update: updateBench, watch: watchBench } = storeOf(START);
