"""`tricobbler show`, the one reading command that unpickles."""

import json
import sys
from collections.abc import Callable
from typing import Any

import click

from tricobbler._base.conversion import as_text, shown_data
from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.records import AttemptRecord
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import listing, quote, shorten
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.targets import Target, label, run_and_target, target_argument
from tricobbler._observe.terminal import badge
from tricobbler._store import outcomes
from tricobbler._store.context import OpenRun


def _for_people(value: Any) -> str:
    return f"<not data: {shorten(repr(value), 500)}>"


def format_result(value: Any) -> str:
    """A result for people: text as it is, and anything else as indented JSON."""
    try:
        text = (
            value
            if isinstance(value, str)
            else json.dumps(shown_data(value, _for_people), indent=2, ensure_ascii=False)
        )
    except (RecursionError, ValueError):
        text = f"(a {type(value).__name__} that cannot be printed)"
    return Secrets().mask(text).removesuffix("\n").removesuffix("\r")


@command("show summary\nshow nightly summary --transcript\nshow summary --json")
@target_argument
@common.store_option
@click.option("-t", "--transcript", is_flag=True, help="Show a chat attempt's conversation.")
@click.option("--no-unpickle", is_flag=True, help="Show the copy that is kept as text. Use this on a stranger's run.")
def show(out: Output, words: tuple[str, ...], store: str, transcript: bool, no_unpickle: bool) -> int:
    """Print a result or a chat transcript. By default, the last result.

    Showing a result unpickles it, which runs code from the run folder.
    """
    context, target = run_and_target(store, words)
    record = _shown_attempt(context, target)
    entry = outcomes.listing_entry(context.history, record) | {"error": record.error}
    messages = context.get_transcript(record.execution_id)
    if transcript:
        if not messages:
            fix = (
                f"name an item, as in {context.history.name_of(record)}.0"
                if record.role == "gather"
                else "only chat agents have one"
            )
            raise UsageError(f"{label(context.history, record)} has no transcript; {fix}")
        _print_transcript(out.print, messages)
        out.json(entry | {"transcript": messages})
        return 0
    if record.status is None:
        logs = common.command_line("logs", context, record.execution_id)
        raise UsageError(f"{label(context.history, record)} has not ended; see {logs}")
    if record.is_parked:
        raise UsageError(_why_parked(context, record))
    texts = context.folder.texts(record)
    if record.status != "succeeded":
        out.note(
            badge(record.status),
            f" {label(context.history, record)}: ",
            (record.error.traceback.rstrip() or str(record.error)) if record.error else "",
        )
        if texts["text"]:
            out.note("Its output was:")
            out.print(texts["text"])
        out.json(entry | {"result": None, "output": texts["text"]})
        return 1
    value = texts["text"] if no_unpickle else _load_result(out, context, record, texts["text"])
    if no_unpickle and texts["is_cut"]:
        out.note("The result is longer; only its start is kept as text.")
    out.print_result(format_result(value))
    out.json(entry | {"result": value, "description": texts["description"]})
    return 0


def _why_parked(context: OpenRun, record: AttemptRecord) -> str:
    history = context.history
    latest = next(each for each in reversed(history.state_of(record).attempts) if each.part == record.part)
    if latest is record:
        return f"{label(history, record)} waits for a state inside it; see {common.command_line('status', context)}"
    later = common.command_line("show", context, latest.execution_id)
    return f"{label(history, record)} had to wait for a state inside it, and a later attempt went on; see {later}"


def _shown_attempt(context: OpenRun, target: Target | None) -> AttemptRecord:
    history = context.history
    if target is None:
        results = (history.states[name].result for name in reversed(history.outline))
        if record := next(filter(None, results), None):
            return record
        raise UsageError(f"run {context.run_id} has no result yet; see {common.command_line('status', context)}")
    if target.attempt is not None:
        return target.attempt
    if len(target.states) > 1:
        what = f"{quote(target.name)} is in {len(target.states):,} instances"
        raise UsageError(f"{what}; name one of {listing(each.name for each in target.states)}")
    state = outcomes.state_result(target.states[0].state)
    if state.execution_id is None:
        why = f", as {state.reason}" if state.reason else ""
        raise UsageError(f"state {quote(target.name)} has no result; its status is {state.status}{why}")
    return history.attempts[state.execution_id]


def _load_result(out: Output, context: OpenRun, record: AttemptRecord, text: str) -> Any:
    if folder := context.folder.origin("folder"):  # Where the classes of a result are most likely defined.
        sys.path.append(str(folder))
    try:
        return context.get_attachment(record.execution_id)["result"]
    except StoreError as error:
        out.note(f"{error}. This is the copy that is kept as text:")
        return text


def _print_transcript(print: Callable[..., None], messages: list[dict[str, Any]]) -> None:
    for message in messages:
        reply_to = f" {message['tool_call_id']}" if "tool_call_id" in message else ""
        print((f"== {message.get('role')}{reply_to}", "bold cyan"))
        for key, style in (("reasoning_content", "dim"), ("refusal", "red"), ("content", "")):
            if message.get(key):
                print((as_text(message[key]), style))
        for call in message.get("tool_calls", ()):
            print(
                ("-> ", "dim"),
                (call["function"]["name"], "yellow"),
                f" {call['function']['arguments']}",
                (f"  {call['id']}", "dim"),
            )
        print()
