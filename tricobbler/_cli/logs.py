"""`tricobbler logs`."""

import time

import click

from tricobbler._base.errors import UsageError
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import quote
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.targets import Target, label, run_and_target, target_argument
from tricobbler._store import layout, outcomes
from tricobbler._store.context import OpenRun
from tricobbler._store.logs import read_lines

_FOLLOW_SECONDS = 0.1


def _attempts_of(context: OpenRun, target: Target | None) -> list[AttemptRecord]:
    history = context.folder.refresh()
    return list(history.attempts.values()) if target is None else target.attempts(history)


@command("logs summary\nlogs nightly summary --follow\nlogs")
@target_argument
@common.store_option
@click.option("-f", "--follow", is_flag=True, help="Keep printing until the state, the attempt or the run ends.")
def logs(out: Output, words: tuple[str, ...], store: str, follow: bool) -> None:
    """Print the logs of a state or an attempt, or all of a run's."""
    context, target = run_and_target(store, words)
    history, files = context.history, {}
    if follow and out.as_json:
        raise UsageError("--follow never ends its output, so it cannot be one JSON document; leave one of them out")
    if target is None:
        files["the scheduler"] = str(context.run_dir / layout.RUN_LOG)
    if out.as_json:
        records = _attempts_of(context, target)
        entries = [
            outcomes.listing_entry(history, each) | {"log": context.get_runtime_log(each.execution_id)}
            for each in records
        ]
        return out.json(
            {"run_id": context.run_id, "attempts": entries} | {"run_log": read_lines(context.run_dir / layout.RUN_LOG)}
        )
    tail, known = _Tail(out), 0
    while not out.is_closed:
        is_over = not follow or context.status != "running" or _has_ended(target)
        target = target and target.as_now(context.folder.refresh())
        records = _attempts_of(context, target)
        files |= {
            f"{label(history, each)}  {each.execution_id}": context.folder.file(each.execution_id, layout.LOG)
            for each in records[known:]
        }
        known = len(records)
        files = {title: path for title, path in files.items() if tail.print_new(title, path)}
        if is_over:
            break
        time.sleep(_FOLLOW_SECONDS)
    if not known and target is not None:
        out.note(f"State {quote(target.name)} has no attempts; its status is {target.states[0].state.status}.")
    return None


def _has_ended(target: Target | None) -> bool:
    if target is None:
        return False
    if target.attempt is not None:
        return target.attempt.status is not None
    # A name for every instance may come to mean more of them, for as long as the state round them runs.
    enclosing = [each.instance.parent.states[each.instance.state] for each in target.states[1:] if each.instance.parent]
    states = (*(each.state for each in target.states), *enclosing)
    return not any(state.status in ("pending", "running", "waiting") for state in states)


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
