"""`Syncing`: when a run syncs, and how attempts that end together share one sync."""

from time import perf_counter

import anyio
import anyio.lowlevel
import attrs

from tricobbler._base.errors import StoreError
from tricobbler._runtime.resources import Resources
from tricobbler._store.owner import Owner

_QUICK_SECONDS = 0.005


@attrs.define
class _Batch:
    committed: dict[str, bytes | None] = attrs.Factory(dict)
    done: anyio.Event = attrs.Factory(anyio.Event)
    error: StoreError | None = attrs.Factory(lambda: StoreError("the run ended before its files were synced"))


class Syncing:
    """One run's. All of it runs on the loop."""

    def __init__(self, owner: Owner, resources: Resources, is_always: bool) -> None:
        self._owner = owner
        self._resources = resources
        self._is_always = is_always
        self._open: _Batch | None = None
        self._last: _Batch | None = None
        self._was_quick = False

    async def sync(self, execution_id: str | None = None, data: bytes | None = None) -> None:
        """Return once the journal so far is safe, and with it a committed attempt. Raises StoreError."""
        if execution_id is not None and data is not None and self._may_block():
            self._timed_sync({execution_id: data})
            return
        batch = self._open or _Batch()
        if execution_id is not None:
            batch.committed[execution_id] = data
        if batch is self._open:
            await batch.done.wait()
        else:
            await self._lead(batch)
        if batch.error is not None:
            raise batch.error

    def _may_block(self) -> bool:
        """On a quick disk the way to a thread and back takes longer than a sync, and a lone attempt holds up nobody."""
        return self._is_always and self._was_quick and self._resources.attempts_running == 1

    def _timed_sync(self, committed: dict[str, bytes | None]) -> None:
        began = perf_counter()
        self._owner.sync(committed, self._is_always)
        self._was_quick = perf_counter() - began < _QUICK_SECONDS

    async def _lead(self, batch: _Batch) -> None:
        """The first to come syncs for all who join before the disk is free."""
        last, self._last, self._open = self._last, batch, batch
        try:
            try:
                await (anyio.lowlevel.checkpoint() if last is None else last.done.wait())
            finally:
                self._open = None
            await self._resources.threads.run(self._timed_sync, batch.committed)
            batch.error = None
        except StoreError as error:
            batch.error = error
        finally:
            batch.committed = {}
            batch.done.set()
