"""Wait states whose question is open. They hold no slot, and do not keep the board busy."""

from tricobbler._base.text import span
from tricobbler._base.values import ErrorInfo
from tricobbler._plan.board import Board
from tricobbler._plan.messages import Ask, Poll, PollDue, Polled, Timer
from tricobbler._plan.nodes import Job, Node

_POLL_SECONDS = 0.2


class Questions:
    """Polls while any question is open, and turns an answer or a timeout into an ordinary job."""

    def __init__(self, board: Board) -> None:
        self.open: dict[str, Node] = {}
        self._board = board
        self._is_poll_due = False

    def ask(self, node: Node) -> None:
        """Open a state's question."""
        node.status, self.open[node.name] = "waiting", node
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
        """Queue a job for each question that was answered or has expired."""
        for name in (*event.answered, *event.expired):
            if node := self.open.pop(name, None):
                node.status = "running"
                message = f"no answer within {span(node.policy.timeout or 0)}"
                expired = Job(node, "fault", error=ErrorInfo("timeout", "Timeout", message, "", "transient"))
                self._board.slots.push(Job(node, "answer") if name in event.answered else expired)

    def put_off(self) -> None:
        """An earlier group opens again. Each state asks anew at its next turn."""
        for node in self.open.values():
            node.status = "pending"
        self.open.clear()
