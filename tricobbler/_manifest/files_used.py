"""The other manifests that one names with `type: workflow`, for the commands that load no agent."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from tricobbler._base import limits
from tricobbler._base.errors import ManifestError
from tricobbler._base.text import quote
from tricobbler._manifest.manifest import Manifest, agents_of, folder_of, problems_of, read_beside, source_of, top_of
from tricobbler._manifest.problems import Where


def path_of(caller: Manifest, definition: Mapping[str, Any]) -> str | None:
    """The file that an agent's definition names, if it is a workflow's."""
    if definition.get("type") != "workflow":
        return None
    return os.path.realpath(folder_of(caller) / str(definition["manifest"]).replace("\0", " "))


def circle_in_words(manifests: list[Manifest]) -> str:
    """The mistake in workflows of which each uses the next, and the last the first."""
    labels = [source.label if (source := source_of(each)) else each.master.name for each in manifests]
    return f"a workflow cannot hold itself ({' -> '.join(map(quote, (*labels, labels[0])))}); for a loop, use repeat"


TOO_DEEP = f"bodies and workflows are nested more than {limits.DEPTH} deep here; flatten them"


def read_all(manifest: Manifest) -> dict[str, Manifest]:
    """Each of them by its real path, at any depth. Raises ManifestError."""
    found: dict[str, Manifest] = {}
    problems: list[str] = []

    def visit(caller: Manifest, under_way: dict[str, Manifest]) -> None:
        own = problems_of(caller)
        for where, definition in _workflow_agents(caller):
            path = path_of(caller, definition) or ""
            if path in under_way:
                own.add(where, circle_in_words(list(under_way.values())[list(under_way).index(path) :]))
            elif len(under_way) > limits.DEPTH:
                own.add(where, TOO_DEEP)
            elif path not in found:
                other, wrong = read_beside(caller, definition["manifest"], where)
                problems.extend(wrong)
                if other is not None:
                    found[path] = other
                    visit(other, under_way | {path: other})
        problems.extend(own.lines())

    source = source_of(manifest)
    visit(manifest, {os.path.realpath(source.path) if source else "": manifest})
    if problems:
        raise ManifestError(list(dict.fromkeys(problems)))
    return found


def _workflow_agents(manifest: Manifest) -> Iterator[tuple[Where, Mapping[str, Any]]]:
    defined = dict(pair for level in top_of(manifest).walk() for pair in agents_of(manifest, level).values())
    return (((*where, "manifest"), each) for where, each in defined.items() if each["type"] == "workflow")
