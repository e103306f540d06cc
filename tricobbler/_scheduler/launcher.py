"""Carrying out `Start`: set an attempt up, run it, commit it, and say how it finished."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from tricobbler._base.basis import Fact
from tricobbler._base.errors import StoreError
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.plain import EMPTY, digest
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import one_line
from tricobbler._plan import messages as m
from tricobbler._runtime import sealing
from tricobbler._runtime.attempt import Attempt, Ending
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.services import Scope, Services
from tricobbler._runtime.view import input_sources, with_output
from tricobbler._scheduler.publisher import Publisher
from tricobbler._scheduler.steps import Step
from tricobbler._scheduler.supervising import Barriers, Supervisor
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import layout, signals
from tricobbler._store.lines import StartLine

_AGENT_ROLES = ("agent", "item", "worker")
_WORKER_LABEL_CHARACTERS = 24


class ItemList(NamedTuple):
    """The list of a `for_each` state that is under way, and how many of its items were finished before."""

    items: Sequence[Any]
    reused: int


class Launcher:
    """The running attempts. Retries, items, workers and the steps that need no agent all take this one road."""

    def __init__(
        self,
        workflow: Workflow,
        scope: Scope,
        services: Services,
        publisher: Publisher,
        dispatch: Callable[[m.Event], None],
    ) -> None:
        self.barriers = Barriers(dispatch)
        self.lists: dict[str, ItemList] = {}
        self._workflow = workflow
        self._scope = scope
        self._services = services
        self._publisher = publisher
        self._dispatch = dispatch
        self._running: dict[m.AttemptKey, Attempt] = {}
        self._supervisors: dict[m.AttemptKey, Supervisor] = {}

    def execution_id(self, start: m.Start) -> str:
        """The id of a running attempt."""
        return self._running[start.key].record.execution_id

    def cancel(self, instruction: m.Cancel) -> None:
        """End a running attempt."""
        if attempt := self._running.get(instruction.start.key):
            attempt.cancel(instruction.error)

    def begin(self, start: m.Start) -> None:
        """Put the attempt on record, create its log and start its task. Raises StoreError."""
        services = self._services
        step = (
            self._workflow.workers[start.state, start.agent_id] if start.parent else self._workflow.steps[start.state]
        )
        has_agent = start.role in _AGENT_ROLES
        sources: Mapping[str, AttemptRecord | None] = EMPTY
        if step.policy.depends_on and start.parent is None:
            sources = input_sources(services.owner.history, step.policy, step.withheld if start.part else ())
        record = self._record(start, step, sources)
        inputs = Inputs(services.owner, step.policy.depends_on, sources, self._own_inputs(start))
        supervisor = None
        if step.policy.workers and has_agent:
            supervisor = self._supervisors[start.key] = Supervisor(start, self.barriers)
        feedback = start.feedback and tuple(with_output(services.owner, step.policy, each) for each in start.feedback)
        attempt = Attempt(services, self._scope, step, record, inputs, feedback, supervisor)
        attempt.log.write(f"{attempt.label}: attempt {start.attempt}" + ("" if has_agent else f" ({start.role})"))
        if feedback:  # Two failures with one message may differ in their output. A repair's is gone once it is mended.
            handled = self._scope.graph.handles.get(start.state, ())
            shown = (each for each in feedback if each.output and each.state in handled)
            attempt.rest_on(*(Fact("output", each.state, digest(each.output)) for each in shown))
        self._running[start.key] = attempt
        announce = None
        if self._publisher.is_heard:
            announce = partial(attempt.emit, "attempt.started", self._details(attempt))
        services.resources.start_attempt(self._run(start, step, attempt), announce)

    def _record(self, start: m.Start, step: Step, sources: Mapping[str, AttemptRecord | None]) -> AttemptRecord:
        owner, policy = self._services.owner, step.policy
        label = layout.safe_name(start.state)
        if start.parent is not None:
            label += f".{layout.safe_name(policy.agent_id)[:_WORKER_LABEL_CHARACTERS]}"
        elif start.item is not None:
            label += f".{start.item}"
        execution_id, began = owner.new_attempt(policy.stage, label, start.attempt)
        line = StartLine(
            id=execution_id,
            state=start.state,
            attempt=start.attempt,
            time=began,
            fingerprint=step.item_fingerprint if start.part else step.fingerprint,
            role=start.role,
            agent=policy.agent_id if start.role in _AGENT_ROLES else None,
            part=start.part,
            item=start.item,
            parent=self.execution_id(start.parent) if start.parent else None,
            inputs={name: source.execution_id for name, source in sources.items() if source} if sources else None,
        )
        owner.append(line)
        return owner.history.attempts[execution_id]

    def _own_inputs(self, start: m.Start) -> Mapping[str, Any]:
        """A worker's arguments, or an item."""
        if start.parent is not None:
            return self._supervisors[start.parent.key].arguments[start.part]
        if start.item is not None:
            return {"item": self.lists[start.state].items[start.item]}
        return EMPTY

    def _details(self, attempt: Attempt) -> dict[str, Any]:
        record = attempt.record
        details: dict[str, Any] = {
            "stage": attempt.policy.stage,
            "agent_id": record.agent_id,
            "attempt": record.attempt,
        }
        details |= {"role": record.role, "item": record.item, "parent": record.parent, "start_time": record.started}
        if record.item is not None:
            listed = self.lists[record.state]
            details |= {"items": len(listed.items), "items_reused": listed.reused}
        return details

    async def _run(self, start: m.Start, step: Step, attempt: Attempt) -> None:
        services, record = self._services, attempt.record
        try:
            if step.task is not None and step.agent is not None and start.role in _AGENT_ROLES:
                if not step.policy.idempotent:  # After a power cut, the journal must still show that this began.
                    await services.threads.run(services.owner.sync)
                ending = await attempt.run(step.work())
                ending = await sealing.commit(
                    attempt, ending, step.policy.parameters.get("return_type"), step.agent.describe
                )
            else:
                ending = await attempt.run(self._body_without_agent(start))
                ending = await sealing.commit(attempt, ending, (step.policy.wait or EMPTY).get("schema"), None)
        except StoreError as error:
            services.log.fail(error)
            attempt.log.close()
            ending = Ending("cancelled")
        if ending.error:
            again = f" (attempt {record.attempt})" if record.attempt else ""
            services.log.warn(f"{attempt.label} failed{again}: {one_line(str(ending.error), 1000)}")
        if self._publisher.is_heard:
            outcome = {"status": ending.status, "error": ending.error, "duration": attempt.deadline.elapsed}
            attempt.emit("attempt.finished", self._details(attempt) | outcome)
        if ending.pause is not None:
            self._dispatch(m.Pause(ending.pause, start.state))
        self._dispatch(
            m.Finished(
                start,
                ending.status,
                record.execution_id,
                ending.error,
                record.basis,
                ending.retryable,
                ending.halts_list,
            )
        )
        del self._running[start.key]
        self._supervisors.pop(start.key, None)

    def _body_without_agent(self, start: m.Start) -> Callable[[Attempt], Awaitable[Any]]:
        owner = self._services.owner

        def gather() -> list[Any]:
            return [owner.attachment(owner.history.attempts[key])["result"] if key else None for key in start.gathered]

        async def body(_: Attempt) -> Any:
            if start.error is not None:
                raise AttemptFailed(start.error)
            if start.role == "gather":
                return await self._services.threads.run(gather)
            if answer := signals.read_answer(owner, start.state):
                return answer.value
            raise StoreError("the answer was deleted before it could be taken; resume the run to ask again")

        return body
