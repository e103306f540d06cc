"""`{file: PATH}` in place of a prompt or a `return_type`. The manifest then holds the file's contents, as if inline."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tricobbler._base import limits
from tricobbler._base.plain import FrozenDict
from tricobbler._base.text import printable, quote
from tricobbler._manifest import yaml_reader
from tricobbler._manifest.policies import StatePolicy, with_values
from tricobbler._manifest.problems import Problems, Source, Where
from tricobbler._manifest.structure import ABSENT, conform, shape

_PLACES = (
    ("parameters", "user_prompt"),
    ("parameters", "system_prompt"),
    ("parameters", "return_type"),
    ("wait", "prompt"),
)


def with_files(state: StatePolicy, where: Where, folder: Path, problems: Problems) -> StatePolicy:
    """The state with each file's contents in place of its name."""
    if state.states is not None:
        body = [
            each if each is ABSENT else with_files(each, (*where, "states", index), folder, problems)
            for index, each in enumerate(state.states)
        ]
        state = with_values(state, states=tuple(body))
    if not state.parameters and not state.wait:
        return state
    for key, inner in _PLACES:
        holder = getattr(state, key) or {}
        written = holder.get(inner)
        if isinstance(written, Mapping) and written.keys() == {"file"} and isinstance(written["file"], str):
            read: Callable[[Source, Where, Problems], Any] = _schema if inner == "return_type" else _prompt
            source = _source(written["file"], (*where, key, inner), folder, problems)
            value = read(source, (*where, key, inner), problems) if source else ABSENT
            values = {name: each for name, each in {**holder, inner: value}.items() if each is not ABSENT}
            state = with_values(state, **{key: FrozenDict(values)})
    return state


def _source(name: str, where: Where, folder: Path, problems: Problems) -> Source | None:
    path = folder / name
    label = printable(problems.beside_source(name))
    try:
        if not path.is_file() or path.stat().st_size > limits.MANIFEST_BYTES:
            size = f"is over {limits.MANIFEST_BYTES // limits.MIB} MiB" if path.is_file() else "is no file"
            problems.refuse(where, f"{quote(name)} {size}; paths start at the manifest's folder")
            return None
        return Source(label, path, yaml_reader.decode(path.read_bytes()))
    except (OSError, ValueError) as error:
        problems.refuse(where, f"cannot read {quote(name)} ({getattr(error, 'strerror', error)}); check it")
    except yaml_reader.YamlError as error:
        problems.refuse(where, f"{label}:{error.position[0]}: {error}")
    return None


def _prompt(source: Source, where: Where, problems: Problems) -> str:
    problems.included[where] = source
    return source.text.replace("\r\n", "\n")


def _schema(source: Source, where: Where, problems: Problems) -> Any:
    try:
        root, mistakes = yaml_reader.parse(source.text)
    except yaml_reader.YamlError as error:
        root, mistakes = None, [(error.position, str(error))]
    if mistakes or not isinstance(root, dict):
        (line, _), message = mistakes[0] if mistakes else ((1, 1), "it holds no JSON Schema; write one, such as {}")
        problems.refuse(where, f"{source.label}:{line}: {message}")
        return ABSENT
    problems.included[where] = source
    return conform(root, shape("jsonSchema"), problems, where)
