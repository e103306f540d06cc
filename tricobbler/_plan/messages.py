"""What a plan is told (events), and what it answers (instructions)."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import attrs
import msgspec

from tricobbler._base.basis import NO_BASIS, Basis
from tricobbler._base.ledger import Part, SettledStatus, SkipCause
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import AttemptStatus, Choice, Role, RunStatus
from tricobbler._base.values import ErrorInfo, Feedback

AttemptKey = tuple[str, str, int]


class Start(msgspec.Struct, frozen=True):
    """Run one attempt, and report `Finished`. `part` is the key of an item, a round or a worker."""

    state: str
    attempt: int
    role: Role = "agent"
    part: str = ""
    feedback: tuple[Feedback, ...] = ()
    item: int | None = None
    agent_id: str | None = None
    """A worker's agent."""
    parent: "Start | None" = None
    """A worker's supervisor."""
    gathered: Sequence[str | None] = ()
    """For `gather`: each item's execution id, or None where it failed."""
    error: ErrorInfo | None = None
    """For `fault`, and for the `conclude` of a loop that has failed: what to record."""
    round: int | None = None
    previous: str | None = None
    """The execution id of the last round's result."""
    rounds: int = 0
    """For `conclude`: how many rounds have ended."""
    rests: Basis = NO_BASIS
    """What `until`, or a round's question, has read."""

    @property
    def key(self) -> AttemptKey:
        """What tells this attempt from every other in the run."""
        return self.state, self.part, self.attempt


@attrs.frozen
class Cancel:
    """End a running attempt. With an `error` it has failed; without, it is cancelled."""

    start: Start
    error: ErrorInfo | None = None


@attrs.frozen
class Evaluate:
    """Work out a state's `when`, `for_each` or question, and report `Evaluated`.

    With a `round` it is that round's question or, given the round's `result`, its `until`.
    """

    state: str
    feedback: tuple[Feedback, ...] = ()
    part: str = ""
    item: int | None = None
    round: int | None = None
    previous: str | None = None
    result: str | None = None


@attrs.frozen
class Timer:
    """Report `event` after `seconds`."""

    seconds: float
    event: "Event"


@attrs.frozen
class Ask:
    """A wait state's question is open."""

    state: str


@attrs.frozen
class Poll:
    """Look once for the answers to these questions, and report `Polled`."""

    states: tuple[str, ...]
    inner: Sequence["Question"] = ()
    """Those that parked instances wait for."""


class Question(NamedTuple):
    """An open question: the number of its instance, and its state there."""

    instance: int
    state: str


@attrs.frozen
class Park:
    """A state can go no further for now, since instances of it are parked."""

    state: str
    status: Literal["waiting", "pending"]
    reason: str


@attrs.frozen
class Leave:
    """The instance that an attempt has entered is over, and the attempt has a slot to finish in."""

    start: Start


class Settle(msgspec.Struct, frozen=True):
    """A state has reached its outcome, or was cancelled on the way to it."""

    state: str
    status: SettledStatus | Literal["cancelled"]
    reason: str | None = None
    error: ErrorInfo | None = None
    cause: SkipCause | None = None
    by: str | None = None


@attrs.frozen
class Listed:
    """A state's list has `count` items, of which `reused` are finished and still stand."""

    state: str
    count: int
    reused: int
    stale: Sequence[str] = ()
    """Its finished items that no longer stand."""
    unlisted: Sequence[str] = ()
    """Finished items that it does not hold. They are kept for a later list."""


@attrs.frozen
class Reset:
    """These states' outcomes are withdrawn, each for its reason, and these items and workers no longer count."""

    reasons: Mapping[str, str] = EMPTY
    feedback: Mapping[str, Sequence[Feedback]] = EMPTY
    dropped: Mapping[str, Sequence[str]] = EMPTY
    same_work: Sequence[str] = ()
    """States that run again only because an attachment was lost, and so keep their idempotency key."""
    void_answers: Sequence[str] = ()
    """Wait states that take no answer that was given so far."""
    void_instances: Sequence[str] = attrs.field(default=(), eq=False)
    """States that keep nothing of what their instances hold."""


@attrs.frozen
class Admit:
    """Record these workers of a batch. None of them has started yet."""

    supervisor: Start
    tickets: tuple[str, ...]


@attrs.frozen
class Deliver:
    """Wake a supervisor with its batch's outcomes, in the order it asked."""

    batch: int
    outcomes: tuple[Part, ...]


@attrs.frozen
class Suspend:
    """Offer a suspension to the handlers, and report `Chosen`. Only a critical state's takes a choice."""

    state: str | None
    reason: str


@attrs.frozen
class End:
    """The run or the instance is over, and nothing in it is running. `redo` names the states that hold a resume up."""

    status: RunStatus
    reason: str | None = None
    redo: Sequence[str] = ()
    questions: Sequence[Question] = attrs.field(default=(), eq=False)
    """Every question that is open in it, at any depth."""
    cause: str | None = attrs.field(default=None, eq=False)
    """The state whose failure says most about why it did not succeed."""
    halts_list: bool = attrs.field(default=False, eq=False)

    @property
    def parks(self) -> bool:
        """Whether an instance that ends so has neither succeeded nor failed."""
        return self.status in ("waiting", "suspended", "stopped")


@attrs.frozen
class Begin:
    """The run starts or resumes."""


class Finished(msgspec.Struct, frozen=True):
    """An attempt is committed. One that was cancelled before it was on record has no execution id."""

    start: Start
    status: AttemptStatus
    execution_id: str | None = None
    error: ErrorInfo | None = None
    basis: Basis = NO_BASIS
    retryable: bool = True
    halts_list: bool = False
    """Whether no more of its state's items should start, since they would fail alike."""
    parked: End | None = None
    """How its instance ended, if that is why it was cancelled."""
    on_record: Part | None = None
    """An item's ending as the journal's fold holds it. The plan shares it, since there may be a million."""


@attrs.frozen
class Evaluated:
    """The answer to `Evaluate`. `go` is the truth of `when` or `until`. `items` has a key for each of `for_each`."""

    state: str
    go: bool = True
    items: Sequence[str] | None = None
    error: ErrorInfo | None = None
    basis: Basis = NO_BASIS
    """What was read on the way."""
    part: str = ""


@attrs.frozen
class DelayOver:
    """The delay before a retry, or before a round, has passed."""

    state: str
    part: str = ""


@attrs.frozen
class PollDue:
    """It is time to look for answers again."""


@attrs.frozen
class Polled:
    """Which open questions have an answer by now, and which have run out of time."""

    answers: Mapping[str, Basis] = EMPTY
    """The basis of each answer."""
    expired: tuple[str, ...] = ()
    inner: Sequence[Question] = ()
    """The questions in parked instances that have an answer, or have run out of time."""


@attrs.frozen
class WorkRequest:
    """One piece of work in a batch. `repeat` counts how often the supervisor has asked for the same before."""

    ticket: str
    agent_id: str
    repeat: int = 0


@attrs.frozen
class Spawned:
    """A supervisor waits for a batch of workers."""

    supervisor: Start
    batch: int
    requests: tuple[WorkRequest, ...]


@attrs.frozen
class CutOff:
    """A batch's deadline has passed or, if `abandoned`, its supervisor has stopped waiting."""

    batch: int
    abandoned: bool = False


@attrs.frozen
class Chosen:
    """What the handlers chose at a `Suspend`, if anything."""

    choice: Choice | None


@attrs.frozen
class Stop:
    """Cancel everything and end the run as `stopped`."""

    reason: str = "it was asked to stop"


@attrs.frozen
class Pause:
    """Start nothing more, let running attempts finish, and end the run as `suspended`."""

    reason: str
    state: str | None = None
    redo: Sequence[str] = ()


Event = Begin | Finished | Evaluated | DelayOver | PollDue | Polled | Spawned | CutOff | Chosen | Stop | Pause
Instruction = (
    Start
    | Cancel
    | Evaluate
    | Timer
    | Ask
    | Poll
    | Listed
    | Settle
    | Reset
    | Admit
    | Deliver
    | Park
    | Leave
    | Suspend
    | End
)
