// The page's arithmetic.

/** @param {number} value @param {number} low @param {number} high */
export const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The known values, sorted. @param {(Figure | undefined)[]} values */
export const ascending = values => Float64Array.from(values.filter(value => value != null)).sort();

/** @param {Float64Array} sorted At least one value. @param {number} share */
export function quantile(sorted, share) {
  const place = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

/** @param {(Figure | undefined)[]} values */
export function median(values) {
  const sorted = ascending(values);
  return sorted.length ? quantile(sorted, 0.5) : null;
}

/** Wilson's 95% interval of a proportion. @param {number} hits @param {number} n */
export function wilson(hits, n) {
  const z = 1.96;
  const middle = (hits + z ** 2 / 2) / (n + z ** 2);
  const reach = (z * Math.sqrt((hits * (n - hits)) / n + z ** 2 / 4)) / (n + z ** 2);
  return [Math.max(middle - reach, 0), Math.min(middle + reach, 1)];
}
