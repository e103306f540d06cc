"""Carrying out `Start`: set an attempt up, run it, commit it, and say how it finished."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

from tricobbler._base.errors import StoreError
from tricobbler._base.plain import EMPTY
from tricobbler._base.text import one_line
from tricobbler._plan import messages as m
from tricobbler._runtime import sealing, view
from tricobbler._runtime.attempt import Attempt, Ending
from tricobbler._runtime.failures import AttemptFailed
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.services import Services
from tricobbler._scheduler.events import Publisher
from tricobbler._scheduler.supervising import Barriers, Supervisor
from tricobbler._scheduler.workflow import Step, Workflow
from tricobbler._store import layout, signals
from tricobbler._store.journal import Line

_AGENT_ROLES = ("agent", "item", "worker")


class Attempts:
    """The running attempts. Retries, items, workers and the steps that need no agent all take this one road."""

    def __init__(
        self, workflow: Workflow, services: Services, publisher: Publisher, dispatch: Callable[[m.Event], None]
    ) -> None:
        self._workflow, self._services, self._publisher, self._dispatch = workflow, services, publisher, dispatch
        self._running: dict[m.AttemptKey, Attempt] = {}
        self._supervisors: dict[m.AttemptKey, Supervisor] = {}
        self.barriers = Barriers(dispatch)
        self.items: dict[str, Sequence[Any]] = {}
        """The list of each `for_each` state that is under way."""
        self.items_reused: dict[str, int] = {}

    def execution_id(self, start: m.Start) -> str:
        """The id of a running attempt."""
        return self._running[start.key].record.execution_id

    def cancel(self, instruction: m.Cancel) -> None:
        """End a running attempt."""
        if attempt := self._running.get(instruction.start.key):
            attempt.cancel(instruction.error)

    def begin(self, start: m.Start) -> None:
        """Put the attempt on record, create its log and start its task. Raises StoreError."""
        services, has_agent = self._services, start.role in _AGENT_ROLES
        workflow = self._workflow
        step = workflow.workers[start.state, start.agent_id] if start.parent else workflow.steps[start.state]
        policy, label = step.policy, layout.safe_name(start.state)
        line: Line = {"type": "start", "state": start.state, "attempt": start.attempt}
        line["fingerprint"] = step.fingerprint if start.part else step.state_fingerprint
        extras: Mapping[str, Any] = EMPTY
        if start.role != "agent":
            line["role"] = start.role
        if has_agent:
            line["agent"] = policy.agent_id
        if start.parent:
            line.update(part=start.part, parent=self.execution_id(start.parent))
            label += f".{layout.safe_name(policy.agent_id)[:24]}"
            extras = self._supervisors[start.parent.key].arguments[start.part]
        elif start.item is not None:
            line["part"], line["item"] = start.part, start.item
            label, extras = f"{label}.{start.item}", {"item": self.items[start.state][start.item]}
        sources: Mapping[str, Any] = EMPTY
        if policy.depends_on and not start.parent:
            sources = view.given(services.owner.history, policy, step.withheld if start.part else ())
            line["inputs"] = {name: source.execution_id for name, source in sources.items() if source}
        record, log = services.owner.begin_attempt(line, policy.stage, label)
        timeout = (policy.timeout or services.manifest.execution.timeout) if has_agent else None
        inputs = Inputs(services.owner, policy, sources, extras)
        attempt = Attempt(services, step, record, log, inputs, start.feedback, timeout)
        log.write(f"{attempt.label}: attempt {start.attempt}" + ("" if has_agent else f" ({start.role})"))
        if policy.workers and has_agent:
            attempt.spawner = self._supervisors[start.key] = Supervisor(start, attempt, self.barriers)
        self._running[start.key] = attempt
        services.start_task(self._run, start, step, attempt)
        if self._publisher.is_heard:
            attempt.emit("attempt.started", self._details(start, attempt))

    def _details(self, start: m.Start, attempt: Attempt) -> dict[str, Any]:
        record = attempt.record
        details = {
            "stage": attempt.policy.stage,
            "agent_id": record.agent_id,
            "attempt": record.attempt,
            "role": record.role,
        }
        if start.item is not None:
            details |= {"items": len(self.items[start.state]), "items_reused": self.items_reused[start.state]}
        return details | {"item": record.item, "parent": record.parent, "start_time": record.started}

    async def _run(self, start: m.Start, step: Step, attempt: Attempt) -> None:
        services, policy, record = self._services, step.policy, attempt.record
        try:
            if step.task and step.agent and start.role in _AGENT_ROLES:
                if not policy.idempotent:  # After a power cut, the journal must still show that this began.
                    await services.threads.run(services.owner.sync)
                ending = await attempt.run(step.task.run)
                ending = await sealing.commit(
                    attempt, ending, policy.parameters.get("return_type"), step.agent.describe
                )
            else:
                ending = await attempt.run(self._body_without_agent(start))
                ending = await sealing.commit(attempt, ending, (policy.wait or EMPTY).get("schema"), None)
        except StoreError as error:
            services.fail(error)
            attempt.log.close()
            ending = Ending("cancelled")
        if ending.error:
            again = f" (attempt {record.attempt})" if record.attempt else ""
            services.warn(f"{attempt.label} failed{again}: {one_line(str(ending.error), 1000)}")
        if self._publisher.is_heard:
            outcome = {"status": ending.status, "error": ending.error, "duration": attempt.deadline.elapsed}
            attempt.emit("attempt.finished", self._details(start, attempt) | outcome)
        if ending.is_over_budget:
            spent, budget = services.owner.history.budget_spent, services.manifest.execution.max_tokens
            self._dispatch(m.Pause(f"the token budget of {budget:,} is spent; raise execution.max_tokens", start.state))
            services.note(f"{spent:,} tokens count against the budget")
        read = services.owner.history.states_behind(record)
        self._dispatch(m.Finished(start, ending.status, record.execution_id, ending.error, read, ending.retryable))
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
                return answer[0]
            raise StoreError("the answer was deleted before it could be taken; resume the run to ask again")

        return body
