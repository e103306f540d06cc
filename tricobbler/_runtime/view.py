"""The one access view. Arguments, templates, prompts, `runtime.context` and the MCP tools all get their data here."""

import threading
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import Any

import attrs

from tricobbler._base.basis import Fact
from tricobbler._base.errors import AccessDenied, StoreError
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.text import quote
from tricobbler._base.values import Feedback
from tricobbler._manifest import access
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.policies import Dependency, StatePolicy
from tricobbler._store.folder import RunFolder
from tricobbler._store.lines import BrowsedLine, MissedLine, ReadLine
from tricobbler._store.run_view import RunView

_BROWSED = Fact("access", "", "logs")


def input_sources(
    instance: InstanceRecord, policy: StatePolicy, without: Collection[str] = ()
) -> dict[str, AttemptRecord | None]:
    """The attempt behind each of a state's inputs. An optional one that did not succeed has None."""
    granted = access.granted(policy)
    return {name: _taken(instance, source) for name, source in granted.items() if name not in without}


def _taken(instance: InstanceRecord, source: Dependency) -> AttemptRecord | None:
    for name in source.states:
        if result := instance.states[name].result:
            return result
    return None


def with_output(folder: RunFolder, instance: InstanceRecord, policy: StatePolicy, feedback: Feedback) -> Feedback:
    """Feedback with what the failed command wrote, if the state may have contents."""
    attempts = instance.states[feedback.state].attempts if feedback.state in instance.states else []
    for record in reversed(attempts) if access.has_right(policy, "contents") else ():
        error = None if record.role == "conclude" else record.error  # That only repeats its round's.
        if error is not None and feedback.message == (error.message or error.type):
            with suppress(StoreError):
                return attrs.evolve(feedback, output=folder.texts(record)["output"])
    return feedback


class AccessView(RunView):
    """The run as one attempt may see it: the states that precede its own in its instance, and its own earlier attempts.

    Each look that the attempt then rests on goes to `record` before anything is handed over.
    """

    def __init__(
        self,
        folder: RunFolder,
        graph: Graph,
        policy: StatePolicy,
        own: AttemptRecord,
        record: Callable[[BrowsedLine | ReadLine | MissedLine], None],
    ) -> None:
        super().__init__(folder)
        self.instance = folder.history.instances[own.instance]
        self._graph = graph
        self._policy = policy
        self._own = own
        self._record = record
        self._ancestors: set[str] = set()
        self._unwalked = graph.predecessors(own.state)
        self._walked_to = graph.position[own.state]
        self._walking = threading.Lock()

    @property
    def status(self) -> str:
        return "running"

    def name_of(self, record: AttemptRecord) -> str:
        return record.state

    def names(self) -> Iterable[str]:
        self._require("logs")
        return [name for name in self._graph.order if self._precedes(name)]

    def outcomes(self) -> Iterable[str]:
        names = self.names()
        self._results_of(names)
        return names

    def attempts(self, state: str | None = None) -> list[AttemptRecord]:
        self._require("logs")
        if state is not None and state != self._own.state and not self._precedes(state):
            raise self._deny(f"state {quote(state)}", "it sees only the states that precede it")
        names = [*self.names(), self._own.state] if state is None else [state]
        states = self.instance.states
        return [record for name in names for record in list(states[name].attempts) if self._sees(record)]

    def attempt(self, execution_id: str) -> AttemptRecord:
        self._require("logs")
        record = self.folder.history.attempts.get(execution_id)
        # A sibling's attempt gets the same answer as one that does not exist, so the answer never depends on timing.
        if record is None or not self._sees(record):
            raise self._deny(f"attempt {quote(execution_id)}", "use an id from its attachment list")
        return record

    def open(self, execution_id: str) -> AttemptRecord:
        record = self.attempt(execution_id)
        self._require_contents_of(record.state)
        self.note_read(record)
        return record

    def note_read(self, source: AttemptRecord) -> None:
        """Put on record that the attempt has the contents of `source`."""
        if source.execution_id not in self._own.read:
            self._record(ReadLine(id=self._own.execution_id, read=source.execution_id))

    def note_result_of(self, state: str) -> None:
        """Put on record that the attempt has a dependency's result, or has found that there is none."""
        for record in self._results_of([state]):
            self.note_read(record)

    def results(self, most: int) -> list[AttemptRecord]:
        self._require("contents")
        graph = self._graph
        names: Iterable[str] = graph.predecessors(self._own.state)
        if self._policy.accessibility != "all":
            names = sorted(graph.needs[self._own.state], key=graph.position.__getitem__, reverse=True)
        looked_at, found = [], 0
        for name in names:
            if found >= most:
                break
            looked_at.append(name)
            found += self.instance.states[name].result is not None
        return self._results_of(looked_at)

    def latest(self, state: str) -> AttemptRecord | None:
        record = super().latest(state)
        self._require_contents_of(state)
        standing = self._results_of([state])
        if record is None or record.status != "succeeded" or state == self._own.state:
            return record
        return record if record in standing else None

    def _results_of(self, names: Iterable[str]) -> list[AttemptRecord]:
        """These states' results. Finding that one has none goes on record, since a later result would change that."""
        results = {name: self.instance.states[name].result for name in names if name != self._own.state}
        missed = [name for name, record in results.items() if record is None]
        if new := [name for name in missed if Fact("read", name, None) not in self._own.basis]:
            self._record(MissedLine(id=self._own.execution_id, states=new))
        return [record for record in results.values() if record is not None]

    def _precedes(self, state: str) -> bool:
        group_of = self._graph.group_of
        if group_of.get(state) != group_of[self._own.state]:
            return state in group_of and group_of[state] < group_of[self._own.state]
        position = self._graph.position
        with self._walking:  # Only as far back as the question needs, or a long chain would take its length squared.
            while self._walked_to > position[state] and (nearest := next(self._unwalked, None)) is not None:
                self._ancestors.add(nearest)
                self._walked_to = position[nearest]
        return state in self._ancestors

    def _sees(self, record: AttemptRecord) -> bool:
        if record.instance != self._own.instance:
            return False
        if record.state == self._own.state:
            return record.part == self._own.part
        return self._precedes(record.state)

    def _require(self, right: access.Right) -> None:
        if not access.has_right(self._policy, right):
            what, level = ("logs or listings", "logs") if right == "logs" else ("results", "explicit")
            raise self._deny(what, f"it needs accessibility: {level}")
        if _BROWSED not in self._own.basis:
            self._record(BrowsedLine(id=self._own.execution_id))

    def _require_contents_of(self, state: str) -> None:
        self._require("contents")
        if not access.may_open(self._policy, state):
            fix = "add that state to depends_on, or set accessibility: all"
            raise self._deny(f"the contents of {quote(state)}", fix)

    def _deny(self, what: str, fix: str) -> AccessDenied:
        who = f"state {quote(self.instance.name_of(self._policy.name))} (accessibility: {self._policy.accessibility})"
        return AccessDenied(f"{who} cannot read {what}; {fix}")

    def __reduce__(self) -> Any:
        raise TypeError("runtime.context belongs to one attempt, and cannot be stored or sent")
