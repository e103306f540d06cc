// Two runs side by side, as `tricobbler diff` finds them.

const FIRST_SHOWN = 5;
const MORE_SHOWN = 100;
const found = takeOverPage();

const pair = (sides, draw) => el("div.pair", {}, sides.map((side, place) => el("div", {}, draw(side, place))));
const sum = (numbers) => numbers.reduce((all, each) => all + (each ?? 0), 0);

function spending(tokens, cost, cached) {
  return [tokens === null ? "unknown tokens" : tokens > 0 && count(tokens, "token"), cost !== null && dollars(cost),
    cached > 0 && `${figure(cached)} from the cache`].filter(Boolean).join(", ");
}

// A line that the other side lacks is marked. Of a lone line, only the stretch that differs is.
function marked(text, other, tag) {
  if (text === null) return el("p.dim", {}, "nothing");
  const [own, others] = [text, other ?? ""].map((each) => each.split("\n")), known = new Set(others);
  if (own.length > 1 || others.length > 1) {
    return el("pre.text", {}, own.map((line) => el("span.line", {}, known.has(line) ? line : el(tag, {}, line))));
  }
  const [words, rivals] = [text, other ?? ""].map((each) => each.split(/(\s+)/));
  let start = 0, end = 0;
  while (start < words.length && words[start] === rivals[start]) start++;
  while (end < Math.min(words.length, rivals.length) - start && words.at(-1 - end) === rivals.at(-1 - end)) end++;
  const part = (from, to) => words.slice(from, to).join("");
  return el("pre.text", {}, part(0, start), el(tag, {}, part(start, words.length - end)), part(words.length - end));
}

function change(caption, { values, lines = [], is_certain: isCertain }) {
  // Texts are cut short, so where they differ only further on, the lines that differ stand in for them.
  const differing = ["-", "+"].map((sign) => lines.filter((line) => line[0] === sign).map((line) => line.slice(1)).join("\n"));
  const texts = values[0] === values[1] && lines.length ? differing : values;
  return el("div.change", {}, el("h3", {}, caption, isCertain === false && el("span.small", {}, " (it cannot be compared whole)")),
    pair(texts, (text, place) => marked(text, texts[1 - place], place ? "ins" : "del")));
}

function someOf(things, draw) {
  const list = el("div.some"), more = button(".link", () => extend(MORE_SHOWN));
  function extend(number) {
    list.append(...things.slice(list.children.length, list.children.length + number).map(draw));
    fill(more, `and ${figure(things.length - list.children.length)} more`).hidden = list.children.length === things.length;
  }
  extend(FIRST_SHOWN);
  return things.length > 0 && [list, more];
}

function itemChanges(items, prefix) {
  const name = (item) => `${prefix}item ${item.index}` + (item.item ? ` (${oneLine(item.item, 80)})` : "");
  const kinds = ["changed", "added", "removed"].filter((kind) => items[kind].length);
  const tally = [...kinds.map((kind) => `${figure(items[kind].length)} ${kind}`), `${figure(items.same)} the same`];
  return [
    el("p", {}, `${prefix}Items: ${tally.join(", ")}${items.reordered ? ", in another order" : ""}.`),
    someOf(items.changed, (item) => change(name(item), item)),
    ["added", "removed"].map((kind) => someOf(items[kind], (item) => el("p.dim", {}, `${name(item)} is ${kind}.`))),
  ];
}

function outcome(state) {
  const prefix = state.name === state.pattern ? "" : `${state.name}: `;
  return el("div.some", {},
    state.status.includes(null) && el("p", {}, `${prefix}Only in ${found.runs[state.status[0] ? 0 : 1].run_id}.`),
    state.files.length > 0 && el("p", {}, `${prefix}It read other contents in ${state.files.join(", ")}.`),
    state.result && change(`${prefix}${state.result.status.includes("failed") ? "result or error" : "result"}`, state.result),
    state.items && itemChanges(state.items, prefix));
}

// One state, or an inner one in all of its instances.
function stateCard([pattern, alike]) {
  const differing = alike.filter((state) => !state.same);
  const telling = differing.filter((state) => state.files.length || state.result || state.items || state.status.includes(null));
  function side(_, place) {
    const present = alike.filter((state) => state.status[place]), of = (key) => present.map((state) => state[key][place]);
    const hasCost = of("cost").some((each) => each !== null);
    return [[...new Set(of("status"))].map(badge), " ", el("span.dim", {},
      spending(of("tokens").includes(null) ? null : sum(of("tokens")), hasCost ? sum(of("cost")) : null, sum(of("cached"))))];
  }
  const where = alike.length > 1 ? ` in ${figure(differing.length)} of ${count(alike.length, "instance")}` : "";
  return el(`section.card.compared${differing.length ? "" : ".same"}`, { "aria-label": pattern },
    el("h2", {}, pattern, el("span.dim", {}, differing.length ? ` differs${where}` : " is the same")), pair(found.runs, side),
    [...new Set(differing.flatMap((state) => state.definition))].map((words) => el("p", {}, `${words[0].toUpperCase()}${words.slice(1)}.`)),
    (differing.find((state) => state.keys.length)?.keys ?? []).map((each) => change(each.key, each)),
    someOf(telling, outcome), differing.length > 0 && !telling.length && el("p.dim", {}, "The result is the same."));
}

const byPattern = new Map();
for (const state of found.states) byPattern.has(state.pattern) ? byPattern.get(state.pattern).push(state) : byPattern.set(state.pattern, [state]);
const groups = [...byPattern], isSame = ([, alike]) => alike.every((state) => state.same);
const differing = groups.filter((group) => !isSame(group)), shownGroups = groups.length > MORE_SHOWN ? differing : groups;
document.title = found.runs.map((each) => each.run_id).join(" and ");
fill(byId("headline"), el("nav", {}, link({}, "\u2190 All runs")), el("div.title", {}, el("h1", {}, "Two runs side by side")),
  el("p.facts", {}, found.same ? "They are the same." : `${figure(differing.length)} of ${count(groups.length, "state")} differ.`));
fill(byId("extra"),
  el("section.card.compared.sides", { "aria-label": "The runs" }, pair(found.runs, (each) =>
    el("div.title", {}, el("h2", {}, link({ run: each.run_id }, each.run_id)), badge(each.status), el("span.dim", {}, spending(each.tokens, each.cost, each.cached))))),
  found.parameters.length > 0 && el("section.card.compared", { "aria-label": "Parameters" }, el("h2", {}, "Parameters"),
    found.parameters.map((each) => change(each.key, each))),
  shownGroups.length > MORE_SHOWN ? someOf(shownGroups, stateCard) : shownGroups.map(stateCard));
