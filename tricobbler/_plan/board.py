"""The jobs in play: queued, running, delayed or being evaluated. States, items and workers all pass through here."""

import random
from collections.abc import Mapping

from tricobbler._base.values import ErrorInfo
from tricobbler._plan.messages import AttemptKey, Cancel, DelayOver, Evaluate, Instruction, Start, Timer
from tricobbler._plan.nodes import Job, Node, attempt_series
from tricobbler._plan.slots import Slots

_LONGEST_DELAY = 60.0
_JITTER = 0.25


class Board:
    """Moves jobs along, and gathers the instructions that this takes in `out`."""

    def __init__(self, limit: int, agent_limits: Mapping[str, int], seed: int | None) -> None:
        self.out: list[Instruction] = []
        self.slots = Slots(limit, agent_limits)
        self.running: dict[AttemptKey, Job] = {}
        self.evaluating: dict[str, Job] = {}
        self.delayed: dict[DelayOver, Job] = {}
        self._random = random.Random(seed)

    @property
    def is_busy(self) -> bool:
        """Whether any job is in play."""
        return bool(self.running or self.slots.queued or self.evaluating or self.delayed)

    def launch(self, job: Job) -> None:
        """Start a job that has been given a slot."""
        node = job.node
        if job.role == "evaluate":
            self.evaluating[node.name] = job
            self.out.append(Evaluate(node.name, node.told))
            return
        series = attempt_series(job.role, job.part)
        attempt = node.next_attempt.get(series, 0)
        node.next_attempt[series] = attempt + 1
        if job.role == "worker":
            start = Start(node.name, attempt, "worker", job.part, agent_id=job.agent_id, parent=job.supervisor)
        elif job.role == "gather" and node.fan_out is not None:
            start = Start(node.name, attempt, "gather", feedback=node.told, gathered=node.fan_out.results)
        elif job.role == "fault":
            start = Start(node.name, attempt, "fault", feedback=node.told, error=job.error)
        else:
            start = Start(node.name, attempt, job.role, job.part, node.told, job.item)
        job.start = start
        self.running[start.key] = job
        self.out.append(start)

    def land(self, start: Start) -> Job:
        """Take a finished attempt's job off the board."""
        job = self.running.pop(start.key)
        job.start = None
        self.slots.withdraw(job)
        self.slots.release(job)
        return job

    def cancel(self, job: Job, error: ErrorInfo | None = None) -> None:
        """End a job's running attempt, once."""
        if job.start is not None and not job.is_cancelled:
            job.is_cancelled = True
            self.out.append(Cancel(job.start, error))

    def cancel_all(self) -> None:
        """End every running attempt."""
        for job in self.running.values():
            self.cancel(job)

    def withdraw_items(self, node: Node) -> int:
        """Take a state's queued and delayed items off the board. Gives their number."""
        queued = [job for job in self.slots.waiting() if job.node is node and job.role == "item" and job.start is None]
        for job in queued:
            self.slots.withdraw(job)
        delayed = [key for key, job in self.delayed.items() if job.node is node]
        for key in delayed:
            del self.delayed[key]
        return len(queued) + len(delayed)

    def delay(self, job: Job, failures: int) -> None:
        """Hold a job back after its `failures`th failure. The delay holds no slot."""
        first = job.node.policy.retry_delay
        seconds = first * 2 ** min(failures - 1, 64) * self._random.uniform(1, 1 + _JITTER)
        over = DelayOver(job.node.name, job.part)
        self.delayed[over] = job
        self.out.append(Timer(min(seconds, max(first, _LONGEST_DELAY)), over))
