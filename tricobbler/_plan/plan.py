"""`Plan`: the state machine that decides what runs next.

One group is open at a time. A state takes its turn when its dependencies have settled: it is skipped, or it puts a job
on the board. When the board is empty the plan looks, in this order, for a reason to end, a critical failure, a repair
to begin and an open question; with none of them it closes the group. A repair or a suspension answer makes states
pending again and reopens the earliest of their groups, so the barriers hold on the second pass too.
"""

from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import Any

from tricobbler._base.plain import EMPTY
from tricobbler._base.records import PartResult, RunStatus, SkipCause, StateRecord
from tricobbler._base.text import count, listing, quote
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest.manifest import Manifest
from tricobbler._plan import messages as m
from tricobbler._plan.batches import Batches
from tricobbler._plan.board import Board
from tricobbler._plan.nodes import SETTLED, FanOut, Job, Node
from tricobbler._plan.questions import Questions
from tricobbler._plan.reruns import Reruns
from tricobbler._plan.supersede import failures_behind, is_failure, last_resort


class Plan:
    """Call `handle` with each event, and carry out the instructions in order. `last_group` is where `until` ends."""

    def __init__(
        self,
        manifest: Manifest,
        *,
        past: Mapping[str, StateRecord] = EMPTY,
        in_doubt: Collection[str] = (),
        max_concurrency: int | None = None,
        agent_limits: Mapping[str, int] = EMPTY,
        last_group: int | None = None,
        seed: int | None = None,
    ) -> None:
        graph = self._graph = manifest._graph
        self._on_error = manifest.execution.on_error
        self._last_group = last_group
        self._board = Board(max_concurrency or manifest.execution.max_concurrency, agent_limits, seed)
        self._batches, self._questions = Batches(self._board), Questions(self._board)
        self._nodes = {
            name: Node(name, policy, index, graph.group_of[name], policy.max_retry)
            for index, (name, policy) in enumerate(graph.states.items())
        }
        self._group = -1
        self._turns: deque[Node] = deque()
        self._finals: dict[str, list[Node]] = {}
        self._reruns = Reruns(graph, self._nodes, in_doubt)
        self._to_repair: dict[str, ErrorInfo] = {}
        self._unhandled: dict[str, None] = {}
        self._critical: Node | None = None
        self._ending: m.End | None = None
        self._pause: m.Pause | None = None
        self._suspension = ""
        self._awaits_choice = self._has_polled = self._is_over = False
        for name, node in self._nodes.items():
            if node.policy.final:
                self._finals.setdefault(node.policy.stage, []).append(node)
            if record := past.get(name):
                self._recall(node, record)
        self._handlers: dict[type, Callable[[Any], None]] = {
            m.Begin: lambda _: self._open_group(0),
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

    def _recall(self, node: Node, record: StateRecord) -> None:
        node.recall(record, node.name in self._reruns.in_doubt)
        self._reruns.rest_on(node, node.rests_on)
        if record.last_failure and node.status == "pending" and node.name in self._graph.repairs:
            self._to_repair[node.name] = record.last_failure

    def handle(self, event: m.Event) -> list[m.Instruction]:
        """What to do about `event`."""
        out = self._board.out = []
        if not self._is_over:
            self._has_polled = type(event) is m.Polled
            self._handlers[type(event)](event)
            while self._advance():
                pass
        return out

    def _advance(self) -> bool:
        """Start what can start. True if the board was empty and there is more to look at."""
        board = self._board
        while self._turns:
            self._take_turn(self._turns.popleft())
        if self._ending:
            if not board.slots.used:  # Only supervisors are left, waiting for workers that will not start.
                board.cancel_all()
            if not board.running and not self._awaits_choice:
                self._finish_ending(self._ending)
            return False
        while job := board.slots.pop():
            if job.start is None:
                board.launch(job)
            else:
                self._batches.wake(job)
        return not board.is_busy and not self._awaits_choice and self._when_idle()

    def _when_idle(self) -> bool:
        if node := self._critical:
            what = "failed" if node.status == "failed" else "was skipped because a dependency failed"
            self._suspend(node.name, f"the critical state {quote(node.name)} {what}")
        elif failures := [name for name in self._to_repair if self._nodes[name].group == self._group]:
            self._repair(failures)
            return True
        elif self._on_error == "halt" and (halting := self._halting()):
            self._end("failed", f"halted because {listing(halting)} failed")
        elif self._questions.open and self._has_polled:
            self._end("waiting", f"waiting for an answer to {listing(sorted(self._questions.open))}")
        elif self._questions.open:
            self._questions.poll()
        else:
            return self._close_group()
        return False

    def _halting(self) -> list[str]:
        return sorted(name for name in self._unhandled if self._nodes[name].group <= self._group)

    # Groups and turns

    def _open_group(self, group: int) -> None:
        self._group = group
        nodes = [self._nodes[name] for name in self._graph.groups[group]]
        finals = self._finals.get(nodes[0].policy.stage, ())
        final = next((node for node in finals if node.status == "succeeded" and node.group < group), None)
        pending = [node for node in nodes if node.status == "pending"]
        for node in pending:
            node.unmet = sum(self._nodes[need].status not in SETTLED for need in self._graph.needs[node.name])
        if final is None:
            self._turns.extend(node for node in pending if not node.unmet)
            return
        for node in pending:
            if node.kept:
                self._take_turn(node)
            else:
                self._reruns.rest_on(node, frozenset({final.name}))
                self._skip(node, f"the final state {quote(final.name)} ended the stage", "final", final.name)

    def _close_group(self) -> bool:
        unfinished = (node for node in self._nodes.values() if node.status == "pending" and not node.kept)
        if self._group == self._last_group and any(unfinished):
            self._end("stopped", "it reached the group named by until")
        elif self._group + 1 < len(self._graph.groups):
            self._open_group(self._group + 1)
            return True
        else:
            self._end("partial" if any(map(self._counts_against_run, self._nodes.values())) else "succeeded")
        return False

    def _counts_against_run(self, node: Node) -> bool:
        if node.status == "failed":
            handler = last_resort(self._graph, self._nodes, node.name)
            return handler is None or self._nodes[handler].status != "succeeded"
        return node.cause == "answer"

    def _take_turn(self, node: Node) -> None:
        if node.status != "pending" or node.name in self._to_repair:
            return None
        if node.kept:
            return self._settle(node, node.kept)
        policy, sources = node.policy, self._graph.handles.get(node.name, ())
        failed = [self._nodes[name] for name in sources if self._nodes[name].status == "failed"] if sources else ()
        if sources and not failed:
            return self._skip(node, "nothing that it handles has failed", "handler")
        missing = [
            self._nodes[source.state]
            for source in policy.depends_on.values()
            if self._nodes[source.state].status != "succeeded" and not source.optional and source.state not in sources
        ]
        if missing:
            culprit = next((other for other in missing if is_failure(other)), missing[0])
            what = "failed" if culprit.status == "failed" else "was skipped"
            cause: SkipCause = "failure" if is_failure(culprit) else "dependency"
            return self._skip(node, f"its dependency {quote(culprit.name)} {what}", cause)
        if failed:
            own = [feedback for feedback in node.feedback if feedback.state not in sources]
            node.feedback = (*(_feedback(other.name, other.error) for other in failed if other.error), *own)
        node.status, node.has_started = "running", False
        is_plain = policy.when is None and policy.for_each is None and policy.wait is None
        return self._board.slots.push(Job(node, "agent", policy.agent_id) if is_plain else Job(node, "evaluate"))

    def _settle(self, node: Node, outcome: m.Settle) -> None:
        node.status, node.error, node.cause = outcome.status, outcome.error, outcome.cause
        node.fan_out = None
        if node.kept:
            node.kept = None
        else:
            self._board.out.append(outcome)
            if outcome.status == "succeeded" and node.name in self._reruns.in_doubt:
                self._forget(self._reruns.after_success(node.name))
        if outcome.status == "succeeded":
            node.feedback = ()
        elif outcome.status == "cancelled":
            return
        for name in self._graph.dependents[node.name]:
            dependent = self._nodes[name]
            if dependent.group == self._group and dependent.status == "pending":
                dependent.unmet -= 1
                if not dependent.unmet:
                    self._turns.append(dependent)

    def _skip(self, node: Node, reason: str, cause: SkipCause, by: str | None = None) -> None:
        self._to_repair.pop(node.name, None)
        self._settle(node, m.Settle(node.name, "skipped", reason, None, cause, by))
        if cause == "failure" and node.policy.critical:
            self._critical = node
        for name in self._graph.handles.get(node.name, ()):
            if self._nodes[name].status == "failed":
                self._leave_unhandled(name)

    # Outcomes of jobs

    def _evaluated(self, event: m.Evaluated) -> None:
        job = self._board.evaluating.pop(event.state)
        self._board.slots.release(job)
        node = job.node
        if event.error:
            self._board.slots.push(Job(node, "fault", error=event.error))
        elif not event.go:
            self._skip(node, f"its condition is false: {node.policy.when}", "when")
        elif event.items is not None:
            self._fan_out(node, event.items)
        elif node.policy.wait is not None:
            self._questions.ask(node)
        else:
            self._board.slots.push(Job(node, "agent", node.policy.agent_id))

    def _fan_out(self, node: Node, keys: Collection[str]) -> None:
        finished = node.own_parts().finished
        fan_out = node.fan_out = FanOut([finished[key].execution_id if key in finished else None for key in keys])
        for index, key in enumerate(keys):
            if key not in finished:
                fan_out.unsettled += 1
                self._board.slots.push(Job(node, "item", node.policy.agent_id, key, index))
        self._gather_if_complete(node, fan_out)

    def _gather_if_complete(self, node: Node, fan_out: FanOut) -> None:
        if fan_out.unsettled:
            return
        if fan_out.failures and not node.policy.allow_failures:
            self._try_failed(Job(node, "gather"), fan_out.failures[min(fan_out.failures)])
        else:
            self._board.slots.push(Job(node, "gather"))

    def _finished(self, event: m.Finished) -> None:
        job = self._board.land(event.start)
        node = job.node
        if event.read:
            self._reruns.rest_on(node, event.read)
        result = None if event.status == "cancelled" else PartResult(event.execution_id, event.error, event.read)
        if job.part and result:
            node.own_parts().keep(job.part, result, job.supervisor.part if job.supervisor else None)
        if job.role == "worker":
            return self._batches.settle(job, result)
        if node.parts and node.policy.workers:
            self._batches.close(job)
            if result:
                node.parts.release(job.part)
        if result is None:
            return None if self._ending else self._wind_down("stopped", "an attempt was cancelled from outside")
        if job.item is not None and node.fan_out:
            return self._item_finished(job, job.item, node.fan_out, event)
        if event.error:
            return self._try_failed(job, event.error, event.retryable)
        return self._settle(node, m.Settle(node.name, "succeeded", _failed_items(node.fan_out)))

    def _item_finished(self, job: Job, index: int, fan_out: FanOut, event: m.Finished) -> None:
        node = job.node
        if event.error is None:
            fan_out.results[index] = event.execution_id
        elif event.retryable and job.failures < node.policy.max_retry and not self._is_repaired(node):
            job.failures += 1
            return self._again(job, job.failures)
        else:
            fan_out.failures[index] = event.error
        fan_out.unsettled -= 1
        return self._gather_if_complete(node, fan_out)

    # Failure

    def _is_repaired(self, node: Node) -> bool:
        """Whether its retries are rounds of repair. Failed items that are allowed never start one."""
        return node.name in self._graph.repairs and not node.policy.allow_failures

    def _try_failed(self, job: Job, error: ErrorInfo, retryable: bool = True) -> None:
        node = job.node
        if node.retries_left and retryable and (job.role == "agent" or self._is_repaired(node)):
            node.retries_left -= 1
            job.error, node.error = None, error
            return self._again(job, node.policy.max_retry - node.retries_left)
        self._settle(node, m.Settle(node.name, "failed", _failed_items(node.fan_out), error))
        if node.policy.critical:
            self._critical = node
        elif self._graph.handler_of(node.name) is None:
            self._leave_unhandled(node.name)
        return None

    def _again(self, job: Job, failures: int) -> None:
        if job.node.policy.retry_delay and not self._ending:
            self._board.delay(job, failures)
        else:
            self._requeue(job)

    def _delay_over(self, event: m.DelayOver) -> None:
        self._requeue(self._board.delayed.pop(event))

    def _requeue(self, job: Job) -> None:
        node = job.node
        if self._is_repaired(node) and node.error:
            node.status, self._to_repair[node.name] = "pending", node.error
        else:
            self._board.slots.push(job)

    def _leave_unhandled(self, name: str) -> None:
        self._unhandled[name] = None
        if self._on_error == "cancel":
            self._wind_down("failed", "a state failed and on_error is cancel")

    def _repair(self, failures: list[str]) -> None:
        feedback: dict[str, list[Feedback]] = {}
        for name in sorted(failures, key=lambda name: self._nodes[name].index):
            feedback.setdefault(self._graph.repairs[name], []).append(_feedback(name, self._to_repair.pop(name)))
        seeds = dict.fromkeys(failures, "it tries again after the repair")
        seeds |= {target: f"a repair for {listing(each.state for each in told)}" for target, told in feedback.items()}
        self._run_again(seeds, afresh=feedback, feedback=feedback)

    def _run_again(
        self, seeds: Mapping[str, str], afresh: Collection[str], feedback: Mapping[str, list[Feedback]] = EMPTY
    ) -> list[Node]:
        self._questions.put_off()
        nodes, reset = self._reruns.again(seeds, afresh, feedback)
        self._forget(reset)
        self._open_group(min(node.group for node in nodes))
        return nodes

    def _forget(self, reset: m.Reset) -> None:
        for name in reset.reasons:
            self._unhandled.pop(name, None)
            self._to_repair.pop(name, None)
        self._board.out.append(reset)

    # Suspension and endings

    def _suspend(self, state: str | None, reason: str) -> None:
        self._awaits_choice, self._suspension = True, reason
        self._board.out.append(m.Suspend(state, reason))

    def _chosen(self, event: m.Chosen) -> None:
        self._awaits_choice = False
        node, self._critical = self._critical, None
        if self._ending or node is None:
            return
        if event.choice is None:
            self._end("suspended", self._suspension)
        elif event.choice == "abort":
            self._end("failed", f"aborted because {self._suspension}")
        elif event.choice == "skip":
            self._settle(
                node, m.Settle(node.name, "skipped", "skipped by the answer to its suspension", node.error, "answer")
            )
        else:
            is_retry = event.choice == "retry"
            stage = [name for name, other in self._nodes.items() if other.policy.stage == node.policy.stage]
            names = [*failures_behind(self._graph, self._nodes, node.name), *(() if is_retry else stage)]
            seeds = dict.fromkeys(names, f"the suspension at {quote(node.name)} was answered with {event.choice}")
            for other in self._run_again(seeds, afresh=() if is_retry else set(stage)):
                other.retries_left = other.policy.max_retry

    def _paused(self, event: m.Pause) -> None:
        if not self._ending:
            self._ending, self._pause = m.End("suspended", event.reason), event

    def _wind_down(self, status: RunStatus, reason: str) -> None:
        if not self._ending or self._ending.status == "suspended":
            self._ending = m.End(status, reason)
        self._pause, self._awaits_choice = None, False
        self._board.cancel_all()

    def _finish_ending(self, ending: m.End) -> None:
        for name in self._graph.groups[self._group]:
            node = self._nodes[name]
            if node.status == "running" and node.has_started:
                self._settle(node, m.Settle(name, "cancelled", f"the run ended: {ending.reason}"))
        if pause := self._pause:
            self._pause = None
            self._suspend(pause.state, pause.reason)
        else:
            self._end(ending.status, ending.reason)

    def _end(self, status: RunStatus, reason: str | None = None) -> None:
        self._is_over, self._awaits_choice = True, True
        self._board.out.append(m.End(status, reason))


def _feedback(state: str, error: ErrorInfo) -> Feedback:
    return Feedback(state, error.message or error.type)


def _failed_items(fan_out: FanOut | None) -> str | None:
    if fan_out is None or not fan_out.failures:
        return None
    positions = listing(sorted(fan_out.failures))
    return f"{len(fan_out.failures)} of {count(len(fan_out.results), 'item')} failed, at index {positions}"
