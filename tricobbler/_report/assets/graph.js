// The dependency graph. Of a large one, it draws the part around the selected state and the states in trouble.

const MOST_NODES = 150;
const MOST_EDGES = 600;
const drawing = byId("drawing");

// The selected state and the others of its instance, or those of the top level.
function plannedStates() {
  const siblings = choice.lane?.state.within?.holds ?? topStates;
  return siblings.filter((state) => state.status !== "removed");
}

function statesToDraw(planned, passing) {
  if (planned.length <= MOST_NODES) return planned;
  const near = new Set(planned.includes(choice.lane?.state) ? [choice.lane.state] : []);
  const take = (candidates, limit) => { for (const state of candidates) if (near.size < limit) near.add(state); };
  for (const state of near) if (near.size < MOST_NODES / 2) take([...state.needs, ...state.neededBy], MOST_NODES / 2);
  take(planned.filter((state) => passing.has(state.lane)).sort((a, b) => byUrgency(a.lane, b.lane)), MOST_NODES);
  return planned.filter((state) => near.has(state));
}

function edgesBetween(spots) {
  const edges = [], chosen = choice.lane?.state;
  for (const state of spots.keys()) {
    for (const need of state.needs) if (spots.has(need)) edges.push({ from: need, to: state });
    if (spots.has(state.onFailure)) edges.push({ from: state, to: state.onFailure, isOnFailure: true });
  }
  for (const edge of edges) edge.isChosen = edge.from === chosen || edge.to === chosen;
  return edges.sort((a, b) => a.isChosen - b.isChosen);
}

function onGraphKey(event, state, { spots, lines }) {
  const { x, line } = spots.get(state), { members } = lines[line], distance = (each) => Math.abs(spots.get(each).x - x);
  const nearestIn = (other) => other && [...other.members].sort((a, b) => distance(a) - distance(b))[0];
  const targets = {
    ArrowLeft: members[members.indexOf(state) - 1], ArrowRight: members[members.indexOf(state) + 1],
    ArrowUp: nearestIn(lines[line - 1]), ArrowDown: nearestIn(lines[line + 1]),
  };
  if (event.key === "Enter") byId("detail").focus();
  else if (!(event.key in targets) || event.altKey) return;
  else if (targets[event.key]) selectLane(targets[event.key].lane);
  event.preventDefault();
}

function drawGraph() {
  if (byId("graph").hidden) return;
  const planned = plannedStates(), passing = matchingLanes(), shown = statesToDraw(planned, passing);
  const hadFocus = drawing.contains(document.activeElement);
  const layout = layOut(shown, drawing.clientWidth), { bands, spots, lines } = layout, edges = edgesBetween(spots);
  const chosen = choice.lane?.state, tabStop = spots.has(chosen) ? chosen : shown[0], px = (number) => `${number}px`;
  const hasPriorities = new Set(planned.map((state) => state.priority)).size > 1;
  const band = ({ stage, priority, top, height }) => el("div.band.caption",
    { style: { top: px(top), height: px(height) } }, stage, hasPriorities && ` \u00b7 priority ${priority}`);
  const edge = ({ from, to, isOnFailure, isChosen }) => el(
    `path.edge${isOnFailure ? ".on-failure" : ""}${isChosen ? ".chosen" : ""}`,
    { d: route(spots.get(from), spots.get(to), lines, isOnFailure ? 24 : 0) });
  const fading = (state) => (passing.has(state.lane) ? "" : ".faded");
  const node = ([state, { x, y }]) => button(`.node${fading(state)}`, () => selectLane(state.lane), {
    "data-status": state.status, "aria-pressed": state === chosen, "aria-label": `${state.name}, ${state.status}`,
    title: `${state.name}: ${state.status}`, tabindex: state === tabStop ? 0 : -1,
    style: { left: px(x - NODE.width / 2), top: px(y), width: px(NODE.width), height: px(NODE.height) },
    onkeydown: (event) => onGraphKey(event, state, layout),
  }, mark(state.status), el("span.label", {}, state.label ?? state.name));
  const arrow = el("marker",
    { id: "arrow", markerWidth: 7, markerHeight: 7, refX: 7, refY: 3.5, orient: "auto", markerUnits: "userSpaceOnUse" },
    el("path", { d: "M0 0L7 3.5L0 7z" }));
  const { scrollTop } = drawing;
  fill(drawing, el("div", { style: { height: px(layout.height) } }, bands.map(band),
    el("svg", { "aria-hidden": true }, arrow, edges.slice(-MOST_EDGES).map(edge)), [...spots].map(node)));
  const top = spots.get(chosen)?.y, lowest = top + 2 * NODE.height - drawing.clientHeight;
  drawing.scrollTop = top ? clamp(scrollTop, lowest, top - NODE.height) : scrollTop;
  if (hadFocus) drawing.querySelector("[tabindex='0']").focus({ preventScroll: true });
  byId("drawn").textContent = [
    chosen?.within && `Inside ${fullName(chosen.within.lane)}`,
    shown.length < planned.length
      ? `${figure(shown.length)} of ${count(planned.length, "state")}; select or filter to see others`
      : count(shown.length, "state"),
    edges.length > MOST_EDGES && `${MOST_EDGES} of ${count(edges.length, "edge")}`,
  ].filter(Boolean).join(". ");
}

function setUpGraph() {
  new ResizeObserver(drawGraph).observe(drawing);
  watchers.filter.push(drawGraph);
  watchers.selection.push(drawGraph);
}
