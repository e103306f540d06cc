"""Wait states whose question is open. They hold no slot, and do not keep the board busy."""

from tricobbler._base.text import span
from tricobbler._base.values import ErrorInfo
from tricobbler._plan.board import Board
from tricobbler._plan.messages import Ask, Poll, PollDue, Polled, Reset, Timer
from tricobbler._plan.nodes import Job
from tricobbler._plan.parking import Parking
from tricobbler._plan.staleness import Present

_POLL_SECONDS = 0.2
_QUESTIONS_PER_POLL = 200
"""With more than this open, polls come less often, so that looking for answers never crowds out the work."""


class Questions:
    """Polls while any question is open, here or in a parked instance, and queues the job that an answer lets go on."""

    def __init__(self, board: Board, present: Present, parking: Parking) -> None:
        self.open: dict[str, Job] = {}
        self.are_unanswered = False
        """Whether the last event was a poll that left nothing more to look for."""
        self._board = board
        self._present = present
        self._parking = parking
        self._is_poll_due = False

    @property
    def count(self) -> int:
        """How many questions are polled for."""
        return len(self.open) + len(self._parking.questions)

    def ask(self, job: Job) -> None:
        """Open a state's question. `job` takes the answer."""
        job.node.move("ask")
        self.open[job.node.name] = job
        self._board.out.append(Ask(job.node.name))
        self.watch()

    def watch(self) -> None:
        """There is a new question to poll for."""
        self.are_unanswered = False
        if not self._is_poll_due:
            self._is_poll_due = True
            self._board.out.append(Timer(0, PollDue()))

    def poll(self) -> None:
        """Look for answers now."""
        self._board.out.append(Poll(tuple(self.open), tuple(self._parking.questions)))

    def poll_due(self, _: PollDue) -> None:
        """Look for answers, and again in a moment."""
        self._is_poll_due = self.count > 0
        if self.count:
            self.poll()
            self._board.out.append(Timer(_POLL_SECONDS * max(self.count / _QUESTIONS_PER_POLL, 1), PollDue()))

    def polled(self, event: Polled) -> None:
        """Queue the job of each question that was answered or has expired. A stale answer is void."""
        self.are_unanswered = True
        self._parking.wake(event.inner)
        for name, basis in event.answers.items():
            if name not in self.open:
                continue
            if self._present.why_stale(name, basis):
                self._board.out += [Reset(void_answers=[name]), Ask(name)]
                self.are_unanswered = False
            else:
                self._close(self.open[name])
        for name in event.expired:
            if job := self.open.get(name):
                message = f"no answer within {span(job.node.policy.timeout or 0)}"
                job.role, job.error = "fault", ErrorInfo("timeout", "Timeout", message, "", "transient")
                self._close(job)

    def _close(self, job: Job) -> None:
        del self.open[job.node.name]
        job.node.move("answer")
        self._board.slots.push(job)

    def put_back(self) -> None:
        """An earlier group opens again. Each state asks anew at its next turn."""
        for job in self.open.values():
            job.node.move("put back")
        self.open.clear()
        self._parking.put_back()
