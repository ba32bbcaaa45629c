// The start of report.html, which holds its data and its pictures itself, and changes nothing.

import { caseNamed } from "./cohort.js";
import { byId, download, element, inflate } from "./dom.js";
import { useCohort } from "./navigation.js";
import { penOf } from "./painting.js";
import { goToStructure } from "./slices.js";
import { state, update, watch } from "./store.js";
import { counted } from "./text.js";
import { useScan } from "./viewer.js";
import { startViews } from "./views.js";

/** @typedef {{ places: number[], width: number, height: number, columns: number, sprites: string[], mask: string, reference: string | null }} Stack */

/** @param {string} text @returns {Promise<HTMLImageElement>} */
function loadImage(text) {
  return new Promise((resolve, reject) => {
    const image = new Image();
    image.addEventListener("load", () => resolve(image));
    image.addEventListener("error", reject);
    image.src = `data:image/webp;base64,${text}`;
  });
}

/** @param {Stack} stack */
async function decode({ places, width, height, columns, ...packed }) {
  const sprites = await Promise.all(packed.sprites.map(loadImage));
  const [mask, reference] = [
    await inflate(packed.mask),
    packed.reference ? await inflate(packed.reference) : null,
  ];
  /** @param {Uint8Array} volume @param {number} place */
  const sliceOf = (volume, place) =>
    volume.subarray(places.indexOf(place) * width * height).subarray(0, width * height);
  return {
    /** @param {number} place @param {number} channel @returns {Picture} */
    picture(place, channel) {
      const [pen, at] = [penOf(element("canvas", { width, height })), places.indexOf(place)];
      pen.drawImage(sprites[channel], -(at % columns) * width, -Math.floor(at / columns) * height);
      const pixels = new Uint32Array(pen.getImageData(0, 0, width, height).data.buffer);
      return { width, height, values: new Uint8Array(pixels), white: 255 };
    },
    labels: (/** @type {number} */ place) => sliceOf(mask, place),
    reference: (/** @type {number} */ place) => reference && sliceOf(reference, place),
  };
}

/** @param {Case} one @returns {Promise<Scan>} */
async function scanOf(one) {
  const script = () => document.getElementById(`pictures-${one.rank}`);
  while (document.readyState === "loading" && !script()?.nextSibling) {
    await new Promise(resolve => setTimeout(resolve, 30)); // the file is still being read
  }
  /** @type {{ layout: Layout, stacks: Stack[], drawn: number[][] }} */
  const { layout, stacks, drawn } = JSON.parse(script()?.textContent ?? "");
  const decoded = await Promise.all(stacks.map(decode));
  return {
    ...layout,
    cover: layout.box,
    places: stacks.map(stack => stack.places),
    legend: drawn.flat().length ? ["drawn", "estimated"] : [],
    picture: async ({ axis, place }, channel) => decoded[axis].picture(place, channel),
    labels: ({ axis, place }) => decoded[axis].labels(place),
    reference: ({ axis, place }) => decoded[axis].reference(place),
    sliceStates: axis =>
      Array.from({ length: layout.shape[axis] }, (_, place) => {
        if (drawn[axis].includes(place)) return "drawn";
        return stacks[axis].places.includes(place) ? "estimated" : "";
      }),
    advised: () => null,
  };
}

async function openCase() {
  const one = caseNamed(state.current);
  update({ summary: one ?? null });
  if (!one?.hasPictures)
    return useScan(
      one?.failure || "This page has no slices of this case. 'hqrf report --case' adds them.",
    );
  useScan(""); // never under another's name
  const unreadable = "The slices cannot be shown: the file is cut short, or the browser too old.";
  const scan = await scanOf(one).catch(() => unreadable);
  if (one.name !== state.current) return;
  useScan(scan);
  goToStructure();
}

/** @type {Cohort & { sheet: string }} */
const data = JSON.parse(byId("data").textContent);
const offer = {
  id: "download",
  title: "Fill in its column 'verdict' with accept, edit or reject, and give it to hqrf with --qc",
  click: () => download("qc.csv", new Blob(["\ufeff", data.sheet])), // the mark tells Excel of UTF-8
};
const failed = data.cases.filter(one => one.failure).length;
const facts = `A read-only copy · ${counted(data.cases.length, "case")}${failed ? `, ${failed} failed` : ""}`;
byId("header-slot").append(
  element("span", { class: "note" }, facts),
  element("button", offer, "Download qc.csv"),
);
update({ classes: data.classes });
startViews("review");
if (!data.cases.some(one => one.name === state.current)) update({ current: "", place: "" });
useCohort(data);
watch(["current"], openCase);
