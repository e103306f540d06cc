"""A limit that the user has set on so many requests, or tokens, in a minute."""

import anyio

from tricobbler._runtime.deadline import Deadline


class Spacing:
    """Lets work begin in order and evenly spaced. All of an agent's states and workers share one."""

    def __init__(self, per_minute: float) -> None:
        self._seconds_for_one = 60 / per_minute
        self._next_at = 0.0
        self._line = anyio.Lock()

    async def wait(self, deadline: Deadline, amount: float = 1) -> None:
        """Wait for a turn, off the attempt's clock, and take `amount`."""
        with deadline.queueing():
            async with self._line:
                while anyio.current_time() < self._next_at:  # A correction may move it meanwhile.
                    await anyio.sleep_until(self._next_at)
                self._next_at = anyio.current_time() + amount * self._seconds_for_one

    def correct(self, amount: float) -> None:
        """Earlier work took this much more than was expected, or less."""
        self._next_at += amount * self._seconds_for_one
