"""Supervisors' batches: the guardrails, and the barrier that wakes a supervisor once."""

from collections.abc import Sequence

import attrs

from tricobbler._base.ledger import Part
from tricobbler._base.text import quote, span, suggest
from tricobbler._base.values import ErrorInfo
from tricobbler._plan.board import Board
from tricobbler._plan.messages import Admit, CutOff, Deliver, End, Reset, Spawned, Timer, WorkRequest
from tricobbler._plan.nodes import Job, Node
from tricobbler._plan.parking import together
from tricobbler._plan.staleness import Present

_CANCELLED = ErrorInfo("exception", "Cancelled", "the worker was cancelled", error_class="transient")


@attrs.define(eq=False)
class _Batch:
    number: int
    supervisor: Job
    outcomes: list[Part]
    unsettled: dict[Job, int] = attrs.Factory(dict)
    parked: dict[Job, End] = attrs.Factory(dict)
    """The unsettled workers whose instances can go no further for now."""
    is_cut_off: bool = False


class Batches:
    """Workers are ordinary jobs on the board. This only counts them back in."""

    def __init__(self, board: Board, present: Present) -> None:
        self._board = board
        self._present = present
        self._by_number: dict[int, _Batch] = {}
        self._by_worker: dict[Job, _Batch] = {}
        self._by_supervisor: dict[Job, list[_Batch]] = {}

    def open(self, event: Spawned) -> None:
        """Record a batch, then queue the workers that have no outcome yet."""
        supervisor = self._board.running.get(event.supervisor.key)
        if supervisor is None:
            return
        node = supervisor.node
        parts = node.own_parts()
        self._drop_stale(node, event.requests)
        admitted = parts.admitted.setdefault(supervisor.part, set())
        batch = _Batch(event.batch, supervisor, [])
        granted = []
        for index, request in enumerate(event.requests):
            if refusal := self._refusal(supervisor, request, admitted):
                batch.outcomes.append(Part(None, ErrorInfo("exception", "Refused", refusal, error_class="fatal")))
                continue
            admitted.add(request.ticket)
            granted.append(request.ticket)
            batch.outcomes.append(parts.workers.get(request.ticket) or Part(None, _CANCELLED))
            if request.ticket not in parts.workers:
                worker = Job(node, "worker", request.agent_id, request.ticket, supervisor=event.supervisor)
                batch.unsettled[worker] = index
                self._by_worker[worker] = batch
                self._board.slots.push(worker)
        self._board.out.append(Admit(event.supervisor, tuple(granted)))
        self._by_number[batch.number] = batch
        self._by_supervisor.setdefault(supervisor, []).append(batch)
        self._board.slots.release(supervisor)
        if batch.unsettled and node.policy.workers:
            self._board.out.append(Timer(node.policy.workers["deadline"], CutOff(batch.number)))
        self._wake_if_complete(batch)

    def _drop_stale(self, node: Node, requests: Sequence[WorkRequest]) -> None:
        workers = node.own_parts().workers
        finished = [request.ticket for request in requests if request.ticket in workers]
        stale = [ticket for ticket in finished if self._present.why_worker_is_stale(node.name, workers[ticket].basis)]
        if stale:
            node.own_parts().drop(stale)
            self._board.out.append(Reset(dropped={node.name: stale}))

    @staticmethod
    def _refusal(supervisor: Job, request: WorkRequest, admitted: set[str]) -> str | None:
        limits = supervisor.node.policy.workers or {}
        if request.agent_id not in limits["agents"]:
            return f"{quote(request.agent_id)} is not in workers.agents; {suggest(request.agent_id, limits['agents'])}"
        if request.repeat > limits["max_retry"]:
            return f"this work has been repeated as often as workers.max_retry allows ({limits['max_retry']})"
        if request.ticket not in admitted and len(admitted) >= limits["max_workers"]:
            return f"as many workers have been spawned as workers.max_workers allows ({limits['max_workers']})"
        return None

    def settle(self, worker: Job, result: Part | None) -> None:
        """Count a worker in. `result` is None if it was cancelled."""
        batch = self._by_worker.pop(worker)
        index = batch.unsettled.pop(worker)
        batch.parked.pop(worker, None)
        if result is not None:
            batch.outcomes[index] = result
            if result.execution_id is not None:
                worker.node.own_parts().keep_worker(worker.part, result, batch.supervisor.part)
        self._wake_if_complete(batch)

    def park(self, worker: Job, end: End) -> None:
        """A worker's instance has to wait."""
        batch = self._by_worker[worker]
        batch.parked[worker] = end
        if batch.number in self._by_number and not batch.is_cut_off:
            self._wake_if_complete(batch)
        else:
            self.settle(worker, None)

    def _wake_if_complete(self, batch: _Batch) -> None:
        if batch.number not in self._by_number:
            return
        if batch.unsettled:
            self._park_if_stuck(batch.supervisor)
        else:
            self._board.slots.push(batch.supervisor)

    def _park_if_stuck(self, supervisor: Job) -> None:
        """A person may take days, so a supervisor that only waits for parked workers stops, as in a crash."""
        batches = self._by_supervisor.get(supervisor, ())
        if batches and all(batch.parked and len(batch.parked) == len(batch.unsettled) for batch in batches):
            supervisor.parks_with = together(end for batch in batches for end in batch.parked.values())
            self._board.cancel(supervisor)

    def wake(self, supervisor: Job) -> None:
        """The supervisor has its slot back: hand it each complete batch."""
        batches = self._by_supervisor.pop(supervisor, [])
        for batch in batches:
            if not batch.unsettled:
                del self._by_number[batch.number]
                self._board.out.append(Deliver(batch.number, tuple(batch.outcomes)))
        if still_open := [batch for batch in batches if batch.unsettled]:
            self._by_supervisor[supervisor] = still_open
            self._board.slots.release(supervisor)
            self._park_if_stuck(supervisor)

    def cut_off(self, event: CutOff) -> None:
        """End a batch's unfinished workers."""
        batch = self._by_number.get(event.batch)
        if batch is None:
            return
        deadline = span((batch.supervisor.node.policy.workers or {})["deadline"])
        error = ErrorInfo("timeout", "Timeout", f"cut off by the batch's deadline of {deadline}", "", "transient")
        self._end_workers(batch, None if event.abandoned else error)

    def close(self, supervisor: Job, has_ended_by_itself: bool) -> None:
        """A supervisor's attempt is over, and takes its workers with it."""
        for batch in self._by_supervisor.pop(supervisor, ()):
            del self._by_number[batch.number]
            self._end_workers(batch, None)
        if has_ended_by_itself and supervisor.node.parts is not None:
            supervisor.node.parts.release(supervisor.part)

    def _end_workers(self, batch: _Batch, error: ErrorInfo | None) -> None:
        batch.is_cut_off = True
        batch.parked.clear()
        for worker in list(batch.unsettled):
            if worker.start is not None:
                self._board.cancel(worker, error)
            else:
                self._board.slots.withdraw(worker)
                self.settle(worker, Part(None, error) if error else None)
