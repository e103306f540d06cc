"""`AgentRuntime`: all that an agent sees of the run. It is the same class in the scheduler and in a child process."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import anyio.to_thread
import attrs

from tricobbler._base.values import Feedback
from tricobbler._manifest import scope
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.tool_server import ToolReply, ToolSpec, make_server
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store.context import RunReader

if TYPE_CHECKING:
    from mcp.server import Server


@attrs.frozen
class Brief:
    """The facts about an attempt that never change."""

    execution_id: str
    attempt: int
    policy: StatePolicy
    feedback: tuple[Feedback, ...]
    idempotency_key: str


class Link(Protocol):
    """The way from a runtime to its attempt: direct, or through a pipe."""

    @property
    def view(self) -> RunReader: ...

    def write_log(self, message: str, level: str) -> None: ...

    def ask(self, request: str, *arguments: Any) -> Any:
        """Carry out one of the requests in link.py, blocking until it is answered."""

    async def ask_async(self, request: str, *arguments: Any) -> Any:
        """The same without blocking, on any event loop."""


async def ask_in_thread(link: Link, request: str, *arguments: Any) -> Any:
    """`ask_async` for a caller that is not on the scheduler's loop."""
    limiter = anyio.CapacityLimiter(1)
    return await anyio.to_thread.run_sync(link.ask, request, *arguments, abandon_on_cancel=True, limiter=limiter)


class _LinkedTools:
    def __init__(self, link: Link) -> None:
        self._link = link

    async def list_tools(self) -> Sequence[ToolSpec]:
        return list(await self._link.ask_async("list_tools"))

    async def call_tool(self, name: str, arguments: Mapping[str, Any]) -> ToolReply:
        return await self._link.ask_async("call_tool", name, arguments)  # type: ignore[no-any-return]


class _InputValues(dict[str, Any]):
    """An item is not given the input that its list came from. If it asks for that anyway, it reads it, on record."""

    def __init__(self, values: dict[str, Any], runtime: "AgentRuntime") -> None:
        super().__init__(values)
        self._policy, self._link = runtime.policy, runtime._link

    def __missing__(self, name: str) -> Any:
        source = scope.granted(self._policy).get(name) if self._policy.for_each is not None else None
        if source is None:
            raise KeyError(name)
        attachment = self._link.view.get_attachment_by_state(source.state)
        return self.setdefault(name, attachment[source.field] if attachment and attachment["succeed"] else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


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
        return self._brief.policy

    @property
    def agent(self) -> Any:
        """The agent that is running."""
        return self._link.ask("agent")

    @property
    def inputs(self) -> dict[str, Any]:
        """This attempt's own copy of its dependencies' results, its `item`, or a worker's arguments."""
        if self._inputs is None:
            self._inputs = _InputValues(self._link.ask("inputs"), self)
        return self._inputs

    @property
    def feedback(self) -> list[Feedback]:
        """The failures that this repair target or handler is to deal with."""
        return list(self._brief.feedback)

    @property
    def context(self) -> RunReader:
        """`AgentContext`'s reading methods, for what the state's accessibility allows. The rest raises AccessDenied."""
        return self._link.view

    @property
    def cancelled(self) -> bool:
        """Whether the attempt is past its deadline or was cancelled. A long `def` should check this and return."""
        return bool(self._link.ask("cancelled"))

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
        return list(self._link.ask("logs"))

    def get_parameter(self, key: str, default: Any = None) -> Any:
        """A copy of the value under `key` in the state's `args`, its other parameters or the run's, in that order."""
        found = self._link.ask("parameter", key)
        return found[0] if found else default

    def mcp_server(self) -> "Server[Any]":
        """An MCP server of this attempt's tools, for `mcp.Client`."""
        return make_server("tricobbler-attempt", _LinkedTools(self._link))

    async def spawn(self, batch: Iterable[Work]) -> list[Outcome]:
        """Run a batch of workers. Returns once, when all have settled or the deadline has cut off the rest."""
        return list(await self._link.ask_async("spawn", _as_batch(batch)))

    def spawn_sync(self, batch: Iterable[Work]) -> list[Outcome]:
        """`spawn` for a `def` agent."""
        return list(self._link.ask("spawn", _as_batch(batch)))

    def __repr__(self) -> str:
        return f"<AgentRuntime {self.execution_id}>"

    def __reduce__(self) -> Any:
        raise TypeError("a runtime belongs to one attempt, and cannot be stored or sent")


def _as_batch(batch: Iterable[Work]) -> list[Work]:
    works = list(batch) if isinstance(batch, Iterable) else [None]
    if not all(isinstance(work, Work) for work in works):
        raise TypeError('spawn takes a list of Work, such as [Work("agent_id", task="...")]')
    return works
