"""Running one agent by itself."""

import tempfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tricobbler._agents.arguments import by_name
from tricobbler._manifest.manifest import Manifest
from tricobbler._scheduler.scheduler import AgentLike, Scheduler

_STATE = "(under test)"


def run_agent(
    agent: AgentLike,
    inputs: Mapping[str, Any] | None = None,
    *,
    tools: Mapping[str, Callable[..., Any]] | Iterable[Callable[..., Any]] | None = None,
    **state: Any,
) -> Any:
    """Run one agent through the real scheduler, in a temporary folder, and return its result.

    Each of `inputs` arrives as the result of a state of that name. The keywords are the state's keys, such as
    `parameters`, `timeout` or `isolation`. If the agent fails, this raises RunFailed with its error.
    """
    inputs, named_tools = inputs or {}, by_name(tools, "tool")
    resources = {"resources": {"tools": list(named_tools)}} if named_tools else {}
    states = [*({"name": name} for name in inputs), {"depends_on": list(inputs), **resources, **state, "name": _STATE}]
    agents = {name: _constant(value) for name, value in inputs.items()} | {_STATE: agent}
    with tempfile.TemporaryDirectory() as store:
        manifest = Manifest.from_dict({"master": {"name": "test"}, "states": states})
        result = Scheduler(manifest, agents, store=store, run_id="test", tools=named_tools).start()
        result.raise_for_status()
        return result.results[_STATE]


def _constant(value: Any) -> AgentLike:
    return lambda: value
