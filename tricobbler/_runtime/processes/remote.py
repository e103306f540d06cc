"""Calling a Python function in a child process, and serving its runtime from here."""

import os
import pickle
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import anyio
import cloudpickle

from tricobbler._base.errors import TricobblerError
from tricobbler._manifest.policies import Isolation
from tricobbler._runtime import failures
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.calling import Function
from tricobbler._runtime.link import IMMEDIATE, LocalLink
from tricobbler._runtime.processes import frames, python_child
from tricobbler._runtime.processes.child import Child, OutputLog, crash, start_child
from tricobbler._runtime.processes.modules import OwnModules


def pack(value: Any) -> bytes:
    """A function or its arguments, for a child."""
    return cloudpickle.dumps(value)  # type: ignore[no-any-return]


async def call_remotely(
    attempt: Attempt, function: Function, arguments: dict[str, Any], where: Isolation, is_agent: bool
) -> Any:
    """The function's result. Anything else that can happen to it is raised as AttemptFailed."""
    services = attempt.services
    job = await services.threads.run(pack, (function, arguments, attempt.brief))
    session = _Session(attempt, is_agent)
    output = OutputLog(attempt.write_log)
    try:
        async with start_child(
            services,
            session.receive,
            output,
            env={},
            cwd=os.getcwd(),
            on_dask=where == "dask",
            queueing=attempt.deadline.queueing,
        ) as session.child:
            path = None if where == "dask" else [str.__str__(os.path.abspath(folder)) for folder in sys.path]
            session.send(python_child.JOB, pickle.dumps((path, session.modules.names)))
            session.send(python_child.JOB, job)
            del job, arguments
            exit_code = await session.child.wait()
    except BaseException:
        if session.answer is None or not is_agent:  # Otherwise the work was done in time, and only the exit was not.
            raise
    finally:
        output.flush()
    if session.answer is None:
        raise crash(exit_code)
    tag, payload = session.answer
    if tag == python_child.FAILURE:
        raise failures.AttemptFailed(pickle.loads(payload))
    with anyio.CancelScope(shield=True):
        return await services.threads.run(_unpack, payload)


def _unpack(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except BaseException as error:
        raise failures.unstorable("cannot be loaded back from its pickle", error) from None


class _Session:
    child: Child

    def __init__(self, attempt: Attempt, is_agent: bool) -> None:
        self._attempt, self._is_agent = attempt, is_agent
        self._splitter = frames.Splitter()
        self.modules = attempt.services.once(OwnModules, OwnModules)
        self.answer: tuple[int, bytes] | None = None

    def send(self, tag: int, payload: bytes) -> None:
        self.child.send(frames.INPUT, frames.header(tag, len(payload)), payload)

    def receive(self, data: bytes) -> None:
        for tag, payload in self._splitter.feed(data):
            if tag == python_child.LOG:
                self._attempt.write_log(*pickle.loads(payload))
            elif tag >= python_child.FIRST_REQUEST:
                self._attempt.start_aside(partial(self._serve, tag, payload))
            else:
                self.answer = tag, payload
                if self._is_agent:
                    self._attempt.deadline.stop()

    async def _serve(self, tag: int, payload: bytes) -> None:
        in_thread: Callable[..., Any] = self._attempt.services.threads.run
        try:
            request, arguments = await in_thread(pickle.loads, payload)
            if request == "module":
                value = await in_thread(self.modules.source, *arguments)
            elif request in IMMEDIATE:
                value = await in_thread(LocalLink(self._attempt).ask, request, *arguments)
            else:
                value = await LocalLink(self._attempt).ask_async(request, *arguments)
            answer = await in_thread(pack, (value, None))
        except Exception as error:
            travels = isinstance(error, TricobblerError) or type(error) in (TypeError, ValueError)
            answer = pack((None, error if travels else RuntimeError(str(failures.describe(error)))))
        self.send(tag, answer)
