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
        threading.Thread(target=self._watch, name="tricobbler-watchdog", daemon=True).start()

    def _answer(self) -> None:
        self._unanswered = 0

    def _watch(self) -> None:
        late: dict[Any, int] = {}
        while not self._closed.wait(_TICK_SECONDS):
            watched, blocked = dict(self.watched), self._unanswered
            late = {each: late.get(each, 0) + 1 for each, attempt in watched.items() if attempt.is_cancelled()}
            for coroutine, attempt in watched.items():
                is_late = late.get(coroutine, 0) >= _TICKS_OF_PATIENCE and attempt.deadline.scope.cancel_called
                if not blocked and is_late:
                    self._report(coroutine, f"{attempt.label} ignores its cancellation and cannot be stopped")
                elif (
                    blocked
                    and getattr(coroutine, "cr_running", False)
                    and (late or blocked >= _TICKS_OF_SILENT_BLOCKING)
                ):
                    self._report(coroutine, f"{attempt.label} blocks the event loop and cannot be stopped")
            self._unanswered += 1
            self._threads.post(self._answer)

    def _report(self, coroutine: Any, what: str) -> None:
        if self.watched.pop(coroutine, None):
            self._warn(f"{what}; {ADVICE}")

    def close(self) -> None:
        """End the thread."""
        self._closed.set()
