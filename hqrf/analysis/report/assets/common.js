// The data, and what every part of the page uses. A user's text only ever becomes a text node.

const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const { cases, classes } = data;
const collator = new Intl.Collator(undefined, { numeric: true });

const drawnAt = new Map(data.sample.map((name, place) => [name, place]));
cases.forEach((one, index) => Object.assign(one, { rank: index + 1, draw: drawnAt.get(one.name) }));

const fixed = digits => value => (value == null ? "" : value.toFixed(digits));
const score = fixed(3);
const millilitres = value => fixed(value && Math.abs(value) < 10 ? 3 : 1)(value);
const count = (n, word) => `${n.toLocaleString("en")} ${word}${n === 1 ? "" : "s"}`;
const rgb = colour => `rgb(${colour.join(" ")})`;
const distinct = items => [...new Set(items)];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The figures that a case has per class. Those that no case has are left out. */
const measures = [
  { key: "volume", title: "Volume (ml)", format: millilitres },
  { key: "fat", title: "Fat fraction", format: score },
  { key: "dice", title: "Dice", format: score },
  { key: "confidence", title: "Confidence", format: score },
].filter(({ key }) => key === "volume" || cases.some(one => one[key].some(v => v !== null)));

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

function element(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function swatch(colour) {
  const node = element("i", { class: "swatch" });
  node.style.background = rgb(colour);
  return node;
}

const textCell = (text, kind = "") => element("td", { class: `text ${kind}`, title: text }, text);

function fillTable(table, headings, rows) {
  table.replaceChildren(
    element("thead", {}, element("tr", {}, ...headings)),
    element("tbody", {}, ...rows),
  );
}

function fillSelect(select, titles) {
  select.replaceChildren(...titles.map(title => element("option", {}, title)));
}

/** Redraw a part of the page, and give the focus back to the button in the same place. */
function keepingFocus(parent, redraw) {
  const place = [...parent.querySelectorAll("button")].indexOf(document.activeElement);
  redraw();
  parent.querySelectorAll("button")[place]?.focus({ preventScroll: true });
}

/** Why a case is on show, and why its scores may be too good. */
function marksOf(one) {
  const marks = one.flattery.map(flag => flag.code.replace("_", " "));
  if (one.draw !== undefined) marks.push("random sample");
  if (one.isAsked) marks.push("asked for");
  return marks;
}

/** Each code once, with the structures that it is about. */
function flagSummary(flags) {
  return distinct(flags.map(flag => flag.code))
    .map(code => {
      const names = distinct(flags.filter(f => f.code === code && f.name).map(f => f.name));
      return names.length ? `${code} (${names.join(", ")})` : code;
    })
    .join(", ");
}

function quantile(sorted, share) {
  if (!sorted.length) return null;
  const place = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return below + (above - below) * (place % 1);
}

const ascending = values => Float64Array.from(values.filter(value => value != null)).sort();
