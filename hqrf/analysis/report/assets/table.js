// The table of cases. One page of it is in the document at a time, however large the cohort.

const table = (() => {
  const PAGE_ROWS = 25;
  const filters = [
    { title: "all cases", keeps: () => true },
    { title: "those with pictures", keeps: one => one.hasPictures },
    { title: "flagged", keeps: one => one.flags.length },
    { title: "the random sample", keeps: one => one.draw !== undefined, order: one => one.draw },
    { title: "asked for", keeps: one => one.isAsked },
  ].filter(filter => cases.some(filter.keeps));
  filters.push(
    { title: "not yet judged", keeps: one => !outcomeOf(one) },
    { title: "to edit or rejected", keeps: one => outcomeOf(one) === "wrong" },
  );

  const text = (title, value, kind) => ({ title, value, kind, isText: true });
  const rank = { title: "Rank", value: one => one.rank, format: String };
  const name = text("Case", one => one.name);
  const leading = [
    rank,
    name,
    text("Verdict", verdictSummary),
    text("Flags", one => flagSummary(one.flags), "flags"),
    ...[
      text("Marks", one => marksOf(one).join(", "), "note"),
      { title: "Dice", value: one => one.meanDice, format: score },
      { title: "Confidence", value: one => one.meanConfidence, format: score },
    ].filter(column => cases.some(one => !isBlank(column.value(one)))),
  ];
  const measure = () => measures[byId("measure").selectedIndex];
  const perClass = classes.map((one, index) => ({
    title: one.name.replaceAll("_", "_\u200b"), // where a long heading may break
    value: own => own[measure().key][index],
    format: value => measure().format(value),
  }));
  const trailing = [
    text("Touches border", one => one.atEdge.join(", ")),
    text("Source", one => one.source),
    text("Remarks", one => flagSummary(one.remarks), "note"),
    ...data.covariates.map(({ heading, cells }) => text(heading, one => cells[one.rank - 1])),
  ];
  const columns = [...leading, ...perClass, ...trailing];
  const searched = columns.filter(column => column.isText);

  let [sorted, sign] = [rank, 1];
  let listed = cases;
  let page = 0;
  let current = null;

  function isBlank(value) {
    return value == null || value === "";
  }

  /** Not run when a verdict is given, so that a case stays in its place while it is judged. */
  function list() {
    const filter = filters[byId("filter").selectedIndex];
    const wanted = byId("search").value.trim().toLowerCase();
    const matches = one => searched.some(({ value }) => value(one).toLowerCase().includes(wanted));
    const compare = sorted?.isText ? collator.compare : (a, b) => a - b;
    listed = cases
      .filter(one => filter.keeps(one) && (!wanted || matches(one)))
      .map(one => [(sorted?.value ?? filter.order)(one), one])
      .sort(([a], [b]) => isBlank(a) - isBlank(b) || (isBlank(a) ? 0 : sign * compare(a, b)))
      .map(([, one]) => one);
    page = 0;
    draw();
  }

  function heading(column) {
    const onclick = () => {
      [sorted, sign] = [column, sorted === column ? -sign : 1];
      list();
      review.showPlace();
    };
    const order = sorted === column ? (sign > 0 ? "ascending" : "descending") : null;
    const attributes = { class: column.isText ? "text" : null, "aria-sort": order };
    return element("th", attributes, element("button", { onclick }, column.title));
  }

  function cell(column, one) {
    const value = column.value(one);
    if (column === name) {
      const button = element("button", { onclick: () => review.visit(one) }, value);
      return element("td", { class: "text", title: value }, button);
    }
    return column.isText ? textCell(value, column.kind) : element("td", {}, column.format(value));
  }

  function draw() {
    const start = page * PAGE_ROWS;
    const shown = listed.slice(start, start + PAGE_ROWS);
    const rows = shown.map(one =>
      element("tr", { "aria-current": one === current }, ...columns.map(own => cell(own, one))),
    );
    keepingFocus(byId("cases"), () => fillTable(byId("cases"), columns.map(heading), rows));
    const range = shown.length ? `${start + 1}–${start + shown.length} of ` : "";
    byId("page-name").textContent = range + count(listed.length, "case");
    byId("page-back").disabled = page === 0;
    byId("page-on").disabled = start + PAGE_ROWS >= listed.length;
  }

  function turn(step) {
    page += step;
    draw();
  }

  function narrow() {
    list();
    if (listed.length) review.open(listed[0]);
    else review.showPlace();
  }

  function applyFilter() {
    // The sample is reviewed as it was drawn, so that any first part of it is a sample too.
    [sorted, sign] = [filters[byId("filter").selectedIndex].order ? null : rank, 1];
    narrow();
  }

  fillSelect(byId("filter"), filters.map(filter => filter.title));
  fillSelect(byId("measure"), measures.map(one => one.title));
  byId("filter").addEventListener("change", applyFilter);
  byId("measure").addEventListener("change", list);
  byId("search").addEventListener("input", narrow);
  byId("search").addEventListener("keydown", event => {
    if (event.key === "Enter" && listed.length) review.visit(listed[0]);
  });
  byId("page-back").addEventListener("click", () => turn(-1));
  byId("page-on").addEventListener("click", () => turn(1));

  return {
    draw,
    listed: () => listed,

    follow(one) {
      current = one;
      if (listed.includes(one)) page = Math.floor(listed.indexOf(one) / PAGE_ROWS);
      draw();
    },

    listSample() {
      byId("search").value = "";
      byId("filter").selectedIndex = filters.findIndex(filter => filter.order);
      applyFilter();
    },
  };
})();
