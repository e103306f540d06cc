"""The journal's lines: one JSON object each, append-only. docs/run-folder.md describes them.

A line counts only if it is whole and well-formed, and so is every line before it. Skipping a bad line instead could
skip the reset that supersedes a result.
"""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.records import AttemptStatus, Role, RunStatus, SkipCause
from tricobbler._store import layout

FORMAT = 1
Line = dict[str, Any]
_Check = Callable[[Any], bool]
# What json.dumps builds anew for each call, which takes as long as encoding a line does.
_make_encoder: Any = json.encoder.c_make_encoder  # type: ignore[attr-defined]
_pieces = _make_encoder and _make_encoder(None, None, json.encoder.encode_basestring_ascii, None, ":", ",", 0, 0, 1)


def encode(line: Line) -> bytes:
    """A line's bytes."""
    return f"{''.join(_pieces(line, 0)) if _pieces else json.dumps(line, separators=(',', ':'))}\n".encode()


def _text(value: Any) -> bool:
    return type(value) is str


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**62


def _seconds(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < 1e11


def _mapping(value: Any) -> bool:
    return type(value) is dict


def _id(value: Any) -> bool:
    return type(value) is str and layout.EXECUTION_ID.fullmatch(value) is not None


def _list_of(check: _Check) -> _Check:
    return lambda value: type(value) is list and all(map(check, value))


def _map_of(check: _Check) -> _Check:
    return lambda value: type(value) is dict and all(map(check, value.values()))


def _one_of(choices: Any) -> _Check:
    return (get_args(choices) or choices).__contains__


def _fields(required: dict[str, _Check], **optional: _Check) -> _Check:
    checks = {**optional, **required}

    def check(value: Any) -> bool:
        if type(value) is not dict or not required.keys() <= value.keys():
            return False
        return all(checks[key](item) for key, item in value.items() if key in checks)

    return check


_ERROR = _fields(dict.fromkeys(("kind", "type", "message", "traceback", "error_class"), _text))
_OUTLINE = _fields(
    {"name": _text, "stage": _text, "priority": _count},
    needs=_list_of(_text),
    on_failure=_text,
    wait=_fields({}, schema=_mapping, timeout=_seconds),
)
_LINES: dict[str, _Check] = {
    "run": _fields({"format": _count, "time": _seconds, "nonce": _text}),
    "owner": _fields(
        {"epoch": _count, "time": _seconds, "workflow": _text, "parameters": _mapping},
        version=_text,
        manifest=_list_of(_text),
        folder=_list_of(_text),
        states=_list_of(_OUTLINE),
    ),
    "start": _fields(
        {"id": _id, "state": _text, "attempt": _count, "time": _seconds, "fingerprint": _map_of(_text)},
        role=_one_of(Role),
        agent=_text,
        part=_text,
        item=_count,
        parent=_id,
        inputs=_map_of(_id),
    ),
    "read": _fields({"id": _id, "read": _id}),
    "missed": _fields({"id": _id, "states": _list_of(_text)}),
    "usage": _fields({"id": _id}, prompt=_count, completion=_count, estimate=_count),
    "finish": _fields(
        {"id": _id, "status": _one_of(AttemptStatus), "duration": _seconds, "sha256": _text}
        | {"size": _count, "pickle_size": _count},
        error=_ERROR,
        parameters=_map_of(_text),
    ),
    "settle": _fields(
        {"state": _text, "status": _one_of(("succeeded", "failed", "skipped", "cancelled"))},
        reason=_text,
        error=_ERROR,
        cause=_one_of(SkipCause),
        by=_text,
        fingerprint=_map_of(_text),
    ),
    "reset": _fields(
        {"states": _map_of(_text)},
        feedback=_map_of(_list_of(_fields({"state": _text, "message": _text}))),
        dropped=_map_of(_list_of(_text)),
        same_work=_list_of(_text),
    ),
    "items": _fields({"state": _text, "count": _count}),
    "batch": _fields({"id": _id, "tickets": _list_of(_text)}),
    "ask": _fields({"state": _text, "time": _seconds, "fingerprint": _map_of(_text)}),
    "end": _fields({"status": _one_of(RunStatus), "time": _seconds}, reason=_text),
}


def decode(raw: bytes) -> Line | None:
    """The line that `raw` holds, or None if it is torn or malformed."""
    try:
        line = json.loads(raw.decode())
        return line if raw.endswith(b"\n") and _LINES[line["type"]](line) else None
    except (ValueError, LookupError, TypeError, RecursionError):
        return None


def read(folder: Path, offset: int, apply: Callable[[Line], None]) -> int:
    """Pass each good line from `offset` on to `apply`, which may refuse one with LookupError. Gives the new offset."""
    try:
        with open(folder / layout.JOURNAL, "rb") as file:
            file.seek(offset)
            for raw in file:
                if offset == 0 and raw.endswith(b"\n"):
                    _check_format(folder, raw)
                if (line := decode(raw)) is None:
                    break
                try:
                    apply(line)
                except LookupError:
                    break
                offset += len(raw)
    except (FileNotFoundError, NotADirectoryError):
        raise UsageError(f"{folder} is not a run folder, as it has no {layout.JOURNAL}; give STORE/RUN_ID") from None
    except OSError as error:
        raise StoreError(f"cannot read {folder / layout.JOURNAL} ({error.strerror}); check its permissions") from None
    return offset


def _check_format(folder: Path, raw: bytes) -> None:
    try:
        found = json.loads(raw)["format"]
    except (ValueError, LookupError, TypeError, RecursionError):
        found = None
    if _count(found) and found > FORMAT:
        raise StoreError(
            f"{folder} has format version {found}, and this release reads up to {FORMAT}; upgrade tricobbler"
        )
    if found != FORMAT or (decode(raw) or {}).get("type") != "run":
        raise StoreError(f"{folder / layout.JOURNAL} does not begin like a tricobbler journal; restore it from a copy")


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
