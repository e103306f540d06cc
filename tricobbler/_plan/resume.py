"""What a resume withdraws before anything runs, and what it expects to run. `--dry-run` prints the same decision.

An outcome is withdrawn when it is named in `redo`, when its basis no longer holds, when its attachment is lost, or when
it is a failure that nothing has dealt with. Whatever rested on a withdrawn result falls with it. What rested on the
lack of a result is kept, and falls only if that state now succeeds.

The same rules hold inside each instance. A resume looks into them all at once, and each is looked at again as it is
entered, when what it is given is known.
"""

from collections import deque
from collections.abc import Collection, Iterator, Mapping

from tricobbler._base.inner_names import names_inside
from tricobbler._base.ledger import Part, Parts, base_of, round_key
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import InstanceRecord, StateRecord
from tricobbler._base.text import quote
from tricobbler._plan.decision import (
    AFRESH,
    Decision,
    Findings,
    Request,
    Turn,
    costs_more,
    hold_for_cut_off,
    hold_for_helpers,
)
from tricobbler._plan.failure_routes import failures_behind, has_failed, last_resort
from tricobbler._plan.messages import Reset
from tricobbler._plan.staleness import LOST, NAMED_IN_REDO, Definitions, Present, Waiver
from tricobbler._plan.standing import Followers

_UNFINISHED = {
    "pending": "it has not finished yet",
    "running": "it was interrupted",
    "waiting": "it is waiting for an answer",
    "cancelled": "it was cancelled",
    "failed": "it failed",
    "skipped": "it was skipped",
}


def decide(definitions: Definitions, findings: Findings, request: Request) -> Decision:
    """Apply the rules to every state of the top level or of one instance, and of the instances inside that."""

    def turns_under(waiver: Waiver) -> dict[str, Turn]:
        return dict(_Review(definitions, findings, request, waiver).all_turns())

    actual = _Review(definitions, findings, request, request.waiver)
    turns = dict(actual.all_turns())
    repeated = [name for name, turn in turns.items() if turn.repeats_work]
    hold = hold_for_cut_off(turns)
    once_only = [name for name in repeated if turns[name].needs_leave]
    if hold is None and once_only and not request.keep_finished:
        hold = hold_for_helpers(once_only, turns, turns_under("helpers"))
    is_edited = bool(repeated) and not request.keep_finished and costs_more(turns, turns_under("edits"))
    return Decision(turns, dict(actual.all_resets()), hold, is_edited)


class _Review:
    """One pass of the rules over one instance, under one waiver. It changes no record."""

    def __init__(self, definitions: Definitions, findings: Findings, request: Request, waiver: Waiver) -> None:
        self._definitions = definitions
        self._graph = definitions.graph
        self._record = definitions.record
        self._findings = findings
        self._request = request
        self._waiver = waiver
        past = self._record.states
        states = self._states = {name: past.get(name) or StateRecord(name) for name in self._graph.order}
        self._followers = Followers(states.values())
        present = self._present = Present(definitions, states, waiver)
        present.redo, present.lost, present.doomed = request.redo, findings.lost, request.doomed
        present.reopened = findings.reopened
        # In this order, each state gets the weightiest of its reasons.
        new_work = self._spread(self._new_work())
        lost = self._spread({name: LOST for name, state in states.items() if state.result_id in findings.lost})
        unfinished = self._unfinished()
        retried = self._spread({name: why for name, why in unfinished.items() if states[name].outcome})
        certain = unfinished | retried | lost | new_work
        self._dropped: dict[str, list[str]] = {}
        self._inner: dict[str, list[_Review]] = {}
        self._idle: list[_Review] = []
        """Of instances that will not be entered, but must not forget a redo or a lost attachment."""
        self._turns = self._all_of(certain, self._only_if(certain))
        withdrawn = {name: certain[name] for name in self._turns if name in present.withdrawn and states[name].basis}
        afresh = [name for name in self._turns if states[name].instances and self._is_afresh(states[name])]
        self._reset = Reset(withdrawn, EMPTY, self._dropped, list(lost), self._void_answers(lost), afresh)

    def all_turns(self) -> Iterator[tuple[str, Turn]]:
        """Each state that may run, followed by those in its instances, as the whole run names them."""
        for name, turn in self._turns.items():
            yield self._record.name_of(name), turn
            for review in self._inner.get(name, ()):
                yield from review.all_turns()

    def all_resets(self) -> Iterator[tuple[int, Reset]]:
        """What to withdraw, by the number of the instance."""
        yield self._record.number, self._reset
        for review in (*(review for reviews in self._inner.values() for review in reviews), *self._idle):
            yield from review.all_resets()

    def _spread(self, seeds: Mapping[str, str]) -> dict[str, str]:
        new = {name: why for name, why in seeds.items() if name not in self._present.withdrawn}
        return self._followers.spread(new, self._present)

    def _new_work(self) -> dict[str, str]:
        reasons = {}
        for name in self._states:
            if name in self._request.redo:
                reasons[name] = NAMED_IN_REDO
            elif reopening := self._findings.reopened.get((self._record.number, name)):
                reasons[name] = reopening.reason
            elif self._request.void is not None:
                reasons[name] = self._request.void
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

    def _all_of(self, certain: Mapping[str, str], only_if: Mapping[str, str]) -> dict[str, Turn]:
        turns = {}
        for name, state in self._states.items():
            kept: Collection[str] | None = None
            if name in certain or name in only_if:
                turn = turns[name] = self._turn(state, certain.get(name) or only_if[name], name in certain)
                if "" not in self._set_parts(state):  # Otherwise nothing of it runs.
                    standing = self._count_parts(state, turn) if state.parts is not None else ()
                    kept = standing if name in certain else None
            else:
                self._drop(state, self._lost_parts(state))
            if state.instances:
                self._look_inside(state, state.instances, kept)
        return turns

    def _turn(self, state: StateRecord, reason: str, is_certain: bool) -> Turn:
        policy = self._graph.states[state.name]
        pattern = self._record.pattern_of(state.name) if self._record.parent else None
        if "" in self._set_parts(state):
            return Turn(reason, is_certain, pattern=pattern)
        # Gathering a list, ending a loop or leaving an instance again costs nothing: what counts is inside.
        is_whole = policy.for_each is None and policy.repeat is None and "" not in (state.instances or ())
        needs_leave = not policy.idempotent and state.name not in self._request.redo
        return Turn(
            reason,
            is_certain,
            loses_result=state.result is not None and is_whole,
            needs_leave=needs_leave,
            was_cut_off=needs_leave and state.was_cut_off,
            pattern=pattern,
        )

    def _set_parts(self, state: StateRecord) -> Collection[str]:
        """The parts that take a value which this resume sets, or which an earlier one did and never came to."""
        reopening = self._findings.reopened.get((self._record.number, state.name))
        earlier = () if state.name in self._request.redo else state.set_files or ()
        return [*earlier, *reopening.set_parts] if reopening else earlier

    def _look_inside(
        self, state: StateRecord, instances: Mapping[str, InstanceRecord], kept: Collection[str] | None
    ) -> None:
        """`kept` are the keys of the parts that stand, or None unless the state is certain to get a turn."""
        for instance in sorted(instances.values(), key=lambda each: each.numbers):
            definitions = self._definitions.inside(instance)
            if definitions is None:
                continue
            redo = names_inside(self._request.redo, self._graph.states, instance)
            if kept is not None and instance.is_current and not _is_among(instance, kept):
                void, doomed = self._why_void(state, instance), self._doomed(instance, kept)
                request = Request(redo, self._request.keep_finished, void, doomed)
                review = _Review(definitions, self._findings, request, self._waiver)
                self._inner.setdefault(state.name, []).append(review)
            elif (redo or self._findings.lost or self._findings.reopened) and self._present.why_inside_is_stale(
                instance, "edits"
            ):
                request = Request(redo, self._request.keep_finished)
                self._idle.append(_Review(definitions, self._findings, request, "edits"))

    def _why_void(self, state: StateRecord, instance: InstanceRecord) -> str | None:
        if instance.is_void or self._is_afresh(state):
            return AFRESH
        rerun = (name for name in self._definitions.ordering(instance) if name in self._present.withdrawn)
        name = next((name for name in rerun if self._states[name].result is not None), None)
        return name and f"it comes after {quote(self._record.name_of(name))}, which runs again"

    def _doomed(self, instance: InstanceRecord, kept: Collection[str]) -> set[str]:
        """The names that an instance is sure to be given new values under."""
        depends_on, withdrawn = self._graph.states[instance.state].depends_on, self._present.withdrawn
        falling = set(self._request.doomed).difference(depends_on)
        for name, source in depends_on.items():
            taken = next((each for each in source.states if self._states[each].result is not None), None)
            if taken in withdrawn:
                falling.add(name)
        if instance.round is not None:
            falling.discard("previous")
            if instance.round and round_key(base_of(instance.key), instance.round - 1) not in kept:
                falling.add("previous")
        return {name for name, behind in self._definitions.behind(instance).items() if not falling.isdisjoint(behind)}

    def _lost_parts(self, state: StateRecord) -> list[str]:
        if state.parts is None or not self._findings.lost:
            return []
        return [key for key, part in state.parts.all().items() if part.execution_id in self._findings.lost]

    def _drop(self, state: StateRecord, keys: list[str]) -> None:
        if keys:
            self._dropped[state.name] = keys

    def _is_afresh(self, state: StateRecord) -> bool:
        """Whether `redo` means all of its items, rounds, workers and instances, and not only what is unfinished."""
        if self._request.void is not None:
            return True
        if state.name not in self._request.redo or self._request.keep_finished:
            return False
        if not self._graph.states[state.name].idempotent and state.was_cut_off:
            return False  # The redo is what lets the resume go on at all.
        return state.status in ("succeeded", "failed")

    def _count_parts(self, state: StateRecord, turn: Turn) -> set[str]:
        """Gives the keys of the parts that stand."""
        parts = state.own_parts()
        dropped = parts.keys() if self._is_afresh(state) else [*self._lost_parts(state), *self._set_parts(state)]
        self._drop(state, dropped)
        gone, judge = set(dropped), self._present.judge_of_parts(state.name)

        def stands(key: str, part: Part | None, index: int | None = None) -> bool:
            return part is not None and part.error is None and key not in gone and judge(part.basis, index)

        items = {key for key, part in parts.items.items() if stands(key, part)}
        workers = {key for key, part in parts.workers.items() if stands(key, part)}
        rounds = set(_unbroken_rounds(parts, {key for key, part in parts.rounds.items() if stands(key, part)}))
        turn.kept_items = items
        turn.keeps_item = lambda key, index: stands(key, parts.items.get(key), index)
        listed = {key for key, part in parts.items.items() if part.error is None}
        listed = listed.difference(parts.unlisted or (), self._set_parts(state))
        if not state.instances or parts.workers:  # Otherwise the states inside tell what is repeated.
            turn.redone_items = len(listed - items) if turn.is_certain else len(listed)
            if state.outcome is None and (stale := min(listed - items - gone, default=None)):
                turn.why_redone = self._present.why_stale(state.name, parts.items[stale].basis)
            turn.redone_workers = sum(part.error is None for part in parts.workers.values()) - len(workers)
        if parts.rounds and not state.instances:
            turn.redone_items = 0
            finished = [key for key, part in parts.rounds.items() if part.error is None]
            counted = [key for key in finished if base_of(key) not in (parts.unlisted or ())]
            turn.redone_rounds = sum(key not in rounds or not turn.is_certain for key in counted)
        return items | workers | rounds

    def _void_answers(self, lost: Mapping[str, str]) -> list[str]:
        void = []
        for name in self._turns:
            if self._graph.states[name].wait is None:
                continue
            state = self._states[name]
            answer = self._findings.answer(self._record, name)
            is_asked_anew = name in self._present.withdrawn and state.status != "skipped" and lost.get(name) != LOST
            is_stale = answer is not None and self._present.why_stale(name, answer) is not None
            has_lost_round = name in self._dropped  # The stored answer would be taken for an earlier round's.
            if is_asked_anew or is_stale or has_lost_round or name in self._request.redo:
                void.append(name)
        return void


def _unbroken_rounds(parts: Parts, standing: Collection[str]) -> Iterator[str]:
    """A round is given the last one's result, so it is kept only if all before it are."""
    for base in {base_of(key) for key in parts.rounds}:
        number = 0
        while (key := round_key(base, number)) in standing:
            yield key
            number += 1


def _is_among(instance: InstanceRecord, kept: Collection[str]) -> bool:
    """Whether an instance's own part is kept, or the whole item that it is a round of."""
    return instance.key in kept or (instance.round is not None and base_of(instance.key) in kept)
