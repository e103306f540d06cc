"""A `for_each` state's list. A large one leaves its results in its items' attachments, so that they are stored once."""

import operator
import pickle
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._store import layout
from tricobbler._store.folder import RunFolder

_LARGE_LIST_BYTES = 16 * limits.MIB
_LARGE_ITEM_BYTES = 4096
"""Below this an attachment is mostly its own bookkeeping, and a copy of its result costs little."""


class _Call:
    """Pickles as a call, so that a plain `pickle.load` of the list still gives the results."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> Any:
        return self._call


@attrs.frozen
class InPlace:
    """`start` holds the first results, for the list's text. `items` has an execution id or None for each."""

    items: Sequence[str | None]
    start: list[Any]
    references: list[_Call | None]


def gather(folder: RunFolder, items: Sequence[str | None]) -> list[Any] | InPlace:
    """The list of these attempts' results, with None for an item that has none. It blocks."""
    attempts = folder.history.attempts
    total = sum(attempts[key].pickle_size for key in items if key)
    if total < max(_LARGE_LIST_BYTES, _LARGE_ITEM_BYTES * len(items)):
        return folder.results_of(items)
    shown = size = 0
    while size <= 2 * limits.RESULT_TEXT_CHARACTERS:
        size += attempts[key].pickle_size if (key := items[shown]) else 0
        shown += 1
    references = [_reference(folder.file(key, layout.PICKLE)) if key else None for key in items]
    return InPlace(items, folder.results_of(items[:shown]), references)


def _reference(path: str) -> _Call:
    return _Call(operator.getitem, _Call(pickle.loads, _Call(Path.read_bytes, Path(path))), "result")
