"""The cache in a run: which attempts may use it, and the part of their keys that their state adds."""

from collections.abc import Collection, Iterator
from typing import Any

import attrs

from tricobbler._agents.base import kind_of
from tricobbler._base.inner_names import names_inside
from tricobbler._base.records import InstanceRecord
from tricobbler._code.contents import Hasher, Unhashable, spells
from tricobbler._manifest import names, variables
from tricobbler._manifest.policies import CacheSetting
from tricobbler._plan import messages as m
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.services import Services
from tricobbler._scheduler.cache_claims import Claims
from tricobbler._scheduler.cache_lookup import Lookup
from tricobbler._scheduler.steps import Body, Step
from tricobbler._store import layout

_CODE_FACETS = ("agent", "helpers")
_TOOL_FACETS = ("tools", "tool_helpers", "tool_texts", "server_tools", "skills")


@attrs.frozen
class CacheOptions:
    """`for_models` is the run's own setting. With `is_afresh`, and for the states in `redo`, nothing is taken."""

    for_models: CacheSetting
    is_afresh: bool
    redo: Collection[str]


class RunCache:
    """All of it runs on the loop."""

    def __init__(self, options: CacheOptions, top: Body, services: Services) -> None:
        self.claims = Claims(services.owner.history)
        self._options = options
        self._services = services
        self._hasher = Hasher(f"{services.owner.path.name}/{layout.FILES}")
        self._of_steps: dict[int, str | Unhashable] = {}
        self._restarted: set[tuple[int, str]] = set()
        for body, step in _asking_for_it(top, False, set()):  # Now, before any function has changed what it holds.
            self._digest_of(body, step)

    def note_reset(self, instance: int, reset: m.Reset) -> None:
        """A stage that is restarted is meant to come out differently. A repair is told something new anyway."""
        if not reset.feedback:
            self._restarted.update((instance, name) for name in reset.void_instances)

    def use_for(self, attempt: Attempt, body: Body, step: Step) -> Lookup | None:
        """An attempt's way to the cache, if it may be cached."""
        policy, given = step.policy, attempt.scope.given
        setting = policy.cache if policy.cache is not None or given is None else given.cache
        is_promised = setting is not None
        if setting is None and step.agent is not None and kind_of(step.agent).only_asks and not _has_tools(step):
            setting = self._options.for_models
        if not setting or not policy.idempotent or policy.value is not None or step.runs_instance:
            return None
        of_step = self._digest_of(body, step)
        is_afresh = self._options.is_afresh or self._is_redone(attempt.scope.instance, policy.name)
        max_age = None if setting is True or self._services.is_offline else float(setting)
        lookup = Lookup(attempt, body, step, self.claims, self._hasher, max_age, is_afresh, is_promised)
        lookup.begin(of_step)
        return lookup

    def _is_redone(self, instance: InstanceRecord, state: str) -> bool:
        if not self._options.redo and not self._restarted:
            return False
        if state in self._redo_in(instance) or (instance.number, state) in self._restarted:
            return True
        return instance.parent is not None and self._is_redone(instance.parent, instance.state)

    def _redo_in(self, instance: InstanceRecord) -> Collection[str]:
        if instance.parent is None:
            return self._options.redo
        return names_inside(self._redo_in(instance.parent), instance.parent.outline, instance)

    def _digest_of(self, body: Body, step: Step) -> str | Unhashable:
        if id(step) not in self._of_steps:
            try:
                self._of_steps[id(step)] = self._hasher.digest(self._definition(body, step))
            except Unhashable as error:
                self._of_steps[id(step)] = error
        return self._of_steps[id(step)]

    def _definition(self, body: Body, step: Step) -> list[Any]:
        """All that bears on a step's results, and that no call shows: its code, its tools and its workers."""
        assert step.agent is not None and step.task is not None
        policy, kind = step.policy, kind_of(step.agent)
        own = {*policy.depends_on, *names.settings(policy, body.parameters), *body.surroundings.given}
        in_templates = names.framing_names(policy).union(() if kind.function else step.task.asks_for)
        if "run" in in_templates - own:
            raise Unhashable("it uses run.id or run.folder")
        facets = (*(_CODE_FACETS if kind.function else ()), *_TOOL_FACETS)
        found: list[Any] = [{key: step.item_fingerprint.get(key) for key in facets}]
        for function in step.functions:
            found.append(self._hasher.of_callable(function.callable))
            if "runtime" in function.names and spells(function.callable, "run_id"):
                raise Unhashable("it uses the run's id")
            if "runtime" in function.names and spells(function.callable, "policy"):
                found.append(policy.to_dict())
        for name in sorted({*kind.servers, *(each.server for each in step.equipment.outside)}):
            definition = body.crew.manifest.mcp_servers[name]
            found += [step.item_fingerprint["servers"], variables.for_a_key(definition)]
        for agent_id, description in step.equipment.workers.items():
            worker = body.workers[policy.name, agent_id]
            if worker.runs_instance or worker.agent is None:
                raise Unhashable("one of its workers is a whole workflow, whose own states can be cached instead")
            limits = [(policy.workers or {})[key] for key in ("max_workers", "max_retry")]
            configured = kind_of(worker.agent).configuration()
            found += [agent_id, description, limits, worker.fingerprint, configured, self._definition(body, worker)]
        return found


def _has_tools(step: Step) -> bool:
    return bool(step.policy.resources or step.policy.workers)


def _asking_for_it(body: Body, default: CacheSetting, seen: set[tuple[Body, bool]]) -> Iterator[tuple[Body, Step]]:
    """The steps that have `cache`, or lie in a state that has."""
    if (body, bool(default)) in seen:
        return
    seen.add((body, bool(default)))
    for step in (*body.steps.values(), *body.workers.values()):
        setting = default if step.policy.cache is None else step.policy.cache
        if step.nesting is not None:
            yield from _asking_for_it(step.nesting.body, setting, seen)
        elif setting and step.task is not None and step.policy.value is None:
            yield body, step
