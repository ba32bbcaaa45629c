// The pixels that a gesture covers. Points are in pixels, and a pixel's centre lies at + 0.5.

/** @typedef {{ width: number, height: number }} Size */

/**
 * The pixels whose centres a round brush passes over, and always those under its own centre.
 * @param {Size} size @param {number[]} from @param {number[]} to
 * @param {number[]} radii Across and down. They differ if the voxels are not square.
 */
export function* swept({ width, height }, from, to, [rx, ry]) {
  const [dx, dy] = [(to[0] - from[0]) / rx, (to[1] - from[1]) / ry];
  const [left, top] = [Math.min(from[0], to[0]) - rx, Math.min(from[1], to[1]) - ry];
  const [right, bottom] = [Math.max(from[0], to[0]) + rx, Math.max(from[1], to[1]) + ry];
  for (let y = Math.max(Math.floor(top), 0); y < Math.min(bottom, height); y++) {
    for (let x = Math.max(Math.floor(left), 0); x < Math.min(right, width); x++) {
      const [u, v] = [(x + 0.5 - from[0]) / rx, (y + 0.5 - from[1]) / ry];
      const along = Math.min(Math.max((u * dx + v * dy) / (dx * dx + dy * dy || 1), 0), 1);
      if (Math.hypot(u - along * dx, v - along * dy) <= 1) yield y * width + x;
    }
  }
  const steps = Math.ceil(Math.max(Math.abs(to[0] - from[0]), Math.abs(to[1] - from[1]), 1));
  for (let step = 0; step <= steps; step++) {
    const [x, y] = from.map((start, at) => Math.floor(start + ((to[at] - start) * step) / steps));
    if (x >= 0 && x < width && y >= 0 && y < height) yield y * width + x;
  }
}

/**
 * The pixels whose centres lie within an outline, also where it loops over itself.
 * @param {Size} size @param {number[][]} points
 */
export function* enclosed({ width, height }, points) {
  for (let y = 0; y < height; y++) {
    const crossings = [];
    for (let at = 0; at < points.length; at++) {
      const [[x0, y0], [x1, y1]] = [points[at], points[(at + 1) % points.length]];
      if (y0 <= y + 0.5 === y1 <= y + 0.5) continue;
      crossings.push({
        x: x0 + ((x1 - x0) * (y + 0.5 - y0)) / (y1 - y0),
        turn: Math.sign(y1 - y0),
      });
    }
    crossings.sort((a, b) => a.x - b.x);
    let winding = 0;
    for (const [at, { x: start, turn }] of crossings.entries()) {
      winding += turn;
      const stop = winding ? Math.min(crossings[at + 1].x - 0.5, width) : 0;
      for (let x = Math.max(Math.ceil(start - 0.5), 0); x < stop; x++) yield y * width + x;
    }
  }
}
