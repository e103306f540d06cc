"""`Plan`: the state machine that decides what runs next.

A state takes its turn (`turns.py`) and puts a job on the board, which `jobs.py` follows to the state's outcome. When
the board is empty the plan looks, in this order, for a critical failure, a repair to begin, a reason to halt, and an
open question or a parked instance; with none of them it opens the next group. A repair, or a choice at a suspension,
goes back to an earlier group, so the barriers hold on the second pass too.

A plan as a whole is in one phase:

    running --(a critical failure)--> choosing --(retry, skip, restart_stage)--> running
    running, choosing --(stop, pause, on_error: cancel)--> ending --(a pause)--> announcing
    any --(nothing is left to do or to wait for)--> over
"""

import random
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Literal

import attrs

from tricobbler._base.basis import Basis
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import RunStatus
from tricobbler._base.text import listing, quote
from tricobbler._base.values import Feedback
from tricobbler._plan import messages as m
from tricobbler._plan.board import Board
from tricobbler._plan.failure_routes import failures_behind, last_resort
from tricobbler._plan.jobs import Jobs
from tricobbler._plan.nodes import AgentLimit, Job, Lane, Node
from tricobbler._plan.parking import together
from tricobbler._plan.slots import Slots
from tricobbler._plan.staleness import Definitions, Present, Waiver
from tricobbler._plan.turns import Turns

_Phase = Literal["running", "choosing", "ending", "announcing", "over"]
_NOT_YET = m.End("stopped")
_SUCCEEDED = m.End("succeeded")


@attrs.define(kw_only=True)
class Blueprint:
    """What a plan is made from. The record in `definitions` is as the reset that `resume.decide` asks for leaves it."""

    definitions: Definitions
    on_error: str = "continue"
    waiver: Waiver = "nothing"
    agent_limits: Mapping[str, AgentLimit] = EMPTY
    last_group: int | None = None
    """Where `until` ends."""
    only: Collection[str] | None = None
    """With this, no state begins but these and what they need."""


class Plan:
    """The top level, or one instance. `Tree` tells it of events, gives its jobs slots and takes its instructions."""

    def __init__(self, blueprint: Blueprint, slots: Slots, lane: Lane, chance: random.Random) -> None:
        definitions = blueprint.definitions
        graph = self._graph = definitions.graph
        self.lane = lane
        self._blueprint = blueprint
        self._record = definitions.record
        past = self._record.states
        self.nodes: dict[str, Node] = {}
        for index, (name, policy) in enumerate(graph.states.items()):
            group = graph.group_of[name]
            node = Node(name=name, policy=policy, lane=lane, index=index, group=group, retries_left=policy.max_retry)
            if name in past:
                node.recall(past[name])
            self.nodes[name] = node
        wanted = None if blueprint.only is None else set().union(*map(graph.needed_by, blueprint.only))
        self._present = Present(definitions, self.nodes, blueprint.waiver)
        self._board = Board(slots, lane, chance)
        self._turns = Turns(graph, self.nodes, definitions, self._present, self._board, wanted)
        self._jobs = Jobs(graph, self._board, self._present, self._turns)
        self._questions = self._jobs.questions
        self._phase: _Phase = "running"
        self._ending = _NOT_YET
        """How it will end, once it is `ending`. While `choosing`, how it ends if no choice is made."""
        self._pause: m.Pause | None = None
        for name in graph.repairs:
            if name in past and (error := past[name].last_failure) and past[name].outcome is None:
                self._turns.to_repair[name] = error

    @property
    def running(self) -> Mapping[m.AttemptKey, Job]:
        """The jobs whose attempts are running."""
        return self._board.running

    def handle(self, event: m.Event) -> None:
        """Take an event into account."""
        if self._phase != "over":
            self._questions.are_unanswered = False
            self._HANDLERS[type(event)](self, event)
            self.advance()

    def advance(self) -> None:
        """Take every step that needs no slot."""
        while self._phase != "over" and self._advance():
            pass

    def launch(self, job: Job) -> None:
        """Go on with a job that has been given a slot."""
        self._jobs.launch(job)

    def take_instructions(self) -> list[m.Instruction]:
        """What is to be done, since this was last asked."""
        instructions, self._board.out = self._board.out, []
        return instructions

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
        """Give the states that are due their turns. True if the board was empty and there is more to look at."""
        board = self._board
        while self._turns.take_next():
            pass
        if self._turns.unhandled and self._blueprint.on_error == "cancel" and self._phase != "announcing":
            self._wind_down("failed", f"{self._listing(self._turns.unhandled)} failed and on_error is cancel")
        if self._phase == "ending":
            if not self.lane.used and not self.lane.entered:  # All that is left waits for a slot that will not come.
                board.cancel_all()
            if not board.running:
                self._finish_ending()
        return self._phase == "running" and not board.is_busy and self._when_idle()

    def _listing(self, names: Collection[str]) -> str:
        return listing(map(self._record.name_of, names))

    def _when_idle(self) -> bool:
        """Take the one next step of an empty board. True if that gives states a turn."""
        turns, only = self._turns, self._blueprint.only
        to_repair = [name for name in turns.to_repair if self.nodes[name].group == turns.group]
        halting = sorted(name for name in turns.unhandled if self.nodes[name].group <= turns.group)
        if turns.critical is not None:
            self._offer_choice(turns.critical)
        elif to_repair:
            self._repair(to_repair)
            return True
        elif self._questions.count and not self._questions.are_unanswered:
            self._questions.poll()
        elif halting and self._blueprint.on_error == "halt":
            self._end(m.End("failed", f"halted because {self._listing(halting)} failed"))
        elif self._questions.open or self._jobs.parking.jobs:
            self._end(self._while_waiting())
        elif turns.group == self._blueprint.last_group and any(node.outcome is None for node in self.nodes.values()):
            self._end(m.End("stopped", "it reached the group named by until"))
        elif turns.group + 1 < len(self._graph.groups):
            turns.open_group(turns.group + 1)
            return True
        elif any(map(self._counts_against_run, self.nodes.values())):
            self._end(m.End("partial"))
        elif only is not None and not all(node.is_settled for node in self.nodes.values()):
            self._end(m.End("stopped", f"only {self._listing(only) or 'another instance'} was to run"))
        else:
            self._end(_SUCCEEDED)
        return False

    def _while_waiting(self) -> m.End:
        ends = self._jobs.parking.announce()
        if names := sorted(self._questions.open):
            questions = [m.Question(self.lane.instance, name) for name in names]
            ends.insert(0, m.End("waiting", f"waiting for an answer to {self._listing(names)}", questions=questions))
        return together(ends)

    def _counts_against_run(self, node: Node) -> bool:
        if node.status == "failed":
            handler = last_resort(self._graph, self.nodes, node.name)
            return handler is None or self.nodes[handler].status != "succeeded"
        return node.outcome is not None and node.outcome.cause == "answer"

    def _finished(self, event: m.Finished) -> None:
        if not self._jobs.finished(event) and self._phase != "ending":
            self._wind_down("stopped", "an attempt was cancelled from outside")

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
        reason = f"the critical state {quote(self._record.name_of(node.name))} {what}"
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
            self.lane.is_closed = True
            self._ending = m.End("suspended", event.reason, event.redo)
            self._pause = event

    def _wind_down(self, status: RunStatus, reason: str) -> None:
        # The first reason to end stands, but a pause gives way to any other.
        if self._phase != "ending" or self._pause is not None:
            self._phase = "ending"
            self.lane.is_closed = True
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
                whole = "the run" if self._record.parent is None else "its instance"
                self._board.out.append(m.Settle(name, "cancelled", f"{whole} ended: {self._ending.reason}"))
            else:
                node.move("put back")
        if self._pause is None or self._record.parent is not None:  # The top level announces a pause for all.
            self._end(self._ending)
        else:
            self._phase = "announcing"
            self._board.out.append(m.Suspend(self._pause.state, self._pause.reason))

    def _end(self, end: m.End) -> None:
        self._phase = "over"
        self._board.close()
        if end.status in ("failed", "partial"):
            end = attrs.evolve(end, cause=self._cause(), halts_list=self._jobs.halts_lists)
        self._board.out.append(end)

    def _cause(self) -> str | None:
        """The first failure that nothing has dealt with, or else the first of any."""
        nodes = (self.nodes[name] for name in self._graph.order)
        failed = [node for node in nodes if node.outcome is not None and node.outcome.error is not None]
        return next((node.name for node in (*filter(self._counts_against_run, failed), *failed)), None)

    _HANDLERS: ClassVar[dict[type, Callable[[Any, Any], None]]] = {
        m.Begin: lambda self, _: self._turns.open_group(0),
        m.Finished: _finished,
        m.Evaluated: lambda self, event: self._jobs.evaluated(event),
        m.DelayOver: lambda self, event: self._jobs.delay_over(event),
        m.PollDue: lambda self, event: self._questions.poll_due(event),
        m.Polled: lambda self, event: self._questions.polled(event),
        m.Spawned: lambda self, event: self._jobs.batches.open(event),
        m.CutOff: lambda self, event: self._jobs.batches.cut_off(event),
        m.Chosen: _chosen,
        m.Stop: lambda self, event: self._wind_down("stopped", event.reason),
        m.Pause: _paused,
    }
