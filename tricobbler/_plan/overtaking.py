"""When a rewrite under `run.folder` counts.

What the run later writes in its own folder is no edit, or a loop that mends a file would never stand. It does count
once a state before the reader has run again, since the file may then come from that one.
"""

from typing import Protocol

from tricobbler._base.basis import Fact
from tricobbler._base.records import InstanceRecord
from tricobbler._manifest.graph import Graph


class Level(Protocol):
    """An instance, with its states' order as it is defined today."""

    @property
    def graph(self) -> Graph: ...

    @property
    def record(self) -> InstanceRecord: ...

    @property
    def enclosing(self) -> "Level | None": ...


class Overtaking:
    """For one state, as its run stands at this moment."""

    def __init__(self, level: Level, state: str) -> None:
        record = level.record.states.get(state)
        attempts = record.attempts if record else []
        self._seen_at = {fact: attempt.started for attempt in attempts for fact in attempt.basis}
        self._last_began = attempts[-1].started if attempts else 0
        self._overtaken_at = _last_start_before(level, state)

    def has_happened(self, fact: Fact) -> bool:
        """Whether a state that precedes this one has run since this one saw `fact`."""
        return self._overtaken_at > self._seen_at.get(fact, self._last_began)  # What its `when` read is in no attempt.


def _last_start_before(level: Level, state: str) -> float:
    states = level.record.states
    before = (states[name].attempts for name in level.graph.predecessors(state) if name in states)
    here = max((attempts[-1].started for attempts in before if attempts), default=0)
    return here if level.enclosing is None else max(here, _last_start_before(level.enclosing, level.record.state))
