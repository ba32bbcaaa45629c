"""The page's style and behaviour. The page reads well without the script."""

STYLE = """
body { margin: 0 auto; max-width: 1240px; padding: 0 24px 48px; color: #1d2430; background: #fff;
  font: 15px/1.45 system-ui, sans-serif; }
h1 { margin: 24px 0 4px; font-size: 24px; overflow-wrap: anywhere; }
h2 { margin: 28px 0 6px; font-size: 19px; }
h3 { margin: 0 0 4px; font-size: 16px; overflow-wrap: anywhere; }
p { margin: 4px 0; }
a { color: #1556b0; }
.note { color: #5a6473; }
.flags, .failures { color: #a3281c; }
ul { margin: 6px 0; padding: 0 0 0 22px; overflow-wrap: anywhere; }
.swatch { display: inline-block; width: 12px; height: 12px; margin-right: 6px; border-radius: 3px; }
#search { margin: 4px 0 8px; padding: 5px 8px; width: 260px; font: inherit; }

.scroll { max-height: 400px; overflow: auto; border: 1px solid #d9dee6; border-radius: 6px; }
table { width: 100%; border-collapse: collapse; font-size: 14px;
  font-variant-numeric: tabular-nums; }
th, td { padding: 4px 8px; text-align: right; }
.text { text-align: left; }
th:first-child, td:nth-child(2) { white-space: nowrap; }
th { position: sticky; top: 0; background: #eef1f6; vertical-align: bottom; }
th button { all: unset; cursor: pointer; }
th button:focus-visible { outline: 2px solid #1556b0; }
th[aria-sort=ascending] button::after { content: " ▲"; }
th[aria-sort=descending] button::after { content: " ▼"; }
td { border-top: 1px solid #eef1f6; }

.classes { display: grid; grid-template-columns: repeat(auto-fill, minmax(280px, 1fr)); gap: 20px; }
.classes p { font-size: 13px; }
svg text { font-size: 11px; fill: #5a6473; text-anchor: middle; }
svg text.y { text-anchor: end; dominant-baseline: middle; }
svg circle { fill: currentColor; fill-opacity: .75; stroke: #1d2430; stroke-width: .4; }
svg .grid { stroke: #e3e7ee; }
svg .bias, svg .limit { stroke: #1d2430; }
svg .limit { stroke-dasharray: 4 3; }

.legend { position: sticky; top: 0; z-index: 1; display: flex; flex-wrap: wrap; gap: 2px 16px;
  padding: 8px 0; background: #fff; border-bottom: 1px solid #d9dee6; }
article { padding: 12px 0; border-bottom: 1px solid #d9dee6; scroll-margin-top: 64px; }
article h3 .note { margin-left: 12px; font-weight: normal; }
.views { display: inline-flex; flex-wrap: wrap; align-items: center; background: #000;
  gap: 0 16px; border-radius: 6px; }
figure { position: relative; margin: 0; padding: 20px; color: #e6e9ef; font-size: 12px; }
figure img { display: block; }
figure .overlay { position: absolute; top: 20px; left: 20px; }
figure b { position: absolute; width: 20px; line-height: 20px; text-align: center; }
figure .left, figure .right { top: calc(50% - 10px); }
figure .top, figure .bottom { left: calc(50% - 10px); }
.left { left: 0; } .right { right: 0; } .top { top: 0; } .bottom { bottom: 0; }
.bare .overlay { visibility: hidden; }
"""

SCRIPT = """
const table = document.querySelector("#cases");
const rows = [...table.tBodies[0].rows];
const headers = [...table.tHead.rows[0].cells];
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(header) {
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const compare = header.classList.contains("text") ? collator.compare : (a, b) => a - b;
  const keyed = rows.map(row => [row.cells[header.cellIndex].textContent, row]);
  keyed.sort(([a], [b]) => (a === "") - (b === "") || sign * compare(a, b));
  table.tBodies[0].replaceChildren();
  table.tBodies[0].append(...keyed.map(([, row]) => row));
  headers.forEach(other => other.removeAttribute("aria-sort"));
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

headers.forEach(header => header.addEventListener("click", () => sortBy(header)));
document.querySelector("#search").addEventListener("input", event => {
  const wanted = event.target.value.toLowerCase();
  for (const row of rows) {
    const texts = [...row.querySelectorAll(".text")].map(cell => cell.textContent.toLowerCase());
    row.hidden = !texts.some(text => text.includes(wanted));
  }
});
document.querySelector("#masks")?.addEventListener("change", event => {
  document.body.classList.toggle("bare", !event.target.checked);
});
"""
