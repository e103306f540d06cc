"""Plain data: freezing it, copying it, hashing it and writing it as JSON."""

import dataclasses
import datetime
import enum
import hashlib
import inspect
import json
import math
import os
import pickle
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import attrs


def _refuse(*_args: object, **_keywords: object) -> NoReturn:
    raise TypeError("a manifest's values are read-only; change a copy from to_dict(), or use attrs.evolve()")


class FrozenDict(dict[str, Any]):
    """A read-only dict that still equals, prints and serialises as a dict."""

    __slots__ = ()
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (dict(self),)


class FrozenList(list[Any]):
    """A read-only list that still equals, prints and serialises as a list."""

    __slots__ = ()
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self),)


EMPTY = FrozenDict()
SMALL = 64 * 1024
"""Up to about this many bytes are stored and loaded on the event loop. More would hold up other attempts."""
_BYTES_PER_VALUE = 32
_SEQUENCES = (list, tuple)
_CONTAINERS = frozenset({dict, list, tuple, set, frozenset})


def thaw(value: Any) -> Any:
    """A deep, changeable copy of plain data."""
    if isinstance(value, dict):
        return {key: thaw(item) for key, item in value.items()}
    if isinstance(value, _SEQUENCES):
        return [thaw(item) for item in value]
    return value


def is_small(value: Any) -> bool:
    """Whether `value` is a little built-in data. Pickling or printing that is quick and runs no user code."""
    budget, stack = SMALL, [value]
    while stack and budget > 0:
        kind = type(value := stack.pop())
        budget -= _BYTES_PER_VALUE
        if kind is str or kind is bytes:
            budget -= len(value)
        elif kind is int:
            budget -= value.bit_length()
        elif kind in _CONTAINERS:
            if len(value) * _BYTES_PER_VALUE > budget:
                return False
            stack += (*value, *value.values()) if kind is dict else value
        elif value is not None and kind is not float and kind is not bool:
            return False
    return budget > 0


def digest(value: object) -> str:
    """A short hash that equal values share in every process. Run folders hold these: never change the recipe."""
    try:
        spelled = _spell(value).encode()
    except (RecursionError, TypeError):  # It holds itself, or pickle knows it in some other way.
        spelled = pickle.dumps(value, 4)
    return hashlib.sha256(spelled).hexdigest()[:20]


def _spell(value: Any) -> str:
    # Pickles of equal values differ with object identity and set order, so containers are spelled out.
    kind = type(value)
    if kind is str or value is None or kind in (int, float, bool, bytes):
        return ascii(value)
    if isinstance(value, list):
        return f"[{','.join(map(_spell, value))}]"
    if isinstance(value, tuple):
        return f"({','.join(map(_spell, value))})"
    if isinstance(value, dict):
        return f"{{{','.join(sorted(f'{_spell(key)}:{_spell(item)}' for key, item in value.items()))}}}"
    if isinstance(value, set | frozenset):
        return f"<{','.join(sorted(map(_spell, value)))}>"
    if isinstance(value, os.PathLike):
        return f"path{_spell(os.fspath(value))}"
    if (fields := _fields(value)) is not None:
        return kind.__qualname__ + _spell(fields)
    if isinstance(value, type) or inspect.isroutine(value) or isinstance(value, bytearray):
        return pickle.dumps(value, 4).hex()
    # What pickle would store, which for a pydantic model includes a set.
    parts = value.__reduce_ex__(4)
    parts = (
        [parts]
        if isinstance(parts, str)
        else [list(each) if isinstance(each, Iterator) else each for each in parts[1:]]
    )
    return kind.__qualname__ + _spell(parts)


def _fields(value: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(type(value)):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if attrs.has(type(value)):
        return attrs.asdict(value, recurse=False)
    return None


def json_stand_in(value: Any) -> Any:
    """What JSON gets for a value that it has no type for. Raises TypeError when nothing is faithful."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, enum.Enum):
        return value.value
    if (fields := _fields(value)) is not None:
        return fields
    if hasattr(type(value), "model_dump"):
        return value.model_dump(mode="json")
    if hasattr(type(value), "tolist"):
        return value.tolist()
    raise TypeError(f"a value of type {type(value).__name__} has no JSON form")


def _any_stand_in(value: Any) -> Any:
    try:
        return json_stand_in(value)
    except TypeError:
        return repr(value)


def _brief_stand_in(value: Any) -> Any:
    if isinstance(value, bytes | bytearray) and len(value) > 1000:
        return f"<{len(value)} bytes>"
    return repr(value) if hasattr(type(value), "tolist") else _any_stand_in(value)


_WHOLE = json.JSONEncoder(ensure_ascii=False, default=_any_stand_in)
_BRIEF = json.JSONEncoder(ensure_ascii=False, default=_brief_stand_in)


def as_text(value: Any, limit: int | None = None) -> str:
    """Text as it is, and anything else as JSON. With `limit`, work stops once that much is written."""
    if isinstance(value, str):
        return value[:limit]
    try:
        if type(value) is int:
            return str(value)[:limit]
        if limit is None or is_small(value):
            return _WHOLE.encode(value)[:limit]
        pieces, size = [], 0
        for piece in _BRIEF.iterencode(value):
            pieces.append(piece[:limit])
            size += len(piece)
            if size >= limit:
                break
        return "".join(pieces)[:limit]
    except (TypeError, ValueError):  # Keys that are not text, or a value that holds itself.
        return repr(value)[:limit]


def as_json_data(value: Any) -> Any:
    """The nearest value that strict JSON can hold."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, dict):
        return {as_text(key): as_json_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_data(item) for item in value]
    return as_json_data(_any_stand_in(value))


def parse_json(text: str | bytes) -> Any:
    """Read strict JSON. Every refusal is a ValueError."""

    def refuse(word: str) -> NoReturn:
        raise ValueError(f"{word} is not JSON")

    try:
        return json.loads(text, parse_constant=refuse)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
