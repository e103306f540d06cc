"""Calling a Python function in a child process, and serving its runtime from here."""

import os
import pickle
import sys
from functools import partial
from typing import Any

import anyio
import cloudpickle

from tricobbler._base import failures
from tricobbler._base.errors import TricobblerError
from tricobbler._base.plain import is_small
from tricobbler._code import namesakes
from tricobbler._code.heavy_imports import installed_imports
from tricobbler._isolation import frames, python_child
from tricobbler._isolation.child import Child, OutputLog, crash
from tricobbler._isolation.function import Function
from tricobbler._isolation.own_modules import OwnModules
from tricobbler._isolation.preloading import Preload
from tricobbler._isolation.processes import start_process, wait_for_agent
from tricobbler._manifest.policies import Isolation
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.link import LocalLink
from tricobbler._runtime.runtime import Brief


def pack(value: Any) -> bytes:
    """A function or its arguments, for a child."""
    return cloudpickle.dumps(value)  # type: ignore[no-any-return]


def _pack_job(function: Function, arguments: dict[str, Any], brief: Brief) -> list[bytes]:
    """Whatever may be large is packed by itself, so that it is the same bytes for every item that shares it."""
    small = {name: value for name, value in arguments.items() if is_small(value)}
    large = [pack({name: value}) for name, value in arguments.items() if name not in small]
    return [pack(function), pack((brief, dict.fromkeys(arguments) | small)), *large]


async def call_remotely(
    attempt: Attempt, function: Function, arguments: dict[str, Any], where: Isolation, is_agent: bool
) -> Any:
    """The function's result. Anything else that can happen to it is raised as AttemptFailed."""
    services = attempt.services
    job = await services.threads.run(_pack_job, function, arguments, attempt.brief)
    path = None if where == "dask" else [str.__str__(os.path.abspath(folder)) for folder in sys.path]
    find_imports = partial(installed_imports, function.callable, is_for_another_machine=where == "dask")
    preload = Preload(services.resources.value((Preload, id(function), where), find_imports), path)
    session = _Session(attempt, is_agent)
    folder = attempt.scope.home.folder
    aliases = services.resources.value((namesakes.aliases, folder), partial(namesakes.aliases, folder))
    output = OutputLog(attempt.write_log)
    starting = start_process(
        attempt, where, session.receive, output, argv=None, env={}, cwd=os.getcwd(), preload=preload
    )
    try:
        async with starting as child:
            modules = session.modules
            _send(child, python_child.JOB, pickle.dumps((path, modules.names, aliases, modules.asked_for(), len(job))))
            for payload in job:
                _send(child, python_child.JOB, payload)
            del job, arguments
            exit_code = await (wait_for_agent(attempt, child) if is_agent else child.wait())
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


def _send(child: Child, tag: int, payload: bytes) -> None:
    child.feed([frames.header(tag, len(payload)), payload])


def _unpack(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except BaseException as error:
        raise failures.unstorable("cannot be loaded back from its pickle", error) from None


class _Session:
    """What one child says: its log lines, its runtime's requests, and at last its answer."""

    def __init__(self, attempt: Attempt, is_agent: bool) -> None:
        self.modules = attempt.services.resources.value(OwnModules, OwnModules)
        self.answer: tuple[int, bytes] | None = None
        self._attempt = attempt
        self._is_agent = is_agent
        self._splitter = frames.Splitter()

    def receive(self, child: Child, data: bytes) -> None:
        for tag, payload in self._splitter.feed(data):
            if tag == python_child.LOG:
                self._attempt.write_log(*pickle.loads(payload))
            elif tag >= python_child.FIRST_REQUEST:
                self._attempt.start_aside(partial(self._serve, child, tag, payload))
            else:
                self.answer = tag, payload
                if self._is_agent:
                    self._attempt.deadline.stop()

    async def _serve(self, child: Child, tag: int, payload: bytes) -> None:
        threads = self._attempt.services.threads
        try:
            request, arguments = await threads.run(pickle.loads, payload)
            answer = await threads.run(pack, (await self._carry_out(request, arguments), None))
        except Exception as error:
            travels = isinstance(error, TricobblerError) or type(error) in (TypeError, ValueError)
            answer = pack((None, error if travels else RuntimeError(str(failures.describe(error)))))
        _send(child, tag, answer)

    async def _carry_out(self, request: python_child.Request, arguments: tuple[Any, ...]) -> Any:
        link, in_thread = LocalLink(self._attempt), self._attempt.services.threads.run
        match request:
            case "module":
                return await in_thread(self.modules.source, *arguments)
            case "run_id":
                return link.context().run_id
            case "context":
                method, positional, keywords = arguments
                return await in_thread(partial(getattr(link.context(), method), *positional, **keywords))
            case "logs" | "agent" | "inputs" | "parameter" | "is_cancelled" | "index" | "run_folder" | "track":
                return await in_thread(getattr(link, request), *arguments)
            case "list_tools" | "call_tool" | "spawn":
                return await getattr(link, request)(*arguments)
