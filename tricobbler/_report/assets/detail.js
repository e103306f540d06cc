// Everything about the selected attempt, or about a state that has none.

const MOST_LINKS = 24;
const ROLES = {
  gather: "collects the items", answer: "takes the answer", fault: "records a failed expression", conclude: "ends the loop",
  set: "takes a value that was set",
};
const KEYS = { inputs: "Inputs", files: "Files", check: "Check", repeat: "Repeats" };

const remark = (text) => text && el("p.remark", {}, text);
const cutMark = (amount, where) =>
  el("span.cut", {}, `${amount} left out here.`, where && [" See ", el("code", {}, where)]);
const part = (caption, ...children) =>
  children.flat().some(isPresent) && el("section", { "aria-label": caption }, el("h3.caption", {}, caption), children);

function textBlock(excerpt, where, { classes = "", draw = (text) => text } = {}) {
  if (!excerpt) return undefined;
  const pieces = Array.isArray(excerpt)
    ? [draw(excerpt[0]), cutMark(excerpt[1], where), draw(excerpt[2])]
    : draw(excerpt);
  return el(`pre.text${classes}`, {}, pieces);
}

// A traceback has the same prefix on every line, and reads better with it shown once.
function logLines(text) {
  let previous;
  return text.replace(/\n$/, "").split("\n").map((line) => {
    const [prefix, time, level] = LOG_PREFIX.exec(line) ?? [""];
    const isRepeat = level === "ERROR" && prefix === previous, word = level === "INFO" ? " " : ` ${level} `;
    const stamp = prefix && !isRepeat && [el("span.dim", { title: prefix }, time), word];
    previous = prefix;
    return el(stamp ? "span.line.stamped" : "span.line", { "data-level": level }, stamp, line.slice(prefix.length));
  });
}

const logBlock = ({ log, logProblem }, where) =>
  remark(logProblem) ?? textBlock(log, where, { draw: logLines }) ?? el("p.dim", {}, "The log is empty.");

function errorBlock(error, where) {
  if (!error) return undefined;
  return [
    textBlock(error.message, where, { classes: ".error" }),
    error.traceback
      ? el("details", {}, el("summary", {}, `Traceback (${error.kind})`), textBlock(error.traceback, where))
      : el("p.small", {}, `Kind: ${error.kind}`),
  ];
}

function transcriptBlocks({ transcript = [], transcriptProblem }, where) {
  const message = ([role, text]) => el("div.text.message", { "data-role": role }, el("p.caption", {}, role),
    el("pre", {}, Array.isArray(text) ? [text[0], cutMark(text[1], where), text[2]] : text));
  const blocks = transcript.map((each) => (Array.isArray(each) ? message(each) : cutMark(each, where)));
  return [...blocks, remark(transcriptProblem)];
}

function links(things, draw) {
  if (!things.length) return undefined;
  const list = el("div.links", {}, things.slice(0, MOST_LINKS).map(draw));
  const showAll = () => fill(list, things.map(draw)).children[MOST_LINKS].focus();
  const rest = things.length - MOST_LINKS;
  if (rest > 0) list.append(button(".link", showAll, {}, `and ${figure(rest)} more`));
  return list;
}

const laneLink = (lane) => button(".link", () => selectLane(lane), {}, mark(lane.status), lane.label);
const stateLink = (state) => laneLink(state.lane);
const attemptLink = (attempt, prefix = "") => button(".link", () => selectAttempt(attempt), { title: attempt.id },
  prefix, fullName(attempt.lane), attempt.lane.attempts.length > 1 && ` (attempt ${attempt.number})`);

const factList = (facts) => el("dl", {}, Object.entries(facts).map(([name, value]) =>
  isPresent(value) && [el("dt", {}, name), el("dd", {}, value)]));

function attemptChips(lane, current) {
  const first = clamp(lane.attempts.indexOf(current) - MOST_LINKS / 2, 0, lane.attempts.length - MOST_LINKS);
  const chip = (attempt) => button("", () => selectAttempt(attempt),
    { "aria-pressed": attempt === current, title: attempt.status }, mark(attempt.status), `Attempt ${attempt.number}`);
  return lane.attempts.length > 1 && el("div.chips", {}, lane.attempts.slice(first, first + MOST_LINKS).map(chip),
    lane.attempts.length > MOST_LINKS && el("span.small", {}, `of ${count(lane.attempts.length, "attempt")}`));
}

function tokenFacts(tokens) {
  const [prompt, completion, requests, unreported, cached, reasoning] = tokens;
  const part = (all, name, some, what) => `${figure(all)} ${name}` + (some ? ` with ${figure(some)} ${what}` : "");
  const parts = [part(prompt, "prompt", cached, "cached"), part(completion, "completion", reasoning, "reasoning")];
  const split = unreported < requests ? ` (${parts.join(", ")})` : "";
  return `${tokenCount(tokens)}${split} in ${count(requests, "request")}`;
}

function attemptParts(shown) {
  const attempt = { ...shown, ...shown.contents }, isAwaited = isLive && !shown.contents;
  const { id, status, period } = attempt, file = (suffix) => `${run.store}/${run.id}/attachments/${id}${suffix}`;
  const resume = periods.indexOf(period), show = `tricobbler show ${run.argument} ${id} --no-unpickle`;
  return [
    status === "interrupted" && remark("The run's process died before this attempt ended."),
    attempt.isDamaged && remark("The attachment is damaged or missing, so its description and result cannot be shown."),
    errorBlock(attempt.error, file(".log")),
    factList({
      Item: itemOf(attempt.lane) && el("code", {}, itemOf(attempt.lane)),
      Agent: attempt.agent ?? `none; this step ${ROLES[attempt.role]}`,
      Started: `${moment(attempt.start)} UTC${resume ? `, in resume ${resume}` : ""}`,
      Duration: durationOf(attempt) + (status === "running" ? " so far" : ""),
      Tokens: attempt.tokens && tokenFacts(attempt.tokens),
      "From the cache": attempt.cachedFrom && el("code", {}, attempt.cachedFrom),
      Supervisor: attempt.parent && attemptLink(attempt.parent),
      Given: links(attempt.given, ([name, source]) =>
        attemptLink(source, name === (source.state.label ?? source.state.name) ? "" : `${name} = `)),
      Read: links(attempt.read, (source) => attemptLink(source)),
      Id: el("code", {}, id),
    }),
    !isAwaited && part("Log", logBlock(attempt, file(".log"))),
    part("Description", textBlock(attempt.description, show)),
    part(status === "succeeded" ? "Result" : "Rejected output", textBlock(attempt.result, show),
      attempt.isResultCut && remark("The run keeps only the start of this as text.")),
    part("Transcript", transcriptBlocks(attempt, file(".chat.jsonl"))),
  ];
}

function stateFacts(lane) {
  const { state, children } = lane, parts = children.filter((child) => !child.isState);
  const first = parts[0]?.attempts[0], kind = first?.parent ? "Workers" : first?.round === undefined ? "Items" : "Rounds";
  const keys = Object.entries(state.keys ?? {}).map(([key, text]) => [KEYS[key] ?? key, el("code", {}, text)]);
  return factList({
    State: [laneLink(state.lane), ` ${state.status}`, explanation(state) && `: ${explanation(state)}`],
    Stage: state.stage && `${state.stage}, priority ${state.priority}`,
    "Depends on": links(state.needs, stateLink),
    "First of": state.joins.length > 0 && state.joins.map((join) => links(join, stateLink)),
    ...Object.fromEntries(keys),
    Inside: state.within && laneLink(state.within.lane),
    "Needed by": links(state.neededBy, stateLink),
    "On failure": state.onFailure && stateLink(state.onFailure),
    [kind]: parts.length > 0 && [tally(parts), links([...parts].sort(byUrgency), laneLink)],
    States: links(children.filter((child) => child.isState), laneLink),
  });
}

function drawDetail() {
  const pane = byId("detail"), { attempt } = choice, lane = attempt?.lane ?? choice.lane;
  if (!lane) return fill(pane, el("p.dim", {}, "There is no attempt to show."));
  const { state } = lane, hadFocus = pane.contains(document.activeElement);
  const question = state.status === "waiting" && !state.reason && part("Question", textBlock(state.question),
    state.schema && !state.form && el("p.small", {}, "The answer must fit ", el("code", {}, flatText(state.schema))),
    state.answer && command(state.answer));
  fill(pane,
    el("div.title", {}, el("h2", {}, fullName(lane)), badge(attempt?.status ?? lane.status)),
    attemptChips(lane, attempt), question,
    attempt ? attemptParts(attempt) : errorBlock(state.error), part("In the workflow", stateFacts(lane)));
  pane.scrollTop = 0;
  if (hadFocus) (pane.querySelector("[aria-pressed='true']") ?? pane).focus({ preventScroll: true });
}

const revealDetail = () => byId("detail").focus();

function drawRunLog() {
  fill(byId("run-log"), run.parameters && el("p.small", {}, "Parameters: ", el("code", {}, flatText(run.parameters))),
    logBlock(run.contents ?? run, `${run.store}/${run.id}/run.log`));
}
