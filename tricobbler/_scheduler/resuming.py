"""Comparing a run folder with today's workflow. The plan's resume rules decide what follows from it."""

from collections.abc import Collection, Mapping

from tricobbler._base.errors import UsageError
from tricobbler._base.plain import digest
from tricobbler._base.records import AttemptRecord, StateRecord
from tricobbler._base.text import quote, suggest
from tricobbler._plan import resume
from tricobbler._runtime.link import lookup_parameter
from tricobbler._scheduler.workflow import Step, Workflow
from tricobbler._store.folder import RunFolder

_CHANGES = {
    "agent": "its function's source or its agent's definition changed",
    "prompts": "its prompts changed",
    "arguments": "its arguments changed",
    "return_type": "its return_type changed",
    "dependencies": "its dependencies changed",
    "handles": "the states that it handles changed",
    "tools": "its tools changed",
    "selection": "its when, for_each or wait changed",
}


def decide(workflow: Workflow, folder: RunFolder, redo: Collection[str], keep_finished: bool) -> resume.Decision:
    """What a resume would run now, and why. It only reads."""
    for name in redo:
        if name not in workflow.steps:
            raise UsageError(f"redo names unknown state {quote(name)}; {suggest(str(name), workflow.steps)}")
    history = folder.history
    changed: dict[str, str] = {}
    damaged: set[str] = set()
    bad_parts: dict[str, list[str]] = {}
    for name, step in workflow.steps.items():
        if (state := history.states.get(name)) is None:
            continue
        if state.result and not folder.is_intact(state.result):
            damaged.add(name)
        if why := _state_change(workflow, step, state):
            changed[name] = why
        for record in state.attempts[state.reset_at :] if step.policy.workers and not keep_finished else ():
            if record.parent and record.error and (why := _part_change(workflow, step, record)):
                changed.setdefault(name, why)  # A worker that failed may have been mended.
        for key, part in state.parts.finished.items() if state.parts else ():
            record = history.attempts[part.execution_id or ""]
            if not folder.is_intact(record):
                if record.role == "item" and state.result:
                    damaged.add(name)
            elif not keep_finished and (why := _part_change(workflow, step, record)):
                changed.setdefault(name, why)
            else:
                continue
            bad_parts.setdefault(name, []).append(key)
    return resume.decide(
        workflow.manifest._graph, history.states, resume.Findings(changed, damaged, bad_parts), redo, keep_finished
    )


def _state_change(workflow: Workflow, step: Step, state: StateRecord) -> str | None:
    if state.status in ("pending", "running", "cancelled"):
        last = next((each for each in reversed(state.attempts[state.reset_at :]) if not each.part), None)
        return _difference(last.fingerprint, step.state_fingerprint) if last else None
    why = _difference(state.fingerprint, step.state_fingerprint)
    return why or (_parameter_change(workflow, step, state.result) if state.result else None)


def _part_change(workflow: Workflow, step: Step, record: AttemptRecord) -> str | None:
    if record.role == "item":
        return _difference(record.fingerprint, step.fingerprint) or _parameter_change(workflow, step, record)
    worker = workflow.workers.get((record.state, record.agent_id))
    if worker is None or worker.fingerprint != record.fingerprint or _parameter_change(workflow, worker, record):
        return f"its worker {quote(record.agent_id)} changed"
    return None


def _difference(old: Mapping[str, str], new: Mapping[str, str]) -> str | None:
    return None if old == new else next((why for key, why in _CHANGES.items() if old.get(key) != new.get(key)), None)


def _parameter_change(workflow: Workflow, step: Step, record: AttemptRecord) -> str | None:
    for key, seen in record.parameters.items():
        if digest(lookup_parameter(step.policy, workflow.parameters, key)) != seen:
            return f"the parameter {quote(key)}, which it read, changed"
    return None
