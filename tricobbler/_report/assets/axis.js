// The time scale. Each period, from a start or resume to its end, gets a stretch; the idle time between is squeezed.

const TICK_PIXELS = 84;
const ROUND_SECONDS = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30]
  .concat([1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720, 1440, 10080].map((minutes) => minutes * 60));
const MOST_ZOOM = 4 ** 8;
const lens = { zoom: 1, from: 0 };

function sharePeriods() {
  for (const period of periods) period.length = Math.max(period.end - period.start, 0.001);
  const total = periods.reduce((sum, period) => sum + period.length, 0);
  // A resume of seconds must stay visible beside a night's work.
  const weight = (period) => Math.max(period.length / total, 0.3 / periods.length);
  const weights = periods.reduce((sum, period) => sum + weight(period), 0);
  const gap = Math.min(0.03, 0.2 / periods.length), room = 0.98 - gap * (periods.length - 1);
  let left = 0.005;
  for (const period of periods) {
    Object.assign(period, { left, width: (room * weight(period)) / weights });
    left += period.width + gap;
  }
}

// A place is a fraction of the whole run; `seen` makes it a fraction of what the zoom shows.
const placeOf = (period, time) => period.left + (period.width * (time - period.start)) / period.length;
const seen = (place) => (place - lens.from) * lens.zoom;
const percent = (fraction) => `${fraction * 100}%`;

function stretch(from, to) {
  const left = clamp(seen(from), -0.1, 1.1), right = clamp(seen(to), -0.1, 1.1);
  return { left: percent(left), width: percent(right - left) };
}

function aimLens(zoom, place) {
  lens.zoom = clamp(zoom, 1, MOST_ZOOM);
  lens.from = clamp(place - 0.3 / lens.zoom, 0, 1 - 1 / lens.zoom);
}

function tickLabel(offset, step) {
  if (!offset) return "0";
  if (step >= 60 || (step >= 1 && offset < 3600)) return span(offset).replace(/(?<=\D)00\D$/, "");
  const seconds = `${+(offset % 60).toFixed(3)}s`, minutes = Math.floor(offset / 60);
  return (minutes >= 60 ? `${Math.floor(minutes / 60)}h` : "") + (minutes ? `${minutes % 60}m` : "") + seconds;
}

function ticks(pixels) {
  return periods.flatMap((period) => {
    const secondsInView = period.length / period.width / lens.zoom, least = (secondsInView * TICK_PIXELS) / pixels;
    const step = ROUND_SECONDS.find((each) => each >= least) ?? least, found = [];
    const first = Math.max(0, Math.ceil((-seen(period.left) * secondsInView) / step));
    for (let number = first; number * step <= period.length - least / 2; number++) {
      const at = seen(placeOf(period, period.start + number * step));
      if (at > 1) break;
      found.push({ left: percent(at), label: tickLabel(number * step, step) });
    }
    return found;
  });
}

const idleBefore = (place) => span(Math.max(periods[place].start - periods[place - 1].end, 0));

function gapMarks() {
  return periods.slice(1).map((period, before) => el("div.gap", {
    style: stretch(periods[before].left + periods[before].width, period.left),
    title: `${idleBefore(before + 1)} idle, not to scale`,
  }));
}

function periodLabel(period, place) {
  const name = place ? `Resume ${place}` : "Start";
  const when = place ? `(${idleBefore(place)} later)` : moment(period.start).slice(11);
  const style = stretch(Math.max(period.left, lens.from), Math.max(period.left + period.width, lens.from));
  const title = `${name} at ${moment(period.start)} UTC: ${period.status} after ${span(period.end - period.start)}`;
  return el("div.period", { style, title }, el("b", {}, name), ` ${when} `,
    el("span.dim", {}, `\u00b7 ${period.status}`));
}

// Draws the axis, and gives the rules and gaps that go behind the rows.
function drawAxis() {
  const track = el("div.track");
  fill(byId("axis"), track);
  const marks = ticks(Math.max(track.clientWidth, 1));
  fill(track, gapMarks(), periods.map(periodLabel),
    marks.map(({ left, label }) => el("div.tick", { style: { left } }, label)));
  return el("div.track", { "aria-hidden": true }, gapMarks(),
    marks.map(({ left }) => el("div.rule", { style: { left } })));
}
