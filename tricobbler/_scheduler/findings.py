"""Looking through a run folder for what a resume must know. `_plan/resume.py` decides what follows from it."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from tricobbler._base.basis import Basis
from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import Located, find, readings
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.text import listing, quote, suggest
from tricobbler._plan import resume
from tricobbler._plan.decision import Decision, Findings, Request
from tricobbler._scheduler import overruling
from tricobbler._scheduler.definitions import top_definitions
from tricobbler._scheduler.wishes import Wishes
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import signals
from tricobbler._store.folder import RunFolder


class Review(NamedTuple):
    """What the plan was asked, what it has decided, and the values that are to be set."""

    request: Request
    decision: Decision
    settings: list[overruling.Setting]


def review(workflow: Workflow, folder: RunFolder, wishes: Wishes) -> Review:
    """What a resume would run now, and why. It only reads."""
    history, top = folder.history, workflow.top
    for name in wishes.redo:
        if not top.has_state(str(name)):
            raise UsageError(f"redo names unknown state {quote(name)}; {suggest(str(name), top.state_names())}")
        if any(reading.numbers for reading in readings(name, top.steps)) and not find(history.top, name):
            raise UsageError(
                f"redo names {quote(name)}, and the run has no such instance; `tricobbler status --all` lists them"
            )
    if both := wishes.redo & wishes.values.keys():
        raise UsageError(f"{listing(sorted(both))} cannot be both redone and set; leave one out")
    settings = overruling.settings_for(wishes.values, top, folder)
    reopened = overruling.reopenings(settings, wishes.retry_failed, folder)
    lost = {record.execution_id for record in _reusable(folder) if not folder.is_intact(record)}
    definitions = top_definitions(workflow, folder, history.owners[-1] if history.owners else None)
    request = Request(wishes.redo, wishes.keep_finished)
    return Review(
        request, resume.decide(definitions, Findings(partial(_answer, folder), lost, reopened), request), settings
    )


def findings_in(folder: RunFolder) -> Findings:
    """Only the answers in a folder. The rest was dealt with when the resume began."""
    return Findings(partial(_answer, folder))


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
