"""A Python function's life in a child process. It speaks frames on what began as its stdin and stdout."""

import faulthandler
import inspect
import itertools
import logging
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal, cast

import anyio
import cloudpickle

from tricobbler._base import failures
from tricobbler._base.unpicklable import where_pickling_fails
from tricobbler._isolation import frames, own_modules, trace_context
from tricobbler._isolation.function import Function
from tricobbler._runtime import log_capture
from tricobbler._runtime.runtime import AgentRuntime, without_blocking
from tricobbler._runtime.tool_server import ToolReply, ToolSpec
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store.context import RunReader

# Tags. A higher one numbers a request, and its answer carries the same.
JOB, LOG, RESULT, FAILURE, FIRST_REQUEST = range(5)
Request = Literal[
    "module",
    "run_id",
    "context",
    "logs",
    "agent",
    "inputs",
    "parameter",
    "is_cancelled",
    "index",
    "run_folder",
    "track",
    "list_tools",
    "call_tool",
    "spawn",
]
"""What a child may ask for. All but the first two are the `Link` methods of those names."""


class _RemoteContext:
    def __init__(self, link: "_Pipe") -> None:
        self._link = link

    status = "running"

    @property
    def run_id(self) -> Any:
        return self._link.ask("run_id")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(RunReader, name):
            raise AttributeError(f"runtime.context has no {name!r}")
        return lambda *arguments, **keywords: self._link.ask("context", name, arguments, keywords)


class _Pipe:
    """The `Link` of a runtime in a child."""

    def __init__(self) -> None:
        self._incoming, self._outgoing = os.dup(0), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)  # Prints, from C code and subprocesses too, go to the log.
        self._sending = threading.Lock()
        self._pid = os.getpid()
        self._tags = itertools.count(FIRST_REQUEST)
        self.job: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._waiting = {JOB: self.job}
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        splitter = frames.Splitter()
        while data := os.read(self._incoming, 1 << 20):
            for tag, payload in splitter.feed(data):
                self._waiting[tag].put(payload)

    def send(self, tag: int, payload: bytes) -> None:
        if os.getpid() != self._pid:  # If the function forked, only the original speaks.
            return
        with self._sending:
            self._outgoing.write(frames.header(tag, len(payload)))
            self._outgoing.write(payload)
            self._outgoing.flush()

    def ask(self, request: Request, *arguments: Any) -> Any:
        tag = next(self._tags)
        answer = self._waiting[tag] = queue.SimpleQueue()
        self.send(tag, cloudpickle.dumps((request, arguments)))
        value, error = pickle.loads(answer.get())
        del self._waiting[tag]
        if error is not None:
            raise error
        return value

    def context(self) -> RunReader:
        return cast(RunReader, _RemoteContext(self))

    def write_log(self, message: str, level: str) -> None:
        if os.getpid() == self._pid:
            self.send(LOG, pickle.dumps((message, level)))
        else:  # Frames from two processes would mix, but their stderr goes to the log too.
            print(f"{level} {message}", file=sys.stderr)

    def logs(self) -> list[str]:
        return list(self.ask("logs"))

    def agent(self) -> Any:
        return self.ask("agent")

    def inputs(self) -> dict[str, Any]:
        return dict(self.ask("inputs"))

    def parameter(self, key: str) -> dict[str, Any]:
        return dict(self.ask("parameter", key))

    def index(self) -> int | None:
        index: int | None = self.ask("index")
        return index

    def run_folder(self) -> str:
        return str(self.ask("run_folder"))

    def track(self, path: str) -> None:
        self.ask("track", path)

    def is_cancelled(self) -> bool:
        return bool(self.ask("is_cancelled"))

    async def list_tools(self) -> Sequence[ToolSpec]:
        return list(await without_blocking(partial(self.ask, "list_tools")))

    async def call_tool(self, name: str, arguments: Mapping[str, Any]) -> ToolReply:
        return cast(ToolReply, await without_blocking(partial(self.ask, "call_tool", name, arguments)))

    async def spawn(self, batch: Sequence[Work]) -> list[Outcome]:
        return await without_blocking(partial(self.spawn_sync, batch))

    def spawn_sync(self, batch: Sequence[Work]) -> list[Outcome]:
        return list(self.ask("spawn", batch))


def main() -> int:
    """Run the one job that the scheduler sends, and report how it went."""
    pipe = _Pipe()
    sys.stdout = sys.stderr = open(2, "w", 1, "utf-8", "backslashreplace", closefd=False)  # noqa: SIM115
    faulthandler.enable()
    try:
        tag, payload = RESULT, _pack(_run(pipe))
    except BaseException as error:
        tag, payload = FAILURE, pickle.dumps(failures.describe(error))
    trace_context.flush()
    for stream in filter(None, (sys.stdout, sys.__stdout__)):  # A preloaded module may have kept the second.
        with suppress(ValueError):
            stream.flush()
    pipe.send(tag, payload)
    return 0


def _run(pipe: _Pipe) -> Any:
    path, names, aliases, sources, pieces = pickle.loads(pipe.job.get())
    if path is not None:
        sys.path[:] = path
    own_modules.install_finders(
        names, aliases, lambda name: sources[name] if name in sources else pipe.ask("module", name)
    )
    function: Function
    function, (brief, arguments), *large = (pickle.loads(pipe.job.get()) for _ in range(pieces))
    for each in large:
        arguments |= each
    _stand_in_for_script(function.callable)
    trace_context.enter()
    # The usual last resort writes to stderr, which would put each warning into the log a second time.
    logging.lastResort = logging.NullHandler()
    log_capture.capture_into(pipe.write_log)
    value = function.call(arguments, lambda: AgentRuntime(brief, pipe))

    async def finish() -> Any:
        return await value

    return anyio.run(finish) if inspect.isawaitable(value) else value


def _stand_in_for_script(function: Any) -> None:
    """A script's functions arrive by value. A process pool names them, so they must be found in `__main__`."""
    while hasattr(function, "func") or hasattr(function, "__func__"):
        function = getattr(function, "func", None) or function.__func__
    namespace = getattr(function if inspect.isfunction(function) else type(function).__call__, "__globals__", {})
    if namespace.get("__name__") == "__main__":
        vars(sys.modules["__main__"]).update(namespace)


def _pack(value: Any) -> bytes:
    what = "cannot be pickled"
    try:
        payload: bytes = cloudpickle.dumps(value)
        what = "cannot be loaded back from its pickle"
        pickle.loads(payload)  # If loading it is going to bring a process down, let it be this one.
    except BaseException as error:
        raise failures.unstorable(what + where_pickling_fails(value, cloudpickle.dump), error) from None
    return payload
