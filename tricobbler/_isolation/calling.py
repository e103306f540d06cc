"""Calling a user's function where its state says: in a task, a thread, a process or on a Dask worker."""

import asyncio
import inspect
from collections.abc import Awaitable
from functools import partial
from typing import Any

import attrs

from tricobbler._base.failures import AttemptFailed, describe
from tricobbler._isolation.function import Function
from tricobbler._manifest.policies import Isolation
from tricobbler._runtime import log_capture
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.link import runtime_of
from tricobbler._runtime.watchdog import ADVICE

_UNSTOPPABLE = f"; async code that blocks the loop or ignores cancellation cannot be stopped: {ADVICE}"


async def call(
    attempt: Attempt, function: Function, arguments: dict[str, Any], where: Isolation, is_agent: bool
) -> Any:
    """The function's result. `is_agent` is false for a tool, whose return does not end the attempt."""
    if where != "local":
        from tricobbler._isolation.remote import call_remotely

        return await call_remotely(attempt, function, arguments, where, is_agent)
    log_capture.capture_into(attempt.write_log)
    if function.is_async:
        return await _await_watched(attempt, function.call(arguments, partial(runtime_of, attempt)), is_agent)

    def in_thread() -> Any:
        try:
            value = function.call(arguments, partial(runtime_of, attempt))
        except BaseException as error:  # Put into words here: StopIteration cannot pass through a coroutine.
            value = _Raised(error if isinstance(error, AttemptFailed) else AttemptFailed(describe(error)))
        if is_agent and not inspect.isawaitable(value):
            attempt.deadline.stop()
        return value

    try:
        value = await attempt.services.threads.run(in_thread)
    except BaseException:
        if attempt.deadline.scope.cancel_called:
            attempt.write_log(f"a thread cannot be stopped, so this one is abandoned; {ADVICE}", "WARNING")
        raise
    if type(value) is _Raised:
        raise value.error
    return await _await_watched(attempt, value, is_agent) if inspect.isawaitable(value) else value


@attrs.frozen
class _Raised:
    error: AttemptFailed


async def _await_watched(attempt: Attempt, awaitable: Awaitable[Any], is_agent: bool) -> Any:
    services, deadline = attempt.services, attempt.deadline
    services.watchdog.watched[awaitable] = attempt
    task = asyncio.current_task(services.threads.asyncio_loop) if is_agent and services.threads.asyncio_loop else None
    if task is not None:
        deadline.user_task = task
    has_returned = False
    try:
        value = await awaitable
        if task is not None and task.cancelling() and not deadline.has_fired:
            await asyncio.sleep(0)  # It cancelled its own task. Left pending, that would reach the whole task group.
        has_returned = True
    finally:
        if task is not None:
            deadline.user_task = None
            if deadline.has_fired:
                task.uncancel()
        was_reported = services.watchdog.watched.pop(awaitable, None) is None
        if was_reported or (has_returned and deadline.is_overrun):
            attempt.overrun_advice = _UNSTOPPABLE
    return value
