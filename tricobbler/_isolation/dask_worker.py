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
_MESSAGE_BYTES = CHUNK // 16
_LINGER_SECONDS = 0.01
"""How long output waits for more. A result is followed at once by the exit."""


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


class _News:
    """What a keeper says, in few messages: one of Dask's costs a tenth of what a quick attempt does."""

    def __init__(self, link: socket.socket) -> None:
        self.is_over = False
        self._link = link
        self._splitter = frames.Splitter()

    async def next(self) -> bytes:
        """Whole frames. They are empty only once the keeper is gone."""
        data, until = b"", None
        while not self.is_over and len(data) < _MESSAGE_BYTES:
            if not await self._has_news(until):
                break
            for tag, payload in self._read():
                if tag == frames.READY:
                    return frames.frame(tag)
                if tag != frames.STARTED:  # A process id means nothing on another machine.
                    data += frames.frame(tag, payload)
                    until = until or time.monotonic() + _LINGER_SECONDS
                self.is_over |= tag == frames.EXITED
        return data

    async def _has_news(self, until: float | None) -> bool:
        loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._link, is_readable.set)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(None if until is None else until - time.monotonic()):
                    await is_readable.wait()
        finally:
            loop.remove_reader(self._link)
        return is_readable.is_set()

    def _read(self) -> list[tuple[int, bytes]]:
        try:
            data = self._link.recv(_MESSAGE_BYTES)
        except BlockingIOError:
            return []
        except OSError:
            data = b""
        self.is_over = not data
        return list(self._splitter.feed(data))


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
        news = _News(link)
        with suppress(OSError):
            with link:
                try:
                    while (data := await news.next()) and not news.is_over:
                        await line.say("bytes", data)
                finally:
                    self._link = None
            await line.say("closed", data)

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
