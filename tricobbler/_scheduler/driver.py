"""`Driver`: feeds the plan its events, and carries out its instructions."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import anyio

from tricobbler._base import failures
from tricobbler._base.basis import Fact
from tricobbler._base.errors import StoreError
from tricobbler._base.text import quote, span
from tricobbler._plan import messages as m
from tricobbler._plan.plan import Plan
from tricobbler._runtime.files import Reader
from tricobbler._runtime.services import Scope, Services
from tricobbler._scheduler import output, recording
from tricobbler._scheduler.evaluation import Evaluation, evaluate
from tricobbler._scheduler.launcher import ItemList, Launcher
from tricobbler._scheduler.publisher import Publisher
from tricobbler._scheduler.stopping import StopRequest
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import lines, outcomes, signals


def record_reset(services: Services, reset: m.Reset) -> None:
    """Put on record that outcomes are withdrawn, before anything runs again."""
    if line := recording.reset_line(reset):
        services.owner.append(line)
    if reset.reasons:
        services.log.note(
            "\n".join(f"state {quote(name)} is pending again: {why}" for name, why in reset.reasons.items())
        )


class Driver:
    """All of it runs on the loop. `dispatch` never awaits, so events reach the plan one at a time."""

    def __init__(
        self, plan: Plan, workflow: Workflow, scope: Scope, services: Services, publisher: Publisher, stop: StopRequest
    ) -> None:
        self._plan = plan
        self._workflow = workflow
        self._scope = scope
        self._services = services
        self._publisher = publisher
        self._stop = stop
        self._owner = services.owner
        self._launcher = Launcher(workflow, scope, services, publisher, self.dispatch)
        self._inbox: deque[m.Event] = deque()
        self._evaluations: dict[str, Evaluation] = {}
        self._is_dispatching = False
        self._has_stopped = False
        self._ending = m.End("stopped")
        self._ended = anyio.Event()
        start_task = services.resources.start_task
        self._obey: dict[type, Callable[[Any], object]] = {
            m.Start: self._start,
            m.Cancel: self._launcher.cancel,
            m.Listed: self._listed,
            m.Settle: self._settle,
            m.Reset: partial(record_reset, services),
            m.Ask: self._ask,
            m.Poll: self._poll,
            m.Admit: self._admit,
            m.Deliver: self._launcher.barriers.deliver,
            m.Evaluate: partial(start_task, self._evaluate),
            m.Timer: partial(start_task, self._timer),
            m.Suspend: partial(start_task, self._suspend),
            m.End: self._end,
        }

    async def run(self, first: m.Event) -> Any:
        """Drive the plan until it ends. Gives the workflow's `output`, if it declares one."""
        if (seconds := self._services.execution.deadline) is not None:
            self._services.resources.start_task(self._stop_at, seconds)
        with self._stop.waking(partial(self._services.threads.post, self.dispatch)):
            self.dispatch(first)
            await self._ended.wait()
        try:
            return await self._close(self._ending)
        except StoreError as error:
            self._services.log.fail(error)
            return None

    def dispatch(self, event: m.Event | None = None) -> None:
        """Tell the plan of an event. Without one, only look for a request to stop."""
        if event is not None:
            self._inbox.append(event)
        if self._is_dispatching:
            return
        self._is_dispatching = True
        try:
            while (next_event := self._next_event()) is not None:
                for instruction in self._plan.handle(next_event):
                    try:
                        self._obey[type(instruction)](instruction)
                    except StoreError as error:
                        self._services.log.fail(error)
        finally:
            self._is_dispatching = False

    def _next_event(self) -> m.Event | None:
        if self._stop.is_set and not self._has_stopped:
            self._has_stopped = True
            return m.Stop("its folder could not be written") if self._services.log.store_failure else m.Stop()
        return self._inbox.popleft() if self._inbox else None

    def _start(self, start: m.Start) -> None:
        has_begun = False
        try:
            if not self._stop.is_set:
                self._launcher.begin(start)
                has_begun = True
        finally:
            if not has_begun:
                self._inbox.append(m.Finished(start, "cancelled"))

    def _settle(self, settle: m.Settle) -> None:
        name = settle.state
        self._evaluations.pop(name, None)
        self._launcher.lists.pop(name, None)
        if line := recording.settle_line(settle, self._workflow.steps[name].fingerprint):
            self._owner.append(line)
            self._services.log.note(f"state {quote(name)} {settle.status}: {settle.reason or settle.error}")
        if self._publisher.is_heard:
            details = {"status": settle.status, "reason": settle.reason, "error": settle.error}
            execution_id = outcomes.state_result(self._owner.history, name).execution_id
            self._publisher.emit("state.settled", name, execution_id, details)

    async def _evaluate(self, instruction: m.Evaluate) -> None:
        name, services, read = instruction.state, self._services, set[Fact]()
        reader = Reader(
            lambda *facts: read.update(facts),
            lambda warning: services.log.warn_of_setup(f"state {quote(name)}: {warning}"),
        )
        found, error = Evaluation(), None
        try:
            found = self._evaluations[name] = await services.threads.run(
                evaluate, self._workflow, name, self._owner, self._scope.files, instruction.feedback, reader
            )
        except (Exception, SystemExit) as raised:
            error = failures.for_the_record(failures.describe(raised), services.secrets)
        if read != self._owner.history.states[name].deciding:
            with suppress(StoreError):  # The run is stopping for that.
                services.log.guarded(self._owner.append, lines.DecidedLine(state=name, on=lines.as_seen(read)))
        self.dispatch(m.Evaluated(name, found.go, found.keys, error, frozenset(read)))

    def _listed(self, listed: m.Listed) -> None:
        self._launcher.lists[listed.state] = ItemList(self._evaluations.pop(listed.state).items, listed.reused)
        self._owner.append(recording.items_line(listed))

    def _ask(self, ask: m.Ask) -> None:
        name = ask.state
        signals.write_question(self._owner, name, self._services.secrets.mask(self._evaluations[name].question))
        self._owner.append(
            lines.AskLine(state=name, time=time.time(), fingerprint=self._workflow.steps[name].fingerprint)
        )
        self._services.log.note(f"state {quote(name)} is waiting for an answer")

    def _poll(self, poll: m.Poll) -> None:
        overdue = [name for name in poll.states if signals.is_overdue(self._owner, name)]
        answers = {name: answer.basis for name in poll.states if (answer := signals.read_answer(self._owner, name))}
        self._inbox.append(m.Polled(answers, tuple(name for name in overdue if name not in answers)))

    def _admit(self, admit: m.Admit) -> None:
        self._owner.append(
            lines.BatchLine(id=self._launcher.execution_id(admit.supervisor), tickets=list(admit.tickets))
        )

    async def _timer(self, timer: m.Timer) -> None:
        await anyio.sleep(timer.seconds)
        self.dispatch(timer.event)

    async def _suspend(self, suspend: m.Suspend) -> None:
        self._services.log.warn(f"suspended: {suspend.reason}")
        execution_id = outcomes.state_result(self._owner.history, suspend.state).execution_id if suspend.state else None
        self.dispatch(m.Chosen(await self._publisher.offer_suspension(suspend.state, execution_id, suspend.reason)))

    def _end(self, end: m.End) -> None:
        self._ending = end
        self._ended.set()

    async def _stop_at(self, seconds: float) -> None:
        await anyio.sleep(seconds)
        self.dispatch(m.Stop(f"its deadline of {span(seconds)} passed"))

    async def _close(self, end: m.End) -> Any:
        """Work out the workflow's output, and put the end on record."""
        services, written, value = self._services, self._workflow.manifest.output, None
        try:
            if written is not None:
                value = await services.threads.run(output.work_out, written, self._scope, services)
        except StoreError:
            raise
        except Exception as raised:
            why = f"its output cannot be worked out: {services.secrets.mask(failures.describe(raised).message)}"
            services.log.warn(why)
            end = m.End("failed", why) if end.status == "succeeded" else end
        left = {}
        if written is not None:
            await services.threads.run(output.save, value, self._owner)
        if self._owner.history.files:
            left = await services.threads.run(self._scope.files.as_left, list(self._owner.history.files))
        self._owner.append(recording.end_line(end, left))
        services.log.note(f"the run ended: {end.status}" + (f" ({end.reason})" if end.reason else ""))
        return value
