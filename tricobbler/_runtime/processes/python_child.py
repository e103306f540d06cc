"""A Python function's life in a child process. It speaks frames on what began as its stdin and stdout."""

import faulthandler
import inspect
import itertools
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any, cast

import anyio
import cloudpickle

from tricobbler._runtime import failures
from tricobbler._runtime.calling import Function
from tricobbler._runtime.processes import frames, modules
from tricobbler._runtime.runtime import AgentRuntime, ask_in_thread
from tricobbler._store.context import RunReader

# Tags. A higher one numbers a request, and its answer carries the same.
JOB, LOG, RESULT, FAILURE, FIRST_REQUEST = range(5)


class _RemoteView:
    def __init__(self, link: "_Pipe") -> None:
        self._link = link

    status = "running"

    @property
    def run_id(self) -> Any:
        return self._link.ask("run_id")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or not hasattr(RunReader, name):
            raise AttributeError(f"runtime.context has no {name!r}")
        return lambda *arguments, **keywords: self._link.ask("view", name, arguments, keywords)


class _Pipe:
    """The `Link` of a runtime in a child."""

    def __init__(self) -> None:
        self._incoming, self._outgoing = os.dup(0), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)  # Prints, from C code and subprocesses too, go to the log.
        self._sending = threading.Lock()
        self._tags = itertools.count(FIRST_REQUEST)
        self.job: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._waiting = {JOB: self.job}
        self.view = cast(RunReader, _RemoteView(self))
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        splitter = frames.Splitter()
        while data := os.read(self._incoming, 1 << 20):
            for tag, payload in splitter.feed(data):
                self._waiting[tag].put(payload)

    def send(self, tag: int, payload: bytes) -> None:
        with self._sending:
            self._outgoing.write(frames.header(tag, len(payload)))
            self._outgoing.write(payload)
            self._outgoing.flush()

    def write_log(self, message: str, level: str) -> None:
        self.send(LOG, pickle.dumps((message, level)))

    def ask(self, request: str, *arguments: Any) -> Any:
        tag = next(self._tags)
        answer = self._waiting[tag] = queue.SimpleQueue()
        self.send(tag, cloudpickle.dumps((request, arguments)))
        value, error = pickle.loads(answer.get())
        del self._waiting[tag]
        if error is not None:
            raise error
        return value

    async def ask_async(self, request: str, *arguments: Any) -> Any:
        return await ask_in_thread(self, request, *arguments)


def main() -> int:
    """Run the one job that the scheduler sends, and report how it went."""
    pipe, own_pid = _Pipe(), os.getpid()
    sys.stdout = sys.stderr = open(2, "w", 1, "utf-8", "backslashreplace", closefd=False)  # noqa: SIM115
    faulthandler.enable()
    try:
        tag, payload = RESULT, _pack(_run(pipe))
    except BaseException as error:
        tag, payload = FAILURE, pickle.dumps(failures.describe(error))
    sys.stdout.flush()
    if os.getpid() == own_pid:  # If the function forked, only the original answers.
        pipe.send(tag, payload)
    return 0


def _run(pipe: _Pipe) -> Any:
    path, own_modules = pickle.loads(pipe.job.get())
    if path is not None:
        sys.path[:] = path
    modules.install_finders(own_modules, lambda name: pipe.ask("module", name))
    function: Function
    function, arguments, brief = pickle.loads(pipe.job.get())
    value = function.call(arguments, lambda: AgentRuntime(brief, pipe))

    async def finish() -> Any:
        return await value

    return anyio.run(finish) if inspect.isawaitable(value) else value


def _pack(value: Any) -> bytes:
    what = "cannot be pickled"
    try:
        payload: bytes = cloudpickle.dumps(value)
        what = "cannot be loaded back from its pickle"
        pickle.loads(payload)  # If loading it is going to bring a process down, let it be this one.
    except BaseException as error:
        raise failures.unstorable(what, error) from None
    return payload
