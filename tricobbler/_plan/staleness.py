"""The one rule for reuse: work stands while every fact of its basis is still true.

`Present.basis_now` says what each fact of a basis would be today, and `why_stale` compares the two. Results, failures,
skips, items, rounds, workers, instances, answers and saved conversations are all judged by this pair, and by nothing
else.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cache
from types import MappingProxyType
from typing import Literal, NamedTuple, Protocol

from tricobbler._base.basis import Basis, Fact, Fingerprint, Symbols
from tricobbler._base.inner_names import names_inside
from tricobbler._base.ledger import Ledgers, StateOutcome
from tricobbler._base.records import InstanceRecord, StateRecord
from tricobbler._base.text import quote
from tricobbler._manifest import access, names
from tricobbler._plan.comparison import why_stale
from tricobbler._plan.overtaking import Level, Overtaking

Waiver = Literal["nothing", "helpers", "edits"]
"""What a comparison overlooks. `edits` is `keep_finished`. `helpers` is the edits that reach a state only indirectly,
which must never repeat a side effect without being asked to."""

_HELPER_FACETS = frozenset({"helpers", "tool_helpers", "servers", "describe"})


NAMED_IN_REDO = "it is named in redo"
LOST = "its attachment is damaged or missing"


class Reopening(NamedTuple):
    """Why a user has a state get a turn, and which of its items are set. "" stands for the state itself."""

    reason: str
    set_parts: Collection[str] = ()


NONE_REOPENED: Mapping[tuple[int, str], Reopening] = MappingProxyType({})


class Definitions(Level, Protocol):
    """The top level, or one instance, as it is defined today. Only files are looked at as they are asked about."""

    @property
    def symbols(self) -> Symbols:
        """The names inside each digest of code, in today's fingerprints and in the recorded ones."""

    @property
    def scripts(self) -> Mapping[str, str | None]:
        """The digest that each script had when it was last looked at, or None if it is gone."""

    @property
    def attempt_count(self) -> int:
        """How many attempts the run has begun."""

    def file(self, fact: Fact) -> str | None:
        """What a fact about a file or a pattern is now, or None if the file is gone."""

    def is_the_runs_own_doing(self, fact: Fact) -> bool:
        """Whether such a fact is about `run.folder`, and nobody has changed that by hand since the run last ended."""

    def given(self, fact: Fact) -> str | None:
        """What a fact about a given name is now. Until the instance is entered that cannot be told, and it stays."""

    def inside(self, instance: InstanceRecord) -> "Definitions | None":
        """The definitions for an instance of one of its states, if that state still has such instances."""

    def behind(self, instance: InstanceRecord) -> Mapping[str, Collection[str]]:
        """For each name that such an instance is given, the names of the enclosing state that it is made from."""

    def ordering(self, instance: InstanceRecord) -> Collection[str]:
        """The enclosing state's dependencies that nothing in such an instance names, and that only order the work."""

    def output(self, handler: str, failed: str, message: str) -> str:
        """A digest of what a handler would be shown of the output of a state that failed with this message."""

    def fallback(self, state: str, worker: str) -> str | None:
        """A digest of the agents that stand in for the state's, or its worker's."""

    def fingerprint(self, state: str, subject: str, worker: str, format: int) -> Fingerprint | None:
        """The fingerprint of a state, its items, its rounds or one of its workers, by the recipe of that format."""

    def parameter(self, state: str, worker: str, key: str) -> str | None:
        """A digest of what the state, or its worker, would read under `key`."""

    def list_only(self, state: str) -> Collection[str]:
        """The dependencies that only give the state its list, and that its items are not handed."""


class Present:
    """Today's definitions and outcomes. States in `withdrawn` count as having no outcome.

    A resume adds what only it knows: the names in `redo`, the states that are `reopened`, the attachments that
    are `lost`, and the given names that are `doomed` to have new values.
    """

    def __init__(self, definitions: Definitions, ledgers: Ledgers, waiver: Waiver) -> None:
        self.withdrawn: set[str] = set()
        self.redo: Collection[str] = ()
        self.lost: Collection[str] = ()
        self.reopened: Mapping[tuple[int, str], Reopening] = NONE_REOPENED
        self.doomed: Collection[str] = ()
        self._graph = definitions.graph
        self._definitions = definitions
        self._ledgers = ledgers
        self._waiver = waiver
        self._overtaking: tuple[tuple[str, int], Overtaking] | None = None

    def judge_of_parts(self, state: str) -> Callable[[Basis, int | None], bool]:
        """Whether an item with this basis stands at this index. Most items share a basis, and so a verdict."""

        @cache
        def stands(basis: Basis, index: int | None) -> bool:
            return self.why_stale(state, basis, index=index) is None

        @cache
        def knows_index(basis: Basis) -> bool:
            return any(fact.kind == "index" for fact in basis)

        return lambda basis, index: stands(basis, index if knows_index(basis) else None)

    def why_stale(self, state: str, basis: Basis, waiver: Waiver | None = None, index: int | None = None) -> str | None:
        """Why work of `state` that rests on `basis` no longer stands, or None if it does. An item has an `index`."""
        return why_stale(basis, self.basis_now(state, basis, waiver or self._waiver, index), self._definitions.symbols)

    def why_worker_is_stale(self, state: str, basis: Basis) -> str | None:
        """Like `why_stale`. A worker's result is handed to an agent, so no waiver covers what is now forbidden."""
        used_rights = frozenset(fact for fact in basis if fact.kind == "access")
        return self.why_stale(state, basis) or self.why_stale(state, used_rights, "nothing")

    def why_outcome_is_stale(self, state: str) -> str | None:
        """Like `why_stale`, for what the state's ledger holds. A skip is no finished work, so no waiver keeps it."""
        ledger = self._ledgers[state]
        is_skip = ledger.outcome is not None and ledger.outcome.status == "skipped"
        return self.why_stale(state, ledger.basis, "nothing" if is_skip else None)

    def basis_now(self, state: str, then: Basis, waiver: Waiver, index: int | None = None) -> Basis:
        """Each fact of `then` as it is today. One that is waived, or cannot be told yet, stays as it was."""
        return frozenset(
            [Fact(fact.kind, fact.name, self._value(state, fact, waiver, index), fact.worker) for fact in then]
        )

    def _value(self, state: str, fact: Fact, waiver: Waiver, index: int | None) -> Fingerprint | str | None:
        match fact.kind:
            case "definition" if waiver != "edits":
                return self._fingerprint(state, fact, waiver)
            case "parameter" if waiver != "edits":
                return self._definitions.parameter(state, fact.worker, fact.name)
            case "fallback" if waiver != "edits":
                return self._definitions.fallback(state, fact.worker)
            case "file" | "listing" if waiver != "edits":
                return self._file(state, fact)
            case "given" if fact.name in self.doomed:
                return None
            case "given":
                return self._definitions.given(fact)
            case "argument" if waiver != "edits":
                return self._definitions.given(fact)
            case "fork" if waiver == "nothing" or (waiver == "edits" and self._graph.states[state].idempotent):
                return None
            case "instance":
                return self._instance(state, fact, waiver)
            case "output":
                outcome = self._outcome(fact.name)
                message = outcome.failure_message if outcome else None
                return fact.value if message is None else self._definitions.output(state, fact.name, message)
            case "index" if index is not None:
                return str(index)
            case "script" if waiver == "nothing":
                return self._definitions.scripts.get(fact.name, fact.value)
            case "access" if waiver == "nothing":
                return fact.value if self._is_allowed(state, fact) else None
            case "final":
                return self._result_id(fact.name) if self._ends_stage_of(fact.name, state) else None
            case "dependency" | "upstream" | "read" if self._rests_on(state, fact):
                return self._result_id(fact.name)
            case "status" if self._precedes(fact.name, state):
                outcome = self._outcome(fact.name)
                return outcome.status if outcome else None
            case "failure" if self._precedes(fact.name, state):
                # A state that is being tried again may fail in the same words, so that has to be awaited.
                outcome = self._outcome(fact.name)
                return outcome.failure_message if outcome else fact.value
        return fact.value

    def _file(self, state: str, fact: Fact) -> str | None:
        now = self._definitions.file(fact)
        if now == fact.value or not self._definitions.is_the_runs_own_doing(fact):
            return now
        moment = state, self._definitions.attempt_count
        if self._overtaking is None or self._overtaking[0] != moment:
            self._overtaking = moment, Overtaking(self._definitions, state)
        return now if self._overtaking[1].has_happened(fact) else str(fact.value)

    def _instance(self, state: str, fact: Fact, waiver: Waiver) -> str:
        """The fact as it was or, in its place, why the instance no longer stands."""
        instance = (self._definitions.record.states[state].instances or {})[fact.name]
        if reason := self.why_inside_is_stale(instance, waiver):
            return reason
        is_untouched = str(instance.revision) == fact.value and not instance.is_void
        return str(fact.value) if is_untouched else f"work in {quote(instance.name)} is to be done again"

    def why_inside_is_stale(self, instance: InstanceRecord, waiver: Waiver) -> str | None:
        """The first thing in an instance of one of these states that no longer stands."""
        definitions = self._definitions.inside(instance)
        if definitions is None:  # The enclosing state's own definition tells of that.
            return None
        inner = Present(definitions, instance.states, waiver)
        inner.redo, inner.lost = names_inside(self.redo, self._graph.states, instance), self.lost
        inner.reopened = self.reopened
        for name in definitions.graph.order:
            if name in instance.states and (reason := inner._why_state_is_stale(instance.states[name])):
                # A reason from further inside names its state already.
                return reason if reason.startswith("in ") else f"in {quote(instance.name_of(name))}, {reason}"
        return None

    def _why_state_is_stale(self, state: StateRecord) -> str | None:
        if state.name in self.redo:
            return NAMED_IN_REDO
        if reopening := self.reopened.get((self._definitions.record.number, state.name)):
            return reopening.reason
        if state.result_id in self.lost:
            return LOST
        return self.why_outcome_is_stale(state.name)

    def _outcome(self, name: str) -> StateOutcome | None:
        if name in self.withdrawn or name not in self._ledgers:
            return None
        return self._ledgers[name].outcome

    def _result_id(self, name: str) -> str | None:
        outcome = self._outcome(name)
        return outcome.result_id if outcome else None

    def _fingerprint(self, state: str, fact: Fact, waiver: Waiver) -> Fingerprint | None:
        then = fact.value
        assert isinstance(then, Fingerprint)
        now = self._definitions.fingerprint(state, fact.name, fact.worker, then.format)
        if now is not None and waiver == "helpers":
            differing = {facet for facet, _ in set(then.facets) ^ set(now.facets)}
            if differing <= _HELPER_FACETS:
                return then
        return now

    def _precedes(self, first: str, second: str) -> bool:
        graph = self._graph
        return first in graph.needs[second] or (first in graph.states and graph.precedes(first, second))

    def _rests_on(self, state: str, fact: Fact) -> bool:
        # A source that no longer comes first has changed the definition, or what may be read. Those facts tell of it.
        if not self._precedes(fact.name, state):
            return False
        if fact.kind != "upstream":
            return True
        if not fact.worker:
            return fact.name not in self._definitions.list_only(state)
        policy = self._graph.states[state]
        from_list = names.list_sources(policy)
        return any(fact.name in source.states and key not in from_list for key, source in policy.depends_on.items())

    def _is_allowed(self, state: str, fact: Fact) -> bool:
        policy = self._graph.states[state]
        if fact.name and not self._precedes(fact.name, state):
            return False
        if fact.value == "contents":
            return access.may_open(policy, fact.name)
        return access.has_right(policy, "logs")

    def _ends_stage_of(self, final: str, state: str) -> bool:
        if not self._precedes(final, state):
            return False
        policy = self._graph.states[final]
        return policy.final and policy.stage == self._graph.states[state].stage
