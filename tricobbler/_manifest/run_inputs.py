"""`master.inputs`: run parameters that have a type, and that may be required."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from tricobbler._base.conversion import shown_text
from tricobbler._base.text import one_line, quote
from tricobbler._manifest import schema_mistakes
from tricobbler._manifest.policies import MasterPolicy
from tricobbler._manifest.problems import Where
from tricobbler._manifest.user_schema import mismatch, result_mismatch

Schema = Mapping[str, Any]


def declared(master: MasterPolicy) -> dict[str, Any]:
    """Every run parameter that the manifest declares, with its default or None."""
    return {**master.parameters, **{name: schema.get("default") for name, schema in master.inputs.items()}}


def declaration_mistakes(master: MasterPolicy) -> Iterator[tuple[Where, str]]:
    """The mistakes in the inputs' own schemas."""
    for name, schema in master.inputs.items():
        where: Where = ("master", "inputs", name)
        if name in master.parameters:
            yield where, f"{quote(name)} is under both inputs and parameters; remove one"
        if isinstance(schema.get("required"), bool):
            yield (*where, "required"), "an input is required unless it has a default; remove required"
        elif mistakes := schema_mistakes.mistakes(schema):
            yield from (((*where, *inner), message) for inner, message in mistakes)
        elif schema.get("default") is not None and (problem := mismatch(schema, schema["default"])):
            yield (*where, "default"), f"the default does not fit its schema: {problem.full}; mend it, or quote it"


def _with_paths(schema: Any, value: Any, change: Callable[[str], str]) -> Any:
    if not isinstance(schema, Mapping):
        return value
    if isinstance(value, str | os.PathLike):
        return change(os.fspath(value)) if schema.get("format") == "path" else value
    if isinstance(value, list):
        return [_with_paths(schema.get("items"), each, change) for each in value]
    if isinstance(value, dict) and "properties" in schema:
        return {key: _with_paths(schema["properties"].get(key), each, change) for key, each in value.items()}
    return value


def made_absolute(master: MasterPolicy, values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The values, with each `format: path` starting at `folder`. An empty one must not come to mean that folder."""

    def absolute(path: str) -> str:
        return path and os.path.abspath(folder / os.path.expanduser(path))

    return {name: _with_paths(master.inputs.get(name), value, absolute) for name, value in values.items()}


def defaults(master: MasterPolicy, folder: Path) -> dict[str, Any]:
    """The run's parameters where none is given."""
    given = {name: schema["default"] for name, schema in master.inputs.items() if "default" in schema}
    return {**master.parameters, **made_absolute(master, given, folder)}


def paths_in(master: MasterPolicy, values: Mapping[str, Any]) -> dict[str, list[str]]:
    """The paths in each input."""
    found: dict[str, list[str]] = {name: [] for name in master.inputs}
    for name, schema in master.inputs.items():

        def keep(path: str, paths: list[str] = found[name]) -> str:
            paths.append(path)
            return path

        _with_paths(schema, values.get(name), keep)
    return found


def stand_in(name: str, like: Any = "") -> str:
    """What stands for a value that is not known yet, while a workflow is checked. `like` may have made a path of it."""
    is_made_absolute = isinstance(like, str) and like.endswith(f"{os.sep}<{name}>")
    return str(like) if is_made_absolute else f"<{name}>"


def misfits(master: MasterPolicy, values: Mapping[str, Any], names: Collection[str]) -> Iterator[tuple[Where, str]]:
    """Those of the inputs in `names` whose values do not fit."""
    for name, paths in paths_in(master, values).items():
        schema, where = master.inputs[name], ("master", "inputs", name)
        if name not in names or (values[name] is None and schema.get("default", ...) is None):
            continue  # `default: null` makes any input optional.
        if problem := result_mismatch(schema, values[name]):
            yield where, f"the input {quote(name)} does not fit: {problem.discreet}; give it {_kind(schema)}"
        for path in paths:
            if "\0" in path or not os.path.exists(path):
                yield where, f"the input {quote(name)} names {path!r}, which does not exist; check the path"


def value_mistakes(
    master: MasterPolicy, values: Mapping[str, Any], excused: Collection[str]
) -> Iterator[tuple[Where, str]]:
    """The inputs that are missing or do not fit. The last of them also lists all inputs."""
    found: list[tuple[Where, str]] = []
    for name in master.inputs:
        if name in values:
            found += misfits(master, values, [name])
        elif name not in excused:
            found.append((("master", "inputs", name), f"the input {quote(name)} is missing; pass -p {name}=VALUE"))
    if found:
        last, message = found.pop()
        yield from found
        yield last, f"{message}. The inputs are " + "; ".join(_described(*pair) for pair in master.inputs.items())


def _kind(schema: Schema) -> str:
    if "enum" in schema:
        return f"one of {', '.join(map(str, schema['enum']))}"
    kind = "path" if schema.get("format") == "path" else schema.get("type", "value")
    words = " or ".join(kind) if isinstance(kind, list) else kind
    return f"{'an' if words[0] in 'aeiou' else 'a'} {words}"


def summary(schema: Schema) -> str:
    """An input's type, and its default or that it has none."""
    if "default" not in schema:
        return f"{_kind(schema)}, required"
    return f"{_kind(schema)}, by default {one_line(shown_text(schema['default'], 200), 80)}"


def _described(name: str, schema: Schema) -> str:
    description = one_line(str(schema.get("description", ""))).rstrip(".")
    return f"{name} ({summary(schema)})" + (f": {description}" if description else "")
