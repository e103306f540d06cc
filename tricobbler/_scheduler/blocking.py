"""Running the async driver from blocking code.

The loop always gets a thread of its own. That one way serves scripts, other threads and notebooks, and it leaves the
main thread free to take Ctrl-C even while an agent blocks the loop.
"""

import asyncio
import concurrent.futures
import contextvars
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from tricobbler._runtime.threads import DaemonPool, declare_async_library

T = TypeVar("T")
_TEARDOWN_SECONDS = 1.0


class _DaemonExecutor(concurrent.futures.ThreadPoolExecutor):
    """For `asyncio.to_thread` in agents. A call that hangs in the standard pool keeps the interpreter from exiting."""

    def __init__(self) -> None:
        super().__init__()
        self._pool = DaemonPool()

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> "concurrent.futures.Future[T]":
        future: concurrent.futures.Future[T] = concurrent.futures.Future()

        def work() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(fn(*args, **kwargs))
                except BaseException as error:
                    future.set_exception(error)

        self._pool.submit(work)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.close()


def _serve(main: Callable[[], Coroutine[Any, Any, T]], outcome: "concurrent.futures.Future[T]") -> None:
    declare_async_library(None)
    try:
        with asyncio.Runner() as runner:
            loop = runner.get_loop()
            loop.set_default_executor(_DaemonExecutor())
            task = loop.create_task(main())
            while not task.done():
                # asyncio lets these two out of the loop from any task, such as one that an agent started.
                with suppress(SystemExit, KeyboardInterrupt):
                    loop.run_until_complete(task)
            outcome.set_result(task.result())
    except BaseException as error:
        if not outcome.done():
            outcome.set_exception(error)


def run_blocking(main: Callable[[], Coroutine[Any, Any, T]], stop: Callable[[], None]) -> T:
    """The result of `main`. An interrupt calls `stop` and waits for the end; a second one does not wait."""
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()
    thread = threading.Thread(
        target=contextvars.copy_context().run, args=(_serve, main, outcome), name="tricobbler", daemon=True
    )

    def wait() -> None:
        while not concurrent.futures.wait([outcome], 0.25).done:  # In slices: a signal may land on another thread.
            pass
        thread.join(_TEARDOWN_SECONDS)

    thread.start()
    try:
        wait()
    except BaseException:
        stop()
        wait()
        raise
    return outcome.result()
