"""Naming a state or an attempt on the command line."""

from typing import NamedTuple

import click

from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import Located, every_state, find, numbered, some_names
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.text import quote, suggest
from tricobbler._cli import common
from tricobbler._store import layout
from tricobbler._store.context import OpenRun
from tricobbler._store.history import History

target_argument = click.argument("words", metavar="[RUN] [STATE_OR_ATTEMPT]", nargs=-1)


class Target(NamedTuple):
    """What a name means: one state, the same state in several instances, or one attempt."""

    name: str
    states: list[Located]
    attempt: AttemptRecord | None = None

    def as_now(self, history: History) -> "Target":
        """With the instances that have begun since."""
        return self if self.attempt else self._replace(states=find(history.top, self.name) or self.states)

    def attempts(self, history: History) -> list[AttemptRecord]:
        """Its attempts and those in its instances, as they began."""
        own = [self.attempt] if self.attempt else [record for each in self.states for record in each.state.attempts]
        opened = {record.opens for record in own if record.opens is not None}
        inner = [each for number in opened for each in every_state(history.instances[number])]
        found = own + [record for each in inner for record in each.state.attempts]
        return sorted(set(found), key=lambda record: record.started)


def label(history: History, record: AttemptRecord) -> str:
    """An attempt, for people."""
    part = f", worker {record.agent_id}" if record.parent else "" if record.item is None else f", item {record.item}"
    round = "" if record.round is None else f", round {record.round}"
    return f"{history.name_of(record)}{part}{round}, attempt {record.attempt}"


def run_and_target(store: str, words: tuple[str, ...], needs_target: bool = False) -> tuple[OpenRun, Target | None]:
    """A lone word names a run if there is one of that name, and otherwise a state or attempt of the latest run."""
    if len(words) > 2:
        raise UsageError("give at most a run and one state or attempt; put a name that has spaces in quotes")
    run, name = (*words, None, None)[:2]
    if run is not None and name is None and (needs_target or not layout.named_run(store, run)):
        run, name = None, run
    context = common.open_run(store, run)
    return context, None if name is None else _target(context, name)


def _target(context: OpenRun, name: str) -> Target:
    history = context.history
    if states := find(history.top, name):
        return Target(name, states)
    if attempt := history.attempts.get(name) or _numbered_attempt(history.top, name):
        return Target(name, [], attempt)
    fix = suggest(name, some_names(history.top))
    raise UsageError(f"run {context.run_id} has no state or attempt {quote(name)}; {fix}")


class _Findable:
    def __init__(self, top: InstanceRecord) -> None:
        self._top = top

    def __contains__(self, name: object) -> bool:
        return len(find(self._top, str(name))) == 1


def _numbered_attempt(top: InstanceRecord, name: str) -> AttemptRecord | None:
    """The last attempt at the item, the round or the instance in a name such as `contract.3`."""
    for state_name, numbers in numbered(name, _Findable(top)):
        [(_, state)] = find(top, state_name)
        for instance in state.current_instances():
            if instance.numbers == numbers:
                return instance.attempt
        for record in reversed(state.attempts):
            own = tuple(number for number in (record.item, record.round) if number is not None)
            if own[: len(numbers)] == numbers:
                return record
    return None
