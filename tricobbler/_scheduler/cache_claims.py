"""Which cache entry is whose.

Equal pieces of work are separate samples, so no run uses an entry in two places. An entry is first of all for the place
that made it. Another may take it once that place is gone or has done other work, as after a renaming.
"""

from collections.abc import Collection, Generator, Iterator

from tricobbler._base.ledger import base_of
from tricobbler._base.plain import digest
from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord
from tricobbler._store.cache import Entry, Place, Shelf
from tricobbler._store.history import History

_MOST_TRIED = 100
"""Of other places' entries, for one attempt. Past it comes a miss, so that a look-up's cost has a bound."""


def place_of(history: History, record: AttemptRecord) -> Place:
    """Where an attempt's work is in its workflow."""
    place, instance = [(record.state, record.part)], history.instances[record.instance]
    while instance.parent is not None:
        place.append((instance.state, instance.key))
        instance = instance.parent
    return place[::-1]


class Claims:
    """For one start or resume. All of it runs on the loop."""

    def __init__(self, history: History) -> None:
        self.used: set[str] = set()
        """The entries that were taken or made since then."""
        self._history = history
        self._looked_up: set[str] = set()
        self._lists: dict[StateRecord, Collection[str]] = {}
        self._spare: dict[str, list[Entry]] = {}
        self._being_tried: set[str] = set()

    def note_list(self, state: StateRecord, keys: Collection[str] | None) -> None:
        """The keys of a state's items are known or, with None, no longer needed."""
        if keys is None:
            self._lists.pop(state, None)
        else:
            self._lists[state] = set(keys)

    def candidates(self, shelf: Shelf, key: str, record: AttemptRecord, place: str) -> Generator[Entry, None, None]:
        """The entries that an attempt may have, its own place's first. Nobody else gets one while it is being tried."""
        self._looked_up.add(place)
        yield from self._each_reserved(shelf.at(place), record)
        if key not in self._spare:
            others = (entry for other in shelf.places() if other != place for entry in shelf.at(other))
            if not (
                spare := sorted(
                    (each for each in others if not self._is_expected(each.place)), key=lambda each: each.time
                )
            ):
                return
            self._spare[key] = spare[::-1]
        spare = self._spare[key]
        while spare and spare[-1].execution_id in self.used:
            spare.pop()
        yield from self._each_reserved(spare[: -_MOST_TRIED - 1 : -1], record)

    def _each_reserved(self, entries: list[Entry], record: AttemptRecord) -> Iterator[Entry]:
        for entry in entries:
            if entry.execution_id in self._being_tried or self._is_held(entry, record):
                continue
            self._being_tried.add(entry.execution_id)
            try:
                yield entry
            finally:
                self._being_tried.discard(entry.execution_id)

    def _is_held(self, entry: Entry, asking: AttemptRecord) -> bool:
        """Whether other work of this run, which still counts, has made the entry or taken it."""
        history = self._history
        holder = history.takers.get(entry.execution_id) or history.attempts.get(entry.execution_id)
        if holder is None or (holder.instance, holder.state, holder.part) == (
            asking.instance,
            asking.state,
            asking.part,
        ):
            return False
        if holder.status is None:
            return holder.epoch == history.epoch
        instance = history.instances[holder.instance]
        state = instance.states[holder.state]
        if not _is_in_use(instance, holder.state):
            return False
        if not holder.part:
            return state.result is holder
        parts = state.own_parts()
        part = parts.items.get(holder.part) or parts.rounds.get(holder.part) or parts.workers.get(holder.part)
        return part is not None and part.execution_id == holder.execution_id and self._is_listed(state, holder.part)

    def _is_listed(self, state: StateRecord, part: str) -> bool:
        item = base_of(part.partition("/")[0])
        if state in self._lists:
            return item in self._lists[state]
        return state.parts is None or item not in (state.parts.unlisted or ())

    def _is_expected(self, place: Place) -> bool:
        """Whether this run may yet look something up at a place."""
        if digest(place) in self._looked_up:
            return False
        instance: InstanceRecord | None = self._history.top
        for name, part in place:
            if instance is None:
                return True
            if name not in instance.outline:
                return False
            state = instance.states[name]
            if state.outcome is not None or not self._is_listed(state, part):
                return False
            instance = (state.instances or {}).get(part)
        return True


def _is_in_use(instance: InstanceRecord, state: str) -> bool:
    if state not in instance.outline or not instance.is_current:
        return False
    return instance.parent is None or _is_in_use(instance.parent, instance.state)
