"""The plan's bookkeeping: a node for each state, and a job for each thing that is attempted."""

from typing import Literal

import attrs

from tricobbler._base.records import NOTHING, Parts, Role, SkipCause, StateRecord, StateStatus
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest.policies import StatePolicy
from tricobbler._plan.messages import Settle, Start

SETTLED = frozenset({"succeeded", "failed", "skipped", "cancelled"})


def series(role: str, part: str) -> str:
    """What attempts are counted by. A worker's repeats of the same work count on from each other."""
    return (part.rpartition("#")[0] or part) if role == "worker" else part


@attrs.define(eq=False)
class FanOut:
    """One pass over a `for_each` list."""

    results: list[str | None]
    unsettled: int = 0
    failures: dict[int, ErrorInfo] = attrs.Factory(dict)


@attrs.define(eq=False)
class Node:
    """A state. It is `running` from its turn on, also while it queues or waits to try again."""

    name: str
    policy: StatePolicy
    index: int
    group: int
    retries_left: int
    status: StateStatus = "pending"
    unmet: int = 0
    has_started: bool = False
    error: ErrorInfo | None = None
    cause: SkipCause | None = None
    feedback: tuple[Feedback, ...] = ()
    rests_on: frozenset[str] = NOTHING
    """The states that its outcome relies on: those it was given or read, and a final state that skipped it."""
    next_attempt: dict[str, int] = attrs.Factory(dict)
    parts: Parts | None = None
    fan_out: FanOut | None = None
    kept: Settle | None = None
    """An earlier outcome that stands, if nothing has superseded it by the state's turn."""
    queued_workers: int = 0

    def recall(self, past: StateRecord, is_in_doubt: bool) -> None:
        """Take over what earlier owners of the run left."""
        if past.status in ("succeeded", "failed", "skipped"):
            if is_in_doubt:
                self.kept = Settle(self.name, past.status, past.reason, past.error, past.cause)
            else:
                self.status, self.error, self.cause = past.status, past.error, past.cause
        self.feedback = past.feedback
        self.rests_on = past.read | {past.by} if past.by else past.read
        self.next_attempt = {series(each.role, each.part): each.attempt + 1 for each in past.attempts}
        self.parts = past.parts.copy() if past.parts else None

    def own_parts(self) -> Parts:
        """Its items and workers. Most states have none, so the ledger is made on first use."""
        if self.parts is None:
            self.parts = Parts()
        return self.parts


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
    failures: int = 0
    start: Start | None = None
    """The attempt that is running."""
    is_queued: bool = False
    holds_slot: bool = False
    is_cancelled: bool = False
