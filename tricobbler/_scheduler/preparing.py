"""Making a `Step` of each state and worker of one level, with every check that needs their agents."""

import importlib.util
from collections.abc import Collection, Mapping
from typing import Any, Protocol

import attrs
import msgspec

from tricobbler._agents.base import BaseAgent, Nested, Task, Use, kind_of
from tricobbler._agents.body import body_agent
from tricobbler._agents.value import VALUE
from tricobbler._base.plain import EMPTY, digest
from tricobbler._base.text import one_line, quote, suggest
from tricobbler._manifest import access, names
from tricobbler._manifest.levels import Level, Surroundings
from tricobbler._manifest.policies import ExecutionPolicy, StatePolicy, has_agent, with_values
from tricobbler._manifest.problems import Where
from tricobbler._runtime.given import LAST_ROUND
from tricobbler._scheduler import steps
from tricobbler._scheduler.crew import Crew
from tricobbler._scheduler.steps import Body, Facets, Nesting, Step
from tricobbler._tools.toolbox import Equipment

_NO_EQUIPMENT = Equipment()
_NOT_FOR_WORKERS = {"parameters": EMPTY, "description": ""} | dict.fromkeys(
    ("when", "for_each", "workers", "attach", "continue_from", "agent", "value", "inputs", "check", "files", "repeat")
)


@attrs.define
class Demands:
    """What the steps of a run, in any file, ask of the machine."""

    uses_dask: bool = False
    holds_descriptors: bool = False
    """Whether any attempt keeps a socket or a pipe open."""
    runs_functions: bool = False
    asks_for_cache: bool = False
    sendable: set[int] = attrs.Factory(set)
    """The ids of the functions that are known to survive the way to another process."""


class Whole(Protocol):
    """What a level needs of the workflow that it is a part of."""

    @property
    def execution(self) -> ExecutionPolicy: ...

    @property
    def overrides(self) -> Mapping[str, Any]: ...

    @property
    def demands(self) -> Demands: ...

    def body_of_file(self, nested: Nested, caller: Crew, where: Where) -> Body | None:
        """Another file's top level. None if it cannot be used, which is then noted at `where`."""


class _Prepared(msgspec.Struct, frozen=True):
    """One use of an agent, before the state adds to its fingerprint."""

    use: Use | None = None
    task: Task | None = None
    equipment: Equipment = _NO_EQUIPMENT
    facets: Facets = msgspec.field(default_factory=dict)
    inner: Body | None = None


_NO_AGENT = _Prepared()


def prepare_body(
    whole: Whole, crew: Crew, level: Level, surroundings: Surroundings, run_parameters: Mapping[str, Any]
) -> Body:
    """The steps of a level, and of those inside it. What goes wrong is noted in the crew's problems."""
    return _Preparer(whole, crew, level, surroundings, run_parameters).body()


class _Preparer:
    def __init__(
        self, whole: Whole, crew: Crew, level: Level, surroundings: Surroundings, run_parameters: Mapping[str, Any]
    ) -> None:
        self._whole = whole
        self._crew = crew
        self._level = level
        self._surroundings = surroundings
        self._run_parameters = run_parameters
        self._parameters = surroundings.parameters(run_parameters)
        self._agents = crew.agents(level)
        self._problems = crew.problems
        self._workers: dict[tuple[str, str | None], Step] = {}
        self._named_outside: set[str] = set()

    def body(self) -> Body:
        own = {policy.name: self._state(where, policy) for where, policy in self._level.placed}
        return Body(
            crew=self._crew,
            level=self._level,
            surroundings=self._surroundings,
            run_parameters=self._run_parameters,
            parameters=self._parameters,
            steps=own,
            workers=self._workers,
            named_outside=self._named_outside,
        )

    def _state(self, where: Where, policy: StatePolicy) -> Step:
        decides = policy.when is not None or policy.for_each is not None or policy.wait is not None
        is_framed = policy.inputs is not None or policy.files or policy.check
        own_names = names.own_names(policy) if decides or is_framed or policy.repeat else ()
        prepared = _NO_AGENT
        if policy.cache:
            self._whole.demands.asks_for_cache = True
        if policy.wait is None:
            inputs = (*access.granted(policy), *names.part_names(policy)) if policy.inputs is None else policy.inputs
            prepared = self._prepare(where, None, policy, inputs, own_names)
        facets = prepared.facets
        if is_framed:
            facets = facets | steps.framing_facets(policy, self._parameters)
        if self._surroundings.given:
            facets = facets | self._given_facet(
                policy, {*own_names, *(prepared.task.asks_for if prepared.task else ())}
            )
        equipment = prepared.equipment
        if policy.workers:
            equipment = attrs.evolve(equipment, workers=self._prepare_workers(where, policy, prepared.use))
        graph = self._level.graph
        of_state = of_item = facets | steps.state_facets(graph, policy)
        withheld: Collection[str] = ()
        if decides:
            asked_for = set(prepared.task.asks_for if prepared.task else ()).difference(policy.inputs or ())
            withheld = names.list_sources(policy) - asked_for - names.framing_names(policy)
            of_item = facets | steps.state_facets(graph, policy, withheld)
            of_state["selection"] = steps.selection_digest(policy, self._parameters)
        of_round = of_item if policy.wait is None else of_state  # A question is all that its rounds do.
        if policy.repeat is not None:
            ending = {"repeat": steps.repeat_digest(policy, self._parameters)}
            of_state, of_item = of_state | ending, of_item | ending
        return Step(
            policy=policy,
            use=prepared.use,
            task=prepared.task,
            equipment=equipment,
            fingerprint=of_state,
            item_fingerprint=of_item,
            round_fingerprint=of_round,
            withheld=withheld,
            nesting=self._nesting(policy, prepared, policy),
        )

    def _given_facet(self, policy: StatePolicy, named: Collection[str]) -> Facets:
        """Where each name that a state takes from outside comes from. The values are facts of their own."""
        own, allowed = {*policy.depends_on, *names.settings(policy, EMPTY)}, self._surroundings.given_to(policy)
        taken = {name: origin[:2] for name, origin in allowed.items() if name in named and name not in own}
        self._named_outside.update(taken)
        return {"given": digest(taken)} if taken else {}

    def _nesting(self, policy: StatePolicy, prepared: _Prepared, state: StatePolicy) -> Nesting | None:
        """`policy` is the state's own, or that of one of its workers."""
        if prepared.inner is None or prepared.task is None:
            return None
        named = set(names.list_sources(state))
        if policy is state:
            named |= names.framing_names(state) | set(prepared.task.asks_for).difference(state.inputs or ())
        handed = {each for name, source in access.granted(state).items() if name in named for each in source.states}
        behind = {**prepared.task.behind, LAST_ROUND: ["previous" if policy.repeat else LAST_ROUND]}
        return Nesting(prepared.inner, behind, set(self._level.graph.needs[state.name]) - handed)

    def _prepare_workers(self, where: Where, policy: StatePolicy, supervisor: Use | None) -> dict[str, str]:
        """Make a step of each worker agent, and give their descriptions."""
        workers = policy.workers or {}
        own = {"timeout": workers.get("timeout"), "isolation": workers.get("isolation", policy.isolation)}
        inputs = kind_of(supervisor.agent).hands_workers if supervisor else None
        descriptions = {}
        for index, agent_id in enumerate(workers["agents"]):
            named_at = (*where, "workers", "agents", index)
            worker_policy = with_values(policy, agent_id=agent_id, **own, **_NOT_FOR_WORKERS)
            prepared = self._prepare(where, named_at, worker_policy, inputs, ())
            facets = prepared.facets | self._given_facet(worker_policy, prepared.task.asks_for if prepared.task else ())
            step = self._workers[policy.name, agent_id] = Step(
                policy=worker_policy,
                use=prepared.use,
                task=prepared.task,
                equipment=prepared.equipment,
                fingerprint=facets,
                item_fingerprint=facets,
                round_fingerprint=facets,
                nesting=self._nesting(worker_policy, prepared, policy),
            )
            descriptions[agent_id] = step.agent.description if step.agent else ""
            if prepared.inner is not None:
                descriptions[agent_id] = descriptions[agent_id] or prepared.inner.crew.manifest.master.description
            for name in inputs or ():
                if step.agent is not None and not kind_of(step.agent).takes(name):
                    what = f"the worker {quote(agent_id)} cannot be handed a {name}"
                    self._problems.add(named_at, f"{what}; give it an argument `{name}`")
        return descriptions

    def _agent_of(self, where: Where, policy: StatePolicy) -> tuple[BaseAgent | None, Body | None]:
        """Whoever does a state's or a worker's work, and the body of its instances if it has those."""
        if policy.value is not None:
            return VALUE, None
        if policy.states is not None:
            return self._own_body(where, policy)
        if policy.agent_id not in self._agents:
            known = self._crew.known(self._level)
            fix = suggest(policy.agent_id, known, "define it under agents, or pass it to the Scheduler")
            self._problems.add(where, f"there is no agent {quote(policy.agent_id)}; {fix}")
        agent = self._agents.get(policy.agent_id)
        if agent is None or (nested := kind_of(agent).nested) is None:
            return agent, None
        place = self._crew.place_of(self._level, policy.agent_id)
        inner = self._whole.body_of_file(nested, self._crew, (*place, "manifest"))
        return (None, None) if inner is None else (agent, inner)

    def _own_body(self, where: Where, policy: StatePolicy) -> tuple[BaseAgent, Body]:
        level = self._level.bodies[policy.name]
        surroundings = self._surroundings.inside(policy, self._run_parameters)
        inner = prepare_body(self._whole, self._crew, level, surroundings, self._run_parameters)
        named = {*inner.named_outside, *names.names_in_value([level.output, policy.inputs])}
        if policy.for_each is not None and not named & {"item", "index"} and not inner.may_ask_unseen:
            what = f"nothing in the body of {quote(policy.name)} names item, so every instance does the same"
            self._crew.placed_warnings.note(
                (*where[:-1], "for_each"), f"{what}; an inner state gets only what it names"
            )
        return body_agent(policy.name, level, inner.named_outside), inner

    def _prepare(
        self,
        where: Where,
        as_worker: Where | None,
        policy: StatePolicy,
        inputs: Collection[str] | None,
        deciding: Collection[str],
    ) -> _Prepared:
        """`where` is the state's place in the manifest, and `as_worker` the place that names a worker agent."""
        crew, demands = self._crew, self._whole.demands
        equipment = _NO_EQUIPMENT
        facets: Facets = {}
        if policy.resources:
            equipment, facets = crew.tools.equip(where, policy)
        agent, inner = self._agent_of(as_worker or (*where, "agent_id"), policy)
        if agent is None:
            return _NO_AGENT
        kind = kind_of(agent)
        use = Use(
            agent=agent,
            manifest=crew.manifest,
            level=self._level,
            where=where,
            execution=self._whole.execution,
            parameters=self._parameters,
            given=self._surroundings.given_to(policy),
            policy=policy,
            inputs=inputs,
            deciding=deciding,
            overrides=self._whole.overrides,
            agents=self._agents,
            is_worker=as_worker is not None,
            nested=inner.crew.manifest if inner else None,
        )
        task = kind.prepare(use)
        for place, message in task.mistakes:
            self._problems.add(as_worker or (*where, *place), message)
        for placed, message in task.warnings:
            crew.placed_warnings.note(placed, message)
        shared = crew.setup(self._level, policy.agent_id).fingerprint if has_agent(policy) else EMPTY
        if inner is not None:  # The rest is for the states inside to say.
            return _Prepared(use, task, _NO_EQUIPMENT, {**shared, **task.fingerprint}, inner)
        demands.holds_descriptors |= kind.holds_descriptor or policy.isolation != "local"
        demands.runs_functions |= kind.function is not None or bool(equipment.python)
        if not task.uses_tools and as_worker is None and (policy.resources or policy.workers):
            self._refuse_unusable_tools(where, policy)
        if policy.isolation != "local":
            self._check_isolation((*where, "isolation"), policy, agent, equipment)
        if (policy.attach or policy.continue_from) and not kind.converses:
            key = "attach" if policy.attach else "continue_from"
            self._problems.add(
                (*where, key), f"{key} is for chat and coding agents, and {quote(agent.id)} is none; remove it"
            )
        if kind.servers or equipment.outside:
            facets["servers"] = crew.tools.servers_digest([*kind.servers, *(each.server for each in equipment.outside)])
        return _Prepared(use, task, equipment, {**shared, **task.fingerprint, **facets})

    def _refuse_unusable_tools(self, where: Where, policy: StatePolicy) -> None:
        fix = "give the function a `runtime` parameter, or set mcp: true on a command"
        for key in ("resources", "workers"):
            if getattr(policy, key):
                self._problems.add((*where, key), f"agent {quote(policy.agent_id)} has no way to use its {key}; {fix}")

    def _check_isolation(self, where: Where, policy: StatePolicy, agent: BaseAgent, equipment: Equipment) -> None:
        from tricobbler._isolation.remote import pack

        kind, demands = kind_of(agent), self._whole.demands
        if policy.isolation == "dask" and not kind.runs_on_dask:
            what = f"agent {quote(agent.id)} is of a kind that does not run on Dask"
            self._problems.add(where, f"{what}; remove this")
        elif policy.isolation == "dask" and not demands.uses_dask:
            demands.uses_dask = True
            if importlib.util.find_spec("distributed") is None:
                self._problems.add(where, "isolation: dask needs Dask; install the extra tricobbler[dask]")
        for function in (kind.function, *(tool.function for tool in equipment.python)):
            if function is None or id(function) in demands.sendable:
                continue
            try:
                pack(function)
                demands.sendable.add(id(function))
            except Exception as error:
                name = getattr(function.callable, "__name__", agent.id)
                what = f"the function {quote(name)} cannot be sent to another process ({one_line(str(error))})"
                self._problems.add(where, f"{what}; create such objects inside the function")
