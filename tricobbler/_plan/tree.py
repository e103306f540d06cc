"""`Tree`: the plan of the top level and of each open instance, which all share one queue for slots."""

import random
from typing import NamedTuple

from tricobbler._plan import messages as m
from tricobbler._plan.nodes import Job, Lane
from tricobbler._plan.plan import Blueprint, Plan
from tricobbler._plan.slots import Slots

TOP = 0


class Entered(NamedTuple):
    """The event that a running attempt has entered an instance. The attempt is told to `Leave` when that is over."""

    start: m.Start
    instance: int
    blueprint: Blueprint


class Tree:
    """Call `handle` with each event, and carry out the instructions in order. Both name the instance they are about."""

    def __init__(self, blueprint: Blueprint, max_concurrency: int, seed: int | None = None) -> None:
        self._slots = Slots(max_concurrency)
        self._chance = random.Random(seed)
        self.top = Plan(blueprint, self._slots, Lane(TOP, (), blueprint.agent_limits), self._chance)
        self.plans = {TOP: self.top}
        self._entered_by: dict[int, Job] = {}
        self._out: list[tuple[int, m.Instruction]] = []

    def handle(self, instance: int, event: m.Event | Entered) -> list[tuple[int, m.Instruction]]:
        """What to do about an event. One for an instance that is over is passed over."""
        out = self._out = []
        if isinstance(event, Entered):
            self._enter(self.plans[instance], event)
        elif isinstance(event, m.Pause):  # The whole run pauses. Inner plans come first, as the outer wait for them.
            for number in reversed(list(self.plans)):
                self._tell(number, event)
        else:
            self._tell(instance, event)
        while not self.top.lane.is_closed and (job := self._slots.pop()):
            plan = self.plans[job.node.lane.instance]
            plan.launch(job)
            self._collect(plan)
        return out

    def _tell(self, instance: int, event: m.Event) -> None:
        if plan := self.plans.get(instance):
            plan.handle(event)
            self._collect(plan)

    def _collect(self, plan: Plan) -> None:
        number, instructions = plan.lane.instance, plan.take_instructions()
        for instruction in instructions:
            self._out.append((number, instruction))
        if number == TOP and not plan.lane.entered:
            return
        for instruction in instructions:
            if type(instruction) is m.Cancel:
                job = plan.running.get(instruction.start.key)
                if job is not None and self._entered_by.get(job.entered or TOP) is job:
                    self._tell(job.entered or TOP, m.Stop("the attempt that it belongs to was ended"))
            elif type(instruction) is m.End and number != TOP:
                del self.plans[number]
                self._leave(self._entered_by.pop(number))

    def _enter(self, outer: Plan, event: Entered) -> None:
        job = outer.running[event.start.key]
        job.entered = event.instance
        self._entered_by[event.instance] = job
        outer.lane.entered += 1
        self._slots.release(job, keeps_place=True)  # An agent's limit is on how many of its instances are open.
        lane = Lane(event.instance, job.rank, event.blueprint.agent_limits)
        self.plans[event.instance] = Plan(event.blueprint, self._slots, lane, self._chance)
        self._tell(event.instance, m.Stop() if job.is_cancelled or outer.lane.is_closed else m.Begin())

    def _leave(self, job: Job) -> None:
        outer = self.plans[job.node.lane.instance]
        outer.lane.entered -= 1
        self._slots.push(job)
        outer.advance()
        self._collect(outer)
