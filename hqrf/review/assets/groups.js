// The cases, grouped by a column of the manifest.

import { ascending, quantile } from "./numbers.js";
import { state } from "./store.js";
import { compareText } from "./text.js";

/** @typedef {{ name: string, members: Case[] }} Group */

const MOST_GROUPS = 100;

/** A group for each value, in their order. @param {Covariate} covariate @returns {Group[]} */
export function groupsByValue({ cells, numbers }) {
  const [groups, { cases }] = [new Map(), state.cohort];
  cells.forEach((name, at) => {
    if (name && !groups.has(name)) groups.set(name, { name, number: numbers?.[at], members: [] });
    groups.get(name)?.members.push(cases[at]);
  });
  return [...groups.values()].sort(
    (a, b) => (a.number ?? Infinity) - (b.number ?? Infinity) || compareText(a.name, b.name),
  );
}

/** @param {string[]} cells @param {Figure[]} numbers @returns {Group[]} */
function quartiles(cells, numbers) {
  const cuts = [0.25, 0.5, 0.75].map(share => quantile(ascending(numbers), share));
  const parts = numbers.map(value =>
    value === null ? -1 : cuts.filter(cut => value > cut).length,
  );
  return [0, 1, 2, 3].map(part => {
    const own = ascending(numbers.filter((_, at) => parts[at] === part));
    const members = state.cohort.cases.filter((_, at) => parts[at] === part);
    const [low, high] = [own[0], own.at(-1)].map(value => cells[numbers.indexOf(value ?? NaN)]);
    return { name: `${low} to ${high}`, members };
  });
}

/** Of more groups than a plot can hold, the smallest are joined. @param {Group[]} groups */
function withRareJoined(groups) {
  if (groups.length <= MOST_GROUPS) return groups;
  const rare = groups.sort((a, b) => b.members.length - a.members.length).splice(MOST_GROUPS - 1);
  return [...groups, { name: `${rare.length} others`, members: rare.flatMap(one => one.members) }];
}

/** @param {Covariate | undefined} covariate @param {boolean} inQuartiles @returns {Group[]} */
export function groupsToPlot(covariate, inQuartiles) {
  const { cases } = state.cohort;
  if (!covariate) return [{ name: "all", members: cases }];
  const { numbers } = covariate;
  const known =
    numbers && inQuartiles
      ? quartiles(covariate.cells, numbers)
      : withRareJoined(groupsByValue(covariate));
  const placed = new Set(known.flatMap(group => group.members));
  return [...known, { name: "not given", members: cases.filter(one => !placed.has(one)) }];
}
