"""Reading the names of inner states: `contract.3/terms` in one instance, and `contract/terms` in every one.

A state's own name may hold dots and slashes, so a name is only ever split where the states at hand allow it.
"""

import re
from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from tricobbler._base.outline import StateEntry
from tricobbler._base.records import InstanceRecord, StateRecord

_LAST_NUMBER = re.compile(r"(.+)\.([0-9]{1,18})", re.DOTALL)
_MOST_NUMBERS = 2
"""An item's and a round's."""


class Reading(NamedTuple):
    """One way to read a name: a state, the numbers that pick among its instances, and a name inside those."""

    state: str
    numbers: tuple[int, ...]
    rest: str

    def means(self, instance: InstanceRecord) -> bool:
        """Whether the name leads into this instance."""
        return instance.state == self.state and instance.numbers[: len(self.numbers)] == self.numbers


def numbered(name: str, states: Container[str]) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The ways to read `contract.3` as a state and its numbers."""
    numbers: tuple[int, ...] = ()
    while True:
        if name in states:
            yield name, numbers
        found = _LAST_NUMBER.fullmatch(name)
        if found is None or len(numbers) == _MOST_NUMBERS:
            return
        name, numbers = found[1], (int(found[2]), *numbers)


def readings(name: str, states: Container[str]) -> Iterator[Reading]:
    """The ways in which a name leads into one of these states. A state of exactly that name wins, and leaves none."""
    if name in states:
        return
    for slash in re.finditer("/", name):
        for state, numbers in numbered(name[: slash.start()], states):
            yield Reading(state, numbers, name[slash.end() :])


def names_inside(names: Iterable[str], states: Container[str], instance: InstanceRecord) -> set[str]:
    """What these names come to inside an instance of one of `states`."""
    return {reading.rest for name in names for reading in readings(name, states) if reading.means(instance)}


class Located(NamedTuple):
    """A state, with the instance that it is in."""

    instance: InstanceRecord
    state: StateRecord

    @property
    def name(self) -> str:
        """As the whole run names it."""
        return self.instance.name_of(self.state.name)

    @property
    def entry(self) -> StateEntry | None:
        """What is known of its definition, unless it has left the manifest."""
        return self.instance.outline.get(self.state.name)


def find(instance: InstanceRecord, name: str) -> list[Located]:
    """Every state that a name means."""
    if name in instance.states:
        return [Located(instance, instance.states[name])]
    found = []
    for reading in readings(name, instance.states):
        for inner in instance.states[reading.state].current_instances():
            if reading.means(inner):
                found += find(inner, reading.rest)
    return found


def every_state(instance: InstanceRecord) -> Iterator[Located]:
    """The states in plan order, each followed by those of its instances."""
    for name in instance.outline:
        state = instance.states[name]
        yield Located(instance, state)
        for inner in state.current_instances():
            yield from every_state(inner)


def some_names(instance: InstanceRecord) -> Iterator[str]:
    """Names to suggest: the top level's, and then the inner ones, each also as it is meant for every instance."""
    yield from instance.outline
    for inner, state in every_state(instance):
        if inner is not instance:
            yield from (inner.pattern_of(state.name), inner.name_of(state.name))
