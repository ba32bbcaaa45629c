// Starting the views that the report and the workbench share.

import { startDisplay } from "./display.js";
import { startKeys } from "./keys.js";
import { startNavigation } from "./navigation.js";
import { startSlices } from "./slices.js";
import { startStructures } from "./structures.js";
import { startSummary } from "./summary.js";
import { startTable } from "./table.js";
import { startViewer } from "./viewer.js";

/** @param {View} first */
export function startViews(first) {
  startNavigation(first);
  startSlices();
  startViewer();
  startDisplay();
  startStructures();
  startTable();
  startSummary();
  startKeys();
}
