"""Wait states whose question is open. They hold no slot, and do not keep the board busy."""

from tricobbler._base.text import span
from tricobbler._base.values import ErrorInfo
from tricobbler._plan.board import Board
from tricobbler._plan.messages import Ask, Poll, PollDue, Polled, Reset, Timer
from tricobbler._plan.nodes import Job, Node
from tricobbler._plan.staleness import Present

_POLL_SECONDS = 0.2


class Questions:
    """Polls while any question is open, and turns an answer or a timeout into an ordinary job."""

    def __init__(self, board: Board, present: Present) -> None:
        self.open: dict[str, Node] = {}
        self.are_unanswered = False
        """Whether the last event was a poll that left nothing more to look for."""
        self._board = board
        self._present = present
        self._is_poll_due = False

    def ask(self, node: Node) -> None:
        """Open a state's question."""
        node.move("ask")
        self.open[node.name] = node
        self.are_unanswered = False
        self._board.out.append(Ask(node.name))
        if not self._is_poll_due:
            self._is_poll_due = True
            self._board.out.append(Timer(0, PollDue()))

    def poll(self) -> None:
        """Look for answers now."""
        self._board.out.append(Poll(tuple(self.open)))

    def poll_due(self, _: PollDue) -> None:
        """Look for answers, and again in a moment."""
        self._is_poll_due = bool(self.open)
        if self.open:
            self.poll()
            self._board.out.append(Timer(_POLL_SECONDS, PollDue()))

    def polled(self, event: Polled) -> None:
        """Queue a job for each question that was answered or has expired. A stale answer is void."""
        self.are_unanswered = True
        for name, basis in event.answers.items():
            if name not in self.open:
                continue
            if self._present.why_stale(name, basis):
                self._board.out += [Reset(void_answers=[name]), Ask(name)]
                self.are_unanswered = False
            else:
                self._close(Job(self.open[name], "answer"))
        for name in event.expired:
            if node := self.open.get(name):
                message = f"no answer within {span(node.policy.timeout or 0)}"
                self._close(Job(node, "fault", error=ErrorInfo("timeout", "Timeout", message, "", "transient")))

    def _close(self, job: Job) -> None:
        del self.open[job.node.name]
        job.node.move("answer")
        self._board.slots.push(job)

    def put_back(self) -> None:
        """An earlier group opens again. Each state asks anew at its next turn."""
        for node in self.open.values():
            node.move("put back")
        self.open.clear()
