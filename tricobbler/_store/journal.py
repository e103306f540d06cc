"""The journal's file: reading it up to the first bad line, refusing a newer format, and appending.

A line counts only if it is whole and well-formed, and so is every line before it. Skipping a bad line instead could
skip the reset that withdraws a result.
"""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.records import FORMAT
from tricobbler._base.text import quote
from tricobbler._store import layout, lines
from tricobbler._store.lines import Line, OwnerLine, RunLine

_FORMAT_DIGIT = re.compile(rb'"format": ?(\d)\b')


class UnfitLine(Exception):
    """A well-formed line names a state or an attempt that the lines before it do not know."""


def read(folder: Path, offset: int, apply: Callable[[Line], None]) -> int:
    """Pass each good line from `offset` on to `apply`, which may refuse one with UnfitLine. Gives the new offset."""
    try:
        with open(folder / layout.JOURNAL, "rb") as file:
            file.seek(offset)
            for raw in file:
                line = lines.decode(raw)
                if line is None or offset == 0 or type(line) is OwnerLine:
                    _refuse_if_foreign(folder, raw, line, is_first=offset == 0)
                if line is None:
                    break
                try:
                    apply(line)
                except UnfitLine:
                    break
                offset += len(raw)
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{folder} is not a run folder, as it has no {layout.JOURNAL}; give STORE/RUN_ID") from None
    except OSError as error:
        raise StoreError(f"cannot read {folder / layout.JOURNAL} ({error.strerror}); check its permissions") from None
    return offset


def _refuse_if_foreign(folder: Path, raw: bytes, line: Line | None, is_first: bool) -> None:
    """Raise StoreError for what a newer release, or some other program, has written. It must not pass for damage."""
    if not raw.endswith(b"\n"):
        return
    if isinstance(line, RunLine | OwnerLine):
        fields: dict[str, Any] = {"format": line.format}
    else:
        fields = _any_object(raw)
    format, kind = fields.get("format"), fields.get("type")
    if type(format) is int and format > FORMAT:
        raise StoreError(
            f"{folder} has format version {format}, and this release reads up to {FORMAT}; upgrade tricobbler"
        )
    if is_first and not (isinstance(line, RunLine) and line.format >= 1):
        raise StoreError(f"{folder / layout.JOURNAL} does not begin like a tricobbler journal; restore it from a copy")
    if isinstance(kind, str) and kind not in lines.KINDS:
        what = f"{folder / layout.JOURNAL} has a line of the kind {quote(kind)}, which only a newer release writes"
        raise StoreError(f"{what}; upgrade tricobbler")


def _any_object(raw: bytes) -> dict[str, Any]:
    try:
        value = json.loads(raw)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def announce_format(folder: Path) -> None:
    """Raise the first line's format to this release's, before a line of that format is added.

    An older release looks only there, and would take the newer lines for damage. One byte is overwritten, which a
    crash cannot tear.
    """
    path = folder / layout.JOURNAL
    with layout.writing(path), open(path, "r+b", buffering=0) as file:
        found = _FORMAT_DIGIT.search(file.readline())
        if found and int(found[1]) < FORMAT:
            os.pwrite(file.fileno(), b"%d" % FORMAT, found.start(1))
            os.fsync(file.fileno())


class Appender:
    """The owner's end of the journal."""

    def __init__(self, folder: Path, good_size: int) -> None:
        self._path = folder / layout.JOURNAL
        self._size = good_size
        with layout.writing(self._path):
            self._descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
            tail = os.pread(self._descriptor, os.fstat(self._descriptor).st_size - good_size, good_size)
            self.dropped_lines = tail.count(b"\n")
            if self.dropped_lines:  # More than a torn tail: keep it for whoever looks into the damage.
                layout.write_file(folder / f"{layout.JOURNAL}.dropped", tail, os.O_APPEND)
            os.ftruncate(self._descriptor, good_size)

    def check_ownership(self) -> None:
        """Refuse to go on if anyone else has written. The lock stops that, unless someone deletes the lock file."""
        if os.lseek(self._descriptor, 0, os.SEEK_END) != self._size:
            raise StoreError(f"{self._path} was changed by another process; this scheduler has stopped")

    def append(self, data: bytes) -> None:
        """Add whole lines, or nothing."""
        self.check_ownership()
        try:
            layout.write_all(self._descriptor, data)
        except OSError as error:
            with layout.writing(self._path):
                os.ftruncate(self._descriptor, self._size)
            raise layout.write_failure(self._path, error) from None
        self._size += len(data)

    def close(self) -> None:
        """Close the file."""
        os.close(self._descriptor)
