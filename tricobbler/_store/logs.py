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
    return time.strftime(f"%Y-%m-%dT%H:%M:%S.{millisecond:03}Z", time.gmtime(second))


def _format(message: str, level: str) -> bytes:
    prefix = f"[{_clock(time.time_ns() // 1_000_000)}] [{level}] "
    if not message.isprintable():  # Every line gets the prefix, so that a message cannot pass for a line of ours.
        message = f"\n{prefix}".join(message.splitlines())
    return f"{prefix}{message}\n".encode("utf-8", "backslashreplace")


class Log:
    """One log, from any thread. The file is opened for each write, so a thousand attempts hold no descriptors."""

    def __init__(self, path: str, secrets: Secrets) -> None:
        self.path = path
        self._secrets = secrets
        self._lock = threading.Lock()
        self._is_closed = False

    def write(self, message: str, level: str = "INFO") -> None:
        """Add a message, unless the log is closed."""
        data = _format(self._secrets.mask(message), level)
        with self._lock:
            if not self._is_closed:
                layout.write_file(self.path, data, os.O_APPEND)

    def complete(self, duration: float, status: str) -> None:
        """Write the last line. What an abandoned thread writes after it is dropped."""
        with self._lock:
            self._is_closed = True
            layout.write_file(self.path, _format(f"duration={duration:.3f}s status={status}", "COMPLETE"), os.O_APPEND)

    def close(self) -> None:
        """Drop further writes, without a last line."""
        self._is_closed = True


def read_lines(path: str | Path) -> list[str]:
    """A log's lines. An attempt that was killed as it began may have no log."""
    try:
        with open(path, "rb") as file:
            return [line.rstrip(b"\n").decode(errors="replace") for line in file]
    except FileNotFoundError:
        return []
