"""The jobs in play: queued, running, delayed or being evaluated. States, items and workers all pass through here."""

import random

from tricobbler._base.values import ErrorInfo
from tricobbler._plan.messages import AttemptKey, Cancel, DelayOver, Evaluate, Instruction, Start, Timer
from tricobbler._plan.nodes import Job, Lane, Node, attempt_series
from tricobbler._plan.slots import Slots

_LONGEST_DELAY = 60.0
_JITTER = 0.25


class Board:
    """Moves jobs along, and gathers the instructions that this takes in `out`."""

    def __init__(self, slots: Slots, lane: Lane, chance: random.Random) -> None:
        self.out: list[Instruction] = []
        self.slots = slots
        self.lane = lane
        self.running: dict[AttemptKey, Job] = {}
        self.evaluating: dict[tuple[str, str], Job] = {}
        self.delayed: dict[DelayOver, Job] = {}
        self._chance = chance

    @property
    def is_busy(self) -> bool:
        """Whether any job is in play."""
        return bool(self.running or self.lane.queued or self.evaluating or self.delayed)

    def launch(self, job: Job) -> None:
        """Start a job that has been given a slot."""
        node = job.node
        if job.role == "evaluate":
            self.evaluate(job, Evaluate(node.name, node.told))
            return
        attempt = self.next_attempt(job)
        if job.role == "worker":
            start = Start(node.name, attempt, "worker", job.part, agent_id=job.agent_id, parent=job.supervisor)
        elif job.role == "gather" and node.fan_out is not None:
            start = Start(node.name, attempt, "gather", feedback=node.told, gathered=node.fan_out.results)
        elif job.role == "fault":
            start = Start(node.name, attempt, "fault", feedback=node.told, error=job.error)
        else:
            start = Start(node.name, attempt, job.role, job.part, node.told, job.item)
        self.start(job, start)

    def next_attempt(self, job: Job) -> int:
        """Take the number for a job's next attempt."""
        series = attempt_series(job.role, job.part)
        attempt = job.node.next_attempt.get(series, 0)
        job.node.next_attempt[series] = attempt + 1
        return attempt

    def start(self, job: Job, start: Start) -> None:
        """Have an attempt run."""
        job.start = start
        self.running[start.key] = job
        self.out.append(start)

    def evaluate(self, job: Job, instruction: Evaluate) -> None:
        """Have something worked out."""
        self.evaluating[instruction.state, instruction.part] = job
        self.out.append(instruction)

    def land(self, start: Start) -> Job:
        """Take a finished attempt's job off the board."""
        job = self.running.pop(start.key)
        job.start = job.entered = None
        job.is_cancelled = False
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
        waiting = self.slots.waiting() if self.lane.queued else ()
        queued = [job for job in waiting if job.node is node and job.role == "item" and job.start is None]
        for job in queued:
            self.slots.withdraw(job)
        delayed = [key for key, job in self.delayed.items() if job.node is node]
        for key in delayed:
            del self.delayed[key]
        return len(queued) + len(delayed)

    def back_off(self, job: Job, failures: int) -> None:
        """Hold a job back after its `failures`th failure."""
        first = job.node.policy.retry_delay
        seconds = first * 2 ** min(failures - 1, 64) * self._chance.uniform(1, 1 + _JITTER)
        self.delay(job, min(seconds, max(first, _LONGEST_DELAY)))

    def delay(self, job: Job, seconds: float) -> None:
        """Hold a job back. The delay holds no slot."""
        over = DelayOver(job.node.name, job.part)
        self.delayed[over] = job
        self.out.append(Timer(seconds, over))

    def retry(self, job: Job, failures: int) -> None:
        """Queue a job again after a failure, at once or after its state's `retry_delay`."""
        if job.node.policy.retry_delay and not self.lane.is_closed:
            self.back_off(job, failures)
        else:
            self.slots.push(job)

    def close(self) -> None:
        """The plan is over. What is still being evaluated is no longer awaited."""
        self.lane.is_closed = True
        for job in self.evaluating.values():
            self.slots.release(job)
