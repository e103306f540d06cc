"""The store's runs, as the first page lists them. A run that has not changed is not read again."""

import threading
import time
from collections import Counter
from pathlib import Path

from tricobbler._base.errors import TricobblerError
from tricobbler._base.inner_names import every_state
from tricobbler._base.text import printable
from tricobbler._report.snapshot import Data
from tricobbler._store import layout, lease, signals
from tricobbler._ui.confined import ConfinedFolder


class Listing:
    """Only live runs stay in memory."""

    def __init__(self, store: Path) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._live: dict[str, ConfinedFolder] = {}
        self._ended: dict[str, tuple[object, Data]] = {}

    def newest(self, most: int) -> Data:
        """The most recently active runs, and how many there are in all."""
        paths = layout.list_runs(self._store)
        with self._lock:
            rows = [self._row(path) for path in paths[:most]]
            self._live = {name: folder for name, folder in self._live.items() if folder.path in paths}
        return {"store": printable(str(self._store)), "runs": rows, "total": len(paths), "now": time.time()}

    def _row(self, path: Path) -> Data:
        try:
            folder = self._live.pop(path.name, None) or ConfinedFolder(self._store, path.name)
            folder.check()
            files = [path / layout.JOURNAL, path / layout.SIGNALS]
            mark = [(each.stat().st_mtime_ns, each.stat().st_size) for each in files if each.exists()]
            if (known := self._ended.get(path.name)) and known[0] == mark and not lease.is_owned(path):
                return known[1]
            row = _summary(folder)
        except (TricobblerError, OSError) as error:
            return {"id": printable(path.name), "status": "unreadable", "problem": printable(str(error))}
        if row["status"] == "running":
            self._live[path.name] = folder
        else:
            self._ended[path.name] = mark, row
        return row


def _summary(folder: ConfinedFolder) -> Data:
    status, history = folder.status, folder.history
    seconds = 0.0
    for owner in history.owners:
        start = owner.signed.time
        if owner.ended is not None:
            end = owner.ended.time
        elif owner is history.owners[-1] and status == "running":
            end = time.time()
        else:  # It has crashed, so its last attempt is its last sign of life.
            own = (each for each in reversed(history.attempts.values()) if each.epoch == owner.signed.epoch)
            end = next((each.started + (each.duration or 0) for each in own), start)
        seconds += max(end - start, 0)
    has_questions = any(state.status == "waiting" for state in history.states.values()) or len(history.instances) > 1
    questions = sum(signals.is_open(folder, each) for each in every_state(history.top)) if has_questions else 0
    return {
        "id": printable(folder.path.name),
        "workflow": printable(history.workflow),
        "status": status,
        "started": history.created,
        "seconds": seconds,
        "states": Counter(history.states[name].status for name in history.outline),
        "questions": questions,
        "tokens": history.spent.tokens,
        "cached": history.saved.attempts,
    }
