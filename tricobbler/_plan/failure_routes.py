"""Following a failure through the graph: back to its causes, and on to its handlers."""

from tricobbler._base.ledger import Ledgers
from tricobbler._manifest.graph import Graph


def has_failed(ledgers: Ledgers, name: str) -> bool:
    """Whether the state's outcome is a failure of its own."""
    outcome = ledgers[name].outcome
    return outcome is not None and outcome.status == "failed"


def failures_behind(graph: Graph, ledgers: Ledgers, name: str) -> list[str]:
    """`name`, and the failures that made it skip."""
    found = {name: None}
    stack = [name]
    while stack:
        current = stack.pop()
        outcome = ledgers[current].outcome
        if outcome is not None and outcome.error is not None:  # It failed by itself.
            continue
        for source in graph.states[current].depends_on.values():
            if source.optional or any(ledgers[other].result_id for other in source.states):
                continue
            for other in source.states:
                theirs = ledgers[other].outcome
                if other not in found and theirs is not None and theirs.is_failure:
                    found[other] = None
                    stack.append(other)
    return list(found)


def last_resort(graph: Graph, ledgers: Ledgers, name: str) -> str | None:
    """A failed state's handler or, if that failed too, that one's, and so on. None if they all failed."""
    handler = graph.handler_of(name)
    while handler is not None and has_failed(ledgers, handler):
        handler = graph.handler_of(handler)
    return handler
