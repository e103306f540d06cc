"""`Step`: a state, or one of a supervisor's worker agents, ready to be attempted. A `Body` has those of one level."""

from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import msgspec

from tricobbler._agents.base import BaseAgent, Task, Use, kind_of
from tricobbler._base import limits
from tricobbler._base.basis import Fingerprint
from tricobbler._base.inner_names import readings
from tricobbler._base.plain import digest
from tricobbler._base.records import FORMAT
from tricobbler._code import format_1
from tricobbler._isolation.function import Function
from tricobbler._manifest import access, names, templates
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.levels import Level, Surroundings
from tricobbler._manifest.policies import StatePolicy
from tricobbler._plan.nodes import AgentLimit, slot_name
from tricobbler._runtime.attempt import Attempt
from tricobbler._scheduler.crew import Crew
from tricobbler._tools.toolbox import Equipment, Toolbox

Facets = dict[str, str]


class Nesting(NamedTuple):
    """How a step's instances get their values. `staleness.Definitions` describes `behind` and `ordering`."""

    body: "Body"
    behind: Mapping[str, Collection[str]]
    ordering: Collection[str]


class Step(msgspec.Struct, kw_only=True, dict=True):
    """A wait state has no agent. Each fingerprint has a digest of each facet that bears on a result."""

    policy: StatePolicy
    use: Use | None
    task: Task | None
    equipment: Equipment
    fingerprint: Facets
    """Of the state's own attempts, or of a worker."""
    item_fingerprint: Facets
    """The same without what only decides over which list the state runs."""
    round_fingerprint: Facets
    """That again, without what only decides how many rounds there are."""
    withheld: Collection[str] = ()
    """Inputs that only give `for_each` its list. Items do not get them, and so do not rest on them."""
    nesting: Nesting | None = None
    _recorded: dict[tuple[str, int], Fingerprint] | None = None

    @property
    def functions(self) -> list[Function]:
        """The user's code that its attempts call: its agent's, and its tools'."""
        own = kind_of(self.agent).function if self.agent else None
        return [*([own] if own else ()), *(tool.function for tool in self.equipment.python)]

    @property
    def runs_instance(self) -> bool:
        """Whether its attempts enter instances."""
        return self.nesting is not None

    @property
    def takes_feedback(self) -> bool:
        """Whether it is told what the state round its body is told. A model is, only if a prompt asks."""
        return not self.is_model or (self.task is not None and "feedback" in self.task.asks_for)

    @property
    def agent(self) -> BaseAgent | None:
        """The agent that its attempts run."""
        return self.use.agent if self.use else None

    @property
    def list_parameters(self) -> Collection[str]:
        """The state's parameters that its `when` and `for_each` use."""
        if self.use is None or not self.use.deciding:
            return ()
        return [name for name in self.use.deciding if name in self.policy.parameters]

    def work(self) -> Callable[[Attempt], Awaitable[Any]]:
        """What an attempt of its agent does."""
        assert self.task is not None
        run, is_framed = self.task.run, self.policy.inputs is not None or self.policy.files
        if self._rate is None and not is_framed:
            return run

        async def prepared(attempt: Attempt) -> Any:
            if attempt.cache is None:  # Otherwise only a miss waits.
                await self.pace(attempt)
            if is_framed:
                await attempt.services.threads.run(attempt.frame)
            return await run(attempt)

        return prepared

    @property
    def _rate(self) -> float | None:
        assert self.agent is not None
        kind = kind_of(self.agent)
        return None if kind.spaces_requests else kind.definition.get("requests_per_minute")

    async def pace(self, attempt: Attempt) -> None:
        """Wait until its agent's `requests_per_minute` allows an attempt."""
        if self.agent is not None and (rate := self._rate) is not None:
            spacing = attempt.spacing("requests", rate, (kind_of(self.agent), self.policy.agent_id))
            await spacing.wait(attempt.deadline)

    @property
    def is_model(self) -> bool:
        """Whether its text is a model's own words."""
        return self.agent is not None and kind_of(self.agent).converses

    def make_tools(self, attempt: Attempt) -> Toolbox:
        """The tools of one attempt."""
        return Toolbox(self.equipment, attempt)

    def facets(self, subject: str, format: int = FORMAT) -> Facets:
        """The fingerprint of the `state`, an `item`, a `round` or a `worker`, by the recipe of a run format."""
        if format == 1:
            return {key: value for key, value in self._format_1.items() if key != "selection" or subject == "state"}
        if subject == "item":
            return self.item_fingerprint
        return self.round_fingerprint if subject == "round" else self.fingerprint

    def as_recorded(self, subject: str, format: int) -> Fingerprint:
        """`facets` in the form that a basis holds. Every instance asks for it."""
        recorded = self._recorded = self._recorded or {}
        if (subject, format) not in recorded:
            recorded[subject, format] = Fingerprint.of(format, self.facets(subject, format))
        return recorded[subject, format]

    def arguments_digest(self, format: int) -> str | None:
        """The `arguments` facet."""
        return self.facets("state", format).get("arguments")

    @cached_property
    def _format_1(self) -> Facets:
        """Format 1 knew a function by its own text, and took a list in a state's parameters for an argument."""
        unchanged = ("return_type", "dependencies", "handles", "selection", "inputs", "files", "check", "repeat")
        facets = {key: self.fingerprint[key] for key in unchanged if key in self.fingerprint}
        if self.use is None:
            return facets
        kind = kind_of(self.use.agent)
        facets |= kind.prepare(msgspec.structs.replace(self.use, deciding=())).fingerprint
        if kind.function is not None:
            facets["agent"] = format_1.source_digest(kind.function.callable)
        if self.policy.resources:
            tools = self.equipment.python
            sources = {tool.signature.spec.name: format_1.source_digest(tool.function.callable) for tool in tools}
            facets["tools"] = digest([sources, {(each.server, each.tool) for each in self.equipment.outside}])
        return facets


@attrs.define(kw_only=True, eq=False, slots=False)
class Body:
    """The steps of one level: the top of a manifest, or a state's body. All of its instances share this."""

    crew: Crew
    level: Level
    surroundings: Surroundings
    run_parameters: Mapping[str, Any]
    parameters: Mapping[str, Any]
    """The run's parameters as its states have them."""
    steps: Mapping[str, Step]
    workers: Mapping[tuple[str, str | None], Step]
    named_outside: Collection[str]
    """The given names that its states are known to take."""
    _limits: dict[int, dict[str, AgentLimit]] = attrs.Factory(dict)

    @cached_property
    def graph(self) -> Graph:
        """The order of its states."""
        return self.level.graph

    @cached_property
    def is_in_place(self) -> bool:
        """Whether it is written into a state, and is not a manifest's top level."""
        return bool(self.level.where)

    def step(self, state: str, worker: str) -> Step | None:
        """That of a state or, given an agent's id, of one of its workers."""
        return self.workers.get((state, worker)) if worker else self.steps.get(state)

    def inner(self, state: str) -> "dict[str, Body]":
        """The bodies of a state's instances: its own under "", and its workers' under their agents' ids."""
        workers = (self.steps[state].policy.workers or {}).get("agents", ())
        steps = {worker: self.step(state, worker) for worker in ("", *workers)}
        return {worker: step.nesting.body for worker, step in steps.items() if step and step.nesting}

    @cached_property
    def _all_inner(self) -> "list[tuple[str, Body]]":
        steps = (*self.steps.values(), *self.workers.values())
        return [(step.policy.name, step.nesting.body) for step in steps if step.nesting]

    @cached_property
    def depth(self) -> int:
        """How many levels lie inside each other in it."""
        return max((body.depth + 1 for _, body in self._all_inner), default=0)

    @cached_property
    def may_ask_unseen(self) -> bool:
        """Whether a state in it can ask for a given value by a name that only its running shows."""
        kinds = ((step, kind_of(step.agent)) for step in self.steps.values() if step.agent and step.task)
        asking = (
            kind.servers or (kind.function and "runtime" in kind.function.names) or step.equipment.python
            for step, kind in kinds
        )
        return any(asking) or any(body.may_ask_unseen for _, body in self._all_inner if body.is_in_place)

    def gives_free_text(self, state: str) -> bool:
        """Whether a state's text may be a person's or a model's own words."""
        step = self.steps[state]
        return step.agent is None or step.is_model or step.runs_instance

    def has_state(self, name: str) -> bool:
        """Whether a name means one of its states, or one further inside."""
        inside = readings(name, self.steps)
        return name in self.steps or any(
            body.has_state(each.rest) for each in inside for body in self.inner(each.state).values()
        )

    def state_names(self) -> Iterator[str]:
        """Its states' names, and then those that mean an inner state in every instance."""
        yield from self.steps
        for state, body in self._all_inner:
            yield from (f"{state}/{name}" for name in body.state_names())

    def agent_limits(self, max_concurrency: int) -> dict[str, AgentLimit]:
        """Each agent's `max_concurrency`, where it has one. One that runs instances always has."""
        if max_concurrency not in self._limits:
            found = self._limits[max_concurrency] = {}
            for step in (*self.steps.values(), *self.workers.values()):
                most = step.agent.max_concurrency if step.agent else None
                if step.nesting is not None:
                    most = most or max(limits.OPEN_INSTANCES, max_concurrency)
                if most and step.agent is not None:
                    found[slot_name(step.policy)] = AgentLimit((kind_of(step.agent), step.policy.agent_id), most)
        return self._limits[max_concurrency]


def state_facets(graph: Graph, policy: StatePolicy, withheld: Collection[str] = ()) -> Facets:
    """What the manifest adds to the fingerprint of a state's agent. Run folders hold these: never change a recipe."""
    facets = {}
    if "return_type" in policy.parameters:
        facets["return_type"] = digest(policy.parameters["return_type"])
    sources = [
        f"{name}={chr(1).join(source.states)}.{source.field}{'?' if source.optional else ''}"
        for name, source in policy.depends_on.items()
        if name not in withheld
    ]
    if sources:
        only_orders = "" if access.granted(policy) else "!"
        facets["dependencies"] = digest("\0".join(sorted(sources)) + only_orders)
    if policy.name in graph.handles:
        facets["handles"] = digest(sorted(graph.handles[policy.name]))
    return facets


def framing_facets(policy: StatePolicy, parameters: Mapping[str, Any]) -> Facets:
    """Of a state's `inputs`, `files` and `check`, each with the plain values that it names."""
    checks = [text for text, _ in names.checks_of(policy)]
    used = {
        "inputs": (policy.inputs, names.names_in_value(policy.inputs)),
        "files": (policy.files, names.names_in_value(policy.files)),
        "check": (checks or None, frozenset().union(*(templates.expression(text).names for text in checks))),
    }
    return {
        key: digest([written, names.settings_named(policy, parameters, wanted, access.granted(policy))])
        for key, (written, wanted) in used.items()
        if written is not None
    }


def repeat_digest(policy: StatePolicy, parameters: Mapping[str, Any]) -> str:
    """A digest of what decides when a loop ends, and how."""
    ending = {key: value for key, value in (policy.repeat or {}).items() if key != "delay"}
    return digest([ending, names.settings_named(policy, parameters, names.until_names(policy), access.granted(policy))])


def selection_digest(policy: StatePolicy, parameters: Mapping[str, Any]) -> str:
    """A digest of what decides whether the state runs, over which list, and with what question."""
    values = names.settings_named(policy, parameters, names.deciding_names(policy), policy.depends_on)
    limit = [] if policy.max_failures is None else [policy.max_failures]
    return digest([policy.when, policy.for_each, policy.allow_failures, policy.wait, values, *limit])
