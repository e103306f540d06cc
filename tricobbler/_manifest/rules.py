"""The checks that look across the states of each level: the graph, failure routes, templates and schemas."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from tricobbler._base import limits
from tricobbler._base.text import listing, nearest, quote, suggest
from tricobbler._manifest import access, manifest_rules, names, nesting_rules, run_inputs, schema_mistakes, templates
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.levels import Level, Surroundings
from tricobbler._manifest.policies import MasterPolicy, StatePolicy, has_agent
from tricobbler._manifest.problems import Problems, Where
from tricobbler._manifest.structure import ABSENT

Definitions = Mapping[str, Mapping[str, Any]]
Mistakes = Iterator[tuple[Where, str]]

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
) -> Level:
    """Note every mistake, and give the top level, with the states that have a place. `states` is keyed by position."""

    def note(mistakes: Mistakes) -> None:
        for where, message in mistakes:
            if not problems.is_unread(*where):
                problems.add(where, message)

    def level(where: Where, own: Mapping[int, StatePolicy], written: Any, surroundings: Surroundings) -> Level:
        if len(own) > limits.STATES:
            problems.add((*where, "states"), f"more than {limits.STATES:,} states; use for_each for repeated work")
            problems.raise_any()
        rules = _Rules(master, where, own, surroundings, agents, servers, problems)
        note(chain(rules.mistakes(), rules.output_mistakes(written)))
        bodies = {}
        for index, state in own.items():
            if state.states is not None:
                inner = {place: each for place, each in enumerate(state.states) if each is not ABSENT}
                inside = surroundings.inside(state, rules.parameters)
                bodies[state.name] = level((*where, "states", index), inner, state.output, inside)
        return Level(where, own, rules.graph, written, surroundings, bodies)

    top = level((), states, output, Surroundings())
    note(manifest_rules.mistakes(master, top, agents, servers, problems))
    return top


def _under(prefix: Where, mistakes: Mistakes | Sequence[tuple[Where, str]]) -> Mistakes:
    return (((*prefix, *where), message) for where, message in mistakes)


class _Rules:
    """The checks of one level. `where` is the place of the state whose body it is."""

    def __init__(
        self,
        master: MasterPolicy,
        where: Where,
        states: Mapping[int, StatePolicy],
        surroundings: Surroundings,
        agents: Definitions,
        servers: Definitions,
        problems: Problems,
    ) -> None:
        self.master, self.states, self.agents, self.servers = master, states, agents, servers
        self.where, self.surroundings, self.problems = where, surroundings, problems
        self.parameters = run_inputs.declared(master)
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

    def is_unread(self, *inner: str | int) -> bool:
        return self.problems.is_unread(*self.where, *inner)

    def mistakes(self) -> Mistakes:
        for index, state in self.states.items():
            for where, message in self._state(index, state):
                yield (*self.where, "states", index, *where), message
            if state.agent is not None:
                place: Where = (*self.where, "states", index, "agent")
                yield from _under(
                    place, manifest_rules.defined_agent_mistakes(state.agent, self.servers, self.problems)
                )
                yield from _under(place, self._agent_templates(index, state, state.agent))
            elif has_agent(state) and (definition := self.agents.get(state.agent_id)):
                yield from _under(("agents", state.agent_id), self._agent_templates(index, state, definition))
        yield from _under(self.where, self._lone_priorities())
        for cycle in self.graph.cycles() if self.has_cycles else ():
            where = (*self.where, "states", self.position[cycle[0]], "depends_on")
            yield where, f"dependency cycle: {' -> '.join(cycle)}; remove one of these dependencies"

    def _state(self, index: int, state: StatePolicy) -> Mistakes:
        name = state.name
        if not manifest_rules.is_printable(name):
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
        if state.states is not None:
            yield from nesting_rules.body_mistakes(state)
        elif state.wait is None and (state.agent is not None or state.value is not None):
            yield from self._in_place(state)
        if state.output is not None and state.states is None and not self.is_unread("states", index, "states"):
            yield ("output",), "output is what a body gives, and this state has no states; for its result, write value"
        if state.cache and (state.wait is not None or not state.idempotent):
            what = "a person's answer" if state.wait is not None else "work that is not idempotent"
            yield ("cache",), f"{what} cannot be taken from another run; remove cache"
        if state.repeat is not None or self.where:
            yield from nesting_rules.hiding_mistakes(state, self.surroundings, self.parameters)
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

    def output_mistakes(self, output: Any) -> Mistakes:
        given = [name for name, origin in self.surroundings.given.items() if not origin.is_withheld]
        for where, text in names.texts_in(output, (*self.where, "output")):
            known = [*self.position, *self.surroundings.parameters(self.parameters), *given, *names.PROVIDED]
            for message in () if self.is_unread("states") else templates.mistakes(text, known, self.surroundings.given):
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
            if name in self.surroundings.given:
                fix = f"a body's states depend only on each other, so remove this and just name {quote(name)}"
            elif self.where:
                outside = "a body's states depend only on each other, so have the enclosing state depend on it"
                fix = suggest(name, (other for other in self.position if other != state.name), outside)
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
        own = (*self.where, "states", index)
        for place in (
            own[:length] for length in range(2, len(own) + 1, 2)
        ):  # Its own, and those of the states round it.
            needed += [(*place, each) for each in ("depends_on", "parameters", "for_each", "inputs", "repeat")]
        if any(self.problems.is_unread(*where) for where in needed):
            return None
        known = names.usable(state, self.surroundings.known_to(state, self.parameters), key)
        # A misspelt dependency is reported once, and not again wherever its right name is used.
        unknown = (source.state for source in state.depends_on.values() if source.state not in self.position)
        return known + [meant for name in unknown if (meant := nearest(name, self.position))]

    def _withheld(self, state: StatePolicy) -> list[str]:
        return [*state.depends_on, *self.surroundings.given]

    def _state_templates(self, index: int, state: StatePolicy) -> Mistakes:
        for where, text, is_expression in names.state_templates(state):
            if (known := self._known_names(index, state, str(where[0]))) is None:
                continue
            for message in templates.mistakes(text, known, self._withheld(state), is_expression):
                if where == ("when",) and state.for_each is not None and message.startswith("unknown name 'item'"):
                    fix = "to pick items, filter the list, as in for_each: tickets | selectattr('is_open')"
                    message = f"when decides for the whole list, so it has no item; {fix}"
                yield where, message

    def _agent_templates(self, index: int, state: StatePolicy, definition: Mapping[str, Any]) -> Mistakes:
        for where, text in names.agent_templates(definition):
            if (known := self._known_names(index, state)) is not None:
                for message in templates.mistakes(text, known, self._withheld(state)):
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
