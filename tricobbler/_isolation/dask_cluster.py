"""The scheduler's side of a Dask cluster: a socket to a keeper on some worker, like the fork server's."""

import os
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

import anyio

from tricobbler._base.failures import failure
from tricobbler._base.text import one_line
from tricobbler._isolation import dask_shims
from tricobbler._isolation.child import OutputLog, connect_here, local_spec, start_child
from tricobbler._isolation.dask_seats import Request, Seats
from tricobbler._isolation.preloading import Preload
from tricobbler._manifest import variables
from tricobbler._manifest.policies import ExecutionPolicy
from tricobbler._runtime.resources import Resources
from tricobbler._runtime.run_log import RunLog
from tricobbler._runtime.services import Services

_CONNECT_SECONDS = 4
# A process of its own needs no __main__ guard in the user's script, and its keeper ends it if the scheduler dies.
_LOCAL_CLUSTER = """
import sys
import dask
from dask.system import CPU_COUNT
from distributed import LocalCluster
# Only a dashboard would show these, and they wake every process a hundred times a second.
dask.config.set({"distributed.worker.profile.enabled": False, "distributed.admin.system-monitor.gil.enabled": False})
cluster = LocalCluster(n_workers=CPU_COUNT, threads_per_worker=1, host="127.0.0.1", worker_dashboard_address=None,
                       dashboard_address="127.0.0.1:0", scheduler_kwargs={"dashboard": False})
print(cluster.scheduler_address, flush=True)
sys.stdin.read()
"""


class Cluster:
    """A connected client. Attempts' bytes are carried on its loop, so that a busy one of ours cannot starve a lease."""

    def __init__(self, address: str) -> None:
        from distributed import Client

        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            self._client.run_on_scheduler(dask_shims.tunnel_installer())
        except Exception as error:
            cause = one_line(str(error.__cause__ or error), 120)
            message = (
                f"cannot reach the Dask scheduler at {address} ({cause}); start it, or correct execution.dask.address"
            )
            raise failure("crash", "DaskUnreachable", message, "transient") from None
        self.seats = Seats(self._client)
        self._client.subscribe_topic(self.seats.topic, self.seats.on_claim)

    def connect(self, log: RunLog, preload: Preload) -> socket.socket:
        """A socket on which a keeper says READY once a worker has room."""
        ours, theirs = socket.socketpair()
        request = Request(theirs, tuple(preload.modules), partial(log.warn_once, Cluster))
        self._client.loop.add_callback(self.seats.add, request)
        return ours

    def close(self) -> None:
        """Disconnect."""
        with suppress(Exception):
            self._client.sync(self.seats.close, callback_timeout=_CONNECT_SECONDS)
        with suppress(Exception):
            self._client.close(timeout=_CONNECT_SECONDS)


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
    """The run's cluster, connected or started on first need, and again after it was away."""
    opener = partial(_open_cluster, resources, execution)
    if (cluster := await resources.client(Cluster, opener)).seats.are_lost:
        resources.discard(Cluster, cluster)
        cluster = await resources.client(Cluster, opener)
    return cluster


async def connect_to_worker(services: Services, preload: Preload) -> socket.socket:
    """A socket to a keeper on some worker."""
    cluster = await cluster_of(services.resources, services.execution)
    return cluster.connect(services.log, preload)
