"""What a run says about itself, and what becomes of it when its folder cannot be written."""

import logging
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from tricobbler._base.errors import StoreError
from tricobbler._base.text import printable
from tricobbler._store.owner import Owner

T = TypeVar("T")
logger = logging.getLogger("tricobbler")


class RunLog:
    """Usable from any thread. The first write to the store that fails calls `stop`."""

    def __init__(self, owner: Owner, stop: Callable[[], None]) -> None:
        self.store_failure: StoreError | None = None
        self._owner = owner
        self._stop = stop
        self._warned: set[Hashable] = set()

    def guarded(self, write: Callable[..., T], *arguments: Any) -> T:
        """Make a write to the store. If it fails the run stops, even if the caller hides the error."""
        try:
            return write(*arguments)
        except StoreError as error:
            self.fail(error)
            raise

    def fail(self, error: StoreError) -> None:
        """Stop the run because its folder cannot be written."""
        if self.store_failure is None:
            self.store_failure = error
            self._stop()

    def note(self, message: str, level: str = "INFO") -> None:
        """Write to the run's own log."""
        try:
            self._owner.run_log.write(message, level)
        except StoreError as error:
            self.fail(error)

    def warn(self, message: str, is_in_event: bool = False) -> None:
        """Write to the run's log, and to the `tricobbler` logger. A display passes over what an event tells it too."""
        about = {"run_id": self._owner.path.name, "is_in_event": is_in_event}
        logger.warning("%s", printable(self._owner.secrets.mask(message)), extra=about)
        self.note(message, "WARNING")

    def warn_once(self, key: Hashable, message: str) -> None:
        """Like `warn`, unless this run has warned under that key before."""
        if key not in self._warned:
            self._warned.add(key)
            self.warn(message)
