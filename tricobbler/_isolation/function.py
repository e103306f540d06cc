"""A user's function, and what its signature says."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

import attrs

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

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Function":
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
        )

    def call(self, arguments: dict[str, Any], runtime: Callable[[], AgentRuntime]) -> Any:
        """Call it here, adding the runtime if it asks for one."""
        if "runtime" in self.names:
            arguments["runtime"] = runtime()
        if not self.positional:
            return self.callable(**arguments)
        return self.callable(*[arguments.pop(name, default) for name, default in self.positional], **arguments)
