"""Whatever an agent raises, as plain text."""

import os
import re
import traceback
from typing import get_args

import attrs

from tricobbler._base import limits
from tricobbler._base.errors import AccessDenied
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import shorten
from tricobbler._base.values import ErrorClass, ErrorInfo, ErrorKind

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_CLASSES: tuple[tuple[tuple[type[BaseException], ...], ErrorClass], ...] = (
    ((TimeoutError, ConnectionError, InterruptedError), "transient"),
    ((PermissionError, ImportError, NotImplementedError, AccessDenied, SystemExit), "fatal"),
    ((ValueError, TypeError, KeyError), "prompt_issue"),
)


_OTHER_LOOP = (
    "each start() has a new event loop, and each def runs in a thread of its own, so create the object inside the "
    "agent, or run everything on one loop with start_async()"
)
_LOOP_ADVICE = {
    "There is no current event loop": "a def runs in a thread that has none, so use asyncio.run(), or an async def",
    "is bound to a different event loop": _OTHER_LOOP,
    "attached to a different loop": _OTHER_LOOP,
    "Event loop is closed": _OTHER_LOOP,
    "cannot be called from a running event loop": "an async def runs on the scheduler's loop, so await it instead",
    "This event loop is already running": "an async def runs on the scheduler's loop, so await it instead",
}
"""Python's words where an event loop is the cause, and the fix."""


class AttemptFailed(Exception):
    """Ends an attempt with an error that is already put into words."""

    def __init__(
        self, error: ErrorInfo, *, retryable: bool = True, rejected: str | None = None, halts_list: bool = False
    ) -> None:
        super().__init__(error.message)
        self.error, self.retryable = error, retryable
        self.rejected = rejected
        """The output that was refused. It is contents, so it goes into the attachment and not into the message."""
        self.halts_list = halts_list
        """Whether every other item would fail alike, as with a bad key."""


class BudgetSpent(Exception):
    """No model request may start. The attempt is cancelled, and the run suspends for this reason."""


def failure(
    kind: ErrorKind,
    name: str,
    message: str,
    error_class: ErrorClass,
    rejected: str | None = None,
    retryable: bool = True,
) -> AttemptFailed:
    """An `AttemptFailed` that has no traceback."""
    return AttemptFailed(ErrorInfo(kind, name, message, "", error_class), retryable=retryable, rejected=rejected)


def invalid_result(message: str, rejected: str | None = None) -> AttemptFailed:
    """The failure for a result that cannot be used."""
    return failure("invalid_result", "InvalidResult", message, "prompt_issue", rejected)


def unstorable(what: str, cause: BaseException | None) -> AttemptFailed:
    """The failure for a result that `what`, such as "cannot be pickled"."""
    # An object's address would make two summaries of the same outcome differ.
    detail = re.sub(r" at 0x[0-9a-f]+", "", f" ({shorten(str(describe(cause)), 300)})") if cause else ""
    fix = "return plain data, or instances of importable classes"
    if isinstance(cause, RecursionError):
        detail, fix = ", as it is nested too deeply", "flatten it"
    return invalid_result(f"the result {what}{detail}; {fix}")


def only_leaf(error: BaseException) -> BaseException:
    """The exception inside nested groups of one."""
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


def describe(error: BaseException) -> ErrorInfo:
    """An exception in words. This never raises, whatever the exception's own methods do."""
    error = only_leaf(error)
    if isinstance(error, AttemptFailed):
        return error.error
    try:
        message = str.__str__(str(error))
    except BaseException:
        message = "(the exception cannot be printed)"
    if isinstance(error, RuntimeError) and (words := next((each for each in _LOOP_ADVICE if each in message), None)):
        message = f"{message.rstrip('.')}; {_LOOP_ADVICE[words]}"
    error_class: ErrorClass | None
    try:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
            frames = frames.tb_next
        trace = "".join(traceback.format_exception(type(error), error, frames)) if frames else ""
        declared = getattr(error, "error_class", None)
        error_class = next((name for name in get_args(ErrorClass) if name == declared), None)
    except BaseException:
        trace, error_class = "", None
    error_class = error_class or next((name for kinds, name in _CLASSES if isinstance(error, kinds)), None)
    return ErrorInfo("exception", type(error).__name__, message, trace, error_class or "unknown")


def for_the_record(error: ErrorInfo, secrets: Secrets) -> ErrorInfo:
    """The error without secrets, at a bounded size, and safe to encode."""

    def clean(text: str) -> str:
        return secrets.mask(text).encode(errors="backslashreplace").decode()

    message, trace = shorten(clean(error.message), limits.ERROR_CHARACTERS), clean(error.traceback)
    if len(trace) > (half := limits.ERROR_CHARACTERS // 2) * 2:
        trace = f"{trace[:half]}\n...\n{trace[-half:]}"
    return attrs.evolve(error, message=message, traceback=trace)
