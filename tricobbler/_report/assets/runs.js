// The store's runs, the most recently active first.

const MORE_RUNS = 50;
let listing = takeOverPage(), mostRuns = MORE_RUNS;
const chosenRuns = [], runRows = new Map();
const COLUMNS = ["Run", "Workflow", "Status", "States", "Started (UTC)", "Took", "Tokens", "Cost", ""];
const runsBody = el("tbody"), whenEmpty = el("p.empty", {}, "There are no runs here yet. ", el("code", {}, "tricobbler run"), " starts one, and it will show by itself.");
const showMore = button("", () => { mostRuns += MORE_RUNS; refreshRuns(); }, {}, "Show older runs");
const compareChosen = button("", () => {
  const [older, newer] = chosenRuns.map((id) => listing.runs.find((each) => each.id === id)).sort((a, b) => a.started - b.started);
  location.href = address("/", { run: newer.id, against: older.id });
}, {}, "Compare the two ticked");

function choose(id, isChosen) {
  if (chosenRuns.includes(id)) chosenRuns.splice(chosenRuns.indexOf(id), 1);
  if (isChosen) chosenRuns.push(id);
  chosenRuns.splice(0, chosenRuns.length - 2);
  for (const [other, row] of runRows) row.querySelector("input").checked = chosenRuns.includes(other);
  compareChosen.disabled = chosenRuns.length < 2;
}

function progress(counts) {
  const all = Object.values(counts).reduce((sum, each) => sum + each, 0);
  const share = (status) => counts[status] && el("span", { "data-status": status, style: { width: `${(100 * counts[status]) / all}%` } });
  const title = Object.entries(counts).map(([status, number]) => `${number} ${status}`).join(", ");
  return el("div.progress", { title }, el("div.meter", {}, ["succeeded", "skipped", "failed", "waiting", "running"].map((status) => share(status) || undefined)),
    `${figure(counts.succeeded ?? 0)}/${figure(all)}`);
}

// What goes in each cell but the first two. A cell is filled again only when its text has changed.
function cellsOf(each) {
  if (each.problem) return [el("span.dim", {}, each.problem), badge(each.status)];
  const [prompt, completion, requests, unreported, , , cost, priced] = each.tokens;
  const before = listing.runs.filter((other) => other.workflow === each.workflow && other.started < each.started)
    .sort((a, b) => b.started - a.started)[0];
  return [
    each.workflow,
    [badge(each.status), each.questions > 0 && el("span.asks", {}, count(each.questions, "question"))],
    progress(each.states), moment(each.started), span(each.seconds),
    [requests > unreported ? figure(prompt + completion) : requests ? "unknown" : "", each.cached > 0 && el("span.small", {}, ` ${figure(each.cached)} cached`)],
    priced ? (priced < requests ? "\u2265" : "") + dollars(cost) : requests ? "unknown" : "",
    before && link({ run: each.id, against: before.id }, "Compare with the one before"),
  ];
}

function rowOf({ id }) {
  const tick = el("input", { type: "checkbox", "aria-label": `Compare ${id}`, onchange: () => choose(id, tick.checked) });
  return el("tr", {}, el("td", {}, tick), el("th", { scope: "row" }, link({ run: id }, id)), COLUMNS.slice(1).map(() => el("td")));
}

function drawRuns() {
  const shown = new Set(listing.runs.map((each) => each.id));
  for (const [id, row] of runRows) if (!shown.has(id)) { choose(id, false); row.remove(); runRows.delete(id); }
  listing.runs.forEach((each, place) => {
    if (!runRows.has(each.id)) runRows.set(each.id, rowOf(each));
    const row = runRows.get(each.id), cells = cellsOf(each);
    [...row.cells].slice(2).forEach((cell, column) => {
      const fresh = el("td", {}, cells[column]);
      if (!fresh.isEqualNode(cell)) cell.replaceWith(fresh);
    });
    if (runsBody.rows[place] !== row) runsBody.insertBefore(row, runsBody.rows[place] ?? null);
  });
  whenEmpty.hidden = listing.total > 0;
  runsBody.parentNode.hidden = compareChosen.hidden = !listing.total;
  showMore.hidden = listing.total <= listing.runs.length;
  fill(byId("headline"), el("div.title", {}, el("h1", {}, "Runs")),
    el("p.facts", {}, el("span", {}, `${count(listing.total, "run")} in ${listing.store}`)));
}

document.title = "Runs";
compareChosen.disabled = true;
fill(byId("extra"), el("section.card.runs", { "aria-label": "Runs" },
  el("table", {}, el("thead", {}, el("tr", {}, el("td"), COLUMNS.map((name) => el(name ? "th.caption" : "td", {}, name)))), runsBody), whenEmpty),
el("div.actions", {}, compareChosen, showMore));
drawRuns();
const refreshRuns = keepUp(async () => {
  listing = await ask("/runs", { most: mostRuns });
  drawRuns();
  return 1;
});
