// The classes over the cohort: a table of all, and plots of one, drawn when they come into view.

const summary = (() => {
  const [WIDTH, RIGHT, TOP, FOOT] = [400, 384, 8, 36];
  const MOST_GROUPS = 12;
  const fair = cases.filter(one => !one.flattery.length);
  const isCompared = classes.some(one => one.compared);
  const pairs = [
    { key: "volume", title: "Volume", unit: " (ml)", format: millilitres },
    { key: "fat", title: "Fat fraction", unit: "", format: score },
  ].filter(({ key }) => classes.some(one => one[`${key}Limits`][0] !== null));

  function shape(tag, attributes, ...children) {
    const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
    return filled(node, attributes, children);
  }

  /** A linear scale from round values to pixels. */
  function axis(values, start, end) {
    const sorted = ascending(values);
    const margin = sorted[0] === sorted.at(-1) ? 0.05 * (Math.abs(sorted[0]) || 1) : 0;
    const [low, high] = [sorted[0] - margin, sorted.at(-1) + margin];
    const power = 10 ** Math.floor(Math.log10((high - low) / 5));
    const step = power * [1, 2, 5, 10].find(factor => factor * power * 5.001 >= high - low);
    const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
    const scale = value => start + ((end - start) * (value / step - first)) / (last - first);
    const tick = (_, at) => Number(((first + at) * step).toPrecision(10));
    return Object.assign(scale, { ticks: Array.from({ length: last - first + 1 }, tick) });
  }

  function dot(one, cx, cy, words) {
    const hint = shape("title", {}, `${one.name}: ${words}`);
    return shape("circle", { cx, cy, r: 3, onclick: () => review.visit(one) }, hint);
  }

  function figure(title, x, label, bottom, marks) {
    const ticks = x.ticks.flatMap(tick => [
      shape("path", { class: "grid", d: `M${x(tick)} ${TOP}V${bottom}` }),
      shape("text", { x: x(tick), y: bottom + 14 }, tick),
    ]);
    const middle = (x(x.ticks[0]) + RIGHT) / 2;
    const viewBox = `0 0 ${WIDTH} ${bottom + FOOT}`;
    const attributes = { role: "img", "aria-label": title, viewBox };
    const caption = shape("text", { x: middle, y: bottom + 29 }, label);
    const plot = shape("svg", attributes, ...ticks, caption, ...marks);
    plot.style.color = rgb(classes[byId("plot-class").selectedIndex].colour);
    return element("div", {}, element("h3", {}, title), plot);
  }

  /** Each group's name and cases. Many numbers make quartiles; of many words the rare join. */
  function groups() {
    const covariate = data.covariates[byId("plot-split").selectedIndex - 1];
    if (!covariate) return [["all", cases]];
    const cell = one => covariate.cells[one.rank - 1];
    const known = cases.filter(cell);
    const byValue = new Map(distinct(known.map(cell)).map(value => [value, []]));
    for (const one of known) byValue.get(cell(one)).push(one);
    let found = [...byValue].sort(([a], [b]) => collator.compare(a, b));
    if (found.length > MOST_GROUPS && known.every(one => Number.isFinite(Number(cell(one))))) {
      const number = one => Number(cell(one));
      const sorted = ascending(known.map(number));
      const cuts = [0.25, 0.5, 0.75].map(share => quantile(sorted, share));
      found = [0, 1, 2, 3]
        .map(part => known.filter(one => cuts.filter(cut => number(one) > cut).length === part))
        .filter(members => members.length)
        .map(members => [ascending(members.map(number)), members])
        .map(([own, members]) => [`${own[0]} to ${own.at(-1)}`, members]);
    } else if (found.length > MOST_GROUPS) {
      const rare = found.sort(([, a], [, b]) => b.length - a.length).splice(MOST_GROUPS - 1);
      found.push([`${rare.length} others`, rare.flatMap(([, members]) => members)]);
    }
    return [...found, ["not given", cases.filter(one => !cell(one))]];
  }

  /** A row of dots for each group, with a box from quartile to quartile. */
  function distribution({ key, title, format }, index, split) {
    const [left, height] = [110, split.length > 1 ? 34 : 70];
    const value = one => one[key][index];
    const counts = one => value(one) != null && !(key === "dice" && one.flattery.length);
    const rows = split.map(([name, all]) => [name, all.filter(counts)]).filter(([, m]) => m.length);
    if (!rows.length) return [];
    const x = axis(rows.flatMap(([, members]) => members.map(value)), left, RIGHT);
    const marks = rows.flatMap(([name, members], row) => {
      const [top, inner] = [TOP + row * height + 5, height - 10];
      const sorted = ascending(members.map(value));
      const [low, middle, high] = [0.25, 0.5, 0.75].map(share => x(quantile(sorted, share)));
      const short = name.length > 12 ? `${name.slice(0, 11)}…` : name;
      const hint = shape("title", {}, `${name}: median ${format(quantile(sorted, 0.5))}`);
      const place = { class: "y", x: left - 8, y: top + inner / 2 };
      const d = `M${low} ${top}H${high}v${inner}H${low}zM${middle} ${top}v${inner}`;
      return [
        ...members.map((one, at) =>
          dot(one, x(value(one)), top + inner * ((0.5 + 0.618 * at) % 1), format(value(one))),
        ),
        shape("path", { class: "box", d }),
        shape("text", place, `${short} (${members.length})`, hint),
      ];
    });
    return [figure(title, x, "the box holds the middle half", TOP + rows.length * height, marks)];
  }

  function blandAltman({ key, title, unit, format }, index) {
    const [left, bottom] = [60, 180];
    const points = fair
      .filter(one => one.dice[index] != null)
      .map(one => [one, ...one[`${key}Pair`].map(values => values[index])])
      .filter(([, mask, labels]) => mask != null && labels != null)
      .map(([one, mask, labels]) => ({ one, mean: (mask + labels) / 2, gap: mask - labels }));
    if (!points.length) return [];
    const levels = classes[index][`${key}Limits`].filter(level => level !== null);
    const x = axis(points.map(point => point.mean), left, RIGHT);
    const y = axis([0, ...levels, ...points.map(point => point.gap)], bottom, TOP);
    const line = (at, kind) => shape("path", { class: kind, d: `M${left} ${y(at)}H${RIGHT}` });
    const turned = { transform: `translate(10 ${bottom / 2}) rotate(-90)` };
    const marks = [
      ...y.ticks.map(tick => line(tick, "grid")),
      ...y.ticks.map(tick => shape("text", { class: "y", x: left - 5, y: y(tick) }, tick)),
      shape("text", turned, `mask − labels${unit}`),
      ...points.map(({ one, mean, gap }) => dot(one, x(mean), y(gap), format(gap))),
      ...levels.map((level, at) => line(level, at ? "limit" : "bias")),
    ];
    return [figure(`${title}: Bland–Altman`, x, `mean of the two${unit}`, bottom, marks)];
  }

  function plot() {
    const index = byId("plot-class").selectedIndex;
    if (index < 0) return;
    const split = groups();
    byId("plots").replaceChildren(
      ...measures.flatMap(measure => distribution(measure, index, split)),
      ...pairs.flatMap(pair => blandAltman(pair, index)),
    );
    [...byId("classes").tBodies[0].rows].forEach((row, at) =>
      row.setAttribute("aria-current", at === index),
    );
  }

  function limits([bias, lower, upper], format) {
    const signed = value => (value > 0 ? "+" : "") + format(value);
    return signed(bias) + (lower === null ? "" : ` (${signed(lower)} to ${signed(upper)})`);
  }

  function tabulate() {
    const median = (key, at) => quantile(ascending(cases.map(one => one[key][at])), 0.5);
    const columns = [
      ...measures
        .filter(({ key }) => key !== "dice")
        .map(({ key, title, format }) => [`${title}, median`, (_, at) => format(median(key, at))]),
      ["Flagged", ({ name }) => cases.filter(one => one.flags.some(f => f.name === name)).length],
      ["Touch border", ({ name }) => cases.filter(one => one.atEdge.includes(name)).length],
    ];
    if (isCompared) {
      columns.push(["Compared", own => own.compared], ["Dice, mean", own => score(own.dice)]);
    }
    for (const { key, title, unit, format } of pairs) {
      columns.push([`${title}${unit}: bias (95% limits)`, o => limits(o[`${key}Limits`], format)]);
    }
    const rows = classes.map((own, at) => {
      const onclick = () => {
        byId("plot-class").selectedIndex = at;
        plot();
      };
      const name = element("button", { onclick }, swatch(own.colour), own.name);
      const cells = columns.map(([, value]) => element("td", {}, value(own, at)));
      return element("tr", {}, element("td", { class: "text" }, name), ...cells);
    });
    const headings = columns.map(([title]) => element("th", {}, title));
    fillTable(byId("classes"), [element("th", { class: "text" }, "Class"), ...headings], rows);
  }

  function start() {
    const unfair = cases.filter(one => one.dice.length && one.flattery.length).length;
    byId("left-out").textContent = unfair
      ? `Dice and agreement leave out ${count(unfair, "case")} that would flatter the model: ` +
        "training scans, edited masks and adopted labels." +
        (isCompared ? "" : " None is left to compare: use test cases, or hqrf crossval.")
      : "";
    fillSelect(byId("plot-class"), classes.map(one => one.name));
    fillSelect(byId("plot-split"), ["nothing", ...data.covariates.map(one => one.heading)]);
    byId("plot-split").parentNode.hidden = !data.covariates.length;
    for (const id of ["plot-class", "plot-split"]) byId(id).addEventListener("change", plot);
    tabulate();
    const watcher = new IntersectionObserver(seen => {
      if (!seen.some(entry => entry.isIntersecting)) return;
      watcher.disconnect();
      plot();
    });
    watcher.observe(byId("summary"));
  }

  return { start };
})();
