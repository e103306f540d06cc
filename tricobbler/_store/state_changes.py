"""The part of the fold for the lines about one instance's states. `history.py` sends each to its instance."""

from tricobbler._base.basis import Basis, Fact, Fingerprint
from tricobbler._base.ledger import Part, StateOutcome, skip_basis, turn_basis
from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord
from tricobbler._store import lines
from tricobbler._store.journal import UnfitLine


def state_in(instance: InstanceRecord, name: str) -> StateRecord:
    """The state that a line names. Raises UnfitLine."""
    if name not in instance.states:
        raise UnfitLine(name)
    return instance.states[name]


def take_outcome(state: StateRecord, outcome: StateOutcome, basis: Basis) -> None:
    """Settle a state. Its current instances are from now on those that the outcome rests on."""
    state.settle(outcome, basis)
    if state.instances:
        keys = {fact.name for fact in state.basis if fact.kind == "instance"}
        for key, instance in state.instances.items():
            instance.is_current = key in keys


def on_settle(instance: InstanceRecord, line: lines.SettleLine, format: int) -> None:
    """A state has an outcome, or was cancelled."""
    state = state_in(instance, line.state)
    if (line.status == "succeeded") != (state.result is not None):
        raise UnfitLine(line.state)
    if line.by is not None:
        state_in(instance, line.by)
    state.status, state.reason = line.status, line.reason
    if line.status == "cancelled":
        return
    outcome = StateOutcome(line.status, state.result_id, line.reason, line.error, line.cause, line.by)
    sources, fingerprint = instance.outline.sources(state.name), Fingerprint.of(format, line.fingerprint)
    if line.status == "skipped":
        basis = skip_basis(instance.states, sources, fingerprint, outcome)
    elif line.status == "failed" and state.last_failure is None:  # Its items failed, and no attempt of its own.
        basis = turn_basis(instance.states, sources, fingerprint)
    else:
        basis = state.basis
    take_outcome(state, outcome, basis)
    state.last_failure = None


def on_reset(instance: InstanceRecord, line: lines.ResetLine, format: int) -> None:
    """Outcomes are withdrawn."""
    states = instance.states
    for name in (*line.states, *line.dropped, *line.feedback, *line.void_answers, *line.void_instances):
        state_in(instance, name)
    instance.revision += 1
    same_work = set(line.same_work)
    void_answers = line.void_answers
    if format == 1:  # It left this to be worked out.
        void_answers = [name for name in line.states if name not in same_work and states[name].asked is not None]
    for name in void_answers:
        next_question(states[name])
    for name in line.void_instances:
        for inner in (states[name].instances or {}).values():
            inner.is_void = True
    for name, keys in line.dropped.items():
        states[name].own_parts().drop(keys)
    for name in line.states:
        state = states[name]
        if state.status == "succeeded" and name not in same_work:
            state.generation += 1
        state.withdraw()
        state.status = "pending"
        state.withdrawn_attempts = len(state.attempts)
        state.reason = state.result = state.last_failure = None
    for name, feedback in line.feedback.items():
        states[name].feedback = tuple(feedback)


def next_question(state: StateRecord) -> None:
    """No answer that was given so far counts for what the state asks from now on."""
    state.question += 1
    state.asked = None


def on_items(instance: InstanceRecord, line: lines.ItemsLine) -> None:
    """A state's list is known."""
    state = state_in(instance, line.state)
    inner = state.instances or {}
    if not line.places.keys() <= inner.keys():
        raise UnfitLine(line.state)
    state.items, state.list_name = line.count, line.file
    state.own_parts().open_list(line.stale, line.unlisted)
    for key, place in line.places.items():
        inner[key].is_current = place is not None
        if place is not None:
            inner[key].place = place


def on_ask(instance: InstanceRecord, line: lines.AskLine, format: int) -> None:
    """A question opens."""
    state = state_in(instance, line.state)
    state.status, state.reason = "waiting", None
    fingerprint = Fingerprint.of(format, line.fingerprint)
    state.basis = turn_basis(instance.states, instance.outline.sources(state.name), fingerprint) | state.deciding
    if state.asked is None:
        state.asked = line.time


def on_park(instance: InstanceRecord, line: lines.ParkLine) -> None:
    """A state's instances cannot go on."""
    state = state_in(instance, line.state)
    state.status, state.reason = line.status, line.reason


def on_set(instance: InstanceRecord, line: lines.SetLine) -> None:
    """A value is to stand in for a result, or no longer is."""
    state = state_in(instance, line.state)
    others = {part: file for part, file in (state.set_files or {}).items() if part != line.part}
    state.set_files = others if line.file is None else others | {line.part: line.file}


def outdate(state: StateRecord, attempt: AttemptRecord, fact: Fact) -> None:
    """Add a fact to the basis of a committed attempt, wherever the state keeps that."""
    attempt.basis |= {fact}
    parts = state.own_parts()
    is_in_outcome = state.result is attempt
    for kept in (parts.items, parts.rounds, parts.workers):
        if attempt.part in kept and kept[attempt.part].execution_id == attempt.execution_id:
            kept[attempt.part] = Part(attempt.execution_id, attempt.error, attempt.basis)
            is_in_outcome = (
                kept is parts.items and state.result is not None and attempt.part not in (parts.unlisted or ())
            )
    if is_in_outcome:
        state.basis |= {fact}
