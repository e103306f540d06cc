"""The queue for concurrency slots: the run's, and each agent's."""

import heapq
from collections.abc import Iterable, Mapping
from itertools import chain

from tricobbler._plan.nodes import Job, Node

_Entry = tuple[bool, int, int, Job]
"""Whether the job is new work, its state's place in the manifest, and its own place in the queue."""


class Slots:
    """Hands out slots in manifest order. A job whose agent is full steps aside and holds nothing."""

    def __init__(self, limit: int, agent_limits: Mapping[str, int]) -> None:
        self.used = 0
        self.queued = 0
        self._limit = limit
        self._free: dict[str | None, int] = {agent: limit for agent, limit in agent_limits.items()}  # noqa: C416
        self._ready: list[_Entry] = []
        self._aside: dict[Node | str | None, list[_Entry]] = {agent: [] for agent in agent_limits}
        self._serial = 0

    def push(self, job: Job) -> None:
        """Queue a job, unless it is queued already."""
        if not job.is_queued:
            job.is_queued = True
            self.queued += 1
            if job.role == "worker":
                job.node.queued_workers += 1
            self._serial += 1
            # Workers and waking supervisors go first: their deadlines are already running.
            is_new_work = job.role != "worker" and job.start is None
            heapq.heappush(self._ready, (is_new_work, job.node.index, self._serial, job))

    def pop(self) -> Job | None:
        """The next job that can have a slot. It holds the slot from now on."""
        while self._ready and self.used < self._limit:
            entry = heapq.heappop(self._ready)
            is_new_work, _, _, job = entry
            if not job.is_queued:
                self._recall(job.agent_id)
                continue
            if is_new_work and job.node.queued_workers:  # One more supervisor would wait with its clock running.
                heapq.heappush(self._aside.setdefault(job.node, []), entry)
                self._recall(job.agent_id)
                continue
            if job.agent_id in self._free:
                if not self._free[job.agent_id]:
                    heapq.heappush(self._aside[job.agent_id], entry)
                    continue
                self._free[job.agent_id] -= 1
            self.withdraw(job)
            self.used += 1
            job.holds_slot = True
            return job
        return None

    def waiting(self) -> Iterable[Job]:
        """Every queued job, once."""
        entries = chain(self._ready, *self._aside.values())
        return dict.fromkeys(job for *_, job in entries if job.is_queued)

    def withdraw(self, job: Job) -> None:
        """Take a job out of the queue, if it is there."""
        if job.is_queued:
            job.is_queued = False
            self.queued -= 1
            if job.role == "worker":
                job.node.queued_workers -= 1
            if self._aside and not job.node.queued_workers:
                self._recall(job.node)

    def release(self, job: Job) -> None:
        """Give back the job's slot, if it holds one."""
        if job.holds_slot:
            job.holds_slot = False
            self.used -= 1
            if job.agent_id in self._free:
                self._free[job.agent_id] += 1
                self._recall(job.agent_id)

    def _recall(self, awaited: Node | str | None) -> None:
        if aside := self._aside.get(awaited):
            heapq.heappush(self._ready, heapq.heappop(aside))
