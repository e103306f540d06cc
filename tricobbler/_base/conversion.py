"""The one way from any Python value to JSON data: whole, or refused by name. A `repr` is never data.

Inputs, templates, tool results, stdin, `return_type` and `--json` all come through here. numpy, pandas and the like are
known by their modules' names, and are never imported.
"""

import array
import codecs
import datetime
import enum
import json
import math
import numbers
import os
import re
from collections import deque
from collections.abc import Callable, ItemsView, Iterable, Iterator, KeysView, Mapping, Sequence, Set, ValuesView
from types import SimpleNamespace
from typing import Any

from tricobbler._base.plain import fields_of, is_small
from tricobbler._base.text import shorten

Path = tuple[str | int, ...]
NOT_DATA = " object: not data>"
"""The end of what a copy holds in place of a value that is not data."""
_LEAST_CHARACTERS = 2
"""No value takes less, with its comma."""
_BYTES_THAT_SHOW_BINARY = 1024
_BYTES_A_CHARACTER = 4
_ENCODER = json.JSONEncoder(ensure_ascii=False)
_TEXT_LIKE = frozenset({"decimal", "_pydecimal", "fractions", "uuid", "ipaddress", "zoneinfo", "pydantic_core"})
_ROW_METHODS = ("to_dicts", "to_pylist", "tolist")
"""How polars, Arrow, and tensors and arrays of all kinds give all of their contents."""
_MOST_STEPS_NAMED = 8


class NotData(TypeError):
    """A value, or something inside it, has no faithful form as JSON."""

    error_class = "prompt_issue"

    def __init__(self, what: str, fix: str = "turn it into text, numbers, lists and dicts") -> None:
        super().__init__(what, fix)
        self.path: Path = ()

    def __str__(self) -> str:
        what, fix = self.args
        return f"the value at {spell_path(self.path)} {what}; {fix}" if self.path else f"the value {what}; {fix}"


def spell_path(path: Path) -> str:
    """The way to a value, as in `$.rows[0].guard`."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{shorten(step, 40)}" for step in path[:_MOST_STEPS_NAMED]]
    return "$" + "".join(steps) + ("..." if len(path) > _MOST_STEPS_NAMED else "")


def as_data(value: Any, *, strict: bool = False, by_alias: bool = False) -> Any:
    """`value` as dicts, lists and scalars. Raises NotData, with `strict` also for NaN and infinity.

    `by_alias` names a pydantic model's fields as its schema does.
    """
    return _Converter(on_infinite=_refuse_number if strict else None, by_alias=by_alias).convert(value)


def as_text(value: Any, limit: int | None = None) -> str:
    """Text as it is, and anything else as JSON. With `limit`, work stops once that much is written. Raises NotData."""
    return _text(value, limit, None)


def shown_text(value: Any, limit: int | None = None) -> str:
    """Like `as_text`, for a copy that must exist whatever the value is. What is not data is marked as that."""
    return _text(value, limit, _mark)


def shown_data(value: Any, otherwise: Callable[[Any], str] | None = None) -> Any:
    """The nearest value that strict JSON can hold. What is not data is marked as that, or given to `otherwise`."""
    return _Converter(otherwise=otherwise or _mark, on_infinite=str).convert(value)


def _mark(value: Any) -> str:
    return f"<{type(value).__name__}{NOT_DATA}"


def _refuse_number(value: float) -> Any:
    raise NotData(f"is {value}, which JSON cannot hold", "use None in its place")


def _text(value: Any, limit: int | None, otherwise: Callable[[Any], str] | None) -> str:
    if isinstance(value, str):
        return str.__str__(value)[:limit]
    if type(value) is int and value.bit_length() < 64:
        return str(value)[:limit]
    if is_small(value):
        try:
            return _ENCODER.encode(value)[:limit]
        except TypeError:  # It holds a set, bytes or an unusual key.
            pass
    data = _Converter(otherwise=otherwise, room=limit).convert(value)
    return data[:limit] if isinstance(data, str) else _ENCODER.encode(data)[:limit]


class _Converter:
    """`room` is how many characters are wanted. What would come after them is left out."""

    def __init__(
        self,
        otherwise: Callable[[Any], str] | None = None,
        on_infinite: Callable[[float], Any] | None = None,
        room: int | None = None,
        by_alias: bool = False,
    ) -> None:
        self._otherwise = otherwise
        self._on_infinite = on_infinite
        self._room = math.inf if room is None else room
        self._by_alias = by_alias

    def convert(self, value: Any) -> Any:
        try:
            return self._value(value)
        except RecursionError:
            if self._otherwise is not None:
                return _mark(value)
            raise NotData("is nested too deeply, or holds itself", "flatten it") from None

    def _value(self, value: Any) -> Any:
        self._room -= _LEAST_CHARACTERS
        kind = type(value)
        if kind is str:
            kept = value if len(value) <= self._room else value[: max(int(self._room), 0) + 2]
            self._room -= len(kept)
            return kept
        if value is None or kind is int or kind is bool:
            return value
        if kind is float:
            return value if self._on_infinite is None or math.isfinite(value) else self._on_infinite(value)
        if kind is dict:
            return self._mapping(value.items())
        if kind is list:
            return self._list(value)
        try:
            return self._other(value)
        except NotData:
            if self._otherwise is None:
                raise
            return self._otherwise(value)

    def _instead(self, value: Any) -> Any:
        """Convert what another value was turned into. The two take up one place, which is counted already."""
        self._room += _LEAST_CHARACTERS
        return self._value(value)

    def _list(self, values: Iterable[Any]) -> list[Any]:
        converted: list[Any] = []
        for index, item in enumerate(values):
            if self._room < 0:
                break
            try:
                converted.append(self._value(item))
            except NotData as error:
                error.path = (index, *error.path)
                raise
        return converted

    def _mapping(self, pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
        converted: dict[str, Any] = {}
        for key, item in pairs:
            if self._room < 0:
                break
            name = key if type(key) is str else _text(key, None, self._otherwise)
            if name in converted and self._otherwise is None:
                raise NotData("has two keys or columns that read the same", "give each a name of its own")
            try:
                converted[name] = self._value(item)
            except NotData as error:
                error.path = (name, *error.path)
                raise
        return converted

    def _other(self, value: Any) -> Any:
        library = _library_of(value)
        if library == "pandas":
            return self._from_pandas(value)
        if library == "numpy" and hasattr(value, "dtype"):
            return self._from_numpy(value)
        if isinstance(value, bytes | bytearray) and len(value) > _BYTES_A_CHARACTER * (self._room + 2) > 0:
            return self._instead(_decoded_start(value, int(self._room) + 2))
        if (scalar := _as_scalar(value)) is not NotImplemented:
            return self._instead(scalar)
        if isinstance(value, Mapping):
            return self._mapping(value.items())
        if library == "sqlite3" and hasattr(value, "keys"):
            return self._mapping(zip(value.keys(), value))
        if (fields := fields_of(value)) is not None:
            return self._mapping(fields.items())
        if isinstance(value, SimpleNamespace):
            return self._mapping(vars(value).items())
        if hasattr(type(value), "model_dump"):
            return self._instead(self._from_pydantic(value))
        if isinstance(value, Set) and not isinstance(value, KeysView | ItemsView):
            return self._list(sorted(value, key=repr))
        if isinstance(value, Sequence | deque | array.array | KeysView | ValuesView | ItemsView):
            return self._list(value)
        return self._instead(_last_resort(value))

    def _from_pydantic(self, model: Any) -> Any:
        try:
            return model.model_dump(mode="json", by_alias=self._by_alias)
        except ValueError:  # It holds something that pydantic does not know, such as an array.
            return dict(model)

    def _from_numpy(self, value: Any) -> Any:
        if value.ndim > 1 or (value.ndim == 1 and value.dtype.kind not in "biufU"):
            return self._list(value.A if type(value).__name__ == "matrix" else value)
        if value.ndim == 1:
            return self._list(value[: self._most(len(value))].tolist())
        if value.dtype.names:
            return self._mapping((name, value[name]) for name in value.dtype.names)
        if value.dtype.kind in "mM":  # As Python values, the finer units would become bare numbers.
            return None if str(value) == "NaT" else str(value)
        scalar = value.tolist()
        return self._instead(float(scalar) if _library_of(scalar) == "numpy" else scalar)

    def _most(self, length: int) -> int:
        return int(min(length, max(self._room, 0) + 1))

    def _from_pandas(self, value: Any) -> Any:
        kinds = {kind.__name__ for kind in type(value).__mro__}
        if kinds & {"NAType", "NaTType"}:
            return None
        if "DataFrame" in kinds:
            return self._list(_records(value[: self._most(len(value))] if len(value) > self._room else value))
        if "Series" in kinds:
            value = value.iloc[: self._most(len(value))]
            if _has_plain_index(value):
                return self._list(_cells(value))
            if value.index.is_unique:
                return self._mapping(zip(value.index, _cells(value)))
            return self._list(_records(value.to_frame("value" if value.name is None else value.name)))
        if kinds & {"Index", "ExtensionArray"}:
            return self._list(_cells(value))
        if kinds & {"Period", "Interval"}:
            return str(value)
        scalar = _as_scalar(value)
        return self._instead(_last_resort(value) if scalar is NotImplemented else scalar)


def _library_of(value: Any) -> str:
    """The package that the value's class comes from, looking past subclasses of numpy's and pandas' own."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    return next((name for name in ("pandas", "numpy") if name in packages), packages[0])


def _has_plain_index(table: Any) -> bool:
    index = table.index
    return index.names == [None] and index.dtype.kind in "iu" and index.tolist() == list(range(len(index)))


def _cells(column: Any) -> list[Any]:
    """A column's values, with None for what pandas counts as missing."""
    if getattr(column, "nlevels", 1) > 1:
        return list(column)
    return [None if is_missing else cell for cell, is_missing in zip(column.tolist(), column.isna().tolist())]


def _records(frame: Any) -> Iterator[Mapping[Any, Any]]:
    """A table's rows. Its index comes first, unless that only counts them."""
    names = list(frame.columns)
    columns = [_cells(frame.iloc[:, place]) for place in range(len(names))]
    if not _has_plain_index(frame):
        for level, name in reversed(list(enumerate(frame.index.names))):
            name = name if name is not None else "index" if frame.index.nlevels == 1 else f"level_{level}"
            names.insert(0, f"{name} (index)" if name in names else name)
            columns.insert(0, _cells(frame.index.get_level_values(level)))
    if len(set(names)) < len(names):
        raise NotData("is a table with two columns of the same name", "give each a name of its own")
    return (dict(zip(names, row)) for row in zip(*columns))


def _as_scalar(value: Any) -> Any:
    """The text or the number that stands for one of the standard library's values, or NotImplemented."""
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, bytes | bytearray | memoryview):
        return _decoded(bytes(value))
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        sign = "-" if value < datetime.timedelta(0) else ""
        return f"{sign}PT{abs(value).total_seconds():f}".rstrip("0").rstrip(".") + "S"
    if isinstance(value, re.Pattern):
        return value.pattern
    if isinstance(value, numbers.Number | datetime.tzinfo) or _library_of(value) in _TEXT_LIKE:
        return str(value)
    return NotImplemented


def _decoded(data: bytes | memoryview, is_whole: bool = True) -> str:
    try:
        return codecs.utf_8_decode(data, "strict", is_whole)[0]
    except UnicodeDecodeError:
        raise NotData(
            "is bytes that are not UTF-8 text", "encode them, as with base64, or pass a file's path"
        ) from None


def _decoded_start(data: bytes | bytearray, characters: int) -> str:
    """At least that many characters. Decoding holds up other threads, so it takes no more bytes than it must."""
    for size in (_BYTES_THAT_SHOW_BINARY, characters, _BYTES_A_CHARACTER * characters):
        text = _decoded(memoryview(data)[:size], is_whole=False)
        if len(text) >= characters:
            break
    return text


def _last_resort(value: Any) -> Any:
    kind = type(value)
    for method in _ROW_METHODS:
        if hasattr(kind, method):
            return getattr(value, method)()
    if isinstance(value, Iterator) or hasattr(kind, "__anext__"):
        raise NotData(f"is a {kind.__name__}, which can be read only once", "make it a list")
    # A class that spells itself out means that as its text. A container would shorten it.
    is_container = hasattr(kind, "__len__") or hasattr(kind, "shape")
    spells_itself = any("__str__" in vars(base) for base in kind.__mro__[:-1])
    if spells_itself and not is_container:
        return f"{kind.__name__}: {value}" if isinstance(value, BaseException) else str(value)
    raise NotData(f"is a {kind.__name__}, which has no form as data", "make it a dataclass, a dict or text")
