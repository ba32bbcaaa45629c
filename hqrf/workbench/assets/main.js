// The start of the workbench.

import { startViews } from "../../review/assets/views.js";
import { startClasses } from "./classes.js";
import { startFinishing } from "./finishing.js";
import { startHistory } from "./history.js";
import { startJobs } from "./jobs.js";
import { startOpening } from "./opening.js";
import { startSaving } from "./saving.js";
import { startStudy } from "./study.js";
import { startSurveying } from "./surveying.js";
import { startTools } from "./tools.js";
import { startUndo } from "./undo.js";
import { startVerdicts } from "./verdicts.js";

for (const { content, dataset } of document.querySelectorAll("template")) {
  if (dataset.into) document.querySelector(dataset.into)?.append(content);
  if (dataset.before) document.querySelector(dataset.before)?.before(content);
}
startViews("study");
startSaving();
startTools();
startOpening();
startUndo();
startFinishing();
startVerdicts();
startHistory();
startClasses();
startJobs();
startSurveying();
startStudy();
