"""`Workflow`: a manifest joined to its agents and tools, with every check that needs them, before anything starts."""

import importlib
import importlib.util
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import attrs

from tricobbler._agents.base import BaseAgent, Task, Use
from tricobbler._agents.chat.agent import ChatAgent
from tricobbler._agents.command import CommandAgent
from tricobbler._agents.function import Agent
from tricobbler._agents.mcp_tool import McpAgent
from tricobbler._base.plain import EMPTY, digest
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import nearest, one_line, quote, suggest
from tricobbler._manifest import scope, variables
from tricobbler._manifest.manifest import Manifest
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Problems, Where
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.user_code import CodeNotFound, load_function
from tricobbler._scheduler.equipping import Equipper
from tricobbler._tools.toolbox import Equipment, Toolbox

Functions = Mapping[str, Callable[..., Any]]
_KINDS: dict[str, Callable[..., BaseAgent]] = {"command": CommandAgent, "chat": ChatAgent, "mcp": McpAgent}
_NO_EQUIPMENT = Equipment()


@attrs.define
class Step:
    """A state, or one of a supervisor's worker agents, ready to be attempted. A wait state has no agent."""

    policy: StatePolicy
    fingerprint: dict[str, str]
    """A digest of each thing that bears on one attempt's result."""
    state_fingerprint: Mapping[str, str]
    """That, and what decides whether the state runs and over which list."""
    agent: BaseAgent | None = None
    task: Task | None = None
    equipment: Equipment = _NO_EQUIPMENT
    withheld: Collection[str] = ()
    """Inputs that only give `for_each` its list. Items do not get them, and so do not depend on them."""

    def make_tools(self, attempt: Attempt) -> Toolbox:
        """The tools of one attempt."""
        return Toolbox(self.equipment, attempt)


class Workflow:
    """Raises one ManifestError for everything that is missing or does not fit."""

    def __init__(
        self,
        manifest: Manifest,
        agents: Mapping[str, BaseAgent],
        tools: Functions,
        overrides: Mapping[str, Any],
        secrets: Secrets,
    ) -> None:
        self.manifest, self.overrides = manifest, overrides
        self.parameters = {**manifest.master.parameters, **overrides}
        self.secrets = secrets
        self.workers: dict[tuple[str, str | None], Step] = {}
        self.uses_dask = False
        self._problems = Problems(manifest._source)
        self._given = agents
        self._agents: dict[str, BaseAgent | None] = {}
        self._sendable: set[int] = set()
        self._not_found: set[str] = set()
        self._equipper = Equipper(manifest, self.parameters, tools, self.secrets, self._problems)
        self.steps = {
            policy.name: self._state(("states", index), policy) for index, policy in enumerate(manifest.states)
        }
        for where, message in variables.unusable(manifest.execution.dask) if self.uses_dask else ():
            self._problems.add(("execution", "dask", *where), message)
        for name in agents.keys() - self._agents.keys() - manifest.agents.keys():
            # A misspelt override would let the real agent run in its place.
            if guess := nearest(name, (manifest.agents.keys() & self._agents.keys()) - agents.keys(), 0.8):
                self._problems.add(("agents", guess), f"the Scheduler was given {quote(name)}; did you mean {guess!r}?")
        self._problems.raise_any()

    @property
    def agent_limits(self) -> dict[str, int]:
        """Each agent's `max_concurrency`, where it has one."""
        return {name: agent.max_concurrency for name, agent in self._agents.items() if agent and agent.max_concurrency}

    def _state(self, where: Where, policy: StatePolicy) -> Step:
        if policy.wait is not None:
            step = Step(policy, {}, EMPTY)
        else:
            inputs = [*scope.granted(policy), *["item"] * (policy.for_each is not None)]
            step = self._step(where, (*where, "agent_id"), policy, inputs)
        if policy.workers:
            self._prepare_workers(where, step, policy.workers)
        fingerprint = step.fingerprint
        if "return_type" in policy.parameters:
            fingerprint["return_type"] = digest(policy.parameters["return_type"])
        if policy.depends_on:
            sources = [
                f"{name}={each.state}.{each.field}{'?' * each.optional}" for name, each in policy.depends_on.items()
            ]
            fingerprint["dependencies"] = digest("\0".join(sorted(sources)) + "!" * (not scope.granted(policy)))
        if sources := self.manifest._graph.handles.get(policy.name, []):
            fingerprint["handles"] = digest(sorted(sources))
        step.state_fingerprint = fingerprint
        if policy.when is not None or policy.for_each is not None or policy.wait is not None:
            values = Use(self.manifest, self.parameters, policy, policy.depends_on).settings(
                scope.deciding_names(policy)
            )
            selection = digest([policy.when, policy.for_each, policy.allow_failures, policy.wait, values])
            step.state_fingerprint = {**fingerprint, "selection": selection}
            step.withheld = scope.list_sources(policy).difference(step.task.asks_for if step.task else ())
        return step

    def _prepare_workers(self, where: Where, supervisor: Step, workers: Mapping[str, Any]) -> None:
        policy, descriptions = supervisor.policy, {}
        shared = {"parameters": EMPTY, "description": "", "when": None, "for_each": None, "workers": None}
        shared |= {"timeout": workers.get("timeout"), "isolation": workers.get("isolation", policy.isolation)}
        inputs = None if isinstance(supervisor.agent, Agent) else ["task"]
        for index, agent_id in enumerate(workers["agents"]):
            here = (*where, "workers", "agents", index)
            step = self._step(where, here, policy._with(agent_id=agent_id, **shared), inputs, is_worker=True)
            self.workers[policy.name, agent_id] = step
            descriptions[agent_id] = step.agent.description if step.agent else ""
            if step.agent and inputs and isinstance(step.agent, Agent) and not step.agent._takes("task"):
                self._problems.add(
                    here, f"the worker {quote(agent_id)} cannot be handed a task; give it an argument `task`"
                )
        supervisor.equipment = attrs.evolve(supervisor.equipment, workers=descriptions)

    def _step(
        self,
        where: Where,
        named_at: Where,
        policy: StatePolicy,
        inputs: Collection[str] | None,
        is_worker: bool = False,
    ) -> Step:
        agent = self._agent(policy.agent_id, named_at)
        equipment, tools_digest = self._equipper.equip(where, policy) if policy.resources else (_NO_EQUIPMENT, None)
        if agent is None:
            return Step(policy, {}, EMPTY)
        task = agent._prepare(Use(self.manifest, self.parameters, policy, inputs))
        for inner, message in task.mistakes:
            self._problems.add(named_at if is_worker else (*where, *inner), message)
        if not task.uses_tools and not is_worker:
            for key in ("resources", "workers"):
                if getattr(policy, key):
                    fix = "give the function a `runtime` parameter, or set mcp: true on a command"
                    self._problems.add((*where, key), f"agent {quote(agent.id)} has no way to use its {key}; {fix}")
        if policy.isolation != "local":
            self._check_isolation((*where, "isolation"), policy, agent, equipment)
        fingerprint = task.fingerprint | {"tools": tools_digest} if tools_digest else task.fingerprint
        return Step(policy, fingerprint, fingerprint, agent, task, equipment)

    def _agent(self, agent_id: str, named_at: Where) -> BaseAgent | None:
        if agent_id not in self._given and agent_id not in self.manifest.agents:
            known = [*self._given, *self.manifest.agents]
            fix = suggest(agent_id, known, "define it under agents, or pass it to the Scheduler")
            self._problems.add(named_at, f"there is no agent {quote(agent_id)}; {fix}")
            return None
        if agent_id not in self._agents:
            agent = self._agents[agent_id] = self._given.get(agent_id) or self._build(agent_id)
            if agent is not None:
                variables.declare_secrets(agent._definition, self.secrets)
                for inner, message in agent._check():
                    self._problems.add(named_at if agent_id in self._given else ("agents", agent_id, *inner), message)
                if "server" in agent._definition:
                    self._equipper.check_server(agent._definition["server"])
                if agent._definition.get("mcp"):
                    importlib.import_module("mcp.server.streamable_http_manager")
        return self._agents[agent_id]

    def _build(self, agent_id: str) -> BaseAgent | None:
        keys = dict(self.manifest.agents[agent_id])
        kind = keys.pop("type")
        try:
            make = _KINDS.get(kind) or partial(Agent, load_function(keys.pop("function"), self.manifest._folder))
        except CodeNotFound as error:
            if str(error) not in self._not_found:  # One broken file is one problem, however many agents it holds.
                self._not_found.add(str(error))
                self._problems.add(("agents", agent_id, "function"), str(error))
            return None
        return make(id=agent_id, **keys)

    def _check_isolation(self, where: Where, policy: StatePolicy, agent: BaseAgent, equipment: Equipment) -> None:
        from tricobbler._runtime.processes.remote import pack

        if policy.isolation == "dask" and not isinstance(agent, Agent | CommandAgent):
            self._problems.add(
                where, f"agent {quote(agent.id)} only makes requests, so it does not run on Dask; remove this"
            )
        elif policy.isolation == "dask" and not self.uses_dask:
            self.uses_dask = True
            if importlib.util.find_spec("distributed") is None:
                self._problems.add(where, "isolation: dask needs Dask; install the extra tricobbler[dask]")
        for function in (
            *([agent._function] if isinstance(agent, Agent) else ()),
            *(each.function for each in equipment.python),
        ):
            try:
                if id(function) not in self._sendable:
                    pack(function)
                    self._sendable.add(id(function))
            except Exception as error:
                name = getattr(function.callable, "__name__", agent.id)
                what = f"the function {quote(name)} cannot be sent to another process ({one_line(str(error))})"
                self._problems.add(where, f"{what}; create such objects inside the function")
