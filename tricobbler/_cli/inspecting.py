"""The commands that look at whole runs: runs, status, incomplete, report, ui and mcp. None of them unpickles."""

import os
import threading
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import anyio
import click

from tricobbler._base.errors import TricobblerError, UsageError
from tricobbler._base.text import count, dollars, size
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.overview import Overview, local_time
from tricobbler._cli.targets import label
from tricobbler._observe.terminal import badge
from tricobbler._store import cleaning, layout, outcomes
from tricobbler._store.context import OpenRun


@command("runs\nruns --store ../runs --json")
@common.store_option
def runs(out: Output, store: str) -> None:
    """List the runs in a store, the most recently active first."""
    rows: list[dict[str, Any]] = []
    for folder in layout.list_runs(store):
        row: dict[str, Any] = {"run_id": folder.name, "run_dir": folder}
        try:
            context = OpenRun.open(folder)
            history = context.history
            states = Counter(history.states[name].status for name in history.outline)
            rows.append(
                row
                | {
                    "status": context.status,
                    "workflow": history.workflow,
                    "start_time": history.created,
                    "states": states,
                    "bytes": sum(status.st_size for status in cleaning.files_in(folder)),
                    "cost": history.spent.tokens.as_usage().cost,
                    "tokens": history.spent.tokens.as_usage().total_tokens,
                }
            )
        except TricobblerError as error:
            rows.append(row | {"status": "unreadable", "error": str(error)})
    width = max((len(row["run_id"]) for row in rows), default=0)
    for row in rows:
        done = f"{row['states']['succeeded']:,}/{row['states'].total():,}" if "states" in row else ""
        rest = row.get("error") or f"{local_time(row['start_time'])}  {done:>5}  {_weight(row)}  {row['workflow']}"
        out.print(row["run_id"].ljust(width + 2), badge(row["status"], 11), rest)
    if not rows:
        out.print(f"There are no runs in {store}.")
    out.json({"runs": rows})


def _weight(row: dict[str, Any]) -> str:
    spent = dollars(row["cost"]) if row["cost"] is not None else f"{row['tokens']:,} tokens" if row["tokens"] else "-"
    return f"{size(row['bytes']):>8}  {spent:>13}"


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
    """List the attempts that never ended, with their last logs."""
    context = common.open_run(store, run)
    is_live, history, entries = context.status == "running", context.history, []
    for execution_id in context.list_incomplete():
        record, log = history.attempts[execution_id], context.get_runtime_log(execution_id)
        tail = log[max(len(log) - lines, 0) :]
        word = "running" if is_live and record.epoch == history.epoch else "interrupted"
        since = f"; the state is now {history.state_of(record).status}" if record.epoch != history.epoch else ""
        out.print(badge(word), " ", (label(history, record), "bold"), (f"  {execution_id}{since}", "dim"))
        for text in tail:
            out.print(f"  {text}")
        entries.append(outcomes.listing_entry(history, record) | {"status": word, "log": tail})
    if not entries:
        out.print(f"Run {context.run_id} has no incomplete attempts.")
    out.json({"run_id": context.run_id, "incomplete": entries})


@command("report\nreport nightly -o nightly.html")
@common.run_argument
@common.store_option
@click.option("-o", "--output", metavar="FILE", help="Where to write it. The default is RUN_ID.html; - is stdout.")
def report(out: Output, run: str | None, store: str, output: str | None) -> None:
    """Write a run's timeline, graph and logs as one HTML file."""
    from tricobbler._report import render

    context = common.open_run(store, run)
    page, path = render(context), Path(output or f"{context.run_id}.html")
    if output == "-" and not out.as_json:
        return out.print(page)
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{path} exists and is not an HTML file, so it was left alone; name another with -o")
    try:
        path.write_text(page, "utf-8", errors="backslashreplace")
    except OSError as error:
        raise UsageError(f"cannot write {path} ({error.strerror}); name another file with -o") from None
    out.print(f"wrote {path}")
    return out.json({"run_id": context.run_id, "file": path.absolute()})


@command("ui\nui --store ../runs --port 8000 --no-open", has_json=False)
@common.store_option
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="The default is any that is free.")
@click.option("--no-open", is_flag=True, help="Only print the address, and start no browser.")
def ui(out: Output, store: str, port: int, no_open: bool) -> None:
    """Follow the store's runs in a browser, answer their questions and compare them."""
    import socket
    import webbrowser

    from tricobbler._ui.server import App, serve

    if Path(store).is_file():
        raise UsageError(f"the store {store} is a file; name the folder that holds the runs")
    try:
        listener = socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise UsageError(f"cannot listen on port {port} ({os.strerror(error.errno or 0)}); leave --port out") from None
    with listener, suppress(KeyboardInterrupt):
        app = App(Path(store).absolute(), listener.getsockname()[1])
        out.print(app.address)
        out.note(f"That shows the runs in {store}. Whoever has it can read them and answer. Ctrl-C ends it.")
        if not no_open:  # In a thread, since a browser in the terminal returns only when it is closed.
            threading.Thread(target=webbrowser.open, args=(app.address_for_once,), daemon=True).start()
        serve(app, listener)


@command("mcp\nmcp ~/project/.tricobbler/nightly", has_json=False)
@common.run_argument
@common.store_option
def mcp(_: Output, run: str | None, store: str) -> None:
    """Serve a run over stdio as a read-only MCP server."""
    from tricobbler._tools.inspector import serve_stdio

    anyio.run(serve_stdio, common.open_run(store, run))
