"""The one access view. Arguments, templates, prompts, `runtime.context` and the MCP tools all get their data here."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from typing import Any, Literal

from tricobbler._base.errors import AccessDenied
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import quote
from tricobbler._manifest import scope
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.policies import StatePolicy
from tricobbler._store.context import RunReader
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import History

Right = Literal["logs", "contents"]
"""Reading logs and the attachment list; and reading the contents of some attachments."""

_RIGHTS: dict[str, tuple[Right, ...]] = {
    "none": (),
    "logs": ("logs",),
    "explicit": ("logs", "contents"),
    "all": ("logs", "contents"),
}


def has_right(policy: StatePolicy, right: Right) -> bool:
    """Whether a state's accessibility gives it `right`."""
    return right in _RIGHTS[policy.accessibility]


def given(history: History, policy: StatePolicy, without: Collection[str] = ()) -> dict[str, AttemptRecord | None]:
    """The attempt behind each of a state's inputs. An optional one that did not succeed has None."""
    granted = scope.granted(policy)
    return {name: history.states[source.state].result for name, source in granted.items() if name not in without}


class AccessView(RunReader):
    """The run as one attempt may see it: the states that precede its own, and its own earlier attempts."""

    def __init__(
        self,
        folder: RunFolder,
        graph: Graph,
        policy: StatePolicy,
        own: AttemptRecord,
        on_read: Callable[[AttemptRecord], None],
        on_miss: Callable[[list[str]], None],
    ) -> None:
        super().__init__(folder)
        self._graph, self._policy, self._own, self._on_read = graph, policy, own, on_read
        self._on_miss = on_miss

    def _deny(self, what: str, fix: str) -> AccessDenied:
        policy = self._policy
        return AccessDenied(
            f"state {quote(policy.name)} (accessibility: {policy.accessibility}) cannot read {what}; {fix}"
        )

    def _require(self, right: Right) -> None:
        if not has_right(self._policy, right):
            what, level = ("logs or listings", "logs") if right == "logs" else ("results", "explicit")
            raise self._deny(what, f"it needs accessibility: {level}")

    @cached_property
    def _ancestors(self) -> frozenset[str]:
        return frozenset(self._graph.ancestors_in_group(self._own.state))

    def _precedes(self, state: str) -> bool:
        group_of = self._graph.group_of
        return state in group_of and (group_of[state] < group_of[self._own.state] or state in self._ancestors)

    def _sees(self, record: AttemptRecord) -> bool:
        return record.part == self._own.part if record.state == self._own.state else self._precedes(record.state)

    def _may_open(self, state: str) -> bool:
        granted = scope.granted(self._policy).values()
        return self._policy.accessibility == "all" or any(source.state == state for source in granted)

    def _names(self) -> Iterable[str]:
        self._require("logs")
        return [name for name in self._graph.order if self._precedes(name)]

    def _attempts(self, state: str | None = None) -> list[AttemptRecord]:
        self._require("logs")
        if state is not None and state != self._own.state and not self._precedes(state):
            raise self._deny(f"state {quote(state)}", "it sees only the states that precede it")
        names = [*self._names(), self._own.state] if state is None else [state]
        states = self._folder.history.states
        return [record for name in names for record in list(states[name].attempts) if self._sees(record)]

    def _attempt(self, execution_id: str) -> AttemptRecord:
        self._require("logs")
        record = self._folder.history.attempts.get(execution_id)
        # A sibling's attempt gets the same answer as one that does not exist, so the answer never depends on timing.
        if record is None or not self._sees(record):
            raise self._deny(f"attempt {quote(execution_id)}", "use an id from its attachment list")
        return record

    def _require_contents_of(self, state: str) -> None:
        self._require("contents")
        if not self._may_open(state):
            raise self._deny(
                f"the contents of {quote(state)}", "add that state to depends_on, or set accessibility: all"
            )

    def _contents(self, execution_id: str) -> AttemptRecord:
        record = self._attempt(execution_id)
        self._require_contents_of(record.state)
        self._on_read(record)
        return record

    def _results(self) -> list[AttemptRecord]:
        self._require("contents")
        return self._look_for_results([name for name in self._names() if self._may_open(name)])

    def _look_for_results(self, names: Iterable[str]) -> list[AttemptRecord]:
        # To learn that a state has no result is to rest on that.
        results = {name: self._folder.history.states[name].result for name in names if name != self._own.state}
        self._on_miss([name for name, record in results.items() if record is None])
        return [record for record in results.values() if record is not None]

    def summary(self) -> dict[str, Any]:
        """The outcomes of the states that precede this one."""
        self._look_for_results(self._names())
        return super().summary()

    def _latest(self, state: str) -> AttemptRecord | None:
        record = super()._latest(state)
        self._require_contents_of(state)
        self._look_for_results([state])
        return None if record and self._is_superseded(record) else record

    def _read_again(self, earlier: AttemptRecord, must_be_current: bool) -> bool:
        """Take over what an earlier attempt read, since its conversation holds that. False if it is not allowed."""
        sources = [self._folder.history.attempts[key] for key in earlier.read]
        if not all(self._sees(each) and self._may_open(each.state) for each in sources):
            return False
        if must_be_current and any(map(self._is_superseded, sources)):
            return False
        for source in sources:
            self._on_read(source)
        return True

    def _is_superseded(self, record: AttemptRecord) -> bool:
        is_result = record.status == "succeeded" and not record.part and record.state != self._own.state
        return is_result and record is not self._folder.history.states[record.state].result

    @property
    def status(self) -> str:
        """Always `running`."""
        return "running"

    def __reduce__(self) -> Any:
        raise TypeError("runtime.context belongs to one attempt, and cannot be stored or sent")
