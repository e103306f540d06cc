"""Keeping Python's cycle collector from going over a manifest's tree or a run's bookkeeping again and again."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_THRESHOLD = 30_000
"""More than the attempts and instances that are under way come to hold, so these die young and are never visited."""

_lock = threading.Lock()
_users = 0
_before = 0


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Raise the first threshold until the last such block is left. One that the program sets meanwhile stays."""
    global _users, _before
    with _lock:
        _users += 1
        if _users == 1:
            _before = gc.get_threshold()[0]
            if 0 < _before < _THRESHOLD:
                gc.set_threshold(_THRESHOLD)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0 and gc.get_threshold()[0] == _THRESHOLD:
                gc.set_threshold(_before)
