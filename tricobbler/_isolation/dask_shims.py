"""The two functions that Dask's own scheduler sees. It need not have tricobbler, so they name nothing of ours.

Each is made inside another function, which is what has it pickled by value.
"""

from collections.abc import Callable
from typing import Any

TUNNEL, SEAT = "tricobbler-tunnel-1", "tricobbler-seat"


def seat_task() -> Callable[[str, str, str], str | None]:
    """The task that holds a seat. It returns what is wrong with its worker, if anything."""

    def hold(key: str, topic: str, version: str) -> str | None:
        import importlib
        import socket

        where = f"the Dask worker on {socket.gethostname()}"
        try:
            theirs = importlib.import_module("tricobbler").__version__
            if theirs != version:
                return f"{where} has tricobbler {theirs}; install {version} there"
            worker_side = importlib.import_module("tricobbler._isolation.dask_worker")
        except ImportError as error:
            return f"{where} lacks a package ({error}); install tricobbler[dask] there"
        worker_side.hold(key, topic)
        return None

    return hold


def tunnel_installer() -> Callable[[Any], None]:
    """Teaches Dask's scheduler to join a connection to a seat, since a client may have no way to the workers."""

    def install(dask_scheduler: Any) -> None:
        import asyncio

        from distributed.comm import connect
        from distributed.core import Status

        async def carry(source: Any, target: Any) -> None:
            try:
                while True:
                    await target.write(await source.read())
            except OSError:
                return

        async def tunnel(comm: Any, worker: str, key: str) -> Any:
            if worker in dask_scheduler.workers:
                far = await connect(worker, **dask_scheduler.connection_args)
                try:
                    await far.write({"op": SEAT, "key": key, "reply": False})
                    ways = [asyncio.create_task(carry(comm, far)), asyncio.create_task(carry(far, comm))]
                    await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
                finally:
                    far.abort()
            comm.abort()
            return Status.dont_reply

        dask_scheduler.handlers[TUNNEL] = tunnel

    return install
