"""The public forms of what a history holds: states' outcomes, listings and the summary."""

from collections.abc import Iterable
from typing import Any

import attrs

from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord, StateStatus
from tricobbler._base.values import ErrorInfo, Usage
from tricobbler._store.history import History


@attrs.frozen
class StateResult:
    """How one state stands.

    `attempts` counts its attempts over the whole run, items and rounds included and workers not. `duration` is the
    seconds that its last attempt took or, with `for_each` or `repeat`, from its first to its last. `execution_id` names
    the attempt that gave its result or its error. `usage` covers all of its attempts, workers and instances.
    """

    status: StateStatus
    attempts: int
    error: ErrorInfo | None = None
    reason: str | None = None
    duration: float | None = None
    execution_id: str | None = attrs.field(default=None, repr=False)
    usage: Usage = attrs.field(default=Usage(), eq=False, repr=False)


def state_result(state: StateRecord) -> StateResult:
    """The outcome of one state."""
    current = [attempt for attempt in state.current_attempts if attempt.role != "worker"]
    error = state.error or state.last_failure
    telling = telling_attempt(state)
    duration = telling.duration if telling else None
    if current and (state.items is not None or (state.parts is not None and state.parts.rounds)):
        latest = [attempt for attempt in current if attempt.epoch == current[-1].epoch]
        duration = max(attempt.started + (attempt.duration or 0) for attempt in latest) - latest[0].started
    count = sum(attempt.role not in ("worker", "gather", "conclude") for attempt in state.attempts)
    execution_id = telling.execution_id if telling else None
    return StateResult(state.status, count, error, state.reason, duration, execution_id, state.tokens.as_usage())


def shown_status(status: str, run_status: str) -> str:
    """A state's or an item's status, except that nothing is running in a run that has crashed."""
    return "interrupted" if status == "running" and run_status == "crashed" else status


def telling_attempt(state: StateRecord) -> AttemptRecord | None:
    """The attempt that gave a state its result or its error, or else its latest."""
    error = state.error or state.last_failure
    current = (state.attempts[place] for place in reversed(range(state.withdrawn_attempts, len(state.attempts))))
    return state.result or next(
        (each for each in current if each.role != "worker" and error in (None, each.error)), None
    )


def has_failed_items(state: StateRecord) -> bool:
    """Whether it has succeeded although some of its items have failed."""
    return state.result is not None and state.parts is not None and any(item.error for item in state.parts.listed())


def rounds_of(history: History, state: StateRecord) -> int:
    """How many rounds a state without items has taken, or has begun."""
    last = next((each for each in reversed(state.current_attempts) if each.role != "worker"), None)
    if last is not None and last.role == "conclude" and last.error is None and "previous" in last.inputs:
        last = history.attempts[last.inputs["previous"]]
    elif last is not None and last.role == "conclude":
        return len(state.own_parts().rounds)
    return 0 if last is None or last.round is None else last.round + 1


def stage_of(history: History, attempt: AttemptRecord) -> str | None:
    """The stage of an attempt's state, unless that has left the manifest."""
    entry = history.instances[attempt.instance].outline.get(attempt.state)
    return entry.stage if entry else None


def summary(history: History, instance: InstanceRecord, status: str, names: Iterable[str]) -> dict[str, Any]:
    """Who passed, who failed and why. It holds nothing that depends on timing."""
    states = [summary_entry(instance, instance.states[name]) for name in names]
    return {"workflow": history.workflow, "status": status, "states": states}


def summary_entry(instance: InstanceRecord, state: StateRecord) -> dict[str, Any]:
    """One state in a summary."""
    error = state.error or state.last_failure
    return {
        "name": state.name,
        "stage": instance.outline[state.name].stage,
        "status": state.status,
        "reason": state.reason,
        "error": error and {"kind": error.kind, "type": error.type, "message": error.message},
    }


def listing_entry(history: History, attempt: AttemptRecord) -> dict[str, Any]:
    """An attempt without its contents."""
    return {
        "execution_id": attempt.execution_id,
        "stage": stage_of(history, attempt),
        "state": history.name_of(attempt),
        "agent_id": attempt.agent_id,
        "attempt": attempt.attempt,
        "role": attempt.role,
        "item": attempt.item,
        "parent": attempt.parent,
        "status": attempt.status,
        "succeed": attempt.status == "succeeded",
        "start_time": attempt.started,
        "duration_secs": attempt.duration,
        "inputs": dict(attempt.inputs),
        "read": list(attempt.read),
    } | rarer_facts(attempt)


def rarer_facts(attempt: AttemptRecord) -> dict[str, Any]:
    """Its `round`, the attempt that it is `within`, and what it was `cached_from`, if it has them."""
    known = {"round": attempt.round, "within": attempt.within, "cached_from": attempt.cached_from}
    return {key: value for key, value in known.items() if value is not None}
