"""The scheduler's end of a child process."""

import os
import pickle
import signal
import socket
from collections import deque
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext, suppress
from pathlib import Path

import anyio

from tricobbler._base import limits
from tricobbler._runtime.failures import AttemptFailed, failure
from tricobbler._runtime.processes import frames
from tricobbler._runtime.processes.fork_server import ForkServer
from tricobbler._runtime.services import Services

_BACKSTOP_SECONDS = 3.0
"""How long after the grace a silent keeper is given up."""
_BOOT_SECONDS = 60.0
_LONGEST_LINE = 1 << 16
Sink = Callable[[bytes], None]


class Child:
    """A running child. Its output goes to the sinks as it comes; one that raises ends the child."""

    def __init__(self, link: socket.socket, is_local: bool, on_stdout: Sink, on_stderr: Sink) -> None:
        link.setblocking(False)
        self._link, self._is_local = link, is_local
        self._sinks = {frames.STDOUT: on_stdout, frames.STDERR: on_stderr}
        self._outbox: deque[memoryview] = deque()
        self._has_mail = anyio.Event()
        self._scope = anyio.CancelScope()
        self._pid = 0
        self._sink_error: Exception | None = None
        self.ready, self.ended = anyio.Event(), anyio.Event()
        self.exit_code: int | None = None

    def send(self, tag: int, *pieces: bytes) -> None:
        """Queue a frame. Queueing never waits, so no cancellation can cut a frame in two."""
        self._outbox += map(memoryview, (frames.header(tag, sum(map(len, pieces))), *pieces))
        self._has_mail.set()

    async def wait(self) -> int:
        """The exit code, negative for a signal."""
        if not self.ended.is_set():
            await self.ended.wait()
        if self._sink_error is not None:
            raise self._sink_error
        if self.exit_code is None:
            lost = "the process that watched over it was killed" if self._is_local else "its Dask worker was lost"
            raise failure("crash", "Crash", f"the process vanished: {lost}", "transient")
        return self.exit_code

    async def _relay(self) -> None:
        try:
            with self._scope:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(self._write)
                    with suppress(OSError):
                        await self._read()
                    tasks.cancel_scope.cancel()
        finally:
            if self.exit_code is None and self._pid and self._is_local:
                with suppress(OSError):
                    os.killpg(self._pid, signal.SIGKILL)
            self._link.close()
            self.ready.set()
            self.ended.set()

    async def _write(self) -> None:
        while True:
            await self._has_mail.wait()
            self._has_mail = anyio.Event()
            while self._outbox:
                try:
                    sent = self._link.send(self._outbox[0]) if self._outbox[0] else 0
                except BlockingIOError:
                    await anyio.wait_writable(self._link)
                except OSError:  # The keeper is gone, and the reader is about to see that.
                    return
                else:
                    if rest := self._outbox.popleft()[sent:]:
                        self._outbox.appendleft(rest)

    async def _read(self) -> None:
        splitter = frames.Splitter()
        while self.exit_code is None:
            await anyio.wait_readable(self._link)
            with suppress(BlockingIOError):
                if not (data := self._link.recv(1 << 18)):
                    return
                for tag, payload in splitter.feed(data):
                    self._receive(tag, payload)

    def _receive(self, tag: int, payload: bytes) -> None:
        if tag == frames.READY:
            self.ready.set()
        elif tag == frames.STARTED:
            self._pid = int(payload)
        elif tag == frames.EXITED:
            self.exit_code = int(payload)
        elif self._sink_error is None:
            try:
                self._sinks[tag](payload)
            except Exception as error:
                self._sink_error = error
                self.send(frames.TERMINATE)

    async def _end(self, grace: float) -> None:
        with anyio.CancelScope(shield=True):
            if self.ready.is_set() and not self.ended.is_set():
                self.send(frames.TERMINATE)
                with anyio.move_on_after(grace + _BACKSTOP_SECONDS):
                    await self.ended.wait()
            self._scope.cancel()
            await self.ended.wait()


@asynccontextmanager
async def _fork_server() -> AsyncIterator[ForkServer]:
    server = ForkServer()
    try:
        yield server
    finally:
        server.close()


@asynccontextmanager
async def start_child(
    services: Services,
    on_stdout: Sink,
    on_stderr: Sink,
    *,
    argv: Sequence[str] | None = None,
    env: Mapping[str, str],
    base_env: Mapping[str, str] = os.environ,
    cwd: str | Path,
    on_dask: bool = False,
    queueing: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> AsyncIterator[Child]:
    """Start a command, or without `argv` a Python child. When the block is left, its whole process group is gone."""
    grace = services.manifest.execution.grace
    spec = frames.Spec(
        grace=grace, cwd=str(cwd), env=dict(env if on_dask else {**base_env, **env}), inherits_env=on_dask
    )
    if argv is not None:
        spec["argv"] = list(argv)
    child = None
    try:
        with queueing():
            if on_dask:
                from tricobbler._runtime.processes.dask_cluster import connect_to_worker

                link = await connect_to_worker(services)
            else:
                link = await services.threads.run((await services.shared(ForkServer, _fork_server)).connect)
            child = Child(link, not on_dask, on_stdout, on_stderr)
            services.tasks.start_soon(child._relay)
            with anyio.move_on_after(None if on_dask else _BOOT_SECONDS):
                await child.ready.wait()
        if not child.ready.is_set():
            raise failure("crash", "Crash", f"no process could be started in {_BOOT_SECONDS:.0f}s", "transient")
        child.send(frames.SPEC, pickle.dumps(spec))
        yield child
    finally:
        if child is not None:
            await child._end(grace)


class OutputLog:
    """A sink that logs a child's output line by line, whatever its encoding."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._partial = b""
        self._size = 0
        self.last_line = ""

    def __call__(self, data: bytes) -> None:
        if self._size > limits.LOGGED_OUTPUT_BYTES:
            return
        self._size += len(data)
        data = self._partial + data
        cut = max(data.rfind(b"\n"), data.rfind(b"\r")) + 1 or (len(data) if len(data) > _LONGEST_LINE else 0)
        self._partial = data[cut:]
        self._log(data[:cut])
        if self._size > limits.LOGGED_OUTPUT_BYTES:
            self._write(f"the output passed {limits.LOGGED_OUTPUT_BYTES // limits.MIB} MiB, so the rest is not logged")

    def _log(self, data: bytes) -> None:
        if text := data.decode(errors="replace").rstrip():
            self.last_line = text.rpartition("\n")[2].strip()
            self._write(text)

    def flush(self) -> None:
        """Log a last line that has no newline."""
        partial, self._partial = self._partial, b""
        self._log(partial)


def crash(exit_code: int) -> AttemptFailed:
    """The failure for a process that ended without an answer."""
    if exit_code >= 0:
        return failure(
            "crash", "Crash", f"the process exited with status {exit_code} before it gave a result", "transient"
        )
    name = next((each.name for each in signal.Signals if each == -exit_code), f"signal {-exit_code}")
    hint = ", perhaps for using too much memory" if name == "SIGKILL" else ""
    return failure("crash", "Crash", f"the process was killed by {name}{hint}", "transient")
