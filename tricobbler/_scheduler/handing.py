"""`Handing`: what an attempt gives the instance that it enters."""

import copy
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

from tricobbler._base.basis import ABOUT_GIVEN, Fact
from tricobbler._base.plain import EMPTY, SMALL, digest, is_small
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.values import Feedback
from tricobbler._manifest.levels import Origin
from tricobbler._manifest.policies import CacheSetting
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.given import LAST_ROUND
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.view import input_sources
from tricobbler._scheduler.steps import Nesting


class Handing:
    """The `Given` of one instance. `values` are those that were worked out for it: its `inputs`, or its parameters."""

    def __init__(self, attempt: Attempt, nesting: Nesting, values: Mapping[str, Any]) -> None:
        self.origins: Mapping[str, Origin] = nesting.body.surroundings.given
        self.feedback: tuple[Feedback, ...] = attempt.feedback if nesting.body.is_in_place else ()
        self._attempt = attempt
        self._nesting = nesting
        self._values = values
        self._outer = attempt.scope.given
        self._facts: dict[str, Collection[Fact]] = {}

    @property
    def idempotency_key(self) -> str:
        return self._attempt.brief.idempotency_key

    @property
    def keeps_turns(self) -> bool:
        return bool(
            self._attempt.policy.parameters.get("keep_turns", self._outer is not None and self._outer.keeps_turns)
        )

    @property
    def cache(self) -> CacheSetting | None:
        own = self._attempt.policy.cache
        return own if own is not None or self._outer is None else self._outer.cache

    @cached_property
    def _results(self) -> dict[str, AttemptRecord | None]:
        """All of the enclosing state's dependencies, also one that only gave it its list."""
        return input_sources(self._attempt.scope.instance, self._attempt.policy)

    def value(self, name: str) -> Any:
        attempt, origin = self._attempt, self.origins[name]
        if origin.depth and self._outer is not None:
            return self._outer.value(name)
        match origin.kind:
            case "input" | "parameter":
                return copy.deepcopy(self._values[name])
            case "dependency":
                return Inputs(attempt.services.owner, attempt.policy.depends_on, self._results, EMPTY).fresh(name)
            case "index":
                return attempt.record.item
        return attempt.sources.fresh(name)

    def is_quick(self, name: str) -> bool:
        origin = self.origins[name]
        if origin.depth and self._outer is not None:
            return self._outer.is_quick(name)
        if origin.kind == "dependency":
            record = self._results.get(name)
            return record is None or record.size < SMALL
        return is_small(self._values[name]) if name in self._values else self._attempt.sources.size([name]) < SMALL

    def facts(self, name: str) -> Collection[Fact]:
        if name not in self._facts:
            self._facts[name] = self._work_out_facts(name)
        return self._facts[name]

    def _work_out_facts(self, name: str) -> Collection[Fact]:
        origin = self.origins.get(name)
        if name == LAST_ROUND:
            source = self._source_of("previous" if self._attempt.record.round is not None else name)
        elif origin is None or origin.is_withheld:
            return ()
        elif origin.depth and self._outer is not None:
            return self._outer.facts(name)
        elif origin.kind in ("input", "parameter"):
            sources = [
                source for each in sorted(self._nesting.behind.get(name, ())) if (source := self._source_of(each))
            ]
            return [Fact("argument", name, digest(self._values[name])), Fact("given", name, " ".join(sources))]
        elif origin.kind == "index":
            source = str(self._attempt.record.item)
        else:
            source = self._source_of(name)
        # An item and a round's number never change for an instance.
        return [Fact("given", name, source)] if source else ()

    def _source_of(self, name: str) -> str:
        """Which result a name of the enclosing state stands for. Any other name has none."""
        policy, record = self._attempt.policy, self._attempt.record
        if name == "previous" and record.round is not None:
            return record.inputs.get(name, "none")
        if name in self._results and record.role != "worker":
            result = self._results[name]
            return f"{result.execution_id}.{policy.depends_on[name].field}" if result else "none"
        if self._outer is None or name in self._attempt.sources.names:
            return ""
        return next((str(fact.value) for fact in self._outer.facts(name) if fact.kind == "given"), "")

    def pass_up(self, instance: InstanceRecord) -> None:
        """Have the enclosing attempt rest on all that its instance has taken, in this pass or an earlier one."""
        attempt = self._attempt
        taken = {fact.name for state in instance.states.values() for fact in state.basis if fact.kind in ABOUT_GIVEN}
        for name in taken:
            origin = self.origins.get(name)
            is_from_further_out = origin.depth > 0 if origin else name == LAST_ROUND and attempt.record.round is None
            if is_from_further_out and self._outer is not None:
                attempt.rest_on(*self._outer.facts(name))
            elif origin is not None and origin.kind == "index":
                attempt.rest_on(Fact("index", "", str(attempt.record.item)))
            elif origin is not None and origin.kind == "dependency" and name not in attempt.sources.names:
                for state in attempt.policy.depends_on[name].states:
                    attempt.view.note_result_of(state)
