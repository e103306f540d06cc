"""`AgentRuntime`: all that an agent sees of the run. It is the same class in the scheduler and in a child process."""

import logging
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import attrs

from tricobbler._base.values import Feedback
from tricobbler._manifest.policies import StatePolicy, with_values
from tricobbler._runtime.on_demand import InputValues, WatchedParameters
from tricobbler._runtime.tool_server import ATTEMPTS_SERVER, ToolReply, ToolSpec, make_server
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store.context import RunReader

if TYPE_CHECKING:
    from mcp.server import Server

T = TypeVar("T")
PathT = TypeVar("PathT", bound=str | PurePath)


@attrs.frozen
class Brief:
    """The facts about an attempt that never change."""

    execution_id: str
    attempt: int
    policy: StatePolicy
    feedback: tuple[Feedback, ...]
    idempotency_key: str
    list_parameters: Collection[str]
    given_names: Collection[str]


class Link(Protocol):
    """The way from a runtime to its attempt: direct, or through a pipe."""

    def context(self) -> RunReader: ...

    def write_log(self, message: str, level: str) -> None: ...

    def logs(self) -> list[str]: ...

    def agent(self) -> Any: ...

    def inputs(self) -> dict[str, Any]: ...

    def parameter(self, key: str) -> dict[str, Any]:
        """The parameter under its key, or nothing if it is absent. The read goes on record."""

    def index(self) -> int | None: ...

    def run_folder(self) -> str: ...

    def track(self, path: str) -> None: ...

    def is_cancelled(self) -> bool: ...

    async def list_tools(self) -> Sequence[ToolSpec]: ...

    async def call_tool(self, name: str, arguments: Mapping[str, Any]) -> ToolReply: ...

    async def spawn(self, batch: Sequence[Work]) -> list[Outcome]: ...

    def spawn_sync(self, batch: Sequence[Work]) -> list[Outcome]: ...


async def without_blocking(request: Callable[[], T]) -> T:
    """Wait for a blocking request, on an event loop that is not the scheduler's."""
    import anyio.to_thread

    return await anyio.to_thread.run_sync(request, abandon_on_cancel=True, limiter=anyio.CapacityLimiter(1))


class AgentRuntime:
    """One attempt, with its own log and attachment. An agent or a tool gets it by naming a parameter `runtime`."""

    def __init__(self, brief: Brief, link: Link) -> None:
        self._brief, self._link = brief, link
        self._inputs: dict[str, Any] | None = None

    @property
    def execution_id(self) -> str:
        """The id of this attempt, which names its files."""
        return self._brief.execution_id

    @property
    def attempt(self) -> int:
        """The number of this attempt, from 0, over the whole run. Each item and worker counts its own."""
        return self._brief.attempt

    @property
    def policy(self) -> StatePolicy:
        """The state's entry in the manifest."""
        policy, lists = self._brief.policy, self._brief.list_parameters
        if not lists:
            return policy
        return with_values(policy, parameters=WatchedParameters(policy.parameters, lists, self._link.parameter))

    @property
    def agent(self) -> Any:
        """The agent that is running."""
        return self._link.agent()

    @property
    def inputs(self) -> dict[str, Any]:
        """This attempt's own copy of its dependencies' results, its `item`, a worker's arguments, or its `inputs`.

        In a body it also has what the enclosing state has, for whoever asks for that by name.
        """
        if self._inputs is None:
            link, brief = self._link, self._brief
            self._inputs = InputValues(link.inputs(), brief.policy, link.context, brief.given_names, link.parameter)
        return self._inputs

    @property
    def index(self) -> int | None:
        """The item's place in its list, or None. An item that has asked runs again when its place changes."""
        return self._link.index()

    @property
    def run_folder(self) -> Path:
        """A folder in the run for agents' files. It is kept across resumes."""
        return Path(self._link.run_folder())

    def track(self, path: PathT) -> PathT:
        """Say that this attempt reads a file, a folder or a pattern, so that an edit reruns it. Gives `path` back."""
        self._link.track(os.path.abspath(str(path)))
        return path

    @property
    def feedback(self) -> list[Feedback]:
        """The failures that this repair target or handler is to deal with."""
        return list(self._brief.feedback)

    @property
    def context(self) -> RunReader:
        """`AgentContext`'s reading methods, for what the state's accessibility allows. The rest raises AccessDenied."""
        return self._link.context()

    @property
    def cancelled(self) -> bool:
        """Whether the attempt is past its deadline or was cancelled. A long `def` should check this and return."""
        return self._link.is_cancelled()

    @property
    def idempotency_key(self) -> str:
        """A key that is the same across retries and resumes of the same work, for services that drop repeats."""
        return self._brief.idempotency_key

    def log(self, message: object, level: str | int = "INFO") -> None:
        """Add to this attempt's log. The line is in the file at once, so it survives a crash."""
        name = logging.getLevelName(level) if isinstance(level, int) else level.upper()
        if not (name.isascii() and name.isalpha()) or name == "COMPLETE":
            raise ValueError(f"{level!r} is not a log level; use a word such as DEBUG, INFO, WARNING or ERROR")
        self._link.write_log(str(message), name)

    def get_logs(self) -> list[str]:
        """The lines of this attempt's log so far."""
        return self._link.logs()

    def get_parameter(self, key: str, default: Any = None) -> Any:
        """A copy of the value under `key` in the state's `args`, its other parameters or the run's, in that order."""
        return self._link.parameter(key).get(key, default)

    def mcp_server(self) -> "Server[Any]":
        """An MCP server of this attempt's tools, for `mcp.Client`."""
        return make_server(ATTEMPTS_SERVER, self._link)

    async def spawn(self, batch: Iterable[Work]) -> list[Outcome]:
        """Run a batch of workers. Returns once, when all have settled or the deadline has cut off the rest."""
        return await self._link.spawn(_as_batch(batch))

    def spawn_sync(self, batch: Iterable[Work]) -> list[Outcome]:
        """`spawn` for a `def` agent."""
        return self._link.spawn_sync(_as_batch(batch))

    def __repr__(self) -> str:
        return f"<AgentRuntime {self.execution_id}>"

    def __reduce__(self) -> Any:
        raise TypeError("a runtime belongs to one attempt, and cannot be stored or sent")


def _as_batch(batch: Iterable[Work]) -> list[Work]:
    works = list(batch) if isinstance(batch, Iterable) else [None]
    if not all(isinstance(work, Work) for work in works):
        raise TypeError('spawn takes a list of Work, such as [Work("agent_id", task="...")]')
    return works
