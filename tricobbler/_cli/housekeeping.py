"""The commands that copy and remove runs: fork and clean."""

from pathlib import Path

import click

from tricobbler._base.errors import UsageError
from tricobbler._base.text import count, listing, quote, size
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._manifest.structure import shape
from tricobbler._store import cleaning, lease
from tricobbler._store.context import OpenRun

_MOST_LISTED = 20


@command("fork --run-id shorter\nfork nightly --run-id retry")
@common.run_argument
@click.option("--run-id", metavar="ID", required=True, help="The copy's id.")
@common.store_option
def fork(out: Output, run: str | None, run_id: str, store: str) -> None:
    """Copy a run, to resume the copy differently. The source is never changed."""
    source = common.open_run(store, run)
    copy = OpenRun.open(source.fork(run_id).run_dir)
    following = common.command_line("resume", copy)
    out.print(f"Run {copy.run_id} is a copy of {source.run_id}. Next: ", (following, "bold"))
    out.json({"run_id": copy.run_id, "run_dir": copy.run_dir, "forked_from": source.run_id, "next": [following]})


@command("clean --older-than 30d\nclean --keep 10 --dry-run\nclean --resumable --keep-cache")
@click.option("--older-than", metavar="DURATION", help="Only what was last active this long ago, such as 12h or 30d.")
@click.option("--keep", type=click.IntRange(0), default=0, metavar="N", help="Spare the N most recently active runs.")
@click.option("--resumable", is_flag=True, help="Also runs that a resume has work in, if only failed items.")
@click.option("--keep-cache", is_flag=True, help="Remove no cache entry.")
@click.option("--dry-run", "is_dry", is_flag=True, help="List what would go, and remove nothing.")
@common.store_option
def clean(
    out: Output, older_than: str | None, keep: int, resumable: bool, keep_cache: bool, is_dry: bool, store: str
) -> None:
    """Remove the runs that have succeeded, and the cache entries that no remaining run has made or used.

    A run that is live is never removed.
    """
    lease.require_posix()
    wishes = cleaning.Wishes(
        older_than=_seconds(older_than), keep=keep, resumable=resumable, keep_cache=keep_cache, is_dry=is_dry
    )
    cleaned = cleaning.clean(Path(store).absolute(), wishes)
    verb = "Would remove" if is_dry else "Removed"
    for run_id in cleaned.runs if is_dry else cleaned.runs[:_MOST_LISTED]:
        out.print(f"  {run_id}")
    entries = f"{cleaned.entries:,} cache {'entry' if cleaned.entries == 1 else 'entries'}"
    out.print(f"{verb} {count(len(cleaned.runs), 'run')} and {entries}: {size(cleaned.freed)}.")
    if unfinished := [
        name for name, status in cleaned.spared.items() if status not in ("running", "unreadable", "succeeded")
    ]:
        out.print(f"Spared {listing(unfinished)}, which can be resumed; --resumable removes those too.")
    for status in ("running", "unreadable"):
        if names := [name for name, own in cleaned.spared.items() if own == status]:
            out.print(f"Spared {listing(names)}: {status}.")
    out.json(
        {
            "dry_run": is_dry,
            "runs": cleaned.runs,
            "cache_entries": cleaned.entries,
            "bytes": cleaned.freed,
            "spared": cleaned.spared,
        }
    )


def _seconds(duration: str | None) -> float | None:
    field = shape("duration").scalar
    assert field is not None
    if duration and duration[-1].isdigit() and duration.strip("0"):
        raise UsageError(f"--older-than needs a unit; write {duration}d for days, or h, m or s")
    try:
        return None if duration is None else float(field.read(duration))
    except ValueError:
        raise UsageError(f"--older-than cannot be {quote(duration)}; write a time such as 12h or 30d") from None
