"""What a resume runs, and why.

A succeeded state is reused unless (1) it is in `redo`, (2) what it computes changed, (3) a state that it depends on
or read runs again, or (4) its attachment is damaged. A skip or a handled failure stands while its causes do.
"""

from collections.abc import Collection, Iterator, Mapping

import attrs

from tricobbler._base.records import StateRecord
from tricobbler._base.text import quote
from tricobbler._manifest.graph import Graph
from tricobbler._plan.messages import Reset
from tricobbler._plan.nodes import SETTLED
from tricobbler._plan.supersede import is_handled, spread, stale_parts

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
    """What comparing the run folder with today's workflow showed."""

    changed: Mapping[str, str] = attrs.Factory(dict)
    """States whose fingerprint differs, and in what."""
    damaged: Collection[str] = ()
    bad_parts: Mapping[str, Collection[str]] = attrs.Factory(dict)
    """Items and workers that changed or are damaged."""


@attrs.frozen
class Decision:
    """The outcome of the rules."""

    runs: Mapping[str, str]
    """Every state that gets a turn, in plan order, with the reason."""
    reset: Reset
    unsure: tuple[str, ...]
    """Interrupted states that are neither idempotent nor in `redo`. While there are any, nothing runs."""


def decide(graph: Graph, past: Mapping[str, StateRecord], findings: Findings, redo: Collection[str] = ()) -> Decision:
    """Apply the rules to every state."""
    states = {name: past.get(name) or StateRecord(name) for name in graph.order}
    seeds = {name: why for name in states if (why := _own_reason(graph, states, name, findings, redo))}
    followers: dict[str, list[tuple[str, str]]] = {}
    for state in states.values():
        for cause, follower, reason in _hidden_edges(graph, state):
            followers.setdefault(cause, []).append((follower, reason))
    reasons, reached = spread(graph, seeds, lambda name: followers.get(name, ()))
    runs = {name: reasons[name] for name in states if name in reasons}

    # Unfinished work keeps its open question and its workers' counts, unless it is new work by now.
    reset, dropped = {}, {}
    for name, why in runs.items():
        state = states[name]
        is_new_work = name in reached or name in redo or name in findings.changed
        if state.status in SETTLED - {"cancelled"} or (is_new_work and (state.attempts or state.asked)):
            reset[name] = why
        if state.parts:
            every = name in redo and state.status == "succeeded"
            keys = {
                *stale_parts(graph, graph.states[name], state.parts, runs, every),
                *findings.bad_parts.get(name, ()),
            }
            if keys:
                dropped[name] = sorted(keys)
    same_work = [name for name in findings.damaged if name not in redo and name not in findings.changed]
    unsure = tuple(
        name for name in runs if states[name].unsure and name not in redo and not graph.states[name].idempotent
    )
    return Decision(runs, Reset(reset, dropped=dropped, same_work=same_work), unsure)


def _own_reason(
    graph: Graph, states: Mapping[str, StateRecord], name: str, findings: Findings, redo: Collection[str]
) -> str | None:
    state = states[name]
    if name in redo:
        return "it is named in redo"
    if name in findings.changed:
        return findings.changed[name]
    if name in findings.damaged:
        return "its attachment is damaged or missing"
    if state.status == "succeeded":
        return None
    if state.status == "failed" and is_handled(graph, name, lambda handler: states[handler].status):
        return None
    if state.status == "skipped" and _skip_stands(graph, state):
        return None
    if state.feedback:
        return f"it has feedback from {quote(state.feedback[0].state)} to act on"
    if state.last_failure and name in graph.repairs:
        return f"it failed, and a repair from {quote(graph.repairs[name])} comes first"
    return _UNFINISHED["running" if state.unsure else state.status]


def _skip_stands(graph: Graph, state: StateRecord) -> bool:
    if state.cause == "final":
        final = graph.states.get(state.by or "")
        same_stage = final is not None and final.stage == graph.states[state.name].stage
        return final is not None and final.final and same_stage and graph.precedes(final.name, state.name)
    if state.cause == "handler":
        return state.name in graph.handles
    return state.cause != "answer"


def _hidden_edges(graph: Graph, state: StateRecord) -> Iterator[tuple[str, str, str]]:
    name = state.name
    for other in state.read:
        yield other, name, f"it read {quote(other)}, which runs again"
    if state.by:
        yield state.by, name, f"it was skipped by {quote(state.by)}, which runs again"
    if state.status == "failed" and (handler := graph.handler_of(name)):
        yield handler, name, f"it failed, and its handler {quote(handler)} runs again"
