// Opening a case: its slices, which are fetched as they are needed, its mask and its figures.

import { caseNamed } from "../../review/assets/cohort.js";
import { byId, inflate, latestOnly } from "../../review/assets/dom.js";
import { PLANES } from "../../review/assets/geometry.js";
import { goToStructure } from "../../review/assets/slices.js";
import { state, update, watch } from "../../review/assets/store.js";
import { channelIn, useScan } from "../../review/assets/viewer.js";
import { bench, watchBench } from "./bench.js";
import { closeMask, maskOwner, sliceOf, sliceStates, useChanges } from "./mask.js";
import { ask, askBytes, Refusal } from "./server.js";

const KEPT_PICTURES = 60;
const WHITE = 1000;
const FIGURES_AFTER_MS = 400;

/** @param {string} name @param {Layout} layout @returns {Scan["picture"]} */
function pictureSource(name, { shape }) {
  /** @type {Map<string, Promise<Picture>>} */
  const kept = new Map();
  /** @type {Scan["picture"]} */
  const fetchPicture = async ({ axis, place }, channel) => {
    const bytes = await inflate(await askBytes("picture", { case: name, axis, place, channel }));
    const [width, height] = [shape[PLANES[axis].across], shape[PLANES[axis].down]];
    return { width, height, values: new Uint16Array(bytes.buffer), white: WHITE };
  };
  return (plane, channel) => {
    const key = `${plane.axis} ${plane.place} ${channel}`;
    const picture = kept.get(key) ?? fetchPicture(plane, channel);
    picture.catch(() => kept.delete(key));
    kept.delete(key);
    kept.set(key, picture);
    if (kept.size > KEPT_PICTURES) kept.delete([...kept.keys()][0]);
    return picture;
  };
}

/** @param {string} name @param {Layout} layout @param {Uint8Array | null} reference @returns {Scan} */
function scanOf(name, layout, reference) {
  return {
    ...layout,
    cover: layout.shape.map(size => [0, size]),
    places: layout.shape.map(size => [...Array(size).keys()]),
    legend: ["confirmed", "touched", "estimated"],
    picture: pictureSource(name, layout),
    labels: plane => sliceOf(plane),
    reference: plane => reference && sliceOf(plane, reference),
    sliceStates,
    advised() {
      const next = bench.mask?.voxels.next;
      return next ? { axis: next[0], place: next[1] } : null;
    },
  };
}

/** Where the person was before the page was reloaded. */
let reloaded = history.state?.position.some(Boolean) ? history.state : null;

const load = latestOnly(async () => {
  const name = state.current;
  if (!name || name === maskOwner() || byId("scan").hidden) return;
  useScan(`Opening ${name}…`);
  try {
    const opened = await ask("open_case", { case: name });
    const reference = opened.reference && (await inflate(opened.reference));
    await useChanges(name, opened.mask, opened.layout.shape);
    if (name !== state.current || name !== maskOwner()) return;
    useScan(scanOf(name, opened.layout, reference));
    if (reloaded?.current === name)
      update({
        axis: reloaded.axis,
        position: reloaded.position.map((/** @type {number} */ at, /** @type {number} */ axis) =>
          Math.min(at, opened.layout.shape[axis] - 1),
        ),
      });
    else if (state.view === "review") goToStructure();
    reloaded = null;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    if (name === state.current) useScan(`${name} cannot be opened: ${error.message}`);
  }
});

function openCase() {
  if (state.current !== maskOwner()) {
    useScan(state.current ? "" : "Choose a scan under Study or Cases.");
    closeMask();
    const listed = caseNamed(state.current);
    update({ summary: listed?.source ? listed : null });
  }
  load();
}

function prefetch() {
  const { shown } = state;
  if (!shown) return;
  const { scan, axis, place } = shown;
  const channels = [channelIn(scan), ...(shown.fractions ? [scan.channels.length - 1] : [])];
  for (const next of [place + 1, place - 1].filter(one => one >= 0 && one < scan.shape[axis])) {
    for (const channel of channels) scan.picture({ axis, place: next }, channel).catch(() => {});
  }
}

/** Give a case new figures or verdicts, in every view. @param {string} name @param {Partial<Case>} changes */
export function updateCase(name, changes) {
  const listed = caseNamed(name);
  if (listed) Object.assign(listed, changes);
  const base = state.summary ?? (changes.volume && changes);
  if (name === state.current && base)
    update({ summary: /** @type {Case} */ ({ ...base, ...changes }) });
}

/** What the figures that are shown were made from. */
let summarised = "";
const maskKey = () =>
  bench.mask
    ? JSON.stringify([
        maskOwner(),
        bench.mask.revision,
        bench.mask.classes,
        bench.mask.standing.rows.map(row => row.words),
      ])
    : "";
const isAtRest = () => bench.mask && !bench.nUnsaved && !bench.mask.isEstimating;

const loadFigures = latestOnly(async () => {
  const [name, key] = [maskOwner(), maskKey()];
  if (!isAtRest() || key === summarised) return;
  const summary = await ask("summary", { case: name }).catch(() => null);
  if (!summary || key !== maskKey() || bench.nUnsaved) return;
  summarised = key;
  updateCase(name, summary);
  update({ isSummaryOutdated: false });
});

let timer = 0;

/** The figures wait for a pause in the drawing, so that they take no time from it. */
function followMask() {
  if (!bench.mask) summarised = "";
  if (!bench.mask || maskKey() === summarised) return;
  update({ isSummaryOutdated: summarised !== "" });
  clearTimeout(timer);
  timer = setTimeout(loadFigures, summarised && !bench.mask.voxels.next ? FIGURES_AFTER_MS : 0);
}

export function startOpening() {
  watch(["current", "view"], openCase);
  watch(["shown"], () => setTimeout(prefetch, 30));
  watchBench(["mask", "nUnsaved"], followMask);
  watchBench(["obstacle"], () => bench.obstacle || load());
}
