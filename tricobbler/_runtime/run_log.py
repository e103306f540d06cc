"""What a run says about itself, and what becomes of it when its folder cannot be written."""

import logging
import re
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, TypeVar

import attrs

from tricobbler._base.errors import StoreError
from tricobbler._base.text import printable
from tricobbler._store.owner import Owner

T = TypeVar("T")
logger = logging.getLogger("tricobbler")
_NUMBER = re.compile(r"(?<!HTTP )(?<!status )(?<!\d)\d+")
_MOST_ALIKE = 3


@attrs.define
class _Alike:
    """Warnings that differ only in their numbers."""

    first: str
    count: int = 0


class RunLog:
    """Usable from any thread. The first write to the store that fails calls `stop`."""

    def __init__(self, owner: Owner, stop: Callable[[], None]) -> None:
        self.store_failure: StoreError | None = None
        self._owner = owner
        self._stop = stop
        self._lock = threading.Lock()
        self._alike: dict[str, _Alike] = {}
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

    def warn_of_setup(self, message: str, is_in_event: bool = False) -> None:
        """Warn of something that no summary will show. A display passes over what an event tells it too."""
        self.note(message, "WARNING")
        self._tell_logger(message, is_about_setup=True, is_in_event=is_in_event)

    def warn(self, message: str, is_about_setup: bool = False) -> None:
        """Write to the run's log, and to the `tricobbler` logger. No summary will show what `is_about_setup`."""
        self.note(message, "WARNING")
        with self._lock:
            alike = self._alike.setdefault(_NUMBER.sub("", message), _Alike(message))
            alike.count += 1
            is_shown = alike.count <= _MOST_ALIKE
        if is_shown:
            self._tell_logger(message, is_about_setup=is_about_setup)

    def sum_up_warnings(self) -> None:
        """Say how many warnings were held back. Hundreds of items that fail alike would bury everything else."""
        for alike in list(self._alike.values()):
            if alike.count > _MOST_ALIKE:
                self._tell_logger(f"{alike.count:,} warnings in all, each in run.log, like: {alike.first}")

    def _tell_logger(self, message: str, **marks: bool) -> None:
        about = {"run_id": self._owner.path.name, **marks}
        with suppress(Exception):  # An application's handler that fails is no reason to end the run.
            logger.warning("%s", printable(self._owner.secrets.mask(message)), extra=about)

    def warn_once(self, key: Hashable, message: str, is_about_setup: bool = False) -> None:
        """Like `warn`, unless this run has warned under that key before."""
        if key not in self._warned:
            self._warned.add(key)
            self.warn(message, is_about_setup)
