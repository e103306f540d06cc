"""Names the `async def` agents that cannot be stopped. It is a thread, because such an agent may hold the loop."""

import threading
from collections.abc import Callable
from typing import Any, Protocol

from tricobbler._runtime.deadline import Deadline
from tricobbler._runtime.threads import Threads

ADVICE = "give the state isolation: process, so that it can be killed"
_TICK_SECONDS = 0.5
_TICKS_OF_PATIENCE = 2
_TICKS_OF_SILENT_BLOCKING = 10


class _Attempt(Protocol):
    deadline: Deadline

    @property
    def label(self) -> str: ...

    def is_cancelled(self) -> bool: ...


class Watchdog:
    """Watches the coroutines in `watched`, and warns once about each that overstays."""

    def __init__(self, threads: Threads, warn: Callable[[str], None]) -> None:
        self.watched: dict[Any, _Attempt] = {}
        self._threads, self._warn = threads, warn
        self._closed = threading.Event()
        self._unanswered = 0
        """For how many ticks the loop has not answered."""
        threading.Thread(target=self._watch, name="tricobbler-watchdog", daemon=True).start()

    def _answer(self) -> None:
        self._unanswered = 0

    def _watch(self) -> None:
        ticks_late: dict[Any, int] = {}
        while not self._closed.wait(_TICK_SECONDS):
            watched = dict(self.watched)
            cancelled = [coroutine for coroutine, attempt in watched.items() if attempt.is_cancelled()]
            ticks_late = {coroutine: ticks_late.get(coroutine, 0) + 1 for coroutine in cancelled}
            if not self._unanswered:
                self._report_stubborn(watched, ticks_late)
            elif cancelled or self._unanswered >= _TICKS_OF_SILENT_BLOCKING:
                self._report_blocking(watched)
            self._unanswered += 1
            self._threads.post(self._answer)

    def _report_stubborn(self, watched: dict[Any, _Attempt], ticks_late: dict[Any, int]) -> None:
        for coroutine, ticks in ticks_late.items():
            attempt = watched[coroutine]
            if ticks >= _TICKS_OF_PATIENCE and attempt.deadline.scope.cancel_called:
                self._report(coroutine, f"{attempt.label} ignores its cancellation and cannot be stopped")

    def _report_blocking(self, watched: dict[Any, _Attempt]) -> None:
        for coroutine, attempt in watched.items():
            if getattr(coroutine, "cr_running", False):
                self._report(coroutine, f"{attempt.label} blocks the event loop and cannot be stopped")

    def _report(self, coroutine: Any, what: str) -> None:
        if self.watched.pop(coroutine, None):
            self._warn(f"{what}; {ADVICE}")

    def close(self) -> None:
        """End the thread."""
        self._closed.set()
