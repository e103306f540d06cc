"""What runs on a Dask worker: a task that holds a place and a keeper, and two calls that carry the keeper's bytes.

The task itself runs nothing. The job goes only to the first worker that claims it, so when Dask repeats the task
after a worker's death, the repeat stays idle: one attempt never executes twice.
"""

import asyncio
import socket
import threading
import time
from contextlib import suppress

import anyio
import attrs

from tricobbler._isolation.fork_server import ForkServer

_POLL_SECONDS = 1.0
_LEASE_SECONDS = 30.0
"""If the scheduler is silent this long, it is taken for dead, even though Dask has not noticed."""


@attrs.define
class _Session:
    link: socket.socket
    over: threading.Event = attrs.Factory(threading.Event)
    last_heard: float = attrs.Factory(time.monotonic)


# Calls reach a worker as bare functions, so this is the only place where they can find their task.
_SESSIONS: dict[str, _Session] = {}
_FORK_SERVER = ForkServer()


def hold(key: str, topic: str) -> None:
    """Occupy one of the worker's threads for as long as the attempt's process lives."""
    from distributed import get_worker

    worker = get_worker()
    session = _SESSIONS[key] = _Session(_FORK_SERVER.connect())
    try:
        session.link.setblocking(False)
        worker.log_event(topic, [key, worker.address])
        while not session.over.wait(0.1) and time.monotonic() < session.last_heard + _LEASE_SECONDS:
            if getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled":
                break
    finally:
        del _SESSIONS[key]
        worker.loop.add_callback(_close, session.link)


async def _close(link: socket.socket) -> None:
    anyio.notify_closing(link)
    link.close()


async def pull(key: str) -> bytes | None:
    """What the keeper has sent, which may be nothing yet. None once it is gone."""
    if (session := _SESSIONS.get(key)) is None:
        return None
    session.last_heard = time.monotonic()
    data = bytearray()
    try:
        with anyio.move_on_after(_POLL_SECONDS):
            await anyio.wait_readable(session.link)
        with suppress(BlockingIOError):
            while len(data) < 1 << 22:
                if not (chunk := session.link.recv(1 << 20)):
                    if not data:
                        session.over.set()
                    return bytes(data) or None
                data += chunk
        return bytes(data)
    except (OSError, ValueError, anyio.ClosedResourceError):
        return bytes(data) or None


async def push(key: str, data: bytes) -> None:
    """Pass bytes on to the keeper. No bytes means that the scheduler is done with it."""
    if session := _SESSIONS.get(key):
        if not data:
            session.over.set()
        with suppress(OSError, ValueError):
            await asyncio.get_running_loop().sock_sendall(session.link, data)
