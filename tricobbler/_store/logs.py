"""Log files: `[time] [LEVEL] message`, one write for each call."""

import os
import threading
import time
from functools import lru_cache
from pathlib import Path

from tricobbler._base.secrets import Secrets
from tricobbler._store import layout


@lru_cache(maxsize=4)
def _clock(milliseconds: int) -> str:
    second, millisecond = divmod(milliseconds, 1000)
    return f"{time.strftime('%Y-%m-%dT%H:%M:%S', time.gmtime(second))}.{millisecond:03}Z"


def _format(message: str, level: str) -> bytes:
    prefix = f"[{_clock(time.time_ns() // 1_000_000)}] [{level}] "
    if not message.isprintable():  # Every line gets the prefix, so that a message cannot pass for a line of ours.
        message = f"\n{prefix}".join(message.splitlines())
    return f"{prefix}{message}\n".encode("utf-8", "backslashreplace")


class Log:
    """One log, from any thread. Unless it is held, each write opens the file, so attempts use up no descriptors."""

    def __init__(self, path: str, secrets: Secrets) -> None:
        self.path = path
        self._secrets = secrets
        self._lock = threading.Lock()
        self._is_closed = False
        self._held: int | None = None

    def hold(self) -> None:
        """Keep the file open until `release`, the last line or `close`. Raises StoreError."""
        try:
            self._held = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
        except OSError as error:
            raise layout.write_failure(self.path, error) from None

    def release(self) -> None:
        """Go back to opening the file for each write."""
        if self._held is not None:
            with self._lock:
                self._let_go()

    def _let_go(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            try:  # noqa: SIM105 - It runs for each attempt, and `suppress` costs as much as the call.
                os.close(held)
            except OSError:
                pass

    def _append(self, data: bytes) -> None:
        if self._held is None:
            layout.write_file(self.path, data, os.O_APPEND)
            return
        try:
            layout.write_all(self._held, data)
        except OSError as error:
            raise layout.write_failure(self.path, error) from None

    def write(self, message: str, level: str = "INFO") -> None:
        """Add a message, unless the log is closed."""
        data = _format(self._secrets.mask(message), level)
        with self._lock:
            if not self._is_closed:
                self._append(data)

    def complete(self, duration: float, status: str, is_parked: bool) -> None:
        """Write the last line. What an abandoned thread writes after it is dropped."""
        status = "waiting" if is_parked else status
        with self._lock:
            self._is_closed = True
            self._append(_format(f"duration={duration:.3f}s status={status}", "COMPLETE"))
            self._let_go()

    def close(self) -> None:
        """Drop further writes, without a last line."""
        self._is_closed = True
        self.release()


def read_lines(path: str | Path) -> list[str]:
    """A log's lines. An attempt that was killed as it began may have no log."""
    try:
        with open(path, "rb") as file:
            return [line.rstrip(b"\n").decode(errors="replace") for line in file]
    except FileNotFoundError:
        return []
