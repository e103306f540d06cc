"""What runs on a Dask worker: a task that holds a seat, and the calls that carry one attempt after another in it.

The task itself has no work in it. So when Dask repeats it after a worker's death, the repeat is only another empty
seat: one attempt never executes twice.
"""

import asyncio
import socket
import threading
import time
from contextlib import suppress
from typing import Any

from tricobbler._isolation import frames
from tricobbler._isolation.dask_line import CHUNK, LEASE_SECONDS, Line
from tricobbler._isolation.dask_shims import SEAT
from tricobbler._isolation.fork_server import ForkServers
from tricobbler._isolation.preloading import Preload

_KEPT_BYTES = 1 << 30
_KEPT_SECONDS = 120.0


class _Inputs:
    """The large inputs that this worker was sent, by digest. The least recently used go first."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[bytes, asyncio.TimerHandle]] = {}
        self.on_their_way: dict[str, asyncio.Event] = {}

    def take(self, digest: str) -> bytes | None:
        if digest not in self._kept:
            return None
        data, expiry = self._kept.pop(digest)
        expiry.cancel()
        return data

    def keep(self, digest: str, data: bytes) -> None:
        self.take(digest)
        while self._kept and len(data) + sum(len(each) for each, _ in self._kept.values()) > _KEPT_BYTES:
            self.take(next(iter(self._kept)))
        self._kept[digest] = data, asyncio.get_running_loop().call_later(_KEPT_SECONDS, self.take, digest)


# A connection reaches a worker as a bare call, so this is the only place where it can find its task.
_SEATS: "dict[str, _Seat]" = {}
_FORK_SERVERS = ForkServers()
_INPUTS = _Inputs()


def hold(key: str, topic: str) -> None:
    """Occupy one of the worker's threads until the scheduler gives the seat up."""
    from distributed import get_worker

    worker, seat, since = get_worker(), _Seat(), time.monotonic()
    worker.handlers[SEAT] = _on_connection
    _SEATS[key] = seat
    try:
        worker.log_event(topic, [key, worker.address])
        while not seat.over.wait(0.05):
            is_cancelled = getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled"
            if seat.line is None and (is_cancelled or time.monotonic() > since + LEASE_SECONDS):
                break
    finally:
        del _SEATS[key]


async def _on_connection(comm: Any, key: str) -> None:
    seat = _SEATS.get(key)
    if seat is None or seat.line is not None:
        comm.abort()
    else:
        await seat.serve(Line(comm, LEASE_SECONDS))


class _Seat:
    """Apart from `over`, all of it is on the worker's loop."""

    def __init__(self) -> None:
        self.over = threading.Event()
        self.line: Line | None = None
        self._link: socket.socket | None = None
        self._relay: asyncio.Task[None] | None = None

    async def serve(self, line: Line) -> None:
        self.line = line
        try:
            with suppress(OSError):
                while True:
                    await self._obey(line, *await line.hear())
        finally:
            self._drop_keeper()
            line.hang_up()
            self.over.set()

    async def _obey(self, line: Line, word: str, value: Any) -> None:
        if word == "open":
            self._link = await asyncio.to_thread(_FORK_SERVERS.connect, Preload(tuple(value)))
            self._link.setblocking(False)
            self._relay = asyncio.create_task(self._send_up(line, self._link))
        elif word == "bytes":
            await self._send_down(value)
        elif word == "offer":
            data = await self._input(line, *value)
            await self._send_down(frames.header(frames.INPUT, len(data)))
            await self._send_down(data)
        else:
            self._drop_keeper()

    def _drop_keeper(self) -> None:
        """It then kills its child at once."""
        if self._link is not None:
            with suppress(OSError):
                self._link.shutdown(socket.SHUT_RDWR)

    async def _send_down(self, data: bytes) -> None:
        if self._link is not None:
            with suppress(OSError):  # The keeper is gone, and `_send_up` is about to say so.
                await asyncio.get_running_loop().sock_sendall(self._link, data)

    async def _send_up(self, line: Line, link: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with suppress(OSError):
            with link, suppress(ConnectionResetError):
                try:
                    while data := await loop.sock_recv(link, CHUNK // 16):
                        await line.say("bytes", data)
                finally:
                    self._link = None
            await line.say("closed")

    @staticmethod
    async def _input(line: Line, digest: str, size: int) -> bytes:
        while arrival := _INPUTS.on_their_way.get(digest):  # Through another of the worker's seats.
            await arrival.wait()
        if (data := _INPUTS.take(digest)) is not None:
            _INPUTS.keep(digest, data)
            await line.say("have")
            return data
        arrival = _INPUTS.on_their_way[digest] = asyncio.Event()
        try:
            await line.say("want")
            chunks = [(await line.hear())[1] for _ in range(0, size, CHUNK)]
            _INPUTS.keep(digest, data := b"".join(chunks))
            return data
        finally:
            del _INPUTS.on_their_way[digest]
            arrival.set()
