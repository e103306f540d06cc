"""The one rule for reuse: work stands while every fact of its basis is still true.

`Present.basis_now` says what each fact of a basis would be today, and `why_stale` compares the two. Results, failures,
skips, items, workers, answers and saved conversations are all judged by this pair, and by nothing else.
"""

from collections.abc import Collection, Mapping
from typing import Literal, Protocol, get_args

from tricobbler._base.basis import Basis, Fact, FactKind, Fingerprint, Symbols
from tricobbler._base.ledger import Ledgers, StateOutcome
from tricobbler._base.text import quote
from tricobbler._manifest import access, names
from tricobbler._manifest.graph import Graph

Waiver = Literal["nothing", "helpers", "edits"]
"""What a comparison overlooks. `edits` is `keep_finished`. `helpers` is the edits that reach a state only indirectly,
which must never repeat a side effect without being asked to."""

_FACET_CHANGES = {
    "agent": "its agent's definition changed",
    "helpers": "its code changed",
    "prompts": "its prompts changed",
    "value": "its value changed",
    "inputs": "its inputs changed",
    "check": "its check changed",
    "files": "the files that it names changed",
    "arguments": "its arguments changed",
    "return_type": "its return_type changed",
    "dependencies": "its dependencies changed",
    "handles": "the states that it handles changed",
    "tools": "its tools changed",
    "tool_helpers": "its tools changed",
    "tool_texts": "the descriptions of its tools changed",
    "server_tools": "its tools changed",
    "servers": "the settings of its MCP servers changed",
    "describe": "its describe function changed",
    "selection": "its when, for_each or wait changed",
}
_HELPER_FACETS = frozenset({"helpers", "tool_helpers", "servers", "describe"})
_MOST_NAMED = 3
_KIND_ORDER = {kind: place for place, kind in enumerate(get_args(FactKind))}


class Definitions(Protocol):
    """The workflow as it is defined today. Only files are looked at as they are asked about."""

    @property
    def symbols(self) -> Symbols:
        """The names inside each digest of code, in today's fingerprints and in the recorded ones."""

    @property
    def scripts(self) -> Mapping[str, str | None]:
        """The digest that each script had when it was last looked at, or None if it is gone."""

    def file(self, state: str, fact: Fact) -> str | None:
        """What a fact about a file or a pattern is now, or None if the file is gone."""

    def output(self, handler: str, failed: str, message: str) -> str:
        """A digest of what a handler would be shown of the output of a state that failed with this message."""

    def fallback(self, state: str, worker: str) -> str | None:
        """A digest of the agents that stand in for the state's, or its worker's."""

    def fingerprint(self, state: str, subject: str, worker: str, format: int) -> Fingerprint | None:
        """The fingerprint of a state, its items or one of its workers, by the recipe of that format."""

    def parameter(self, state: str, worker: str, key: str) -> str | None:
        """A digest of what the state, or its worker, would read under `key`."""

    def list_only(self, state: str) -> Collection[str]:
        """The dependencies that only give the state its list, and that its items are not handed."""


class Present:
    """Today's definitions and outcomes. States in `withdrawn` count as having no outcome."""

    def __init__(self, graph: Graph, definitions: Definitions, ledgers: Ledgers, waiver: Waiver) -> None:
        self.withdrawn: set[str] = set()
        self._graph = graph
        self._definitions = definitions
        self._ledgers = ledgers
        self._waiver = waiver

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
                return self._definitions.file(state, fact)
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


def why_stale(then: Basis, now: Basis, symbols: Symbols) -> str | None:
    """Compare a basis with the same facts as they are now. Gives the most telling difference, or None."""
    changed = then - now
    if not changed:
        return None
    old = min(changed, key=lambda fact: (_KIND_ORDER[fact.kind], fact.worker, fact.name, str(fact.value)))
    same_subject = (fact for fact in now if (fact.kind, fact.name, fact.worker) == (old.kind, old.name, old.worker))
    return _in_words(old, [fact.value for fact in same_subject], symbols)


def _in_words(old: Fact, values_now: list[Fingerprint | str | None], symbols: Symbols) -> str:
    name = quote(old.name)
    is_gone = None in values_now
    match old.kind:
        case "definition":
            return _definition_change(old, values_now, symbols)
        case "script":
            return f"its script {old.name} {'is gone' if is_gone else 'changed'}"
        case "fallback":
            return "the fallback that answered it changed"
        case "file":
            return f"the file {name}, which it read, {'is gone' if is_gone else 'changed'}"
        case "listing":
            return f"other files match {name} now"
        case "index":
            return "it has another place in its list"
        case "parameter":
            return f"the parameter {name}, which it read, changed"
        case "access":
            return f"it read {name if old.name else 'logs or listings'}, which it may no longer do"
        case "dependency" | "upstream":
            return f"its dependency {name} {'runs again' if is_gone else 'has a new result'}"
        case "read":
            return f"it read {name}, which {'runs again' if is_gone else 'has a new result'}"
        case "failure" | "output":
            return f"it was told how {name} ended, and that has changed"
        case "status":
            return f"it was skipped, and {name} runs again"
        case "final":
            return f"it was skipped by {name}, which runs again or no longer ends its stage"


def _definition_change(old: Fact, values_now: list[Fingerprint | str | None], symbols: Symbols) -> str:
    then = old.value
    assert isinstance(then, Fingerprint)
    now = next((each for each in values_now if isinstance(each, Fingerprint) and each.format == then.format), None)
    before, after = dict(then.facets), dict(now.facets if now else ())
    differing = [facet for facet in (*_FACET_CHANGES, *before, *after) if before.get(facet) != after.get(facet)]
    edited = []
    for facet in differing if now else []:
        edited += _edited_names(symbols.get(before.get(facet, ""), {}), symbols.get(after.get(facet, ""), {}))
    if old.worker:
        what = f"its worker {quote(old.worker)} changed"
    elif not differing:
        what = "its definition changed"
    elif differing[0] == "agent" and edited:
        what = _FACET_CHANGES["helpers"]
    else:
        what = _FACET_CHANGES.get(differing[0], "its definition changed")
    return what + _in_brackets(list(dict.fromkeys(edited)))


def _edited_names(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    # A name that came or went follows from an edit to one that stayed, so it is named only for want of those.
    changed = [name for name in after if name in before and before[name] != after[name]]
    return sorted(changed or after.keys() - before.keys() or before.keys() - after.keys())


def _in_brackets(edited: list[str]) -> str:
    if not edited:
        return ""
    rest = f" and {len(edited) - _MOST_NAMED} more" if len(edited) > _MOST_NAMED else ""
    return f" ({', '.join(edited[:_MOST_NAMED])}{rest})"
