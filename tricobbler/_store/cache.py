"""The cache's files: `STORE/.cache/ab/KEY/`, with an index for each place in a workflow that has had this work.

An entry's result and conversation are hard links to the files of the attempt that made it. The links are made first and
the index is renamed into place last, and all is checked when it is read, so a kill or a `clean` leaves only a miss.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from tricobbler._base.basis import FactKind
from tricobbler._base.outline import Count, Seconds
from tricobbler._base.records import Tokens
from tricobbler._store import layout
from tricobbler._store.lines import ExecutionId

_INDEX = ".json"
_MOST_FOR_A_PLACE = 32

Place = list[tuple[str, str]]
"""The state and the part's key at each level, from the top down to the work."""


class Entry(msgspec.Struct, kw_only=True, omit_defaults=True):
    """One stored success. It holds no value, prompt or setting: only names, digests and figures."""

    execution_id: ExecutionId
    run: str
    place: Place
    time: Seconds
    facts: list[tuple[FactKind, str, str | None, str]] = []
    """What it came to read as it ran. Of a result or a given value, this has the digest of the contents."""
    checksum: str
    size: Count
    pickle_size: Count
    modules: dict[str, str] | None = None
    conversation: str | None = None
    """The checksum of its transcript, if it has one."""
    duration: Seconds
    tokens: Tokens
    taken_by: ExecutionId | None = None
    """The attempt that brought it here from another place."""

    @property
    def stem(self) -> str:
        """Of its files' names. Each place has links of its own, and so can drop them without asking the others."""
        return self.taken_by or self.execution_id


_decode = msgspec.json.Decoder(list[Entry]).decode


class Shelf:
    """All that is stored under one key."""

    def __init__(self, store: str, key: str) -> None:
        self._folder = f"{store}/{layout.CACHE}/{key[:2]}/{key[2:]}"

    def file(self, entry: Entry, suffix: str) -> str:
        """The path of an entry's attachment or transcript."""
        return f"{self._folder}/{entry.stem}{suffix}"

    def at(self, place: str) -> list[Entry]:
        """The entries of one place, by its digest, the oldest first."""
        return _read(f"{self._folder}/{place}{_INDEX}")

    def places(self) -> list[str]:
        """The digests of the places that have entries."""
        try:
            return sorted(name.removesuffix(_INDEX) for name in os.listdir(self._folder) if name.endswith(_INDEX))
        except OSError:
            return []

    def conversation(self, entry: Entry) -> list[dict[str, Any]]:
        """An entry's transcript. Raises OSError or ValueError if that is damaged."""
        if entry.conversation is None:
            return []
        data = Path(self.file(entry, layout.TRANSCRIPT)).read_bytes()
        if hashlib.sha256(data).hexdigest() != entry.conversation:
            raise ValueError("the transcript does not match its checksum")
        return [json.loads(line) for line in data.splitlines()]

    def add(self, place: str, entry: Entry, file_of: Callable[[str], str], replaces: Callable[[Entry], bool]) -> None:
        """Store an entry, given the file to link to for a suffix. Raises OSError."""
        if not os.path.isdir(shard := os.path.dirname(self._folder)):
            os.makedirs(os.path.dirname(shard), 0o700, exist_ok=True)
        os.makedirs(self._folder, 0o700, exist_ok=True)
        layout.link_or_copy(file_of(layout.PICKLE), self.file(entry, layout.PICKLE))
        if os.path.exists(transcript := file_of(layout.TRANSCRIPT)):
            entry.conversation = hashlib.sha256(Path(transcript).read_bytes()).hexdigest()
            layout.link_or_copy(transcript, self.file(entry, layout.TRANSCRIPT))
        earlier = self.at(place)
        kept = [*(each for each in earlier if not replaces(each)), entry][-_MOST_FOR_A_PLACE:]
        _write(f"{self._folder}/{place}{_INDEX}", kept)
        for gone in (each for each in earlier if each not in kept):
            for suffix in (layout.PICKLE, layout.TRANSCRIPT):
                with suppress(OSError):
                    os.unlink(self.file(gone, suffix))


def _read(path: str) -> list[Entry]:
    try:
        with open(path, "rb", buffering=0) as file:
            return _decode(file.read())
    except (OSError, ValueError, RecursionError):
        return []


def _write(path: str, entries: list[Entry]) -> None:
    draft = f"{path}.{os.urandom(6).hex()}{layout.STAGED}"  # Another run may be writing the same index.
    descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        layout.write_all(descriptor, msgspec.json.encode(entries))
    finally:
        os.close(descriptor)
    os.replace(draft, path)


def sweep(store: Path, goes: Callable[[Entry], bool], is_dry: bool) -> Iterator[list[os.stat_result]]:
    """Remove the entries that `goes` picks, and the files that no entry names. Gives each such entry's files."""
    for folder in (store / layout.CACHE).glob("*/*/"):
        if folder.is_symlink() or folder.parent.is_symlink():
            continue
        needed = set()
        for index in folder.glob(f"*{_INDEX}"):
            entries = _read(str(index))
            kept = [entry for entry in entries if not goes(entry)]
            for entry in (each for each in entries if each not in kept):
                yield list(_statuses(folder.glob(f"{entry.stem}.*")))
            if kept:
                needed |= {
                    index.name,
                    *(entry.stem + suffix for entry in kept for suffix in (layout.PICKLE, layout.TRANSCRIPT)),
                }
            if kept and len(kept) < len(entries) and not is_dry:
                with suppress(FileNotFoundError):
                    _write(str(index), kept)
        if not is_dry:
            _keep_only(folder, needed)


def _statuses(paths: Iterator[Path]) -> Iterator[os.stat_result]:
    for path in paths:
        with suppress(OSError):
            yield path.lstat()


def _keep_only(folder: Path, names: set[str]) -> None:
    if not names:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            folder.parent.rmdir()
        return
    for path in folder.iterdir():
        if path.name not in names:
            with suppress(OSError):
                path.unlink()
