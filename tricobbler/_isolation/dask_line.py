"""The connection between the scheduler and one seat on a worker, and what both ends say on it."""

import asyncio
import time
from contextlib import suppress
from typing import Any, Literal

Word = Literal["open", "bytes", "offer", "want", "have", "close", "closed", "ping"]
"""To the worker: `open` a keeper with these modules preloaded, `bytes` for it, an `offer` of a large input by its
digest, and `close`. Back: `bytes`, `want` or `have` for an offer, and `closed` with the keeper's last bytes."""

CHUNK = 1 << 22
LEASE_SECONDS = 30.0
"""A worker that hears nothing for this long kills the attempt, even though Dask has noticed nothing."""
_PING_SECONDS = 5.0
_MOST_UNHEARD = 8


class Line:
    """Over one of Dask's own connections, and so under its TLS. It breaks after `patience` seconds of silence."""

    def __init__(self, comm: Any, patience: float) -> None:
        self._comm = comm
        self._patience = patience
        self._heard = time.monotonic()
        self._inbox: asyncio.Queue[tuple[Word, Any] | None] = asyncio.Queue(_MOST_UNHEARD)
        self._tasks = asyncio.create_task(self._listen()), asyncio.create_task(self._keep_watch())

    async def say(self, word: Word, value: Any = None) -> None:
        """Raises OSError once the line is broken."""
        await self._comm.write([word, value])

    async def hear(self) -> tuple[Word, Any]:
        """The next thing that the other end says. Raises OSError, once, when the line is broken."""
        if (heard := await self._inbox.get()) is None:
            raise ConnectionResetError
        return heard

    async def _listen(self) -> None:
        """Pings must count also while nobody waits for a word."""
        with suppress(OSError):
            while True:
                word, value = await self._comm.read()
                self._heard = time.monotonic()
                if word != "ping":
                    await self._inbox.put((word, value))
        await self._inbox.put(None)

    async def _keep_watch(self) -> None:
        ping: asyncio.Task[None] | None = None
        while time.monotonic() - self._heard < self._patience:
            if ping is None or ping.done():  # On a dead link a write can hang, and must not hold up the watch.
                ping = asyncio.create_task(self._ping())
            await asyncio.sleep(min(_PING_SECONDS, self._patience - (time.monotonic() - self._heard)))
        self._comm.abort()

    async def _ping(self) -> None:
        try:
            await self.say("ping")
        except OSError:
            self._comm.abort()

    def hang_up(self) -> None:
        """Break it."""
        for task in self._tasks:
            task.cancel()
        self._comm.abort()
