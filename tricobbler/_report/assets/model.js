// The run's data, linked up. A lane is one row of the timeline: a state, an item, a round or a worker, with
// its attempts. The states of an instance hang under the lane of the attempt that entered it.

const run = {}, states = [], attempts = [], periods = [], errors = [], topStates = [], lanes = [];
const URGENCY = { failed: 0, interrupted: 1, waiting: 2, running: 3, cancelled: 4 };
const CALM = 9;
const LOG_PREFIX = /^\[\d{4}-\d\d-\d\dT([\d:.]+)Z\] \[(\w+)\] /;

function addLane(state, parent, label) {
  const depth = parent ? parent.depth + 1 : 0;
  const lane = { place: lanes.length, state, parent, label, depth, attempts: [], children: [], byKey: new Map() };
  lanes.push(lane);
  parent?.children.push(lane);
  return lane;
}

function childLane(state, parent, key, label) {
  if (!parent.byKey.has(key)) parent.byKey.set(key, addLane(state, parent, label));
  return parent.byKey.get(key);
}

// The states of one instance get their lanes together, and so in their order.
function addStateLanes({ lane, within }) {
  for (const state of lane ? [] : within?.holds ?? topStates) {
    state.lane ??= Object.assign(addLane(state, within?.lane, state.label ?? state.name), { isState: true });
  }
}

function laneFor({ state, parent, part, agent, item, value, round }) {
  if (parent) return childLane(state, parent.lane, part, `${agent} ${parent.lane.children.length + 1}`);
  let lane = state.lane;
  if (item !== undefined) lane = Object.assign(childLane(state, lane, part ?? item, `item ${item}`), { value });
  return round === undefined ? lane : childLane(state, lane, `@${round}`, `round ${round}`);
}

// An item that its list no longer has, or a worker of an earlier attempt, says nothing about how the run stands.
function isSuperseded({ state, parent, isState, attempts: own, children }) {
  if (state.status === "removed" || isState) return state.status === "removed";
  const last = own.at(-1) ?? children[0].attempts.at(-1);
  if (children.length && children.every((child) => child.state.status === "removed")) return true;
  return last.parent ? last.parent !== parent.attempts.at(-1) : last.item >= state.items;
}

// Each part keeps its object, so that what refers to it stays true. Gives those that were replaced.
function replaceParts(list, parts, keeps) {
  return Object.entries(parts).map(([place, data]) => {
    const part = (list[place] ??= {});
    for (const key in part) if (!keeps.includes(key)) delete part[key];
    return Object.assign(part, data);
  });
}

function linkState(state) {
  state.within = attempts[state.within];
  state.needs = (state.needs ?? []).map((place) => states[place]);
  state.joins = (state.joins ?? []).map((join) => join.map((place) => states[place]));
  state.onFailure = states[state.onFailure];
  state.error = errors[state.error];
  state.telling = attempts[state.telling];
  if (state.lane) return;
  (state.within ? (state.within.holds ??= []) : topStates).push(state);
  state.neededBy ??= [];
  for (const need of state.needs) (need.neededBy ??= []).push(state);
}

function linkAttempt(attempt) {
  attempt.state = states[attempt.state];
  attempt.parent = attempts[attempt.parent];
  attempt.period = periods[attempt.period];
  attempt.error = errors[attempt.error];
  attempt.given = (attempt.given ?? []).map(([name, place]) => [name, attempts[place]]);
  attempt.read = (attempt.read ?? []).map((place) => attempts[place]);
  addStateLanes(attempt.state);
  if (!attempt.lane) (attempt.lane = laneFor(attempt)).attempts.push(attempt);
}

// Nobody saw an interrupted attempt end, so it is drawn up to its period's last sign of life.
const endOf = ({ status, period, start, duration }) =>
  (status === "interrupted" || status === "running" ? period.end : start + duration);

// These lanes have changed, and so may have those above them. The deepest come first.
function rankLanes(changed) {
  const touched = new Set();
  for (let lane of changed) for (; lane && !touched.has(lane); lane = lane.parent) touched.add(lane);
  for (const lane of [...touched].sort((a, b) => b.place - a.place)) {
    lane.status = lane.isState ? lane.state.status : (lane.attempts.at(-1) ?? lane.children.at(-1)).status;
    lane.text = lane.extents = undefined;
    lane.urgency = ownUrgency(lane);
    for (const child of lane.children) {
      if (!child.children.length) child.urgency = ownUrgency(child);
      // A failure that its parent got over ranks below one that it did not.
      lane.urgency = Math.min(lane.urgency, child.urgency + 0.5);
    }
  }
}

const ownUrgency = (lane) => (lane.status in URGENCY && !isSuperseded(lane) ? URGENCY[lane.status] : CALM);

// Takes in a whole run, or the parts of it that have changed.
function absorb({ states: newStates, attempts: newAttempts, errors: newErrors, periods: newPeriods = [], ...rest }) {
  Object.assign(run, rest);
  Object.assign(errors, newErrors);
  replaceParts(periods, newPeriods, []);
  if (run.status === "running" && periods.length) periods.at(-1).end = Math.max(run.now, periods.at(-1).end);
  const changedStates = replaceParts(states, newStates, ["lane", "neededBy"]);
  const changedAttempts = replaceParts(attempts, newAttempts, ["lane", "holds", "contents"]);
  changedStates.forEach(linkState);
  addStateLanes({});
  changedAttempts.forEach(linkAttempt);
  changedStates.forEach(addStateLanes);
  rankLanes([...changedStates, ...changedAttempts].map((each) => each.lane));
}

const byUrgency = (a, b) => a.urgency - b.urgency;
const descendants = (lane) => lane.children.flatMap((child) => [child, ...descendants(child)]);
const itemOf = (lane) => lane && (lane.value ?? itemOf(lane.parent));
const fullName = (lane) => (lane.isState ? lane.state.name : `${fullName(lane.parent)} \u203a ${lane.label}`);
const holdsStates = (lane) => lane.children.some((child) => child.isState);
const durationOf = (attempt) => (attempt.status === "interrupted" ? "\u2265" : "") + span(endOf(attempt) - attempt.start);

// The attempt that says most about a lane. For a state with items, it may be an item's.
function tellingAttempt(lane) {
  if (lane.status === "interrupted" && !lane.attempts.length) {
    return descendants(lane).find((child) => child.status === "interrupted" && child.attempts.length)?.attempts.at(-1);
  }
  return lane.attempts.at(-1) ?? (lane.status === "failed" ? lane.state.telling : undefined);
}

function explanation(state) {
  if (state.reason) return state.reason;
  if (state.status === "waiting") return state.answer ? "needs an answer" : "answered or overdue; resume to go on";
  if (state.status !== "pending") return "";
  const unmet = state.needs.filter((need) => !["succeeded", "failed", "skipped"].includes(need.status));
  const names = unmet.slice(0, 3).map((need) => need.name).join(", ") + (unmet.length > 3 ? ", \u2026" : "");
  return unmet.length ? `needs ${names}` : "its turn has not come";
}

// What the reader has chosen. The views draw from this, and `watchers` are told what changed.
const choice = { lane: undefined, attempt: undefined, words: [], status: "" };
const watchers = { selection: [], filter: [] };
const announce = (change) => watchers[change].forEach((watcher) => watcher());

function select(lane, attempt) {
  Object.assign(choice, { lane, attempt });
  announce("selection");
}
const selectLane = (lane) => select(lane, tellingAttempt(lane));
const selectAttempt = (attempt) => select(attempt.lane, attempt);

const isFiltered = () => Boolean(choice.words.length || choice.status);

function searchText(lane) {
  const texts = [fullName(lane), itemOf(lane), lane.status, lane.state.stage];
  if (lane.isState) texts.push(lane.state.reason, lane.state.question);
  for (const each of lane.attempts) {
    texts.push(each.id, each.agent, each.error?.message, each.description, each.result, each.log);
    for (const message of each.transcript ?? []) if (Array.isArray(message)) texts.push(message[1]);
  }
  return texts.map(flatText).join("\n").toLowerCase();
}

function matches(lane) {
  const { status, words } = choice;
  if (status && lane.status !== status && !lane.attempts.some((each) => each.status === status)) return false;
  return words.every((word) => (lane.text ??= searchText(lane)).includes(word));
}

// The lanes that pass the filter, and the lanes that they are under.
function matchingLanes() {
  const found = new Set();
  for (const lane of lanes) if (matches(lane)) for (let each = lane; each; each = each.parent) found.add(each);
  return found;
}

absorb(JSON.parse(byId("data").textContent));
const isLive = "edition" in run;
