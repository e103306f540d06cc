"""Random workflows in random finishing orders. Every instruction is checked against the rules as it comes."""

import random
import zlib
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from tricobbler import ErrorInfo
from tricobbler._plan import messages as m
from tricobbler._plan.plan import Plan

from .strategies import workflows

ERROR = ErrorInfo("exception", "ValueError", "it broke")


class Simulation:
    """Stands in for the driver. `fate` fixes each attempt's outcome, and `order` what happens next."""

    def __init__(self, manifest, fate, order, is_unruly=False):
        self.manifest, self.graph, self.fate, self.is_unruly = manifest, manifest._graph, fate, is_unruly
        self.random = random.Random(order)
        self.plan = Plan(manifest, agent_limits={"scarce": 1}, seed=order)
        self.due, self.at_once = [m.Begin()], []
        self.running, self.blocked, self.batches, self.delivered = {}, set(), {}, Counter()
        self.settled, self.version, self.built_on = {}, Counter(), {}
        self.choices_left, self.ending, self.story = 2, None, []

    def luck(self, *what):
        return zlib.crc32(repr((self.fate, what)).encode()) % 100

    def run(self):
        for _ in range(20_000):
            assert self.due, f"the run is stuck: {self.story}"
            event = self.due.pop(self.random.randrange(len(self.due)))
            if self.is_unruly and self.story and self.random.random() < 0.01:
                self.due.append(self.random.choice([m.Stop(), m.Pause("no more tokens")]))
            if isinstance(event, m.CutOff) and not self.is_unruly:
                continue
            if isinstance(event, m.Finished):
                del self.running[event.start.key]
                self.blocked.discard(event.start.key)
            elif isinstance(event, m.Spawned):
                self.blocked.add(event.supervisor.key)
            self.at_once.append(event)
            while self.at_once:
                self.story.append(self.at_once.pop(0))
                for instruction in self.plan.handle(self.story[-1]):
                    self.story.append(instruction)
                    getattr(self, type(instruction).__name__.lower(), lambda _: None)(instruction)
            if self.ending:
                return self
        raise AssertionError("the run does not end")

    def finish(self, start):
        fails = start.error or (start.role != "gather" and self.luck(start.key) < 30)
        self.due.append(m.Finished(start, "failed" if fails else "succeeded", "id", ERROR if fails else None))

    def start(self, start):
        name, graph = start.state, self.graph
        assert start.key not in self.running
        self.running[start.key] = start
        earlier = [other for other in graph.order if graph.group_of[other] < graph.group_of[name]]
        assert all(other in self.settled for other in (*earlier, *graph.needs[name])), self.story
        assert {graph.group_of[each.state] for each in self.running.values()} == {graph.group_of[name]}
        for source in graph.states[name].depends_on.values():
            is_optional = source.optional or source.state in graph.handles.get(name, ())
            assert is_optional or self.settled[source.state].status == "succeeded"
        active = [each for key, each in self.running.items() if key not in self.blocked]
        agents = [
            each.agent_id or graph.states[each.state].agent_id
            for each in active
            if each.role in ("agent", "item", "worker")
        ]
        assert len(active) <= self.manifest.execution.max_concurrency
        assert agents.count("scarce") <= 1
        self.built_on[name] = {need: self.version[need] for need in graph.needs[name]}
        if graph.states[name].workers and start.role in ("agent", "item"):
            size = self.luck(start.key, "size") % 5
            requests = tuple(m.Request(f"{start.part}/{n}", ("free", "scarce")[n % 2]) for n in range(size))
            self.batches[number := len(self.batches)] = start, size
            self.due.append(m.Spawned(start, number, requests))
        else:
            self.finish(start)

    def deliver(self, delivery):
        start, size = self.batches[delivery.batch]
        self.delivered[delivery.batch] += 1
        assert (self.delivered[delivery.batch], len(delivery.outcomes)) == (1, size)
        assert not [each for each in self.running.values() if each.parent is start]
        self.blocked.remove(start.key)
        self.finish(start)

    def cancel(self, cancel):
        assert cancel.start.key in self.running
        finishing = [each for each in self.due if isinstance(each, m.Finished) and each.start is cancel.start]
        if not finishing or self.random.random() < 0.7:  # Sometimes it finishes before the cancellation lands.
            self.due = [
                each
                for each in self.due
                if cancel.start not in (getattr(each, "start", 0), getattr(each, "supervisor", 0))
            ]
            self.due.append(m.Finished(cancel.start, "failed" if cancel.error else "cancelled", "id", cancel.error))

    def evaluate(self, evaluate):
        policy = self.graph.states[evaluate.state]
        items = None if policy.for_each is None else [str(index) for index in range(len(policy.for_each))]
        error = ERROR if self.luck(evaluate.state, "evaluate") < 5 else None
        self.due.append(m.Evaluated(evaluate.state, policy.when != "false", items, error))

    def timer(self, timer):
        self.due.append(timer.event)

    def poll(self, poll):
        answered = tuple(name for name in poll.states if self.luck(name, "answer") < 70)
        self.at_once.append(m.Polled(answered))

    def suspend(self, _):
        self.choices_left -= 1
        choices = ["retry", "skip", "restart_stage", "abort", None]
        self.due.append(m.Chosen(choices[self.luck(self.choices_left) % 5] if self.choices_left >= 0 else None))

    def settle(self, settle):
        assert settle.state not in self.settled, self.story
        self.settled[settle.state] = settle
        self.version[settle.state] += 1

    def reset(self, reset):
        assert not self.running
        for name in reset.reasons:
            self.settled.pop(name, None)

    def end(self, end):
        assert not self.running
        self.ending = end


@settings(max_examples=400)
@given(workflows(), st.integers(), st.integers())
def test_barriers_and_limits_hold_and_every_run_ends(manifest, fate, order):
    run = Simulation(manifest, fate, order, is_unruly=True).run()
    succeeded = [name for name, settle in run.settled.items() if settle.status == "succeeded"]
    for name in succeeded:
        assert all(need in run.settled and run.version[need] == used for need, used in run.built_on[name].items()), (
            f"{name} rests on a superseded input"
        )
    if run.ending.status in ("succeeded", "partial"):
        assert run.settled.keys() == manifest._graph.states.keys()
    if run.ending.status == "succeeded":
        assert all(
            manifest._graph.handler_of(name) for name, settle in run.settled.items() if settle.status == "failed"
        )


@settings(max_examples=300)
@given(workflows(on_error=("continue", "halt")), st.integers())
def test_the_outcome_does_not_depend_on_the_finishing_order(manifest, fate):
    first, *others = (Simulation(manifest, fate, order).run() for order in range(4))
    assert all((other.ending, other.settled) == (first.ending, first.settled) for other in others)
