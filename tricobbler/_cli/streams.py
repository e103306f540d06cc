"""The command line's stdout and stderr, which outlive a terminal that has gone, a closed pipe and a full disk."""

import errno
import io
import os
import select
import sys
from typing import IO, Any, TextIO


class _Descriptor(io.FileIO):
    """After a write has failed, it takes and drops whatever comes, from child processes and C code too."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            while (written := super().write(data)) is None:  # Some other program has made it non-blocking.
                select.select([], [self], [])
            return written
        except OSError as error:
            self.failure = error
            _point_at_nothing(self.fileno())
            return len(data)


def _point_at_nothing(descriptor: int) -> None:
    nothing = os.open(os.devnull, os.O_RDWR)
    if nothing == descriptor:
        os.set_inheritable(descriptor, True)
    else:
        os.dup2(nothing, descriptor)
        os.close(nothing)


def open_stream(descriptor: int, encoding: str | None) -> TextIO:
    """A text stream whose writes never raise."""
    buffer = io.BufferedWriter(_Descriptor(descriptor, "w", closefd=False))
    return io.TextIOWrapper(buffer, encoding, "backslashreplace", line_buffering=True)


def take_over() -> None:
    """Replace the standard streams. An agent that prints is then as safe as the display is."""
    for descriptor in (0, 1, 2):
        try:
            os.fstat(descriptor)
        except OSError:  # It was closed, and the journal must not get its number.
            _point_at_nothing(descriptor)
    if sys.stdout is sys.__stdout__:
        sys.stdout = open_stream(1, getattr(sys.stdout, "encoding", None))
    if sys.stderr is sys.__stderr__:
        sys.stderr = open_stream(2, getattr(sys.stderr, "encoding", None))


def is_descriptor(stream: IO[str]) -> bool:
    """Whether a stream is one of these, and not a test's or an application's stand-in."""
    return isinstance(_raw(stream), _Descriptor)


def failure_of(stream: IO[str]) -> OSError | None:
    """Why nothing reaches the stream any more, if that is so."""
    return getattr(_raw(stream), "failure", None)


def has_lost_output(stream: IO[str]) -> bool:
    """Whether someone is waiting for what could not be written. A reader that has left is not."""
    failure = failure_of(stream)
    return failure is not None and failure.errno not in (errno.EPIPE, errno.EIO, errno.EBADF)


def _raw(stream: IO[str]) -> object:
    return getattr(getattr(stream, "buffer", None), "raw", None)
