"""Plain data: freezing it, copying it, hashing it and reading it from JSON."""

import dataclasses
import hashlib
import inspect
import json
import os
import pickle
from collections.abc import Iterator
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
_MOST_CONTAINERS = 100
"""So few cannot be nested deeply enough to overflow the stack."""
_SEQUENCES = (list, tuple)
_CONTAINERS = frozenset({dict, list, tuple, set, frozenset})
_ATOMS = frozenset({str, int, float, bool})
_SPELT_AS_WRITTEN = _ATOMS | {bytes, type(None)}


def thaw(value: Any) -> Any:
    """A deep, changeable copy of plain data."""
    if isinstance(value, dict):
        return {key: item if type(item) in _ATOMS else thaw(item) for key, item in value.items()}
    if isinstance(value, _SEQUENCES):
        return [thaw(item) for item in value]
    return value


def is_small(value: Any) -> bool:
    """Whether `value` is a little built-in data. Pickling or printing that is quick and runs no user code."""
    budget, containers, stack = SMALL, 0, [value]
    while stack and budget > 0:
        kind = type(value := stack.pop())
        budget -= _BYTES_PER_VALUE
        if kind is str or kind is bytes:
            budget -= len(value)
        elif kind is int:
            budget -= value.bit_length()
        elif kind in _CONTAINERS:
            containers += 1
            if len(value) * _BYTES_PER_VALUE > budget or containers > _MOST_CONTAINERS:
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
    if kind in _SPELT_AS_WRITTEN:
        return ascii(value)
    if isinstance(value, list):
        return f"[{','.join(map(_spell, value))}]"
    if isinstance(value, tuple):
        return f"({','.join(map(_spell, value))})"
    if isinstance(value, dict):
        pairs = [f"{_spell(key)}:{_spell(item)}" for key, item in value.items()]
        return f"{{{','.join(sorted(pairs))}}}"
    if isinstance(value, set | frozenset):
        return f"<{','.join(sorted(map(_spell, value)))}>"
    if isinstance(value, os.PathLike):
        return f"path{_spell(os.fspath(value))}"
    if (fields := fields_of(value)) is not None:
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


def fields_of(value: Any) -> dict[str, Any] | None:
    """The fields of a dataclass or an attrs class, by name."""
    if dataclasses.is_dataclass(type(value)):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if attrs.has(type(value)):
        return attrs.asdict(value, recurse=False)
    return None


def parse_json(text: str | bytes) -> Any:
    """Read strict JSON. Every refusal is a ValueError."""

    def refuse(word: str) -> NoReturn:
        raise ValueError(f"{word} is not JSON")

    try:
        return json.loads(text, parse_constant=refuse)
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None
