// The top of the page: how the run stands, what went wrong and what to type next.

const FIRST_PROBLEMS = 5;
const MORE_PROBLEMS = 50;

function tally(things) {
  const counts = new Map();
  for (const { status } of things) counts.set(status, (counts.get(status) ?? 0) + 1);
  return [...counts].map(([status, number]) => `${figure(number)} ${status}`).join(", ");
}

function drawHeadline() {
  const worked = periods.reduce((sum, period) => sum + period.end - period.start, 0);
  const facts = periods.length && [
    `Started ${moment(periods[0].start)} UTC`,
    `Ran for ${span(worked)}` + (periods.length > 1 ? ` with ${count(periods.length - 1, "resume")}` : ""),
    `${count(topStates.length, "state")}: ${tally(topStates)}`,
    count(attempts.length, "attempt") + (run.cached ? `, ${figure(run.cached)} from the cache` : ""),
    run.tokens[2] > 0 && tokenCount(run.tokens),
  ];
  document.title = `${run.id}: ${run.status}`;
  fill(byId("headline"),
    el("div.title", {}, el("h1", {}, run.workflow || run.id), badge(run.status),
      el("span.dim", {}, `run ${run.id}`, run.version && ` \u00b7 version ${run.version}`)),
    el("p.facts", {}, (facts || []).map((fact) => fact && el("span", {}, fact))));
}

function lastWords(attempt) {
  const line = flatText(attempt?.log).trimEnd().split("\n").at(-1).replace(LOG_PREFIX, "");
  return line && `Last logged: ${oneLine(line, 160)}`;
}

// What is wrong with a state, if anything: a status, the attempt to look at, and words for it.
function problemOf(state) {
  const { lane, status, error, telling } = state;
  const problem = (shown, attempt, text, aside) => ({ lane, status: shown, attempt, text, aside });
  if (status === "removed" || state.form) return undefined;
  // What an instance only passes on is listed for the inner state itself.
  const isInner = (child) => child.isState && child.status === (status === "succeeded" ? "failed" : status);
  if (descendants(lane).some(isInner)) return undefined;
  if (status === "waiting") return problem(status, undefined, oneLine(state.question, 240), explanation(state));
  if (status === "interrupted") {
    const attempt = tellingAttempt(lane), parts = state.items === undefined ? "Workers" : "Items";
    const aside = lane.children.length ? `${parts}: ${tally(lane.children)}` : lastWords(attempt);
    return problem(status, attempt, "Cut off by the crash.", aside);
  }
  if (error) {
    const skipped = state.neededBy.filter((each) => each.status === "skipped").length;
    const tries = lane.attempts.length > 1 && count(lane.attempts.length, "attempt");
    const aside = [state.reason ?? tries, skipped && `${count(skipped, "dependent")} skipped`];
    return problem(status, tellingAttempt(lane), oneLine(error.message, 240), aside.filter(Boolean).join("; "));
  }
  if (status === "failed" || status === "cancelled") return problem(status, tellingAttempt(lane), state.reason);
  if (telling?.isDamaged) return problem("damaged", telling, "Its attachment is damaged or missing.");
  const failed = descendants(lane).filter((child) => child.status === "failed" && !isSuperseded(child))
    .map(tellingAttempt);
  if (!failed.length) return undefined;
  const what = `${count(failed.length, failed[0].role)} failed: ${oneLine(failed[0].error?.message, 200)}`;
  return problem("partial", failed[0], what, status === "succeeded" && "the state succeeded all the same");
}

// The first few include one of each status, so that many failures do not hide what a crash cut off.
function listProblems() {
  const worstFirst = (a, b) => (URGENCY[a.status] ?? CALM) - (URGENCY[b.status] ?? CALM);
  const all = states.map(problemOf).filter(Boolean).sort(worstFirst);
  const leaders = new Map([...all].reverse().map((problem) => [problem.status, problem]));
  const first = new Set([...new Set([...leaders.values(), ...all])].slice(0, Math.max(FIRST_PROBLEMS, leaders.size)));
  return [...all.filter((problem) => first.has(problem)), ...all.filter((problem) => !first.has(problem))];
}

let problems = listProblems();

function selectProblem({ lane, attempt }) {
  select(attempt?.lane ?? lane, attempt);
}

function verdicts() {
  const last = periods.at(-1);
  return [
    run.isJournalDamaged && "The journal is damaged. This page shows the run up to the damage.",
    !last && "The journal holds no start: the process died before any state began.",
    last && run.status === "crashed" && !run.isJournalDamaged &&
      `The process died before the end of the run. Its last sign of life was at ${moment(last.end)} UTC.`,
    run.status === "running" && !isLive && `The run was still going when this page was written, at ${moment(run.now)} UTC.`,
    run.reason && `Reason: ${run.reason}`,
  ].filter(Boolean);
}

function problemList() {
  const list = el("ul.problems"), more = button(".link", () => extend(MORE_PROBLEMS).querySelector("button").focus());
  const entry = (problem) => el("li", {}, el("div", {}, badge(problem.status)), el("p", {},
    button(".link", () => { selectProblem(problem); revealDetail(); }, {}, problem.lane.state.name),
    problem.text, " ", problem.aside && el("span.dim", {}, `(${problem.aside})`)));
  function extend(number) {
    const added = problems.slice(list.children.length, list.children.length + number).map(entry);
    list.append(...added);
    more.hidden = list.children.length === problems.length;
    more.textContent = `and ${figure(problems.length - list.children.length)} more`;
    return added[0];
  }
  extend(FIRST_PROBLEMS);
  return [list, more];
}

function drawSummary() {
  const said = verdicts();
  const card = (id, caption, ...children) => el("section.card", { id }, el("h2.caption", {}, caption), children);
  const fromPython = `Scheduler(..., run_id=${JSON.stringify(run.id)}).resume()`;
  fill(byId("summary"),
    (said.length > 0 || problems.length > 0) &&
      card("problems", problems.length ? "Needs attention" : "How it stands",
        said.map((text) => el("p", {}, text)), problems.length > 0 && problemList()),
    run.output && card("output", "Output", el("pre", {}, flatText(run.output))),
    run.steps.length > 0 && card("next", "Next",
      run.steps.map(([purpose, text]) => el("div", {}, el("p", {}, `${purpose}:`), command(text))),
      el("p.small", {}, "Type in the folder that holds ", el("code", {}, run.store), ".",
        run.isFromPython && run.status !== "running" &&
          [" This run was defined in Python; if its agents are there too, call ", el("code", {}, fromPython), "."])));
}
