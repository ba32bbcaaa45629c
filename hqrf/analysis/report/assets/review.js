// The open case: its figures and flags by structure, and the verdict on it or on one of them.

const review = (() => {
  let current = null;
  let selected = 0; // a class index, or 0 for the whole case
  const target = () => (selected ? classes[selected - 1].name : "");

  function open(one) {
    if (one !== current) {
      current = one;
      viewer.open(one);
      select(0);
    }
    table.follow(one);
    showPlace();
    try {
      history.replaceState(one.name, ""); // to come back to it after a reload
    } catch {
      // Some browsers limit how often.
    }
  }

  function showPlace() {
    const listed = table.listed();
    const place = listed.indexOf(current);
    const facts = [
      place >= 0 && `${place + 1} of ${listed.length}`,
      `rank ${current.rank}`,
      current.meanDice !== null && `Dice ${score(current.meanDice)}`,
      current.meanConfidence !== null && `confidence ${score(current.meanConfidence)}`,
      `source: ${current.source}`,
      ...marksOf(current),
    ];
    byId("case-name").textContent = current.name;
    byId("case-facts").textContent = facts.filter(Boolean).join(" · ");
    byId("previous").disabled = place <= 0;
    byId("next").disabled = place === listed.length - 1;
  }

  function step(by) {
    const listed = table.listed();
    const next = listed[listed.indexOf(current) + by];
    if (next) open(next);
  }

  function select(index) {
    selected = index;
    viewer.select(index);
    draw();
    const row = byId("structures").tBodies[0].rows[index];
    const box = byId("structures").parentNode;
    const least = row.offsetTop + row.offsetHeight - box.clientHeight;
    box.scrollTop = clamp(box.scrollTop, least, row.offsetTop - 2 * row.offsetHeight);
  }

  function structureRow(index, shown) {
    const own = classes[index - 1];
    const name = own?.name ?? "";
    const said = verdicts.on(current, name);
    const label = own ? [swatch(own.colour), name] : ["whole case"];
    const flags = distinct(current.flags.filter(flag => flag.name === name).map(flag => flag.code));
    const means = { dice: current.meanDice, confidence: current.meanConfidence };
    const figure = key => (own ? current[key][index - 1] : means[key]);
    const button = element("button", { onclick: () => select(index) }, ...label);
    return element(
      "tr",
      { "aria-current": index === selected },
      element("td", { class: "text" }, button),
      textCell([said.words, said.note && "✎"].filter(Boolean).join(" "), said.verdict),
      ...shown.map(({ key, format }) => element("td", {}, format(figure(key)))),
      textCell(current.atEdge.includes(name) ? "yes" : ""),
      textCell(flags.join(", "), "flags"),
    );
  }

  function flagItems() {
    const item = kind => flag => {
      const about = flag.name ? [element("b", {}, flag.name), ": "] : [];
      const title = `${flag.code}: ${flag.meaning}`;
      return element("li", { class: kind, title }, ...about, flag.message);
    };
    const isAbout = flag => !selected || ["", target()].includes(flag.name);
    return [
      ...current.flags.filter(isAbout).map(item("flags")),
      ...[...current.flattery, ...current.remarks].filter(isAbout).map(item("note")),
    ];
  }

  function showNote() {
    const { note } = verdicts.on(current, target());
    if (byId("note").value !== note) byId("note").value = note;
  }

  function draw() {
    const said = verdicts.on(current, target());
    byId("target").textContent = target() || "Whole case";
    for (const button of byId("verdict").children) {
      if (button.value) button.setAttribute("aria-pressed", button.value === said.verdict);
    }
    showNote();
    byId("case-flags").replaceChildren(...flagItems());
    const shown = measures.filter(({ key }) => current[key].length);
    const heading = kind => title => element("th", { class: kind }, title);
    const headings = [
      ...["Structure", "Verdict"].map(heading("text")),
      ...shown.map(one => one.title).map(heading(null)),
      ...["Touches border", "Flags"].map(heading("text")),
    ];
    const rows = Array.from({ length: classes.length + 1 }, (_, at) => structureRow(at, shown));
    keepingFocus(byId("structures"), () => fillTable(byId("structures"), headings, rows));
  }

  const give = verdict => verdicts.give(current, target(), verdict);

  for (const button of byId("verdict").children) {
    button.addEventListener("click", () => give(button.value));
  }
  byId("note").addEventListener("input", event =>
    verdicts.annotate(current, target(), event.target.value),
  );
  byId("previous").addEventListener("click", () => step(-1));
  byId("next").addEventListener("click", () => step(1));

  return {
    open,
    draw,
    give,
    step,
    select,
    showNote,
    showPlace,
    nextStructure: by => select((selected + by + classes.length + 1) % (classes.length + 1)),

    /** Open a case, and bring it before the eyes and the keys. */
    visit(one = current) {
      open(one);
      byId("review").focus({ preventScroll: true });
      byId("review").scrollIntoView();
    },
  };
})();
