"""`tricobbler diff`."""

from collections.abc import Sequence
from typing import Any

import click

from tricobbler._base.errors import UsageError
from tricobbler._base.text import count, dollars, listing, one_line
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._observe.terminal import badge
from tricobbler._store import layout
from tricobbler._store.folder import RunFolder

Data = dict[str, Any]
_MOST_SHOWN = 5
_MOST_LINES = 8
_MOST_SAME_LISTED = 30


@command("diff\ndiff monday tuesday\ndiff monday --json")
@click.argument("runs", metavar="[RUN] [RUN]", nargs=-1)
@click.option("--all", "everything", is_flag=True, help="Show every item and instance that differs.")
@common.store_option
def diff(out: Output, runs: tuple[str, ...], everything: bool, store: str) -> None:
    """Show what differs between two runs: definitions, results, tokens and cost.

    By default the second is the latest run, and the first is the one before that. It runs no code from either.
    """
    from tricobbler._report.comparing import compare

    found = compare(*_pair(store, runs))
    out.json(found)
    for mark, style, side in zip("-+", ("red", "green"), found["runs"]):
        spent = _spending(side["tokens"], side["cost"], side["cached"])
        out.print((f"{mark} {side['run_id']}", style), " ", badge(side["status"]), f"  {spent}".rstrip())
    for change in found["parameters"]:
        out.print("\n", ("parameter ", "dim"), (change["key"], "bold"))
        _print_lines(out, change, "  ", everything)
    alike: dict[str, list[Data]] = {}
    for state in found["states"]:
        alike.setdefault(state["pattern"], []).append(state)
    out.print()
    for pattern, states in alike.items():
        _print_states(out, pattern, states, everything, lists_same=everything or len(alike) <= _MOST_SAME_LISTED)
    same = sum(all(state["same"] for state in states) for states in alike.values())
    differing = len(alike) - same
    tally = f"{differing:,} of {count(len(alike), 'state')} {'differs' if differing == 1 else 'differ'}."
    out.print("\n", "The runs are the same." if found["same"] else tally)


def _pair(store: str, names: tuple[str, ...]) -> tuple[RunFolder, RunFolder]:
    if len(names) > 2:
        raise UsageError("diff takes at most two runs; leave the others out")
    named = [layout.find_run(store, name) for name in names]
    others = [path for path in layout.list_runs(store) if path not in named]
    folders = [*named, *others][:2] if named else others[:2][::-1]
    if len(folders) < 2:
        raise UsageError(f"diff needs two runs, and {store} has {len(folders)}; run the workflow again")
    return RunFolder(folders[0]), RunFolder(folders[1])


def _spending(tokens: int | None, cost: float | None, cached: int) -> str:
    words = ["unknown tokens" if tokens is None else f"{tokens:,} tokens" if tokens else ""]
    words += [dollars(cost) if cost is not None else "", f"{cached:,} from the cache" if cached else ""]
    return ", ".join(filter(None, words))


def _both_sides(states: Sequence[Data]) -> str:
    def side(place: int) -> str:
        tokens, costs, cached = (
            [state[key][place] for state in states if state["status"][place]] for key in ("tokens", "cost", "cached")
        )
        has_cost = any(tokens) and all(cost is not None for cost, used in zip(costs, tokens) if used != 0)
        return _spending(
            None if None in tokens else sum(tokens), sum(filter(None, costs)) if has_cost else None, sum(cached)
        )

    before, after = side(0), side(1)
    return before if before == after else f"{before or 'nothing'} -> {after or 'nothing'}"


def _print_states(out: Output, pattern: str, states: list[Data], everything: bool, lists_same: bool) -> None:
    """One state, or an inner one in all of its instances."""
    differing = [state for state in states if not state["same"]]
    if not differing and not lists_same:
        return
    word = ("differs ", "yellow") if differing else ("same    ", "dim")
    where = f" in {len(differing):,} of {count(len(states), 'instance')}" if differing and len(states) > 1 else ""
    out.print(word, (pattern, "bold"), where, (f"  {_both_sides(states)}".rstrip(), "dim"))
    for place, run in enumerate(("first", "second")):
        if alone := [state["name"] for state in differing if state["status"][1 - place] is None]:
            names = "" if alone == [pattern] else f": {listing(alone, len(alone) if everything else _MOST_SHOWN)}"
            out.print(f"  only in the {run} run{names}")
    for words in dict.fromkeys(words for state in differing for words in state["definition"]):
        out.print(f"  {words}")
    for change in next((state["keys"] for state in differing if state["keys"]), ()):
        out.print("  ", (change["key"], "cyan"))
        _print_lines(out, change, "    ", everything)
    telling = [state for state in differing if state["files"] or state["result"] or state["items"]]
    for state in telling if everything else telling[:_MOST_SHOWN]:
        _print_outcome(out, state, f"{state['name']}: " if state["name"] != pattern else "", everything)
    if len(telling) > _MOST_SHOWN and not everything:
        out.print((f"  and {len(telling) - _MOST_SHOWN:,} more; --all shows them", "dim"))
    if not telling and any(None not in state["status"] for state in differing):
        out.print(("  the result is the same", "dim"))


def _print_outcome(out: Output, state: Data, name: str, everything: bool) -> None:
    if state["files"]:
        out.print(f"  {name}it read other contents in {listing(state['files'])}")
    if state["result"]:
        out.print(f"  {name}", (_what_changed(state["result"]), "cyan"))
        _print_lines(out, state["result"], "    ", everything)
    if not (items := state["items"]):
        return
    tally = [f"{len(items[kind]):,} {kind}" for kind in ("changed", "added", "removed") if items[kind]]
    tally += [f"{items['same']:,} the same", *(["in another order"] if items["reordered"] else ())]
    out.print(f"  {name}", ("items", "cyan"), f": {', '.join(tally)}")
    for kind in ("changed", "added", "removed"):
        for item in items[kind] if everything else items[kind][:_MOST_SHOWN]:
            label = f"item {item['index']}" + (f" ({one_line(item['item'], 80)})" if item["item"] else "")
            out.print(f"    {label}: {_what_changed(item) if kind == 'changed' else kind}")
            _print_lines(out, item, "      ", everything)
        if len(items[kind]) > _MOST_SHOWN and not everything:
            out.print((f"    and {len(items[kind]) - _MOST_SHOWN:,} more {kind}; --all shows them", "dim"))


def _what_changed(change: Data) -> str:
    before, after = change["status"]
    if before != after:
        return f"{before} -> {after}"
    what = "error" if after == "failed" else "result"
    return what if change["is_certain"] else f"{what} (it cannot be compared whole)"


def _print_lines(out: Output, change: Data, indent: str, everything: bool) -> None:
    lines = change.get("lines", [])
    for line in lines if everything else lines[:_MOST_LINES]:
        text = line[1:] if everything or len(line) < 160 else f"{line[1:158]}..."
        out.print(indent, (f"{line[0]} {text}", "red" if line[0] == "-" else "green"))
    if len(lines) > _MOST_LINES and not everything:
        out.print((f"{indent}...", "dim"))
