"""Looking through a run folder for what a resume must know. `_plan/resume.py` decides what follows from it."""

from collections.abc import Iterator

from tricobbler._base.errors import UsageError
from tricobbler._base.records import AttemptRecord, StateRecord
from tricobbler._base.text import quote, suggest
from tricobbler._plan import resume
from tricobbler._scheduler.definitions import WorkflowDefinitions
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import signals
from tricobbler._store.folder import RunFolder


def review(workflow: Workflow, folder: RunFolder, request: resume.Request) -> resume.Decision:
    """What a resume would run now, and why. It only reads."""
    for name in request.redo:
        if name not in workflow.steps:
            raise UsageError(f"redo names unknown state {quote(name)}; {suggest(str(name), workflow.steps)}")
    history = folder.history
    lost = set()
    answers = {}
    for name, step in workflow.steps.items():
        if name not in history.states:
            continue
        for record in _reusable(folder, history.states[name]):
            if not folder.is_intact(record):
                lost.add(record.execution_id)
        if step.policy.wait is not None and (answer := signals.read_answer(folder, name)):
            answers[name] = answer.basis
    definitions = WorkflowDefinitions(workflow, folder, history.owners[-1] if history.owners else None)
    return resume.decide(workflow.graph, definitions, history.states, resume.Findings(lost, answers), request)


def _reusable(folder: RunFolder, state: StateRecord) -> Iterator[AttemptRecord]:
    if state.result is not None:
        yield state.result
    if state.parts is not None:
        for part in (*state.parts.items.values(), *state.parts.workers.values()):
            if part.execution_id is not None:
                yield folder.history.attempts[part.execution_id]
