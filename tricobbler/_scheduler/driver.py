"""`Driver`: feeds the plan its events, and carries out its instructions."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import anyio
import attrs

from tricobbler._base.errors import StoreError
from tricobbler._base.text import quote
from tricobbler._plan import messages as m
from tricobbler._plan.plan import Plan
from tricobbler._runtime import failures, view
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.services import Services
from tricobbler._scheduler.attempts import Attempts
from tricobbler._scheduler.evaluation import evaluate
from tricobbler._scheduler.events import Publisher
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import outcomes, signals
from tricobbler._store.journal import Line


def reset_line(reset: m.Reset) -> Line:
    """The journal's form of a reset. It is one line, so that a crash cannot leave half of it in force."""
    feedback = {name: [attrs.asdict(each) for each in told] for name, told in reset.feedback.items()}
    optional = {"feedback": feedback, "dropped": {name: list(keys) for name, keys in reset.dropped.items() if keys}}
    optional["same_work"] = list(reset.same_work)
    return {"type": "reset", "states": dict(reset.reasons), **{key: value for key, value in optional.items() if value}}


class Driver:
    """All of it runs on the loop. `dispatch` never awaits, so events reach the plan one at a time."""

    _plan: Plan | None = None

    def __init__(
        self, workflow: Workflow, services: Services, publisher: Publisher, should_stop: Callable[[], bool]
    ) -> None:
        self._workflow, self._services, self._publisher = workflow, services, publisher
        self._should_stop = should_stop
        self._owner = services.owner
        self._attempts = Attempts(workflow, services, publisher, self.dispatch)
        self._inbox: deque[m.Event] = deque()
        self._questions: dict[str, str] = {}
        self._is_dispatching = self._has_stopped = False
        self._ended = anyio.Event()
        self._obey: dict[type, Callable[[Any], object]] = {
            m.Start: self._start,
            m.Cancel: self._attempts.cancel,
            m.Settle: self._settle,
            m.Reset: self.reset,
            m.Ask: self._ask,
            m.Poll: self._poll,
            m.Admit: self._admit,
            m.Deliver: self._attempts.barriers.deliver,
            m.Evaluate: lambda instruction: services.start_task(self._evaluate, instruction),
            m.Timer: lambda instruction: services.start_task(self._timer, instruction),
            m.Suspend: lambda instruction: services.start_task(self._suspend, instruction),
            m.End: self._end,
        }

    async def run(self, plan: Plan, first: m.Event) -> None:
        """Drive the plan until it ends."""
        self._plan = plan
        self.dispatch(first)
        await self._ended.wait()

    def dispatch(self, event: m.Event | None = None) -> None:
        """Tell the plan of an event. Without one, only look for a request to stop."""
        if event is not None:
            self._inbox.append(event)
        if self._is_dispatching or self._plan is None:
            return
        self._is_dispatching = True
        try:
            while next_event := self._next_event():
                for instruction in self._plan.handle(next_event):
                    try:
                        self._obey[type(instruction)](instruction)
                    except StoreError as error:
                        self._services.fail(error)
        finally:
            self._is_dispatching = False

    def _must_stop(self) -> bool:
        return self._services.store_failure is not None or self._should_stop()

    def _next_event(self) -> m.Event | None:
        if not self._has_stopped and self._must_stop():
            self._has_stopped = True
            return m.Stop("its folder could not be written") if self._services.store_failure else m.Stop()
        return self._inbox.popleft() if self._inbox else None

    def _start(self, start: m.Start) -> None:
        has_begun = False
        try:
            if not self._must_stop():
                self._attempts.begin(start)
                has_begun = True
        finally:
            if not has_begun:
                self._inbox.append(m.Finished(start, "cancelled"))

    def _settle(self, outcome: m.Settle) -> None:
        name, history = outcome.state, self._owner.history
        self._attempts.items.pop(name, None)
        if outcome.status == "cancelled" and history.states[name].status != "running":
            return  # The stop came before its attempt began, so it is simply still pending.
        if outcome.status != "succeeded" or outcome.reason:  # A plain success was settled by its commit.
            line = attrs.asdict(outcome, filter=lambda _, value: value is not None)
            if outcome.status != "succeeded":
                line["fingerprint"] = self._workflow.steps[name].state_fingerprint
            self._owner.append({"type": "settle", **line})
            self._services.note(f"state {quote(name)} {outcome.status}: {outcome.reason or outcome.error}")
        if self._publisher.is_heard:
            details = {"status": outcome.status, "reason": outcome.reason, "error": outcome.error}
            self._publisher.emit("state.settled", name, outcomes.state_result(history, name).execution_id, details)

    def reset(self, reset: m.Reset) -> None:
        """Put on record that results are superseded, before anything runs again."""
        if reset.reasons or any(reset.dropped.values()):
            self._owner.append(reset_line(reset))
        if reset.reasons:
            self._services.note(
                "\n".join(f"state {quote(name)} is pending again: {why}" for name, why in reset.reasons.items())
            )

    async def _evaluate(self, instruction: m.Evaluate) -> None:
        name = instruction.state
        services, policy, history = self._services, self._workflow.steps[name].policy, self._owner.history
        inputs = Inputs(self._owner, policy, view.given(history, policy), {})
        try:
            found = await services.threads.run(
                evaluate, services.manifest._graph, policy, inputs, services.parameters, instruction.feedback
            )
        except (Exception, SystemExit) as error:
            return self.dispatch(m.Evaluated(name, error=failures.describe(error)))
        if self._ended.is_set():
            return None
        self._questions[name] = found.question
        if found.keys is not None:
            parts = history.states[name].parts
            self._attempts.items[name] = found.items
            self._attempts.items_reused[name] = sum(key in parts.finished for key in found.keys) if parts else 0
            try:
                self._owner.append({"type": "items", "state": name, "count": len(found.keys)})
            except StoreError as error:
                services.fail(error)
        return self.dispatch(m.Evaluated(name, found.go, found.keys))

    def _ask(self, ask: m.Ask) -> None:
        signals.write_question(self._owner, ask.state, self._services.secrets.mask(self._questions.pop(ask.state)))
        fingerprint = self._workflow.steps[ask.state].state_fingerprint
        self._owner.append({"type": "ask", "state": ask.state, "time": time.time(), "fingerprint": fingerprint})
        self._services.note(f"state {quote(ask.state)} is waiting for an answer")

    def _poll(self, poll: m.Poll) -> None:
        overdue = [name for name in poll.states if signals.is_overdue(self._owner, name)]
        answered = tuple(name for name in poll.states if signals.read_answer(self._owner, name))
        self._inbox.append(m.Polled(answered, tuple(name for name in overdue if name not in answered)))

    def _admit(self, admit: m.Admit) -> None:
        self._owner.append(
            {"type": "batch", "id": self._attempts.execution_id(admit.supervisor), "tickets": list(admit.tickets)}
        )

    async def _timer(self, timer: m.Timer) -> None:
        await anyio.sleep(timer.seconds)
        self.dispatch(timer.event)

    async def _suspend(self, suspend: m.Suspend) -> None:
        self._services.warn(f"suspended: {suspend.reason}")
        execution_id = outcomes.state_result(self._owner.history, suspend.state).execution_id if suspend.state else None
        self.dispatch(m.Chosen(await self._publisher.offer_suspension(suspend.state, execution_id, suspend.reason)))

    def _end(self, end: m.End) -> None:
        self._ended.set()
        reason = {"reason": end.reason} if end.reason else {}
        self._owner.append({"type": "end", "status": end.status, "time": time.time(), **reason})
        self._services.note(f"the run ended: {end.status}" + (f" ({end.reason})" if end.reason else ""))
