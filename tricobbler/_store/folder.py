"""`RunFolder`: one run's paths and history, as the owner and every reader see them."""

import json
import os
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

from tricobbler._base.collector import collecting_rarely
from tricobbler._base.errors import StoreError
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import quote
from tricobbler._store import attachments, journal, layout, lease
from tricobbler._store.history import History
from tricobbler._store.lines import FinishLine, Line


class RunFolder:
    """Reads a run folder. Nothing here checks access, and only `attachment` unpickles."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.history = History()
        self.journal_size = 0
        self._prefix = f"{path / layout.ATTACHMENTS}/"
        self._reading = threading.Lock()

    def refresh(self) -> History:
        """Catch up with the journal."""
        with self._reading, collecting_rarely():
            self.journal_size = journal.read(self.path, self.journal_size, self._apply)
        return self.history

    def _apply(self, line: Line) -> None:
        self.history.apply(line)

    @property
    def status(self) -> str:
        """How the run has ended, or `running`, or `crashed` if it has no end and no live owner."""
        was_owned = lease.is_owned(self.path)
        # Ask the lock before and after reading, as the run may begin or end in between.
        status = self.refresh().status
        return status or ("running" if was_owned or lease.is_owned(self.path) else "crashed")

    def origin(self, what: Literal["manifest", "folder", "cwd", "env_file"]) -> Path | None:
        """Where the run's manifest, that one's folder, its current folder or its variables are now."""
        for owner in reversed(self.history.owners):
            for place in getattr(owner.signed, what):
                if os.path.exists(path := os.path.normpath(self.path / place)):
                    return Path(path)
        return None

    def file(self, execution_id: str, suffix: str) -> str:
        """The path of one of an attempt's files."""
        return self._prefix + execution_id + suffix

    def attachment(self, record: AttemptRecord) -> dict[str, Any]:
        """A committed attempt's attachment."""
        path = self.file(record.execution_id, layout.PICKLE)
        if not record.is_in_items:
            return attachments.load(path, record, self._workflow_folder)
        rest, items = attachments.load_list(path, record)
        return {"result": self.results_of(items)} | rest

    def result(self, record: AttemptRecord) -> Any:
        """A committed attempt's result. Changing it changes nobody else's."""
        return self.attachment(record)["result"]

    def results_of(self, execution_ids: Iterable[str | None]) -> list[Any]:
        """The result of each of these items, and None for each None."""
        return [self.result(self._item(key)) if key else None for key in execution_ids]

    def _item(self, execution_id: str) -> AttemptRecord:
        record = self.history.attempts.get(execution_id)
        if record is None or record.is_in_items:
            raise StoreError(f"a list names the attempt {quote(execution_id)}, which is no item; redo its state")
        return record

    def items_in_place(self, record: AttemptRecord) -> list[AttemptRecord]:
        """The attempts whose attachments hold a list's results, if its own does not. Raises StoreError."""
        if not record.is_in_items:
            return []
        _, items = attachments.load_list(self.file(record.execution_id, layout.PICKLE), record)
        return [self._item(key) for key in items if key]

    def _workflow_folder(self) -> Path | None:
        return self.origin("folder")

    def texts(self, record: AttemptRecord) -> dict[str, Any]:
        """A committed attempt's `description`, its result as `text`, and whether that text `is_cut`."""
        return attachments.load_texts(self.file(record.execution_id, layout.PICKLE), record)

    def digest(self, record: AttemptRecord) -> str | None:
        """What tells its result from others where the text is cut or holds what is not data, if that is known."""
        return attachments.load_digest(self.file(record.execution_id, layout.PICKLE), record)

    def output_copy(self) -> dict[str, Any]:
        """The workflow's `output` under that key, as the run last ended. It is empty if there is none."""
        try:
            copy = json.loads((self.path / layout.OUTPUT).read_bytes())
        except (OSError, ValueError, RecursionError):
            return {}
        is_current = isinstance(copy, dict) and copy.get("epoch") == self.history.epoch
        return {"output": copy.get("output")} if is_current else {}

    def is_intact(self, record: AttemptRecord) -> bool:
        """Whether a committed attempt's attachment is still whole."""
        if not attachments.is_intact(self.file(record.execution_id, layout.PICKLE), record):
            return False
        return not record.is_in_items or all(map(self.is_intact, self.items_in_place(record)))

    def transcript(self, execution_id: str) -> list[dict[str, Any]]:
        """The whole lines of a chat attempt's transcript. Other attempts have none."""
        entries = []
        try:
            with open(self.file(execution_id, layout.TRANSCRIPT), "rb") as file:
                for raw in file:
                    if not raw.endswith(b"\n") or not isinstance((entry := json.loads(raw))["message"], dict):
                        break
                    entries.append(entry)
        except (FileNotFoundError, ValueError, LookupError, TypeError, RecursionError):
            pass
        return entries

    def conversation(self, record: AttemptRecord) -> list[dict[str, Any]]:
        """Like `transcript`. The attempt that ends a loop stands for the last round."""
        last_round = record.inputs.get("previous") if record.role == "conclude" else None
        return self.transcript(last_round or record.execution_id)

    def unjournalled_finishes(self) -> list[FinishLine]:
        """The last owner's attempts that were renamed into place just before it died."""
        history = self.history
        cut_off = (
            key for key, record in history.attempts.items() if record.status is None and record.epoch == history.epoch
        )
        return [line for key in cut_off if (line := attachments.recover_finish(self.file(key, layout.PICKLE), key))]


def in_order(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A transcript's entries. Tool replies are saved as they come, and are put in their calls' order here."""
    placed, turn = [], 0
    for entry in entries:
        is_reply = isinstance(entry.get("call"), int)
        if not is_reply:
            turn += 1
        placed.append(((turn, entry["call"] if is_reply else -1), entry))
    return [entry for _, entry in sorted(placed, key=lambda pair: pair[0])]


def messages_in(entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A transcript's messages."""
    return [entry["message"] for entry in in_order(entries)]
