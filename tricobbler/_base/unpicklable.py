"""Finding the place inside a result that pickle refuses."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tricobbler._base.conversion import Path, spell_path

_MOST_STEPS = 12


class _Nowhere(io.RawIOBase):
    def write(self, data: Any) -> int:
        return memoryview(data).nbytes


def where_pickling_fails(result: Any, dump: Callable[[Any, Any], object] = pickle.dump) -> str:
    """` at $.rows[0].guard`, or "" if the result as a whole is at fault. It takes a few times as long as `dump`."""

    def fails(value: Any) -> bool:
        try:
            dump(value, _Nowhere())
        except BaseException:
            return True
        return False

    path: Path = ()
    seen = {id(result)}
    while len(path) < _MOST_STEPS:
        culprit = next(
            ((step, inner) for step, inner in _parts(result) if id(inner) not in seen and fails(inner)), None
        )
        if culprit is None:
            break
        step, result = culprit
        seen.add(id(result))
        path += (step,)
    return f" at {spell_path(path)}" if path else ""


def _parts(value: Any) -> Iterable[tuple[str | int, Any]]:
    try:
        if isinstance(value, Mapping):
            return [(key if isinstance(key, str | int) else "*", inner) for key, inner in value.items()]
        if isinstance(value, list | tuple | set | frozenset | deque):
            return list(enumerate(value))
        slots = [name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ()) if name[:2] != "__"]
        return [*getattr(value, "__dict__", {}).items(), *((name, getattr(value, name, None)) for name in slots)]
    except Exception:  # The value's own methods can do anything.
        return ()
