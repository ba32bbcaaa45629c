// Numbers and lists as words.

/** Sorts "s2" before "s10". */
export const compareText = new Intl.Collator(undefined, { numeric: true }).compare;

/** @param {Figure | undefined} value */
export const score = value => value?.toFixed(3) ?? "";

/** @param {Figure | undefined} value */
export const millilitres = value => value?.toFixed(value && Math.abs(value) < 10 ? 3 : 1) ?? "";

/** @param {number} share */
export const percent = share => `${(100 * share).toFixed(1)}%`;

/** @param {number} n @param {string} noun */
export const counted = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

/** @param {number[]} colour */
export const rgb = colour => `rgb(${colour.join(" ")})`;

/** @template T @param {T[]} items */
export const distinct = items => [...new Set(items)];

/** The name, which may now break after an underscore. @param {string} name */
export const breakable = name => name.replaceAll("_", "_\u200b");

/** Each code once, with the structures that it is about. @param {Flag[]} flags */
export function flagSummary(flags) {
  return distinct(flags.map(flag => flag.code))
    .map(code => {
      const names = distinct(flags.filter(f => f.code === code && f.name).map(f => f.name));
      return names.length ? `${code} (${names.join(", ")})` : code;
    })
    .join(", ");
}
