"""A workflow, and the plan's instructions, as the run folder keeps them."""

import os
import time
from pathlib import Path

from tricobbler._base.records import FORMAT
from tricobbler._manifest import yaml_writer
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.manifest import source_of
from tricobbler._plan import messages as m
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import layout, lines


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
        states=outline(workflow.graph),
        questions={name: step.fingerprint for name, step in workflow.steps.items() if step.policy.wait is not None},
        symbols={key: dict(names) for key, names in workflow.symbols.items()},
    )


def outline(graph: Graph) -> list[lines.StateEntry]:
    """The states, in plan order."""
    entries = []
    for name in graph.order:
        policy = graph.states[name]
        wait = None if policy.wait is None else lines.WaitEntry(policy.wait.get("schema"), policy.timeout)
        entries.append(
            lines.StateEntry(
                name,
                policy.stage,
                policy.priority,
                graph.needs[name],
                policy.on_failure,
                not policy.idempotent,
                wait,
                graph.choices.get(name, ()),
            )
        )
    return entries


def settle_line(settle: m.Settle, fingerprint: dict[str, str]) -> lines.SettleLine | None:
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
    )


def reset_line(reset: m.Reset) -> lines.ResetLine | None:
    """The line for a reset, unless that changes nothing."""
    dropped = {name: list(keys) for name, keys in reset.dropped.items() if keys}
    if not reset.reasons and not dropped and not reset.void_answers:
        return None
    return lines.ResetLine(
        states=dict(reset.reasons),
        feedback={name: list(told) for name, told in reset.feedback.items()},
        dropped=dropped,
        same_work=list(reset.same_work),
        void_answers=list(reset.void_answers),
    )


def items_line(listed: m.Listed) -> lines.ItemsLine:
    """The line for a state's list."""
    return lines.ItemsLine(
        state=listed.state, count=listed.count, stale=list(listed.stale), unlisted=list(listed.unlisted)
    )


def end_line(end: m.End, files: dict[str, str]) -> lines.EndLine:
    """The run's last line."""
    return lines.EndLine(status=end.status, time=time.time(), reason=end.reason, redo=list(end.redo), files=files)
