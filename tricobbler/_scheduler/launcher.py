"""Carrying out `Start`: set an attempt up, run it, commit it, and say how it finished."""

import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from tricobbler._base.basis import Fact
from tricobbler._base.errors import StoreError
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.inner_names import Located
from tricobbler._base.ledger import round_key
from tricobbler._base.plain import EMPTY, digest
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import one_line
from tricobbler._plan import messages as m
from tricobbler._runtime import sealing
from tricobbler._runtime.attempt import Attempt, Ending
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.services import Scope, Services
from tricobbler._runtime.view import input_sources
from tricobbler._scheduler import overruling
from tricobbler._scheduler.evaluation import feedback_for
from tricobbler._scheduler.publisher import Publisher
from tricobbler._scheduler.steps import Body, Step
from tricobbler._scheduler.supervising import Barriers, Supervisor
from tricobbler._store import gathering, layout, outcomes, signals
from tricobbler._store.lines import StartLine

if TYPE_CHECKING:
    from tricobbler._scheduler.caching import RunCache

_AGENT_ROLES = ("agent", "item", "worker")
_WORKER_LABEL_CHARACTERS = 24
_NOT_IN_AN_ID = re.compile(r"[^A-Za-z0-9_.-]+")
_LABEL_CHARACTERS = 94
"""An execution id names files, so of a deeply nested name it keeps the end."""


class ItemList(NamedTuple):
    """The list of a `for_each` state that is under way, and how many of its items were finished before."""

    items: Sequence[Any]
    reused: int


class Launcher:
    """One plan's running attempts. Retries, items, rounds, workers and the steps without an agent take one road."""

    def __init__(
        self,
        body: Body,
        scope: Scope,
        services: Services,
        publisher: Publisher,
        dispatch: Callable[[m.Event], None],
        enter: Callable[..., Awaitable[Any]],
        cache: "RunCache | None",
    ) -> None:
        self.barriers = Barriers(dispatch)
        self.lists: dict[str, ItemList] = {}
        self._body = body
        self._scope = scope
        self._services = services
        self._publisher = publisher
        self._dispatch = dispatch
        self._enter = enter
        self._cache = cache
        self._prefix = _NOT_IN_AN_ID.sub("-", scope.prefix)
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
        """Put the attempt on record and start its task. Raises StoreError."""
        services = self._services
        scope, history = self._scope, services.owner.history
        step = self._body.workers[start.state, start.agent_id] if start.parent else self._body.steps[start.state]
        has_agent = start.role in _AGENT_ROLES
        sources: Mapping[str, AttemptRecord | None] = EMPTY
        if step.policy.depends_on and start.parent is None:
            sources = input_sources(scope.instance, step.policy, step.withheld if start.part else ())
        if start.round is not None or start.previous is not None:
            sources = {**sources, "previous": history.attempts[start.previous] if start.previous else None}
        record = self._record(start, step, sources)
        inputs = Inputs(services.owner, step.policy.depends_on, sources, self._own_inputs(start))
        supervisor = None
        if step.policy.workers and has_agent:
            supervisor = self._supervisors[start.key] = Supervisor(start, self.barriers)
        feedback = feedback_for(step, scope, services.owner, start.feedback) if start.parent is None else ()
        enter = None if step.nesting is None else partial(self._enter, start, step.nesting)
        attempt = Attempt(services, scope, step, record, inputs, feedback, supervisor, enter)
        if start.rests:
            attempt.rest_on(*start.rests)
        # Two failures with one message may differ in their output. A repair's is gone once it is mended.
        if start.feedback:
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
        if start.round is not None:
            label += f".{start.round}"
        instance = self._scope.instance
        if self._prefix:
            label = (self._prefix + label)[-_LABEL_CHARACTERS:]
        subject = "round" if start.round is not None else "item" if start.part else "state"
        execution_id, began = owner.new_attempt(policy.stage, label, start.attempt)
        line = StartLine(
            id=execution_id,
            state=start.state,
            attempt=start.attempt,
            time=began,
            fingerprint=step.facets(subject),
            role=start.role,
            agent=policy.agent_id if start.role in _AGENT_ROLES else None,
            part=start.part,
            item=start.item,
            parent=self.execution_id(start.parent) if start.parent else None,
            inputs={name: source.execution_id for name, source in sources.items() if source} if sources else None,
            instance=instance.number,
            round=start.round,
            rounds=start.rounds,
        )
        owner.append(line)
        return owner.history.attempts[execution_id]

    def _own_inputs(self, start: m.Start) -> Mapping[str, Any]:
        """A worker's arguments, or an item and a round's number."""
        if start.parent is not None:
            return self._supervisors[start.parent.key].arguments[start.part]
        own: dict[str, Any] = {} if start.item is None else {"item": self.lists[start.state].items[start.item]}
        if start.round is not None:
            own["iteration"] = start.round
        return own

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
        return details | outcomes.rarer_facts(record)

    async def _run(self, start: m.Start, step: Step, attempt: Attempt) -> None:
        services, record = self._services, attempt.record
        has_agent = start.role in _AGENT_ROLES
        try:
            role = "" if has_agent else f" ({start.role})"
            services.owner.begin_log(attempt.log, f"{attempt.label}: attempt {start.attempt}{role}")
            if step.task is not None and step.agent is not None and has_agent:
                if not step.policy.idempotent:  # After a power cut, the journal must still show that this began.
                    await services.syncing.sync()
                lookup = attempt.cache = self._cache.use_for(attempt, self._body, step) if self._cache else None
                ending = await attempt.run(step.work())
                if lookup and ending.status == "succeeded":
                    await lookup.close(ending.result)
                ending = await sealing.commit(
                    attempt, ending, step.policy.parameters.get("return_type"), step.agent.describe
                )
                if lookup and ending.status == "succeeded":
                    lookup.store()
            else:
                ending = await attempt.run(self._work_without_agent(start))
                describe = step.agent.describe if step.agent and start.role in ("conclude", "set") else None
                ending = await sealing.commit(attempt, ending, (step.policy.wait or EMPTY).get("schema"), describe)
        except StoreError as error:
            services.log.fail(error)
            attempt.log.close()
            ending = Ending("cancelled")
        repeats_a_round = start.role == "conclude" and start.error is not None and self._is_rounds_own(start)
        if ending.error and not attempt.has_inner_cause and not repeats_a_round:
            again = f" (attempt {record.attempt})" if record.attempt else ""
            services.log.warn(f"{attempt.label} failed{again}: {one_line(str(ending.error), 1000)}")
        if self._publisher.is_heard:
            outcome = {"status": ending.status, "error": ending.error, "duration": attempt.deadline.elapsed}
            attempt.emit("attempt.finished", self._details(attempt) | outcome)
        if ending.pause is not None:
            self._dispatch(m.Pause(ending.pause, attempt.state_name))
        self._dispatch(
            m.Finished(
                start,
                ending.status,
                record.execution_id,
                ending.error,
                record.basis,
                ending.retryable,
                ending.halts_list,
                ending.parked,
                attempt.state.own_parts().items.get(record.part) if record.role == "item" else None,
            )
        )
        attempt.cache = None  # As the two hold each other, only the collector could free them.
        del self._running[start.key]
        self._supervisors.pop(start.key, None)

    def _is_rounds_own(self, start: m.Start) -> bool:
        """Whether the error that a loop ends with is that of its last round, which was reported then."""
        rounds = self._scope.instance.states[start.state].own_parts().rounds
        last = rounds.get(round_key(start.part, start.rounds - 1))
        return last is not None and last.error == start.error

    def _work_without_agent(self, start: m.Start) -> Callable[[Attempt], Awaitable[Any]]:
        owner = self._services.owner

        async def body(attempt: Attempt) -> Any:
            if start.error is not None:
                raise AttemptFailed(start.error)
            if start.role == "gather":
                return await self._services.threads.run(gathering.gather, owner, start.gathered)
            if start.role == "set":
                return overruling.value_set(owner, (attempt.state.set_files or {})[start.part])
            if start.role == "conclude":
                return (await attempt.sources.fetch(self._services.threads, ["previous"]))["previous"]
            if answer := signals.read_answer(owner, Located(self._scope.instance, attempt.state)):
                return answer.value
            raise StoreError("the answer was deleted before it could be taken; resume the run to ask again")

        return body
