"""The plan's bookkeeping: a node for each state, and a job for each thing that is attempted."""

from collections.abc import Collection, Hashable, Mapping
from typing import Literal, NamedTuple

import attrs
import msgspec

from tricobbler._base.basis import NO_BASIS, Basis
from tricobbler._base.ledger import Ledger
from tricobbler._base.records import Role, StateRecord, StateStatus
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest.policies import StatePolicy, has_agent
from tricobbler._plan.messages import End, Start

Move = Literal["begin", "ask", "answer", "succeed", "fail", "skip", "cancel", "put back"]

MOVES: dict[tuple[StateStatus, Move], StateStatus] = {
    ("pending", "begin"): "running",
    ("pending", "skip"): "skipped",
    ("pending", "succeed"): "succeeded",  # Only with an outcome that it has kept from before.
    ("pending", "fail"): "failed",  # The same.
    ("running", "ask"): "waiting",
    ("running", "succeed"): "succeeded",
    ("running", "fail"): "failed",
    ("running", "skip"): "skipped",  # Its condition is false.
    ("running", "cancel"): "cancelled",
    ("running", "put back"): "pending",  # It waits for a repair, or the run ended before its first attempt.
    ("waiting", "answer"): "running",
    ("waiting", "put back"): "pending",  # An earlier group opens again, as in the three below.
    ("succeeded", "put back"): "pending",
    ("failed", "put back"): "pending",
    ("skipped", "put back"): "pending",
    ("failed", "skip"): "skipped",  # The choice at a critical state's suspension, as in the next.
    ("skipped", "skip"): "skipped",
}
"""Every way in which a state's status may change."""

SETTLING: dict[str, Move] = {"succeeded": "succeed", "failed": "fail", "skipped": "skip"}
"""The move that leads to each outcome. A state with one of these statuses has settled."""
_LONGEST_STORY = 40


class BrokenInvariant(AssertionError):
    """The plan has a bug. The message tells how the state got there."""


def attempt_series(role: str, part: str) -> str:
    """What attempts are counted by. A worker's repeats of the same work count on from each other."""
    if role == "worker" and "#" in part:
        return part.rpartition("#")[0]
    return part


class AgentLimit(NamedTuple):
    """How many attempts of an agent may run at once. All that have one `key` count together, in any instance."""

    key: Hashable
    most: int


def slot_name(policy: StatePolicy) -> str:
    """The name of the limit that a state's work counts against. A body has its own, which no agent's id can spell."""
    return policy.agent_id if has_agent(policy) else f"\0{policy.name}"


Rank = tuple[int, ...]
"""A job's place in the queue. Inside an instance it begins with the rank of the job that has entered."""


@attrs.define(eq=False)
class Lane:
    """One plan's share of the run's slots. `instance` is the number of the plan's instance."""

    instance: int
    rank: Rank
    limits: Mapping[str, AgentLimit]
    queued: int = 0
    used: int = 0
    entered: int = 0
    """How many of its jobs are inside an instance whose plan has not ended."""
    is_closed: bool = False
    """Whether the plan is ending, so that none of its jobs gets a slot any more."""


@attrs.define(eq=False)
class Loop:
    """How far a state, or one of its items, has got with its rounds. `base` is the item's key, or ""."""

    base: str
    step: Literal["work", "ask", "answer", "judge", "conclude"] = "work"
    number: int = 0
    previous: str | None = None
    result: str | None = None
    """The execution id of this round's result, once it has one."""
    is_reused: bool = False
    """Whether that result is from an earlier pass."""
    ended: int = 0
    """How many rounds have ended, well or not."""
    rests: Basis = NO_BASIS
    error: ErrorInfo | None = None
    retryable: bool = True
    halts_list: bool = False


@attrs.define(eq=False)
class FanOut:
    """One pass over a `for_each` list."""

    results: list[str | None]
    failures_allowed: int
    unsettled: int = 0
    failures: dict[int, ErrorInfo] = attrs.Factory(dict)
    halted_by: ErrorInfo | None = None
    """The failure after which no more items start."""
    unstarted: int = 0


class Node(Ledger, kw_only=True):
    """A state. It is `running` from its turn on, also while it queues or waits to try again.

    A node that is `pending` and has an outcome has kept that from before, and is compared with the present at its turn.
    """

    policy: StatePolicy
    lane: Lane
    index: int
    group: int
    retries_left: int
    status: StateStatus = "pending"
    story: tuple[Move, ...] = ()
    """Its latest moves."""
    unmet: int = 0
    """How many of its dependencies have not settled."""
    has_attempted: bool = False
    """Whether an attempt is on record since its turn came."""
    told: tuple[Feedback, ...] = ()
    """What its attempts are told: the failures that it handles, and then its feedback."""
    next_attempt: dict[str, int] = msgspec.field(default_factory=dict)
    fan_out: FanOut | None = None
    queued_workers: int = 0
    to_set: Collection[str] = ()
    """The keys of the items, or "" for the state itself, that take a value which was set in place of running."""

    def recall(self, past: StateRecord) -> None:
        """Take over what earlier owners of the run left."""
        self.outcome = past.outcome
        self.basis = past.basis
        self.deciding = past.deciding
        self.feedback = past.feedback
        self.to_set = tuple(past.set_files or ())
        self.parts = past.parts.copy() if past.parts else None
        for attempt in past.attempts:
            self.next_attempt[attempt_series(attempt.role, attempt.part)] = attempt.attempt + 1

    @property
    def is_settled(self) -> bool:
        """Whether it has had its turn, and has an outcome."""
        return self.status in SETTLING

    def move(self, move: Move) -> None:
        """Change the status. Nothing else does."""
        self.story = (*self.story[-_LONGEST_STORY:], move)
        status = MOVES.get((self.status, move))
        if status is None:
            raise self.broken(f"cannot {move} while it is {self.status}")
        self.status = status

    def check(self) -> None:
        """Raise BrokenInvariant unless the status fits the ledger."""
        if self.is_settled and (self.outcome is None or self.outcome.status != self.status):
            raise self.broken(f"is {self.status}, but its outcome is {self.outcome}")
        if self.outcome is not None and not self.is_settled and self.status != "pending":
            raise self.broken(f"is {self.status}, but still has the outcome {self.outcome}")
        if self.outcome is not None and not self.basis:
            raise self.broken("has an outcome without a basis")
        if self.fan_out is not None and self.status != "running":
            raise self.broken(f"is {self.status} in the middle of its list")

    def broken(self, what: str) -> BrokenInvariant:
        """The error for an invariant that does not hold."""
        return BrokenInvariant(f"state {self.name!r} {what}; its story: {', '.join(self.story) or 'no move yet'}")


class Job(msgspec.Struct, eq=False):
    """A state's own work, an item or a worker, through all of its attempts and rounds."""

    node: Node
    role: Role | Literal["evaluate"]
    agent_id: str | None = None
    """As `slot_name` gives it."""
    part: str = ""
    item: int | None = None
    supervisor: Start | None = None
    error: ErrorInfo | None = None
    """For `fault`, what to record. Otherwise the error of its last attempt."""
    failures: int = 0
    start: Start | None = None
    """The attempt that is running."""
    is_queued: bool = False
    holds_slot: bool = False
    holds_place: bool = False
    """Whether it counts against its agent's limit."""
    is_cancelled: bool = False
    rank: Rank = ()
    loop: Loop | None = None
    entered: int | None = None
    """The number of the instance that its attempt has entered."""
    parks_with: End | None = None
    """For a supervisor that is cancelled because its workers are parked: what they wait for."""

    def __lt__(self, other: "Job") -> bool:
        """In the queue only ranks count."""
        return False
