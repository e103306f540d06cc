"""Answering a runtime's requests in the scheduler's process, for whichever thread or loop the agent is on."""

import concurrent.futures
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeVar

from tricobbler._base.basis import Fact
from tricobbler._base.errors import UsageError
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.files import Reader
from tricobbler._runtime.runtime import AgentRuntime, without_blocking
from tricobbler._runtime.tool_server import ToolReply, ToolSpec
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store import logs
from tricobbler._store.context import RunReader

T = TypeVar("T")


def runtime_of(attempt: Attempt) -> AgentRuntime:
    """What an agent or a tool in this process is handed."""
    return AgentRuntime(attempt.brief, LocalLink(attempt))


class LocalLink:
    """The `Link` of a runtime in this process. A child process's requests end here too."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._threads = attempt.services.threads

    # Any thread can answer these.

    def context(self) -> RunReader:
        return RunReader(self._attempt.view)

    def write_log(self, message: str, level: str) -> None:
        self._attempt.write_log(message, level)

    def logs(self) -> list[str]:
        return logs.read_lines(self._attempt.log.path)

    def agent(self) -> Any:
        return self._attempt.step.agent

    def inputs(self) -> dict[str, Any]:
        return self._attempt.inputs.load()

    def parameter(self, key: str) -> dict[str, Any]:
        return self._attempt.read_parameter(key)

    def index(self) -> int | None:
        if (index := self._attempt.record.item) is not None:
            self._attempt.rest_on(Fact("index", "", str(index)))
            return index
        origin = self._attempt.given_names.get("index")
        return self._attempt.read_given(["index"])["index"] if origin and origin.kind == "index" else None

    def run_folder(self) -> str:
        if self._attempt.cache is not None:
            self._attempt.cache.keep_out("it uses run.folder")
        return str(self._attempt.scope.files.run_folder())

    def track(self, path: str) -> None:
        # Its own code can open any file, so there is nothing to confine.
        self._attempt.track([path], Reader(self._attempt.rest_on, self._attempt.write_log, frozenset([path])))

    def is_cancelled(self) -> bool:
        return self._attempt.is_cancelled()

    # These need the scheduler's loop.

    async def list_tools(self) -> Sequence[ToolSpec]:
        return await self._on_loop(lambda: self._attempt.tools.list_tools())

    async def call_tool(self, name: str, arguments: Mapping[str, Any]) -> ToolReply:
        return await self._on_loop(lambda: self._attempt.tools.call_tool(name, arguments))

    async def spawn(self, batch: Sequence[Work]) -> list[Outcome]:
        return await self._on_loop(partial(self._spawn, batch))

    def spawn_sync(self, batch: Sequence[Work]) -> list[Outcome]:
        if self._threads.on_loop:
            raise UsageError("spawn_sync would block the event loop; in an async def, use await runtime.spawn(...)")
        return self._block_on(partial(self._spawn, batch))

    async def _spawn(self, batch: Sequence[Work]) -> list[Outcome]:
        attempt = self._attempt
        if attempt.spawner is None:
            fix = "only its supervisor can" if attempt.record.parent else "give the state workers: {agents: [...]}"
            raise UsageError(f"{attempt.label} cannot spawn workers; {fix}")
        return await attempt.spawner.spawn(attempt, batch)

    def _over(self) -> UsageError:
        return UsageError(f"the attempt {self._attempt.record.execution_id} is over")

    async def _on_loop(self, work: Callable[[], Awaitable[T]]) -> T:
        if not self._threads.on_loop:
            return await without_blocking(partial(self._block_on, work))
        if self._attempt.is_over:
            raise self._over()
        return await work()

    def _block_on(self, work: Callable[[], Awaitable[T]]) -> T:
        """From another thread, have the loop do `work` as a task of the attempt, and wait for that."""
        answer: concurrent.futures.Future[T] = concurrent.futures.Future()

        async def run() -> None:
            try:
                answer.set_result(await self._on_loop(work))
            except Exception as error:
                answer.set_exception(error)
            finally:
                if not answer.done():
                    answer.set_exception(self._over())

        def begin() -> None:
            if not self._attempt.start_aside(run):
                answer.set_exception(self._over())

        if self._attempt.is_over:  # The loop may be gone by now.
            raise self._over()
        self._threads.post(begin)
        return answer.result()
