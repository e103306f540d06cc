"""What else must run again when a state does. Repair loops, suspension answers and resume all ask here."""

from collections import deque
from collections.abc import Callable, Container, Iterable, Mapping

from tricobbler._base.records import Parts
from tricobbler._base.text import quote
from tricobbler._manifest import scope
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.policies import StatePolicy


def spread(
    graph: Graph, seeds: Mapping[str, str], also: Callable[[str], Iterable[tuple[str, str]]]
) -> tuple[dict[str, str], set[str]]:
    """The seeds and all that rests on them, each with its reason; and those whose inputs will be replaced.

    `also` gives the states, with reasons, that rest on a state in a way which the manifest does not show.
    """
    reasons, reached, queue = dict(seeds), set[str](), deque(seeds)
    while queue:
        name = queue.popleft()
        followers = [(other, f"its dependency {quote(name)} runs again") for other in graph.dependents[name]]
        if handler := graph.handler_of(name):
            followers.append((handler, f"it handles {quote(name)}, which runs again"))
        for follower, reason in (*followers, *also(name)):
            reached.add(follower)
            if follower not in reasons:
                reasons[follower] = reason
                queue.append(follower)
    return reasons, reached


def stale_parts(graph: Graph, policy: StatePolicy, parts: Parts, again: Container[str], every: bool) -> list[str]:
    """The items and workers that rest on a state that runs again.

    An item does not rest on the input that only gave the list, so it is reused if it is in the new list too.
    """
    list_sources = scope.list_sources(policy)
    inputs = [source.state for argument, source in policy.depends_on.items() if argument not in list_sources]
    if every or any(name in again for name in (*inputs, *graph.handles.get(policy.name, ()))):
        return list(parts.finished)
    return [key for key, part in parts.finished.items() if any(name in again for name in part.read)]


def is_handled(graph: Graph, name: str, status_of: Callable[[str], str]) -> bool:
    """Whether a failed state's handler succeeded, or that handler's own handler did, and so on."""
    while (handler := graph.handler_of(name)) is not None:
        if status_of(handler) != "failed":
            return status_of(handler) == "succeeded"
        name = handler
    return False
