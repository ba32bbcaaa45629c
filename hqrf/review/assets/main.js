// The start. The verdicts come first, since a filter that is restored may depend on them.

import { startKeys } from "./keys.js";
import { startLedger } from "./ledger.js";
import { startNavigation } from "./navigation.js";
import { startReview } from "./review.js";
import { startStatus } from "./status.js";
import { startSummary } from "./summary.js";
import { startTable } from "./table.js";
import { startViewer } from "./viewer.js";

startLedger();
startNavigation();
startStatus();
startReview();
startViewer();
startTable();
startSummary();
startKeys();
