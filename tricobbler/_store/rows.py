"""A state as rows: one for each item, in each instance that its name means."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from tricobbler._base.inner_names import Located
from tricobbler._base.ledger import base_of
from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord
from tricobbler._base.values import ErrorInfo
from tricobbler._store import lists
from tricobbler._store.folder import RunFolder
from tricobbler._store.outcomes import shown_status


class Row(NamedTuple):
    """One item, or a state that has none. `result` is the attempt whose result stands."""

    key: str | None
    place: int | None
    item: Any
    status: str
    result: AttemptRecord | None = None
    error: ErrorInfo | None = None


def has_items(state: StateRecord) -> bool:
    """Whether its result is, or is to be, gathered from items."""
    return (
        state.items is not None
        and state.status != "skipped"
        and (state.result is None or state.result.role == "gather")
    )


def own_row(state: StateRecord, run_status: str) -> Row:
    """The state as a whole."""
    return Row("", None, None, shown_status(state.status, run_status), state.result, state.error or state.last_failure)


def rows_of(folder: RunFolder, state: StateRecord, run_status: str) -> Iterator[Row]:
    """In the list's order. Nothing is unpickled."""
    if not has_items(state):
        yield own_row(state, run_status)
        return
    parts, history = state.own_parts(), folder.history
    # Between a reset and its new list, nothing says which finished items still stand.
    ended = parts.items if parts.unlisted is not None else {}
    under_way = (
        {base_of(each.part): each for each in state.current_attempts if each.item is not None}
        if not state.result
        else {}
    )
    for index, (key, item) in enumerate(lists.items_of(folder, state)):
        part = ended.get(key or "")
        if part is None:
            yield Row(key, index, item, _unfinished(under_way.get(key or ""), history.epoch, run_status))
        elif part.error is None:
            yield Row(key, index, item, "succeeded", history.attempts[part.execution_id or ""])
        else:
            yield Row(key, index, item, "failed", None, part.error)


def _unfinished(last: AttemptRecord | None, epoch: int, run_status: str) -> str:
    if last is not None and last.is_parked:
        return "waiting"
    is_open = last is not None and last.status is None and last.epoch == epoch
    return shown_status("running", run_status) if is_open and run_status in ("running", "crashed") else "pending"


class EnclosingItems:
    """The item of the nearest state round an instance that has items."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._lists: dict[StateRecord, dict[str | None, Any]] = {}

    def of(self, located: Located) -> tuple[int | None, Any]:
        """Its index and its value."""
        instance: InstanceRecord = located.instance
        while instance.parent is not None:
            state = instance.parent.states[instance.state]
            if instance.place is not None and not instance.worker:
                if state not in self._lists:
                    self._lists[state] = dict(lists.items_of(self._folder, state))
                return instance.place, self._lists[state].get(base_of(instance.key))
            instance = instance.parent
        return None, None
