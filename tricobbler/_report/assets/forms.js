// A form for each open question, made from its schema. A field gives JSON as text, so that no number is rounded.

const MOST_FORMS = 10;
const DEEPEST_FIELD = 3;
const forms = new Map();
let fieldCount = 0;

function resolved(schema, root) {
  if (typeof schema !== "object" || !schema) return {};
  const name = String(schema.$ref).replace("#/$defs/", "");
  return Object.hasOwn(root.$defs ?? {}, name) ? { ...root.$defs[name], ...schema } : schema;
}

const spelled = (value) => (typeof value === "string" ? value : JSON.stringify(value));
const group = (label, ...children) => el("fieldset", {}, el("legend", { class: label.isHidden ? "unseen" : undefined }, label.text), children);
const labelled = (label, input) => el("label.field", {}, el("span", { class: label.isHidden ? "unseen" : undefined }, label.text), input);

function choiceField(label, schema, isRequired, values, words) {
  const name = `field-${fieldCount++}`;
  const inputs = values.map((value) => Object.assign(el("input", { type: "radio", name }),
    { required: isRequired, checked: "default" in schema && spelled(schema.default) === spelled(value) }));
  const chosen = () => inputs.findIndex((input) => input.checked);
  return {
    node: group(label, el("div.choices", {}, inputs.map((input, place) => el("label", {}, input, words[place])))),
    json: () => (chosen() < 0 ? undefined : JSON.stringify(values[chosen()])),
  };
}

function listOfChoices(label, values) {
  const inputs = values.map(() => el("input", { type: "checkbox" }));
  return {
    node: group(label, el("div.choices", {}, inputs.map((input, place) => el("label", {}, input, spelled(values[place]))))),
    json: () => JSON.stringify(values.filter((_, place) => inputs[place].checked)),
  };
}

function objectField(label, schema, isRequired, root, depth) {
  const fields = Object.entries(schema.properties).map(([name, inner]) => {
    const isNeeded = Boolean(schema.required?.includes(name));
    const text = (resolved(inner, root).title ?? name) + (isNeeded ? "" : " (optional)");
    return [name, field({ text }, inner, isRequired && isNeeded, root, depth + 1)];
  });
  function json() {
    const given = fields.map(([name, each]) => [JSON.stringify(name), each.json()]).filter(([, text]) => text !== undefined);
    return given.length || isRequired ? `{${given.map((pair) => pair.join(":")).join(",")}}` : undefined;
  }
  return { node: group(label, fields.map(([, each]) => each.node)), json };
}

// Free text where the schema wants text or says nothing, a number, and otherwise JSON as it is typed.
function typedField(label, schema, isRequired) {
  const isNumber = ["integer", "number"].includes(schema.type);
  const isText = schema.type === "string" || !Object.keys(schema).some((key) => !["description", "title"].includes(key));
  const input = isNumber
    ? el("input", { type: "number", step: schema.type === "integer" ? 1 : "any", min: schema.minimum, max: schema.maximum })
    : el("textarea", { rows: 2, placeholder: isText ? undefined : `JSON that fits ${oneLine(JSON.stringify(schema), 160)}` });
  Object.assign(input, { required: isRequired, value: "default" in schema ? (isText ? spelled : JSON.stringify)(schema.default) : "" });
  function json() {
    if (!input.value) return undefined;
    if (isText) return JSON.stringify(input.value);
    if (isNumber) return /^-?(0|[1-9]\d*)$/.test(input.value) ? input.value : String(input.valueAsNumber);
    JSON.parse(input.value); // It must be one whole value, or it could add fields of its own.
    return input.value;
  }
  return { node: labelled(label, input), json };
}

function field(label, written, isRequired, root, depth) {
  const schema = resolved(written, root), listed = resolved(schema.items, root).enum;
  let made;
  if (Array.isArray(schema.enum)) made = choiceField(label, schema, isRequired, schema.enum, schema.enum.map(spelled));
  else if (schema.type === "boolean") made = choiceField(label, schema, isRequired, [true, false], ["Yes", "No"]);
  else if (schema.type === "array" && Array.isArray(listed)) made = listOfChoices(label, listed);
  else if (schema.properties && depth < DEEPEST_FIELD) made = objectField(label, schema, isRequired, root, depth);
  else made = typedField(label, schema, isRequired);
  if (schema.description) made.node.append(el("span.small", {}, String(schema.description)));
  return made;
}

function formFor(state, onAnswered) {
  const { schema = {}, mark } = state.form, whole = field({ text: "Answer", isHidden: true }, schema, true, schema, 0);
  const refusal = el("p.refusal", { role: "alert" });
  async function onsubmit(event) {
    event.preventDefault();
    try {
      const fields = { run: query.get("run"), state: state.name, mark };
      fill(refusal, (await ask("/answer", fields, { method: "POST", body: whole.json() })).refusal);
      onAnswered();
    } catch (error) {
      fill(refusal, error instanceof SyntaxError ? `That is not JSON: ${error.message}` : error.message);
    }
  }
  const onkeydown = (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) ? form.requestSubmit() : undefined;
  const form = el("form.card", { onsubmit, onkeydown, "aria-label": `${state.name} asks` },
    el("h2", {}, badge("waiting"), ` ${state.name} asks`), textBlock(state.question, undefined, { classes: ".asked" }),
    whole.node, el("div.sending", {}, el("button.primary", {}, "Send answer"), refusal));
  return form;
}

// A form stays as it is while its question is open, so that an update never takes what is being typed.
function drawForms(onAnswered) {
  const asking = states.filter((state) => state.form), keyOf = (state) => `${state.name} ${state.form.mark}`;
  const open = new Set(asking.map(keyOf)), pane = byId("extra");
  for (const [key, form] of forms) {
    if (open.has(key)) continue;
    if (form.contains(document.activeElement)) (form.nextElementSibling?.elements?.[1] ?? scroller).focus();
    form.remove();
    forms.delete(key);
  }
  pane.querySelector(".more")?.remove();
  for (const state of asking) {
    if (forms.size < MOST_FORMS && !forms.has(keyOf(state))) {
      forms.set(keyOf(state), pane.appendChild(formFor(state, onAnswered)));
    }
  }
  if (asking.length > forms.size) pane.append(el("p.more.dim", {}, `${count(asking.length - forms.size, "more question")} to come.`));
  pane.hidden = !forms.size;
}
