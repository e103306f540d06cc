"""The commands that read a run: runs, status, incomplete, logs, show, report and mcp. Only `show` unpickles."""

import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import anyio
import click

from tricobbler._base.errors import StoreError, TricobblerError, UsageError
from tricobbler._base.plain import as_text
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import count, quote, suggest
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.overview import Overview, local_time
from tricobbler._cli.running import format_result
from tricobbler._observe.terminal import badge
from tricobbler._store import layout, outcomes
from tricobbler._store.context import AgentContext
from tricobbler._store.logs import read_lines

_FOLLOW_SECONDS = 0.1
_target_argument = click.argument("words", metavar="[RUN] [STATE_OR_ATTEMPT]", nargs=-1)


@command("runs\nruns --store ../runs --json")
@common.store_option
def runs(out: Output, store: str) -> None:
    """List the runs in a store, the most recently active first."""
    rows: list[dict[str, Any]] = []
    for folder in layout.list_runs(store):
        row: dict[str, Any] = {"run_id": folder.name, "run_dir": folder}
        try:
            context = AgentContext.open(folder)
            history = context._folder.history
            states = Counter(history.states[name].status for name in history.outline)
            rows.append(
                row
                | {
                    "status": context.status,
                    "workflow": history.workflow,
                    "start_time": history.created,
                    "states": states,
                }
            )
        except TricobblerError as error:
            rows.append(row | {"status": "unreadable", "error": str(error)})
    width = max((len(row["run_id"]) for row in rows), default=0)
    for row in rows:
        rest = row.get("error") or (
            f"{local_time(row['start_time'])}  {row['states']['succeeded']:,}/{row['states'].total():,}  {row['workflow']}"
        )
        out.print(row["run_id"].ljust(width + 2), badge(row["status"], 11), rest)
    if not rows:
        out.print(f"There are no runs in {store}.")
    out.json({"runs": rows})


@command("status\nstatus nightly --json")
@common.run_argument
@common.store_option
@click.option("--all", "everything", is_flag=True, help="List every state, however many there are.")
def status(out: Output, run: str | None, store: str, everything: bool) -> None:
    """Show how a run stands, what broke, and what to type next."""
    overview = Overview(common.open_run(store, run))
    if out.as_json:
        return out.json(overview.document())
    history = overview.history
    overview.print_headline(out.print)
    resumes = f", {count(len(history.owners) - 1, 'resume')}" if len(history.owners) > 1 else ""
    out.print((f"Workflow {history.workflow}, started {local_time(history.created)}{resumes}\n", "dim"))
    overview.print_states(out.print, everything)
    return overview.print_details(out.print)


@command("incomplete\nincomplete nightly -n 20")
@common.run_argument
@common.store_option
@click.option("-n", "--lines", type=click.IntRange(0), default=5, show_default=True, help="Log lines for each attempt.")
def incomplete(out: Output, run: str | None, store: str, lines: int) -> None:
    """List the attempts that began and never ended, with their last log lines."""
    context = common.open_run(store, run)
    is_live, history, entries = context.status == "running", context._folder.history, []
    for execution_id in context.list_incomplete():
        record, log = history.attempts[execution_id], context.get_runtime_log(execution_id)
        tail = log[max(len(log) - lines, 0) :]
        word = "running" if is_live and record.epoch == history.epoch else "interrupted"
        since = f"; the state is now {history.states[record.state].status}" if record.epoch != history.epoch else ""
        out.print(badge(word), " ", (_label(record), "bold"), (f"  {execution_id}{since}", "dim"))
        for text in tail:
            out.print(f"  {text}")
        entries.append(outcomes.listing_entry(history.outline, record) | {"status": word, "log": tail})
    if not entries:
        out.print(f"Run {context.run_id} has no incomplete attempts.")
    out.json({"run_id": context.run_id, "incomplete": entries})


def _label(record: AttemptRecord) -> str:
    part = f", worker {record.agent_id}" if record.parent else "" if record.item is None else f", item {record.item}"
    return f"{record.state}{part}, attempt {record.attempt}"


def _run_and_target(store: str, words: tuple[str, ...]) -> tuple[AgentContext, str | None]:
    """A lone word names a run if there is one of that name, and otherwise a state or attempt of the latest run."""
    if len(words) > 2:
        raise UsageError("give at most a run and one state or attempt; put a name that has spaces in quotes")
    run, target = (*words, None, None)[:2]
    if run is not None and target is None and not layout.named_run(store, run):
        run, target = None, run
    context = common.open_run(store, run)
    history = context._folder.history
    if target is not None and target not in history.states and target not in history.attempts:
        raise UsageError(
            f"run {context.run_id} has no state or attempt {quote(target)}; {suggest(target, history.outline)}"
        )
    return context, target


def _attempts_of(context: AgentContext, target: str | None) -> list[AttemptRecord]:
    history = context._folder.refresh()
    if target is None:
        return list(history.attempts.values())
    return list(history.states[target].attempts) if target in history.states else [history.attempts[target]]


@command("logs summary\nlogs nightly summary --follow\nlogs")
@_target_argument
@common.store_option
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the state, the attempt or the run ends.")
def logs(out: Output, words: tuple[str, ...], store: str, follow: bool) -> None:
    """Print the logs of a state or an attempt, or all of a run's."""
    context, target = _run_and_target(store, words)
    history, files = context._folder.history, {}
    if follow and out.as_json:
        raise UsageError("--follow never ends its output, so it cannot be one JSON document; leave one of them out")
    if target is None:
        files["the scheduler"] = str(context.run_dir / layout.RUN_LOG)
    if out.as_json:
        records = _attempts_of(context, target)
        entries = [
            outcomes.listing_entry(history.outline, each) | {"log": context.get_runtime_log(each.execution_id)}
            for each in records
        ]
        return out.json(
            {"run_id": context.run_id, "attempts": entries} | {"run_log": read_lines(context.run_dir / layout.RUN_LOG)}
        )
    tail, known = _Tail(out), 0
    while not out.is_closed:
        is_over = not follow or context.status != "running" or _has_ended(context, target)
        records = _attempts_of(context, target)
        files |= {
            f"{_label(each)}  {each.execution_id}": context._folder.file(each.execution_id, layout.LOG)
            for each in records[known:]
        }
        known = len(records)
        files = {title: path for title, path in files.items() if tail.print_new(title, path)}
        if is_over:
            break
        time.sleep(_FOLLOW_SECONDS)
    if not known and target is not None:
        out.note(f"State {quote(target)} has no attempts; its status is {history.states[target].status}.")
    return None


def _has_ended(context: AgentContext, target: str | None) -> bool:
    history = context._folder.history
    if target in history.states:
        return history.states[target or ""].status not in ("pending", "running", "waiting")
    return target is not None and history.attempts[target].status is not None


class _Tail:
    def __init__(self, out: Output) -> None:
        self._out, self._title = out, ""
        self._offsets: dict[str, int] = {}

    def print_new(self, title: str, path: str) -> bool:
        """Print a log's new whole lines. Says whether more may come."""
        try:
            with open(path, "rb") as file:
                file.seek(self._offsets.get(path, 0))
                data = file.read()
        except FileNotFoundError:
            return True
        if data := data[: data.rfind(b"\n") + 1]:
            self._offsets[path] = self._offsets.get(path, 0) + len(data)
            if title != self._title:
                self._out.print((f"== {title}", "bold"))
                self._title = title
            self._out.print(data[:-1].decode(errors="replace"))
        return data[:-1].rpartition(b"\n")[2].partition(b" ")[2][:10] != b"[COMPLETE]"


@command("show summary\nshow nightly summary --transcript\nshow summary --json")
@_target_argument
@common.store_option
@click.option("-t", "--transcript", is_flag=True, help="Show a chat attempt's conversation.")
@click.option("--no-unpickle", is_flag=True, help="Show the copy that is kept as text. Use this on a stranger's run.")
def show(out: Output, words: tuple[str, ...], store: str, transcript: bool, no_unpickle: bool) -> int:
    """Print a result or a chat transcript. By default, the last result.

    Showing a result unpickles it, which runs code from the run folder.
    """
    context, target = _run_and_target(store, words)
    record = _shown_attempt(context, target)
    entry = outcomes.listing_entry(context._folder.history.outline, record) | {"error": record.error}
    messages = context.get_transcript(record.execution_id)
    if transcript:
        if not messages:
            raise UsageError(f"{_label(record)} has no transcript; only attempts of chat agents have one")
        _print_transcript(out.print, messages)
        out.json(entry | {"transcript": messages})
        return 0
    if record.status is None:
        raise UsageError(
            f"{_label(record)} has not ended; see {common.command_line('logs', context, record.execution_id)}"
        )
    texts = context._texts(record.execution_id)
    if record.status != "succeeded":
        out.note(
            badge(record.status),
            f" {_label(record)}: ",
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
    out.print(format_result(value))
    out.json(entry | {"result": value, "description": texts["description"]})
    return 0


def _shown_attempt(context: AgentContext, target: str | None) -> AttemptRecord:
    history = context._folder.history
    if target is None:
        results = (history.states[name].result for name in reversed(history.outline))
        if record := next(filter(None, results), None):
            return record
        raise UsageError(f"run {context.run_id} has no result yet; see {common.command_line('status', context)}")
    if target not in history.states:
        return history.attempts[target]
    state = outcomes.state_result(history, target)
    if state.execution_id is None:
        raise UsageError(
            f"state {quote(target)} has no result; its status is {state.status}"
            + f", as {state.reason}" * bool(state.reason)
        )
    return history.attempts[state.execution_id]


def _load_result(out: Output, context: AgentContext, record: AttemptRecord, text: str) -> Any:
    if folder := context._origin("folder"):  # Where the classes of a result are most likely defined.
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


@command("report\nreport nightly -o nightly.html")
@common.run_argument
@common.store_option
@click.option("-o", "--output", metavar="FILE", help="Where to write it. The default is RUN_ID.html; - is stdout.")
def report(out: Output, run: str | None, store: str, output: str | None) -> None:
    """Write a run's timeline, graph and logs as one HTML file that needs no network."""
    from tricobbler._report import render

    context = common.open_run(store, run)
    page, path = render(context), Path(output or f"{context.run_id}.html")
    if output == "-" and not out.as_json:
        return out.print(page)
    try:
        path.write_text(page, "utf-8", errors="backslashreplace")
    except OSError as error:
        raise UsageError(f"cannot write {path} ({error.strerror}); name another file with -o") from None
    out.print(f"wrote {path}")
    return out.json({"run_id": context.run_id, "file": path.absolute()})


@command("mcp\nmcp ~/project/.tricobbler/nightly", has_json=False)
@common.run_argument
@common.store_option
def mcp(_: Output, run: str | None, store: str) -> None:
    """Serve a run over stdio as a read-only MCP server, for your assistant."""
    from tricobbler._tools.inspector import serve_stdio

    anyio.run(serve_stdio, common.open_run(store, run))


COMMANDS = (runs, status, incomplete, logs, show, report, mcp)
