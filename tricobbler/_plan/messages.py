"""What a plan is told (events), and what it answers (instructions)."""

from collections.abc import Mapping, Sequence

import attrs

from tricobbler._base.plain import EMPTY
from tricobbler._base.records import NOTHING, AttemptStatus, Choice, PartResult, Role, RunStatus, SkipCause, StateStatus
from tricobbler._base.values import ErrorInfo, Feedback

AttemptKey = tuple[str, str, int]


@attrs.define
class Start:
    """Run one attempt, and report `Finished`. `part` tells an item or a worker from the state's own attempts."""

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
    """For `fault`: what to record."""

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
    """Work out a state's `when`, `for_each` or question, and report `Evaluated`."""

    state: str
    feedback: tuple[Feedback, ...] = ()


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


@attrs.define
class Settle:
    """A state has reached its outcome."""

    state: str
    status: StateStatus
    reason: str | None = None
    error: ErrorInfo | None = None
    cause: SkipCause | None = None
    by: str | None = None


@attrs.frozen
class Reset:
    """These states are pending again, each for its reason, and these items and workers no longer count."""

    reasons: Mapping[str, str]
    feedback: Mapping[str, Sequence[Feedback]] = EMPTY
    dropped: Mapping[str, Sequence[str]] = EMPTY
    same_work: Sequence[str] = ()
    """States that only lost their attachment, and so keep their idempotency key."""


@attrs.frozen
class Admit:
    """Record these workers of a batch. None of them has started yet."""

    supervisor: Start
    tickets: tuple[str, ...]


@attrs.frozen
class Deliver:
    """Wake a supervisor with its batch's outcomes, in the order it asked."""

    batch: int
    outcomes: tuple[PartResult, ...]


@attrs.frozen
class Suspend:
    """Offer a suspension to the handlers, and report `Chosen`. Only a critical state's takes an answer."""

    state: str | None
    reason: str


@attrs.frozen
class End:
    """The run is over, and nothing is running."""

    status: RunStatus
    reason: str | None = None


@attrs.frozen
class Begin:
    """The run starts or resumes."""


@attrs.define
class Finished:
    """An attempt is committed. `read` holds the states whose contents it was given or read."""

    start: Start
    status: AttemptStatus
    execution_id: str = ""
    error: ErrorInfo | None = None
    read: frozenset[str] = NOTHING
    retryable: bool = True


@attrs.frozen
class Evaluated:
    """The answer to `Evaluate`. `items` has one key for each element of `for_each`."""

    state: str
    go: bool = True
    items: Sequence[str] | None = None
    error: ErrorInfo | None = None


@attrs.frozen
class DelayOver:
    """A retry delay has passed."""

    state: str
    part: str = ""


@attrs.frozen
class PollDue:
    """It is time to look for answers again."""


@attrs.frozen
class Polled:
    """Which open questions have an answer by now, and which have run out of time."""

    answered: tuple[str, ...] = ()
    expired: tuple[str, ...] = ()


@attrs.frozen
class Request:
    """One piece of work in a batch. `repeat` counts how often the supervisor has asked for the same before."""

    ticket: str
    agent_id: str
    repeat: int = 0


@attrs.frozen
class Spawned:
    """A supervisor waits for a batch of workers."""

    supervisor: Start
    batch: int
    requests: tuple[Request, ...]


@attrs.frozen
class CutOff:
    """A batch's deadline has passed or, if `abandoned`, its supervisor has stopped waiting."""

    batch: int
    abandoned: bool = False


@attrs.frozen
class Chosen:
    """The answer to `Suspend`."""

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


Event = Begin | Finished | Evaluated | DelayOver | PollDue | Polled | Spawned | CutOff | Chosen | Stop | Pause
Instruction = Start | Cancel | Evaluate | Timer | Ask | Poll | Settle | Reset | Admit | Deliver | Suspend | End
