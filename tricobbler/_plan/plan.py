"""`Plan`: the state machine that decides what runs next.

A state takes its turn (`turns.py`) and puts a job on the board. This file follows each job to the state's outcome:
through its evaluation, its attempts and their retries. When the board is empty the plan looks, in this order, for a
critical failure, a repair to begin, a reason to halt and an open question; with none of them it opens the next group. A
repair, or a choice at a suspension, goes back to an earlier group, so the barriers hold on the second pass too.

The run as a whole is in one phase:

    running --(a critical failure)--> choosing --(retry, skip, restart_stage)--> running
    running, choosing --(stop, pause, on_error: cancel)--> ending --(a pause)--> announcing
    any --(nothing is left to do or to wait for)--> over
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal

from tricobbler._base.basis import Basis
from tricobbler._base.ledger import Part, StateOutcome
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import RunStatus, StateRecord
from tricobbler._base.text import listing, quote
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest.manifest import Manifest, graph_of
from tricobbler._plan import messages as m
from tricobbler._plan.batches import Batches
from tricobbler._plan.board import Board
from tricobbler._plan.failure_routes import failures_behind, last_resort
from tricobbler._plan.fan_out import failed_items, halt, open_list
from tricobbler._plan.nodes import FanOut, Job, Node
from tricobbler._plan.questions import Questions
from tricobbler._plan.staleness import Definitions, Present, Waiver
from tricobbler._plan.turns import Turns

_Phase = Literal["running", "choosing", "ending", "announcing", "over"]


class Plan:
    """Call `handle` with each event, and carry out the instructions in order.

    `past` is the run so far, after the reset that `resume.decide` asks for. `last_group` is where `until` ends.
    With `only`, no state begins but that one and what it needs.
    """

    def __init__(
        self,
        manifest: Manifest,
        definitions: Definitions,
        *,
        past: Mapping[str, StateRecord] = EMPTY,
        waiver: Waiver = "nothing",
        max_concurrency: int | None = None,
        agent_limits: Mapping[str, int] = EMPTY,
        last_group: int | None = None,
        only: str | None = None,
        seed: int | None = None,
    ) -> None:
        graph = self._graph = graph_of(manifest)
        self.nodes: dict[str, Node] = {}
        for index, (name, policy) in enumerate(graph.states.items()):
            node = Node(
                name=name, policy=policy, index=index, group=graph.group_of[name], retries_left=policy.max_retry
            )
            if name in past:
                node.recall(past[name])
            self.nodes[name] = node
        self._on_error = manifest.execution.on_error
        self._last_group = last_group
        self._only = only
        self._present = Present(graph, definitions, self.nodes, waiver)
        self._board = Board(max_concurrency or manifest.execution.max_concurrency, agent_limits, seed)
        self._turns = Turns(
            graph, self.nodes, definitions, self._present, self._board, graph.needed_by(only) if only else None
        )
        self._batches = Batches(self._board, self._present)
        self._questions = Questions(self._board, self._present)
        self._phase: _Phase = "running"
        self._ending = m.End("stopped")
        """How the run will end, once it is `ending`. While `choosing`, how it ends if no choice is made."""
        self._pause: m.Pause | None = None
        for name in graph.repairs:
            if name in past and (error := past[name].last_failure) and past[name].outcome is None:
                self._turns.to_repair[name] = error
        self._handlers: dict[type, Callable[[Any], None]] = {
            m.Begin: lambda _: self._turns.open_group(0),
            m.Finished: self._finished,
            m.Evaluated: self._evaluated,
            m.DelayOver: self._delay_over,
            m.PollDue: self._questions.poll_due,
            m.Polled: self._questions.polled,
            m.Spawned: self._batches.open,
            m.CutOff: self._batches.cut_off,
            m.Chosen: self._chosen,
            m.Stop: lambda event: self._wind_down("stopped", event.reason),
            m.Pause: self._paused,
        }

    def handle(self, event: m.Event) -> list[m.Instruction]:
        """What to do about `event`."""
        out = self._board.out = []
        if self._phase != "over":
            self._questions.are_unanswered = False
            self._handlers[type(event)](event)
            while self._advance():
                pass
        return out

    def why_stale(self, state: str, basis: Basis, index: int | None = None) -> str | None:
        """Why unfinished work of `state`, such as a saved conversation, cannot be taken up again."""
        return self._present.why_stale(state, basis, "nothing", index)

    def check(self) -> None:
        """Raise BrokenInvariant if any state is in a way that cannot be. The tests call this after every event."""
        for node in self.nodes.values():
            node.check()
            if node.status in ("running", "waiting") and node.group != self._turns.group:
                raise node.broken(f"is {node.status} while another group is open")
            if node.is_settled and (reason := self._present.why_outcome_is_stale(node.name)):
                raise node.broken(f"has settled, although {reason}")

    def _advance(self) -> bool:
        """Start what can start. True if the board was empty and there is more to look at."""
        board = self._board
        while self._turns.take_next():
            pass
        if self._on_error == "cancel" and self._turns.unhandled and self._phase != "announcing":
            self._wind_down("failed", f"{listing(self._turns.unhandled)} failed and on_error is cancel")
        if self._phase == "ending":
            if not board.slots.used:  # Only supervisors are left, waiting for workers that will not start.
                board.cancel_all()
            if not board.running:
                self._finish_ending()
        if self._phase != "running":
            return False
        while job := board.slots.pop():
            if job.start is None:
                board.launch(job)
            else:
                self._batches.wake(job)
        return not board.is_busy and self._when_idle()

    def _when_idle(self) -> bool:
        """Take the one next step of an empty board. True if that gives states a turn."""
        turns = self._turns
        to_repair = [name for name in turns.to_repair if self.nodes[name].group == turns.group]
        halting = sorted(name for name in turns.unhandled if self.nodes[name].group <= turns.group)
        if turns.critical is not None:
            self._offer_choice(turns.critical)
        elif to_repair:
            self._repair(to_repair)
            return True
        elif self._questions.open and not self._questions.are_unanswered:
            self._questions.poll()
        elif halting and self._on_error == "halt":
            self._end(m.End("failed", f"halted because {listing(halting)} failed"))
        elif self._questions.open:
            self._end(m.End("waiting", f"waiting for an answer to {listing(sorted(self._questions.open))}"))
        elif turns.group == self._last_group and any(node.outcome is None for node in self.nodes.values()):
            self._end(m.End("stopped", "it reached the group named by until"))
        elif turns.group + 1 < len(self._graph.groups):
            turns.open_group(turns.group + 1)
            return True
        elif any(map(self._counts_against_run, self.nodes.values())):
            self._end(m.End("partial"))
        elif self._only is not None and not all(node.is_settled for node in self.nodes.values()):
            self._end(m.End("stopped", f"only {quote(self._only)} was to run"))
        else:
            self._end(m.End("succeeded"))
        return False

    def _counts_against_run(self, node: Node) -> bool:
        if node.status == "failed":
            handler = last_resort(self._graph, self.nodes, node.name)
            return handler is None or self.nodes[handler].status != "succeeded"
        return node.outcome is not None and node.outcome.cause == "answer"

    # Jobs

    def _evaluated(self, event: m.Evaluated) -> None:
        job = self._board.evaluating.pop(event.state)
        self._board.slots.release(job)
        node = job.node
        node.deciding = event.basis
        if node.status != "running":  # The run is ending, and has put it back.
            return
        if event.error:
            self._board.slots.push(Job(node, "fault", error=event.error))
        elif not event.go:
            self._turns.skip(node, f"its condition is false: {node.policy.when}", "when")
        elif event.items is not None:
            node.fan_out = open_list(node, event.items, self._present, self._board)
            self._gather_if_complete(node, node.fan_out)
        elif node.policy.wait is not None:
            node.basis = self._turns.basis_at_turn(node) | node.deciding
            self._questions.ask(node)
        else:
            self._board.slots.push(Job(node, "agent", node.policy.agent_id))

    def _finished(self, event: m.Finished) -> None:
        job = self._board.land(event.start)
        node = job.node
        part = None if event.status == "cancelled" else Part(event.execution_id, event.error, event.basis)
        if event.execution_id is not None:
            node.has_attempted = True
        if job.role == "worker":
            self._batches.settle(job, part)
            return
        if node.policy.workers:
            self._batches.close(job, has_ended_by_itself=part is not None)
        if part is None:
            if self._phase != "ending":
                self._wind_down("stopped", "an attempt was cancelled from outside")
        elif job.item is not None:
            self._item_finished(job, job.item, part, event)
        elif event.error is not None:
            node.basis = event.basis
            self._attempt_failed(job, event.error, event.retryable)
        else:
            outcome = StateOutcome("succeeded", event.execution_id, failed_items(node.fan_out))
            self._turns.settle(node, outcome, event.basis)

    def _item_finished(self, job: Job, index: int, item: Part, event: m.Finished) -> None:
        node, fan_out = job.node, job.node.fan_out
        if fan_out is None:
            raise node.broken("has an item but no list")
        node.own_parts().items[job.part] = item
        has_retries = job.failures < node.policy.max_retry and not self._is_repaired(node)
        is_halting = event.halts_list or fan_out.halted_by is not None
        if item.error is None:
            fan_out.results[index] = item.execution_id
        elif event.retryable and has_retries and not is_halting:
            job.failures += 1
            self._try_again(job, job.failures)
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
        if node.retries_left and is_retryable and could_help:
            node.retries_left -= 1
            job.error = error
            self._try_again(job, node.policy.max_retry - node.retries_left)
        else:
            self._turns.fail(node, StateOutcome("failed", None, failed_items(node.fan_out), error), node.basis)

    def _try_again(self, job: Job, failures: int) -> None:
        if job.node.policy.retry_delay and self._phase != "ending":
            self._board.delay(job, failures)
        else:
            self._requeue(job)

    def _delay_over(self, event: m.DelayOver) -> None:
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

    def _repair(self, failed: list[str]) -> None:
        feedback: dict[str, list[Feedback]] = {}
        for name in sorted(failed, key=lambda name: self.nodes[name].index):
            error = self._turns.to_repair[name]
            feedback.setdefault(self._graph.repairs[name], []).append(Feedback(name, error.message or error.type))
        seeds = dict.fromkeys(failed, "it tries again after the repair")
        for target, told in feedback.items():
            seeds[target] = f"a repair for {listing(each.state for each in told)}"
        self._questions.put_back()
        self._turns.go_back(seeds, afresh=feedback, feedback=feedback)

    # Suspension and endings

    def _offer_choice(self, node: Node) -> None:
        what = "failed" if node.status == "failed" else "was skipped because a dependency failed"
        reason = f"the critical state {quote(node.name)} {what}"
        self._phase = "choosing"
        self._ending = m.End("suspended", reason)
        self._board.out.append(m.Suspend(node.name, reason))

    def _chosen(self, event: m.Chosen) -> None:
        node = self._turns.critical
        if self._phase == "announcing":
            self._end(self._ending)
        if self._phase != "choosing" or node is None:
            return
        self._turns.critical = None
        self._phase = "running"
        if event.choice is None:
            self._end(self._ending)
        elif event.choice == "abort":
            self._end(m.End("failed", f"aborted because {self._ending.reason}"))
        elif event.choice == "skip":
            error = node.outcome.error if node.outcome else None
            self._turns.skip(node, "skipped by the answer to its suspension", "answer", error=error)
        else:
            self._start_over(node, event.choice)

    def _start_over(self, critical: Node, choice: str) -> None:
        stage = []
        if choice == "restart_stage":
            stage = [name for name, node in self.nodes.items() if node.policy.stage == critical.policy.stage]
        names = [*failures_behind(self._graph, self.nodes, critical.name), *stage]
        seeds = dict.fromkeys(names, f"the suspension at {quote(critical.name)} was answered with {choice}")
        for node in self._turns.go_back(seeds, afresh=set(stage)):
            node.retries_left = node.policy.max_retry

    def _paused(self, event: m.Pause) -> None:
        if self._phase in ("running", "choosing"):
            self._phase = "ending"
            self._ending = m.End("suspended", event.reason, event.redo)
            self._pause = event

    def _wind_down(self, status: RunStatus, reason: str) -> None:
        # The first reason to end stands, but a pause gives way to any other.
        if self._phase != "ending" or self._pause is not None:
            self._phase = "ending"
            self._ending = m.End(status, reason)
            self._pause = None
            self._board.cancel_all()

    def _finish_ending(self) -> None:
        for name in self._graph.groups[self._turns.group]:
            node = self.nodes[name]
            if node.status != "running":
                continue
            node.fan_out = None
            if node.has_attempted:
                node.move("cancel")
                self._board.out.append(m.Settle(name, "cancelled", f"the run ended: {self._ending.reason}"))
            else:
                node.move("put back")
        if self._pause is None:
            self._end(self._ending)
        else:
            self._phase = "announcing"
            self._board.out.append(m.Suspend(self._pause.state, self._pause.reason))

    def _end(self, end: m.End) -> None:
        self._phase = "over"
        self._board.out.append(end)
