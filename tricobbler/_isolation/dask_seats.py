"""Seats on Dask's workers, and the attempts that wait for one. All of it runs on the loop of Dask's client.

A seat is a task that holds one of a worker's threads, and serves attempt after attempt over a connection of its own.
A task for each attempt would cost several times what the attempt's process does.
"""

import asyncio
import hashlib
import os
import pickle
import socket
import time
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple

from tricobbler._base.text import one_line
from tricobbler._base.values import ErrorClass, ErrorInfo
from tricobbler._base.version import __version__
from tricobbler._isolation import dask_shims, frames
from tricobbler._isolation.dask_line import CHUNK, LEASE_SECONDS, Line

_IDLE_SECONDS = 0.5
_TURN_SECONDS = 10.0
"""A seat takes no new attempt after this long, so that the cluster's other users get their turn."""
_CHECK_SECONDS = 0.1
_PATIENCE_SECONDS = 10.0
_SURELY_KILLED_SECONDS = LEASE_SECONDS + 10
"""Only after this long a silence is an attempt given up, so that its retry cannot run beside it."""


class Request(NamedTuple):
    """An attempt's socket, on which it expects a keeper, and the modules that this is to have preloaded."""

    link: socket.socket
    modules: tuple[str, ...]
    warn: Callable[[str], None]

    @property
    def is_withdrawn(self) -> bool:
        """Whether the attempt has hung up."""
        try:
            return not self.link.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return not isinstance(error, BlockingIOError)

    def refuse(self, message: str, error_class: ErrorClass) -> None:
        """Fail the attempt."""
        error = ErrorInfo("crash", "DaskUnreachable", message, "", error_class)
        with self.link, suppress(OSError):
            self.link.send(frames.frame(frames.UNAVAILABLE, pickle.dumps(error)))


class Seats:
    """Asks for as many seats as there are attempts, and gives up those that stay empty."""

    def __init__(self, client: Any) -> None:
        self.topic = f"tricobbler-{os.urandom(8).hex()}"
        self._client = client
        self._connection = client.scheduler_comm
        self._waiting: deque[Request] = deque()
        self._asked: dict[str, Any] = {}
        """The futures of the seats that no worker has claimed yet."""
        self._free = 0
        """How many seats are being connected, or stand empty."""
        self._wakeups: deque[asyncio.Future[None]] = deque()
        self._tasks: set[asyncio.Task[None]] = set()
        self._is_watching = False

    @property
    def are_lost(self) -> bool:
        """Whether the connection has broken. Dask's client may make another, to a scheduler that has no tunnel."""
        return bool(self._client.status != "running" or self._client.scheduler_comm is not self._connection)

    def _start(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)

    def add(self, request: Request) -> None:
        """Queue an attempt."""
        request.link.setblocking(False)
        self._waiting.append(request)
        while self._wakeups:
            if not (wakeup := self._wakeups.popleft()).done():
                wakeup.set_result(None)
                break
        if not self._is_watching:
            self._is_watching = True
            self._start(self._watch())

    async def _watch(self) -> None:
        """While anything waits: keep the seats in step with that, and notice what keeps them from coming."""
        since = time.monotonic()
        try:
            while self._waiting or self._asked:
                self._check_futures()
                self._ask_for(len(self._waiting) - self._free)
                await asyncio.sleep(_CHECK_SECONDS)
                if time.monotonic() > since + _PATIENCE_SECONDS:
                    since = time.monotonic()
                    self._start(self._warn_if_empty())
        except Exception as error:
            self._refuse_all(f"the Dask scheduler was lost ({one_line(str(error), 120)}); start it again", "transient")
        finally:
            self._is_watching = False

    def _check_futures(self) -> None:
        if self.are_lost:
            raise ConnectionError("its connection has closed")
        for key in [key for key, future in self._asked.items() if future.done()]:
            self._start(self._explain(self._asked.pop(key)))

    def _ask_for(self, wanted: int) -> None:
        while len(self._asked) > max(wanted, 0):
            self._asked.popitem()[1].release()
        keys = [f"tricobbler-seat-{os.urandom(8).hex()}" for _ in range(wanted - len(self._asked))]
        if keys:
            futures = self._client.map(dask_shims.seat_task(), keys, key=keys, topic=self.topic, version=__version__)
            self._asked.update(zip(keys, futures))

    async def _explain(self, future: Any) -> None:
        """A seat has ended before it was claimed. If Dask only lost it, another is asked for."""
        if future.status in ("finished", "error"):
            try:
                problem = await self._client.gather(future, asynchronous=True)
            except Exception as error:
                problem = f"a Dask worker cannot start ({type(error).__name__}: {one_line(str(error), 300)})"
            if problem:
                self._refuse_all(problem, "fatal")

    def _refuse_all(self, message: str, error_class: ErrorClass) -> None:
        while self._waiting:
            self._waiting.popleft().refuse(message, error_class)
        self._asked.clear()

    async def _warn_if_empty(self) -> None:
        with suppress(Exception):
            if not await self._client.nthreads(asynchronous=True) and self._waiting:
                self._waiting[0].warn("the Dask cluster has no workers, so attempts are waiting; start one")

    async def on_claim(self, event: tuple[float, Any]) -> None:
        """A worker has begun a seat's task."""
        key, worker = event[1]
        if (future := self._asked.pop(key, None)) is not None:
            self._free += 1
            self._start(self._serve(key, worker, future))

    async def _serve(self, key: str, worker: str, future: Any) -> None:
        from distributed.comm import connect

        line = None
        try:
            comm = await connect(self._client.scheduler.address, **self._client.connection_args)
            await comm.write({"op": dask_shims.TUNNEL, "worker": worker, "key": key, "reply": False})
            line = Line(comm, _SURELY_KILLED_SECONDS)
            await self._take_turn(_Seat(line))
        except (OSError, AttributeError):  # The second is from a client that has lost its scheduler.
            await asyncio.sleep(_CHECK_SECONDS)
        finally:
            self._free -= 1
            future.release()
            if line is not None:
                line.hang_up()

    async def _take_turn(self, seat: "_Seat") -> None:
        until = time.monotonic() + _TURN_SECONDS
        while time.monotonic() < until and (request := await self._next_request()) is not None:
            self._free -= 1
            try:
                await seat.carry(request)
            finally:
                self._free += 1
                if seat.has_answered:
                    request.link.close()
                else:  # Nothing of it has left this machine, so another seat can have it.
                    self.add(request)

    async def _next_request(self) -> Request | None:
        while True:
            while self._waiting:
                if not (request := self._waiting.popleft()).is_withdrawn:
                    return request
                request.link.close()
            self._wakeups.append(wakeup := asyncio.get_running_loop().create_future())
            try:
                await asyncio.wait_for(wakeup, _IDLE_SECONDS)
            except TimeoutError:
                if not self._waiting:
                    return None

    async def close(self) -> None:
        """Give up every seat. Their keepers kill what is left."""
        for task in list(self._tasks):
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._refuse_all("the connection to Dask's scheduler has closed", "transient")


class _Seat:
    def __init__(self, line: Line) -> None:
        self.has_answered = False
        """Whether the worker has said anything since the present attempt was given to it."""
        self._line = line
        self._answers: asyncio.Queue[str] = asyncio.Queue()
        self._is_offering = asyncio.Lock()

    async def carry(self, request: Request) -> None:
        """Carry bytes both ways until the keeper is gone. Raises OSError if the line breaks."""
        self.has_answered = False
        await self._line.say("open", list(request.modules))
        sending = asyncio.create_task(self._send_down(request.link))
        try:
            word = None
            while word != "closed":
                word, value = await self._line.hear()
                self.has_answered = True
                if word in ("bytes", "closed"):
                    with suppress(OSError):  # The attempt has hung up, and `_send_down` is about to say so.
                        await asyncio.get_running_loop().sock_sendall(request.link, value)
                else:
                    self._answers.put_nowait(word)
            if self._is_offering.locked():
                raise ConnectionAbortedError  # The worker may wait for the rest of an input, so the line is spoilt.
        finally:
            sending.cancel()
            await asyncio.wait([sending])

    async def _send_down(self, link: socket.socket) -> None:
        splitter = frames.Splitter()
        with suppress(OSError):
            with suppress(ConnectionResetError):
                while data := await asyncio.get_running_loop().sock_recv(link, CHUNK // 16):
                    await self._send_frames(list(splitter.feed(data)))
            await self._line.say("close")

    async def _send_frames(self, whole: list[tuple[int, bytes]]) -> None:
        small = b""
        for tag, payload in whole:
            if tag == frames.INPUT and len(payload) >= frames.LARGE:
                await self._line.say("bytes", small)
                await self._offer(payload)
                small = b""
            else:
                small += frames.frame(tag, payload)
        if small:
            await self._line.say("bytes", small)

    async def _offer(self, payload: bytes) -> None:
        digest = await asyncio.to_thread(lambda: hashlib.sha256(payload).hexdigest())
        async with self._is_offering:
            await self._line.say("offer", [digest, len(payload)])
            if await self._answers.get() == "want":
                for start in range(0, len(payload), CHUNK):
                    await self._line.say("bytes", payload[start : start + CHUNK])
