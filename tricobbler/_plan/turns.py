"""Groups and turns: when a state's turn comes, and whether it then keeps its outcome, is skipped or begins."""

from collections import deque
from collections.abc import Collection, Mapping, Sequence

from tricobbler._base.basis import Basis, Fingerprint
from tricobbler._base.ledger import SkipCause, StateOutcome, skip_basis, turn_basis
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import FORMAT
from tricobbler._base.text import quote
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._manifest.graph import Graph
from tricobbler._plan.board import Board
from tricobbler._plan.failure_routes import has_failed
from tricobbler._plan.messages import Reset, Settle
from tricobbler._plan.nodes import SETTLING, Job, Node, slot_name
from tricobbler._plan.staleness import Definitions, Present
from tricobbler._plan.standing import Followers


class Turns:
    """One group is open at a time, and a state's turn comes when its dependencies have settled."""

    def __init__(
        self,
        graph: Graph,
        nodes: Mapping[str, Node],
        definitions: Definitions,
        present: Present,
        board: Board,
        wanted: Collection[str] | None,
    ) -> None:
        self._wanted = wanted
        """The states that may begin, unless all may."""
        self.group = -1
        self.to_repair: dict[str, ErrorInfo] = {}
        """The states that have failed and wait for a repair, each with its error."""
        self.unhandled: dict[str, None] = {}
        """The failures that no handler takes."""
        self.critical: Node | None = None
        """A critical state that has failed, or was skipped for a failure."""
        self._graph = graph
        self._nodes = nodes
        self._definitions = definitions
        self._present = present
        self._board = board
        self._due: deque[Node] = deque()
        self._ended_by: str | None = None
        self._finals = [node for node in nodes.values() if node.policy.final]
        self._followers = Followers(nodes.values())

    def open_group(self, group: int) -> None:
        """Let the states of a group take their turns."""
        self.group = group
        nodes = [self._nodes[name] for name in self._graph.groups[group]]
        if self._finals:
            stage = nodes[0].policy.stage
            finals = (node for node in self._finals if node.policy.stage == stage and node.group < group)
            self._ended_by = next((node.name for node in finals if node.status == "succeeded"), None)
        for node in nodes:
            if node.status == "pending":
                node.unmet = 0
                for need in self._graph.needs[node.name]:
                    if not self._nodes[need].is_settled:
                        node.unmet += 1
                if not node.unmet:
                    self._due.append(node)

    def take_next(self) -> bool:
        """Give one state its turn. False if none is due."""
        if not self._due:
            return False
        node = self._due.popleft()
        if node.outcome is not None and (reason := self._present.why_outcome_is_stale(node.name)):
            self._withdraw({node.name: reason})
        if node.outcome is not None:
            self._arrive(node, node.outcome)
        elif "" in node.to_set:
            node.told, node.has_attempted = (), False
            node.move("begin")
            self._board.slots.push(Job(node, "set"))
        elif self._ended_by is not None:
            self.skip(node, f"the final state {quote(self._ended_by)} ended the stage", "final", by=self._ended_by)
        elif node.name not in self.to_repair and (self._wanted is None or node.name in self._wanted):
            self._skip_or_begin(node)
        return True

    def _skip_or_begin(self, node: Node) -> None:
        policy = node.policy
        handled = self._graph.handles.get(node.name, ())
        if handled and not any(has_failed(self._nodes, name) for name in handled):
            self.skip(node, "nothing that it handles has failed", "handler")
            return
        missing: list[str] = []
        for source in policy.depends_on.values():
            if not source.optional and not self._is_met(source.states, handled):
                missing += source.states
        if missing:
            self._skip_for(node, missing)
            return
        node.told = self._failures_for(node, handled) if handled else node.feedback
        node.has_attempted = False
        node.move("begin")
        if policy.when is None and policy.for_each is None and policy.wait is None:
            self._board.slots.push(Job(node, "agent", slot_name(policy)))
        else:
            self._board.slots.push(Job(node, "evaluate"))

    def _is_met(self, choices: Collection[str], handled: Collection[str]) -> bool:
        for name in choices:  # noqa: SIM110 - It runs for each dependency, and a generator costs more.
            if self._nodes[name].status == "succeeded" or name in handled:
                return True
        return False

    def _skip_for(self, node: Node, missing: list[str]) -> None:
        failures = [name for name in missing if (outcome := self._nodes[name].outcome) and outcome.is_failure]
        culprit = (failures or missing)[0]
        what = "failed" if has_failed(self._nodes, culprit) else "was skipped"
        self.skip(node, f"its dependency {quote(culprit)} {what}", "failure" if failures else "dependency")

    def _failures_for(self, handler: Node, handled: Collection[str]) -> tuple[Feedback, ...]:
        told = []
        for name in handled:
            outcome = self._nodes[name].outcome
            if outcome is not None and outcome.failure_message is not None:
                told.append(Feedback(name, outcome.failure_message))
        return (*told, *(each for each in handler.feedback if each.state not in handled))

    # Outcomes

    def basis_at_turn(self, node: Node) -> Basis:
        """What the state rests on, apart from anything that its attempts have read."""
        return turn_basis(self._nodes, self._graph.sources(node.name), self._fingerprint(node))

    def _fingerprint(self, node: Node) -> Fingerprint:
        fingerprint = self._definitions.fingerprint(node.name, "state", "", FORMAT)
        if fingerprint is None:
            raise node.broken("has no definition")
        return fingerprint

    def skip(
        self, node: Node, reason: str, cause: SkipCause, by: str | None = None, error: ErrorInfo | None = None
    ) -> None:
        """Settle a state as skipped."""
        outcome = StateOutcome("skipped", None, reason, error, cause, by)
        self.to_repair.pop(node.name, None)
        self.settle(
            node, outcome, skip_basis(self._nodes, self._graph.sources(node.name), self._fingerprint(node), outcome)
        )
        if cause == "failure" and node.policy.critical:
            self.critical = node
        for name in self._graph.handles.get(node.name, ()):
            if cause != "answer" and has_failed(self._nodes, name):
                self.unhandled[name] = None

    def fail(self, node: Node, outcome: StateOutcome, basis: Basis) -> None:
        """Settle a state as failed."""
        self.settle(node, outcome, basis)
        if node.policy.critical:
            self.critical = node
        elif self._graph.handler_of(node.name) is None:
            self.unhandled[node.name] = None

    def settle(self, node: Node, outcome: StateOutcome, basis: Basis) -> None:
        """Give a state a new outcome. What had rested on its ending otherwise is withdrawn."""
        node.settle(outcome, basis)
        self._board.out.append(
            Settle(node.name, outcome.status, outcome.reason, outcome.error, outcome.cause, outcome.by)
        )
        if stale := self._followers.stale_after(node.name, self._present):
            self._withdraw(stale)
        self._arrive(node, outcome)

    def _arrive(self, node: Node, outcome: StateOutcome) -> None:
        node.fan_out = None
        node.move(SETTLING[outcome.status])
        for name in self._graph.dependents[node.name]:
            dependent = self._nodes[name]
            if dependent.group == self.group and dependent.status == "pending":
                dependent.unmet -= 1
                if not dependent.unmet:
                    self._due.append(dependent)

    # Going back

    def go_back(
        self,
        seeds: Mapping[str, str],
        afresh: Collection[str] = (),
        feedback: Mapping[str, Sequence[Feedback]] = EMPTY,
    ) -> list[Node]:
        """Withdraw the seeds and what rests on them, and open the earliest of their groups again.

        States in `afresh` reuse no item, round, worker or instance. Gives the states that were withdrawn.
        Nothing may be running.
        """
        first = min(self._nodes[name].group for name in seeds)
        for group in self._graph.groups[first : self.group + 1]:
            for name in group:
                if self._nodes[name].is_settled:
                    self._nodes[name].move("put back")
        self._followers = Followers(self._nodes.values())
        for name, told in feedback.items():
            self._nodes[name].feedback = tuple(told)
        withdrawn = self._withdraw(seeds, afresh, feedback)
        self.open_group(first)
        return withdrawn

    def _withdraw(
        self,
        seeds: Mapping[str, str],
        afresh: Collection[str] = (),
        feedback: Mapping[str, Sequence[Feedback]] = EMPTY,
    ) -> list[Node]:
        reasons = self._followers.spread(seeds, self._present)
        self._present.withdrawn.clear()  # From here on, the ledgers say so themselves.
        nodes = [self._nodes[name] for name in reasons]
        dropped = {}
        void_answers = []
        void_instances = []
        for node in nodes:
            if node.status != "pending":
                raise node.broken("is withdrawn after its turn")
            is_skip = node.outcome is not None and node.outcome.status == "skipped"
            if node.policy.wait is not None and not is_skip:
                void_answers.append(node.name)
            # After a repair the same list may name files that were mended, so each item is checked again.
            is_list_repaired = bool(feedback) and any(need in reasons for need in self._graph.needs[node.name])
            if node.parts is not None and (node.name in afresh or is_list_repaired):
                dropped[node.name] = node.parts.keys()
                node.parts.drop(dropped[node.name])
            if node.name in afresh or (is_list_repaired and node.policy.for_each is not None):
                void_instances.append(node.name)
            node.withdraw()
            self.unhandled.pop(node.name, None)
            self.to_repair.pop(node.name, None)
        self._board.out.append(
            Reset(reasons, feedback, dropped, void_answers=void_answers, void_instances=void_instances)
        )
        return nodes
