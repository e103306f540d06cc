"""A workflow, and the plan's instructions, as the run folder keeps them."""

import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from tricobbler._base.inner_names import Located
from tricobbler._base.ledger import base_of
from tricobbler._base.outline import StateEntry, WaitEntry
from tricobbler._base.records import FORMAT
from tricobbler._base.text import shorten
from tricobbler._manifest import names, yaml_writer
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.manifest import source_of
from tricobbler._plan import messages as m
from tricobbler._scheduler.steps import Body
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import layout, lines

_SHOWN_CHARACTERS = 500


def manifest_text(workflow: Workflow) -> str:
    """The run's own copy of the manifest."""
    secrets, data = workflow.secrets_of_settings, workflow.manifest.to_dict()
    text = yaml_writer.dump(data)
    return text if secrets.mask(text) == text else layout.MASKED + yaml_writer.dump(secrets.mask_data(data))


def owner_line(workflow: Workflow, run_folder: Path, env_file: Path | None) -> lines.OwnerLine:
    """What readers need to know of the workflow. The owner fills in the epoch and the time as it signs."""

    def place(path: Path) -> list[str]:
        # Relative first, so that a project that is moved or copied with its store finds its own files.
        return [os.path.relpath(path, run_folder), str(path)]

    manifest, source = workflow.manifest, source_of(workflow.manifest)
    top, *bodies = outlines(workflow.top, workflow.secrets_of_settings.mask)
    return lines.OwnerLine(
        epoch=0,
        time=0,
        format=FORMAT,
        workflow=manifest.master.name,
        version=manifest.master.version,
        parameters=dict(workflow.overrides),
        folder=place(workflow.folder),
        manifest=place(source.path) if source else [],
        cwd=place(Path.cwd()),
        env_file=place(env_file) if env_file else [],
        states=top,
        bodies=bodies,
        questions={name: step.fingerprint for name, step in workflow.top.steps.items() if step.policy.wait is not None},
        symbols={key: dict(names) for key, names in workflow.symbols.items()},
    )


def outlines(top: Body, mask: Callable[[str], str]) -> list[list[StateEntry]]:
    """The states of the top level, and then those of each body, in plan order."""
    numbers: dict[Body, int] = {}
    found, pending = [], deque([top])
    while pending:
        body, entries = pending.popleft(), []
        for name in body.graph.order:
            own_numbers = {}
            for key, inner in body.inner(name).items() if body.depth else ():
                if inner not in numbers:
                    numbers[inner] = len(numbers)
                    pending.append(inner)
                own_numbers[key] = numbers[inner]
            entries.append(state_entry(body.graph, name, own_numbers, mask))
        found.append(entries)
    return found


def state_entry(graph: Graph, name: str, bodies: dict[str, int], mask: Callable[[str], str]) -> StateEntry:
    """What readers need to know of one state."""
    policy = graph.states[name]
    wait = None if policy.wait is None else WaitEntry(policy.wait.get("schema"), policy.timeout)
    shown = None
    if policy.check or policy.inputs or policy.files or policy.repeat:
        shown = {key: shorten(mask(text), _SHOWN_CHARACTERS) for key, text in names.in_words(policy).items() if text}
    return StateEntry(
        name,
        policy.stage,
        policy.priority,
        graph.needs[name],
        policy.on_failure,
        not policy.idempotent,
        wait,
        graph.choices.get(name, ()),
        bodies or None,
        shown,
    )


def settle_line(settle: m.Settle, fingerprint: dict[str, str], instance: int) -> lines.SettleLine | None:
    """The line for an outcome. A plain success has none, since its commit has settled the state."""
    if settle.status == "succeeded" and settle.reason is None:
        return None
    return lines.SettleLine(
        state=settle.state,
        status=settle.status,
        reason=settle.reason,
        error=settle.error,
        cause=settle.cause,
        by=settle.by,
        fingerprint={} if settle.status == "succeeded" else fingerprint,
        instance=instance,
    )


def reset_line(reset: m.Reset, instance: int) -> lines.ResetLine | None:
    """The line for a reset, unless that changes nothing."""
    dropped = {name: list(keys) for name, keys in reset.dropped.items() if keys}
    if not reset.reasons and not dropped and not reset.void_answers and not reset.void_instances:
        return None
    return lines.ResetLine(
        states=dict(reset.reasons),
        feedback={name: list(told) for name, told in reset.feedback.items()},
        dropped=dropped,
        same_work=list(reset.same_work),
        void_answers=list(reset.void_answers),
        void_instances=list(reset.void_instances),
        instance=instance,
    )


def items_line(listed: m.Listed, located: Located, keys: Sequence[str], file: str | None = None) -> lines.ItemsLine:
    """The line for a state's list, whose items have these keys."""
    instances = [each for each in (located.state.instances or {}).values() if not each.worker]
    indexes = {key: index for index, key in enumerate(keys)} if instances else {}
    places = {}
    for each in instances:
        index = indexes.get(base_of(each.key))
        if index != (each.place if each.is_current else None):
            places[each.key] = index
    return lines.ItemsLine(
        state=listed.state,
        count=listed.count,
        stale=list(listed.stale),
        unlisted=list(listed.unlisted),
        file=file,
        places=places,
        instance=located.instance.number,
    )


def end_line(end: m.End, files: dict[str, str]) -> lines.EndLine:
    """The run's last line."""
    return lines.EndLine(status=end.status, time=time.time(), reason=end.reason, redo=list(end.redo), files=files)
