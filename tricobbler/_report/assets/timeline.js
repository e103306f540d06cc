// The timeline. Only the rows in view exist as elements, so its size does not depend on the run's.

const ROW_PIXELS = 26;
const SPARE_ROWS = 8;
const MOST_UNFOLDED = 30;
const scroller = byId("rows"), sheet = byId("sheet");
let rows = [], backdrop, rowNodes = new Map();

function listRows() {
  const passing = isFiltered() && matchingLanes(), failuresFirst = byId("failures-first").checked;
  rows = [];
  (function add(siblings) {
    const shown = siblings.filter((lane) => !passing || passing.has(lane));
    for (const lane of failuresFirst ? shown.sort(byUrgency) : shown) {
      rows.push(lane);
      if (!lane.isFolded) add(lane.children);
    }
  })(topStates.map((state) => state.lane));
  sheet.style.height = `${rows.length * ROW_PIXELS}px`;
  byId("shown").textContent = passing ? `${figure(passing.size)} of ${count(lanes.length, "row")}` : "";
}

// A fold that the reader has opened or closed stays so, until the filter changes.
function setFolds() {
  for (const lane of lanes) {
    if (lane.isFoldChosen || !lane.children.length) continue;
    const isOneOfMany = !lane.isState && lane.children.some((child) => child.isState || holdsStates(child));
    lane.isFolded = !isFiltered() && (isOneOfMany || lane.children.length > MOST_UNFOLDED) && lane.urgency === CALM;
  }
}

// From the first to the last attempt under a lane, in each period.
function extents(lane) {
  const found = new Map();
  for (const attempt of descendants(lane).flatMap((child) => child.attempts)) {
    const { period, start } = attempt, end = endOf(attempt);
    const [from, to] = found.get(period) ?? [start, end];
    found.set(period, [Math.min(from, start), Math.max(to, end)]);
  }
  return [...found].map(([period, [start, end]]) => ({ period, start, end }));
}

function drawRow(lane, place) {
  const { state, children } = lane, last = lane.attempts.at(-1);
  const during = ({ period, start, end }) => stretch(placeOf(period, start), placeOf(period, end));
  const alone = (action) => (event) => { event.stopPropagation(); action(); };
  const bar = (attempt) => el(attempt === choice.attempt ? "div.bar.chosen" : "div.bar", {
    "data-status": attempt.status, style: during({ ...attempt, end: endOf(attempt) }), onclick: alone(() => selectAttempt(attempt)),
    title: `Attempt ${attempt.number}: ${attempt.status}, ${durationOf(attempt)}`,
  });
  const hasItems = lane.isState && state.items !== undefined;
  const hasRounds = children.some((child) => !child.isState && child.attempts[0]?.round !== undefined);
  if (lane.status === "running") lane.extents = undefined;
  lane.extents ??= hasItems || hasRounds ? extents(lane) : [];
  const note = !last && !children.length && [state.status, explanation(state)].filter(Boolean).join(": ");
  const total = lane.extents.reduce((sum, { start, end }) => sum + end - start, 0);
  const time = total ? span(total) : last && durationOf(last);
  return el("div.row", {
    id: `lane-${lane.place}`, role: "treeitem", "aria-level": lane.depth + 1, "aria-selected": lane === choice.lane,
    "aria-expanded": children.length ? !lane.isFolded : undefined,
    "aria-label": `${fullName(lane)}, ${lane.status}, ${count(lane.attempts.length, "attempt")}`,
    style: { top: `${place * ROW_PIXELS}px`, "--depth": lane.depth }, onclick: () => selectLane(lane),
  },
  el("div.name", { title: fullName(lane) },
    el("span.fold", children.length ? { onclick: alone(() => toggleFold(lane)) } : {}), mark(lane.status),
    el("span.label", {}, lane.label), hasItems && el("span.dim", {}, `\u00d7${figure(state.items)}`),
    lane.value && el("span.dim.value", { title: lane.value }, lane.value)),
  el("div.track", {}, lane.extents.map((each) => el("div.extent", { style: during(each) })), lane.attempts.map(bar),
    note && el("span.note", {}, note)),
  el("span.time", {}, time));
}

// Rows that stay in view keep their elements, so that a scroll does not swallow a click.
function drawVisibleRows() {
  const first = Math.max(Math.floor(scroller.scrollTop / ROW_PIXELS) - SPARE_ROWS, 0);
  const visible = rows.slice(first, first + Math.ceil(scroller.clientHeight / ROW_PIXELS) + 2 * SPARE_ROWS);
  const kept = new Map(visible.map((lane, offset) => [lane, rowNodes.get(lane) ?? drawRow(lane, first + offset)]));
  for (const [lane, node] of rowNodes) if (!kept.has(lane)) node.remove();
  let previous = backdrop;
  for (const node of kept.values()) {
    if (!node.isConnected) previous.after(node);
    previous = node;
  }
  rowNodes = kept;
  if (kept.has(choice.lane)) scroller.setAttribute("aria-activedescendant", kept.get(choice.lane).id);
  else scroller.removeAttribute("aria-activedescendant");
}

function drawTimeline() {
  if (byId("timeline").hidden) return;
  [backdrop, rowNodes] = [drawAxis(), new Map()];
  const whyEmpty = lanes.length ? "Nothing matches the filter." : "Nothing has run.";
  fill(sheet, backdrop, !rows.length && el("p.dim", {}, whyEmpty));
  drawVisibleRows();
  byId("zoom-out").disabled = lens.zoom === 1;
}

function revealSelection() {
  const { lane, attempt } = choice;
  for (let above = lane?.parent; above; above = above.parent) {
    above.isFoldChosen = true;
    if (above.isFolded) { above.isFolded = false; listRows(); }
  }
  const top = rows.indexOf(lane) * ROW_PIXELS;
  if (top >= 0) scroller.scrollTop = clamp(scroller.scrollTop, top + ROW_PIXELS - scroller.clientHeight, top);
  if (attempt) {
    const [from, to] = [attempt.start, endOf(attempt)].map((time) => placeOf(attempt.period, time));
    if (seen(to) < 0 || seen(from) > 1) aimLens(lens.zoom, from);
  }
  drawTimeline();
}

function toggleFold(lane) {
  Object.assign(lane, { isFolded: !lane.isFolded, isFoldChosen: true });
  listRows();
  drawTimeline();
}

function zoomBy(factor) {
  const { attempt } = choice;
  aimLens(lens.zoom * factor, attempt ? placeOf(attempt.period, attempt.start) : lens.from + 0.3 / lens.zoom);
  drawTimeline();
}

function onTimelineKey(event) {
  const { lane, attempt } = choice, page = Math.floor(scroller.clientHeight / ROW_PIXELS);
  const step = (list, current, by) => list[clamp(list.indexOf(current) + by, 0, list.length - 1)];
  const row = (by) => () => selectLane(step(rows, lane, by));
  const sideways = (by) => () => lane.attempts.length && selectAttempt(step(lane.attempts, attempt, by));
  const action = {
    ArrowDown: row(1), ArrowUp: row(-1), PageDown: row(page), PageUp: row(-page),
    End: row(Infinity), Home: row(-Infinity),
    ArrowRight: sideways(1), ArrowLeft: sideways(-1), " ": () => toggleFold(lane), Enter: () => byId("detail").focus(),
    "+": () => zoomBy(4), "=": () => zoomBy(4), "-": () => zoomBy(1 / 4),
  }[event.key];
  if (!action || !rows.length || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
}

function setUpTimeline() {
  const relist = () => { listRows(); scroller.scrollTop = 0; drawTimeline(); };
  sharePeriods();
  setFolds();
  listRows();
  scroller.onscroll = drawVisibleRows;
  scroller.onkeydown = onTimelineKey;
  byId("failures-first").onchange = relist;
  byId("zoom-in").onclick = () => zoomBy(4);
  byId("zoom-out").onclick = () => zoomBy(1 / 4);
  new ResizeObserver(drawTimeline).observe(scroller);
  watchers.filter.push(() => lanes.forEach((lane) => delete lane.isFoldChosen), setFolds, relist);
  watchers.selection.push(revealSelection);
}
