"""A workflow as its run folder keeps it."""

import os
from pathlib import Path

from tricobbler._manifest import yaml_writer
from tricobbler._manifest.graph import Graph
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import layout
from tricobbler._store.journal import Line


def manifest_text(workflow: Workflow) -> str:
    """The run's own copy of the manifest."""
    secrets, data = workflow.secrets, workflow.manifest.to_dict()
    text = yaml_writer.dump(data)
    return text if secrets.mask(text) == text else layout.MASKED + yaml_writer.dump(secrets.mask_data(data))


def owner_line(workflow: Workflow, folder: Path) -> Line:
    """What readers need to know of the workflow, so that they never have to parse a manifest."""
    manifest = workflow.manifest
    # Relative first, so that a project that is moved or copied with its store finds its own files.
    places = {"folder": manifest._folder, "manifest": manifest._source and manifest._source.path}
    line: Line = {key: [os.path.relpath(path, folder), str(path)] for key, path in places.items() if path}
    line |= {"workflow": manifest.master.name, "version": manifest.master.version, "parameters": workflow.overrides}
    return line | {"states": [_outline(manifest._graph, name) for name in manifest._graph.order]}


def _outline(graph: Graph, name: str) -> Line:
    policy = graph.states[name]
    entry: Line = {"name": name, "stage": policy.stage, "priority": policy.priority}
    if policy.depends_on:
        entry["needs"] = graph.needs[name]
    if policy.on_failure is not None:
        entry["on_failure"] = policy.on_failure
    if not policy.idempotent:
        entry["once"] = True
    if policy.wait is not None:
        given = {"schema": policy.wait.get("schema"), "timeout": policy.timeout}
        entry["wait"] = {key: value for key, value in given.items() if value is not None}
    return entry
