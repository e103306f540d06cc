"""Jobs whose instances wait for a person, or are suspended. They hold nothing, and do not keep the board busy.

Such an instance's plan has ended. When an answer comes, its job is queued again and enters it as a resume would.
"""

from collections.abc import Iterable

from tricobbler._base.text import count
from tricobbler._plan.board import Board
from tricobbler._plan.messages import End, Park, Question
from tricobbler._plan.nodes import Job, Node

_WEIGHT = {"waiting": 0, "suspended": 1, "stopped": 2}


def together(ends: Iterable[End]) -> End:
    """How several parked instances stand as one. A question comes first, since someone can answer it."""
    ordered = sorted(ends, key=lambda end: _WEIGHT[end.status])
    first = ordered[0]
    rest = f" ({count(len(ordered) - 1, 'more instance')} parked)" if len(ordered) > 1 else ""
    redo = [name for end in ordered for name in end.redo]
    return End(first.status, f"{first.reason}{rest}", redo, [each for end in ordered for each in end.questions])


class Parking:
    """The parked jobs of one plan."""

    def __init__(self, board: Board) -> None:
        self.jobs: dict[Job, End] = {}
        self.questions: dict[Question, Job] = {}
        """The questions that would let a job go on."""
        self._board = board

    def park(self, job: Job, end: End, may_wake: bool) -> None:
        """Set a job aside. Unless it `may_wake`, only a resume takes it up again."""
        self.jobs[job] = end
        if may_wake:
            self.questions.update(dict.fromkeys(end.questions, job))

    def wake(self, answered: Iterable[Question]) -> None:
        """Queue the jobs that wait for these questions."""
        for question in answered:
            if job := self.questions.get(question):
                for each in self.jobs.pop(job).questions:
                    del self.questions[each]
                self._board.slots.push(job)

    def announce(self) -> list[End]:
        """The plan is about to end: say what each state waits for."""
        ends: dict[Node, list[End]] = {}
        for job in sorted(self.jobs, key=lambda job: (job.node.index, job.item or 0)):
            ends.setdefault(job.node, []).append(self.jobs[job])
        for node, own in ends.items():
            end = together(own)
            self._board.out.append(Park(node.name, "waiting" if end.questions else "pending", end.reason or ""))
        return [end for own in ends.values() for end in own]

    def put_back(self) -> None:
        """An earlier group opens again. Each state enters its instances anew at its next turn."""
        for node in dict.fromkeys(job.node for job in self.jobs):
            node.fan_out = None
            node.move("put back")
        self.jobs.clear()
        self.questions.clear()
