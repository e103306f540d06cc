// Where the graph's states and edges go: a band for each priority group, and in it a layer for each step of depth.

const NODE = { width: 140, height: 30, across: 20, down: 34 };
const BAND_TOP = 26;

// `shown` is in plan order, so a state's dependencies come before it.
function groupIntoBands(shown) {
  const bands = [], placed = new Map();
  for (const state of shown) {
    const { stage, priority } = state, last = bands.at(-1);
    if (last?.stage !== stage || last.priority !== priority) bands.push({ stage, priority, layers: [] });
    const band = bands.at(-1);
    const above = state.needs.map((need) => placed.get(need)).filter((each) => each?.band === band);
    const depth = above.reduce((most, each) => Math.max(most, each.depth + 1), 0);
    placed.set(state, { band, depth });
    (band.layers[depth] ??= []).push(state);
  }
  return bands;
}

// A layer that is wider than the page wraps into several lines.
function layOut(shown, width) {
  const bands = groupIntoBands(shown), spots = new Map(), lines = [], pitch = NODE.width + NODE.across;
  const perLine = Math.max(Math.floor((width - NODE.across) / pitch), 1);
  let y = 0;
  for (const band of bands) {
    band.top = y;
    y += BAND_TOP;
    for (const layer of band.layers) {
      // Under the middle of its dependencies, a state's edges cross fewer others.
      const pull = new Map(layer.map((state) => {
        const xs = state.needs.filter((need) => spots.has(need)).map((need) => spots.get(need).x);
        return [state, xs.length ? xs.reduce((sum, x) => sum + x) / xs.length : width / 2];
      }));
      layer.sort((a, b) => pull.get(a) - pull.get(b));
      for (let first = 0; first < layer.length; first += perLine) {
        const members = layer.slice(first, first + perLine), left = (width - members.length * pitch) / 2;
        members.forEach((state, place) => spots.set(state, { x: left + (place + 0.5) * pitch, y, line: lines.length }));
        lines.push({ y, left, members });
        y += NODE.height + NODE.down;
      }
    }
    y -= NODE.down / 2;
    band.height = y - band.top;
  }
  return { bands, spots, lines, height: y };
}

// An edge passes the lines on its way through the gutters, so it never seems to touch a third state.
function route(from, to, lines, shift) {
  const pitch = NODE.width + NODE.across, way = to.line > from.line ? 1 : -1;
  const [entry, exit] = way > 0 ? [0, NODE.height] : [NODE.height, 0];
  let x = from.x + shift, y = from.y + exit, path = `M${x} ${y}`;
  const curveTo = (nextX, nextY) => `C${x} ${(y + nextY) / 2} ${nextX} ${(y + nextY) / 2} ${nextX} ${nextY}`;
  if (from.line === to.line) return `${path}C${x} ${y + 22} ${to.x} ${y + 22} ${to.x} ${y}`;
  for (let place = from.line + way; place !== to.line; place += way) {
    const line = lines[place], wanted = x + (to.x - x) / (Math.abs(to.line - place) + 1);
    const slot = (wanted - line.left) / pitch, isClear = slot < 0 || slot > line.members.length;
    const through = isClear ? wanted : line.left + Math.round(slot) * pitch;
    path += `${curveTo(through, line.y + entry)}V${line.y + exit}`;
    [x, y] = [through, line.y + exit];
  }
  const end = to.x + shift + clamp((x - to.x) / 8, -NODE.width / 4, NODE.width / 4);
  return `${path}${curveTo(end, to.y + entry - way * 7)}V${to.y + entry}`;
}
