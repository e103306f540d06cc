"""`Owner`: the one writer of a run folder."""

import os
import pickle
import shutil
import tempfile
import threading
import time
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.records import FORMAT, AttemptRecord
from tricobbler._base.secrets import Secrets
from tricobbler._base.version import __version__
from tricobbler._store import durability, journal, layout, lines, logs
from tricobbler._store.attachments import Staged
from tricobbler._store.durability import Attached
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import History
from tricobbler._store.lease import Lease
from tricobbler._store.lines import Line, OwnerLine, RunLine

_MOST_RECENT = 256
_RECENT_BYTES = 16 * 1024
_UNCHANGEABLE = frozenset({str, bytes, int, float, bool})


class Owner(RunFolder):
    """Holds the lease, appends to the journal and keeps `history` in step with it. Writes raise StoreError."""

    def __init__(self, path: Path, lease: Lease, secrets: Secrets) -> None:
        super().__init__(path)
        self.secrets = secrets
        self.run_log = logs.Log(str(path / layout.RUN_LOG), secrets)
        self._newest_log = self.run_log
        self._lease = lease
        self._appending = threading.Lock()
        self._syncing = threading.Lock()
        self._synced: set[str] = set()
        self._recent: OrderedDict[str, bytes] = OrderedDict()
        """The last small attachments, the oldest first. Most results are read once, by the very next state."""
        self._recent_results: dict[str, Any] = {}
        """Those of their results that nobody can change, and that need no copy."""
        self._is_closed = False
        try:
            self._restored = durability.restore(path)
            history = super().refresh()
            self._syncer = durability.Syncer(path, self._restored, self.journal_size)
            self._journal = journal.Appender(path, self.journal_size)
        except BaseException:
            lease.release()
            raise
        self._last_microsecond = max((round(record.started * 1e6) for record in history.attempts.values()), default=0)

    @classmethod
    def create(cls, path: Path, secrets: Secrets, owner_line: OwnerLine, manifest_text: str) -> "Owner":
        """Begin a run. Its folder appears whole, and already locked, or not at all."""
        in_use = UsageError(
            f"the run id {path.name!r} is in use in {path.parent}; resume that run, or choose another id"
        )
        if path.parent.is_file():
            raise UsageError(f"the store {path.parent} is a file; name a folder")
        with layout.writing(path.parent):
            _make_store(path.parent)
            draft = Path(tempfile.mkdtemp(prefix=layout.DRAFT, dir=path.parent))
        lease = None
        try:
            lease = Lease(draft)
            with layout.writing(draft):
                (draft / layout.ATTACHMENTS).mkdir(0o700)
            layout.write_file(draft / layout.MANIFEST, manifest_text.encode())
            layout.write_file(draft / layout.JOURNAL, lines.encode(_header()))
            try:
                draft.rename(path)
            except OSError as error:
                raise (in_use if path.exists() else layout.write_failure(path, error)) from None
        except BaseException:
            if lease:
                lease.release()
            shutil.rmtree(draft, ignore_errors=True)
            raise
        owner = cls(path, lease, secrets)
        try:
            owner._sign(owner_line)
        except BaseException:
            owner.close()
            raise
        return owner

    @classmethod
    def take_over(cls, path: Path, secrets: Secrets) -> "Owner":
        """Lock an existing run, restore what a power cut took, and commit what was finished but not journalled."""
        owner = cls(path, Lease(path), secrets)
        try:
            if owner._journal.dropped_lines:
                owner.run_log.write(f"the journal is damaged; what followed is in {layout.JOURNAL}.dropped", "WARNING")
            with layout.writing(path):
                (path / layout.ATTACHMENTS).mkdir(0o700, exist_ok=True)
            for line in owner.unjournalled_finishes():
                owner._complete_log(line.id, line.duration, line.status, line.parked)
                owner.append(line)
            for record in filter(None, map(owner.history.attempts.get, owner._restored.attachments)):
                owner.run_log.write(f"the attachment {record.execution_id} was lost, and is restored", "WARNING")
                owner._complete_log(
                    record.execution_id, record.duration or 0, record.status or "unknown", record.is_parked
                )
            with suppress(OSError), os.scandir(path / layout.ATTACHMENTS) as entries:
                for entry in entries:
                    if entry.name.endswith(layout.STAGED):
                        os.unlink(entry.path)
        except BaseException:
            owner.close()
            raise
        return owner

    def _complete_log(self, execution_id: str, duration: float, status: str, is_parked: bool) -> None:
        log = self.log_of(execution_id)
        if "] [COMPLETE] " not in "".join(logs.read_lines(log.path)[-1:]):
            log.complete(duration, status, is_parked)

    def begin_epoch(self, owner_line: OwnerLine, manifest_text: str) -> None:
        """Go on with a run that was taken over. From here on, no earlier attempt can be committed."""
        if not self.journal_size:
            self.append(_header())
        journal.announce_format(self.path)
        layout.replace_file(self.path / layout.MANIFEST, manifest_text.encode())
        self._sign(owner_line)

    def _sign(self, owner_line: OwnerLine) -> None:
        history = self.history
        is_same_outline = history.has_outline(owner_line)
        signed = msgspec.structs.replace(
            owner_line,
            epoch=history.epoch + 1,
            time=time.time(),
            states=None if is_same_outline else owner_line.states,
            bodies=[] if is_same_outline else owner_line.bodies,
            symbols={key: names for key, names in owner_line.symbols.items() if key not in history.symbols},
        )
        self.append(signed)

    def refresh(self) -> History:
        """The owner's history is always current."""
        return self.history

    def append(self, line: Line, data: bytes | None = None) -> None:
        """Add a line to the journal, from any thread. `data` is the line's bytes, if they are at hand."""
        data = data or lines.encode(line)
        with self._appending:
            if self._is_closed:
                raise StoreError("the run is over")
            self._journal.append(data)
            self.journal_size += len(data)
            self.history.apply(line)

    def new_attempt(self, stage: str, label: str, attempt: int) -> tuple[str, float]:
        """An execution id and a start time that no other attempt of the run has."""
        microsecond = self._last_microsecond = max(time.time_ns() // 1000, self._last_microsecond + 1)
        return layout.execution_id(stage, label, microsecond, attempt), microsecond / 1e6

    def log_of(self, execution_id: str) -> logs.Log:
        """An attempt's log, to write to."""
        return logs.Log(self.file(execution_id, layout.LOG), self.secrets)

    def begin_log(self, log: logs.Log, message: str) -> None:
        """Write an attempt's first line. Only the newest log is held open, which is enough for quick attempts."""
        self._newest_log.release()
        self._newest_log = log
        log.hold()
        log.write(message)

    def add_to_transcript(self, execution_id: str, entries: list[dict[str, Any]], is_first: bool) -> None:
        """Save a conversation's entries. The first ones may be an earlier attempt's, and appear whole or not at all."""
        path = self.file(execution_id, layout.TRANSCRIPT)
        data = b"".join(map(lines.json_line, self.secrets.mask_data(entries)))
        if is_first:
            layout.replace_file(path, data)
        else:
            layout.write_file(path, data, os.O_APPEND)

    def commit(self, staged: Staged, log: logs.Log, result: Any) -> None:
        """Put a staged attachment in place. Rename first: a journal line must imply its file."""
        with self._appending:
            self._journal.check_ownership()
        try:
            os.replace(staged.path, self.file(staged.finish.id, layout.PICKLE))
        except OSError as error:
            raise layout.write_failure(staged.path, error) from None
        log.complete(staged.finish.duration, staged.finish.status, staged.finish.parked)
        self.append(staged.finish, staged.encoded)
        if staged.data is not None and len(staged.data) < _RECENT_BYTES:
            self._recent[staged.finish.id] = staged.data
            if type(result) in _UNCHANGEABLE:
                self._recent_results[staged.finish.id] = result
            if len(self._recent) > _MOST_RECENT:
                oldest, _ = self._recent.popitem(last=False)
                self._recent_results.pop(oldest, None)

    def result(self, record: AttemptRecord) -> Any:
        """A committed attempt's result."""
        result = self._recent_results.get(record.execution_id)
        return super().result(record) if result is None else result

    def attachment(self, record: AttemptRecord) -> dict[str, Any]:
        """A committed attempt's attachment."""
        if (data := self._recent.get(record.execution_id)) is None:
            return super().attachment(record)
        return pickle.loads(data)  # type: ignore[no-any-return]

    def sync(self, committed: Mapping[str, bytes | None], by_copy: bool) -> None:
        """Make attempts and the journal survive a power cut. Each id has its attachment's bytes, or None. It blocks.

        The results that they rest on are synced too: losing a quick parent would make a slow child run again.
        """
        with self._syncing:
            size, attached = self.journal_size, []
            stack = [self.history.attempts[execution_id] for execution_id in committed]
            while stack:
                record = stack.pop()
                if record.execution_id not in self._synced and record.status is not None:
                    self._synced.add(record.execution_id)
                    attached.append(Attached(record.execution_id, committed.get(record.execution_id)))
                    stack += self._results_behind(record)
            self._syncer.sync(attached, size, by_copy)

    def _results_behind(self, record: AttemptRecord) -> list[AttemptRecord]:
        state = self.history.state_of(record)
        basis = state.basis if state.result is record else record.basis  # A list also rests on what its items read.
        results = (fact.value for fact in basis if fact.kind in ("dependency", "upstream", "read"))
        behind = [self.history.attempts[key] for key in (*results, *record.inputs.values()) if isinstance(key, str)]
        behind += self.items_in_place(record)
        if record.within is not None:
            behind += self._results_behind(self.history.attempts[record.within])
        if record.opens is not None:
            behind += (state.result for state in self.history.instances[record.opens].states.values() if state.result)
        return behind

    def close(self) -> None:
        """Give the run up."""
        with self._appending:
            if not self._is_closed:
                self._is_closed = True
                self._recent.clear()
                self._recent_results.clear()
                self._newest_log.release()
                self.run_log.close()
                self._journal.close()
                self._syncer.close()
                self._lease.release()


def _make_store(store: Path) -> None:
    store.mkdir(0o700, parents=True, exist_ok=True)
    with os.scandir(store) as entries:
        is_new = next(entries, None) is None
    # A folder that holds other things, or that is being worked in, is not ours to hide from git.
    if is_new and not store.samefile(os.curdir):
        layout.write_file(store / ".gitignore", b"# Runs hold prompts, results and transcripts.\n*\n")


def _header() -> RunLine:
    return RunLine(format=FORMAT, time=time.time(), nonce=os.urandom(8).hex(), by=__version__)
