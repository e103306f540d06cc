// Keeping a run's page up to date: its changes, and the contents of what is in view.

const pointer = { isDown: false };

function drawNavigation() {
  byId("headline").prepend(el("nav", {}, link({}, "\u2190 All runs")));
}

// Someone who has scrolled to the end of a log stays at its end, and anyone else stays where they are.
function inPlace(pane, draw) {
  const { scrollTop } = pane, isAtEnd = scrollTop > 0 && scrollTop + pane.clientHeight >= pane.scrollHeight - 4;
  const opened = [...pane.querySelectorAll("details")].map((each) => each.open);
  draw();
  pane.querySelectorAll("details").forEach((each, place) => { each.open = opened[place] ?? false; });
  pane.scrollTop = isAtEnd ? pane.scrollHeight : scrollTop;
}

const isSelectingIn = (pane) => !getSelection().isCollapsed && pane.contains(getSelection().anchorNode);

// The summary is drawn again only if it reads differently, since that takes the focus from it.
let summaryDrawn;
function refreshSummary() {
  problems = listProblems();
  const listed = problems.slice(0, MORE_PROBLEMS).map(({ lane, status, text, aside }) => [lane.place, status, text, aside]);
  const now = JSON.stringify([run.status, run.reason, run.steps, run.output, problems.length, listed]);
  if (now !== summaryDrawn) drawSummary();
  summaryDrawn = now;
}

function redraw(update) {
  const changed = [...Object.values(update.states), ...Object.values(update.attempts)];
  drawHeadline();
  drawNavigation();
  sharePeriods();
  if (changed.length || update.status) {
    offerStatuses(changed);
    refreshSummary();
    drawForms(() => catchUp());
    fitWorkspace();
    setFolds();
    listRows();
    drawGraph();
  }
  drawTimeline();
}

// Says whether there is anything new.
async function fetchContents(owner) {
  const contents = await ask("/contents", { run: query.get("run"), attempt: owner === run ? "" : owner.id, seen: owner.contents?.mark ?? "" });
  const isNew = contents.mark !== owner.contents?.mark;
  if (isNew) owner.contents = contents;
  return isNew;
}

let detailDrawn;
async function refreshDetail() {
  // A row that was chosen before it began shows its attempt once there is one.
  if (choice.lane && !choice.attempt) choice.attempt = tellingAttempt(choice.lane);
  const { lane, attempt } = choice, pane = byId("detail");
  if (attempt) await fetchContents(attempt);
  const seconds = attempt?.status === "running" && Math.floor(run.now);
  const now = JSON.stringify([lane?.place, lane?.status, lane?.attempts.length, tally(lane?.children ?? []), attempt?.id,
    attempt?.status, attempt?.contents.mark, seconds, lane?.state.answer]);
  if (now === detailDrawn || isSelectingIn(pane) || pointer.isDown) return;
  detailDrawn = now;
  inPlace(pane, drawDetail);
}

function startOver() {
  for (const list of [states, attempts, periods, errors, topStates, lanes]) list.length = 0;
}

function takeUpdate(update) {
  const isAnew = update.edition !== run.edition, { lane, attempt } = choice, name = lane && fullName(lane);
  if (isAnew) startOver();
  absorb(update);
  if (isAnew) {
    choice.attempt = attempts.find((each) => each.id === attempt?.id);
    choice.lane = choice.attempt?.lane ?? lanes.find((each) => fullName(each) === name) ?? lanes[0];
    summaryDrawn = detailDrawn = undefined;
  }
  redraw(update);
}

// Nothing is drawn again between a press and its release, or the click would be lost.
addEventListener("pointerdown", () => { pointer.isDown = true; });
for (const type of ["pointerup", "pointercancel", "blur", "contextmenu"]) addEventListener(type, () => { pointer.isDown = false; });

const catchUp = keepUp(async () => {
  const update = await ask("/changes", { run: query.get("run"), edition: run.edition, revision: run.revision });
  if (pointer.isDown) return 0.1;
  if (update.revision !== run.revision || update.edition !== run.edition || run.status === "running") takeUpdate(update);
  await refreshDetail();
  const log = byId("run-log");
  if (!log.hidden && !isSelectingIn(log) && await fetchContents(run)) inPlace(log, drawRunLog);
  return run.status === "running" ? 0.4 : 1.5;
});

keepTheme();
drawNavigation();
drawForms(() => catchUp());
fitWorkspace();
byId("filter").placeholder = "Filter by name or error  ( / )";
watchers.selection.push(() => { detailDrawn = undefined; catchUp(); });
byId("tabs").addEventListener("click", () => catchUp());
