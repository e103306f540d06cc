"""`AgentContext`: the public reader of a run folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

from tricobbler._base.values import Usage
from tricobbler._store import layout, logs, outcomes, signals
from tricobbler._store.folder import RunFolder, messages_in
from tricobbler._store.history import History
from tricobbler._store.outcomes import StateResult
from tricobbler._store.run_view import RunView


class RunReader:
    """The reading methods. An agent's `runtime.context` has these, limited to what its state may see."""

    def __init__(self, view: RunView) -> None:
        self._view = view
        self._folder = view.folder

    @property
    def run_id(self) -> str:
        """The run's id."""
        return self._folder.path.name

    @property
    def status(self) -> str:
        """One of `RunResult`'s statuses, or `running`, or `crashed` if the run has no end and no live owner."""
        return self._view.status

    def list_incomplete(self) -> list[str]:
        """The attempts that have a log and no attachment: those running now, and those cut off by a crash."""
        visible = [record.execution_id for record in self._view.attempts()]
        try:
            files = set(os.listdir(self._folder.path / layout.ATTACHMENTS))
        except FileNotFoundError:
            return []
        return [key for key in visible if key + layout.LOG in files and key + layout.PICKLE not in files]

    def get_runtime_log(self, execution_id: str) -> list[str]:
        """The lines of an attempt's log."""
        return logs.read_lines(self._folder.file(self._view.attempt(execution_id).execution_id, layout.LOG))

    def list_attachments(self) -> list[dict[str, Any]]:
        """A dict for each attempt that has ended, without its contents."""
        history = self._folder.history
        ended = [record for record in self._view.attempts() if record.status is not None]
        return [outcomes.listing_entry(history, each) | {"state": self._view.name_of(each)} for each in ended]

    def get_attachment(self, execution_id: str) -> dict[str, Any]:
        """An attempt's attachment, with its `result`. This unpickles."""
        record = self._view.committed(execution_id)
        return self._folder.attachment(record) | {"state": self._view.name_of(record)}

    def get_attachment_by_state(self, state: str, stage: str | None = None) -> dict[str, Any] | None:
        """The state's latest attachment, or None if it has none or is not in `stage`. This unpickles."""
        record = self._view.latest(state)
        if record is None or stage not in (None, outcomes.stage_of(self._folder.history, record)):
            return None
        return self.get_attachment(record.execution_id)

    def last_results(self, n: int = 1) -> list[dict[str, Any]]:
        """The attachments of the last `n` states that succeeded, the newest first. This unpickles."""
        return [self.get_attachment(record.execution_id) for record in self._view.results(max(n, 0))]

    def get_transcript(self, execution_id: str) -> list[dict[str, Any]]:
        """The messages of a chat attempt, so far. For a loop, those of its last round. Other attempts have none."""
        return messages_in(self._folder.conversation(self._view.open(execution_id)))

    def summary(self) -> dict[str, Any]:
        """Who passed, who failed and why, as plain data in plan order. It has no times, ids or paths."""
        status = self.status
        return outcomes.summary(self._folder.history, self._view.instance, status, self._view.outcomes())


class AgentContext(RunReader):
    """A run folder, read from any process, during the run or after it. Each call sees the run as it is now.

    Only the methods that return a result unpickle. Unpickling runs code, so call those only on runs that you trust.
    """

    @classmethod
    def open(cls, run_dir: str | os.PathLike[str]) -> Self:
        """Open `STORE/RUN_ID`."""
        folder = RunFolder(Path(os.path.abspath(run_dir)))
        folder.refresh()
        return cls(RunView(folder))

    @property
    def run_dir(self) -> Path:
        """The run's folder."""
        return self._folder.path

    @property
    def states(self) -> Mapping[str, StateResult]:
        """How each state stands, in plan order."""
        history = self._folder.refresh()
        return MappingProxyType({name: outcomes.state_result(history.states[name]) for name in history.outline})

    @property
    def usage(self) -> Usage:
        """The tokens that the run has spent."""
        return self._folder.refresh().spent.tokens.as_usage()

    def signal(self, state: str, value: Any) -> None:
        """Answer a wait state, before or after it asks. A second answer, or one that breaks the schema, is refused."""
        self._folder.refresh()
        signals.write_answer(self._folder, signals.asking_state(self._folder, state), value)

    def fork(self, run_id: str) -> "AgentContext":
        """Copy the run, with its `run.folder`, under a new id in the same store, to be resumed differently."""
        from tricobbler._store import forking

        return AgentContext.open(forking.fork(self._folder.path, run_id))

    def __repr__(self) -> str:
        return f"<AgentContext {self.run_id}: {self.status}>"


class OpenRun(AgentContext):
    """A run for the command line and the report, which also read what lies behind the public methods."""

    @property
    def folder(self) -> RunFolder:
        """The run's files."""
        return self._folder

    @property
    def history(self) -> History:
        """The journal, as of the last call that read it."""
        return self._folder.history
