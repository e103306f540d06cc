"""An attempt's child process: starting it where its state says, and holding it to the attempt's deadline."""

import os
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

import anyio

from tricobbler._isolation import frames, trace_context
from tricobbler._isolation.child import Child, Sink, connect_here, local_spec, start_child
from tricobbler._isolation.preloading import NOTHING, Preload
from tricobbler._manifest.policies import Isolation
from tricobbler._runtime.attempt import Attempt

_CROWDED = "; it shared the machine with many other processes, so if they all compute, lower max_concurrency"
_PROCESSES_FOR_A_CPU = 2


class _Crowd:
    """The attempts that have a process on this machine."""

    def __init__(self) -> None:
        cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        self._room = cpus * _PROCESSES_FOR_A_CPU
        self._size = 0
        self._untold: set[Attempt] = set()

    def enter(self, attempt: Attempt) -> None:
        self._size += 1
        self._untold.add(attempt)
        if self._size > self._room:
            while self._untold:
                self._untold.pop().overrun_advice = _CROWDED

    def leave(self, attempt: Attempt) -> None:
        self._size -= 1
        self._untold.discard(attempt)


@asynccontextmanager
async def start_process(
    attempt: Attempt,
    where: Isolation,
    on_stdout: Sink,
    on_stderr: Sink,
    *,
    argv: Sequence[str] | None,
    env: Mapping[str, str],
    cwd: str | Path,
    spares_daemons: bool = True,
    preload: Preload = NOTHING,
) -> AsyncIterator[Child]:
    """A command, or without `argv` a Python child. It has the environment of its machine, plus `env`."""
    resources, grace = attempt.services.resources, attempt.services.execution.grace
    env = {**trace_context.as_variables(), **env}
    if where == "dask":
        from tricobbler._isolation.dask_cluster import connect_to_worker

        connect = partial(connect_to_worker, attempt.services, preload)
        spec = frames.Spec(grace, None if argv is None else list(argv), str(cwd), dict(env), is_on_worker=True)
        async with start_child(resources, connect, spec, on_stdout, on_stderr, attempt.deadline.queueing) as child:
            yield child
        return
    crowd = resources.value(_Crowd, _Crowd)
    connect = partial(connect_here, resources, preload)
    spec = local_spec(grace, argv, cwd, env)._replace(spares_daemons=spares_daemons)
    crowd.enter(attempt)
    try:
        async with start_child(resources, connect, spec, on_stdout, on_stderr, attempt.deadline.queueing) as child:
            yield child
    finally:
        crowd.leave(attempt)


async def wait_for_agent(attempt: Attempt, child: Child) -> int:
    """The exit code of the process that is the attempt's agent.

    Its keeper's clock says when it ended. Ours would make it late whenever the scheduler was paused or busy.
    """
    deadline = attempt.deadline
    try:
        await child.ended.wait()
    except anyio.get_cancelled_exc_class():
        await child.end(attempt.services.execution.grace)
        if child.ended_by_itself_at is None:
            raise
        deadline.stop(child.ended_by_itself_at)
        if attempt.is_cancelled():
            raise
    if child.ended_by_itself_at is not None:
        deadline.stop(child.ended_by_itself_at)
    return await child.wait()
