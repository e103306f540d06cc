"""`Syncing`: when a run syncs, and how attempts that end together share one sync."""

import anyio
import anyio.lowlevel
import attrs

from tricobbler._base.errors import StoreError
from tricobbler._runtime.threads import Threads
from tricobbler._store.owner import Owner


@attrs.define
class _Batch:
    committed: dict[str, bytes | None] = attrs.Factory(dict)
    done: anyio.Event = attrs.Factory(anyio.Event)
    error: StoreError | None = attrs.Factory(lambda: StoreError("the run ended before its files were synced"))


class Syncing:
    """One run's. All of it runs on the loop."""

    def __init__(self, owner: Owner, threads: Threads, is_always: bool) -> None:
        self._owner = owner
        self._threads = threads
        self._is_always = is_always
        self._open: _Batch | None = None
        self._last: _Batch | None = None

    async def sync(self, execution_id: str | None = None, data: bytes | None = None) -> None:
        """Return once the journal so far is safe, and with it a committed attempt. Raises StoreError."""
        batch = self._open or _Batch()
        if execution_id is not None:
            batch.committed[execution_id] = data
        if batch is self._open:
            await batch.done.wait()
        else:
            await self._lead(batch)
        if batch.error is not None:
            raise batch.error

    async def _lead(self, batch: _Batch) -> None:
        """The first to come syncs for all who join before the disk is free."""
        last, self._last, self._open = self._last, batch, batch
        try:
            try:
                await (anyio.lowlevel.checkpoint() if last is None else last.done.wait())
            finally:
                self._open = None
            await self._threads.run(self._owner.sync, batch.committed, self._is_always)
            batch.error = None
        except StoreError as error:
            batch.error = error
        finally:
            batch.committed = {}
            batch.done.set()
