"""What is known of a run's attempts and states. The store reads these from the journal; a plan starts from them."""

import operator
import struct
from collections.abc import Mapping
from typing import Literal, NamedTuple

import attrs
import msgspec

from tricobbler._base.basis import Basis, Fingerprint
from tricobbler._base.ledger import Ledger
from tricobbler._base.outline import Outline
from tricobbler._base.values import ErrorInfo, Usage

FORMAT = 2
"""The run format that this release writes."""

StateStatus = Literal["pending", "running", "waiting", "succeeded", "failed", "skipped", "cancelled"]
RunStatus = Literal["succeeded", "partial", "failed", "suspended", "waiting", "stopped"]
AttemptStatus = Literal["succeeded", "failed", "cancelled"]
Role = Literal["agent", "item", "worker", "gather", "answer", "fault", "conclude", "set"]
"""What an attempt does. The last five need no agent: they collect the items' results, take a person's answer, record
that a `when`, a `for_each` or a question failed, end a loop as its last round did, and take a value that was set."""
Choice = Literal["retry", "skip", "restart_stage", "abort"]
"""What a handler may choose at a suspension."""


class Tokens(NamedTuple):
    """What model requests have used. `unreported` counts the requests whose replies had no figures."""

    prompt: int = 0
    completion: int = 0
    requests: int = 0
    unreported: int = 0
    cached: int = 0
    reasoning: int = 0
    dollars: float = 0
    priced: int = 0
    """How many of the requests `dollars` covers."""

    def plus(self, other: "Tokens") -> "Tokens":
        """The sum of both."""
        return Tokens._make(map(operator.add, self, other))

    def as_usage(self) -> Usage:
        """The public form."""
        if not self.requests:
            return _NO_USAGE
        cost = round(self.dollars, 12) if self.priced == self.requests else None
        if self.unreported == self.requests:
            return Usage(None, None, None, self.requests, self.unreported, None, None, cost)
        total = self.prompt + self.completion
        return Usage(
            self.prompt, self.completion, total, self.requests, self.unreported, self.cached, self.reasoning, cost
        )


_NO_TOKENS = Tokens()
_NO_USAGE = Usage()
_NO_OUTLINE = Outline()
_SEAL = struct.Struct("dQQ??")
_LARGEST = 2**63 - 1


class AttemptRecord(msgspec.Struct, kw_only=True, eq=False, gc=False):
    """One attempt. `status` is None until it is committed."""

    execution_id: str
    state: str
    attempt: int
    role: Role
    part: str
    """An item's or a round's key, or a worker's ticket. It is empty for the state's own attempts."""
    item: int | None
    parent: str | None
    agent_id: str | None
    epoch: int
    started: float
    inputs: Mapping[str, str]
    fingerprint: Fingerprint
    basis: Basis
    """What it began with, and all that it has read since."""
    instance: int = 0
    """The number of the instance that its state is in. The top level has 0."""
    within: str | None = None
    """The attempt that ran that instance at the time."""
    round: int | None = None
    opens: int | None = None
    """The number of the instance that it runs, if it has entered one."""
    cached_from: str | None = None
    """`RUN/ID` of the attempt whose result it has taken from the cache."""
    status: AttemptStatus | None = None
    error: ErrorInfo | None = None
    read: tuple[str, ...] = ()
    sealed: bytes = b""
    """What `seal` was given. As separate fields that would be a sixth of all that a run keeps for an item."""
    modules: Mapping[str, str] | None = None
    """The file of each of the user's modules that its pickle names, from the workflow's folder."""
    tokens: Tokens = _NO_TOKENS

    def seal(
        self, duration: float, size: int, pickle_size: int, checksum: str, is_parked: bool, is_in_items: bool
    ) -> None:
        """Take the figures of its commit."""
        try:
            digest = bytes.fromhex(checksum)
        except ValueError:  # No file has such a checksum, and none has an empty one.
            digest = b""
        self.sealed = (
            _SEAL.pack(duration, min(size, _LARGEST), min(pickle_size, _LARGEST), is_parked, is_in_items) + digest
        )

    @property
    def duration(self) -> float | None:
        """Its seconds, once it is committed."""
        return _SEAL.unpack_from(self.sealed)[0] if self.sealed else None

    @property
    def size(self) -> int:
        """The bytes of the attachment that the checksum covers."""
        return _SEAL.unpack_from(self.sealed)[1] if self.sealed else 0

    @property
    def pickle_size(self) -> int:
        """The bytes of the pickle at the attachment's start."""
        return _SEAL.unpack_from(self.sealed)[2] if self.sealed else 0

    @property
    def is_parked(self) -> bool:
        """Whether it was cancelled only because its instance has to wait."""
        return _SEAL.unpack_from(self.sealed)[3] if self.sealed else False

    @property
    def is_in_items(self) -> bool:
        """Whether it is a list that leaves its results in its items' attachments."""
        return _SEAL.unpack_from(self.sealed)[4] if self.sealed else False

    @property
    def checksum(self) -> str:
        """The attachment's SHA-256."""
        return self.sealed[_SEAL.size :].hex()

    @property
    def worker(self) -> str:
        """Its agent's id if it is a worker, as a fact names it."""
        return (self.agent_id or "") if self.role == "worker" else ""

    @property
    def was_interrupted(self) -> bool:
        """Whether a crash of the run or a cancellation came before its end."""
        return self.status is None or self.status == "cancelled"

    @property
    def was_cut_off(self) -> bool:
        """Whether it was interrupted, killed or out of time, so that nobody knows how much of it happened."""
        if self.is_parked:
            return False
        return self.was_interrupted or (self.error is not None and self.error.kind in ("crash", "timeout"))


class StateRecord(Ledger):
    """One state, as of the last journal line."""

    status: StateStatus = "pending"
    reason: str | None = None
    result: AttemptRecord | None = None
    """The attempt whose result stands."""
    attempts: list[AttemptRecord] = msgspec.field(default_factory=list)
    withdrawn_attempts: int = 0
    """How many of `attempts` came before its outcome was last withdrawn."""
    last_failure: ErrorInfo | None = None
    """The error of the last attempt, while nothing has been done about it."""
    generation: int = 0
    """How often a result of this state has given way to new work. It is part of the idempotency key."""
    question: int = 0
    """The number of a wait state's present question. An answer to an earlier one is void."""
    asked: float | None = None
    items: int | None = None
    list_name: str | None = None
    set_files: dict[str, str] | None = None
    """The values that it, under "", or its items are to take in place of running."""
    cached: int = 0
    """How many attempts of it, and of its instances, were taken from the cache."""
    tokens: Tokens = _NO_TOKENS
    """Of all of its attempts, workers and instances."""
    instances: "dict[str, InstanceRecord] | None" = None
    """By the key of the item, the round or the worker, or "" for the state's own."""
    worker_places: dict[str, int] | None = None
    """Each worker's number, by ticket, in the order in which they first began."""

    def current_instances(self) -> "list[InstanceRecord]":
        """The instances that belong to its present work, in order."""
        if not self.instances:
            return []
        return sorted((each for each in self.instances.values() if each.is_current), key=lambda each: each.numbers)

    @property
    def error(self) -> ErrorInfo | None:
        """The error that it has settled with."""
        return self.outcome.error if self.outcome else None

    @property
    def current_attempts(self) -> list[AttemptRecord]:
        """The attempts at its present work."""
        return self.attempts[self.withdrawn_attempts :]

    @property
    def was_cut_off(self) -> bool:
        """Whether any work that is still to be done had its last attempt cut off."""
        last = {attempt.part: attempt for attempt in self.current_attempts if attempt.agent_id is not None}
        if self.status == "succeeded":  # Only an item that was allowed to fail can be left.
            return any(attempt.role == "item" and attempt.was_cut_off for attempt in last.values())
        return any(attempt.was_cut_off for attempt in last.values())


@attrs.define(eq=False)
class InstanceRecord:
    """One use of a body or of a workflow's file, as of the last journal line. The top level has the number 0."""

    number: int
    parent: "InstanceRecord | None" = None
    state: str = ""
    """The enclosing state, which is one of the parent's."""
    key: str = ""
    worker: str = ""
    """The agent's id, if it is a worker's."""
    place: int | None = None
    """Its item's index, or its place among the state's workers."""
    round: int | None = None
    outline: Outline = _NO_OUTLINE
    states: dict[str, StateRecord] = attrs.Factory(dict)
    attempt: AttemptRecord | None = None
    """The attempt that last entered it."""
    revision: int = 0
    """How often outcomes have been withdrawn in it."""
    is_current: bool = True
    """False once its item has left the list, or its state has ended without it."""
    is_void: bool = False
    """Whether a repair or a redo has asked for all of it again."""

    @property
    def numbers(self) -> tuple[int, ...]:
        """What tells it from the state's other instances."""
        return tuple(number for number in (self.place, self.round) if number is not None)

    @property
    def name(self) -> str:
        """Such as `contract.3`. The top level has none."""
        if self.parent is None:
            return ""
        return ".".join([self.parent.name_of(self.state), *map(str, self.numbers)])

    def name_of(self, state: str) -> str:
        """One of its states, as the whole run names it."""
        return state if self.parent is None else f"{self.name}/{state}"

    def pattern_of(self, state: str) -> str:
        """The name that means this state in every instance."""
        return state if self.parent is None else f"{self.parent.pattern_of(self.state)}/{state}"

    def follow(self, outline: Outline) -> None:
        """Take the states that it has from now on. The records of earlier ones stay."""
        self.outline = outline
        for name in outline:
            if name not in self.states:
                self.states[name] = StateRecord(name)
