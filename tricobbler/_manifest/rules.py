"""The checks that look across a manifest's keys: stages, the graph, failure routes, templates and schemas."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from tricobbler._base import limits
from tricobbler._base.text import listing, quote, suggest
from tricobbler._manifest import access, names, run_inputs, schema_mistakes, templates, variables
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.policies import MasterPolicy, StatePolicy
from tricobbler._manifest.problems import Problems, Where

Definitions = Mapping[str, Mapping[str, Any]]
Mistakes = Iterator[tuple[Where, str]]

_RESERVED_STAGES = ("ready", "error", "human")
_AGENT_KEYS = (
    "for_each",
    "workers",
    "resources",
    "isolation",
    "attach",
    "continue_from",
    "agent",
    "value",
    "inputs",
    "check",
    "files",
)


def check(
    master: MasterPolicy,
    states: Mapping[int, StatePolicy],
    agents: Definitions,
    servers: Definitions,
    output: Any,
    problems: Problems,
) -> Graph:
    """Note every mistake, and return the graph of the states that have a place. `states` is keyed by position."""
    if len(states) > limits.STATES:
        problems.add(("states",), f"more than {limits.STATES:,} states; use for_each for repeated work")
        problems.raise_any()
    rules = _Rules(master, states, agents, servers, problems)
    for where, message in chain(rules.mistakes(), rules.output_mistakes(output)):
        if not problems.is_unread(*where):
            problems.add(where, message)
    return rules.graph


def _under(prefix: Where, mistakes: Mistakes | Sequence[tuple[Where, str]]) -> Mistakes:
    return (((*prefix, *where), message) for where, message in mistakes)


class _Rules:
    def __init__(
        self,
        master: MasterPolicy,
        states: Mapping[int, StatePolicy],
        agents: Definitions,
        servers: Definitions,
        problems: Problems,
    ) -> None:
        self.master, self.states, self.agents, self.servers = master, states, agents, servers
        self.parameters = run_inputs.declared(master)
        self.is_unread = problems.is_unread
        self.position: dict[str, int] = {}
        for index, state in states.items():
            self.position.setdefault(state.name, index)
        stages = set(master.stages)
        placed = [
            states[index]
            for index in self.position.values()
            if states[index].stage in stages and not self.is_unread("states", index, "priority")
        ]
        self.graph = Graph(master.stages, placed)
        self.has_cycles = len(self.graph.order) < len(placed)

    def mistakes(self) -> Mistakes:
        if not self.is_unread("master", "stages"):
            yield from self._stages()
        if not _is_printable(self.master.name):
            yield (
                ("master", "name"),
                "the workflow's name is blank or has characters that cannot be printed; remove them",
            )
        for index, state in self.states.items():
            for where, message in self._state(index, state):
                yield ("states", index, *where), message
            if state.agent is not None:
                place: Where = ("states", index, "agent")
                yield from _under(place, self._agent(state.agent))
                yield from _under(place, self._agent_templates(index, state, state.agent))
            elif state.wait is None and state.value is None and (definition := self.agents.get(state.agent_id)):
                yield from _under(("agents", state.agent_id), self._agent_templates(index, state, definition))
        yield from run_inputs.declaration_mistakes(self.master)
        yield from self._lone_priorities()
        for cycle in self.graph.cycles() if self.has_cycles else ():
            where = ("states", self.position[cycle[0]], "depends_on")
            yield where, f"dependency cycle: {' -> '.join(cycle)}; remove one of these dependencies"
        for name, definition in self.agents.items():
            yield from _under(("agents", name), self._agent(definition))
        for name, definition in self.servers.items():
            yield from _under(("mcp_servers", name), self._server(name, definition))

    def _stages(self) -> Mistakes:
        used, seen = {state.stage for state in self.states.values()}, set()
        all_placed = used <= set(self.master.stages) and not self.is_unread("states")
        for index, stage in enumerate(self.master.stages):
            where: Where = ("master", "stages", index)
            if stage.lower() in _RESERVED_STAGES:
                yield (
                    where,
                    f"the stage name {stage!r} is reserved, as are all of {listing(_RESERVED_STAGES)}; rename it",
                )
            elif stage.lower() in seen:
                yield where, f"the stage {stage!r} is listed twice, ignoring case; remove or rename one"
            elif stage not in used and all_placed and self.states:
                yield where, f"the stage {stage!r} has no state; give it one, or remove it"
            seen.add(stage.lower())
        for index, state in self.states.items():
            where = ("states", index, "stage")
            if state.stage is None:
                yield where, f"state {quote(state.name)} has no stage; add one of {listing(self.master.stages)}"
            elif state.stage not in self.master.stages:
                fix = suggest(state.stage, self.master.stages, "add it to master.stages")
                yield where, f"state {quote(state.name)} is in unknown stage {quote(state.stage)}; {fix}"

    def _state(self, index: int, state: StatePolicy) -> Mistakes:
        name = state.name
        if not _is_printable(name):
            yield ("name",), f"the name {quote(name)} is blank or has characters that cannot be printed; remove them"
        if self.position[name] != index:
            yield ("name",), f"two states are named {quote(name)}; rename one, and share the agent with agent_id"
        if state.depends_on:
            yield from self._dependencies(state)
        if state.on_failure is not None:
            yield from _under(("on_failure",), (((), message) for message in self._route(index, state)))
        if state.allow_failures and state.for_each is None and not self.is_unread("states", index, "for_each"):
            yield ("allow_failures",), "allow_failures works only with for_each; remove it, or add for_each"
        if state.workers and state.isolation == "dask":
            fix = "remove it, and set isolation: dask under workers"
            yield ("isolation",), f"a supervisor cannot run on Dask, where it would hold its workers' place; {fix}"
        if state.wait is not None:
            yield from self._wait(state)
        if "return_type" in state.parameters:
            for key in state.parameters.keys() & {"properties", "required", "items", "additionalProperties"}:
                yield ("parameters", key), f"{key!r} stands beside return_type; indent it into the schema"
            yield from _under(("parameters", "return_type"), schema_mistakes.mistakes(state.parameters["return_type"]))
        if state.continue_from is not None and not self.is_unread("states", index, "depends_on"):
            yield from ((("continue_from",), message) for message in self._continuation(state, state.continue_from))
        if (
            state.max_failures is not None
            and state.for_each is None
            and not self.is_unread("states", index, "for_each")
        ):
            yield ("max_failures",), "max_failures works only with for_each; remove it, or add for_each"
        if state.wait is None and (state.agent is not None or state.value is not None):
            yield from self._in_place(state)
        if "runtime" in (state.inputs or ()):
            yield ("inputs", "runtime"), "the input name 'runtime' is taken; use another"
        yield from self._state_templates(index, state)

    def _in_place(self, state: StatePolicy) -> Mistakes:
        """A state that has its agent, or its value, written into it."""
        own = "agent" if state.value is None else "value"
        others = (
            {"agent_id"} if own == "agent" else {"agent_id", *_AGENT_KEYS} - {"value", "for_each", "check", "files"}
        )
        for key in state.to_dict().keys() & others:
            yield (key,), f"this state has its {own} in place, so {key} does not apply; remove one of them"
        if own == "agent" and state.agent_id == state.name and state.name in self.agents:
            yield ("agent",), f"there is an agent {quote(state.name)} under agents too; rename that or this state"

    def _agent(self, definition: Mapping[str, Any]) -> Mistakes:
        yield from agent_mistakes(definition)
        server = definition.get("server")
        if server is not None and server not in self.servers and not self.is_unread("mcp_servers", server):
            fix = suggest(server, self.servers, "add it under mcp_servers")
            yield ("server",), f"unknown MCP server {quote(server)}; {fix}"

    def output_mistakes(self, output: Any) -> Mistakes:
        for where, text in names.texts_in(output, ("output",)):
            known = [*self.position, *self.parameters, *names.PROVIDED]
            for message in () if self.is_unread("states") else templates.mistakes(text, known):
                yield (
                    where,
                    message.replace("add it to depends_on, the state's parameters or", "name a state, or add it to"),
                )

    def _dependencies(self, state: StatePolicy) -> Mistakes:
        for argument, source in state.depends_on.items():
            where = ("depends_on", argument)
            if argument == "runtime" or (argument == "item" and state.for_each is not None):
                yield where, f"the input name {argument!r} is taken; use another: {{my_{argument}: {source.state}}}"
            for name in source.states:
                yield from _under(where, self._dependency(state, argument, name, source.stage))

    def _dependency(self, state: StatePolicy, argument: str, name: str, stage: str | None) -> Mistakes:
        group_of = self.graph.group_of
        if name not in self.position:
            fix = suggest(name, (other for other in self.position if other != state.name))
            if "," in name:
                fix = f"write a list in brackets: [{name}]"
            elif argument in self.position:
                fix = f"the argument comes first: {{{name}: {argument}}}"
            yield (), f"state {quote(state.name)} depends on unknown state {quote(name)}; {fix}"
            return
        other = self.states[self.position[name]]
        if stage not in (None, other.stage) and other.name in group_of:
            what = f"{quote(other.name)} is in stage {other.stage!r}, not {quote(stage)}"
            yield ("stage",), f"{what}; correct or remove this stage"
        if state.name in group_of and group_of.get(other.name, -1) > group_of[state.name]:
            fix = f"give it a priority of at least {state.priority}"
            if other.stage != state.stage:
                fix = f"move it to stage {state.stage!r} or an earlier one"
            yield (), f"state {quote(state.name)} depends on {quote(other.name)}, which runs later; {fix}"

    def _route(self, index: int, state: StatePolicy) -> Iterator[str]:
        name, target, graph = state.name, state.on_failure or "", self.graph
        if target == name:
            yield f"state {quote(name)} names itself in on_failure; use max_retry to try again"
        elif target not in self.position:
            yield f"on_failure names unknown state {quote(target)}; {suggest(target, self.position)}"
        elif self.has_cycles or name not in graph.states or target not in graph.states:
            return
        elif name in graph.repairs:
            if state.max_retry < 1 and not self.is_unread("states", index, "max_retry"):
                yield f"each round of repair from {quote(target)} spends a retry; set max_retry to at least 1"
        elif not graph.precedes(name, target):
            yield (
                f"on_failure names {quote(target)}, which runs at the same time as {quote(name)}; to repair from it "
                "give it a higher priority or depend on it, and to hand over to it give it a lower priority"
            )
        elif state.critical:
            yield f"the critical state {quote(name)} cannot have a handler; remove critical or on_failure"

    def _continuation(self, state: StatePolicy, name: str) -> Iterator[str]:
        if name not in self.position:
            yield f"continue_from names unknown state {quote(name)}; {suggest(name, self.position)}"
        elif not any(name in source.states for source in state.depends_on.values()):
            yield f"state {quote(state.name)} continues from {quote(name)}; add that to its depends_on"
        elif not access.may_open(state, name):
            yield f"a conversation is contents, which accessibility: {state.accessibility} withholds; use explicit"
        elif self.states[self.position[name]].for_each is not None:
            yield f"{quote(name)} has a conversation for each item, so none can be continued; remove continue_from"

    def _wait(self, state: StatePolicy) -> Mistakes:
        for key in state.to_dict().keys() & {"agent_id", *_AGENT_KEYS}:
            yield (key,), f"a wait state has no agent, so {key} does not apply; remove it"
        if "return_type" in state.parameters:
            yield ("parameters", "return_type"), "a wait state's answer is checked by wait.schema; move it there"
        if state.wait and "schema" in state.wait:
            yield from _under(("wait", "schema"), schema_mistakes.mistakes(state.wait["schema"]))

    def _known_names(self, index: int, state: StatePolicy, key: str = "") -> list[str] | None:
        needed: list[Where] = [("master", "parameters"), ("master", "inputs")]
        needed += [("states", index, key) for key in ("depends_on", "parameters", "for_each", "inputs")]
        return None if any(self.is_unread(*where) for where in needed) else names.usable(state, self.parameters, key)

    def _state_templates(self, index: int, state: StatePolicy) -> Mistakes:
        for where, text, is_expression in names.state_templates(state):
            if (known := self._known_names(index, state, str(where[0]))) is not None:
                yield from (
                    (where, message) for message in templates.mistakes(text, known, state.depends_on, is_expression)
                )

    def _agent_templates(self, index: int, state: StatePolicy, definition: Mapping[str, Any]) -> Mistakes:
        for where, text in names.agent_templates(definition):
            if (known := self._known_names(index, state)) is not None:
                for message in templates.mistakes(text, known, state.depends_on):
                    yield where, f"for state {quote(state.name)}: {message}"

    def _lone_priorities(self) -> Mistakes:
        members: dict[int, list[str]] = {}
        for name, number in self.graph.group_of.items():
            members.setdefault(number, []).append(name)
        for name, state in self.graph.states.items():
            if not (state.critical or state.final):
                continue
            key = "critical" if state.critical else "final"
            where, group = ("states", self.position[name], key), members[self.graph.group_of[name]]
            if state.critical and state.priority < 1:
                yield where, f"the critical state {quote(name)} has priority 0; give it at least 1"
            if len(group) > 1:
                others = listing(other for other in group if other != name)
                what = f"the {key} state {quote(name)} shares priority {state.priority} with {others}"
                yield where, f"{what}; give it a priority of its own"

    def _server(self, name: str, definition: Mapping[str, Any]) -> Mistakes:
        if not name or "." in name or ":" in name:
            yield (), f"{quote(name)} cannot name a server, as tools are listed as server.tool; leave out . and :"
        if any(self.is_unread("mcp_servers", name, key) for key in ("command", "url")):
            return
        if ("command" in definition) == ("url" in definition):
            yield (), f"the server {quote(name)} needs exactly one of command and url; give it one"
        for key, partner in (("env", "command"), ("cwd", "command"), ("headers", "url")):
            if key in definition and partner not in definition:
                yield (key,), f"{key} goes with {partner}; remove it"
        yield from variables.malformed(definition)
        for where, text in names.agent_templates(definition):
            yield from ((where, message) for message in templates.mistakes(text, self.parameters))


def agent_mistakes(definition: Mapping[str, Any]) -> Mistakes:
    """The mistakes that an agent's definition has whichever state uses it."""
    yield from variables.malformed(definition)
    for key in ("params", "extra_body"):
        for field in definition.get(key, {}).keys() & {"model", "messages", "tools", "stream", "n"}:
            fix = "move it up to the agent" if field in ("model", "stream") else "remove it"
            yield (key, field), f"tricobbler sets the request's {field!r} itself; {fix}"


def _is_printable(name: str) -> bool:
    # Joiners and wide spaces are not "printable" to Python, but Persian, Hindi, Japanese and emoji need them.
    return bool(name.strip()) and (name.isprintable() or name.translate(_JOINERS).isprintable())


_JOINERS = dict.fromkeys(map(ord, "\u200c\u200d\u00a0\u3000\u202f"))
