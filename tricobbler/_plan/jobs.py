"""Following each job to its state's outcome: through its evaluation, its attempts and their retries."""

from tricobbler._base.ledger import Part, StateOutcome
from tricobbler._base.values import ErrorInfo
from tricobbler._manifest.graph import Graph
from tricobbler._plan import messages as m
from tricobbler._plan.batches import Batches
from tricobbler._plan.board import Board
from tricobbler._plan.fan_out import failed_items, halt, open_list
from tricobbler._plan.nodes import FanOut, Job, Node, slot_name
from tricobbler._plan.parking import Parking
from tricobbler._plan.questions import Questions
from tricobbler._plan.rounds import Rounds, repeats
from tricobbler._plan.staleness import Present
from tricobbler._plan.turns import Turns


class Jobs:
    """The jobs of one plan."""

    def __init__(self, graph: Graph, board: Board, present: Present, turns: Turns) -> None:
        self.batches = Batches(board, present)
        self.parking = Parking(board)
        self.questions = Questions(board, present, self.parking)
        self.halts_lists = False
        """Whether something has failed as it would in every other instance."""
        self._rounds = Rounds(board, present)
        self._graph = graph
        self._board = board
        self._present = present
        self._turns = turns

    def launch(self, job: Job) -> None:
        """Go on with a job that has been given a slot."""
        if job.role == "item" and job.part in job.node.to_set:
            job.role = "set"
        if job.start is not None and job.entered is not None:
            self._board.out.append(m.Leave(job.start))
        elif job.start is not None:
            self.batches.wake(job)
        elif repeats(job):
            self._rounds.launch(job)
        else:
            self._board.launch(job)

    def evaluated(self, event: m.Evaluated) -> None:
        """A `when`, a list, a question or an `until` has been worked out."""
        slots = self._board.slots
        job = self._board.evaluating.pop((event.state, event.part))
        slots.release(job)
        node, loop = job.node, job.loop
        if loop is None or loop.step != "judge":
            node.deciding = event.basis
        if node.status != "running":  # The plan is ending, and has put it back.
            return
        if loop is not None and loop.step == "judge":
            self._rounds.judged(job, loop, event)
        elif event.error:
            slots.push(Job(node, "fault", error=event.error, loop=loop, rank=job.rank))
        elif not event.go:
            self._turns.skip(node, f"its condition is false: {node.policy.when}", "when")
        elif event.items is not None:
            node.fan_out = open_list(node, event.items, self._present, self._board)
            self._gather_if_complete(node, node.fan_out)
        elif node.policy.wait is None:
            slots.push(Job(node, "agent", slot_name(node.policy)))
        elif node.policy.repeat is not None and loop is None:
            slots.push(Job(node, "answer"))
        else:
            node.basis = self._turns.basis_at_turn(node) | node.deciding
            if loop is not None:
                loop.step, loop.rests = "answer", event.basis
            self.questions.ask(Job(node, "answer", loop=loop, rank=job.rank))

    def finished(self, event: m.Finished) -> bool:
        """An attempt is committed. False if it was cancelled, and the plan has no more use for its job."""
        job = self._board.land(event.start)
        node = job.node
        parked, job.parks_with = event.parked or job.parks_with, None
        part = None
        if event.status != "cancelled":
            part = event.on_record or Part(event.execution_id, event.error, event.basis)
        if event.execution_id is not None:
            node.has_attempted = True
        if job.role == "worker":
            if parked is None:
                self.batches.settle(job, part)
            else:
                self.batches.park(job, parked)
            return True
        if node.policy.workers:
            self.batches.close(job, has_ended_by_itself=part is not None)
        if part is not None:
            self._ended(job, part, event)
        elif parked is not None:
            # A supervisor starts over when it wakes, which one that is not idempotent must not do unasked.
            self.parking.park(job, parked, may_wake=node.policy.idempotent or event.parked is not None)
            self.questions.watch()
        return part is not None or parked is not None

    def _ended(self, job: Job, part: Part, event: m.Finished) -> None:
        node = job.node
        if job.loop is not None:
            whole = self._rounds.finished(job, job.loop, event, self._may_retry_part(node, event))
            if whole is None:
                return
            event = whole
        if job.role == "set" and event.error is None:
            node.to_set = [key for key in node.to_set if key != job.part]
        self.halts_lists |= event.halts_list
        if job.item is not None:
            self._item_finished(job, job.item, part, event)
        elif event.error is not None:
            node.basis = event.basis
            self._attempt_failed(job if job.loop is None else Job(node, "conclude"), event.error, event.retryable)
        else:
            outcome = StateOutcome("succeeded", event.execution_id, failed_items(node.fan_out))
            self._turns.settle(node, outcome, event.basis)

    def _may_retry_part(self, node: Node, event: m.Finished) -> bool:
        """Whether an item or a round that has retries left may use one."""
        is_halting = node.fan_out is not None and (event.halts_list or node.fan_out.halted_by is not None)
        return not is_halting and not self._is_repaired(node)

    def _item_finished(self, job: Job, index: int, item: Part, event: m.Finished) -> None:
        node, fan_out = job.node, job.node.fan_out
        if fan_out is None:
            raise node.broken("has an item but no list")
        node.own_parts().items[job.part] = item
        has_retries = job.failures < node.policy.max_retry and job.loop is None
        if item.error is None:
            fan_out.results[index] = item.execution_id
        elif event.retryable and has_retries and self._may_retry_part(node, event):
            job.failures += 1
            self._board.retry(job, job.failures)
            return
        else:
            fan_out.failures[index] = item.error
            is_past_limit = node.policy.max_failures is not None and len(fan_out.failures) > fan_out.failures_allowed
            if (event.halts_list or is_past_limit) and fan_out.halted_by is None:
                halt(node, fan_out, item.error, self._board)
        fan_out.unsettled -= 1
        self._gather_if_complete(node, fan_out)

    def _gather_if_complete(self, node: Node, fan_out: FanOut) -> None:
        if fan_out.unsettled:
            return
        if fan_out.halted_by is not None:
            node.basis = self._turns.basis_at_turn(node)
            self._attempt_failed(Job(node, "gather"), fan_out.halted_by, is_retryable=False)
        elif len(fan_out.failures) > fan_out.failures_allowed:
            node.basis = self._turns.basis_at_turn(node)
            self._attempt_failed(Job(node, "gather"), fan_out.failures[min(fan_out.failures)], is_retryable=True)
        else:
            self._board.slots.push(Job(node, "gather"))

    # Failure

    def _is_repaired(self, node: Node) -> bool:
        """Whether its retries are rounds of repair. Failed items that are allowed never start one."""
        allows_failures = node.policy.allow_failures or node.policy.max_failures is not None
        return node.name in self._graph.repairs and not allows_failures

    def _attempt_failed(self, job: Job, error: ErrorInfo, is_retryable: bool) -> None:
        node = job.node
        could_help = job.role == "agent" or self._is_repaired(node)
        if not (node.retries_left and is_retryable and could_help):
            self._turns.fail(node, StateOutcome("failed", None, failed_items(node.fan_out), error), node.basis)
            return
        node.retries_left -= 1
        job.error = error
        if node.policy.retry_delay and not self._board.lane.is_closed:
            self._board.back_off(job, node.policy.max_retry - node.retries_left)
        else:
            self._requeue(job)

    def delay_over(self, event: m.DelayOver) -> None:
        """A job has waited long enough."""
        if job := self._board.delayed.pop(event, None):  # A halted list has withdrawn its items.
            self._requeue(job)

    def _requeue(self, job: Job) -> None:
        node = job.node
        if job.error is None or not self._is_repaired(node):
            self._board.slots.push(job)
        elif node.status == "running":
            node.fan_out = None
            node.move("put back")
            self._turns.to_repair[node.name] = job.error
