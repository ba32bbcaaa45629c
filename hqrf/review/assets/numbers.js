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
