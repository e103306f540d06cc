"""Removing ended runs, and the cache entries that no remaining run has a use for."""

import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

import attrs

from tricobbler._base.errors import RunLocked, TricobblerError
from tricobbler._base.inner_names import every_state
from tricobbler._store import cache, layout, lease, outcomes
from tricobbler._store.folder import RunFolder

_SECONDS_FOR_A_DRAFT = 24 * 3600


@attrs.frozen(kw_only=True)
class Wishes:
    """A run or an entry goes only if every wish allows it."""

    older_than: float | None
    keep: int
    resumable: bool
    keep_cache: bool
    is_dry: bool


@attrs.define
class Cleaned:
    """What was removed, or would be. `spared` has each run that is old enough but stays, with its status."""

    runs: list[str] = attrs.Factory(list)
    spared: dict[str, str] = attrs.Factory(dict)
    entries: int = 0
    freed: int = 0
    _links_gone: Counter[tuple[int, int]] = attrs.Factory(Counter)

    def count(self, files: Iterable[os.stat_result]) -> None:
        """These files go. One that has several names frees its bytes with the last."""
        for status in files:
            inode = status.st_dev, status.st_ino
            if status.st_nlink > 1:
                self._links_gone[inode] += 1
            if status.st_nlink == 1 or self._links_gone[inode] == status.st_nlink:
                self.freed += status.st_size


def files_in(folder: str | Path) -> Iterator[os.stat_result]:
    """Every file under a folder. No link is followed."""
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from files_in(entry.path)
            else:
                with suppress(OSError):
                    yield entry.stat(follow_symlinks=False)


def clean(store: Path, wishes: Wishes) -> Cleaned:
    """Raises StoreError."""
    cleaned, now = Cleaned(), time.time()
    before = now - (wishes.older_than or 0)
    in_use: set[str] = set()
    for rank, path in enumerate(layout.list_runs(store)):
        folder = RunFolder(path)
        try:
            status = folder.status
            is_old = rank >= wishes.keep and (path / layout.JOURNAL).stat().st_mtime <= before
        except (TricobblerError, OSError):
            cleaned.spared[path.name] = "unreadable"
            continue
        states = (state for _, state in every_state(folder.history.top))
        if status == "succeeded" and any(map(outcomes.has_failed_items, states)):
            status = "has failed items"
        may_go = status == "succeeded" or (wishes.resumable and status != "running")
        if is_old and may_go and not path.is_symlink() and _remove(folder, cleaned, wishes.is_dry):
            cleaned.runs.append(path.name)
            continue
        if is_old:
            cleaned.spared[path.name] = "running" if may_go and not path.is_symlink() else status
        in_use.update(folder.history.attempts, folder.history.takers)

    def goes(entry: cache.Entry) -> bool:
        return entry.time <= before and entry.execution_id not in in_use

    for files in () if wishes.keep_cache else cache.sweep(store, goes, wishes.is_dry):
        cleaned.entries += 1
        cleaned.count(files)
    if not wishes.is_dry:
        _remove_leftovers(store, now)
    return cleaned


def _remove(folder: RunFolder, cleaned: Cleaned, is_dry: bool) -> bool:
    """False if the run has been taken up since it was looked at."""
    path = folder.path
    if is_dry:
        cleaned.count(files_in(path))
        return True
    try:
        held = lease.Lease(path)
    except RunLocked:
        return False
    try:
        size = folder.journal_size
        folder.refresh()
        if folder.journal_size != size:
            return False
        cleaned.count(files_in(path))
        aside = path.with_name(f"{layout.REMOVED}{os.urandom(6).hex()}")
        with layout.writing(path):
            path.rename(aside)  # First, so that a kill leaves no half of a run.
    finally:
        held.release()
    layout.remove_tree(aside)
    return True


def _remove_leftovers(store: Path, now: float) -> None:
    """Of a removal, a start or a fork that was killed."""
    for path in (*store.glob(f"{layout.REMOVED}*"), *store.glob(f"{layout.DRAFT}*")):
        with suppress(OSError):
            is_abandoned = path.name.startswith(layout.REMOVED) or now - path.stat().st_mtime > _SECONDS_FOR_A_DRAFT
            if is_abandoned and not path.is_symlink() and (path / layout.ATTACHMENTS).is_dir():
                layout.remove_tree(path)
