"""Warnings: what a manifest may hold, but is likely not what its writer meant."""

import re
from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any

from tricobbler._base.text import listing, quote, suggest
from tricobbler._manifest import names, templates
from tricobbler._manifest.entries import Entry, Template, Warnings, entries_of
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest, top_of
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Where

if TYPE_CHECKING:  # It brings Jinja with it, which a manifest without templates never needs.
    from tricobbler._manifest.template_syntax import Claim, Steps

_BRACES = re.compile(r"\{\{-?\s*([^\W\d]\w*)[^{}]*\}\}")
_SINGLE_BRACES = re.compile(r"(?<![{\\])\$?\{ *(([^\W\d]\w*)(?:\.\w+)*) *\}(?!\})")
_ONLY_A_PATH = re.compile(r"\s*[\w./~-]+\.(md|txt|j2|jinja2?|prompt|tmpl)\s*")
_TYPES = ("string", "integer", "number", "boolean", "array", "object")
_DECLARING_KEYS = frozenset({"type", "required", "default", "description", "enum"})
_SHELL_WORDS = ("|", "&&", "||", ">", ">>", "<", "2>&1")
_TAKE_OPERATORS = re.compile(r"tr|expr|test|\[|echo|printf|ssh|[ef]?grep|rg|sh|bash|watch|eval|parallel")
_ADDING_FIELDS = frozenset({"patternProperties", "allOf", "anyOf", "oneOf"})
_MOST_BRANCHES = 50


def warnings(manifest: Manifest, parameters: Mapping[str, Any]) -> Warnings:
    """`parameters` are the run's, as far as they are known."""
    for name, value in manifest.master.parameters.items():
        if _is_declaration(value):
            what = f"under parameters, this whole mapping is the value of {quote(name)}"
            yield ("master", "parameters", name), f"{what}; to declare its type, move it to master.inputs"
    for level in top_of(manifest).walk():
        traps = _Traps(manifest, level, parameters)
        for entry in entries_of(manifest, level):
            yield from traps.of_state(entry)
        results = {name: traps.result_schema(name) for name in names.names_in_value(level.output)}
        for where, text in names.texts_in(level.output, (*level.where, "output")):
            yield from ((where, message) for message in _ruled_out(text, False, results))


def _is_declaration(value: Any) -> bool:
    return isinstance(value, dict) and value.get("type") in _TYPES and value.keys() <= _DECLARING_KEYS


class _Traps:
    def __init__(self, manifest: Manifest, level: Level, parameters: Mapping[str, Any]) -> None:
        self._manifest, self._level, self._graph = manifest, level, level.graph
        self._surroundings = level.surroundings
        self._parameters = parameters
        self._conditions: dict[str, dict[str, list[Claim]]] = {}
        """For each state, the conditions of all that must succeed if it is to, by their states."""
        if any(state.when is not None for state in level.states.values()):
            for name in self._graph.order:
                self._conditions[name] = self._conditions_of(self._graph.states[name])

    def of_state(self, entry: Entry) -> Warnings:
        where, state = entry.where, entry.state
        if entry.agent:
            yield from _pipes(entry)
            yield from _unset_variables(entry)
        for place, text in _literal_texts(entry):
            yield from self._unexpanded(place, text, state)
        if state.for_each is not None and state.name in self._graph.repairs:
            yield from self._repair_between_lists(where, state)
        if state.states is not None and state.check and state.max_retry and state.on_failure is None:
            what = "a retry keeps what succeeded in the body, so this check would fail it again"
            yield (*where, "max_retry"), f"{what}; to go round until it holds, use repeat"
        if state.cache and state.repeat is not None and state.repeat.get("delay"):
            yield (*where, "cache"), "a loop that polls would be answered with an earlier run's rounds; remove cache"
        if self._conditions:
            yield from self._exclusive_branches(where, state)
        if isinstance(state.for_each, str) and "(" in state.for_each:
            from tricobbler._manifest import item_traps

            yield from item_traps.warnings(self._manifest, self._level, entry, self._settings(state))
        for template in entry.templates():
            for message in self._in_template(state, template):
                yield template.where, message

    def _unexpanded(self, where: Where, text: str, state: StatePolicy) -> Warnings:
        if "{{" not in text:
            return
        known = names.usable(state, self._surroundings.known_to(state, self._parameters))
        for found in _BRACES.finditer(text):
            if found[1] in known:
                key = next(key for key in ("args", "env", "shell", "check", "description") if key in where[2:])
                fixes = {
                    "description": "write it in parameters.system_prompt",
                    "check": "leave it out",
                    "shell": f'give the state inputs: {{x: "{found[0]}"}}, and write "$x"',
                }
                fix = fixes.get(key, "pass it under the state's inputs")
                yield where, f"{found[0]} stays as it is written, since {key} is no template; {fix}"
                return

    def _in_template(self, state: StatePolicy, template: Template) -> Iterator[str]:
        _, key, text, is_expression = template
        if key == ("parameters", "user_prompt") and _ONLY_A_PATH.fullmatch(text):
            yield f"the prompt is only a file's name; to use that file, write user_prompt: {{file: {text.strip()}}}"
        is_prompt = str(key[-1]).endswith("prompt")
        if is_prompt and "{" in text:
            yield from self._single_braces(state, text)
        if not is_expression and not templates.is_template(text):
            return
        yield from _ruled_out(text, is_expression, self._schemas(state, has_result=key[0] in ("check", "repeat")))
        if is_prompt:
            yield from self._in_prompt(state, text)

    def _settings(self, state: StatePolicy) -> dict[str, Any]:
        return names.settings(state, self._surroundings.known_to(state, self._parameters))

    def _single_braces(self, state: StatePolicy, text: str) -> Iterator[str]:
        """A name that the prompt also fills in, or a raw block, shows that the braces are meant."""
        if re.search(r"\{%-? *raw", text):
            return
        known = set(names.usable(state, self._surroundings.known_to(state, self._parameters)))
        known -= {*names.PROVIDED, *templates.template(text).names}
        for found in _SINGLE_BRACES.finditer(text):
            if found[2] in known:
                fix = f"write {{{{ {found[1]} }}}}, or wrap literal braces in {{% raw %}}...{{% endraw %}}"
                yield f"{found[0]} stays as it is written; {fix}"
                return

    def _in_prompt(self, state: StatePolicy, text: str) -> Iterator[str]:
        from tricobbler._manifest import template_syntax

        settings = self._settings(state)
        listed = _whole_value(state.for_each) if isinstance(state.for_each, str) else None
        for steps in template_syntax.printed(text):
            name = str(steps[0])
            is_setting = name not in state.depends_on and name not in (state.inputs or ())
            if is_setting and len(steps) == 1 and settings.get(name, "") is None:
                fix = "give it a value, or test it with {% if %}"
                yield f'{quote(name)} is null, so the prompt would say "None"; {fix}'
            if steps == listed:
                yield f"the whole list {quote(name)} goes into the prompt of every item; did you mean {{{{ item }}}}?"

    def _repair_between_lists(self, where: Where, state: StatePolicy) -> Warnings:
        target = self._graph.states[self._graph.repairs[state.name]]
        if target.for_each is not None:
            what = f"one failed item of {quote(state.name)} repeats every item of {quote(target.name)}"
            fix = "to repair each by itself, put both under `states:` in one for_each state"
            yield (*where, "on_failure"), f"{what}, and tells all of them of its failure; {fix}"

    # What return_type rules out

    def result_schema(self, name: str) -> Any:
        """The schema that a state's result is known to fit, if there is one."""
        if (state := self._graph.states.get(name)) is None:
            return None
        schema = state.parameters.get("return_type") or (state.wait or {}).get("schema")
        return (
            {"type": "array", "items": _with_root(schema)}
            if schema and state.for_each is not None
            else _with_root(schema)
        )

    def _schemas(self, state: StatePolicy, has_result: bool) -> dict[str, Any]:
        schemas = {
            name: self.result_schema(source.state)
            for name, source in state.depends_on.items()
            if source.field == "result" and not source.any
        }
        if isinstance(state.for_each, str) and (steps := _whole_value(state.for_each)):
            schemas["item"] = _follow(schemas.get(str(steps[0])), (*steps[1:], 0))
        if has_result:
            schemas["result"] = _with_root(state.parameters.get("return_type") or (state.wait or {}).get("schema"))
        return {name: schema for name, schema in schemas.items() if name not in (state.inputs or ())}

    # Branches

    def _conditions_of(self, state: StatePolicy) -> "dict[str, list[Claim]]":
        from tricobbler._manifest import template_syntax

        found: dict[str, list[Claim]] = {}
        for source in state.depends_on.values():
            if not source.optional and not source.any and len(found) < _MOST_BRANCHES:
                found |= self._conditions.get(source.state, {})
        if state.when is not None:
            claims = template_syntax.claims(templates.expression(state.when).source)
            found[state.name] = [claim._replace(subject=_about(state, claim.subject)) for claim in claims]
        return found

    def _exclusive_branches(self, where: Where, state: StatePolicy) -> Warnings:
        conditions = {name: claims for name, claims in self._conditions[state.name].items() if name != state.name}
        for first, second in combinations(conditions, 2):
            is_news = not any(
                {first, second} <= self._conditions[need].keys() for need in self._graph.needs[state.name]
            )
            if is_news and any(one.excludes(other) for one in conditions[first] for other in conditions[second]):
                why = f"the conditions of {listing([first, second])} exclude each other"
                what = f"state {quote(state.name)} can never run, as {why}"
                yield (*where, "depends_on"), f"{what}; to join branches, write depends_on: {{work: {{any: [a, b]}}}}"
                return


def _about(state: StatePolicy, steps: "Steps") -> "Steps":
    """A subject under a name that is the same in every state."""
    name = str(steps[0])
    if name in state.depends_on:
        return (repr((state.depends_on[name].states, state.depends_on[name].field)), *steps[1:])
    is_own = name in state.parameters or name in state.parameters.get("args", ())
    return (state.name, *steps) if is_own else steps


def _literal_texts(entry: Entry) -> list[tuple[Where, str]]:
    """The texts that are no templates, but that one might take for such."""
    where, state = entry.where, entry.state
    texts: list[tuple[Where, str]] = []
    if "{{" in repr(args := state.parameters.get("args")):
        texts += names.texts_in(args, (*where, "parameters", "args"))
    if state.description:
        texts.append(((*where, "description"), state.description))
    if state.check:
        texts += (((*where, "check", place), message) for place, (_, message) in enumerate(names.checks_of(state)))
    for key in ("description", "env", "shell"):
        if key in entry.agent:
            texts += names.texts_in(entry.agent[key], (*entry.agent_place, key))
    return texts


def _unset_variables(entry: Entry) -> Warnings:
    shell = entry.agent.get("shell")
    if shell is None:
        return
    for name in entry.state.depends_on:
        is_set = name in (entry.state.inputs or ()) or f"{name}=" in shell
        if not is_set and re.search(rf"\$\{{?{re.escape(name)}\b", shell):
            what = f"a dependency is no variable of the shell, so ${name} is not set"
            yield (*entry.agent_place, "shell"), f'{what}; give the state inputs: {{{name}: "{{{{ {name} }}}}"}}'


def _pipes(entry: Entry) -> Warnings:
    at, words = entry.agent_place, entry.agent.get("command", ())
    for place, word in enumerate(words[:-1]):
        is_an_argument = place == 0 or words[place - 1] in ("-d", "-F", "-t", "-s", "-e", "--delimiter", "--sep")
        if word in _SHELL_WORDS and not is_an_argument and not (place == 1 and _TAKE_OPERATORS.fullmatch(words[0])):
            yield (*at, "command", place), f"no shell is used, so {quote(word)} is only an argument; write shell: TEXT"


def _whole_value(expression: str) -> "Steps | None":
    from tricobbler._manifest import template_syntax

    return template_syntax.whole_value(templates.expression(expression).source)


def _with_root(schema: Any) -> Any:
    """A schema that carries its own definitions, so that its parts can be followed without it."""
    return {**schema, "x-root": schema} if isinstance(schema, Mapping) else None


def _follow(schema: Any, steps: "Steps") -> Any:
    """The schema of the value that these steps lead to, or None if that is not known."""
    root = None
    for step in (*steps, None):
        if not isinstance(schema, Mapping):
            return None
        root = schema.get("x-root", root)
        if root is not None and str(schema.get("$ref")).startswith("#/$defs/"):
            schema = root.get("$defs", {}).get(schema["$ref"].removeprefix("#/$defs/"))
        if step is not None and isinstance(schema, Mapping):
            schema = schema.get("items") if isinstance(step, int) else schema.get("properties", {}).get(step)
    return {**schema, "x-root": root} if isinstance(schema, Mapping) else None


def _ruled_out(text: str, is_expression: bool, schemas: Mapping[str, Any]) -> Iterator[str]:
    if not any(schemas.values()):
        return
    from tricobbler._manifest import template_syntax

    source = templates.expression(text).source if is_expression else text
    for name, *steps, field in template_syntax.fields_read(source, is_expression):
        holder = _follow(schemas.get(str(name)), tuple(steps)) or {}
        fields = [*holder.get("properties", ()), *holder.get("required", ())]
        has_others = holder.get("additionalProperties") or holder.keys() & _ADDING_FIELDS
        if holder.get("type") in ("string", "integer", "number", "boolean") and isinstance(field, str):
            yield f"the schema of {quote(name)} has a {holder['type']} there, which has no field {quote(field)}"
        elif "properties" in holder and isinstance(field, str) and field not in fields and not has_others:
            yield f"the schema of {quote(name)} has no field {quote(field)}; {suggest(field, fields)}"
    for (name, *steps), compared in template_syntax.texts_compared(source, is_expression):
        allowed = (_follow(schemas.get(str(name)), tuple(steps)) or {}).get("enum")
        if allowed is not None and compared not in allowed:
            subject = ".".join(map(str, (name, *steps)))
            yield f"{quote(compared)} is not in the enum of {subject}; {suggest(compared, map(str, allowed))}"
