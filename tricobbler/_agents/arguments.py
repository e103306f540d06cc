"""The agents and tools that a Scheduler or a WorkflowAgent is given, by name."""

from collections.abc import Iterable, Mapping
from typing import Any

from tricobbler._agents.base import BaseAgent, named
from tricobbler._agents.function import Agent
from tricobbler._manifest.problems import Problems


def by_name(functions: Mapping[str, Any] | Iterable[Any] | None, what: str) -> dict[str, Any]:
    """`agents` or `tools`, given as a mapping or a list."""
    if functions is None or isinstance(functions, Mapping):
        return dict(functions or {})
    found: dict[str, Any] = {}
    for each in [functions] if callable(functions) or isinstance(functions, BaseAgent) else functions:
        name = each.id if isinstance(each, BaseAgent) else getattr(getattr(each, "func", each), "__name__", None)
        if not name or name == "<lambda>" or name in found:
            why = f"two {what}s are named {name!r}" if name in found else f"one {what} in the list has no name"
            problems = Problems(subject=f"{what}s")
            problems.add((), f"{why}; pass a mapping of names to {what}s")
            problems.raise_any()
        found[str(name)] = each
    return found


def as_agents(given: Mapping[str, Any]) -> dict[str, BaseAgent]:
    """Functions and agents by id, as agents."""
    agents, seen, problems = {}, {}, Problems(subject="agents")
    for name, each in given.items():
        if isinstance(each, BaseAgent) or callable(each):
            if id(each) not in seen:
                seen[id(each)] = each if isinstance(each, BaseAgent) else Agent(each)
            agents[name] = named(seen[id(each)], name)
        else:
            problems.add(
                (name,), f"this {type(each).__name__} is no agent; pass the function itself, without calling it"
            )
    problems.raise_any()
    return agents
