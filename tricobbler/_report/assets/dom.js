// Building elements and wording figures. A run's text only ever becomes text nodes and attribute values.

const byId = (id) => document.getElementById(id);
const isPresent = (value) => value !== undefined && value !== null && value !== false && value !== "";

function el(tagAndClasses, attributes = {}, ...children) {
  const [tag, ...classes] = tagAndClasses.split(".");
  const isDrawn = ["svg", "path", "marker"].includes(tag);
  const node = isDrawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  if (classes.length) node.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    // The page's security policy refuses style attributes, but not the style object.
    if (name === "style") for (const [key, each] of Object.entries(value)) node.style.setProperty(key, each);
    else if (name.startsWith("on")) node[name] = value;
    else if (value !== undefined) node.setAttribute(name, value);
  }
  return fill(node, children);
}

function fill(node, ...children) {
  node.replaceChildren();
  for (const child of children.flat(Infinity)) if (isPresent(child)) node.append(child);
  return node;
}

const button = (classes, onclick, attributes, ...children) =>
  el(`button${classes}`, { type: "button", onclick, ...attributes }, children);
const badge = (status) => el("span.badge", { "data-status": status }, status);
const mark = (status) => el("span.mark", { "data-status": status });

function command(text) {
  const code = el("code", {}, text);
  const copy = async ({ target }) => {
    getSelection().selectAllChildren(code);
    const isCopied = await navigator.clipboard?.writeText(text).then(() => true, () => false);
    target.textContent = isCopied ? "Copied" : "Selected";
  };
  return el("div.command", {}, code, button("", copy, {}, "Copy"));
}

const figure = (number) => number.toLocaleString("en-US");
const count = (number, noun) => `${figure(number)} ${noun}${number === 1 ? "" : "s"}`;
const padded = (number, width = 2) => String(number).padStart(width, "0");
const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

function span(seconds) {
  if (seconds < 0.9995) return `${+(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)}ms`;
  if (seconds < 59.95) return `${+seconds.toPrecision(3)}s`;
  const whole = Math.round(seconds), minutes = Math.floor(whole / 60), hours = Math.floor(minutes / 60);
  if (!hours) return `${minutes}m${padded(whole % 60)}s`;
  return hours < 48 ? `${hours}h${padded(minutes % 60)}m` : `${Math.floor(hours / 24)}d${padded(hours % 24)}h`;
}

// In UTC, like the logs.
const moment = (seconds) => new Date(seconds * 1000).toJSON()?.slice(0, 19).replace("T", " ") ?? "unknown";

const dollars = (amount) => "$" + (amount >= 0.1 || !amount ? amount.toFixed(2) : amount.toLocaleString("en", { maximumSignificantDigits: 2 }));

function tokenCount([prompt, completion, requests, unreported, , , cost, priced]) {
  const money = priced ? `, ${priced < requests ? "at least " : ""}${dollars(cost)}` : "";
  if (unreported === requests) return "tokens not reported" + money;
  return (unreported ? "at least " : "") + count(prompt + completion, "token") + money;
}

// An excerpt is a text, or [its start, how much is left out, its end].
const flatText = (excerpt) => (Array.isArray(excerpt) ? `${excerpt[0]} ... ${excerpt[2]}` : excerpt ?? "");

function oneLine(excerpt, limit) {
  const text = flatText(excerpt).replace(/\s+/g, " ");
  return text.length > limit ? `${text.slice(0, limit)}\u2026` : text;
}

function setUpTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)"), root = document.documentElement;
  const apply = (isDark) => {
    root.dataset.theme = isDark ? "dark" : "light";
    byId("theme").textContent = isDark ? "Light theme" : "Dark theme";
  };
  system.onchange = () => apply(system.matches);
  byId("theme").onclick = () => apply(root.dataset.theme === "light");
  apply(system.matches);
}
