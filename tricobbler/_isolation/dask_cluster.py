"""The scheduler's side of a Dask cluster: a socket to a keeper on some worker, like the fork server's."""

import os
import select
import socket
import sys
import threading
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any

import anyio

from tricobbler._base.failures import failure
from tricobbler._base.text import one_line
from tricobbler._isolation import dask_worker
from tricobbler._isolation.child import OutputLog, connect_here, local_spec, start_child
from tricobbler._manifest import variables
from tricobbler._manifest.policies import ExecutionPolicy
from tricobbler._runtime.resources import Resources
from tricobbler._runtime.run_log import RunLog
from tricobbler._runtime.services import Services

_CONNECT_SECONDS = 4
_PATIENCE_SECONDS = 10
# A process of its own needs no __main__ guard in the user's script, and its keeper ends it if the scheduler dies.
_LOCAL_CLUSTER = """
import os, sys
from distributed import LocalCluster
cluster = LocalCluster(n_workers=os.cpu_count(), threads_per_worker=1, host="127.0.0.1", worker_dashboard_address=None,
                       dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False})
print(cluster.scheduler_address, flush=True)
sys.stdin.read()
"""


class Cluster:
    """A connected client. Each attempt gets a thread that carries its bytes, so a busy loop cannot starve a lease."""

    def __init__(self, address: str) -> None:
        from distributed import Client

        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            cause = one_line(str(error.__cause__ or error), 120)
            message = (
                f"cannot reach the Dask scheduler at {address} ({cause}); start it, or correct execution.dask.address"
            )
            raise failure("crash", "DaskUnreachable", message, "transient") from None
        self._topic = f"tricobbler-{os.urandom(8).hex()}"
        self._relays: dict[str, _Relay] = {}
        self._client.subscribe_topic(self._topic, self._claimed)

    def _claimed(self, event: tuple[float, Any]) -> None:
        key, worker = event[1]
        if relay := self._relays.get(key):
            relay.claim(worker)

    def connect(self, log: RunLog) -> socket.socket:
        """A socket on which a keeper says READY once a worker has room."""
        ours, theirs = socket.socketpair()
        threading.Thread(target=self._carry, args=(theirs, log), name="tricobbler-dask", daemon=True).start()
        return ours

    def _carry(self, link: socket.socket, log: RunLog) -> None:
        key = f"tricobbler-attempt-{os.urandom(8).hex()}"
        relay = self._relays[key] = _Relay(self._client, key, link)
        future = None
        try:
            future = self._client.submit(dask_worker.hold, key, self._topic, key=key, retries=0)
            if self._wait_for_claim(relay, future, link, log):
                relay.run()
        except Exception as error:  # Closing the socket makes the attempt a crash.
            log.note(f"Dask: {type(error).__name__}: {one_line(str(error), 500)}", "WARNING")
        finally:
            del self._relays[key]
            relay.hang_up()
            if future is not None:
                future.release()

    def _wait_for_claim(self, relay: "_Relay", future: Any, link: socket.socket, log: RunLog) -> bool:
        hung_up, since = select.poll(), time.monotonic()
        hung_up.register(link, select.POLLIN)
        while not relay.claimed.wait(0.05):
            if hung_up.poll(0):
                return False
            if future.done():
                future.result()
                return False
            if time.monotonic() > since + _PATIENCE_SECONDS:
                since = time.monotonic()
                if not self._client.nthreads():
                    log.warn_once(Cluster, "the Dask cluster has no workers, so attempts are waiting; start one")
        return True

    def close(self) -> None:
        """Disconnect. Dask then cancels our tasks, and their keepers kill what is left."""
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_SECONDS)


class _Relay:
    def __init__(self, client: Any, key: str, link: socket.socket) -> None:
        self._client, self._key, self._link = client, key, link
        self._worker: str | None = None
        self.claimed = threading.Event()

    def claim(self, worker: str) -> None:
        if self._worker is None:
            self._worker = worker
            self.claimed.set()
        else:  # Dask repeats a task only when it has lost the worker.
            self._shut()

    def _call(self, function: Any, *arguments: Any) -> Any:
        return self._client.run(function, self._key, *arguments, workers=[self._worker])[self._worker]

    def run(self) -> None:
        threading.Thread(target=self._send_down, name="tricobbler-dask", daemon=True).start()
        while (data := self._call(dask_worker.pull)) is not None:
            try:
                self._link.sendall(data)
            except OSError:
                return

    def _send_down(self) -> None:
        with suppress(Exception):
            with suppress(ConnectionError):
                while data := self._link.recv(1 << 22):
                    self._call(dask_worker.push, data)
            self._call(dask_worker.push, b"")
        self._shut()

    def _shut(self) -> None:
        with suppress(OSError):
            self._link.shutdown(socket.SHUT_RDWR)

    def hang_up(self) -> None:
        self._shut()
        self._link.close()


@asynccontextmanager
async def _open_cluster(resources: Resources, execution: ExecutionPolicy) -> AsyncIterator[Cluster]:
    async with AsyncExitStack() as stack:
        address = variables.expand(execution.dask.get("address", ""))
        address = address or await _start_local_cluster(resources, execution.grace, stack)
        cluster = await resources.threads.run(Cluster, address)
        try:
            yield cluster
        finally:
            with anyio.CancelScope(shield=True):
                await resources.threads.run(cluster.close)


async def _start_local_cluster(resources: Resources, grace: float, stack: AsyncExitStack) -> str:
    said, errors = bytearray(), OutputLog(lambda _: None)
    spec = local_spec(grace, [sys.executable, "-P", "-c", _LOCAL_CLUSTER], os.getcwd(), {})
    starting = start_child(resources, partial(connect_here, resources), spec, lambda _, data: said.extend(data), errors)
    child = await stack.enter_async_context(starting)
    while b"\n" not in said:
        if child.ended.is_set():
            message = f"the local Dask cluster did not start: {errors.last_line}"
            raise failure("crash", "DaskUnreachable", message, "fatal")
        await anyio.sleep(0.05)
    return said.decode().partition("\n")[0]


async def cluster_of(resources: Resources, execution: ExecutionPolicy) -> Cluster:
    """The run's cluster, connected or started on first need."""
    return await resources.client(Cluster, partial(_open_cluster, resources, execution))


async def connect_to_worker(services: Services) -> socket.socket:
    """A socket to a keeper on some worker."""
    cluster = await cluster_of(services.resources, services.execution)
    return cluster.connect(services.log)
