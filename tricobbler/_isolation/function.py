"""A user's function, and what its signature says."""

import inspect
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from itertools import islice
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._runtime.runtime import AgentRuntime


@attrs.frozen
class Function:
    """A callable, and what its signature says."""

    callable: Callable[..., Any]
    names: Sequence[str]
    """The parameters that can be bound by name."""
    required: Collection[str]
    positional: Sequence[tuple[str, Any]]
    """The positional-only parameters, with their defaults."""
    takes_any: bool
    is_async: bool
    drains: bool
    """Whether an iterator that it returns is read to its end, there and then, as a tool's is."""

    @classmethod
    def of(cls, function: Callable[..., Any], drains: bool = False) -> "Function":
        """Inspect a callable. A built-in without a signature is called with nothing."""
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            parameters = []
        named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        return cls(
            function,
            [each.name for each in named],
            [each.name for each in named if each.default is each.empty],
            [(each.name, each.default) for each in named if each.kind is each.POSITIONAL_ONLY],
            any(each.kind is each.VAR_KEYWORD for each in parameters),
            inspect.iscoroutinefunction(function) or inspect.iscoroutinefunction(type(function).__call__),
            drains,
        )

    def call(self, arguments: dict[str, Any], runtime: Callable[[], AgentRuntime]) -> Any:
        """Call it here, adding the runtime if it asks for one."""
        if "runtime" in self.names:
            arguments["runtime"] = runtime()
        if self.positional:
            value = self.callable(*[arguments.pop(name, default) for name, default in self.positional], **arguments)
        else:
            value = self.callable(**arguments)
        return _drained(value) if self.drains else value


def _drained(value: Any) -> Any:
    """A list in place of an iterator. It is read in the thread that made it, as a database's cursor must be."""
    if inspect.isawaitable(value) or isinstance(value, AsyncIterator):
        return _drained_async(value)
    return _within_limit(list(islice(value, limits.ITEMS + 1))) if isinstance(value, Iterator) else value


async def _drained_async(value: Any) -> Any:
    if inspect.isawaitable(value):
        value = await value
    if not isinstance(value, AsyncIterator):
        return _drained(value)
    found: list[Any] = []
    async for each in value:
        found.append(each)
        _within_limit(found)
    return found


def _within_limit(found: list[Any]) -> list[Any]:
    if len(found) > limits.ITEMS:
        raise ValueError(f"the tool yields more than {limits.ITEMS:,} values; ask it for less")
    return found
