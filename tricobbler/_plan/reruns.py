"""Making states pending again during a run: for a repair, for the answer to a suspension, or for a new result."""

from collections.abc import Collection, Iterator, Mapping

from tricobbler._base.plain import EMPTY
from tricobbler._base.records import NOTHING
from tricobbler._base.text import quote
from tricobbler._base.values import Feedback
from tricobbler._manifest.graph import Graph
from tricobbler._plan.messages import Reset
from tricobbler._plan.nodes import Node
from tricobbler._plan.supersede import spread, stale_parts


class Reruns:
    """Knows who rests on whom beyond `depends_on`, so that no result outlives a superseded input."""

    def __init__(self, graph: Graph, nodes: Mapping[str, Node], in_doubt: Collection[str]) -> None:
        self.in_doubt = set(in_doubt)
        """After a resume: the states whose earlier work stands only while what they rest on keeps failing."""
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

    def again(
        self, seeds: Mapping[str, str], afresh: Collection[str], feedback: Mapping[str, list[Feedback]]
    ) -> tuple[list[Node], Reset]:
        """Make the seeds, and all that rests on them, pending. States in `afresh` reuse no item or worker."""
        reasons = spread(self._graph, seeds, self._who_rests_on)
        return [self._nodes[name] for name in reasons], self._reset(reasons, reasons, afresh, feedback)

    def after_success(self, name: str) -> Reset:
        """A state that was tried again has a result now, so what was done without one no longer stands."""
        reasons = spread(self._graph, {name: ""}, self._who_rests_on, self._is_ahead_and_in_doubt)
        del reasons[name]
        return self._reset(reasons, {name, *reasons}, (), EMPTY)

    def _is_ahead_and_in_doubt(self, name: str) -> bool:
        return name in self.in_doubt and self._nodes[name].status == "pending"

    def _reset(
        self,
        reasons: Mapping[str, str],
        replaced: Collection[str],
        afresh: Collection[str],
        feedback: Mapping[str, list[Feedback]],
    ) -> Reset:
        named, dropped = {}, {}
        for name, reason in reasons.items():
            node = self._nodes[name]
            if node.parts:
                stale = stale_parts(node.parts, self._graph.sources(name), lambda other, _: other in replaced)
                dropped[name] = list(node.parts.finished) if name in afresh else stale
                node.parts.drop(dropped[name])
                node.parts.release_all()
            if node.status != "pending" or node.kept or node.next_attempt or node.policy.wait is not None:
                named[name] = reason
            node.status, node.error, node.cause, node.fan_out, node.kept = "pending", None, None, None, None
            node.rests_on = node.parts.read() if node.parts else NOTHING
            node.feedback = tuple(feedback.get(name, node.feedback))
            self.in_doubt.discard(name)
        return Reset(named, feedback, dropped)
