"""A stream for a display, which can neither fail nor hold up the run that writes to it."""

import io
import threading
from collections import deque
from contextlib import suppress
from typing import TextIO

_MOST_QUEUED = 20_000


class DisplayStream(io.TextIOBase):
    """A thread writes to `file`. If that is stuck, the oldest texts give way; if it is broken, they are dropped."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self._queue: deque[str] = deque(maxlen=_MOST_QUEUED)
        self._has_mail = threading.Event()
        self._is_finished = False
        self._thread = threading.Thread(target=self._pass_on, name="tricobbler-display", daemon=True)
        self._thread.start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return getattr(self._file, "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        with suppress(OSError, ValueError, AttributeError):
            return self._file.isatty()
        return False

    def fileno(self) -> int:
        return self._file.fileno()

    def write(self, text: str) -> int:
        self._queue.append(text)
        self._has_mail.set()
        return len(text)

    def finish(self) -> None:
        """Wait until all is written. The run is on record by now, so a reader that is slow harms nothing."""
        self._is_finished = True
        self._has_mail.set()
        self._thread.join()

    def _pass_on(self) -> None:
        while not self._is_finished or self._queue:
            self._has_mail.wait()
            self._has_mail.clear()
            texts = [self._queue.popleft() for _ in range(len(self._queue))]
            with suppress(Exception):
                self._file.write("".join(texts))
                self._file.flush()
            if self._is_finished:
                self._has_mail.set()
