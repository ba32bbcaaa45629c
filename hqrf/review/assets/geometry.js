// Slices as radiologists see them: a picture's rows and columns run against the scan's axes.

/** By the axis that a plane cuts: the axes that run across and down it, and its four letters. */
export const PLANES = [
  { name: "sagittal", across: 1, down: 2, letters: "APSI" },
  { name: "coronal", across: 0, down: 2, letters: "RLSI" },
  { name: "axial", across: 0, down: 1, letters: "RLAP" },
];

export const NO_VALUE = 65535;

/**
 * A slice's number in the scan's file, as every command counts it. The same turns it back.
 * @param {Layout} layout @param {Plane} plane
 */
export function numberOf({ shape, isFlipped }, { axis, place }) {
  return isFlipped[axis] ? shape[axis] - 1 - place : place;
}

/** @param {Layout} layout @param {Plane} plane */
export const sliceName = (layout, plane) =>
  `${PLANES[plane.axis].name} slice ${numberOf(layout, plane)}`;

/**
 * The frame in which the body fills a canvas, and is then zoomed and panned.
 * @param {{ width: number, height: number }} canvas @param {Shown} shown @returns {Frame}
 */
export function frameOf({ width, height }, { scan, axis, picture }, zoom = 1, pan = [0, 0]) {
  const [across, down] = [PLANES[axis].across, PLANES[axis].down].map(own => {
    const [[start, stop], cover, mm] = [scan.box[own], scan.cover[own], scan.spacingMm[own]];
    const middle = (cover[1] - (start + stop) / 2) * mm;
    return { body: (stop - start) * mm, middle, whole: (cover[1] - cover[0]) * mm };
  });
  const pixelsPerMm = zoom * Math.min(width / across.body, height / down.body);
  return {
    left: width / 2 - (across.middle + pan[0]) * pixelsPerMm,
    top: height / 2 - (down.middle + pan[1]) * pixelsPerMm,
    dx: (across.whole * pixelsPerMm) / picture.width,
    dy: (down.whole * pixelsPerMm) / picture.height,
    pixelsPerMm,
  };
}

/**
 * Where an event lies on a canvas, in the canvas's own pixels.
 * @param {HTMLCanvasElement} canvas @param {MouseEvent} event
 */
export function pointOn(canvas, { clientX, clientY }) {
  const { left, top, width, height } = canvas.getBoundingClientRect();
  return [((clientX - left) * canvas.width) / width, ((clientY - top) * canvas.height) / height];
}

/** A canvas's point in the picture's pixels, with their fractions. @param {Frame} frame @param {number[]} point */
export const inPicture = ({ left, top, dx, dy }, [x, y]) => [(x - left) / dx, (y - top) / dy];

/** The index of the pixel at a point; -1 outside. @param {Picture} picture @param {number[]} point */
export function pixelAt({ width, height }, [x, y]) {
  const isInside = x >= 0 && x < width && y >= 0 && y < height;
  return isInside ? Math.floor(y) * width + Math.floor(x) : -1;
}

/** The voxel at a point of a picture. @param {Shown} shown @param {number[]} point */
export function voxelAt({ scan, axis, place, picture }, [x, y]) {
  const voxel = [place, place, place];
  const shares = [
    [PLANES[axis].across, x / picture.width],
    [PLANES[axis].down, y / picture.height],
  ];
  for (const [own, share] of shares) {
    const [start, stop] = scan.cover[own];
    voxel[own] = Math.floor(stop - share * (stop - start));
  }
  return voxel;
}

/** The inverse of `voxelAt`. @param {Shown} shown @param {number[]} voxel */
export function pointOf({ scan, axis, picture }, voxel) {
  const [x, y] = [PLANES[axis].across, PLANES[axis].down].map(own => {
    const [start, stop] = scan.cover[own];
    return (stop - voxel[own] - 0.5) / (stop - start);
  });
  return [x * picture.width, y * picture.height];
}

/** The pixels that are connected to a first one. @param {Picture} picture @param {number} first @param {(pixel: number) => boolean} belongs */
export function pieceAt({ width, height }, first, belongs) {
  const piece = new Set([first]);
  for (const pixel of piece) {
    const x = pixel % width;
    const around = [
      x > 0 ? pixel - 1 : -1,
      x < width - 1 ? pixel + 1 : -1,
      pixel - width,
      pixel + width,
    ];
    for (const next of around)
      if (next >= 0 && next < width * height && belongs(next)) piece.add(next);
  }
  return piece;
}
