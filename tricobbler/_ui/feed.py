"""`Feed`: one run for the pages that follow it. It reads only the journal's new lines, and gives only what changed."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

from tricobbler._base.errors import UsageError
from tricobbler._base.records import StateRecord
from tricobbler._base.text import quote
from tricobbler._report.snapshot import Data, Snapshot, question_mark
from tricobbler._store import layout, lines, signals
from tricobbler._ui.confined import ConfinedFolder

_SECONDS_TO_NOTICE_A_TIMEOUT = 5
_Key = tuple[str, int]
"""`states`, `attempts` or `errors`, and a place in that list."""


class _Watched(ConfinedFolder):
    """Keeps the lines that it has read, for whoever takes them."""

    news: list[lines.Line] | None = None

    def _apply(self, line: lines.Line) -> None:
        super()._apply(line)
        if self.news is not None:
            self.news.append(line)


class Feed:
    """A page names the `edition` and the `revision` that it has. Places mean something only within one edition."""

    def __init__(self, store: Path, run_id: str) -> None:
        self._store, self._run_id = store, run_id
        self._lock = threading.Lock()
        self._folder = _Watched(store, run_id)
        self._journal_inode: int | None = None
        """None until an edition has begun, and when the next must."""

    def _begin_edition(self) -> None:
        self._folder = _Watched(self._store, self._run_id)
        self._snapshot = Snapshot(self._folder, has_contents=False)
        self._folder.news = []
        self._edition, self._revision = os.urandom(6).hex(), 0
        self._parts: dict[_Key, tuple[int, Data]] = {}
        """Each with the revision at which it last changed, the newest last."""
        self._heading: tuple[int, Data] = 0, {}
        self._unended: set[str] = set()
        self._waiting: set[StateRecord] = set()
        self._signals_seen: tuple[int, float] | None = None

    def _catch_up(self) -> None:
        self._folder.check()
        journal = os.stat(self._folder.path / layout.JOURNAL)
        if journal.st_ino != self._journal_inode or journal.st_size < self._folder.journal_size:
            self._journal_inode = None
            self._begin_edition()
            self._journal_inode = journal.st_ino
        status = self._folder.status
        news, self._folder.news = self._folder.news or [], []
        if any(map(_moves_places, news)):
            self._journal_inode = None
            return self._catch_up()
        return self._revise(status, news)

    def _revise(self, status: str, news: list[lines.Line]) -> None:
        snapshot, history = self._snapshot, self._folder.history
        is_first, is_new_status = not snapshot.status, status != snapshot.status
        known_states, known_errors = len(snapshot.located), len(snapshot.errors)
        snapshot.catch_up(status)
        attempts = dict.fromkeys(history.attempts if is_first else (line.id for line in news if hasattr(line, "id")))
        if is_new_status:
            attempts |= dict.fromkeys(self._unended)
        states = {history.state_of(history.attempts[key]) for key in attempts}
        states.update(each.state for each in snapshot.located[0 if is_new_status else known_states :])
        states.update(state for line in news for state in self._states_in(line))
        if self._have_signals_changed():
            states |= self._waiting
        if not (news or states or is_new_status):
            return
        self._revision += 1
        for key in attempts:
            record = history.attempts[key]
            (self._unended.add if record.status is None else self._unended.discard)(key)
            self._put(("attempts", snapshot.attempts[key]), snapshot.attempt(record))
        for state in states & snapshot.states.keys():
            (self._waiting.add if state.status == "waiting" else self._waiting.discard)(state)
            self._put(("states", snapshot.states[state]), snapshot.state(snapshot.located[snapshot.states[state]]))
        for place in range(known_errors, len(snapshot.errors)):
            self._put(("errors", place), snapshot.errors[place])
        if (heading := snapshot.heading() | {"now": None}) != self._heading[1]:
            self._heading = self._revision, heading

    def _states_in(self, line: lines.Line) -> Iterator[StateRecord]:
        """Those that a line may have changed. Settling a state decides which of its instances are still needed."""
        history = self._folder.history
        if isinstance(line, lines.FinishLine) and not (record := history.attempts[line.id]).part:
            yield from _inside(history.state_of(record))
        elif isinstance(line, lines.EnterLine):
            yield from history.instances[line.instance].states.values()
        elif isinstance(line, lines.ResetLine):
            yield from (history.instances[line.instance].states[name] for name in (*line.states, *line.void_answers))
        elif isinstance(line, lines.SettleLine | lines.ItemsLine | lines.AskLine | lines.ParkLine):
            yield (state := history.instances[line.instance].states[line.state])
            yield from _inside(state) if isinstance(line, lines.SettleLine) else ()

    def _have_signals_changed(self) -> bool:
        seen, self._signals_seen = self._signals_seen, None
        with suppress(OSError):
            changed = (self._folder.path / layout.SIGNALS).stat().st_mtime_ns
            self._signals_seen = changed, time.time() // _SECONDS_TO_NOTICE_A_TIMEOUT
        return self._signals_seen != seen

    def _put(self, key: _Key, data: Data) -> None:
        if key not in self._parts or self._parts[key][1] != data:
            self._parts.pop(key, None)
            self._parts[key] = self._revision, data

    def since(self, edition: str, revision: int) -> Data:
        """What has changed, or everything if the page has another edition. Raises TricobblerError."""
        with self._lock:
            self._catch_up()
            revision = revision if edition == self._edition else 0
            update: Data = {"states": {}, "attempts": {}, "errors": {}}
            for (kind, place), (_, data) in takewhile(
                lambda part: part[1][0] > revision, reversed(self._parts.items())
            ):
                update[kind][place] = data
            update |= self._heading[1] if self._heading[0] > revision else {}
            return update | {"edition": self._edition, "revision": self._revision, "now": time.time()}

    def contents(self, execution_id: str, seen: str) -> Data:
        """An attempt's log, result and transcript or, without an id, the run's log. Only a `mark` if it was `seen`."""
        with self._lock:
            self._catch_up()
            snapshot, record = self._snapshot, self._folder.history.attempts.get(execution_id)
            if execution_id and record is None:
                raise UsageError(f"this run has no attempt {quote(execution_id)}")
            log = self._folder.path / layout.RUN_LOG
            mark = str(snapshot.contents.sizes(record) if record else log.exists() and log.stat().st_size)
            if mark == seen:
                return {"mark": mark}
            return {"mark": mark} | (snapshot.contents.of(record) if record else snapshot.run_log())

    def answer(self, state: str, mark: str, value: Any) -> None:
        """Store an answer to the question that the page has shown. Raises UsageError."""
        with self._lock:
            self._catch_up()
            located = signals.asking_state(self._folder, state)
            if located.state.status == "waiting" and question_mark(located.state) == mark:
                self._signals_seen = None
                return signals.write_answer(self._folder, located, value)
            raise UsageError("that question is no longer the open one; nothing was stored")


def _moves_places(line: lines.Line) -> bool:
    return isinstance(line, lines.OwnerLine) or (isinstance(line, lines.ItemsLine) and bool(line.places))


def _inside(state: StateRecord) -> Iterator[StateRecord]:
    for instance in (state.instances or {}).values():
        for inner in instance.states.values():
            yield inner
            yield from _inside(inner)
