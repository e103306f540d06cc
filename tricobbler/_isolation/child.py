"""The scheduler's end of a child process."""

import os
import pickle
import signal
import socket
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, asynccontextmanager, nullcontext, suppress
from itertools import groupby, islice
from pathlib import Path
from time import perf_counter

import anyio

from tricobbler._base import limits
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import one_line
from tricobbler._isolation import frames
from tricobbler._isolation.fork_server import ForkServers
from tricobbler._isolation.preloading import NOTHING, Preload
from tricobbler._runtime.resources import Resources

_BACKSTOP_SECONDS = 3.0
"""How long after the grace a silent keeper is given up."""
_BOOT_SECONDS = 60.0
_PIECES_AT_ONCE = 64
_LONGEST_LINE = 1 << 16
Sink = Callable[["Child", bytes], None]
"""Takes what a child has written."""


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
        self.ended_by_itself_at: float | None = None
        """By `perf_counter`. It may be well before the news came."""
        self._started_at = 0.0

    def start(self, spec: frames.Spec) -> None:
        """Tell the keeper what to run."""
        self._started_at = perf_counter()
        self.send(frames.SPEC, pickle.dumps(spec))

    def send(self, tag: int, *pieces: bytes) -> None:
        """Queue a frame. Queueing never waits, so no cancellation can cut a frame in two."""
        self._outbox += map(memoryview, (frames.header(tag, sum(map(len, pieces))), *pieces))
        self._has_mail.set()

    def feed(self, pieces: Iterable[bytes]) -> None:
        """Queue its input. A large piece gets a frame of its own, by which a Dask worker may know it again."""
        for is_large, run in groupby(pieces, lambda piece: len(piece) >= frames.LARGE):
            for together in ([piece] for piece in run) if is_large else [list(run)]:
                self.send(frames.INPUT, *together)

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

    async def relay(self) -> None:
        """Carry frames both ways until the child has ended."""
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
                    sent = self._link.sendmsg(list(islice(self._outbox, _PIECES_AT_ONCE)))
                except BlockingIOError:
                    await anyio.wait_writable(self._link)
                except OSError:  # The keeper is gone, and the reader is about to see that.
                    return
                else:
                    while self._outbox and sent >= len(self._outbox[0]):
                        sent -= len(self._outbox.popleft())
                    if sent:
                        self._outbox[0] = self._outbox[0][sent:]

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
        elif tag == frames.UNAVAILABLE:
            self._sink_error = self._sink_error or AttemptFailed(pickle.loads(payload))
        elif tag == frames.STARTED:
            self._pid = int(payload)
        elif tag == frames.EXITED:
            code, seconds = payload.split()
            self.exit_code = int(code)
            if float(seconds) >= 0:
                self.ended_by_itself_at = self._started_at + float(seconds)
        elif self._sink_error is None:
            try:
                self._sinks[tag](self, payload)
            except Exception as error:
                self._sink_error = error
                self.send(frames.TERMINATE)

    async def end(self, grace: float) -> None:
        """Return once the child's process group is gone."""
        with anyio.CancelScope(shield=True):
            if self.ready.is_set() and not self.ended.is_set():
                self.send(frames.TERMINATE)
                with anyio.move_on_after(grace + _BACKSTOP_SECONDS):
                    await self.ended.wait()
            self._scope.cancel()
            await self.ended.wait()


@asynccontextmanager
async def _fork_servers() -> AsyncIterator[ForkServers]:
    servers = ForkServers()
    try:
        yield servers
    finally:
        servers.close()


async def connect_here(resources: Resources, preload: Preload = NOTHING) -> socket.socket:
    """A socket to a new keeper on this machine."""
    servers = await resources.client(ForkServers, _fork_servers, closes_last=True)
    return await resources.threads.run(servers.connect, preload)


def local_spec(grace: float, argv: Sequence[str] | None, cwd: str | Path, env: Mapping[str, str]) -> frames.Spec:
    """A child on this machine, with the scheduler's environment plus `env`."""
    return frames.Spec(grace, None if argv is None else list(argv), str(cwd), {**os.environ, **env})


@asynccontextmanager
async def start_child(
    resources: Resources,
    connect: Callable[[], Awaitable[socket.socket]],
    spec: frames.Spec,
    on_stdout: Sink,
    on_stderr: Sink,
    queueing: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> AsyncIterator[Child]:
    """Have the keeper behind `connect` start a child. When the block is left, its whole process group is gone."""
    child = None
    try:
        with queueing():
            child = Child(await connect(), not spec.is_on_worker, on_stdout, on_stderr)
            resources.start_task(child.relay)
            with anyio.move_on_after(None if spec.is_on_worker else _BOOT_SECONDS):
                await child.ready.wait()
        if not child.ready.is_set():
            raise failure("crash", "Crash", f"no process could be started in {_BOOT_SECONDS:.0f}s", "transient")
        child.start(spec)
        yield child
    finally:
        if child is not None:
            await child.end(spec.grace)


class OutputLog:
    """A sink that logs a child's output line by line, whatever its encoding."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._partial = b""
        self._size = 0
        self.last_line = ""
        self.end = b""
        """The last bytes."""

    def __call__(self, _child: Child, data: bytes) -> None:
        self.write(data)

    def write(self, data: bytes) -> None:
        """Log the whole lines that `data` completes."""
        self.end = (self.end + data)[-limits.FEEDBACK_BYTES * 2 :]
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

    def last_words(self, secrets: Secrets) -> str:
        """The last few lines, as one. Secrets are masked before the cut, which could split one."""
        lines = secrets.mask(self.end.decode(errors="replace")).splitlines()
        return " | ".join([one_line(line, 300) for line in lines if line.strip()][-3:])

    def flush(self) -> None:
        """Log a last line that has no newline."""
        partial, self._partial = self._partial, b""
        self._log(partial)


class MessageLines:
    """A sink for a child that writes one message to a line. It raises ValueError for a line past `longest` bytes."""

    def __init__(self, on_line: Callable[[bytes], None], longest: int) -> None:
        self._on_line = on_line
        self._longest = longest
        self._unread = bytearray()

    def __call__(self, _child: Child, data: bytes) -> None:
        self._unread += data
        if len(self._unread) > self._longest:
            raise ValueError(f"it sent a message of over {self._longest // limits.MIB} MiB, and was stopped")
        if b"\n" in data:
            *lines, self._unread = self._unread.split(b"\n")
            for line in lines:
                self._on_line(bytes(line))


def crash(exit_code: int) -> AttemptFailed:
    """The failure for a process that ended without an answer."""
    if exit_code >= 0:
        return failure(
            "crash", "Crash", f"the process exited with status {exit_code} before it gave a result", "transient"
        )
    name = next((each.name for each in signal.Signals if each == -exit_code), f"signal {-exit_code}")
    hint = ", perhaps for using too much memory" if name == "SIGKILL" else ""
    return failure("crash", "Crash", f"the process was killed by {name}{hint}", "transient")
