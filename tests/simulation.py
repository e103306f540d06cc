"""A stand-in for the driver, with no clock, disk or event loop. It keeps a journal in memory, as the driver would."""

import random
import zlib
from collections import Counter

from tricobbler import ErrorInfo
from tricobbler._base.basis import Fingerprint
from tricobbler._base.records import FORMAT
from tricobbler._manifest.manifest import graph_of
from tricobbler._plan import messages as m
from tricobbler._plan import resume
from tricobbler._plan.plan import Plan
from tricobbler._scheduler import recording
from tricobbler._store import lines
from tricobbler._store.history import History

ERROR = ErrorInfo("exception", "ValueError", "it broke")


class Versions:
    """Definitions in which a state, or a worker agent, is only a number that an edit raises."""

    def __init__(self):
        self.of, self.symbols, self.scripts = Counter(), {}, {}

    def facets(self, state, worker=""):
        return {"agent": str(self.of[worker or state])}

    def fingerprint(self, state, subject, worker, format):
        return Fingerprint.of(format, self.facets(state, worker))

    def parameter(self, state, worker, key):
        return str(self.of[key])

    def file(self, state, fact):
        return fact.value

    def list_only(self, state):
        return ()


class Simulation:
    """`fate` fixes each attempt's outcome, and `order` what happens next. Every instruction is checked as it comes."""

    def __init__(self, manifest, fate=0, order=0, is_unruly=False, fails=None):
        self.manifest, self.graph, self.fate, self.is_unruly = manifest, graph_of(manifest), fate, is_unruly
        self.fails = fails or (lambda start: self.luck(start.key) < 30)
        self.random, self.versions = random.Random(order), Versions()
        self.journal, self.history, self.answers, self.serial = [], History(), {}, 0
        self.write(lines.RunLine(format=FORMAT, time=0, nonce=""))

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

    def decide(self, redo=(), keep_finished=False, lost=()):
        answers = {name: self.answers[key] for name in self.graph.order if (key := self.question(name)) in self.answers}
        findings, request = resume.Findings(lost, answers), resume.Request(redo, keep_finished)
        return resume.decide(self.graph, self.versions, self.history.states, findings, request)

    def question(self, name):
        return name, self.history.states[name].question

    def run(self, redo=(), keep_finished=False, lost=()):
        """Start the run, or resume it."""
        decision = self.decide(redo, keep_finished, lost) if self.history.epoch else None
        signed = {"epoch": self.history.epoch + 1, "time": 0, "workflow": "test", "parameters": {}, "format": FORMAT}
        self.write(lines.OwnerLine(**signed, states=recording.outline(self.graph)))
        if decision:
            self.write(recording.reset_line(decision.reset))
        waiver = "edits" if keep_finished else "nothing"
        limits = {"scarce": 1}
        self.plan = Plan(self.manifest, self.versions, past=self.history.states, waiver=waiver, agent_limits=limits)
        self.due, self.at_once = [m.Begin()], []
        self.running, self.blocked, self.batches, self.delivered = {}, set(), {}, Counter()
        self.started, self.choices_left, self.ending, self.story = [], 2, None, []
        for _ in range(20_000):
            assert self.due, f"the run is stuck: {self.story}"
            self.step(self.due.pop(self.random.randrange(len(self.due))))
            if self.ending:
                return self
        raise AssertionError("the run does not end")

    def step(self, event):
        if self.is_unruly and self.story and self.random.random() < 0.01:
            self.due.append(self.random.choice([m.Stop(), m.Pause("no more tokens")]))
        if isinstance(event, m.CutOff) and not self.is_unruly:
            return
        if isinstance(event, m.Finished):
            event = self.commit(event)
        elif isinstance(event, m.Spawned):
            self.blocked.add(event.supervisor.key)
        self.at_once.append(event)
        while self.at_once:
            self.story.append(self.at_once.pop(0))
            for instruction in self.plan.handle(self.story[-1]):
                self.story.append(instruction)
                getattr(self, f"on_{type(instruction).__name__.lower()}")(instruction)
            self.plan.check()
            self.check_agreement()

    def check_agreement(self):
        """The plan and the folded journal know the same of every state."""
        for name, node in self.plan.nodes.items():
            record = self.history.states[name]
            assert (node.outcome, node.feedback) == (record.outcome, record.feedback), (name, self.story)
            assert node.own_parts() == record.own_parts(), (name, self.story)
            if node.outcome or node.status == "waiting":
                assert node.basis == record.basis, (name, self.story)
            if node.status not in ("pending", "running"):
                assert node.status == record.status, (name, self.story)

    @property
    def outcomes(self):
        return {name: state.outcome for name, state in self.history.states.items() if state.outcome}

    def commit(self, finished):
        start, execution_id = self.running.pop(finished.start.key)
        self.blocked.discard(start.key)
        sizes = {"duration": 0, "sha256": "", "size": 0, "pickle_size": 0}
        self.write(lines.FinishLine(id=execution_id, status=finished.status, error=finished.error, **sizes))
        return finished._replace(execution_id=execution_id, basis=self.history.attempts[execution_id].basis)

    def finish(self, start):
        fails = start.error or (start.role not in ("gather", "answer") and self.fails(start))
        self.due.append(m.Finished(start, "failed" if fails else "succeeded", error=ERROR if fails else None))

    def check_start(self, start):
        name, graph = start.state, self.graph
        earlier = [other for other in graph.order if graph.group_of[other] < graph.group_of[name]]
        assert all(other in self.outcomes for other in (*earlier, *graph.needs[name])), self.story
        assert {graph.group_of[each.state] for each, _ in self.running.values()} == {graph.group_of[name]}
        for source in graph.states[name].depends_on.values():
            is_optional = source.optional or source.state in graph.handles.get(name, ())
            assert is_optional or any(self.outcomes[each].status == "succeeded" for each in source.states)
        active = [each for key, (each, _) in self.running.items() if key not in self.blocked]
        assert len(active) <= self.manifest.execution.max_concurrency
        assert [self.agent_of(each) for each in active].count("scarce") <= 1

    def agent_of(self, start):
        if start.role in ("agent", "item", "worker"):
            return start.agent_id or self.graph.states[start.state].agent_id
        return None

    def on_start(self, start):
        assert start.key not in self.running
        self.serial += 1
        execution_id, policy = f"id{self.serial}", self.graph.states[start.state]
        self.running[start.key] = start, execution_id
        self.started.append(start)
        self.check_start(start)
        line = lines.StartLine(
            id=execution_id,
            state=start.state,
            attempt=start.attempt,
            time=0,
            fingerprint=self.versions.facets(start.state, start.agent_id),
            role=start.role,
            agent=self.agent_of(start),
            part=start.part,
            parent=start.parent and self.running[start.parent.key][1],
        )
        self.write(line)
        if self.agent_of(start):
            self.look_around(start, execution_id)
        if policy.workers and start.role in ("agent", "item"):
            size = self.luck(start.key, "size") % 5
            requests = tuple(m.WorkRequest(f"{start.part}/{n}", ("free", "scarce")[n % 2]) for n in range(size))
            self.batches[number := len(self.batches)] = start, size
            self.due.append(m.Spawned(start, number, requests))
        else:
            self.finish(start)

    def look_around(self, start, execution_id):
        """A state that may read everything reads a parameter, and some of the states before it."""
        if self.graph.states[start.state].accessibility != "all":
            return
        self.write(lines.ParameterLine(id=execution_id, name="p", digest=str(self.versions.of["p"])))
        for name in self.graph.order:
            if self.graph.precedes(name, start.state) and self.luck(start.state, start.part, name) < 50:
                result_id = self.history.states[name].result_id
                missed = lines.MissedLine(id=execution_id, states=[name])
                self.write(lines.ReadLine(id=execution_id, read=result_id) if result_id else missed)

    def on_admit(self, admit):
        self.write(lines.BatchLine(id=self.running[admit.supervisor.key][1], tickets=list(admit.tickets)))

    def on_deliver(self, delivery):
        start, size = self.batches[delivery.batch]
        self.delivered[delivery.batch] += 1
        assert (self.delivered[delivery.batch], len(delivery.outcomes)) == (1, size)
        assert not [each for each, _ in self.running.values() if each.parent is start]
        self.blocked.remove(start.key)
        self.finish(start)

    def on_cancel(self, cancel):
        assert cancel.start.key in self.running
        finishing = [each for each in self.due if isinstance(each, m.Finished) and each.start is cancel.start]
        if not finishing or self.random.random() < 0.7:  # Sometimes it finishes before the cancellation lands.
            self.due = [
                each
                for each in self.due
                if cancel.start not in (getattr(each, "start", 0), getattr(each, "supervisor", 0))
            ]
            self.due.append(m.Finished(cancel.start, "failed" if cancel.error else "cancelled", error=cancel.error))

    def on_evaluate(self, evaluate):
        policy = self.graph.states[evaluate.state]
        first = self.versions.of[f"list of {evaluate.state}"]
        items = None if policy.for_each is None else [str(first + index) for index in range(len(policy.for_each))]
        error = ERROR if self.fate and self.luck(evaluate.state, "evaluate") < 5 else None
        self.due.append(m.Evaluated(evaluate.state, policy.when != "false", items, error))

    def on_listed(self, listed):
        self.write(recording.items_line(listed))

    def on_timer(self, timer):
        self.due.append(timer.event)

    def on_ask(self, ask):
        self.write(lines.AskLine(state=ask.state, time=0, fingerprint=self.versions.facets(ask.state)))
        if self.luck(ask.state, "answer") < 70:
            self.answers.setdefault(self.question(ask.state), self.history.states[ask.state].basis)

    def on_poll(self, poll):
        answers = {name: self.answers[key] for name in poll.states if (key := self.question(name)) in self.answers}
        self.at_once.append(m.Polled(answers))

    def on_suspend(self, _):
        self.choices_left -= 1
        choices = ["retry", "skip", "restart_stage", "abort", None]
        self.due.append(m.Chosen(choices[self.luck(self.choices_left) % 5] if self.choices_left >= 0 else None))

    def on_settle(self, settle):
        self.write(recording.settle_line(settle, self.versions.facets(settle.state)))

    def on_reset(self, reset):
        assert not [start for start, _ in self.running.values() if start.state in reset.reasons]
        self.write(recording.reset_line(reset))

    def on_end(self, end):
        assert not self.running
        self.write(recording.end_line(end, {}))
        self.ending = end
