"""What a state has to show: its outcome, the basis of that, and its finished items, rounds and workers.

The plan and the journal's fold each keep a ledger for every state. They change it only through these methods, which is
why they agree.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Literal

import attrs
import msgspec

from tricobbler._base.basis import NO_BASIS, Basis, Fact, Fingerprint
from tricobbler._base.values import ErrorInfo, Feedback

SettledStatus = Literal["succeeded", "failed", "skipped"]
SkipCause = Literal["when", "dependency", "failure", "final", "handler", "answer"]
"""Why a state was skipped: its condition; a dependency that was skipped, or that failed; a final state; nothing to
handle; or the choice that was made at its suspension."""


class StateOutcome(msgspec.Struct, frozen=True, gc=False):
    """How a state has settled. `by` is the final state that skipped it."""

    status: SettledStatus
    result_id: str | None = None
    reason: str | None = None
    error: ErrorInfo | None = None
    cause: SkipCause | None = None
    by: str | None = None

    @property
    def is_failure(self) -> bool:
        """Whether the state failed, or was skipped because something did."""
        return self.status == "failed" or self.cause in ("failure", "answer")

    @property
    def failure_message(self) -> str | None:
        """What a handler is told, if the state failed."""
        if self.status != "failed" or self.error is None:
            return None
        return self.error.message or self.error.type


class Part(msgspec.Struct, frozen=True, gc=False):
    """How an item, a round or a worker ended. A worker that never started has no execution id."""

    execution_id: str | None
    error: ErrorInfo | None = None
    basis: Basis = NO_BASIS


def round_key(base: str, number: int) -> str:
    """The key of a round of an item or, if `base` is empty, of the state itself."""
    return f"{base}@{number}"


def base_of(key: str) -> str:
    """The item's key, or "", in the key of a round. Any other key is its own."""
    return key.partition("@")[0]


@attrs.define
class Parts:
    """A state's items and rounds by key, and its workers by ticket."""

    items: dict[str, Part] = attrs.Factory(dict)
    """Every item that has succeeded, and those of the present list that have failed."""
    unlisted: frozenset[str] | None = None
    """The finished items that the present list no longer holds. None while the state has no list."""
    workers: dict[str, Part] = attrs.Factory(dict)
    """Every worker that has succeeded, and those that have failed while their supervisor may still ask for them."""
    admitted: dict[str, set[str]] = attrs.Factory(dict)
    """The tickets that each supervisor has been granted. A supervisor is an item's or a round's key, or ""."""
    rounds: dict[str, Part] = attrs.Factory(dict)
    """How each round last ended. Those past the end of a loop are kept, since `until` may be edited again."""

    def open_list(self, stale: Iterable[str], unlisted: Iterable[str]) -> None:
        """The state has worked out its list. Items that are stale, or have failed before, run again."""
        self.drop(stale)
        self.items = {key: part for key, part in self.items.items() if part.error is None}
        self.unlisted = frozenset(unlisted)

    def listed(self) -> list[Part]:
        """The items of the present list that have ended."""
        if self.unlisted is None:
            return []
        return [part for key, part in self.items.items() if key not in self.unlisted]

    def keep_worker(self, ticket: str, part: Part, supervisor: str) -> None:
        """A worker has ended."""
        if part.error is None or ticket in self.admitted.get(supervisor, ()):
            self.workers[ticket] = part

    def admit(self, supervisor: str, tickets: Iterable[str]) -> None:
        """A supervisor is granted these workers."""
        self.admitted.setdefault(supervisor, set()).update(tickets)

    def release(self, supervisor: str) -> None:
        """A supervisor ended by itself: its next attempt counts afresh and runs the failed workers again."""
        for ticket in self.admitted.pop(supervisor, ()):
            worker = self.workers.get(ticket)
            if worker is not None and worker.error is not None:
                del self.workers[ticket]

    def drop(self, keys: Iterable[str]) -> None:
        """Forget these items, rounds and workers."""
        for key in keys:
            self.items.pop(key, None)
            self.workers.pop(key, None)
            self.rounds.pop(key, None)

    def keys(self) -> list[str]:
        """The key of every item and round, and the ticket of every worker."""
        return [*self.items, *self.rounds, *self.workers]

    def all(self) -> dict[str, Part]:
        """Every item, round and worker."""
        return self.items | self.rounds | self.workers

    def copy(self) -> "Parts":
        """A copy that changes on its own."""
        admitted = {supervisor: set(tickets) for supervisor, tickets in self.admitted.items()}
        return Parts(dict(self.items), self.unlisted, dict(self.workers), admitted, dict(self.rounds))


class Ledger(msgspec.Struct, eq=False):
    """One state's outcome and what it rests on."""

    name: str
    outcome: StateOutcome | None = None
    basis: Basis = NO_BASIS
    """What the outcome rests on or, while there is none, the work or the question that is under way."""
    feedback: tuple[Feedback, ...] = ()
    """The failures that a repair has sent it, until it succeeds."""
    parts: Parts | None = None
    deciding: Basis = NO_BASIS
    """What its `when`, `for_each` or question read of files, and of what its instance is given."""

    @property
    def result_id(self) -> str | None:
        """The execution id of its result, if it has one."""
        return self.outcome.result_id if self.outcome else None

    def own_parts(self) -> Parts:
        """Its items and workers. Most states have none, so this is made on first use."""
        if self.parts is None:
            self.parts = Parts()
        return self.parts

    def settle(self, outcome: StateOutcome, basis: Basis) -> None:
        """Take an outcome. It rests on `basis`, and on whatever the items of its list rest on."""
        if self.deciding:
            basis |= self.deciding
        if self.parts is not None:
            basis = basis.union(*{item.basis for item in self.parts.listed()})
        self.outcome = outcome
        self.basis = basis
        if outcome.status == "succeeded":
            self.feedback = ()

    def withdraw(self) -> None:
        """Give the outcome up. Finished items and workers stay, since each has a basis of its own."""
        self.outcome = None
        self.basis = self.deciding = NO_BASIS
        if self.parts is not None:
            self.parts.unlisted = None
            for supervisor in list(self.parts.admitted):
                self.parts.release(supervisor)


Ledgers = Mapping[str, Ledger]


class Sources(msgspec.Struct, frozen=True, gc=False):
    """The states that one state's turn depends on: those in its `depends_on`, and those whose failures it handles."""

    needs: Collection[str] = ()
    handles: Collection[str] = ()
    choices: Collection[Collection[str]] = ()
    """If it has an `any`: the states that each of its inputs may come from."""

    def rested_on(self, ledgers: Ledgers) -> Collection[str]:
        """The needs that count. Of an `any`, those after the one that is taken do not."""
        if not self.choices:
            return self.needs
        counted = set()
        for choice in self.choices:
            for name in choice:
                counted.add(name)
                if ledgers[name].result_id is not None:
                    break
        return counted


def turn_basis(ledgers: Ledgers, sources: Sources, fingerprint: Fingerprint) -> Basis:
    """What a state's own work rests on from its start: its definition, and its sources as they are now."""
    facts = [Fact("definition", "state", fingerprint)]
    for name in sources.rested_on(ledgers):
        facts.append(Fact("dependency", name, ledgers[name].result_id))
    for name in sources.handles:
        facts.append(failure_fact(ledgers[name]))
    return frozenset(facts)


def skip_basis(ledgers: Ledgers, sources: Sources, fingerprint: Fingerprint, outcome: StateOutcome) -> Basis:
    """What a skip rests on. Deciding it again costs nothing, so it stands only while no source moves at all."""
    facts = set(turn_basis(ledgers, sources, fingerprint))
    for name in (*sources.needs, *sources.handles):
        facts.add(status_fact(ledgers[name]))
    if outcome.by is not None:
        facts.add(Fact("final", outcome.by, ledgers[outcome.by].result_id))
    return frozenset(facts)


def failure_fact(source: Ledger) -> Fact:
    """Whether a state has failed, and with what message."""
    return Fact("failure", source.name, source.outcome.failure_message if source.outcome else None)


def status_fact(source: Ledger) -> Fact:
    """How a state has settled, if it has."""
    return Fact("status", source.name, source.outcome.status if source.outcome else None)
