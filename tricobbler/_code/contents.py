"""A hash of all that a value holds, for the cache. It refuses what it cannot be sure of.

`plain.digest` only has to tell an edit within one run. This one is shared between runs, so it keeps the order of a
mapping, and covers the code of the user's functions and classes and the values that those are bound to.
"""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from tricobbler._code import modules, places
from tricobbler._code.loading import Referenced
from tricobbler._code.reach import closure_of, definition_of, is_constant

_NUMBERS = (int, float, bool, complex, type(None))
_STEPS_WORTH_KEEPING = 50
_MOST_CIRCLES = 100_000


class Unhashable(Exception):
    """The message completes "it is never cached, since"."""


class _Walk:
    """The way through one value. Parts may be shared: 60 lists that each hold the next twice have 2^60 paths."""

    def __init__(self) -> None:
        self.above: list[int] = []
        self.known: dict[int, tuple[object, bytes]] = {}
        """The digests of large parts. Each part is held, so that no other can get its id."""
        self.steps = self.circles = 0


class Hasher:
    """For one run. A value that holds the text `forbidden`, which is the run's own folder, is refused."""

    def __init__(self, forbidden: str | None) -> None:
        self.forbidden = forbidden
        self._code: dict[int, tuple[object, str]] = {}
        self._callables: dict[int, tuple[object, str | Unhashable]] = {}

    def digest(self, value: Any) -> str:
        """Raises Unhashable."""
        found = hashlib.sha256()
        try:
            self._feed(found, value, _Walk())
        except RecursionError:
            raise Unhashable("one of its values is nested too deeply") from None
        return found.hexdigest()[:40]

    def of_callable(self, function: Any) -> str:
        """Like `digest`, as the callable was when it was first asked about. One that keeps count then keeps its key."""
        if id(function) not in self._callables:
            try:
                self._callables[id(function)] = function, self.digest(function)
            except Unhashable as error:
                self._callables[id(function)] = function, error
        known = self._callables[id(function)][1]
        if isinstance(known, Unhashable):
            raise Unhashable(*known.args)
        return known

    def _feed(self, found: Any, value: Any, walk: _Walk) -> None:
        kind = type(value)
        if kind is str:
            if self.forbidden is not None and self.forbidden in value:
                raise Unhashable("it is handed a path in run.folder")
            data = value.encode(errors="surrogatepass")
            found.update(b"s%d:" % len(data))
            found.update(data)
        elif kind in _NUMBERS:
            found.update(f"{kind.__name__}{hex(value) if kind is int else repr(value)};".encode())
        elif kind is bytes or kind is bytearray:
            found.update(b"%b%d:" % (kind.__name__.encode(), len(value)))
            found.update(value)
        elif id(value) in walk.above:
            walk.circles += 1
            if walk.circles > _MOST_CIRCLES:
                raise Unhashable("one of its values holds itself in too many ways")
            found.update(b"^%d;" % (len(walk.above) - walk.above.index(id(value))))
        else:
            found.update(b"(%b)" % self._of_whole(value, walk))

    def _of_whole(self, value: Any, walk: _Walk) -> bytes:
        if id(value) in walk.known:
            return walk.known[id(value)][1]
        steps, circles = walk.steps, walk.circles
        walk.above.append(id(value))
        label, parts = self._parts(value, walk)
        found = hashlib.sha256(f"{label};".encode())
        for part in parts:
            walk.steps += 1
            self._feed(found, part, walk)
        walk.above.pop()
        if walk.circles == circles and walk.steps - steps > _STEPS_WORTH_KEEPING:
            walk.known[id(value)] = value, found.digest()
        return found.digest()

    def _parts(self, value: Any, walk: _Walk) -> tuple[str, Any]:
        """What a value is, and the values that it is made of."""
        kind = type(value)
        is_plain = kind.__module__ in ("builtins", "tricobbler._base.plain")
        if is_plain and isinstance(value, list | tuple):
            return "tuple" if isinstance(value, tuple) else "list", value
        if is_plain and isinstance(value, dict):
            return "dict", (part for pair in value.items() for part in pair)
        if kind is set or kind is frozenset:
            return kind.__name__, sorted(self._digest_inside(each, walk) for each in value)
        if isinstance(value, os.PathLike) and places.is_installed(_file_of(kind)):
            return kind.__name__, [os.fspath(value)]
        if isinstance(value, FunctionType | type | ModuleType):
            return "code", [self._code_of(value), *_bound_to(value)]
        if isinstance(value, MethodType):
            return "method", [value.__func__, value.__self__]
        if isinstance(value, BuiltinFunctionType):
            return "builtin", [value.__qualname__, value.__self__]
        if kind is functools.partial:
            return "partial", [value.func, value.args, value.keywords]
        if hasattr(kind, "cache_info") and hasattr(value, "__wrapped__"):  # Pickle would know it by its name alone.
            return "cached", [value.__wrapped__]
        return "object", _as_pickle_would(value)

    def _digest_inside(self, value: Any, walk: _Walk) -> str:
        found = hashlib.sha256()
        self._feed(found, value, walk)
        return found.hexdigest()

    def _code_of(self, value: FunctionType | type | ModuleType) -> str:
        """Installed code goes by its name, and the user's own by its definition."""
        if id(value) not in self._code:
            name = value.__name__ if isinstance(value, ModuleType) else f"{value.__module__}.{value.__qualname__}"
            if places.is_installed(_file_of(value)):
                is_local = isinstance(value, FunctionType) and "<" in name  # Two lambdas have one name.
                known = (
                    f"{name}:{value.__code__.co_firstlineno}" if isinstance(value, FunctionType) and is_local else name
                )
            elif isinstance(value, ModuleType):
                known = definition_of(Referenced(functools.partial(id, value))).whole.digest
            else:
                own_name = value.__qualname__ if isinstance(value, type) else ""
                known = own_name + definition_of(Referenced(value)).whole.digest
            self._code[id(value)] = value, known
        return self._code[id(value)][1]


def _file_of(value: FunctionType | type | ModuleType) -> str:
    """Where code comes from. What is built into Python counts as lying with the standard library."""
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__file__", ""))
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
    name = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return os.__file__ if name.partition(".")[0] in sys.stdlib_module_names else places.file_of(module) or ""


def _bound_to(value: FunctionType | type | ModuleType) -> Iterator[Any]:
    """The values that no definition covers."""
    if isinstance(value, type) and "<locals>" in value.__qualname__:  # Each call of its maker gives another.
        members = {key: getattr(each, "__func__", each) for key, each in vars(value).items() if not key.startswith("_")}
        yield {key: getattr(each, "fget", each) for key, each in members.items()}
        yield [each for key, each in vars(value).items() if key in ("__call__", "__init__")]
    if not isinstance(value, FunctionType):
        return
    yield from (list(closure_of(value)), value.__defaults__, value.__kwdefaults__)
    if modules.module_of(value.__globals__) is None and not places.is_installed(_file_of(value)):
        # In a notebook no source says what a global list or dict holds.
        named = (name for name in names_in_code(value.__code__) if name in value.__globals__)
        yield {name: each for name in sorted(set(named)) if not is_constant(each := value.__globals__[name])}


def _as_pickle_would(value: Any) -> list[Any]:
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:
        raise Unhashable(f"it holds a {type(value).__name__}, whose contents cannot be told") from None
    if isinstance(reduced, str):
        return [type(value), reduced]
    return [type(value), *(list(each) if isinstance(each, Iterator) else each for each in reduced)]


def names_in_code(code: CodeType) -> Iterator[str]:
    """The globals and the attributes that code spells, also in functions inside it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in_code(constant)


def spells(function: Any, word: str) -> bool:
    """Whether a callable, or code of the user's that it leads to, has `word` as an attribute or a global."""
    pending, seen = [function], set()
    while pending:
        value = pending.pop()
        if id(value) in seen or is_constant(value):
            continue
        seen.add(id(value))
        if isinstance(value, functools.partial):
            pending += [value.func, *value.args, *value.keywords.values()]
        elif isinstance(value, MethodType):
            pending += [value.__func__, value.__self__]
        elif isinstance(value, FunctionType):
            names = set() if places.is_installed(_file_of(value)) else set(names_in_code(value.__code__))
            if word in names:
                return True
            pending += [*closure_of(value), *(value.__globals__[name] for name in names & value.__globals__.keys())]
        elif isinstance(value, type | ModuleType):
            pending += () if places.is_installed(_file_of(value)) else vars(value).values()
        else:
            pending.append(type(value))
    return False
