"""The public forms of what a history holds: states' outcomes, listings and the summary."""

from collections.abc import Iterable
from typing import Any

import attrs

from tricobbler._base.records import AttemptRecord, StateStatus
from tricobbler._base.values import ErrorInfo, Usage
from tricobbler._store.history import History


@attrs.frozen
class StateResult:
    """How one state stands.

    `attempts` counts its attempts over the whole run, items included and workers not. `duration` is the seconds that
    its last attempt took or, with `for_each`, from its first item to its last. `execution_id` names the attempt that
    gave its result or its error. `usage` covers all of its attempts and workers.
    """

    status: StateStatus
    attempts: int
    error: ErrorInfo | None = None
    reason: str | None = None
    duration: float | None = None
    execution_id: str | None = attrs.field(default=None, repr=False)
    usage: Usage = attrs.field(default=Usage(), eq=False, repr=False)


def state_result(history: History, name: str) -> StateResult:
    """The outcome of one state."""
    state = history.states[name]
    current = [attempt for attempt in state.current_attempts if attempt.role != "worker"]
    error = state.error or state.last_failure
    telling = state.result or next((each for each in reversed(current) if error in (None, each.error)), None)
    duration = telling.duration if telling else None
    if current and state.items is not None:
        latest = [attempt for attempt in current if attempt.epoch == current[-1].epoch]
        duration = max(attempt.started + (attempt.duration or 0) for attempt in latest) - latest[0].started
    count = sum(attempt.role not in ("worker", "gather") for attempt in state.attempts)
    execution_id = telling.execution_id if telling else None
    return StateResult(state.status, count, error, state.reason, duration, execution_id, state.tokens.as_usage())


def stage_of(history: History, name: str) -> str | None:
    """A state's stage, unless it has left the manifest."""
    entry = history.outline.get(name)
    return entry.stage if entry else None


def summary(history: History, status: str, names: Iterable[str]) -> dict[str, Any]:
    """Who passed, who failed and why. It holds nothing that depends on timing."""
    states = []
    for name in names:
        state = history.states[name]
        error = state.error or state.last_failure
        states.append(
            {
                "name": name,
                "stage": history.outline[name].stage,
                "status": state.status,
                "reason": state.reason,
                "error": error and {"kind": error.kind, "type": error.type, "message": error.message},
            }
        )
    return {"workflow": history.workflow, "status": status, "states": states}


def listing_entry(history: History, attempt: AttemptRecord) -> dict[str, Any]:
    """An attempt without its contents."""
    return {
        "execution_id": attempt.execution_id,
        "stage": stage_of(history, attempt.state),
        "state": attempt.state,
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
    }
