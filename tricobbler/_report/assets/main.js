// The page's controls, and its start.

function showView(name) {
  for (const tab of byId("tabs").children) {
    tab.setAttribute("aria-pressed", tab.dataset.view === name);
    byId(tab.dataset.view).hidden = tab.dataset.view !== name;
  }
  byId("filter").disabled = byId("status").disabled = name === "run-log";
  ({ timeline: revealSelection, graph: drawGraph, "run-log": drawRunLog })[name]();
}

function focusView() {
  document.querySelector(".view:not([hidden]) [tabindex='0'], #run-log:not([hidden])")?.focus();
}

function offerStatuses(things) {
  const offered = [...byId("status").options].map((option) => option.value);
  const statuses = [...new Set(things.map((each) => each.status))].filter((each) => !offered.includes(each));
  byId("status").append(...statuses.sort().map((each) => el("option", {}, each)));
}

function setUpFilter() {
  const filter = byId("filter"), status = byId("status");
  offerStatuses([...lanes, ...attempts]);
  filter.oninput = status.onchange = () => {
    Object.assign(choice, { words: filter.value.toLowerCase().split(/\s+/).filter(Boolean), status: status.value });
    announce("filter");
  };
  filter.onkeydown = (event) => {
    if (event.key !== "Enter" && event.key !== "ArrowDown") return;
    event.preventDefault();
    const first = rows.find(matches);
    if (first) selectLane(first);
    focusView();
  };
  document.onkeydown = (event) => {
    if (event.target === filter || event.target.form || event.ctrlKey || event.metaKey) return;
    if (event.key === "Escape") focusView();
    if (event.key === "/") { event.preventDefault(); filter.focus(); filter.select(); }
  };
}

// The address names the selected attempt, so that a link or a reload comes back to it.
function selectFromAddress() {
  const named = attempts.find((attempt) => `#${attempt.id}` === location.hash);
  if (named) selectAttempt(named);
  return Boolean(named);
}

function rememberInAddress() {
  let timer;
  // Browsers limit how often the address may change, and a held arrow key would pass that limit.
  watchers.selection.push(() => {
    clearTimeout(timer);
    timer = setTimeout(() => history.replaceState(null, "", `#${choice.attempt?.id ?? ""}`), 300);
  });
  onhashchange = selectFromAddress;
}

function fitWorkspace() {
  byId("workspace").style.setProperty("--above", `${byId("workspace").offsetTop}px`);
}

setUpTheme();
// Rows that swap places as they end are hard to follow.
if (isLive && run.status === "running") byId("failures-first").checked = false;
drawHeadline();
drawSummary();
fitWorkspace();
onresize = fitWorkspace;
setUpFilter();
setUpTimeline();
setUpGraph();
watchers.selection.push(drawDetail);
for (const tab of byId("tabs").children) tab.onclick = () => showView(tab.dataset.view);
showView("timeline");
if (!selectFromAddress()) {
  if (problems.length) selectProblem(problems[0]);
  else if (rows.length) selectLane(rows[0]);
  else drawDetail();
}
rememberInAddress();
