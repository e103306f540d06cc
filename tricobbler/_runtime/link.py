"""Answering a runtime's requests in the scheduler's process, for whichever thread or loop the agent is on."""

import concurrent.futures
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from tricobbler._base.errors import UsageError
from tricobbler._base.plain import digest, thaw
from tricobbler._manifest import scope
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.runtime import ask_in_thread
from tricobbler._store import logs
from tricobbler._store.context import RunReader

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


def lookup_parameter(policy: StatePolicy, run_parameters: Mapping[str, Any], key: str) -> tuple[Any, ...]:
    """The parameter's value in a tuple, or an empty tuple."""
    known = scope.settings(policy, run_parameters)
    return (known[key],) if key in known else ()


def _parameter(attempt: "Attempt", key: str) -> tuple[Any, ...]:
    found = lookup_parameter(attempt.policy, attempt.services.parameters, key)
    attempt.parameters_read[str(key)] = digest(found)
    return tuple(map(thaw, found))


IMMEDIATE: dict[str, Callable[..., Any]] = {
    "agent": lambda attempt: attempt.step.agent,
    "inputs": lambda attempt: attempt.inputs.load(),
    "logs": lambda attempt: logs.read_lines(attempt.log.path),
    "parameter": _parameter,
    "cancelled": lambda attempt: attempt.is_cancelled(),
    "view": lambda attempt, method, arguments, keywords: getattr(attempt.view, method)(*arguments, **keywords),
    "run_id": lambda attempt: attempt.view.run_id,
}
"""The requests that any thread can answer. The others, `list_tools`, `call_tool` and `spawn`, need the loop."""


class LocalLink:
    """The `Link` of a runtime in this process. A child process's requests end here too."""

    def __init__(self, attempt: "Attempt") -> None:
        self._attempt, self._threads = attempt, attempt.services.threads

    def write_log(self, message: str, level: str) -> None:
        """Add to the attempt's log."""
        self._attempt.write_log(message, level)

    @property
    def view(self) -> RunReader:
        """What the attempt may read."""
        return self._attempt.view

    def _over(self) -> UsageError:
        return UsageError(f"the attempt {self._attempt.record.execution_id} is over")

    def ask(self, request: str, *arguments: Any) -> Any:
        """Answer a request, blocking the calling thread if it needs the loop."""
        if request in IMMEDIATE:
            return IMMEDIATE[request](self._attempt, *arguments)
        if self._threads.on_loop:
            raise UsageError("spawn_sync would block the event loop; in an async def, use await runtime.spawn(...)")
        answer: concurrent.futures.Future[Any] = concurrent.futures.Future()

        async def work() -> None:
            try:
                answer.set_result(await self.ask_async(request, *arguments))
            except Exception as error:
                answer.set_exception(error)
            finally:
                refuse()

        def refuse() -> None:
            if not answer.done():
                answer.set_exception(self._over())

        def begin() -> None:
            if not self._attempt.start_aside(work):
                refuse()

        if self._attempt.is_over:  # The loop may be gone by now.
            raise self._over()
        self._threads.post(begin)
        return answer.result()

    async def ask_async(self, request: str, *arguments: Any) -> Any:
        """Answer a request that needs the loop."""
        attempt = self._attempt
        if not self._threads.on_loop:
            return await ask_in_thread(self, request, *arguments)
        if attempt.is_over:
            raise self._over()
        if request == "list_tools":
            return await attempt.tools.list_tools()
        if request == "call_tool":
            return await attempt.tools.call_tool(*arguments)
        if attempt.spawner is None:
            fix = "only its supervisor can" if attempt.record.parent else "give the state workers: {agents: [...]}"
            raise UsageError(f"{attempt.label} cannot spawn workers; {fix}")
        return await attempt.spawner.spawn(*arguments)
