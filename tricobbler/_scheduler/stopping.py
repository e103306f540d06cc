"""A request to stop a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class StopRequest:
    """Set from any thread or a signal handler, also before the run has a loop to wake."""

    def __init__(self) -> None:
        self.is_set = False
        self._wakers: list[Callable[[], None]] = []

    def set(self) -> None:
        """Ask the run to stop."""
        self.is_set = True
        for wake in list(self._wakers):
            wake()

    @contextmanager
    def waking(self, wake: Callable[[], None]) -> Iterator[None]:
        """Inside the block, each request calls `wake`."""
        self._wakers.append(wake)
        try:
            yield
        finally:
            self._wakers.remove(wake)
