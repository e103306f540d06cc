"""An attempt's clock: how long it has run, and whether it ended in time."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import anyio


class Deadline:
    """Cancels `scope` when the time is up or on request. Time spent queueing does not count."""

    def __init__(self, limit: float | None) -> None:
        self.limit = limit
        self.scope = anyio.CancelScope()
        self._began = perf_counter()
        self._paused_at: float | None = None
        self._pauses = 0
        self._cancelled_at = self._stopped_at = math.inf

    def start(self) -> None:
        """Start the clock."""
        self._began = perf_counter()
        self._arm()

    def _arm(self) -> None:
        if self.limit is not None:
            self.scope.deadline = anyio.current_time() + self.limit - self.elapsed

    @contextmanager
    def queueing(self) -> Iterator[None]:
        """Hold the clock while the attempt waits for its turn at something."""
        self._pauses += 1
        if self._pauses == 1:
            self._paused_at, self.scope.deadline = perf_counter(), math.inf
        try:
            yield
        finally:
            self._pauses -= 1
            if not self._pauses and self._paused_at is not None:
                self._began, self._paused_at = self._began + perf_counter() - self._paused_at, None
                self._arm()

    def stop(self) -> None:
        """The agent has returned. A thread says so itself, so that a busy loop does not make it late."""
        self._stopped_at = min(self._stopped_at, perf_counter())

    def cancel(self) -> None:
        """End the attempt now."""
        self._cancelled_at = min(self._cancelled_at, perf_counter())
        self.scope.cancel()

    @property
    def elapsed(self) -> float:
        """Seconds that count."""
        return max(min(self._paused_at or perf_counter(), self._stopped_at) - self._began, 0.0)

    @property
    def was_cancelled(self) -> bool:
        """Whether a cancellation came before the agent returned, and before its time was up."""
        return self._cancelled_at < min(self._stopped_at, self._began + (self.limit or math.inf))

    @property
    def is_overrun(self) -> bool:
        """Whether the time was up before the agent returned."""
        return self.limit is not None and self.elapsed >= self.limit
