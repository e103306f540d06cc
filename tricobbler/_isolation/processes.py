"""Starting an attempt's child process where its state says: on this machine, or on a Dask worker."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from functools import partial
from pathlib import Path

from tricobbler._isolation import frames
from tricobbler._isolation.child import Child, Sink, connect_here, local_spec, start_child
from tricobbler._manifest.policies import Isolation
from tricobbler._runtime.attempt import Attempt


def start_process(
    attempt: Attempt,
    where: Isolation,
    on_stdout: Sink,
    on_stderr: Sink,
    *,
    argv: Sequence[str] | None,
    env: Mapping[str, str],
    cwd: str | Path,
) -> AbstractAsyncContextManager[Child]:
    """A command, or without `argv` a Python child. It has the environment of its machine, plus `env`."""
    services = attempt.services
    grace = services.execution.grace
    if where == "dask":
        from tricobbler._isolation.dask_cluster import connect_to_worker

        connect = partial(connect_to_worker, services)
        spec = frames.Spec(grace, None if argv is None else list(argv), str(cwd), dict(env), is_on_worker=True)
    else:
        connect = partial(connect_here, services.resources)
        spec = local_spec(grace, argv, cwd, env)
    return start_child(services.resources, connect, spec, on_stdout, on_stderr, attempt.deadline.queueing)
