"""The queue for concurrency slots: the run's, and each agent's."""

import heapq
from collections.abc import Hashable, Iterable
from itertools import chain
from typing import Any

from tricobbler._plan.nodes import Job

_Entry = tuple[Any, ...]
"""A job's rank, `_END_OF_RANK` and the job. Flat, since comparing nested tuples takes twice as long."""
_END_OF_RANK = -1
"""Less than any number in a rank, so that a job is never compared with a number."""


class Slots:
    """Hands out slots in manifest order, and to begun instances before new ones.

    A job whose agent is full steps aside and holds nothing. A job that waits for workers, or for its instance, holds
    no slot, so no limit can make them wait for each other.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._used = 0
        self._taken: dict[Hashable, int] = {}
        """By the key of each agent's limit."""
        self._ready: list[_Entry] = []
        self._aside: dict[Hashable, list[_Entry]] = {}
        self._serial = 0

    def push(self, job: Job) -> None:
        """Queue a job, unless it is queued already."""
        if job.is_queued:
            return
        node = job.node
        job.is_queued = True
        node.lane.queued += 1
        if job.role == "worker":
            node.queued_workers += 1
        self._serial += 1
        # Workers and waking supervisors go first: their deadlines are already running.
        rank = (*node.lane.rank, _is_new_work(job), node.index, self._serial)
        if job.start is None and job.loop is None:
            job.rank = rank
        elif job.start is None:  # The next step of a loop keeps its place: a begun item ends before a new one begins.
            rank = job.rank
        heapq.heappush(self._ready, (*rank, _END_OF_RANK, job))

    def pop(self) -> Job | None:
        """The next job that can have a slot. It holds the slot from now on."""
        while self._ready and self._used < self._limit:
            entry = heapq.heappop(self._ready)
            job: Job = entry[-1]
            lane = job.node.lane
            limit = lane.limits.get(job.agent_id) if job.agent_id is not None else None
            if lane.is_closed:
                self.withdraw(job)
            if not job.is_queued:
                self._recall(limit and limit.key)
                continue
            if job.node.queued_workers and _is_new_work(job):  # One more supervisor would wait with its clock running.
                heapq.heappush(self._aside.setdefault(job.node, []), entry)
                self._recall(limit and limit.key)
                continue
            if limit is not None and not job.holds_place:
                taken = self._taken.get(limit.key, 0)
                if taken >= limit.most:
                    heapq.heappush(self._aside.setdefault(limit.key, []), entry)
                    continue
                self._taken[limit.key] = taken + 1
                job.holds_place = True
            self.withdraw(job)
            self._used += 1
            lane.used += 1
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
            job.node.lane.queued -= 1
            if job.role == "worker":
                job.node.queued_workers -= 1
            if self._aside and not job.node.queued_workers:
                self._recall(job.node)

    def release(self, job: Job, keeps_place: bool = False) -> None:
        """Give back the job's slot and its place with its agent, as far as it holds them."""
        if job.holds_slot:
            job.holds_slot = False
            self._used -= 1
            job.node.lane.used -= 1
        if job.holds_place and not keeps_place:
            job.holds_place = False
            key = job.node.lane.limits[job.agent_id or ""].key
            self._taken[key] -= 1
            self._recall(key)

    def _recall(self, awaited: Hashable) -> None:
        if aside := self._aside.get(awaited):
            heapq.heappush(self._ready, heapq.heappop(aside))
            if not aside:
                del self._aside[awaited]


def _is_new_work(job: Job) -> bool:
    return job.role != "worker" and job.start is None
