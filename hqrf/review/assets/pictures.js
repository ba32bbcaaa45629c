// A case's slices, which are decoded when it is opened.

/** By the axis that a plane cuts: the axes that run across and down it, and its four letters. */
export const PLANES = [
  { name: "sagittal", across: 1, down: 2, letters: "APSI" },
  { name: "coronal", across: 0, down: 2, letters: "RLSI" },
  { name: "axial", across: 0, down: 1, letters: "RLAP" },
];

/** @param {string} text */
async function inflate(text) {
  const packed = new Blob([Uint8Array.from(atob(text), letter => letter.charCodeAt(0))]);
  const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** @param {string} text @returns {Promise<HTMLImageElement>} */
function loadImage(text) {
  return new Promise((resolve, reject) => {
    const image = new Image();
    image.addEventListener("load", () => resolve(image));
    image.addEventListener("error", reject);
    image.src = `data:image/webp;base64,${text}`;
  });
}

/** @param {Stack<string, string>} stack @returns {Promise<Stack>} */
async function decodeStack(stack) {
  return {
    ...stack,
    sprites: await Promise.all(stack.sprites.map(loadImage)),
    mask: await inflate(stack.mask),
    reference: stack.reference ? await inflate(stack.reference) : null,
  };
}

/** @param {Case} one @returns {Promise<Pictures>} */
export async function decodePictures(one) {
  const script = () => document.getElementById(`pictures-${one.rank}`);
  while (document.readyState === "loading" && !script()?.nextSibling) {
    await new Promise(resolve => setTimeout(resolve, 30)); // the file is still being read
  }
  /** @type {Pictures<Stack<string, string>>} */
  const packed = JSON.parse(script()?.textContent ?? "");
  return { ...packed, stacks: await Promise.all(packed.stacks.map(decodeStack)) };
}

/** The number of voxels along an axis. @param {Pictures} pictures @param {number} axis */
export const extent = ({ box }, axis) => box[axis][1] - box[axis][0];

/** @param {Stack} stack @param {Uint8Array} volume @param {number} at */
export function sliceOf({ width, height }, volume, at) {
  return volume.subarray(at * width * height, (at + 1) * width * height);
}

/**
 * Where each slice of the main stack lies in another plane, as a share from its left or top.
 * @param {Pictures} pictures
 */
export function slicePositions(pictures) {
  const { axis, indices } = pictures.stacks[0];
  return indices.map(index => 1 - (index + 0.5) / extent(pictures, axis));
}

/**
 * The slice `at` if a structure is in it, or else the structure's largest.
 * @param {Pictures} pictures @param {number} structure @param {number} at
 */
export function sliceWith({ stacks: [main] }, structure, at) {
  for (const volume of structure ? [main.mask, main.reference] : []) {
    const areas = main.indices.map((_, own) =>
      volume ? sliceOf(main, volume, own).filter(index => index === structure).length : 0,
    );
    if (areas.some(Boolean)) return areas[at] ? at : areas.indexOf(Math.max(...areas));
  }
  return at;
}
