"""Asking a wait state's question on the terminal, in the form that its schema suggests."""

import json
import sys
from collections.abc import Mapping
from typing import Any

import click

from tricobbler._base.conversion import shown_text
from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import Located
from tricobbler._base.text import printable
from tricobbler._cli import common
from tricobbler._cli.common import Output
from tricobbler._cli.overview import Overview
from tricobbler._manifest.user_schema import mismatch
from tricobbler._store import signals
from tricobbler._store.context import OpenRun

Schema = Mapping[str, Any]
_HINTS = {"boolean": "yes or no", "integer": "a whole number", "number": "a number", "string": "text"}
_NOTHING = object()


class _Later(Exception):
    """The person does not answer this question now."""


def ask(out: Output, overview: Overview) -> bool:
    """Ask each open question. Says whether any was answered."""
    has_answered = False
    for located in overview.unanswered():
        out.note("\n", (located.name, "bold"), " asks:\n", (overview.question(located) or "").rstrip())
        try:
            _ask_until_taken(out, overview.context, located)
            has_answered = True
        except _Later:
            continue
        except KeyboardInterrupt:  # The run is waiting already, so this only means "later".
            out.note()
            return False
    return has_answered


def _ask_until_taken(out: Output, context: OpenRun, located: Located) -> None:
    schema = signals.schema_of(located)
    while True:
        value = _ask_for(out, "Answer", schema, schema, is_required=True)
        try:
            signals.write_answer(context.folder, located, value)
            return
        except UsageError as error:
            out.note(("error: ", "red"), str(error))


def _ask_for(out: Output, label: str, schema: Any, root: Schema, is_required: bool) -> Any:
    schema = _resolved(schema, root)
    if schema.get("properties") and is_required and label.count(".") < 3:
        return _ask_fields(out, "" if label == "Answer" else f"{label}.", schema, root)
    choices = schema.get("enum", ())
    if label != "Answer" and "description" in schema:
        out.note((str(schema["description"]), "dim"))
    for number, choice in enumerate(choices, 1):
        out.note(f"  {number}) {shown_text(choice)}")
    hint = "" if choices else _HINTS.get(str(schema.get("type")), "")
    if schema and not choices and not hint:
        out.note((f"The answer must fit {json.dumps(schema, ensure_ascii=False)}", "dim"))
    if_empty = "to answer later" if is_required else "to skip"
    if "default" in schema and label != "Answer":
        if_empty = f"for {shown_text(schema['default'])}"
    while True:
        click.echo(printable(f"{label} ({hint and hint + '; '}leave empty {if_empty}): "), nl=False, err=True)
        line = sys.stdin.readline()
        if not line or (not line.strip() and if_empty == "to answer later"):
            raise _Later
        if not line.strip():
            return schema.get("default", _NOTHING)
        try:
            return _read(line.strip(), schema, root)
        except UsageError as error:
            out.note(("error: ", "red"), str(error))


def _ask_fields(out: Output, prefix: str, schema: Schema, root: Schema) -> dict[str, Any]:
    answers = {}
    for name, field in schema["properties"].items():
        answer = _ask_for(out, f"{prefix}{name}", field, root, name in schema.get("required", ()))
        if answer is not _NOTHING:
            answers[name] = answer
    return answers


def _resolved(schema: Any, root: Schema) -> Schema:
    if not isinstance(schema, Mapping):
        return {}
    target = root.get("$defs", {}).get(str(schema.get("$ref")).removeprefix("#/$defs/"))
    return {**target, **{key: value for key, value in schema.items() if key != "$ref"}} if target else schema


def _read(text: str, schema: Schema, root: Schema) -> Any:
    alone = {"$defs": root.get("$defs", {}), **schema} if schema else schema
    value, choices = answer_value(text, alone), schema.get("enum", ())
    problem = mismatch(alone, value)
    if problem is None:
        return value
    for number, choice in enumerate(choices, 1):
        if text.casefold() in (str(number), shown_text(choice).casefold()):
            return choice
    raise UsageError(f"choose 1 to {len(choices)}" if choices else f"that does not fit: {problem.full}")


def answer_value(text: str, schema: Schema | None) -> Any:
    """What a typed answer means. The schema settles that for `yes` or `42`."""
    readings = [
        common.read_value(text, "the answer", prefers_text=not schema),
        *([common.FLAGS[text.lower()]] if text.lower() in common.FLAGS else []),
        text,
    ]
    return next((each for each in readings if mismatch(schema or {}, each) is None), readings[0])
