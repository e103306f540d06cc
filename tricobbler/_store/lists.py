"""A `for_each` state's list as plain data, so that readers can tell its items without a manifest or a pickle."""

import json
import os
from collections.abc import Sequence
from typing import Any

from tricobbler._base.conversion import shown_data
from tricobbler._base.plain import digest
from tricobbler._base.records import StateRecord
from tricobbler._store import layout, lines
from tricobbler._store.folder import RunFolder
from tricobbler._store.owner import Owner


def save(owner: Owner, keys: Sequence[str], items: Sequence[Any]) -> str:
    """Keep a list, unless an equal one is there. Gives the name for the journal. It blocks, and raises StoreError."""
    name = digest("".join(keys))
    path = owner.path / layout.LISTS / f"{name}.json"
    if not path.exists():
        with layout.writing(path.parent):
            path.parent.mkdir(0o700, exist_ok=True)
        is_plain = all(type(item) in (int, str) for item in items)
        shown = owner.secrets.mask_data(list(items) if is_plain else [shown_data(item) for item in items])
        draft = f"{path}.{os.urandom(6).hex()}"  # Two instances may save one list at once.
        layout.write_file(draft, lines.json_line({"keys": keys, "items": shown}))
        with layout.writing(path):
            os.replace(draft, path)
    return name


def items_of(folder: RunFolder, state: StateRecord) -> list[tuple[str | None, Any]]:
    """The key and the value of each item of a state's last list.

    Where the list was not kept, as in format 1, the values are None, and so are the keys of items that never began.
    """
    try:
        saved = json.loads((folder.path / layout.LISTS / f"{state.list_name}.json").read_bytes())
        return list(zip(saved["keys"], saved["items"], strict=True))
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        keys = {each.item: each.part for each in state.attempts if each.item is not None and each.round is None}
        return [(keys.get(index), None) for index in range(state.items or 0)]
