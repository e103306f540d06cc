"""A run's parameters and set results, as they are typed on the command line or written in a file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tricobbler._base import limits
from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import find, numbered, readings
from tricobbler._base.plain import thaw
from tricobbler._base.text import printable, quote
from tricobbler._cli.common import FLAGS, Output, read_parameters, read_value, unknown_parameter
from tricobbler._manifest import run_inputs, yaml_reader
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest, top_of
from tricobbler._manifest.policies import MasterPolicy, result_schema
from tricobbler._manifest.problems import Problems, Source
from tricobbler._manifest.structure import conform
from tricobbler._manifest.user_schema import mismatch
from tricobbler._store.context import OpenRun


def given_parameters(
    out: Output, master: MasterPolicy, pairs: tuple[str, ...], file: str | None, remembered: Mapping[str, Any]
) -> dict[str, Any]:
    """The values of `--parameters`, and over them those of `-p`."""
    declared = {**remembered, **run_inputs.declared(master)}
    values = _from_file(Path(file), master, declared) if file else {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if equals and key in master.inputs:
            values[key] = _typed(text, master.inputs[key], f"-p {key}")
        else:
            values |= read_parameters(out, (pair,), declared)
    return values


def _from_file(path: Path, master: MasterPolicy, declared: Mapping[str, Any]) -> dict[str, Any]:
    label = printable(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(limits.MANIFEST_BYTES + 1)
        if len(data) > limits.MANIFEST_BYTES:
            raise UsageError(f"{label} is over {limits.MANIFEST_BYTES // limits.MIB} MiB; pass large data by its path")
        source = Source(label, path, yaml_reader.decode(data))
        root, mistakes = yaml_reader.parse(source.text)
    except OSError as error:
        raise UsageError(f"cannot read the parameters in {label} ({error.strerror}); check its path") from None
    except yaml_reader.YamlError as error:
        raise UsageError(f"{label}:{error.position[0]}:{error.position[1]}: {error}") from None
    if not isinstance(root, dict | None):
        raise UsageError(f"{label}:1:1: it must map each parameter to its value; write NAME: VALUE on each line")
    problems = Problems(source)
    for position, message in mistakes:
        problems.add((), message, position)
    values = {}
    for key, node in (root or {}).items():
        if key not in declared:
            problems.add((key,), unknown_parameter(key, declared))
        values[key] = _as_declared(node, thaw(conform(node, None, problems, (key,))), master.inputs.get(key))
    problems.raise_any()
    return run_inputs.made_absolute(master, values, path.absolute().parent)


def _as_declared(node: Any, value: Any, schema: Any) -> Any:
    """A value in a file, read by its input's type: where that is text, `007` stays as it is written."""
    if not isinstance(schema, Mapping) or value is None:
        return value
    if isinstance(node, dict) and isinstance(value, dict):
        return {
            key: _as_declared(node[key], each, schema.get("properties", {}).get(key)) for key, each in value.items()
        }
    if isinstance(node, list) and isinstance(value, list):
        return [_as_declared(inner, each, schema.get("items")) for inner, each in zip(node, value)]
    return _scalar(node.value, value, schema) if isinstance(node, yaml_reader.Scalar) else value


def _takes_text(text: str, schema: Mapping[str, Any]) -> bool:
    kinds = schema.get("type")
    return kinds == "string" or (kinds in (["string", "null"], ["null", "string"]) and text != "null")


def _scalar(text: str, as_yaml: Any, schema: Mapping[str, Any]) -> Any:
    if _takes_text(text, schema):
        return text
    meanings = [
        as_yaml,
        read_value(text, "a parameter", prefers_text=True),
        FLAGS.get(text.strip().lower(), text),
        text,
    ]
    if schema.get("type") == "array":  # A lone value stands for a list of one.
        meanings += [[text], [as_yaml]]
    return next((each for each in meanings if mismatch(schema, each) is None), as_yaml)


def _typed(text: str, schema: Mapping[str, Any], subject: str) -> Any:
    """What was typed after `-p`, read by its input's type."""
    if _takes_text(text, schema):
        return text
    value = read_value(text, subject)
    if isinstance(value, list | dict):
        return _as_declared(yaml_reader.parse(text)[0], value, schema)
    return _scalar(text, value, schema)


def values_to_set(pairs: tuple[str, ...], manifest: Manifest, context: OpenRun) -> dict[str, Any]:
    """The values of `--set`. Each is YAML, read by the state's schema if it has one."""
    values = {}
    for pair in pairs:
        splits = [(pair[: found.start()], pair[found.end() :]) for found in re.finditer("=", pair)]
        if not splits:
            raise UsageError(f"--set {quote(pair)} has no value; write --set STATE=VALUE")
        # A state's name may hold a `=` too.
        name, text = next((each for each in splits if find(context.history.top, each[0])), splits[0])
        schema = _schema_of(top_of(manifest), name)
        values[name] = _typed(text, schema, f"--set {name}") if schema else read_value(text, f"--set {name}", True)
    return values


def _schema_of(level: Level, name: str) -> Mapping[str, Any]:
    for state, numbers in numbered(name, level.graph.states):
        return result_schema(level.graph.states[state], is_item=bool(numbers))
    inside = (_schema_of(level.bodies[each.state], each.rest) for each in readings(name, level.bodies))
    return next(inside, {})
