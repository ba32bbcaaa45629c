// How the slices are shown, and saving the view as a picture.

import { byId, control, download, element, fillSelect, onChoice, showChoice } from "./dom.js";
import { frameOf, PLANES, sliceName } from "./geometry.js";
import { bind } from "./keys.js";
import { paint, penOf } from "./painting.js";
import { openScan } from "./slices.js";
import { state, update, watch } from "./store.js";
import { channelIn, mainCanvas, usePlane } from "./viewer.js";

const SAVED_WIDTH = 2400; // pixels: 300 to the inch across a page
const SLIDERS = /** @type {const} */ (["brightness", "contrast"]);
const CHECKBOXES = /** @type {const} */ ([
  ["names", "showsNames"],
  ["reference", "showsReference"],
]);

/** The file holds no name of a case. */
function savePicture() {
  const { shown } = state;
  if (!shown) return;
  const scale = Math.max(SAVED_WIDTH / mainCanvas.width, 1);
  const [width, height] = [mainCanvas.width, mainCanvas.height].map(side =>
    Math.round(side * scale),
  );
  const canvas = element("canvas", { width, height });
  const frame = frameOf(canvas, shown, state.zoom, state.pan);
  paint(penOf(canvas), frame, shown, true, scale * devicePixelRatio);
  const name = `${sliceName(shown.scan, shown).replaceAll(" ", "-")}.png`;
  canvas.toBlob(blob => blob && download(name, blob));
}

function stepChannel() {
  const scan = openScan();
  if (scan) update({ channel: scan.channels[(channelIn(scan) + 1) % scan.channels.length] });
}

function drawChannels() {
  const names = openScan()?.channels ?? [];
  byId("channels").replaceChildren(...names.map(name => element("button", { value: name }, name)));
}

function drawControls() {
  const scan = openScan();
  if (scan) showChoice("channels", scan.channels[channelIn(scan)]);
  showChoice("overlay", state.showsMask ? (state.showsFill ? "fill" : "outline") : "none");
  control("plane").value = String(state.axis);
  for (const key of SLIDERS) control(key).valueAsNumber = state[key];
  for (const [id, key] of CHECKBOXES) control(id).checked = state[key];
}

export function startDisplay() {
  fillSelect(
    "plane",
    [2, 1, 0].map(axis => [String(axis), PLANES[axis].name]),
  );
  byId("plane").addEventListener("change", () => usePlane(Number(control("plane").value)));
  onChoice("channels", channel => update({ channel }));
  onChoice("overlay", value =>
    update(
      value === "none" ? { showsMask: false } : { showsMask: true, showsFill: value === "fill" },
    ),
  );
  for (const key of SLIDERS) {
    byId(key).addEventListener("input", () => update({ [key]: control(key).valueAsNumber }));
  }
  for (const [id, key] of CHECKBOXES) {
    byId(id).addEventListener("change", () => update({ [key]: control(id).checked }));
  }
  byId("reset-display").addEventListener("click", () => update({ brightness: 0, contrast: 0 }));
  byId("save-picture").addEventListener("click", savePicture);
  watch(["scan"], drawChannels);
  watch(
    [
      "scan",
      "axis",
      "channel",
      "showsMask",
      "showsFill",
      ...SLIDERS,
      "showsNames",
      "showsReference",
    ],
    drawControls,
  );
  bind("draw review", "C", "Next channel", { c: stepChannel });
  bind("draw review", "V", "Next plane", { v: () => usePlane((state.axis + 2) % 3) });
  bind("draw review", "H", "Hide or show the mask", {
    h: () => update({ showsMask: !state.showsMask }),
  });
  bind("draw review", "F", "Outlines or fill", {
    f: () => update({ showsFill: !state.showsFill, showsMask: true }),
  });
}
