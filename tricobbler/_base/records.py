"""What is known of a run's attempts and states. The store reads these from the journal; a plan starts from them."""

from collections.abc import Iterable, Mapping
from typing import Literal

import attrs

from tricobbler._base.plain import EMPTY
from tricobbler._base.values import ErrorInfo, Feedback

StateStatus = Literal["pending", "running", "waiting", "succeeded", "failed", "skipped", "cancelled"]
RunStatus = Literal["succeeded", "partial", "failed", "suspended", "waiting", "stopped"]
AttemptStatus = Literal["succeeded", "failed", "cancelled"]
Role = Literal["agent", "item", "worker", "gather", "answer", "fault"]
"""What an attempt does. The last three need no agent: they collect the items' results, take a person's answer, and
record that a `when`, a `for_each` or a question failed."""
Choice = Literal["retry", "skip", "restart_stage", "abort"]
"""The answers to a suspension."""
SkipCause = Literal["when", "dependency", "failure", "final", "handler", "answer"]

NOTHING: frozenset[str] = frozenset()


@attrs.define
class PartResult:
    """How an item or a worker ended, and the states whose results it rests on."""

    execution_id: str | None
    error: ErrorInfo | None = None
    read: frozenset[str] = NOTHING
    line: int = 0
    """The journal line that committed it."""


@attrs.define
class Parts:
    """A state's finished items and workers by key, and the workers that each of its supervisors has been granted."""

    finished: dict[str, PartResult] = attrs.Factory(dict)
    admitted: dict[str, set[str]] = attrs.Factory(dict)

    def keep(self, key: str, result: PartResult, supervisor: str | None) -> None:
        """Remember a success for reuse, and a worker's failure for as long as its supervisor may ask for it again."""
        if result.error is None or (supervisor is not None and key in self.admitted.get(supervisor, ())):
            self.finished[key] = result

    def release(self, supervisor: str) -> None:
        """A supervisor ended by itself: its next attempt counts afresh and runs the failed workers again."""
        for key in self.admitted.pop(supervisor, ()):
            if key in self.finished and self.finished[key].error is not None:
                del self.finished[key]

    def release_all(self) -> None:
        """The state has new work, so none of its supervisors goes on where it left off."""
        for supervisor in list(self.admitted):
            self.release(supervisor)

    def drop(self, keys: Iterable[str]) -> None:
        """Forget superseded parts."""
        for key in keys:
            self.finished.pop(key, None)

    def read(self) -> frozenset[str]:
        """The states that the remembered parts rest on."""
        return NOTHING.union(*(part.read for part in self.finished.values()))

    def copy(self) -> "Parts":
        """A copy that changes on its own."""
        return Parts(dict(self.finished), {supervisor: set(keys) for supervisor, keys in self.admitted.items()})


@attrs.define
class AttemptRecord:
    """One attempt. `status` is None until it is committed."""

    execution_id: str
    state: str
    attempt: int
    role: Role
    part: str
    item: int | None
    parent: str | None
    agent_id: str | None
    epoch: int
    started: float
    inputs: Mapping[str, str]
    fingerprint: Mapping[str, str]
    status: AttemptStatus | None = None
    error: ErrorInfo | None = None
    duration: float | None = None
    read: tuple[str, ...] = ()
    missed: tuple[str, ...] = ()
    """The states that it found to have no result."""
    parameters: Mapping[str, str] = EMPTY
    """A digest of each parameter that the agent asked for while it ran."""
    checksum: str = ""
    size: int = 0
    """The bytes of the attachment that the checksum covers."""
    pickle_size: int = 0
    tokens: tuple[int, int, int, int] = (0, 0, 0, 0)
    """Prompt tokens, completion tokens, requests, and requests without figures."""


@attrs.define
class StateRecord:
    """One state, as of the last journal line."""

    name: str
    status: StateStatus = "pending"
    reason: str | None = None
    error: ErrorInfo | None = None
    cause: SkipCause | None = None
    by: str | None = None
    """The final state that skipped this one."""
    result: AttemptRecord | None = None
    """The attempt whose result stands."""
    fingerprint: Mapping[str, str] = EMPTY
    attempts: list[AttemptRecord] = attrs.Factory(list)
    parts: Parts | None = None
    read: frozenset[str] = NOTHING
    feedback: tuple[Feedback, ...] = ()
    last_failure: ErrorInfo | None = None
    """The error of the last attempt, while nothing has been done about it."""
    reset_at: int = 0
    """How many of `attempts` came before the last reset."""
    begun_at: int = 0
    """The journal line at which its present outcome began, or 0."""
    changed_at: int = 0
    """The journal line that last gave it a result or took one away."""
    generation: int = 0
    """How often a result of this state has been superseded."""
    question: int = 0
    """How often a wait state's question has been withdrawn."""
    asked: float | None = None
    items: int | None = None

    @property
    def unsure(self) -> bool:
        """Whether an agent's last attempt was cut off, so that nobody knows how much of it happened."""
        last = {attempt.part: attempt for attempt in self.attempts[self.reset_at :] if attempt.agent_id is not None}
        return any(attempt.status in (None, "cancelled") for attempt in last.values())
