"""Which cache entry is whose.

Equal pieces of work are separate samples, so no run uses an entry in two places. An entry is first of all for the place
that made it. Another may take it once that place is gone or has done other work, as after a renaming.

Who takes which depends on who asks first, so the taker then has the entry too, and finds it as its own in later runs.
When two places that have one entry meet in a run, the second to ask computes afresh. It takes no other place's entry,
which could be one that it has met before. So places that have run together never have the same entry again, and a run
that is repeated hits everywhere, in any order.

A place whose entry has expired, is damaged or fails a check looks for a spare one, as a new place does.
"""

from collections import Counter
from collections.abc import Collection, Generator, Iterator
from contextlib import contextmanager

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
        self.used: dict[str, str] = {}
        """The entries that were taken or made since then, each with the digest of the place that did so."""
        self._history = history
        self._looked_up: set[str] = set()
        self._lists: dict[StateRecord, Collection[str]] = {}
        self._spare: dict[str, list[Entry]] = {}
        self._being_tried: Counter[str] = Counter()

    def note_list(self, state: StateRecord, keys: Collection[str] | None) -> None:
        """The keys of a state's items are known or, with None, no longer needed."""
        if keys is None:
            self._lists.pop(state, None)
        else:
            self._lists[state] = set(keys)

    def candidates(self, shelf: Shelf, key: str, record: AttemptRecord, place: str) -> Generator[Entry, None, None]:
        """The entries that an attempt may try, its own place's first. Ask `is_held` again before taking one."""
        self._looked_up.add(place)
        own = shelf.at(place)
        with self._reserving(own):
            yield from (entry for entry in own if not self.is_held(entry, record, place))
        # Asked anew, since another place may have taken one while this one was loading it.
        if any(self.is_held(entry, record, place) for entry in own):
            return
        for entry in self._oldest_spares(shelf, key, place):
            if entry.execution_id not in self._being_tried and not self.is_held(entry, record, place):
                with self._reserving([entry]):
                    yield entry

    def _oldest_spares(self, shelf: Shelf, key: str, place: str) -> list[Entry]:
        """The oldest entries that no place of this run is still to ask for."""
        if key not in self._spare:
            others = [entry for other in shelf.places() if other != place for entry in shelf.at(other)]
            awaited = {entry.execution_id for entry in others if self._is_expected(entry.place)}
            free = {entry.execution_id: entry for entry in others if entry.execution_id not in awaited}
            if not free:
                return []
            self._spare[key] = sorted(free.values(), key=lambda entry: entry.time)[::-1]
        spare = self._spare[key]
        while spare and spare[-1].execution_id in self.used:
            spare.pop()
        return spare[: -_MOST_TRIED - 1 : -1]

    @contextmanager
    def _reserving(self, entries: list[Entry]) -> Iterator[None]:
        """Meanwhile, these entries are tried only by the places that have them."""
        ids = [entry.execution_id for entry in entries]
        self._being_tried.update(ids)
        try:
            yield
        finally:
            for execution_id in ids:
                self._being_tried[execution_id] -= 1
                if self._being_tried[execution_id] == 0:
                    del self._being_tried[execution_id]

    def is_held(self, entry: Entry, asking: AttemptRecord, place: str) -> bool:
        """Whether other work of this run, which still counts, has made the entry or taken it."""
        if entry.execution_id in self.used:
            return self.used[entry.execution_id] != place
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
