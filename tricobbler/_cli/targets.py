"""Naming a state or an attempt on the command line."""

import re

import click

from tricobbler._base.errors import UsageError
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import quote, suggest
from tricobbler._cli import common
from tricobbler._store import layout
from tricobbler._store.context import OpenRun

target_argument = click.argument("words", metavar="[RUN] [STATE_OR_ATTEMPT]", nargs=-1)


def label(record: AttemptRecord) -> str:
    """An attempt, for people."""
    part = f", worker {record.agent_id}" if record.parent else "" if record.item is None else f", item {record.item}"
    return f"{record.state}{part}, attempt {record.attempt}"


def run_and_target(store: str, words: tuple[str, ...]) -> tuple[OpenRun, str | None]:
    """A lone word names a run if there is one of that name, and otherwise a state or attempt of the latest run."""
    if len(words) > 2:
        raise UsageError("give at most a run and one state or attempt; put a name that has spaces in quotes")
    run, target = (*words, None, None)[:2]
    if run is not None and target is None and not layout.named_run(store, run):
        run, target = None, run
    context = common.open_run(store, run)
    history = context.history
    if (
        target not in history.states
        and (found := re.fullmatch(r"(.+)\.(\d+)", target or ""))
        and found[1] in history.states
    ):
        items = (each for each in reversed(history.states[found[1]].attempts) if str(each.item) == found[2])
        target = next((each.execution_id for each in items), target)
    if target is not None and target not in history.states and target not in history.attempts:
        raise UsageError(
            f"run {context.run_id} has no state or attempt {quote(target)}; {suggest(target, history.outline)}"
        )
    return context, target
