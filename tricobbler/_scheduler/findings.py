"""Looking through a run folder for what a resume must know. `_plan/resume.py` decides what follows from it."""

from collections.abc import Collection, Iterator
from functools import partial

from tricobbler._base.basis import Basis
from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import Located, find, readings
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.text import quote, suggest
from tricobbler._plan import resume
from tricobbler._plan.decision import Decision, Findings, Request
from tricobbler._scheduler.definitions import top_definitions
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import signals
from tricobbler._store.folder import RunFolder


def review(workflow: Workflow, folder: RunFolder, request: Request) -> Decision:
    """What a resume would run now, and why. It only reads."""
    history, top = folder.history, workflow.top
    for name in request.redo:
        if not top.has_state(str(name)):
            raise UsageError(f"redo names unknown state {quote(name)}; {suggest(str(name), top.state_names())}")
        if any(reading.numbers for reading in readings(name, top.steps)) and not find(history.top, name):
            raise UsageError(
                f"redo names {quote(name)}, and the run has no such instance; `tricobbler status --all` lists them"
            )
    lost = {record.execution_id for record in _reusable(folder) if not folder.is_intact(record)}
    definitions = top_definitions(workflow, folder, history.owners[-1] if history.owners else None)
    return resume.decide(definitions, findings_in(folder, lost), request)


def findings_in(folder: RunFolder, lost: Collection[str] = ()) -> Findings:
    """The answers in a folder, with the attachments that are known to be lost."""
    return Findings(partial(_answer, folder), lost)


def _answer(folder: RunFolder, instance: InstanceRecord, name: str) -> Basis | None:
    answer = signals.read_answer(folder, Located(instance, instance.states[name])) if name in instance.states else None
    return answer.basis if answer else None


def _reusable(folder: RunFolder) -> Iterator[AttemptRecord]:
    for instance in folder.history.instances:
        for state in instance.states.values():
            if state.result is not None:
                yield state.result
            for part in state.parts.all().values() if state.parts else ():
                if part.execution_id is not None:
                    yield folder.history.attempts[part.execution_id]
