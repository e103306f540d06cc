"""`Attempt`: runs one agent call under its deadline, and answers its runtime's requests."""

import concurrent.futures
import math
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import anyio
import attrs

from tricobbler._base.errors import AccessDenied, UsageError
from tricobbler._base.plain import digest, thaw
from tricobbler._base.records import AttemptRecord, AttemptStatus
from tricobbler._base.text import quote, span
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest import scope
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.deadline import Deadline
from tricobbler._runtime.failures import AttemptFailed, BudgetSpent, describe, only_leaf
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.runtime import AgentRuntime, Brief, ask_in_thread
from tricobbler._runtime.services import Services
from tricobbler._runtime.tool_server import ToolSource
from tricobbler._runtime.view import AccessView
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store import logs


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
        record, history = self.record, self.services.owner.history
        state, part = history.states[record.state], record.part
        stem, _, repeat = part.rpartition("#")
        for earlier in range(int(repeat) - 1, -1, -1) if record.role == "worker" and state.parts else ():
            # Spawning failed work again is a retry. Spawning work that succeeded again is new work.
            if not getattr(state.parts and state.parts.finished.get(f"{stem}#{earlier}"), "error", None):
                break
            part = f"{stem}#{earlier}"
        inputs = {name: history.states[history.attempts[key].state].generation for name, key in record.inputs.items()}
        work = [record.state, part, state.generation, inputs]
        work += [record.fingerprint.get("arguments"), [each.message for each in self.feedback]]
        return Brief(record.execution_id, record.attempt, self.policy, self.feedback, digest([history.nonce, *work]))

    @property
    def runtime(self) -> AgentRuntime:
        """What the agent is handed."""
        return AgentRuntime(self.brief, self)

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
        known = scope.settings(self.policy, self.services.parameters)
        known.setdefault("feedback", [attrs.asdict(each) for each in self.feedback])
        return {name: thaw(known[name]) for name in names if name in known}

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

    # The `Link` of a runtime in this process.

    def write_log(self, message: str, level: str = "INFO") -> None:
        """Add to the attempt's log, from any thread."""
        self.services.record(self.log.write, message, level)

    def is_cancelled(self) -> bool:
        """Whether the agent should stop."""
        return self.deadline.was_cancelled or self.deadline.is_overrun

    def ask(self, request: str, *arguments: Any) -> Any:
        """Answer a request, blocking the calling thread if it needs the loop."""
        if request in _IMMEDIATE:
            return _IMMEDIATE[request](self, *arguments)
        if self.services.threads.on_loop:
            raise UsageError("spawn_sync would block the event loop; in an async def, use await runtime.spawn(...)")
        answer: concurrent.futures.Future[Any] = concurrent.futures.Future()
        self.services.threads.post(self._ask_aside, answer, request, arguments)
        return answer.result()

    def _ask_aside(self, answer: "concurrent.futures.Future[Any]", request: str, arguments: tuple[Any, ...]) -> None:
        async def work() -> None:
            try:
                answer.set_result(await self.ask_async(request, *arguments))
            except Exception as error:
                answer.set_exception(error)
            finally:
                refuse()

        def refuse() -> None:
            if not answer.done():
                answer.set_exception(UsageError(f"the attempt {self.record.execution_id} is over"))

        if not self.start_aside(work):
            refuse()

    async def ask_async(self, request: str, *arguments: Any) -> Any:
        """Answer a request that needs the loop."""
        if not self.services.threads.on_loop:
            return await ask_in_thread(self, request, *arguments)
        if self.is_over:
            raise UsageError(f"the attempt {self.record.execution_id} is over")
        if request == "list_tools":
            return await self.tools.list_tools()
        if request == "call_tool":
            return await self.tools.call_tool(*arguments)
        if self.spawner is None:
            fix = (
                "only its supervisor can" if self.record.role == "worker" else "give the state workers: {agents: [...]}"
            )
            raise UsageError(f"{self.label} cannot spawn workers; {fix}")
        return await self.spawner.spawn(*arguments)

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

    def _parameter(self, key: str) -> tuple[Any, ...]:
        found = lookup_parameter(self.policy, self.services.parameters, key)
        self.parameters_read[str(key)] = digest(found)
        return tuple(map(thaw, found))


def lookup_parameter(policy: StatePolicy, run_parameters: Mapping[str, Any], key: str) -> tuple[Any, ...]:
    """The parameter's value in a tuple, or an empty tuple."""
    known = scope.settings(policy, run_parameters)
    return (known[key],) if key in known else ()


_IMMEDIATE: dict[str, Callable[..., Any]] = {
    "agent": lambda attempt: attempt.step.agent,
    "inputs": lambda attempt: attempt.inputs.load(),
    "logs": lambda attempt: logs.read_lines(attempt.log.path),
    "parameter": Attempt._parameter,
    "cancelled": Attempt.is_cancelled,
    "view": lambda attempt, method, arguments, keywords: getattr(attempt.view, method)(*arguments, **keywords),
    "run_id": lambda attempt: attempt.view.run_id,
}
IMMEDIATE_REQUESTS = _IMMEDIATE.keys()


def _ending_for(raised: BaseException) -> Ending:
    if isinstance(raised, BudgetSpent):
        return Ending("cancelled", is_over_budget=True)
    if isinstance(raised, AttemptFailed):
        return Ending("failed", None, raised.error, raised.retryable, raised.rejected)
    return Ending("failed", error=describe(raised))
