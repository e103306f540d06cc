"""`AgentContext`: the public reader of a run folder."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from tricobbler._base.errors import UsageError
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import quote, suggest
from tricobbler._base.values import Usage
from tricobbler._store import layout, lease, logs, outcomes, signals
from tricobbler._store.folder import RunFolder, messages_in
from tricobbler._store.history import as_usage
from tricobbler._store.outcomes import StateResult


class RunReader:
    """The reading methods. An agent's `runtime.context` has these, limited to what its state may see."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder

    # An access view narrows these six. Everything below reads through them.

    def _names(self) -> Iterable[str]:
        return self._folder.refresh().outline

    def _attempts(self, state: str | None = None) -> list[AttemptRecord]:
        history = self._folder.refresh()
        if state is None:
            return list(history.attempts.values())
        if state not in history.states:
            raise UsageError(f"this run has no state {quote(state)}; {suggest(str(state), history.outline)}")
        return list(history.states[state].attempts)

    def _attempt(self, execution_id: str) -> AttemptRecord:
        record = self._folder.refresh().attempts.get(execution_id)
        if record is None:
            raise UsageError(f"this run has no attempt {quote(execution_id)}; list_attachments() gives the ids")
        return record

    def _contents(self, execution_id: str) -> AttemptRecord:
        return self._attempt(execution_id)

    def _results(self) -> list[AttemptRecord]:
        history = self._folder.refresh()
        return [record for record in history.committed if history.states[record.state].result is record]

    def _latest(self, state: str) -> AttemptRecord | None:
        ended = (record for record in reversed(self._attempts(state)) if record.status is not None and not record.part)
        return next(ended, None)

    def _committed(self, execution_id: str) -> AttemptRecord:
        record = self._contents(execution_id)
        if record.status is None:
            raise UsageError(f"the attempt {execution_id} has not ended, so it has no attachment; read its log instead")
        return record

    def _texts(self, execution_id: str) -> dict[str, Any]:
        return self._folder.texts(self._committed(execution_id))

    @property
    def run_id(self) -> str:
        """The run's id."""
        return self._folder.path.name

    @property
    def status(self) -> str:
        """One of `RunResult`'s statuses, or `running`, or `crashed` if the run has no end and no live owner."""
        was_owned = lease.is_owned(self._folder.path)
        # Ask the lock before and after reading, as the run may begin or end in between.
        status = self._folder.refresh().status
        return status or ("running" if was_owned or lease.is_owned(self._folder.path) else "crashed")

    def list_incomplete(self) -> list[str]:
        """The attempts that have a log and no attachment: those running now, and those cut off by a crash."""
        visible = [record.execution_id for record in self._attempts()]
        try:
            files = set(os.listdir(self._folder.path / layout.ATTACHMENTS))
        except FileNotFoundError:
            return []
        return [key for key in visible if key + layout.LOG in files and key + layout.PICKLE not in files]

    def get_runtime_log(self, execution_id: str) -> list[str]:
        """The lines of an attempt's log."""
        return logs.read_lines(self._folder.file(self._attempt(execution_id).execution_id, layout.LOG))

    def list_attachments(self) -> list[dict[str, Any]]:
        """A dict for each attempt that has ended, without its contents."""
        ended = [record for record in self._attempts() if record.status is not None]
        return [outcomes.listing_entry(self._folder.history.outline, record) for record in ended]

    def get_attachment(self, execution_id: str) -> dict[str, Any]:
        """An attempt's attachment, with its `result`. This unpickles."""
        return self._folder.attachment(self._committed(execution_id))

    def get_attachment_by_state(self, state: str, stage: str | None = None) -> dict[str, Any] | None:
        """The state's latest attachment, or None if it has none or is not in `stage`. This unpickles."""
        record = self._latest(state)
        if record is None or stage not in (None, self._folder.history.outline.get(state, {}).get("stage")):
            return None
        return self.get_attachment(record.execution_id)

    def last_results(self, n: int = 1) -> list[dict[str, Any]]:
        """The attachments of the last `n` states that succeeded, the newest first. This unpickles."""
        return [self.get_attachment(record.execution_id) for record in self._results()[::-1][: max(n, 0)]]

    def get_transcript(self, execution_id: str) -> list[dict[str, Any]]:
        """The messages of a chat attempt, so far. Other attempts have none."""
        return messages_in(self._folder.transcript(self._contents(execution_id).execution_id))

    def summary(self) -> dict[str, Any]:
        """Who passed, who failed and why, as plain data in plan order. It has no times, ids or paths."""
        status = self.status
        return outcomes.summary(self._folder.history, status, self._names())


class AgentContext(RunReader):
    """A run folder, read from any process, during the run or after it. Each call sees the run as it is now.

    Only the methods that return a result unpickle. Unpickling runs code, so call those only on runs that you trust.
    """

    @classmethod
    def open(cls, run_dir: str | os.PathLike[str]) -> "AgentContext":
        """Open `STORE/RUN_ID`."""
        folder = RunFolder(Path(os.path.abspath(run_dir)))
        folder.refresh()
        return cls(folder)

    @property
    def run_dir(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @property
    def states(self) -> Mapping[str, StateResult]:
        """How each state stands, in plan order."""
        history = self._folder.refresh()
        return MappingProxyType({name: outcomes.state_result(history, name) for name in history.outline})

    @property
    def usage(self) -> Usage:
        """The tokens that the run has spent."""
        return as_usage(self._folder.refresh().tokens)

    def _origin(self, key: str) -> Path | None:
        """Where the run's `manifest` file or its `folder` is now, if it is still there."""
        places = (place for owner in reversed(self._folder.refresh().owners) for place in owner.get(key, ()))
        paths = (Path(os.path.normpath(self.run_dir / place)) for place in places)
        return next((path for path in paths if os.path.exists(path)), None)

    def signal(self, state: str, value: Any) -> None:
        """Answer a wait state, before or after it asks. A second answer, or one that breaks the schema, is refused."""
        self._folder.refresh()
        signals.write_answer(self._folder, state, value)

    def __repr__(self) -> str:
        return f"<AgentContext {self.run_id}: {self.status}>"
