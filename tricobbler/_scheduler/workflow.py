"""`Workflow`: a manifest joined to its agents and tools, with every check that needs them, before anything starts."""

import copy
import importlib.util
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs

from tricobbler._agents.base import BaseAgent, Setup, Task, Use, kind_of
from tricobbler._agents.kinds import KINDS
from tricobbler._agents.value import VALUE
from tricobbler._base.plain import EMPTY
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import nearest, one_line, quote, suggest
from tricobbler._code import loading
from tricobbler._code.reach import definition_of
from tricobbler._manifest import access, names, run_inputs, traps, variables
from tricobbler._manifest.manifest import Manifest, agents_of, folder_of, graph_of, problems_of
from tricobbler._manifest.policies import StatePolicy, with_values
from tricobbler._manifest.problems import Where
from tricobbler._scheduler.steps import Facets, Step, framing_facets, selection_digest, state_facets
from tricobbler._scheduler.tool_lookup import ToolLookup
from tricobbler._tools.toolbox import Equipment

Functions = Mapping[str, Callable[..., Any]]
_NO_EQUIPMENT = Equipment()
_NOT_FOR_WORKERS = {"parameters": EMPTY, "description": ""} | dict.fromkeys(
    ("when", "for_each", "workers", "attach", "continue_from", "agent", "value", "inputs", "check", "files")
)


@attrs.frozen
class _Prepared:
    """One use of an agent, before the state adds to its fingerprint."""

    use: Use | None = None
    task: Task | None = None
    equipment: Equipment = _NO_EQUIPMENT
    facets: Facets = attrs.Factory(dict)


class Workflow:
    """Raises one ManifestError for everything that is missing or does not fit."""

    def __init__(
        self,
        manifest: Manifest,
        agents: Mapping[str, BaseAgent],
        tools: Functions,
        overrides: Mapping[str, Any],
        secrets: Secrets,
        files_of_variables: Sequence[Path],
        may_lack_inputs: bool = False,
    ) -> None:
        self.files_of_variables = files_of_variables
        self.manifest = manifest
        self.graph = graph_of(manifest)
        self.folder = folder_of(manifest)
        self.overrides = overrides
        self.parameters = run_inputs.defaults(manifest.master, self.folder) | dict(overrides)
        self.secrets = secrets
        self.symbols: dict[str, Mapping[str, str]] = {}
        """The names inside each digest of code in a fingerprint."""
        self.warnings: dict[str, None] = {}
        self.uses_dask = False
        self.holds_descriptors = False
        """Whether any attempt keeps a socket or a pipe open."""
        self.runs_functions = False
        self._placed_warnings = problems_of(manifest)
        self._problems = problems_of(manifest)
        self._check_inputs(may_lack_inputs)
        for where, message in traps.warnings(manifest, self.parameters):
            self._placed_warnings.note(where, message)
        self._defined = agents_of(manifest)
        self._sendable: set[int] = set()
        self._tools = ToolLookup(manifest, self.parameters, tools, secrets, self._problems)
        self._given = agents
        self._agents = self._load_agents()
        self._tools.load_all()  # All of the user's files come first, since importing one may set variables.
        secrets.add_environment()
        self._setups = {agent_id: self._set_up(agent_id, agent) for agent_id, agent in self._agents.items() if agent}
        self.steps: dict[str, Step] = {}
        self.workers: dict[tuple[str, str | None], Step] = {}
        for index, policy in enumerate(manifest.states):
            self.steps[policy.name] = self._state(("states", index), policy)
        self.symbols |= self._tools.symbols
        self.warnings |= self._tools.warnings | dict.fromkeys(self._placed_warnings.lines())
        if self.uses_dask:
            for where, message in variables.unusable(manifest.execution.dask, self.folder):
                self._problems.add(("execution", "dask", *where), message)
        self._refuse_misspelt_overrides()
        self._problems.raise_any()
        self.secrets_of_settings = copy.copy(secrets)
        """Without the parameters' secrets. Parameters are stored as they are, or the run could not be resumed."""
        secrets.add_parameters(self.parameters)

    @property
    def agent_limits(self) -> dict[str, int]:
        """Each agent's `max_concurrency`, where it has one."""
        return {name: agent.max_concurrency for name, agent in self._agents.items() if agent and agent.max_concurrency}

    def gives_free_text(self, state: str) -> bool:
        """Whether a state's text is a person's or a model's own words."""
        return self.steps[state].agent is None or self.steps[state].is_model

    def _check_inputs(self, may_lack_inputs: bool) -> None:
        """A validation needs no value for a required input, but one that is given must fit."""
        master = self.manifest.master
        lacking = master.inputs.keys() - self.parameters.keys()
        for where, message in run_inputs.value_mistakes(master, self.parameters, lacking if may_lack_inputs else ()):
            self._problems.add(where, message)
        self.parameters |= {name: f"<{name}>" for name in lacking}  # So that the other checks can go on.

    # Agents

    def _load_agents(self) -> dict[str, BaseAgent | None]:
        """Every agent that is used and known, by id. One whose code cannot be loaded is None."""
        loading.forget_edited(self.folder)
        used: dict[str, None] = {}
        for policy in self.manifest.states:
            if policy.wait is None and policy.value is None:
                used[policy.agent_id] = None
            if policy.workers:
                used.update(dict.fromkeys(policy.workers["agents"]))
        agents: dict[str, BaseAgent | None] = {}
        reported = set()
        wanted = deque(used)
        while wanted:
            agent_id = wanted.popleft()
            if agent_id in self._given:
                agents[agent_id] = self._given[agent_id]
            elif agent_id in self._defined:
                place, definition = self._defined[agent_id]
                keys = dict(definition)
                try:
                    agents[agent_id] = KINDS[keys.pop("type")](agent_id, keys, self.folder)
                except loading.CodeNotFound as error:
                    agents[agent_id] = None
                    if str(error) not in reported:  # One broken file is one problem, however many agents it holds.
                        reported.add(str(error))
                        self._problems.add((*place, "function"), str(error))
            agent = agents.get(agent_id)
            if agent and (stand_in := kind_of(agent).stand_in) and stand_in not in used:
                used[stand_in] = None
                wanted.append(stand_in)
        return agents

    def _set_up(self, agent_id: str, agent: BaseAgent) -> Setup:
        kind = kind_of(agent)
        setup = kind.set_up(agent_id, self.folder, self.secrets)
        for inner, message in setup.mistakes:
            where = self._first_use_of(agent_id) if agent_id in self._given else (*self._defined[agent_id][0], *inner)
            self._problems.add(where, message)
        self.symbols |= setup.symbols
        self.warnings |= dict.fromkeys(setup.warnings)
        if agent.describe is None:
            return setup
        described = definition_of(loading.Referenced(agent.describe)).whole
        self.symbols[described.digest] = described.symbols
        return attrs.evolve(setup, fingerprint={**setup.fingerprint, "describe": described.digest})

    def _first_use_of(self, agent_id: str) -> Where:
        for index, policy in enumerate(self.manifest.states):
            if policy.wait is None and policy.agent_id == agent_id:
                return "states", index, "agent_id"
            if policy.workers and agent_id in policy.workers["agents"]:
                return "states", index, "workers", "agents", policy.workers["agents"].index(agent_id)
        return ()

    def _refuse_misspelt_overrides(self) -> None:
        """A misspelt override would let the manifest's agent run in its place."""
        defined = self.manifest.agents.keys()
        overridable = (defined & self._agents.keys()) - self._given.keys()
        for name in self._given.keys() - self._agents.keys() - defined:
            if guess := nearest(name, overridable, 0.8):
                self._problems.add(("agents", guess), f"the Scheduler was given {quote(name)}; did you mean {guess!r}?")

    # States and workers

    def _state(self, where: Where, policy: StatePolicy) -> Step:
        decides = policy.when is not None or policy.for_each is not None or policy.wait is not None
        is_framed = policy.inputs is not None or policy.files or policy.check
        prepared = _NO_AGENT
        if policy.wait is None:
            inputs = (*access.granted(policy), *names.item_name(policy)) if policy.inputs is None else policy.inputs
            prepared = self._prepare(
                where, None, policy, inputs, names.own_names(policy) if decides or is_framed else ()
            )
        if is_framed:
            prepared = attrs.evolve(prepared, facets=prepared.facets | framing_facets(policy, self.parameters))
        equipment = prepared.equipment
        if policy.workers:
            equipment = attrs.evolve(equipment, workers=self._prepare_workers(where, policy, prepared.use))
        fingerprint = item_fingerprint = prepared.facets | state_facets(self.graph, policy)
        withheld: Collection[str] = ()
        if decides:
            asked_for = set(prepared.task.asks_for if prepared.task else ()).difference(policy.inputs or ())
            withheld = names.list_sources(policy) - asked_for - names.framing_names(policy)
            item_fingerprint = prepared.facets | state_facets(self.graph, policy, withheld)
            fingerprint["selection"] = selection_digest(policy, self.parameters)
        return Step(
            policy=policy,
            use=prepared.use,
            task=prepared.task,
            equipment=equipment,
            fingerprint=fingerprint,
            item_fingerprint=item_fingerprint,
            withheld=withheld,
        )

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
            step = self.workers[policy.name, agent_id] = Step(
                policy=worker_policy,
                use=prepared.use,
                task=prepared.task,
                equipment=prepared.equipment,
                fingerprint=prepared.facets,
                item_fingerprint=prepared.facets,
            )
            descriptions[agent_id] = step.agent.description if step.agent else ""
            for name in inputs or ():
                if step.agent is not None and not kind_of(step.agent).takes(name):
                    what = f"the worker {quote(agent_id)} cannot be handed a {name}"
                    self._problems.add(named_at, f"{what}; give it an argument `{name}`")
        return descriptions

    def _prepare(
        self,
        where: Where,
        as_worker: Where | None,
        policy: StatePolicy,
        inputs: Collection[str] | None,
        deciding: Collection[str],
    ) -> _Prepared:
        """`where` is the state's place in the manifest, and `as_worker` the place that names a worker agent."""
        equipment = _NO_EQUIPMENT
        facets: Facets = {}
        if policy.resources:
            equipment, facets = self._tools.equip(where, policy)
        if policy.value is None and policy.agent_id not in self._agents:
            known = [*self._given, *self._defined]
            fix = suggest(policy.agent_id, known, "define it under agents, or pass it to the Scheduler")
            self._problems.add(as_worker or (*where, "agent_id"), f"there is no agent {quote(policy.agent_id)}; {fix}")
        agent = self._agents.get(policy.agent_id) if policy.value is None else VALUE
        if agent is None:
            return _NO_AGENT
        kind = kind_of(agent)
        use = Use(agent, self.manifest, self.parameters, policy, inputs, deciding, self.overrides, self._agents)
        task = kind.prepare(use)
        for inner, message in task.mistakes:
            self._problems.add(as_worker or (*where, *inner), message)
        for placed, message in task.warnings:
            self._placed_warnings.note(placed, message)
        self.holds_descriptors |= kind.holds_descriptor or policy.isolation != "local"
        self.runs_functions |= kind.function is not None or bool(equipment.python)
        if not task.uses_tools and as_worker is None and (policy.resources or policy.workers):
            self._refuse_unusable_tools(where, policy)
        if policy.isolation != "local":
            self._check_isolation((*where, "isolation"), policy, agent, equipment)
        if (policy.attach or policy.continue_from) and not kind.converses:
            key = "attach" if policy.attach else "continue_from"
            self._problems.add((*where, key), f"{key} is for chat agents, and {quote(agent.id)} is none; remove it")
        if kind.servers or equipment.outside:
            facets["servers"] = self._tools.servers_digest(
                [*kind.servers, *(each.server for each in equipment.outside)]
            )
        shared = EMPTY if agent is VALUE else self._setups[policy.agent_id].fingerprint
        return _Prepared(use, task, equipment, {**shared, **task.fingerprint, **facets})

    def _refuse_unusable_tools(self, where: Where, policy: StatePolicy) -> None:
        fix = "give the function a `runtime` parameter, or set mcp: true on a command"
        for key in ("resources", "workers"):
            if getattr(policy, key):
                self._problems.add((*where, key), f"agent {quote(policy.agent_id)} has no way to use its {key}; {fix}")

    def _check_isolation(self, where: Where, policy: StatePolicy, agent: BaseAgent, equipment: Equipment) -> None:
        from tricobbler._isolation.remote import pack

        kind = kind_of(agent)
        if policy.isolation == "dask" and not kind.runs_on_dask:
            what = f"agent {quote(agent.id)} only makes requests, so it does not run on Dask"
            self._problems.add(where, f"{what}; remove this")
        elif policy.isolation == "dask" and not self.uses_dask:
            self.uses_dask = True
            if importlib.util.find_spec("distributed") is None:
                self._problems.add(where, "isolation: dask needs Dask; install the extra tricobbler[dask]")
        for function in (kind.function, *(tool.function for tool in equipment.python)):
            if function is None or id(function) in self._sendable:
                continue
            try:
                pack(function)
                self._sendable.add(id(function))
            except Exception as error:
                name = getattr(function.callable, "__name__", agent.id)
                what = f"the function {quote(name)} cannot be sent to another process ({one_line(str(error))})"
                self._problems.add(where, f"{what}; create such objects inside the function")


_NO_AGENT = _Prepared()
