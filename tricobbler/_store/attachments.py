"""The `.pkl` file: a pickled dict, then two JSON lines that `pickle.load` never reaches.

The first line holds the description and the result as text, for readers that must not unpickle. The second is the
attempt's `finish` line from the journal, so a result that was renamed just before a crash is not lost.
"""

import hashlib
import io
import json
import os
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import IO, Any, NoReturn, Protocol

import attrs
import msgspec

from tricobbler._base import limits
from tricobbler._base.conversion import NOT_DATA
from tricobbler._base.errors import StoreError
from tricobbler._base.plain import SMALL, FrozenDict, FrozenList
from tricobbler._base.values import ErrorInfo
from tricobbler._code import pickled_modules
from tricobbler._store import layout, lines, text_copy
from tricobbler._store.lines import FinishLine

_PROTOCOL = 5
_CHUNK = 1 << 20
_SHARED_BYTES = 5 * limits.RESULT_TEXT_CHARACTERS


class _Pickler(pickle.Pickler):
    def __init__(self, sink: "_FileSink") -> None:
        super().__init__(sink, _PROTOCOL)
        self.is_plain = True
        self.modules: set[str] = set()
        """The modules of the classes and functions that the pickle names."""

    def reducer_override(self, value: Any) -> Any:
        self.is_plain = False
        kind = type(value)
        if isinstance(value, type | FunctionType):
            self.modules.add(value.__module__)
        # Our own types are stored as standard ones, so that attachments open without tricobbler.
        if kind is FrozenDict or kind is FrozenList:
            return (dict, (dict(value),)) if kind is FrozenDict else (list, (list(value),))
        if attrs.has(kind) and kind.__module__.startswith("tricobbler._"):
            return SimpleNamespace, (), attrs.asdict(value, recurse=False)
        return NotImplemented


class _PlainUnpickler(pickle.Unpickler):
    """Loads built-in data alone. A pickle can only call what it has looked up here."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError(f"{module}.{name} is not built-in data")


class _FileSink:
    def __init__(self, path: str) -> None:
        self.path, self.hash, self.size = path, hashlib.sha256(), 0
        layout.write_file(path, b"")

    def write(self, data: Any) -> None:
        view = memoryview(data.raw() if isinstance(data, pickle.PickleBuffer) else data)
        self.hash.update(view)
        self.size += len(view)
        layout.write_file(self.path, view, os.O_APPEND)  # type: ignore[arg-type]


class Sealed(Protocol):
    """What vouches for an attachment: an attempt's record, or a cache entry."""

    execution_id: str

    @property
    def checksum(self) -> str: ...

    @property
    def size(self) -> int: ...

    @property
    def pickle_size(self) -> int: ...

    @property
    def modules(self) -> Mapping[str, str] | None: ...


class Staged(msgspec.Struct, frozen=True):
    """An attachment that is written aside, with the journal line that will commit it."""

    path: str
    finish: FinishLine
    encoded: bytes
    data: bytes | None = None
    """All of a small file."""


def _finish_line(
    attachment: dict[str, Any], error: ErrorInfo | None, checksum: str, pickle_size: int, size: int
) -> FinishLine:
    return FinishLine(
        id=attachment["execution_id"],
        status=attachment["status"],
        duration=round(attachment["duration_secs"] * 1e6) / 1e6,
        sha256=checksum,
        size=size,
        pickle_size=pickle_size,
        error=error,
    )


def write_small(
    path: str, attachment: dict[str, Any], texts: dict[str, Any], error: ErrorInfo | None, is_parked: bool
) -> Staged:
    """Write the attachment of a result that `is_small`."""
    pickled = pickle.dumps(attachment, _PROTOCOL)
    body = pickled + b"\n" + _texts_line(texts, lambda: pickled)
    finish = _finish_line(attachment, error, hashlib.sha256(body).hexdigest(), len(pickled), len(body))
    finish.parked = is_parked
    encoded = lines.encode(finish)
    layout.write_file(path, data := body + encoded)
    return Staged(path, finish, encoded, data)


def write_any(
    path: str, attachment: dict[str, Any], texts: dict[str, Any], workflow_folder: Path, needs_digest: bool
) -> Staged:
    """Write any result, from a thread. Raises pickle.PickleError if it cannot make the trip both ways."""
    sink = _FileSink(path)
    pickler = _Pickler(sink)
    _or_refuse("cannot be pickled", lambda: pickler.dump(attachment))
    pickler.clear_memo()
    if not pickler.is_plain and "items" not in texts:
        with layout.writing(path), open(path, "rb") as file:
            _or_refuse("cannot be loaded back from its pickle", lambda: pickle.load(file))
    # Hashing takes many times as long as pickling. Whoever compares plain data can load it safely, and hash it then.
    if needs_digest and not pickler.is_plain:
        texts = texts | {"digest": _digest_of(attachment["result"])}
    pickle_size = sink.size
    with layout.writing(path):
        sink.write(b"\n" + _texts_line(texts, lambda: layout.read_start(path, min(pickle_size, _SHARED_BYTES))))
    finish = _finish_line(attachment, None, sink.hash.hexdigest(), pickle_size, sink.size)
    finish.is_in_items = "items" in texts
    finish.modules = pickled_modules.files_of(pickler.modules, workflow_folder) or None
    encoded = lines.encode(finish)
    sink.write(encoded)
    return Staged(path, finish, encoded)


def is_told_by_text(texts: Mapping[str, Any]) -> bool:
    """Whether the copy as text holds all of the result."""
    return not texts.get("is_cut") and NOT_DATA not in texts.get("text", texts["description"])


def _digest_of(result: Any) -> str | None:
    from tricobbler._code.contents import Hasher

    try:
        return Hasher(None).digest(result)
    except Exception:  # `diff` then says that it cannot tell.
        return None


def _texts_line(texts: dict[str, Any], start_of_pickle: Callable[[], bytes]) -> bytes:
    if len(texts.get("text", "")) >= text_copy.WORTH_SHARING:
        texts = texts | {"text": text_copy.pieces_of(texts["text"], start_of_pickle())}
    try:
        return msgspec.json.encode(texts) + b"\n"
    except UnicodeEncodeError:
        return lines.json_line(texts)


def _or_refuse(what: str, step: Callable[[], object]) -> None:
    try:
        step()
    except StoreError:
        raise
    except BaseException as error:
        raise pickle.PickleError(what) from error


def _has_checksum(file: IO[bytes], size: int, checksum: str) -> bool:
    digest = hashlib.sha256()
    while size > 0 and (chunk := file.read(min(size, _CHUNK))):
        digest.update(chunk)
        size -= len(chunk)
    return digest.hexdigest() == checksum


def is_intact(path: str, record: Sealed) -> bool:
    """Whether the file is what the journal says it is."""
    try:
        if record.size < SMALL and len(data := layout.read_start(path, SMALL)) < SMALL:
            has_checksum = hashlib.sha256(data[: record.size]).hexdigest() == record.checksum
            return has_checksum and data.endswith(b"}\n", record.size)
        with open(path, "rb", buffering=0) as file:
            return _has_checksum(file, record.size, record.checksum) and file.read(_CHUNK).endswith(b"}\n")
    except OSError:
        return False


def _open_verified(path: str, record: Sealed) -> IO[bytes]:
    problem = "does not match its checksum"
    try:
        if record.size < SMALL:
            data = layout.read_start(path, record.size)
            if hashlib.sha256(data).hexdigest() == record.checksum:
                return io.BytesIO(data)
        elif is_intact(path, record):
            return open(path, "rb")
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    raise StoreError(f"the attachment {record.execution_id} {problem}; resume the run to compute it again")


def load(path: str, record: Sealed, workflow_folder: Callable[[], Path | None]) -> dict[str, Any]:
    """Unpickle an attachment. Each call gives a copy of its own."""
    with _open_verified(path, record) as file:
        try:
            return pickled_modules.Unpickler(file, record.modules, workflow_folder).load()  # type: ignore[no-any-return]
        except Exception as error:
            raise StoreError(
                f"the attachment {record.execution_id} cannot be loaded here ({type(error).__name__}: {error}); "
                "make the code that defines its types importable"
            ) from None


@contextmanager
def _texts_in(path: str, record: Sealed) -> Iterator[tuple[dict[str, Any], IO[bytes]]]:
    with _open_verified(path, record) as file:
        file.seek(record.pickle_size)
        try:
            yield json.loads(file.read(max(record.size - record.pickle_size, 0))), file
        except (ValueError, LookupError, TypeError, OSError):
            raise StoreError(f"the attachment {record.execution_id} is damaged; redo its state") from None


def load_texts(path: str, record: Sealed) -> dict[str, Any]:
    """`description`, the result as `text`, whether that `is_cut`, and a command's `output`."""
    with _texts_in(path, record) as (texts, file):
        description = str(texts["description"])
        text = texts.get("text", description)
        return {
            "description": description,
            "text": text_copy.text_of(text, file, _SHARED_BYTES) if isinstance(text, list) else str(text),
            "is_cut": "is_cut" in texts,
            "output": str(texts.get("output", "")),
        }


def load_digest(path: str, record: Sealed) -> str | None:
    """What tells a result from others where its text does not, if that is known. This runs no code from the file."""
    with _texts_in(path, record) as (texts, file):
        if "digest" in texts or "items" in texts:
            return texts.get("digest")
        file.seek(0)
        try:
            result = _PlainUnpickler(file).load()["result"]
        except Exception:
            return None
    return _digest_of(result)


def load_list(path: str, record: Sealed) -> tuple[dict[str, Any], list[str | None]]:
    """Of a list whose results are in its items' attachments: the rest of its attachment, and their execution ids."""
    with _texts_in(path, record) as (texts, _):
        return dict(texts["attachment"]), msgspec.convert(texts["items"], list[str | None])


def recover_finish(path: str, execution_id: str) -> FinishLine | None:
    """The `finish` line at the end of an attachment, if it vouches for the bytes before it."""
    try:
        with open(path, "rb") as file:
            file.seek(max(0, os.fstat(file.fileno()).st_size - _CHUNK))
            tail = file.read()
            line = lines.decode(tail[tail.rfind(b"\n", 0, -1) + 1 :])
            if not isinstance(line, FinishLine) or line.id != execution_id:
                return None
            file.seek(0)
            return line if _has_checksum(file, line.size, line.sha256) else None
    except OSError:
        return None
