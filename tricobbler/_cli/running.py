"""The commands that move a run on: run, resume and signal."""

import logging
import os
import signal as os_signals
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from tricobbler._base.errors import UsageError
from tricobbler._base.inner_names import Located, find
from tricobbler._base.records import StateRecord
from tricobbler._base.text import count, listing, quote
from tricobbler._cli import asking, common
from tricobbler._cli.common import Output, command
from tricobbler._cli.overview import Overview
from tricobbler._cli.parameters import given_parameters, values_to_set
from tricobbler._cli.showing import format_result
from tricobbler._manifest.manifest import Manifest, graph_of, moved_to
from tricobbler._observe import add_tracing, show_progress
from tricobbler._scheduler.result import RunResult, has_declared_output, run_of
from tricobbler._scheduler.scheduler import Scheduler, dry_run, refuse_warnings
from tricobbler._scheduler.wishes import Wishes
from tricobbler._store import layout, outcomes, signals
from tricobbler._store.context import OpenRun

if TYPE_CHECKING:
    from tricobbler._plan.decision import Decision
    from tricobbler._scheduler.forecast import ItemCounts

_EXIT_CODES = {"succeeded": 0, "partial": 1, "failed": 1, "waiting": 3, "suspended": 3, "stopped": 3}
_LONGEST_RESULT = 100_000
_MOST_GAPS_NAMED = 3


def _run_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for option in (
        click.option(
            "--trace", "tracing", is_flag=True, help="Export OpenTelemetry spans, as the OTEL_* variables say."
        ),
        click.option("--no-input", is_flag=True, help="Never ask a wait state's question on the terminal."),
        click.option("-q", "--quiet", is_flag=True, help="Show no progress, and no summary if the run succeeds."),
        click.option("--max-concurrency", type=click.IntRange(1), metavar="N", help="The most attempts at once."),
        click.option("--until", metavar="NAME", help="Stop after this stage, or after this state's group."),
        click.option("--only", metavar="STATE", help="Run only this state and what it needs."),
        click.option("--offline", is_flag=True, help="Ask no model: an answer that is not in the cache is a failure."),
        click.option(
            "--cache/--no-cache", default=None, help="Reuse models' answers from earlier runs, or compute all afresh."
        ),
        common.strict_option,
        common.env_file_option,
        common.parameters_file_option,
        common.parameter_option,
        common.store_option,
    ):
        function = option(function)
    return function


@command("run review.yaml\nrun review.yaml -p path=src -p 'skip=[tests, docs]'\nrun review.yaml --until triage")
@common.manifest_argument
@click.option("--run-id", metavar="ID", help="Name the run. By default its id is made from the time.")
@_run_options
def run(
    out: Output,
    manifest: str,
    run_id: str | None,
    store: str,
    parameters: tuple[str, ...],
    parameters_file: str | None,
    until: str | None,
    only: str | None,
    strict: bool,
    max_concurrency: int | None,
    env_file: str | None,
    cache: bool | None,
    offline: bool,
    **showing: bool,
) -> int:
    """Run a workflow. MANIFEST defaults to workflow.yaml.

    Its output, or else the last state's result, goes to stdout; progress and the summary go to stderr.
    """
    workflow = Manifest.read(manifest)
    values = given_parameters(out, workflow.master, parameters, parameters_file, {})
    _warn_if_until_overshoots(out, workflow, until)
    scheduler = Scheduler(
        workflow,
        store=store,
        run_id=run_id,
        parameters=values,
        max_concurrency=max_concurrency,
        env_file=env_file,
        cache=cache,
        offline=offline,
    )
    if strict:
        refuse_warnings(scheduler)
    begin, go_on = partial(scheduler.start, until, only=only), partial(scheduler.resume, until=until, only=only)
    return _carry_out(out, scheduler, begin, go_on, only, **showing)


@command("resume\nresume --dry-run\nresume nightly --redo summary\nresume --set 'score={value: 9}'")
@common.run_argument
@click.option("--redo", metavar="STATE", multiple=True, help="Run this state again, and all that rests on it.")
@click.option("--keep-finished", is_flag=True, help="Reuse results even where the code or the prompts changed.")
@click.option("--set", "settings", metavar="STATE=VALUE", multiple=True, help="Put a value in place of a result.")
@click.option("--retry-failed", is_flag=True, help="Run the items that were allowed to fail.")
@click.option("--dry-run", "is_dry", is_flag=True, help="List what would run and why, and change nothing.")
@click.option("--manifest", metavar="FILE", help="Use this manifest, if the run's own has moved.")
@_run_options
def resume(
    out: Output,
    run: str | None,
    redo: tuple[str, ...],
    keep_finished: bool,
    settings: tuple[str, ...],
    retry_failed: bool,
    is_dry: bool,
    manifest: str | None,
    store: str,
    parameters: tuple[str, ...],
    parameters_file: str | None,
    until: str | None,
    only: str | None,
    strict: bool,
    max_concurrency: int | None,
    env_file: str | None,
    cache: bool | None,
    offline: bool,
    **showing: bool,
) -> int:
    """Run what is unfinished or has changed. The manifest is read again."""
    context = common.open_run(store, run)
    workflow = Manifest.read(manifest) if manifest else _manifest_of(out, context)
    values = given_parameters(out, workflow.master, parameters, parameters_file, context.history.parameters)
    _warn_if_until_overshoots(out, workflow, until)
    place: dict[str, Any] = {"store": context.run_dir.parent, "run_id": context.run_id}
    scheduler = Scheduler(
        workflow,
        parameters=values,
        max_concurrency=max_concurrency,
        env_file=env_file,
        cache=cache,
        offline=offline,
        **place,
    )
    if strict:
        refuse_warnings(scheduler, context.folder)
    set_values = values_to_set(settings, workflow, context)
    if not is_dry:
        del context  # The scheduler reads the journal itself, and a million items should not be in memory twice.
        go_on = partial(scheduler.resume, keep_finished=keep_finished, until=until, only=only)
        return _carry_out(
            out, scheduler, partial(go_on, redo, set=set_values, retry_failed=retry_failed), go_on, only, **showing
        )
    _print_forecast(
        out, context, workflow, *dry_run(scheduler, Wishes.of(redo, keep_finished, set_values, retry_failed))
    )
    return 0


def _print_forecast(
    out: Output, context: OpenRun, workflow: Manifest, decision: "Decision", items: "Mapping[str, ItemCounts]"
) -> None:
    from tricobbler._scheduler import forecast

    reasons = forecast.reasons(decision)
    for name, (turn, instances) in forecast.folded(decision.turns).items():
        where = f" in {count(instances, 'instance')}" if instances > 1 else ""
        out.print("  " if turn.pattern else "", (name, "cyan"), f"{where}: {reasons.get(name, turn.reason)}")
        if name in items:
            out.print((f"  {items[name]}", "dim"))
    own = sum(turn.pattern is None for turn in decision.turns.values())
    out.print(f"{count(own, 'state')} would run, and {len(workflow.states) - own:,} would be kept.")
    would_run = [
        {"state": name, "reason": why} | ({"items": items[name].as_data()} if name in items else {})
        for name, why in reasons.items()
    ]
    out.json({"run_id": context.run_id, "would_run": would_run})


def _warn_if_until_overshoots(out: Output, workflow: Manifest, until: str | None) -> None:
    graph = graph_of(workflow)
    if until in graph.states and until is not None and until not in workflow.master.stages:
        after = [name for name in graph.dependents[until] if graph.group_of[name] == graph.group_of[until]]
        if after:
            what = f"--until stops after a whole group, which here includes {listing(after)}"
            out.note(("warning: ", "yellow"), f"{what}; to stop sooner, use a stage or a lower priority")


def _manifest_of(out: Output, context: OpenRun) -> Manifest:
    if path := context.folder.origin("manifest"):
        return Manifest.read(common.short_path(path))
    with suppress(OSError):
        if (context.run_dir / layout.MANIFEST).read_bytes().startswith(layout.MASKED.encode()):
            raise UsageError(
                "the run's manifest file is gone, and its own copy has secrets masked; pass --manifest FILE"
            )
    out.note("The run has no manifest file to read again, so its own copy is used; --manifest names another.")
    copy = Manifest.read(context.run_dir / layout.MANIFEST)
    folder = context.folder.origin("folder")
    return moved_to(copy, folder) if folder else copy


@contextmanager
def _stopping_on_signals(scheduler: Scheduler) -> Iterator[list[int]]:
    """The first Ctrl-C, SIGTERM or SIGHUP stops the run. The second exits at once, and the keepers end any children."""
    received: list[int] = []
    begun: list[object] = []

    def handle(number: int, _frame: object) -> None:
        if received and number == os_signals.SIGHUP:  # A closing terminal sends it, and then its shell does.
            return
        if received:
            os._exit(common.INTERRUPTED)
        received.append(number)
        if not begun:  # There is nothing to record yet, and an agent's import may be slow.
            raise KeyboardInterrupt
        scheduler.stop()

    scheduler.on("run.started", begun.append)
    numbers = [os_signals.SIGINT, os_signals.SIGTERM]
    if hasattr(os_signals, "SIGHUP") and os_signals.getsignal(os_signals.SIGHUP) != os_signals.SIG_IGN:  # As by nohup.
        numbers.append(os_signals.SIGHUP)
    previous = {number: os_signals.signal(number, handle) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            os_signals.signal(number, handler)


class _QuietWarnings(logging.Handler):
    """Under `--quiet`: the warnings about the workflow itself. Those about failures are in the summary."""

    def __init__(self, out: Output) -> None:
        super().__init__()
        self._out = out

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "is_about_setup", False):
            self._out.note(("warning: ", "yellow"), record.getMessage())


def _carry_out(
    out: Output,
    scheduler: Scheduler,
    begin: Callable[[], RunResult],
    go_on: Callable[[], RunResult],
    only: str | None,
    quiet: bool,
    no_input: bool,
    tracing: bool,
) -> int:
    logger = logging.getLogger("tricobbler")
    logger.propagate = False  # The display and the summary say it all, whatever logging an agent has set up.
    logger.addHandler(_QuietWarnings(out) if quiet else logging.NullHandler())
    if not quiet:
        show_progress(scheduler)
    if tracing:
        add_tracing(scheduler, None, sets_up_export=True)
    may_ask = not (no_input or out.as_json) and sys.stdin is not None and sys.stdin.isatty() and out.stderr.is_terminal
    while True:
        with _stopping_on_signals(scheduler) as interruptions:
            result = begin()
        overview = Overview(run_of(result))
        if interruptions or result.status != "waiting" or not may_ask or not asking.ask(out, overview):
            break
        begin = go_on
    if not out.as_json:
        _print_output(out, result, overview, only)
    if not quiet or result.status != "succeeded":
        out.note()
        overview.print_headline(out.note)
        overview.print_details(out.note)
    else:
        _warn_of_failed_items(out, overview)
    if out.as_json:
        out.json(overview.document())
    return common.INTERRUPTED if interruptions and result.status == "stopped" else _EXIT_CODES[result.status]


def _warn_of_failed_items(out: Output, overview: Overview) -> None:
    """Without the summary, nothing else would tell that a list has gaps."""
    with_gaps = [each for each in overview.states if outcomes.has_failed_items(each.state)]
    for located in with_gaps[:_MOST_GAPS_NAMED]:
        fix = f"see {common.command_line('status', overview.context)}"
        out.note(("warning: ", "yellow"), f"state {quote(located.name)}: {located.state.reason}; {fix}")


def _print_output(out: Output, result: RunResult, overview: Overview, only: str | None) -> None:
    if only is not None:
        for located in find(overview.history.top, only):
            _print_result(out, overview, located)
    elif result.status not in ("succeeded", "partial"):
        return
    elif has_declared_output(result):
        _print_value(out, result.output)
    else:
        _print_last_result(out, overview)


def _print_last_result(out: Output, overview: Overview) -> None:
    # A handler or a branch that was not needed is passed over, but an earlier result never stands in for a failure.
    states = (overview.history.states[name] for name in reversed(overview.history.outline))
    last = next((state for state in states if not _was_not_needed(state)), None)
    if last is not None:
        _print_result(out, overview, Located(overview.history.top, last))


def _print_result(out: Output, overview: Overview, located: Located) -> None:
    record = located.state.result
    if record is None or record.role == "answer":
        return
    if record.size > _LONGEST_RESULT and out.is_terminal:
        out.note("\nThe result is long. To see it: ", common.command_line("show", overview.context, located.name))
    else:
        _print_value(out, overview.context.folder.result(record))


def _print_value(out: Output, value: Any) -> None:
    if value is not None:
        if out.stderr.is_terminal:
            out.note()
        out.print_result(format_result(value))


def _was_not_needed(state: StateRecord) -> bool:
    return state.outcome is not None and state.outcome.status == "skipped" and not state.outcome.is_failure


@command("""signal approve yes\nsignal nightly approve '{ok: true, note: "ship it"}'""")
@click.argument("words", metavar="[RUN] STATE VALUE", nargs=-1)
@common.store_option
def signal(out: Output, words: tuple[str, ...], store: str) -> None:
    """Answer a wait state. VALUE is YAML."""
    if len(words) not in (2, 3):
        raise UsageError("signal takes [RUN] STATE VALUE; put a value that has spaces in quotes")
    context = common.open_run(store, words[0] if len(words) == 3 else None)
    located = signals.asking_state(context.folder, words[-2])
    value = asking.answer_value(words[-1], signals.schema_of(located))
    signals.write_answer(context.folder, located, value)
    following = [] if context.status == "running" else [common.command_line("resume", context)]
    out.print(
        "The answer is stored. ", *(("Next: ", (following[0], "bold")) if following else ("The run will take it up.",))
    )
    out.json({"run_id": context.run_id, "state": located.name, "value": value, "next": following})


signal.context_settings["ignore_unknown_options"] = True  # So that -5 is a value.
