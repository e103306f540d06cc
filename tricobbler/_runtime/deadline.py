"""An attempt's clock: how long it has run, whether it ended in time, and ending it if it does not."""

import asyncio
import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

import anyio

from tricobbler._runtime.threads import Threads

_CLOCK_SKEW_SECONDS = 0.02


class Deadline:
    """Cancels `scope` when the time is up or on request. Time spent queueing does not count.

    anyio cancels every await until the scope is left, but code written for asyncio expects one cancellation and then
    `finally: await cleanup()` to work. So a user's coroutine on asyncio first gets that, and `grace` to finish.
    """

    def __init__(self, limit: float | None, grace: float, threads: Threads) -> None:
        self.limit, self._grace, self._loop = limit, grace, threads.asyncio_loop
        self.scope = threads.new_cancel_scope()
        self.user_task: asyncio.Task[Any] | None = None
        """The asyncio task, while it is inside the agent's own coroutine."""
        self.has_fired = False
        self._timer: asyncio.TimerHandle | None = None
        self._began = perf_counter()
        self._paused_at: float | None = None
        self._pauses = 0
        self._cancelled_at = self._stopped_at = math.inf

    def start(self) -> None:
        """Start the clock."""
        self._began = perf_counter()
        if self.limit is not None:
            self._set_timer(self.limit)

    def _set_timer(self, seconds: float | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        if self._loop is None:
            self.scope.deadline = math.inf if seconds is None else anyio.current_time() + seconds
        elif seconds is not None and not self.has_fired:
            self._timer = self._loop.call_later(seconds, self._fire)

    def _fire(self) -> None:
        if self.has_fired:
            return
        self.has_fired = True
        if self.user_task is None or self._loop is None:
            self.scope.cancel()
        else:
            self.user_task.cancel()
            self._timer = self._loop.call_later(self._grace, self.scope.cancel)

    @contextmanager
    def queueing(self) -> Iterator[None]:
        """Hold the clock while the attempt waits for its turn at something."""
        self._pauses += 1
        if self._pauses == 1:
            self._paused_at = perf_counter()
            if not self.has_fired:
                self._set_timer(None)
        try:
            yield
        finally:
            self._pauses -= 1
            if not self._pauses and self._paused_at is not None:
                self._began, self._paused_at = self._began + perf_counter() - self._paused_at, None
                if self.limit is not None and not self.has_fired and self._stopped_at == math.inf:
                    self._set_timer(self.limit - self.elapsed)

    def stop(self, at: float | None = None) -> None:
        """The agent has returned, now or `at` that time. A thread says so itself, or a busy loop would make it late."""
        self._stopped_at = min(self._stopped_at, perf_counter() if at is None else at)

    def close(self) -> None:
        """The attempt is over."""
        self.stop()
        if self._timer is not None:
            self._timer.cancel()

    def cancel(self) -> None:
        """End the attempt now."""
        self._cancelled_at = min(self._cancelled_at, perf_counter())
        self._fire()

    @property
    def elapsed(self) -> float:
        """Seconds that count."""
        return max(min(self._paused_at or perf_counter(), self._stopped_at) - self._began, 0.0)

    @property
    def was_cancelled(self) -> bool:
        """Whether a cancellation came before the agent returned, and before its time was up."""
        cancelled_at = self._cancelled_at
        return cancelled_at < self._stopped_at and cancelled_at < self._began + (self.limit or math.inf)

    @property
    def has_stopped_it(self) -> bool:
        """Whether the timer cancelled the agent. The loop's clock can fire a moment before ours says so."""
        if self.limit is None or not (self.has_fired or self.scope.cancel_called):
            return False
        return self.elapsed > self.limit - _CLOCK_SKEW_SECONDS

    @property
    def is_overrun(self) -> bool:
        """Whether the time was up before the agent returned."""
        return self.limit is not None and self.elapsed >= self.limit
