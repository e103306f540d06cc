"""`RunView`: which of a run's states and attempts a reader may see. This one sees them all."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import find, some_names
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import quote, suggest
from tricobbler._store.folder import RunFolder


class RunView:
    """Every reader gets its records here, so an attempt's access view only has to narrow these methods."""

    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self.instance = folder.history.top
        """Whose states it lists."""

    def name_of(self, record: AttemptRecord) -> str:
        """What this reader calls an attempt's state."""
        return self.folder.history.name_of(record)

    @property
    def status(self) -> str:
        """How the run stands."""
        return self.folder.status

    def names(self) -> Iterable[str]:
        """The states, in plan order."""
        return self.folder.refresh().outline

    def outcomes(self) -> Iterable[str]:
        """The same, for a reader who is about to learn how each has ended."""
        return self.names()

    def attempts(self, state: str | None = None) -> list[AttemptRecord]:
        """The attempts of one state, or of all."""
        history = self.folder.refresh()
        if state is None:
            return list(history.attempts.values())
        found = find(history.top, str(state))
        if not found:
            raise UsageError(f"this run has no state {quote(state)}; {suggest(str(state), some_names(history.top))}")
        return [record for each in found for record in each.state.attempts]

    def attempt(self, execution_id: str) -> AttemptRecord:
        """One attempt, for its log or its place in a listing."""
        record = self.folder.refresh().attempts.get(execution_id)
        if record is None:
            raise UsageError(f"this run has no attempt {quote(execution_id)}; list_attachments() gives the ids")
        return record

    def open(self, execution_id: str) -> AttemptRecord:
        """One attempt, for its contents."""
        return self.attempt(execution_id)

    def results(self, most: int) -> list[AttemptRecord]:
        """The last so many attempts whose results stand at the top level, the newest first."""
        history = self.folder.refresh()
        at_the_top = (record for record in reversed(history.committed) if not record.instance)
        return list(islice((record for record in at_the_top if history.state_of(record).result is record), most))

    def latest(self, state: str) -> AttemptRecord | None:
        """The last of a state's own attempts that has ended."""
        for record in reversed(self.attempts(state)):
            if record.status is not None and not record.part:
                return record
        return None

    def committed(self, execution_id: str) -> AttemptRecord:
        """Like `open`, for an attempt that must have an attachment."""
        record = self.open(execution_id)
        if record.status is None:
            raise UsageError(f"the attempt {execution_id} has not ended, so it has no attachment; read its log instead")
        return record

    def texts(self, execution_id: str) -> dict[str, Any]:
        """An attempt's description and its result as text. This never unpickles."""
        return self.folder.texts(self.committed(execution_id))
