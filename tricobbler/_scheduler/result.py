"""`RunResult`: how a run ended."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

from tricobbler._base.errors import RunFailed
from tricobbler._base.records import RunStatus
from tricobbler._base.text import listing, one_line, quote, suggest
from tricobbler._base.values import Usage
from tricobbler._store import outcomes
from tricobbler._store.context import OpenRun
from tricobbler._store.folder import RunFolder
from tricobbler._store.outcomes import StateResult
from tricobbler._store.run_view import RunView

_FAILURES_NAMED = 5


class _Results(Mapping[str, Any]):
    def __init__(self, folder: RunFolder) -> None:
        self._folder, states = folder, folder.history.states
        self._records = {name: record for name in folder.history.outline if (record := states[name].result)}

    def __getitem__(self, name: str) -> Any:
        if name in self._records:
            return self._folder.result(self._records[name])
        if name not in self._folder.history.outline:
            raise KeyError(f"there is no state {quote(name)}; {suggest(str(name), self._folder.history.outline)}")
        state = self._folder.history.states[name]
        why = state.error or state.reason
        raise KeyError(
            f"state {quote(name)} has no result; its status is {state.status}"
            + (f" ({one_line(str(why))})" if why else "")
        )

    def __contains__(self, name: object) -> bool:
        return name in self._records

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<results of {listing(self._records) or 'no state'}>"


class RunResult:
    """How a run stood when `start` or `resume` returned. Agents' failures are reported here, and never raised."""

    def __init__(self, folder: RunFolder, declared_output: tuple[Any] | None) -> None:
        self._folder, self._history = folder, folder.history
        self._declared_output = declared_output

    @property
    def status(self) -> RunStatus:
        """`succeeded`, `partial`, `failed`, `suspended`, `waiting` or `stopped`."""
        assert self._history.status is not None
        return self._history.status

    @property
    def reason(self) -> str | None:
        """Why the run ended before its last state, if it did."""
        return self._history.reason

    @property
    def run_id(self) -> str:
        """The id to resume it by."""
        return self._folder.path.name

    @property
    def run_dir(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @cached_property
    def results(self) -> Mapping[str, Any]:
        """The result of each state that succeeded, in plan order. Each look-up loads a fresh copy from disk."""
        return _Results(self._folder)

    @property
    def output(self) -> Any:
        """The manifest's `output`. If it has none, the result of the last state in plan order, or None."""
        if self._declared_output is not None:
            return self._declared_output[0]
        return self.results.get(next(reversed(self._history.outline)))

    @cached_property
    def states(self) -> Mapping[str, StateResult]:
        """How each state stands, in plan order."""
        return MappingProxyType(
            {name: outcomes.state_result(self._history.states[name]) for name in self._history.outline}
        )

    @property
    def usage(self) -> Usage:
        """The tokens spent over the whole run: failed attempts, workers and earlier resumes included."""
        return self._history.spent.tokens.as_usage()

    def summary(self) -> dict[str, Any]:
        """Who passed, who failed and why, as plain data in plan order. It has no times, ids or paths."""
        return outcomes.summary(self._history, self._history.top, self.status, self._history.outline)

    def _failures(self) -> list[str]:
        states = (self._history.states[name] for name in self._history.outline)
        failed = [f"{quote(state.name)}: {one_line(str(state.error))}" for state in states if state.error]
        return (
            [*failed[:_FAILURES_NAMED], f"and {len(failed) - _FAILURES_NAMED} more"]
            if len(failed) > _FAILURES_NAMED
            else failed
        )

    def raise_for_status(self) -> None:
        """Raise RunFailed, naming the failures, unless the run succeeded."""
        if self.status != "succeeded":
            head = f"run {self.run_id} ended {self.status}" + (f": {self.reason}" if self.reason else "")
            raise RunFailed("\n  ".join([head, *self._failures()]))

    def __repr__(self) -> str:
        counts = Counter(self._history.states[name].status for name in self._history.outline)
        tally = ", ".join(f"{number} {status}" for status, number in counts.most_common())
        return f"<RunResult {self.run_id} {self.status}: {'; '.join([tally, *self._failures()])}>"


def has_declared_output(result: RunResult) -> bool:
    """Whether the run's manifest has an `output`."""
    return result._declared_output is not None


def run_of(result: RunResult) -> OpenRun:
    """The run behind a result, without reading its journal again."""
    return OpenRun(RunView(result._folder))
