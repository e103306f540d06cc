"""The plan's bookkeeping: a node for each state, and a job for each thing that is attempted."""

from typing import Literal

import attrs

from tricobbler._base.ledger import Ledger
from tricobbler._base.records import Role, StateRecord, StateStatus
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest.policies import StatePolicy
from tricobbler._plan.messages import Start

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


@attrs.define(eq=False, kw_only=True)
class Node(Ledger):
    """A state. It is `running` from its turn on, also while it queues or waits to try again.

    A node that is `pending` and has an outcome has kept that from before, and is compared with the present at its turn.
    """

    policy: StatePolicy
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
    next_attempt: dict[str, int] = attrs.Factory(dict)
    fan_out: FanOut | None = None
    queued_workers: int = 0

    def recall(self, past: StateRecord) -> None:
        """Take over what earlier owners of the run left."""
        self.outcome = past.outcome
        self.basis = past.basis
        self.deciding = past.deciding
        self.feedback = past.feedback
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


@attrs.define(eq=False)
class Job:
    """A state's own work, an item or a worker, through all of its attempts."""

    node: Node
    role: Role | Literal["evaluate"]
    agent_id: str | None = None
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
    is_cancelled: bool = False
