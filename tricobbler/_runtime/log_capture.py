"""An agent's `logging` records go to its attempt's log as well as wherever the application sends them.

A handler on the root logger would not do: it turns `basicConfig` and Python's last-resort output off, and misses
loggers that do not propagate. So the step that passes a record to its handlers is wrapped, after levels and filters.
"""

import copy
import logging
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import cache

Write = Callable[[str, str], None]
_write: ContextVar[Write | None] = ContextVar("tricobbler_attempt_log", default=None)
_FORMATTER = logging.Formatter("%(name)s: %(message)s")


def capture_into(write: Write) -> None:
    """Give `write` each record's text and level, from this task and the tasks and threads that inherit its context."""
    _install()
    _write.set(write)


@cache
def _install() -> None:
    call_handlers = logging.Logger.callHandlers

    def with_a_copy(logger: logging.Logger, record: logging.LogRecord) -> None:
        write = _write.get()
        if write is not None and record.name != "tricobbler":
            with suppress(Exception):  # The application's handlers report a bad format, and the run a full disk.
                write(_FORMATTER.format(copy.copy(record)), _level_word(record))
        call_handlers(logger, record)

    logging.Logger.callHandlers = with_a_copy  # type: ignore[method-assign,assignment]


def _level_word(record: logging.LogRecord) -> str:
    if record.levelname.isascii() and record.levelname.isalpha() and record.levelname.upper() != "COMPLETE":
        return record.levelname.upper()
    return str(logging.getLevelName(min(max(record.levelno // 10 * 10, logging.DEBUG), logging.CRITICAL)))
