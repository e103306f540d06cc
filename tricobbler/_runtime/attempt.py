"""`Attempt`: runs one agent call under its deadline, and puts on record what it does."""

import math
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import anyio
import attrs

from tricobbler._base.errors import AccessDenied
from tricobbler._base.plain import digest
from tricobbler._base.records import AttemptRecord, AttemptStatus
from tricobbler._base.text import quote, span
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest import scope
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.deadline import Deadline
from tricobbler._runtime.failures import AttemptFailed, BudgetSpent, describe, only_leaf
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.link import LocalLink
from tricobbler._runtime.runtime import AgentRuntime, Brief
from tricobbler._runtime.services import Services
from tricobbler._runtime.tool_server import ToolSource
from tricobbler._runtime.view import AccessView
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store import logs
from tricobbler._store.history import History


class Step(Protocol):
    """What is attempted."""

    @property
    def policy(self) -> StatePolicy: ...

    @property
    def agent(self) -> object: ...

    def make_tools(self, attempt: "Attempt") -> ToolSource: ...


class Spawner(Protocol):
    """One supervisor's way to the plan."""

    async def spawn(self, batch: Sequence[Work]) -> list[Outcome]: ...

    def count_as_spawned(self, batch: Sequence[Work]) -> None:
        """A continued conversation asked for these before, so that asking again is a repeat."""


@attrs.define
class Ending:
    """How an attempt ended, before it is stored."""

    status: AttemptStatus
    result: Any = None
    error: ErrorInfo | None = None
    retryable: bool = True
    rejected: str | None = None
    is_over_budget: bool = False


class Attempt:
    """The scheduler's side of one attempt. Agents and tools inside the package use it; users get its `runtime`."""

    def __init__(
        self,
        services: Services,
        step: Step,
        record: AttemptRecord,
        log: logs.Log,
        inputs: Inputs,
        feedback: tuple[Feedback, ...],
        timeout: float | None,
    ) -> None:
        self.services, self.step, self.policy, self.record = services, step, step.policy, record
        self.log, self.inputs, self.feedback = log, inputs, feedback
        self.deadline = Deadline(timeout, services.manifest.execution.grace, services.threads.asyncio_loop)
        self.spawner: Spawner | None = None
        self.parameters_read: dict[str, str] = {}
        self.overrun_advice = ""
        self.is_over = False
        self._cut_off: ErrorInfo | None = None
        self._side_scopes: dict[anyio.CancelScope, None] = {}

    @property
    def label(self) -> str:
        """The attempt, as a message names it."""
        record, state = self.record, f"state {self.record.state!r}"
        if record.role == "worker":
            return f"worker {quote(record.agent_id)} of {state}"
        return state if record.item is None else f"item {record.item} of {state}"

    @cached_property
    def brief(self) -> Brief:
        """The facts that its runtime shows."""
        key = _idempotency_key(self.services.owner.history, self.record, self.feedback)
        return Brief(self.record.execution_id, self.record.attempt, self.policy, self.feedback, key)

    @property
    def runtime(self) -> AgentRuntime:
        """What the agent is handed."""
        return AgentRuntime(self.brief, LocalLink(self))

    @cached_property
    def view(self) -> AccessView:
        """What the attempt may read."""
        return AccessView(
            self.services.owner,
            self.services.manifest._graph,
            self.policy,
            self.record,
            self.note_read,
            self._note_missed,
        )

    @cached_property
    def tools(self) -> ToolSource:
        """The attempt's tools."""
        return self.step.make_tools(self)

    async def run(self, body: Callable[["Attempt"], Awaitable[Any]]) -> Ending:
        """Await `body`. Whatever it raises is this attempt's alone."""
        deadline, ending = self.deadline, Ending("cancelled")
        with deadline.scope:
            deadline.start()
            try:
                if not deadline.scope.cancel_called:
                    ending = Ending("succeeded", await body(self))
            except BaseException as raised:
                ending = _ending_for(only_leaf(raised))
            deadline.close()
        self.is_over = True
        for side_scope in list(self._side_scopes):
            side_scope.cancel()
        if deadline.was_cancelled:
            return Ending("failed", error=self._cut_off) if self._cut_off else Ending("cancelled")
        # The loop's clock can fire a moment before ours.
        was_stopped = ending.error and (deadline.has_fired or deadline.scope.cancel_called)
        if deadline.is_overrun or (was_stopped and deadline.elapsed > (deadline.limit or math.inf) - 0.02):
            message = f"no result within {span(deadline.limit or 0)}{self.overrun_advice}"
            trace = ending.error.traceback if ending.error else ""
            return Ending("failed", error=ErrorInfo("timeout", "Timeout", message, trace, "transient"))
        # An agent that could not write its log has not failed: the store has.
        return Ending("cancelled") if ending.error and self.services.store_failure else ending

    def cancel(self, error: ErrorInfo | None = None) -> None:
        """End the attempt: as failed with `error`, or as cancelled."""
        if not self.deadline.has_fired:
            self._cut_off = error
        self.deadline.cancel()

    def settings(self, names: Collection[str]) -> dict[str, Any]:
        """Copies of the state's plain values, and its feedback, for those `names` that mean them."""
        return scope.plain_values(self.policy, self.services.parameters, self.feedback, names)

    async def template_values(self, names: Collection[str]) -> dict[str, Any]:
        """What these names mean in a template."""
        return self.settings(names) | await self.inputs.fetch(self.services.threads, names)

    def append(self, kind: str, **fields: Any) -> None:
        """Journal a line about this attempt."""
        self.services.record(self.services.owner.append, {"type": kind, "id": self.record.execution_id, **fields})

    def save_transcript(self, entries: list[dict[str, Any]], is_first: bool) -> None:
        """Add to the conversation that is kept beside the log."""
        self.services.record(self.services.owner.add_to_transcript, self.record.execution_id, entries, is_first)

    def earlier_transcripts(self) -> Iterator[tuple[AttemptRecord, list[dict[str, Any]]]]:
        """The earlier attempts at the same state, item or worker, the latest first, each with its conversation."""
        owner, own = self.services.owner, self.record
        for record in reversed(owner.history.states[own.state].attempts) if own.attempt else ():
            if record.part == own.part and record is not own:
                yield record, owner.transcript(record.execution_id)

    def emit(self, kind: str, details: dict[str, Any]) -> None:
        """Publish an event about this attempt."""
        self.services.emit(kind, self.record.state, self.record.execution_id, details)

    def note_read(self, source: AttemptRecord) -> None:
        """Put a read on record before the contents are handed over."""
        if self.is_over:
            raise AccessDenied(f"the attempt {self.record.execution_id} is over")
        if source.execution_id not in self.record.read:
            self.append("read", read=source.execution_id)

    def _note_missed(self, states: list[str]) -> None:
        if not self.is_over and (new := [name for name in states if name not in self.record.missed]):
            self.append("missed", states=new)

    def write_log(self, message: str, level: str = "INFO") -> None:
        """Add to the attempt's log, from any thread."""
        self.services.record(self.log.write, message, level)

    def is_cancelled(self) -> bool:
        """Whether the agent should stop."""
        return self.deadline.was_cancelled or self.deadline.is_overrun

    def start_aside(self, work: Callable[[], Awaitable[None]]) -> bool:
        """Start a task that is cancelled when the attempt ends. False if it has ended already."""

        async def run() -> None:
            with side_scope:
                await work()
            del self._side_scopes[side_scope]

        if not self.is_over:
            side_scope = anyio.CancelScope()
            self._side_scopes[side_scope] = None
            self.services.start_task(run)
        return not self.is_over


def _idempotency_key(history: History, record: AttemptRecord, feedback: Sequence[Feedback]) -> str:
    state, part = history.states[record.state], record.part
    if record.role == "worker" and state.parts:
        # Spawning failed work again is a retry. Spawning work that succeeded again is new work.
        stem, _, repeat = part.rpartition("#")
        for earlier in (f"{stem}#{number}" for number in reversed(range(int(repeat)))):
            if earlier not in state.parts.finished or state.parts.finished[earlier].error is None:
                break
            part = earlier
    # Generations and not execution ids, so that an input which was only lost and made again changes nothing.
    inputs = {name: history.states[history.attempts[key].state].generation for name, key in record.inputs.items()}
    work = [record.state, part, state.generation, inputs, record.fingerprint.get("arguments")]
    return digest([history.nonce, *work, [each.message for each in feedback]])


def _ending_for(raised: BaseException) -> Ending:
    if isinstance(raised, BudgetSpent):
        return Ending("cancelled", is_over_budget=True)
    if isinstance(raised, AttemptFailed):
        return Ending("failed", None, raised.error, raised.retryable, raised.rejected)
    return Ending("failed", error=describe(raised))
