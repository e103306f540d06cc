"""What a resume runs, and why.

A succeeded state is reused unless (1) it is in `redo`, (2) what it computes changed, (3) a state that it depends on
or read gets a new result, or (4) its attachment is damaged. A skip or a handled failure stands while its causes do.

Rule 3 is certain for a state whose result is superseded. For one that merely tries again it depends on the outcome, so
what rests on that is only in doubt, and the plan supersedes it if the try succeeds. Otherwise a failure that persists
would have its followers paid for, and their questions asked, again at every resume.
"""

from collections.abc import Collection, Iterator, Mapping

import attrs

from tricobbler._base.records import StateRecord
from tricobbler._base.text import quote
from tricobbler._manifest import scope
from tricobbler._manifest.graph import Graph
from tricobbler._plan.messages import Reset
from tricobbler._plan.supersede import Edges, failures_behind, last_resort, spread, stale_parts

States = Mapping[str, StateRecord]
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

    changed: Mapping[str, str]
    """States whose fingerprint differs, and in what."""
    damaged: Collection[str]
    bad_parts: Mapping[str, Collection[str]]
    """Items and workers that changed or are damaged."""


@attrs.frozen
class Decision:
    """The outcome of the rules."""

    runs: Mapping[str, str]
    """Every state that gets a turn, in plan order, with the reason."""
    reset: Reset
    in_doubt: frozenset[str]
    """All that lies behind a state which tries again, if any of it has something to lose."""
    unsure: tuple[str, ...]
    """Interrupted states that are neither idempotent nor in `redo`. While there are any, nothing runs."""


def decide(graph: Graph, past: States, findings: Findings, redo: Collection[str], keep_finished: bool) -> Decision:
    """Apply the rules to every state."""
    states = {name: past.get(name) or StateRecord(name) for name in graph.order}
    edges = _hidden_edges(graph, states)
    new_work = spread(graph, dict(_new_work(graph, states, findings, redo, keep_finished)), edges)
    lost = dict.fromkeys(findings.damaged, "its attachment is damaged or missing")
    superseded = spread(graph, lost, edges) | new_work
    retries = {name: why for name, why in _retries(graph, states) if name not in superseded}
    behind = spread(graph, retries, edges).keys() - superseded.keys() if retries else set()

    runs, reset, dropped, has_stake = {}, {}, {}, False
    for name, state in states.items():
        if name in superseded:
            runs[name] = superseded[name]
        elif name in behind:
            is_kept = name not in retries and state.status in ("succeeded", "failed")
            runs[name] = _if_needed(graph, state, behind) if is_kept else retries.get(name, _UNFINISHED["skipped"])
            has_stake |= is_kept or bool(state.parts or state.asked or state.attempts)
            if is_kept:
                continue
        else:
            continue
        # Unfinished work keeps its open question and its workers' counts, unless it is new work by now.
        if state.status in ("succeeded", "failed", "skipped") or (name in superseded and state.begun_at):
            reset[name] = runs[name]
        if state.parts:
            is_afresh = name in redo and not keep_finished and state.status in ("succeeded", "failed")
            stale = state.parts.finished if is_afresh else _stale_parts(graph, states, name, superseded)
            dropped[name] = sorted({*stale, *findings.bad_parts.get(name, ())})
    same_work = [name for name in superseded if name not in new_work]
    risky = (name for name in runs if not graph.states[name].idempotent and name not in redo)
    unsure = tuple(name for name in risky if states[name].status != "succeeded" and states[name].unsure)
    return Decision(runs, Reset(reset, {}, dropped, same_work), frozenset(behind if has_stake else ()), unsure)


def _new_work(
    graph: Graph, states: States, findings: Findings, redo: Collection[str], keep_finished: bool
) -> Iterator[tuple[str, str]]:
    for name, state in states.items():
        if name in redo:
            yield name, "it is named in redo"
        elif name in findings.changed:
            if not keep_finished or state.status == "skipped":
                yield name, findings.changed[name]
        elif state.begun_at:
            # A crash came between that result and its reset, or this state was out of the manifest at the time.
            sources = _rests_on(graph, state)
            if newer := [other for other in sources if other in states and states[other].changed_at > state.begun_at]:
                yield name, f"{quote(newer[0])} has run again since"


def _retries(graph: Graph, states: States) -> Iterator[tuple[str, str]]:
    for name, state in states.items():
        if state.cause == "failure" and graph.states[name].critical:
            yield from ((other, _UNFINISHED[states[other].status]) for other in failures_behind(graph, states, name))
        elif _stands(graph, states, state):
            continue
        elif state.feedback:
            yield name, f"it has feedback from {quote(state.feedback[0].state)} to act on"
        elif state.last_failure and name in graph.repairs:
            yield name, f"it failed, and a repair from {quote(graph.repairs[name])} comes first"
        else:
            yield name, _UNFINISHED["running" if state.status == "pending" and state.unsure else state.status]


def _stands(graph: Graph, states: States, state: StateRecord) -> bool:
    if state.status == "failed":
        handler = last_resort(graph, states, state.name)
        return handler is not None and states[handler].status != "skipped" and bool(states[handler].begun_at)
    if state.cause == "final":
        final = graph.states.get(state.by or "")
        is_final = final is not None and final.final and final.stage == graph.states[state.name].stage
        return is_final and graph.precedes(state.by or "", state.name)
    if state.cause == "handler":
        return state.name in graph.handles
    return state.status == "succeeded" or (state.status == "skipped" and state.cause != "answer")


def _rests_on(graph: Graph, state: StateRecord) -> tuple[str, ...]:
    return (*graph.sources(state.name), *sorted(state.read))


def _if_needed(graph: Graph, state: StateRecord, behind: Collection[str]) -> str:
    source = next(other for other in _rests_on(graph, state) if other in behind)
    return f"only if {quote(source)} runs again and succeeds"


def _stale_parts(graph: Graph, states: States, name: str, superseded: Collection[str]) -> list[str]:
    # An item does not rest on the input that only gave the list, so it is reused if it is in the new list too.
    policy, parts = graph.states[name], states[name].parts
    assert parts is not None
    inputs = [
        source.state for argument, source in policy.depends_on.items() if argument not in scope.list_sources(policy)
    ]
    return stale_parts(
        parts,
        (*inputs, *graph.handles.get(name, ())),
        lambda other, part: other in superseded or (other in states and states[other].changed_at > part.line),
    )


def _hidden_edges(graph: Graph, states: States) -> Edges:
    edges: dict[str, list[tuple[str, str]]] = {}
    for name, state in states.items():
        for other in state.read:
            edges.setdefault(other, []).append((name, f"it read {quote(other)}, which runs again"))
        if state.by:
            edges.setdefault(state.by, []).append((name, f"it was skipped by {quote(state.by)}, which runs again"))
    return lambda name: edges.get(name, ())
