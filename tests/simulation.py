"""A stand-in for the driver, with no clock, disk or event loop. It keeps a journal in memory, as the driver would."""

import random
import zlib
from collections import Counter

import msgspec

from tricobbler import ErrorInfo
from tricobbler._base.basis import Fingerprint
from tricobbler._base.inner_names import Located, every_state
from tricobbler._base.records import FORMAT, InstanceRecord
from tricobbler._manifest.manifest import top_of
from tricobbler._manifest.policies import has_agent
from tricobbler._plan import messages as m
from tricobbler._plan import resume
from tricobbler._plan.decision import Findings, Request, why_void
from tricobbler._plan.nodes import AgentLimit, slot_name
from tricobbler._plan.plan import Blueprint
from tricobbler._plan.tree import TOP, Entered, Tree
from tricobbler._scheduler import recording
from tricobbler._store import lines
from tricobbler._store.history import History

from .support import workflow

ERROR = ErrorInfo("exception", "ValueError", "it broke")
FLOW = top_of(workflow([{"name": "in", "agent_id": "scarce"}, {"name": "ask", "depends_on": "in", "wait": {}}]))
"""The workflow that a worker named `flow` runs."""
OPEN_INSTANCES = 2


def inner_levels(level, name):
    workers = (level.graph.states[name].workers or {}).get("agents", ())
    return ({"": level.bodies[name]} if name in level.bodies else {}) | ({"flow": FLOW} if "flow" in workers else {})


def steady_name(instance):
    """A worker's number depends on which began first, so its ticket stands in."""
    return f"{instance.parent.name_of(instance.state)}.{instance.key}" if instance.worker else instance.name


class Versions:
    """Definitions in which a state, or a worker agent, is only a number that an edit raises."""

    attempt_count = 0

    def __init__(self, level, record=None, of=None, enclosing=None):
        self.level, self.graph, self.record, self.enclosing = level, level.graph, record or InstanceRecord(0), enclosing
        self.of, self.symbols, self.scripts = Counter() if of is None else of, {}, {}

    def facets(self, state, worker="", subject="state"):
        name = worker or self.record.pattern_of(state)
        ends_loop = subject in ("state", "item") and self.graph.states[state].repeat
        return {"agent": str(self.of[name])} | ({"repeat": str(self.of[f"until of {name}"])} if ends_loop else {})

    def fingerprint(self, state, subject, worker, format):
        return Fingerprint.of(format, self.facets(state, worker, subject))

    def parameter(self, state, worker, key):
        return str(self.of[key])

    def file(self, fact):
        return fact.value

    def list_only(self, state):
        return ()

    def inside(self, instance):
        return Versions(inner_levels(self.level, instance.state)[instance.worker], instance, self.of, self)

    def behind(self, instance):
        return {}

    def ordering(self, instance):
        return self.graph.needs[instance.state]

    def blueprint(self, **settings):
        limits = {"scarce": AgentLimit("scarce", 1), "flow": AgentLimit("flow", OPEN_INSTANCES)}
        for name, body in self.level.bodies.items():
            limits[slot_name(self.graph.states[name])] = AgentLimit(body, OPEN_INSTANCES)
        return Blueprint(definitions=self, **{"agent_limits": limits} | settings)


class OnePlan:
    """The top level of a workflow that has no instances."""

    def __init__(self, manifest, agent_limits=()):
        limits = {name: AgentLimit(name, most) for name, most in dict(agent_limits).items()}
        blueprint = Versions(top_of(manifest)).blueprint(on_error=manifest.execution.on_error, agent_limits=limits)
        self.tree = Tree(blueprint, manifest.execution.max_concurrency, seed=0)

    def handle(self, event):
        return [instruction for _, instruction in self.tree.handle(TOP, event)]


class Open:
    """One plan, as the simulation follows it."""

    def __init__(self, versions, entered_by=None):
        self.versions, self.record, self.graph, self.entered_by = versions, versions.record, versions.graph, entered_by
        self.running, self.blocked, self.keys, self.end = {}, set(), {}, None

    def located(self, name):
        return Located(self.record, self.record.states[name])


class Simulation:
    """`fate` fixes each attempt's outcome, and `order` what happens next. Every instruction is checked as it comes."""

    def __init__(self, manifest, fate=0, order=0, is_unruly=False, fails=None):
        self.manifest, self.level, self.fate, self.is_unruly = manifest, top_of(manifest), fate, is_unruly
        self.graph, self.fails, self.random, self.edits = self.level.graph, fails, random.Random(order), Counter()
        self.journal, self.history, self.answers, self.serial = [], History(), {}, 0
        self.write(lines.RunLine(format=FORMAT, time=0, nonce=""))

    @property
    def versions(self):
        return Versions(self.level, self.history.top, self.edits)

    def luck(self, *what):
        return zlib.crc32(repr((self.fate, what)).encode()) % 100

    def write(self, line):
        if line is not None:
            self.journal.append(lines.encode(line))
            self.history.apply(line)

    def cut_journal(self, kept):
        self.journal, self.history = self.journal[: max(kept, 2)], History()
        for raw in self.journal:
            self.history.apply(lines.decode(raw))

    def question(self, instance, name):
        way = [] if instance.parent is None else [self.question(instance.parent, instance.state)[:-1], instance.key]
        return *way, name, instance.states[name].question

    def answer(self, instance, name):
        return self.answers.get(self.question(instance, name))

    def decide(self, redo=(), keep_finished=False, lost=()):
        return resume.decide(self.versions, Findings(self.answer, lost), Request(redo, keep_finished))

    def reset(self, decision):
        for number, reset in decision.resets.items():
            self.write(recording.reset_line(reset, number))

    def outlines(self):
        levels = [*self.level.walk(), FLOW]
        for level in levels:
            inner = {name: inner_levels(level, name) for name in level.graph.order}
            numbers = {name: {key: levels.index(each) - 1 for key, each in own.items()} for name, own in inner.items()}
            yield [recording.state_entry(level.graph, name, numbers[name], str) for name in level.graph.order]

    def run(self, redo=(), keep_finished=False, lost=()):
        """Start the run, or resume it."""
        decision = self.decide(redo, keep_finished, lost) if self.history.epoch else None
        signed = {"epoch": self.history.epoch + 1, "time": 0, "workflow": "test", "parameters": {}, "format": FORMAT}
        top, *bodies = self.outlines()
        self.write(lines.OwnerLine(**signed, states=top, bodies=bodies))
        if decision:
            self.reset(decision)
        self.settings = {
            "on_error": self.manifest.execution.on_error,
            "waiver": "edits" if keep_finished else "nothing",
        }
        self.top = Open(self.versions)
        self.tree = Tree(self.top.versions.blueprint(**self.settings), self.manifest.execution.max_concurrency)
        self.open, self.due, self.at_once = {TOP: self.top}, [(self.top, m.Begin())], []
        self.batches, self.delivered, self.inside = {}, Counter(), {}
        self.started, self.names, self.choices_left, self.story = [], [], 2, []
        for _ in range(200_000):
            assert self.due, f"the run is stuck: {self.story}"
            self.step(*self.due.pop(self.random.randrange(len(self.due))))
            if self.top.end:
                return self
        raise AssertionError("the run does not end")

    @property
    def ending(self):
        return self.top.end

    def step(self, plan, event):
        if self.is_unruly and self.story and self.random.random() < 0.01 / len(self.open):
            self.due.append((self.top, self.random.choice([m.Stop(), m.Pause("no more tokens")])))
        if plan.end or (isinstance(event, m.CutOff) and not self.is_unruly):
            return
        if isinstance(event, m.Finished):
            event = self.commit(plan, event)
        elif isinstance(event, m.Spawned):
            plan.blocked.add(event.supervisor.key)
        elif isinstance(event, Entered):
            event = self.enter(plan, event.start)
        self.at_once.append((plan, event))
        while self.at_once:
            plan, event = self.at_once.pop(0)
            self.story.append((plan.record.name, event))
            for number, instruction in () if plan.end else self.tree.handle(plan.record.number, event):
                self.story.append((number, instruction))
                getattr(self, f"on_{type(instruction).__name__.lower()}")(self.open[number], instruction)
            for number, each in self.tree.plans.items():
                each.check()
                self.check_agreement(each, self.history.instances[number])

    def check_agreement(self, plan, instance):
        """The plan and the folded journal know the same of every state."""
        for name, node in plan.nodes.items():
            record = instance.states[name]
            assert (node.outcome, node.feedback) == (record.outcome, record.feedback), (name, self.story)
            assert node.own_parts() == record.own_parts(), (name, self.story)
            if node.outcome or node.status == "waiting":
                assert node.basis == record.basis, (name, self.story)
            if node.status not in ("pending", "running"):
                assert node.status == record.status, (name, self.story)

    @property
    def outcomes(self):
        return {name: state.outcome for name, state in self.history.states.items() if state.outcome}

    @property
    def all_outcomes(self):
        return {
            (steady_name(instance), state.name): state.outcome
            for instance, state in every_state(self.history.top)
            if state.outcome
        }

    def commit(self, plan, finished):
        start, execution_id = plan.running.pop(finished.start.key)
        plan.blocked.discard(start.key)
        inner = self.inside.pop(execution_id, None)
        assert inner is None or inner.end, "an instance outlives its attempt"
        sizes = {"duration": 0, "sha256": "", "size": 0, "pickle_size": 0, "parked": finished.parked is not None}
        self.write(lines.FinishLine(id=execution_id, status=finished.status, error=finished.error, **sizes))
        return msgspec.structs.replace(
            finished, execution_id=execution_id, basis=self.history.attempts[execution_id].basis
        )

    def finish(self, plan, start):
        name = steady_name(plan.record)
        fails = self.fails or (lambda _: self.luck(*filter(None, [name]), start.key) < 30 / (1 + len(name)))
        has_failed = start.error or (start.role not in ("gather", "answer", "conclude") and fails(start))
        self.due.append(
            (plan, m.Finished(start, "failed" if has_failed else "succeeded", error=ERROR if has_failed else None))
        )

    def check_start(self, plan, start):
        name, graph, states = start.state, plan.graph, plan.record.states
        earlier = [other for other in graph.order if graph.group_of[other] < graph.group_of[name]]
        assert all(states[other].outcome for other in (*earlier, *graph.needs[name])), self.story
        assert {graph.group_of[each.state] for each, _ in plan.running.values()} == {graph.group_of[name]}
        for source in graph.states[name].depends_on.values():
            is_optional = source.optional or source.state in graph.handles.get(name, ())
            assert is_optional or any(states[each].status == "succeeded" for each in source.states)
        everywhere = [(each, start, key) for each in self.open.values() for key, (start, _) in each.running.items()]
        active = [self.agent_of(each, start) for each, start, key in everywhere if key not in each.blocked]
        assert len(active) <= self.manifest.execution.max_concurrency
        assert active.count("scarce") <= 1
        levels = Counter(each.versions.level for each in self.open.values())
        assert max(levels.values()) <= OPEN_INSTANCES

    def agent_of(self, plan, start):
        if start.role in ("agent", "item", "worker"):
            policy = plan.graph.states[start.state]
            return start.agent_id or (policy.agent_id if has_agent(policy) else "none")
        return None

    def on_start(self, plan, start):
        assert start.key not in plan.running
        self.serial += 1
        execution_id, policy, agent = f"id{self.serial}", plan.graph.states[start.state], self.agent_of(plan, start)
        plan.running[start.key] = start, execution_id
        self.started.append(start)
        self.names.append(plan.record.name_of(start.state))
        self.check_start(plan, start)
        subject = "worker" if start.parent else "state" if start.round is None else "round"
        line = lines.StartLine(
            id=execution_id,
            state=start.state,
            attempt=start.attempt,
            time=0,
            fingerprint=plan.versions.facets(start.state, start.agent_id, subject),
            role=start.role,
            agent=agent,
            part=start.part,
            item=start.item,
            parent=start.parent and plan.running[start.parent.key][1],
            inputs=start.previous and {"previous": start.previous},
            instance=plan.record.number,
            round=start.round,
            rounds=start.rounds,
        )
        self.write(line)
        if agent and (start.agent_id or "") in inner_levels(plan.versions.level, start.state):
            self.due.append((plan, Entered(start, 0, None)))
            return
        if agent:
            self.look_around(plan, start, execution_id)
        if policy.workers and start.role in ("agent", "item"):
            size, agents = self.luck(start.key, "size") % 5, policy.workers["agents"]
            requests = tuple(m.WorkRequest(f"{start.part}/{n}", agents[n % 2]) for n in range(size))
            self.batches[number := len(self.batches)] = start, size
            self.due.append((plan, m.Spawned(start, number, requests)))
        else:
            self.finish(plan, start)

    def enter(self, plan, start):
        execution_id = plan.running[start.key][1]
        known = (plan.record.states[start.state].instances or {}).get(start.part)
        if known is not None:
            handled, basis = plan.graph.handles.get(start.state, ()), self.history.attempts[execution_id].basis
            void = why_void(known, basis, plan.versions.ordering(known), handled)
            request = Request(keep_finished=self.settings["waiver"] == "edits", void=void)
            self.reset(resume.decide(plan.versions.inside(known), Findings(self.answer), request))
        number = known.number if known else len(self.history.instances)
        self.write(lines.EnterLine(id=execution_id, instance=number, key=start.part))
        inner = Open(plan.versions.inside(self.history.instances[number]), (plan, start))
        self.open[number] = self.inside[execution_id] = inner
        plan.blocked.add(start.key)
        return Entered(start, number, inner.versions.blueprint(**self.settings))

    def on_leave(self, plan, leave):
        start, end = leave.start, self.inside[plan.running[leave.start.key][1]].end
        plan.blocked.remove(start.key)
        if any(isinstance(each, m.Finished) and each.start is start for _, each in self.due):
            return
        if end.parks:
            self.due.append((plan, m.Finished(start, "cancelled", parked=end)))
        else:
            status, error = ("succeeded", None) if end.status == "succeeded" else ("failed", ERROR)
            self.due.append((plan, m.Finished(start, status, error=error)))

    def look_around(self, plan, start, execution_id):
        """A state that may read everything reads a parameter, and some of the states before it."""
        if plan.graph.states[start.state].accessibility != "all":
            return
        self.write(lines.ParameterLine(id=execution_id, name="p", digest=str(self.edits["p"])))
        for name in plan.graph.order:
            if plan.graph.precedes(name, start.state) and self.luck(start.state, start.part, name) < 50:
                result_id = plan.record.states[name].result_id
                missed = lines.MissedLine(id=execution_id, states=[name])
                self.write(lines.ReadLine(id=execution_id, read=result_id) if result_id else missed)

    def on_admit(self, plan, admit):
        self.write(lines.BatchLine(id=plan.running[admit.supervisor.key][1], tickets=list(admit.tickets)))

    def on_deliver(self, plan, delivery):
        start, size = self.batches[delivery.batch]
        self.delivered[delivery.batch] += 1
        assert (self.delivered[delivery.batch], len(delivery.outcomes)) == (1, size)
        assert not [each for each, _ in plan.running.values() if each.parent is start]
        plan.blocked.remove(start.key)
        if not any(isinstance(each, m.Finished) and each.start is start for _, each in self.due):
            self.finish(plan, start)

    def on_cancel(self, plan, cancel):
        start = cancel.start
        finished = m.Finished(start, "failed" if cancel.error else "cancelled", error=cancel.error)
        inner = self.inside.get(plan.running[start.key][1])
        if inner is not None and not inner.end:
            inner.then = finished
            return
        finishing = [each for _, each in self.due if isinstance(each, m.Finished) and each.start is start]
        if not finishing or self.random.random() < 0.7:  # Sometimes it finishes before the cancellation lands.
            others = (pair for pair in self.due if getattr(pair[1], "start", 0) is not start)
            self.due = [*(pair for pair in others if getattr(pair[1], "supervisor", 0) is not start), (plan, finished)]

    def on_evaluate(self, plan, evaluate):
        policy, name = plan.graph.states[evaluate.state], plan.record.pattern_of(evaluate.state)
        first = self.edits[f"list of {name}"]
        keys = None if policy.for_each is None else [str(first + index) for index in range(len(policy.for_each))]
        error = ERROR if self.fate and self.luck(evaluate.state, evaluate.round or "evaluate") < 5 else None
        go = policy.when != "false"
        if evaluate.result is not None:
            keys, go = None, self.luck(name, evaluate.part, self.edits[f"until of {name}"]) < 50
        plan.keys[evaluate.state] = keys or plan.keys.get(evaluate.state, ())
        self.due.append((plan, m.Evaluated(evaluate.state, go, keys, error, part=evaluate.part)))

    def on_listed(self, plan, listed):
        self.write(recording.items_line(listed, plan.located(listed.state), plan.keys[listed.state]))

    def on_timer(self, plan, timer):
        self.due.append((plan, timer.event))

    def on_ask(self, plan, ask):
        record, name = plan.record, ask.state
        self.write(lines.AskLine(state=name, time=0, fingerprint=plan.versions.facets(name), instance=record.number))
        if self.luck("/".join(filter(None, [steady_name(record), name])), "answer") < 70:
            self.answers.setdefault(self.question(record, name), record.states[name].basis)

    def on_poll(self, plan, poll):
        instances = self.history.instances
        if self.is_unruly and poll.inner and self.random.random() < 0.1:  # Someone answers a parked instance.
            number, name = self.random.choice(poll.inner)
            self.answers.setdefault(self.question(instances[number], name), instances[number].states[name].basis)
        answers = {name: basis for name in poll.states if (basis := self.answer(plan.record, name))}
        inner = [each for each in poll.inner if self.answer(instances[each.instance], each.state)]
        self.at_once.append((plan, m.Polled(answers, inner=inner)))

    def on_park(self, plan, park):
        self.write(
            lines.ParkLine(state=park.state, status=park.status, reason=park.reason, instance=plan.record.number)
        )

    def on_suspend(self, plan, _):
        self.choices_left -= plan is self.top
        choices = ["retry", "skip", "restart_stage", "abort", None]
        choice = choices[self.luck(self.choices_left) % 5] if self.choices_left >= 0 else None
        inner_choice = ["skip", "abort", None][self.luck(plan.record.name) % 3]
        self.due.append((plan, m.Chosen(choice if plan is self.top else inner_choice)))

    def on_settle(self, plan, settle):
        self.write(recording.settle_line(settle, plan.versions.facets(settle.state), plan.record.number))

    def on_reset(self, plan, reset):
        assert not [start for start, _ in plan.running.values() if start.state in reset.reasons]
        self.write(recording.reset_line(reset, plan.record.number))

    def on_end(self, plan, end):
        assert not plan.running
        plan.end = end
        del self.open[plan.record.number]
        if plan is self.top:
            assert not self.open
            self.write(recording.end_line(end, {}))
        elif hasattr(plan, "then"):
            self.due.append((plan.entered_by[0], plan.then))
