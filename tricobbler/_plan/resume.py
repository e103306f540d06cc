"""What a resume withdraws before anything runs, and what it expects to run. `--dry-run` prints the same decision.

An outcome is withdrawn when it is named in `redo`, when its basis no longer holds, when its attachment is lost, or when
it is a failure that nothing has dealt with. Whatever rested on a withdrawn result falls with it. What rested on the
lack of a result is kept, and falls only if that state now succeeds.
"""

from collections import deque
from collections.abc import Collection, Mapping

import attrs

from tricobbler._base.basis import Basis
from tricobbler._base.ledger import Part
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import StateRecord
from tricobbler._base.text import listing, quote
from tricobbler._manifest.graph import Graph
from tricobbler._plan.failure_routes import failures_behind, has_failed, last_resort
from tricobbler._plan.messages import Reset
from tricobbler._plan.staleness import Definitions, Present, Waiver
from tricobbler._plan.standing import Followers

_NAMED_IN_REDO = "it is named in redo"
_LOST = "its attachment is damaged or missing"
_UNFINISHED = {
    "pending": "it has not finished yet",
    "running": "it was interrupted",
    "waiting": "it is waiting for an answer",
    "cancelled": "it was cancelled",
    "failed": "it failed",
    "skipped": "it was skipped",
}


@attrs.frozen
class Findings:
    """What the run's folder holds besides its journal."""

    lost: Collection[str] = ()
    """The execution ids whose attachments are damaged or missing."""
    answers: Mapping[str, Basis] = EMPTY
    """The basis of each stored answer."""


@attrs.frozen
class Request:
    """What the user asks of a resume."""

    redo: Collection[str] = ()
    keep_finished: bool = False

    @property
    def waiver(self) -> Waiver:
        """What its comparisons overlook."""
        return "edits" if self.keep_finished else "nothing"


@attrs.define
class Turn:
    """Why a state gets a turn, and what that costs in finished work."""

    reason: str
    is_certain: bool = True
    """False if it runs only should another state end differently this time."""
    loses_result: bool = False
    kept_items: Collection[str] = ()
    """The keys of its finished items that still stand."""
    redone_items: int = 0
    redone_workers: int = 0

    @property
    def repeats_work(self) -> bool:
        """Whether something that had succeeded is, or may be, done again."""
        return self.loses_result or self.redone_items > 0 or self.redone_workers > 0


@attrs.frozen
class Hold:
    """Why nothing may run until the user has decided about states that are not idempotent."""

    reason: str
    states: Mapping[str, str]
    """Each such state, with what a dry run says of it."""


@attrs.frozen
class Decision:
    """`turns` has every state that may run, in plan order."""

    turns: Mapping[str, Turn]
    reset: Reset
    hold: Hold | None
    is_edited: bool
    """Whether `keep_finished` would have saved some finished work."""


def decide(
    graph: Graph, definitions: Definitions, past: Mapping[str, StateRecord], findings: Findings, request: Request
) -> Decision:
    """Apply the rules to every state."""
    states = {name: past.get(name) or StateRecord(name) for name in graph.order}
    followers = Followers(states.values())

    def review(waiver: Waiver) -> _Review:
        return _Review(graph, states, followers, Present(graph, definitions, states, waiver), findings, request)

    actual = review(request.waiver)
    repeated = [name for name, turn in actual.turns.items() if turn.repeats_work]
    hold = _hold_for_cut_off(graph, states, actual.turns, request)
    once_only = [name for name in repeated if not graph.states[name].idempotent and name not in request.redo]
    if hold is None and once_only and not request.keep_finished:
        hold = _hold_for_helpers(once_only, actual.turns, review("helpers").turns)
    is_edited = bool(repeated) and not request.keep_finished and _costs_more(actual.turns, review("edits").turns)
    return Decision(actual.turns, actual.reset, hold, is_edited)


def _costs_more(turns: Mapping[str, Turn], otherwise: Mapping[str, Turn]) -> bool:
    return any(_repeats_more(turn, otherwise.get(name)) for name, turn in turns.items())


def _repeats_more(turn: Turn, otherwise: Turn | None) -> bool:
    if otherwise is None:
        return turn.repeats_work
    if turn.loses_result and not otherwise.loses_result:
        return True
    if turn.loses_result and turn.is_certain and not otherwise.is_certain:
        return True
    return turn.redone_items > otherwise.redone_items or turn.redone_workers > otherwise.redone_workers


def _hold_for_cut_off(
    graph: Graph, states: Mapping[str, StateRecord], turns: Mapping[str, Turn], request: Request
) -> Hold | None:
    once_only = [name for name in turns if not graph.states[name].idempotent and name not in request.redo]
    cut_off = [name for name in once_only if states[name].was_cut_off]
    if not cut_off:
        return None
    what = "was interrupted, killed or out of time, and is not idempotent"
    reason = f"{listing(cut_off)} {what}; check what it did, then name it in redo (--redo)"
    return Hold(reason, dict.fromkeys(cut_off, f"it {what}, so nothing runs until it is named in redo"))


def _hold_for_helpers(once_only: list[str], turns: Mapping[str, Turn], otherwise: Mapping[str, Turn]) -> Hold | None:
    held = [name for name in once_only if _repeats_more(turns[name], otherwise.get(name))]
    if not held:
        return None
    fix = "name it in redo (--redo) to repeat it, or pass --keep-finished to keep it"
    otherwise_certain = {name for name, turn in otherwise.items() if turn.is_certain}
    edited = next((name for name, turn in turns.items() if turn.is_certain and name not in otherwise_certain), held[0])
    cause = f"an edit would repeat it ({quote(edited)}: {turns[edited].reason})"
    reason = f"{listing(held)} has finished work and is not idempotent, but {cause}; {fix}"
    return Hold(reason, {name: f"{turns[name].reason}; it is not idempotent, so {fix}" for name in held})


class _Review:
    """One pass of the rules, under one waiver. It changes no record."""

    def __init__(
        self,
        graph: Graph,
        states: Mapping[str, StateRecord],
        followers: Followers,
        present: Present,
        findings: Findings,
        request: Request,
    ) -> None:
        self._graph = graph
        self._states = states
        self._followers = followers
        self._present = present
        self._findings = findings
        self._request = request
        # In this order, each state gets the weightiest of its reasons.
        new_work = self._spread(self._new_work())
        lost = self._spread({name: _LOST for name, state in states.items() if state.result_id in findings.lost})
        unfinished = self._unfinished()
        retried = self._spread({name: why for name, why in unfinished.items() if states[name].outcome})
        certain = unfinished | retried | lost | new_work
        self._dropped: dict[str, list[str]] = {}
        self.turns = self._turns(certain, self._only_if(certain))
        withdrawn = {name: certain[name] for name in self.turns if name in present.withdrawn and states[name].basis}
        self.reset = Reset(withdrawn, EMPTY, self._dropped, same_work=list(lost), void_answers=self._void_answers(lost))

    def _spread(self, seeds: Mapping[str, str]) -> dict[str, str]:
        new = {name: why for name, why in seeds.items() if name not in self._present.withdrawn}
        return self._followers.spread(new, self._present)

    def _new_work(self) -> dict[str, str]:
        reasons = {}
        for name in self._states:
            if name in self._request.redo:
                reasons[name] = _NAMED_IN_REDO
            elif reason := self._present.why_outcome_is_stale(name):
                reasons[name] = reason
        return reasons

    def _unfinished(self) -> dict[str, str]:
        reasons = {}
        for name, state in self._states.items():
            if state.outcome is None:
                reasons[name] = self._why_unfinished(state)
            elif state.outcome.cause == "failure" and self._graph.states[name].critical:
                # A resume never walks past a critical state, even if what stopped it has a handler.
                for other in failures_behind(self._graph, self._states, name):
                    reasons[other] = _UNFINISHED[self._states[other].status]
            elif state.outcome.cause == "answer" or (state.status == "failed" and not self._is_handled(name)):
                reasons[name] = self._why_unfinished(state)
        return reasons

    def _why_unfinished(self, state: StateRecord) -> str:
        if state.feedback:
            return f"it has feedback from {quote(state.feedback[0].state)} to act on"
        if state.last_failure and state.name in self._graph.repairs:
            return f"it failed, and a repair from {quote(self._graph.repairs[state.name])} comes first"
        if state.status == "pending" and state.was_cut_off:
            return _UNFINISHED["running"]
        return _UNFINISHED[state.status]

    def _is_handled(self, name: str) -> bool:
        handler = last_resort(self._graph, self._states, name)
        if handler is None or self._states[handler].status == "skipped":
            return False
        return bool(self._states[handler].basis)  # It has succeeded, or has begun.

    def _only_if(self, certain: Collection[str]) -> dict[str, str]:
        """The states that stand for now, but rest on one that may end differently."""
        reasons: dict[str, str] = {}
        queue = deque(name for name in self._states if name in certain)
        while queue:
            source = queue.popleft()
            for name in self._followers.of(source):
                if name in certain or name in reasons or not self._could_fall_with(name, source):
                    continue
                is_told = has_failed(self._states, source) and source in self._graph.handles.get(name, ())
                reasons[name] = (
                    f"only if {quote(source)} runs again and {'ends differently' if is_told else 'succeeds'}"
                )
                queue.append(name)
        return reasons

    def _could_fall_with(self, name: str, source: str) -> bool:
        return source in self._graph.states and self._graph.precedes(source, name)

    def _turns(self, certain: Mapping[str, str], only_if: Mapping[str, str]) -> dict[str, Turn]:
        turns = {}
        for name, state in self._states.items():
            if name not in certain and name not in only_if:
                self._drop(state, self._lost_parts(state))
                continue
            turn = turns[name] = Turn(certain.get(name) or only_if[name], is_certain=name in certain)
            policy = self._graph.states[name]
            # Gathering a list again costs nothing: what counts is its items.
            turn.loses_result = state.result is not None and policy.for_each is None
            if state.parts is not None:
                self._count_parts(state, turn)
        return turns

    def _lost_parts(self, state: StateRecord) -> list[str]:
        if state.parts is None or not self._findings.lost:
            return []
        parts = state.parts.items | state.parts.workers
        return [key for key, part in parts.items() if part.execution_id in self._findings.lost]

    def _drop(self, state: StateRecord, keys: list[str]) -> None:
        if keys:
            self._dropped[state.name] = keys

    def _is_afresh(self, state: StateRecord) -> bool:
        """Whether `redo` means all of its items and workers, and not only what is unfinished."""
        if state.name not in self._request.redo or self._request.keep_finished:
            return False
        if not self._graph.states[state.name].idempotent and state.was_cut_off:
            return False  # The redo is what lets the resume go on at all.
        return state.status in ("succeeded", "failed")

    def _count_parts(self, state: StateRecord, turn: Turn) -> None:
        parts = state.own_parts()
        dropped = parts.keys() if self._is_afresh(state) else self._lost_parts(state)
        self._drop(state, dropped)
        gone = set(dropped)
        verdicts: dict[Basis, bool] = {}

        def stands(key: str, part: Part) -> bool:
            if part.basis not in verdicts:
                verdicts[part.basis] = self._present.why_stale(state.name, part.basis) is None
            return key not in gone and verdicts[part.basis]

        succeeded = {key: part for key, part in parts.items.items() if part.error is None}
        turn.kept_items = {key for key, part in succeeded.items() if stands(key, part)}
        listed = succeeded.keys() - (parts.unlisted or ())
        turn.redone_items = len(listed.difference(turn.kept_items)) if turn.is_certain else len(listed)
        turn.redone_workers = sum(not stands(key, part) for key, part in parts.workers.items() if part.error is None)

    def _void_answers(self, lost: Mapping[str, str]) -> list[str]:
        void = []
        for name in self.turns:
            if self._graph.states[name].wait is None:
                continue
            state = self._states[name]
            answer = self._findings.answers.get(name)
            is_asked_anew = name in self._present.withdrawn and state.status != "skipped" and lost.get(name) != _LOST
            is_stale = answer is not None and self._present.why_stale(name, answer) is not None
            if is_asked_anew or is_stale or name in self._request.redo:
                void.append(name)
        return void
