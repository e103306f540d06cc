"""A run's tasks and threads, and the long-lived clients that its attempts share."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Hashable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, TypeVar

import anyio
import anyio.abc

from tricobbler._base.failures import only_leaf
from tricobbler._runtime.threads import Threads

T = TypeVar("T")


class _Client:
    """One shared client, from its opening to its closing."""

    def __init__(self) -> None:
        self.ready = anyio.Event()
        self.stop = anyio.Event()
        self.closed = anyio.Event()
        self.scope = anyio.CancelScope()
        self.value: Any = None
        self.error: BaseException | None = None

    def close(self) -> None:
        self.stop.set()
        if not self.ready.is_set():
            self.scope.cancel()


class Resources:
    """Get one from `open_resources`. It needs no run folder, so a cluster can be tried before there is one."""

    def __init__(self, tasks: anyio.abc.TaskGroup) -> None:
        self.threads = Threads()
        self._tasks = tasks
        self._context = self.threads.context.copy()
        self._open: dict[Hashable, _Client] = {}
        self._closing_first: list[_Client] = []
        self._closing_last: list[_Client] = []
        self._values: dict[Hashable, Any] = {}
        self._bare_tasks: dict[object, asyncio.Task[None]] = {}
        self.attempts_running = 0

    def start_task(self, function: Callable[..., Coroutine[Any, Any, object]], *arguments: Any) -> None:
        """Start a task in the run's own context. Its starter's may hold what another agent has set."""
        self._tasks.create_task(function(*arguments), name="tricobbler", context=self._context)

    def call_soon(self, function: Callable[[], None]) -> None:
        """On the loop, call `function` after all that is ready to run now. If it raises, that ends the run."""
        if (loop := self.threads.asyncio_loop) is None:
            self.threads.post(self._call, function)
        else:
            loop.call_soon(self._call, function, context=self.threads.context)

    def _call(self, function: Callable[[], None]) -> None:
        try:
            function()
        except Exception as error:  # A bug of ours. The loop would only log it, and the run would hang.
            self.start_task(_raise, error)

    def start_attempt(self, work: Coroutine[Any, Any, object], announce: Callable[[], None] | None) -> None:
        """Like `start_task`, for work that has a cancel scope of its own and ends before the run does.

        `announce` is called first, and the task inherits what it sets, such as a current span.
        """
        self.attempts_running += 1
        context = self._context.copy()
        if announce is not None:
            context.run(announce)
        if (loop := self.threads.asyncio_loop) is None:
            self._tasks.create_task(self._counted(work), name="tricobbler", context=context)
        else:  # A task group's bookkeeping would be a tenth of all that an attempt costs.
            self._bare_tasks[work] = loop.create_task(self._as_bare_task(work), name="tricobbler", context=context)

    async def _counted(self, work: Coroutine[Any, Any, object]) -> None:
        try:
            await work
        finally:
            self.attempts_running -= 1

    async def _as_bare_task(self, work: Coroutine[Any, Any, object]) -> None:
        try:
            await work
        except Exception as error:  # A bug of ours. It ends the run, as it would in the task group.
            self.start_task(_raise, error)
        finally:
            self.attempts_running -= 1
            del self._bare_tasks[work]

    async def end_attempts(self) -> None:
        """Cancel the attempts that a broken run has left, and wait for them."""
        if left := [task for task in self._bare_tasks.values() if task.cancel()]:
            await asyncio.wait(left)

    def value(self, key: Hashable, make: Callable[[], T]) -> T:
        """A value that is made on first need, and needs no closing."""
        if key not in self._values:
            self._values[key] = make()
        return self._values[key]  # type: ignore[no-any-return]

    async def client(
        self, key: Hashable, opener: Callable[[], AbstractAsyncContextManager[T]], closes_last: bool = False
    ) -> T:
        """A client that is opened on first need and closed with the run. If it fails, the next need tries again.

        One that `closes_last` is still there while the others close.
        """
        client = self._open.get(key)
        if client is None:
            client = self._open[key] = _Client()
            (self._closing_last if closes_last else self._closing_first).append(client)
            self.start_task(self._own, key, client, opener)
        if not client.ready.is_set():
            await client.ready.wait()
        if client.error is not None:
            raise client.error
        return client.value  # type: ignore[no-any-return]

    def discard(self, key: Hashable, value: object) -> None:
        """Close a client that has died, unless it was replaced already."""
        if (client := self._open.get(key)) and client.value is value:
            self._open.pop(key).close()

    async def _own(
        self, key: Hashable, client: _Client, opener: Callable[[], AbstractAsyncContextManager[Any]]
    ) -> None:
        # Clients must be entered and left in one task, and their errors must not take an attempt's task with them.
        try:
            with client.scope:
                async with opener() as client.value:
                    client.ready.set()
                    await client.stop.wait()
        except Exception as error:
            client.error = only_leaf(error)
        finally:
            if self._open.get(key) is client:
                del self._open[key]
            client.ready.set()
            client.closed.set()

    async def close_clients(self) -> None:
        """Close every client, and wait for that."""
        for clients in (self._closing_first, self._closing_last):
            for client in clients:
                client.close()
            for client in clients:
                await client.closed.wait()


async def _raise(error: Exception) -> None:
    raise error


@asynccontextmanager
async def open_resources() -> AsyncIterator[Resources]:
    """The resources of one run. Leaving the block closes every client and ends every helper task."""
    error = None
    async with anyio.create_task_group() as tasks:
        resources = Resources(tasks)
        try:
            yield resources
        except Exception as raised:  # Raised again below, where the task group cannot wrap it.
            error = raised
        finally:
            with anyio.CancelScope(shield=True):
                await resources.end_attempts()
                await resources.close_clients()
            tasks.cancel_scope.cancel()
            resources.threads.close()
    if error is not None:
        raise error
