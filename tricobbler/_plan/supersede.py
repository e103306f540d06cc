"""What else must run again when a state does. Repair loops, suspension answers and resume all ask here."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping

from tricobbler._base.records import PartResult, Parts, StateRecord
from tricobbler._base.text import quote
from tricobbler._manifest.graph import Graph
from tricobbler._plan.nodes import Node

Edges = Callable[[str], Iterable[tuple[str, str]]]
"""Gives the states, with reasons, that rest on a state in a way which the manifest does not show."""


def spread(graph: Graph, seeds: Mapping[str, str], also: Edges, only: Callable[[str], bool] = bool) -> dict[str, str]:
    """The seeds and all that rests on them, each with its reason."""
    reasons, queue = dict(seeds), deque(seeds)
    while queue:
        name = queue.popleft()
        followers = [(other, f"its dependency {quote(name)} runs again") for other in graph.dependents[name]]
        if handler := graph.handler_of(name):
            followers.append((handler, f"it handles {quote(name)}, which runs again"))
        for follower, reason in (*followers, *also(name)):
            if follower not in reasons and only(follower):
                reasons[follower] = reason
                queue.append(follower)
    return reasons


def stale_parts(parts: Parts, inputs: Iterable[str], is_replaced: Callable[[str, PartResult], bool]) -> list[str]:
    """The items and workers for which one of the state's `inputs`, or something that they read, is replaced."""
    shared = list(inputs)
    return [
        key for key, part in parts.finished.items() if any(is_replaced(name, part) for name in (*shared, *part.read))
    ]


def is_failure(state: Node | StateRecord) -> bool:
    """Whether a state failed, or was skipped because something did."""
    return state.status == "failed" or state.cause in ("failure", "answer")


def failures_behind(graph: Graph, states: Mapping[str, Node] | Mapping[str, StateRecord], name: str) -> list[str]:
    """`name`, and the failures that made it skip."""
    found, stack = {name: None}, [name]
    while stack:
        current = stack.pop()
        for source in graph.states[current].depends_on.values() if states[current].error is None else ():
            if not source.optional and source.state not in found and is_failure(states[source.state]):
                found[source.state] = None
                stack.append(source.state)
    return list(found)


def last_resort(graph: Graph, states: Mapping[str, Node] | Mapping[str, StateRecord], name: str) -> str | None:
    """A failed state's handler or, if that failed too, that one's, and so on. None if they all failed."""
    handler = graph.handler_of(name)
    while handler is not None and states[handler].status == "failed":
        handler = graph.handler_of(handler)
    return handler
