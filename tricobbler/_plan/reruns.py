"""Making settled states pending again during a run, for a repair or for the answer to a suspension."""

from collections.abc import Collection, Iterator, Mapping

from tricobbler._base.records import NOTHING
from tricobbler._base.text import quote
from tricobbler._base.values import Feedback
from tricobbler._manifest.graph import Graph
from tricobbler._plan.messages import Reset
from tricobbler._plan.nodes import Node
from tricobbler._plan.supersede import spread, stale_parts


class Reruns:
    """Knows who rests on whom beyond `depends_on`, so that no result outlives a superseded input."""

    def __init__(self, graph: Graph, nodes: Mapping[str, Node]) -> None:
        self._graph, self._nodes = graph, nodes
        self._readers: dict[str, dict[str, None]] = {}

    def rest_on(self, node: Node, states: frozenset[str]) -> None:
        """Note that the node's outcome relies on these states."""
        node.rests_on = node.rests_on | states if node.rests_on else states
        for name in states:
            self._readers.setdefault(name, {})[node.name] = None

    def _who_rests_on(self, name: str) -> Iterator[tuple[str, str]]:
        for other in self._readers.get(name, ()):
            if name in self._nodes[other].rests_on:
                yield other, f"it rests on {quote(name)}, which runs again"

    def reset(
        self, seeds: Mapping[str, str], afresh: Collection[str], feedback: Mapping[str, list[Feedback]]
    ) -> tuple[list[Node], Reset]:
        """Make the seeds, and all that rests on them, pending. States in `afresh` reuse no item or worker."""
        again, _ = spread(self._graph, seeds, self._who_rests_on)
        reasons, dropped = {}, {}
        for name, reason in again.items():
            node = self._nodes[name]
            if node.parts:
                dropped[name] = stale_parts(self._graph, node.policy, node.parts, again, name in afresh)
                node.parts.drop(dropped[name])
                node.parts.release_all()
            if node.status != "pending" or node.next_attempt or node.policy.wait is not None:
                reasons[name] = reason
            node.status, node.error, node.cause, node.fan_out = "pending", None, None, None
            node.rests_on = node.parts.read() if node.parts else NOTHING
            node.feedback = tuple(feedback.get(name, node.feedback))
        return [self._nodes[name] for name in again], Reset(reasons, feedback, dropped)

    def failures_behind(self, node: Node) -> list[str]:
        """`node`, and the failures that made it skip."""
        found, stack = {node.name: None}, [node]
        while stack:
            current = stack.pop()
            for source in current.policy.depends_on.values() if current.error is None else ():
                if not source.optional and source.state not in found and self._nodes[source.state].is_failure:
                    found[source.state] = None
                    stack.append(self._nodes[source.state])
        return list(found)
