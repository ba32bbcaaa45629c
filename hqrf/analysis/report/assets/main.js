// The state of the review as a whole, the keys, and the start.

/** Wilson's 95% interval of a proportion. */
function wilson(hits, n) {
  const z = 1.96;
  const middle = (hits + z ** 2 / 2) / (n + z ** 2);
  const reach = (z * Math.sqrt((hits * (n - hits)) / n + z ** 2 / 4)) / (n + z ** 2);
  return [Math.max(middle - reach, 0), Math.min(middle + reach, 1)];
}

function showRate() {
  const outcomes = cases.filter(one => one.draw !== undefined).map(outcomeOf);
  if (!outcomes.length) return;
  const judged = outcomes.filter(Boolean).length;
  const wrong = outcomes.filter(outcome => outcome === "wrong").length;
  const percent = share => `${(100 * share).toFixed(1)}%`;
  let words = `Random sample: ${judged} of ${outcomes.length} judged`;
  if (judged) {
    const interval = wilson(wrong, judged).map(percent).join(" to ");
    words += `, ${wrong} to edit or rejected. Error rate ${percent(wrong / judged)}`;
    words += ` (95% interval ${interval})`;
    if (judged < outcomes.length) words += ", provisional until all are judged";
  }
  const onclick = () => {
    table.listSample();
    review.visit();
  };
  byId("rate").replaceChildren(`${words}. `, element("button", { onclick }, "Review the sample"));
  byId("rate").hidden = false;
}

function showState() {
  const { pending, isUnsafe, overruled, foreign } = verdicts.state();
  const judged = `${cases.filter(outcomeOf).length} of ${count(cases.length, "case")} judged`;
  const waiting = pending ? ` · ${count(pending, "change")} not yet downloaded` : "";
  byId("status").textContent = judged + waiting + (isUnsafe ? " · not stored" : "");
  byId("status").className = pending || isUnsafe ? "pending" : "";
  const some = entries =>
    entries.slice(0, 3).map(entry => `${entry.case} ${entry.name}`.trim()).join(", ") +
    (entries.length > 3 ? ", …" : "");
  const notices = [
    isUnsafe && [
      "This browser does not store the verdicts: they are lost when the page closes or reloads. " +
        "Download qc.csv before that.",
    ],
    overruled.length && [
      `${data.ledger.fileName} is newer, and overrules ${count(overruled.length, "verdict")} ` +
        `stored in this browser (${some(overruled)}). `,
      element("button", { onclick: verdicts.restoreOverruled }, "Use the browser's"),
    ],
    foreign.length && [
      `The download leaves out ${count(foreign.length, "stored verdict")} on classes that this ` +
        `page does not have (${some(foreign)}).`,
    ],
  ];
  byId("notices").replaceChildren(
    ...notices.filter(Boolean).map(parts => element("p", { class: "warning" }, ...parts)),
  );
  showRate();
}

const pageKeys = new Map([
  ["d", verdicts.download],
  ["/", () => byId("search").focus()],
]);
const reviewKeys = new Map([
  ["arrowleft", () => review.step(-1)],
  ["arrowright", () => review.step(1)],
  ["arrowup", () => viewer.step(1)],
  ["arrowdown", () => viewer.step(-1)],
  ["c", event => viewer.nextChannel(event.shiftKey ? -1 : 1)],
  ["+", () => viewer.brighten(1)],
  ["=", () => viewer.brighten(1)],
  ["-", () => viewer.brighten(-1)],
  ["o", viewer.toggleOutlines],
  ["f", () => byId("fill").click()],
  ["l", () => byId("reference").click()],
  ["j", () => review.nextStructure(1)],
  ["k", () => review.nextStructure(-1)],
  ["w", () => review.select(0)],
  ["a", () => review.give("accept")],
  ["e", () => review.give("edit")],
  ["r", () => review.give("reject")],
  ["x", () => review.give("")],
  ["n", () => byId("note").focus()],
]);

/** A key must not judge a case that is scrolled out of sight. */
function isReviewInView() {
  const { top, bottom } = byId("review").getBoundingClientRect();
  return Math.min(bottom, innerHeight) - Math.max(top, 0) > Math.min(bottom - top, innerHeight) / 3;
}

document.addEventListener("keydown", event => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
  if (event.target.matches("textarea, select, #search")) {
    if (event.key === "Escape") {
      event.preventDefault(); // or the search would be emptied
      review.visit();
    }
    return;
  }
  const key = event.key.toLowerCase();
  const action = pageKeys.get(key) ?? (isReviewInView() && reviewKeys.get(key));
  if (!action || (event.repeat && pageKeys.has(key))) return;
  event.preventDefault();
  action(event);
});

byId("download").addEventListener("click", verdicts.download);
review.open(cases.find(one => one.name === history.state) ?? cases[0]);
summary.start();
showState();

verdicts.onChange(isMoreThanWording => {
  review.showNote();
  if (!isMoreThanWording) return;
  review.draw();
  table.draw();
  showState();
});
