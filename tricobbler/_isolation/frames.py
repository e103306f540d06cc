"""Frames on a byte stream: a tag, a length and the bytes."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

_HEADER = struct.Struct("!IQ")
LARGE = 64 * 1024
"""Input of this size or more travels to a Dask worker only once."""

# To a keeper.
SPEC, INPUT, END_INPUT, TERMINATE = range(4)
# From a keeper.
READY, STARTED, STDOUT, STDERR, EXITED = range(4, 9)
# In place of a keeper, from our own side: the error that says why there is none.
UNAVAILABLE = 9


class Spec(NamedTuple):
    """What a keeper starts. Without `argv` it is a Python child."""

    grace: float
    argv: list[str] | None
    cwd: str
    env: dict[str, str]
    is_on_worker: bool = False
    """On a Dask worker, `env` is added to the worker's own, and `cwd` is used only if the worker has it."""
    spares_daemons: bool = True
    """Whether a process that has left the child's group may live on, if the child ends by itself."""


def header(tag: int, size: int) -> bytes:
    """What goes before `size` bytes."""
    return _HEADER.pack(tag, size)


def frame(tag: int, data: bytes = b"") -> bytes:
    """A whole frame."""
    return header(tag, len(data)) + data


class Splitter:
    """Cuts a stream into frames."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        """The frames that `data` completes."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= _HEADER.size:
            tag, size = _HEADER.unpack_from(buffer)
            if len(buffer) < (end := _HEADER.size + size):
                return
            with memoryview(buffer) as view:
                payload = bytes(view[_HEADER.size : end])
            del buffer[:end]
            yield tag, payload
