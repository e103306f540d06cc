"""A request to stop a run."""

from collections.abc import Callable


class StopRequest:
    """Set from any thread or a signal handler, also before the run has a loop to wake."""

    def __init__(self) -> None:
        self.is_set = False
        self.wake: Callable[[], None] | None = None

    def set(self) -> None:
        """Ask the run to stop."""
        self.is_set = True
        if wake := self.wake:
            wake()
