"""What the attempts of one run share: the store, threads, and long-lived clients that each have an owner task."""

import logging
from collections.abc import AsyncIterator, Callable, Coroutine, Hashable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, TypeVar

import anyio
import anyio.abc

from tricobbler._base.errors import StoreError
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import printable
from tricobbler._manifest.manifest import Manifest
from tricobbler._runtime.failures import only_leaf
from tricobbler._runtime.threads import Threads
from tricobbler._runtime.watchdog import Watchdog
from tricobbler._store.owner import Owner

T = TypeVar("T")
logger = logging.getLogger("tricobbler")


class _Shared:
    def __init__(self) -> None:
        self.ready, self.stop, self.closed, self.scope = (
            anyio.Event(),
            anyio.Event(),
            anyio.Event(),
            anyio.CancelScope(),
        )
        self.value: Any = None
        self.error: BaseException | None = None

    def close(self) -> None:
        self.stop.set()
        if not self.ready.is_set():
            self.scope.cancel()


class Services:
    """Get one from `open_services`. The driver fills in `owner` and the two callbacks before any attempt starts."""

    owner: Owner
    on_store_failure: Callable[[], None]
    emit: Callable[[str, str, str, dict[str, Any]], None]
    """Publish an event: its type, state, execution id and details."""

    def __init__(
        self, manifest: Manifest, parameters: Mapping[str, Any], secrets: Secrets, tasks: anyio.abc.TaskGroup
    ) -> None:
        self.manifest, self.parameters, self.secrets, self.tasks = manifest, parameters, secrets, tasks
        self.threads = Threads()
        self._context = self.threads.context.copy()
        self.watchdog = Watchdog(self.threads, self.warn)
        self.store_failure: StoreError | None = None
        self._shared: dict[Hashable, _Shared] = {}
        self._owned: list[_Shared] = []
        self._values: dict[Hashable, Any] = {}

    def start_task(self, function: Callable[..., Coroutine[Any, Any, object]], *arguments: Any) -> None:
        """Start a task in the run's own context. Its starter's may hold what another agent has set."""
        self.tasks.create_task(function(*arguments), name="tricobbler", context=self._context)

    def record(self, write: Callable[..., T], *arguments: Any) -> T:
        """Make a write to the store, from any thread. If it fails the run stops, even if the caller hides the error."""
        try:
            return write(*arguments)
        except StoreError as error:
            self.fail(error)
            raise

    def fail(self, error: StoreError) -> None:
        """Stop the run because its folder cannot be written."""
        if self.store_failure is None:
            self.store_failure = error
            self.threads.post(self.on_store_failure)

    def note(self, message: str, level: str = "INFO") -> None:
        """Write to the run's own log."""
        try:
            self.owner.run_log.write(message, level)
        except StoreError as error:
            self.fail(error)

    def warn(self, message: str) -> None:
        """Write to the run's log, and to the `tricobbler` logger."""
        logger.warning("%s", printable(self.secrets.mask(message)), extra={"run_id": self.owner.path.name})
        self.note(message, "WARNING")

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """A value that the whole run shares and that needs no closing."""
        if key not in self._values:
            self._values[key] = make()
        return self._values[key]  # type: ignore[no-any-return]

    async def shared(self, key: Hashable, opener: Callable[[], AbstractAsyncContextManager[T]]) -> T:
        """A resource that is opened on first need and closed with the run. If it fails, the next need tries again."""
        entry = self._shared.get(key)
        if entry is None:
            entry = self._shared[key] = _Shared()
            self._owned.append(entry)
            self.start_task(self._own, key, entry, opener)
        if not entry.ready.is_set():
            await entry.ready.wait()
        if entry.error is not None:
            raise entry.error
        return entry.value  # type: ignore[no-any-return]

    def discard(self, key: Hashable, value: object) -> None:
        """Close a resource that has died, unless it was replaced already."""
        if (entry := self._shared.get(key)) and entry.value is value:
            self._shared.pop(key).close()

    async def _own(self, key: Hashable, entry: _Shared, opener: Callable[[], AbstractAsyncContextManager[Any]]) -> None:
        # Clients must be entered and left in one task, and their errors must not take an attempt's task with them.
        try:
            with entry.scope:
                async with opener() as entry.value:
                    entry.ready.set()
                    await entry.stop.wait()
        except Exception as error:
            entry.error = only_leaf(error)
        finally:
            if self._shared.get(key) is entry:
                del self._shared[key]
            entry.ready.set()
            entry.closed.set()

    async def _close(self) -> None:
        for entry in self._owned:
            entry.close()
        for entry in self._owned:
            await entry.closed.wait()
        self.watchdog.close()


@asynccontextmanager
async def open_services(manifest: Manifest, parameters: Mapping[str, Any], secrets: Secrets) -> AsyncIterator[Services]:
    """The services of one run. Leaving the block closes every client and ends every helper task."""
    error = None
    async with anyio.create_task_group() as tasks:
        services = Services(manifest, parameters, secrets, tasks)
        try:
            yield services
        except Exception as raised:  # Raised again below, where the task group cannot wrap it.
            error = raised
        finally:
            with anyio.CancelScope(shield=True):
                await services._close()
            tasks.cancel_scope.cancel()
            services.threads.close()
    if error is not None:
        raise error
