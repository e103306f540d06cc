"""Daemon threads for blocking work, and the way back to the event loop.

anyio's worker threads will not do: an abandoned one keeps the interpreter from exiting, and there are only 40.
"""

import asyncio
import contextvars
import queue
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import anyio
import anyio.lowlevel

T = TypeVar("T")
_Work = tuple[Callable[[], object], Callable[[], object] | None]


def declare_async_library(name: str | None) -> None:
    """Tell anyio which loop the current context has. It asks sniffio, where that is installed."""
    if sniffio := sys.modules.get("sniffio"):
        sniffio.current_async_library_cvar.set(name)


class DaemonPool:
    """As many threads as there is work, reused when idle."""

    def __init__(self) -> None:
        self._idle: list[queue.SimpleQueue[_Work | None]] = []
        self._lock = threading.Lock()
        self._is_closed = False

    def submit(self, work: Callable[[], object], then: Callable[[], object] | None = None) -> None:
        """Call `work` in a thread, and `then` once that thread is free for more. Neither may raise."""
        with self._lock:
            inbox = self._idle.pop() if self._idle else None
        if inbox is None:
            inbox = queue.SimpleQueue()
            threading.Thread(target=self._serve, args=(inbox,), name="tricobbler-worker", daemon=True).start()
        inbox.put((work, then))

    def _serve(self, inbox: "queue.SimpleQueue[_Work | None]") -> None:
        while job := inbox.get():
            work, then = job
            work()
            with self._lock:
                if self._is_closed:
                    return
                self._idle.append(inbox)
            if then is not None:
                then()
            del job, work, then  # An idle thread must not keep a large result alive.

    def close(self) -> None:
        """End the idle threads. Busy ones end when their work does."""
        with self._lock:
            self._is_closed = True
            while self._idle:
                self._idle.pop().put(None)


class _Call:
    __slots__ = ("arguments", "context", "done", "error", "function", "is_done", "value")

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], done: anyio.Event) -> None:
        self.function, self.arguments, self.context = function, arguments, contextvars.copy_context()
        self.done = done
        self.is_done = False
        self.value: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            self.context.run(declare_async_library, None)  # This thread has no loop, and the function may want its own.
            self.value = self.context.run(self.function, *self.arguments)
        except BaseException as error:
            self.error = error
        self.is_done = True


class Threads:
    """One run's threads. Create it on the loop."""

    def __init__(self) -> None:
        self._loop: Any = anyio.lowlevel.current_token().native_token
        self.asyncio_loop = self._loop if isinstance(self._loop, asyncio.AbstractEventLoop) else None
        self.context = contextvars.copy_context()
        if self.asyncio_loop:  # A callback has no task from which anyio could tell that.
            self.context.run(declare_async_library, "asyncio")
        self.new_cancel_scope = type(anyio.CancelScope())
        self.new_event = type(anyio.Event())
        """The loop's own classes. anyio looks them up each time, which costs more than their objects do."""
        self._loop_thread = threading.get_ident()
        self._pool = DaemonPool()
        self.close = self._pool.close
        self._finished: list[anyio.Event] = []
        self._lock = threading.Lock()

    @property
    def on_loop(self) -> bool:
        """Whether the caller is on the loop's thread."""
        return threading.get_ident() == self._loop_thread

    def post(self, function: Callable[..., object], *arguments: Any) -> None:
        """From any thread, have the loop call `function` soon. After the loop has closed, nothing happens."""
        with suppress(RuntimeError):
            if self.asyncio_loop:
                self._loop.call_soon_threadsafe(function, *arguments, context=self.context)
            else:
                self._loop.run_sync_soon(function, *arguments)

    async def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call `function` in a thread. If the caller is cancelled first, the thread is abandoned."""
        call = _Call(function, arguments, self.new_event())
        self._pool.submit(call.run, partial(self._announce, call.done))
        try:
            await call.done.wait()
        except anyio.get_cancelled_exc_class():
            if not call.is_done:  # Otherwise only the news was late, and finished work is kept.
                raise
        if call.error is not None:
            raise call.error
        return call.value  # type: ignore[no-any-return]

    def _announce(self, done: anyio.Event) -> None:
        with self._lock:
            self._finished.append(done)
            is_first = len(self._finished) == 1
        if is_first:  # Calls that end together share one wake-up.
            self.post(self._deliver)

    def _deliver(self) -> None:
        with self._lock:
            finished, self._finished = self._finished, []
        for done in finished:
            done.set()
