"""Delivering events so that no handler can harm the run."""

import inspect
import math
from collections.abc import Awaitable
from typing import Any, get_args

import anyio

from tricobbler._base.failures import describe
from tricobbler._base.records import Choice
from tricobbler._base.text import listing, quote
from tricobbler._runtime.resources import Resources
from tricobbler._runtime.run_log import RunLog
from tricobbler._scheduler.events import Event, Handler

_DRAIN_SECONDS = 30.0


class Publisher:
    """Plain handlers are called at once, on the loop. Async ones are awaited in order by one task."""

    def __init__(self, handlers: list[tuple[str, Handler]], resources: Resources, log: RunLog) -> None:
        self._handlers = handlers
        self._threads = resources.threads
        self._log = log
        self._send, self._receive = anyio.create_memory_object_stream[tuple[str, Awaitable[Any]]](math.inf)
        self._drained = anyio.Event()
        resources.start_task(self._deliver)

    @property
    def is_heard(self) -> bool:
        """Whether building an event is worth it."""
        return bool(self._handlers)

    def emit(self, kind: str, state: str | None, execution_id: str | None, details: dict[str, Any]) -> None:
        """Publish an event."""
        event = Event(kind, state, execution_id, details)
        for handler in self._listening(kind):
            try:
                if inspect.isawaitable(pending := handler(event)):
                    self._send.send_nowait((kind, pending))
            except BaseException as error:
                self._complain(kind, error)

    def _listening(self, kind: str) -> list[Handler]:
        return [handler for wanted, handler in self._handlers if wanted in (kind, "*")]

    def _complain(self, kind: str, error: BaseException) -> None:
        self._log.warn(f"a handler of {kind} raised {describe(error)}")

    async def _await(self, kind: str, pending: Awaitable[Any]) -> Any:
        try:
            return await pending
        except BaseException as error:
            if anyio.current_effective_deadline() == -math.inf:
                raise
            self._complain(kind, error)
            return None

    async def _deliver(self) -> None:
        with self._send, self._receive:
            async for kind, pending in self._receive:
                await self._await(kind, pending)
        self._drained.set()

    async def offer_suspension(self, state: str | None, execution_id: str | None, reason: str) -> Choice | None:
        """Ask every handler, and take the first answer. A plain one runs in a thread, so it may prompt a person."""
        event, answers = Event("suspend", state, execution_id, {"reason": reason}), []

        async def ask(handler: Handler) -> Any:
            answer = await self._threads.run(handler, event)
            return await answer if inspect.isawaitable(answer) else answer

        for wanted, handler in list(self._handlers):
            answer = await self._await("suspend", ask(handler)) if wanted in ("suspend", "*") else None
            if isinstance(answer, str) and answer in get_args(Choice):
                answers.append(answer)
            elif answer is not None and wanted == "suspend":
                self._log.warn(f"a suspend handler answered {quote(answer)}; use one of {listing(get_args(Choice))}")
        return answers[0] if answers else None  # type: ignore[return-value]

    async def drain(self) -> None:
        """Wait for the async handlers to catch up."""
        self._send.close()
        with anyio.move_on_after(_DRAIN_SECONDS) as waiting:
            await self._drained.wait()
        if waiting.cancelled_caught:
            self._log.warn(f"an async handler was still running {_DRAIN_SECONDS:.0f}s after the run, and is cancelled")
