"""An attempt's conversation on record, and the earlier ones that it may take up."""

import os
from collections.abc import Iterator
from typing import Any

from tricobbler._base.basis import ABOUT_GIVEN, Basis
from tricobbler._base.failures import failure
from tricobbler._base.ledger import base_of, round_key
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.text import dollars
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.given import LAST_ROUND
from tricobbler._store import layout, lines

Entries = list[dict[str, Any]]


class Conversations:
    """For any kind of agent that converses."""

    def __init__(self, attempt: Attempt) -> None:
        self._attempt = attempt
        self._owner = attempt.services.owner
        self._own = attempt.record

    @property
    def keeps_turns(self) -> bool:
        """Whether its state, or one round it, has `keep_turns`."""
        given = self._attempt.scope.given
        return bool(self._attempt.policy.parameters.get("keep_turns", given is not None and given.keeps_turns))

    @property
    def is_repair(self) -> bool:
        """Whether a later state has rejected its state's last result."""
        return self._own.role != "worker" and bool(self._attempt.state.feedback)

    def save(self, entries: Entries, is_first: bool) -> None:
        """Add to the conversation that is kept beside the log."""
        self._attempt.services.log.guarded(self._owner.add_to_transcript, self._own.execution_id, entries, is_first)

    def earlier(self) -> Iterator[tuple[AttemptRecord, Entries]]:
        """The earlier attempts at the same work, the latest first, each with its conversation."""
        own = self._own
        for record in reversed(self._attempt.state.attempts) if own.attempt else ():
            if record.part == own.part and record is not own and self._follows(record) == self._follows(own):
                yield record, self._owner.transcript(record.execution_id)

    def _follows(self, record: AttemptRecord) -> str | None:
        """The result of the round before the one that an attempt is in. A conversation after another is not this."""
        while record.round is None and record.within is not None:
            record = self._owner.history.attempts[record.within]
        return record.inputs.get("previous") if record.round is not None else None

    def of_dependency(self, state: str) -> tuple[AttemptRecord | None, Entries]:
        """The conversation that gave a dependency its result. It is contents, so it comes through the access view."""
        result = self._attempt.scope.instance.states[state].result
        return result, self._leading_to(self._attempt.view.open(result.execution_id)) if result else []

    def of_last_round(self) -> tuple[AttemptRecord | None, Entries]:
        """The conversation of the same work in the last round that had one. Taking it goes on record."""
        attempt = self._attempt
        if self._own.round:
            record: AttemptRecord | None = self._owner.history.attempts[self._own.inputs["previous"]]
        else:
            record = self._in_an_earlier_instance()
            if attempt.scope.given is not None:
                attempt.rest_on(*attempt.scope.given.facts(LAST_ROUND))
        return record, self._leading_to(record) if record else []

    def _leading_to(self, result: AttemptRecord) -> Entries:
        """The conversation behind a result. A value that was set stands in it for the answer that it replaced."""
        if result.role != "set":
            return self._owner.conversation(result)
        attempts = self._owner.history.state_of(result).attempts
        for replaced in reversed(attempts[: attempts.index(result)]):
            entries = self._owner.conversation(replaced) if replaced.part == result.part else []
            if asked := [place for place, entry in enumerate(entries) if "work" in entry]:
                answer = {"role": "assistant", "content": self._owner.texts(result)["text"]}
                return [*entries[: asked[-1] + 1], {"message": answer, "finish_reason": "stop"}]
        self._attempt.warn("it was to go on from a conversation, but that result was set before there was one")
        return []

    def _in_an_earlier_instance(self) -> AttemptRecord | None:
        instance, way_down = self._attempt.scope.instance, []
        while instance.round is None:
            if instance.parent is None:
                return None
            way_down.append((instance.state, instance.key))
            instance = instance.parent
        assert instance.parent is not None
        rounds = instance.parent.states[instance.state].instances or {}
        for number in reversed(range(instance.round)):
            earlier = rounds.get(round_key(base_of(instance.key), number))
            for state, key in reversed(way_down):
                earlier = _inner(earlier, state, key)
            if record := self._result_in(earlier):
                return record
        return None

    def _result_in(self, instance: InstanceRecord | None) -> AttemptRecord | None:
        state = instance.states.get(self._own.state) if instance else None
        if state is None or state.result is None or self._own.role == "worker":
            return None
        if self._own.item is None:
            return state.result
        item = state.own_parts().items.get(base_of(self._own.part))
        return self._owner.history.attempts.get(item.execution_id or "") if item and item.error is None else None

    def is_claimed(self, holder: str) -> bool:
        """Whether an attempt has gone on in the session that another program keeps for that one."""
        return os.path.exists(self._owner.file(holder, layout.CLAIM))

    def claim(self, holder: str) -> None:
        """This attempt goes on in that session, which then holds more than that attempt's transcript does."""
        layout.write_file(self._owner.file(holder, layout.CLAIM), self._own.execution_id.encode())

    def stands(self, basis: Basis) -> bool:
        """Whether earlier work of this state that rests on `basis` may be taken up again."""
        return self._attempt.scope.why_stale(self._own.state, basis, self._own.item) is None

    def take_up(self, earlier: AttemptRecord, what: str = "continuing the conversation") -> None:
        """Put on record that this attempt takes up that one's conversation, and so all that it holds."""
        attempt = self._attempt
        attempt.append(lines.ContinuesLine(id=self._own.execution_id, earlier=earlier.execution_id))
        if (given := attempt.scope.given) is not None:
            names = {fact.name for fact in earlier.basis if fact.kind in ABOUT_GIVEN}
            attempt.rest_on(*(fact for name in names for fact in given.facts(name)))
        attempt.write_log(f"{what} of {earlier.execution_id}")


def _inner(instance: InstanceRecord | None, state: str, key: str) -> InstanceRecord | None:
    record = instance.states.get(state) if instance else None
    inner = (record.instances or {}).get(key) if record else None
    return inner if inner is not None and inner.is_current else None


def refuse_if_offline(attempt: Attempt) -> None:
    """Call it before a model is asked. Raises AttemptFailed."""
    if attempt.services.is_offline:
        what = "no answer to this request is in the cache" if attempt.cache else "this state is not cached"
        fix = (
            "run once with --cache in place of --offline"
            if attempt.cache
            else "give it cache: true, and run once without --offline"
        )
        raise failure("exception", "Offline", f"the run is offline, and {what}; {fix}", "fatal", retryable=False)


def spent_budget(attempt: Attempt) -> str | None:
    """Why no model may be asked, if a budget is spent."""
    execution, history = attempt.services.execution, attempt.services.owner.history
    if execution.max_tokens is not None and history.spent.budget_tokens >= execution.max_tokens:
        return f"the token budget of {execution.max_tokens:,} is spent; raise execution.max_tokens"
    if execution.max_cost is not None and round(history.spent.budget_dollars, 12) >= execution.max_cost:
        return f"the budget of {dollars(execution.max_cost)} is spent; raise execution.max_cost"
    return None
