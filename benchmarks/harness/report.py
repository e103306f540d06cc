"""The Markdown report and the raw figures."""

import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import groupby
from pathlib import Path

from harness.machine import version
from harness.rounds import Result
from harness.targets import Verdict


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (" | ".join(cell.replace("|", "\\|") for cell in row) for row in (header, ["---"] * len(header), *rows))
    return f"## {title}\n\n" + "\n".join(f"| {line} |" for line in lines)


def _row(result: Result, base: float | None) -> list[str]:
    case, seconds = result.case, result.median()
    runs = str(len(result.samples) + result.cut_off)
    blanks = [""] * len(case.extras)
    if result.is_over:
        ratio = f"over {case.limit / base:.1f}" if base else ""
        return [case.contender, f"over {case.limit} s", ratio, "", runs, *blanks]
    if seconds is None:
        why = f"failed: {result.failure}" if result.failure else f"skipped: install {' and '.join(result.missing)}"
        return [case.contender, why, "", "", runs, *blanks]
    times = [sample["seconds"] for sample in result.samples]
    spread = f"{min(times):.3f} to " + (f"over {case.limit}" if result.cut_off else f"{max(times):.3f}")
    extras = (f"{result.median(figure):,.0f}" for figure in case.extras)
    return [case.contender, f"{seconds:.3f}", f"{seconds / base:.2f}" if base else "", spread, runs, *extras]


def _group(results: list[Result]) -> str:
    first = results[0]
    header = [first.case.group, "median seconds", f"× {first.case.contender}", "range", "runs", *first.case.extras]
    return _table(first.case.title, header, (_row(result, first.median()) for result in results))


def publish(results: list[Result], verdicts: list[Verdict], setting: dict[str, str], out: Path, quick: bool) -> None:
    """Print the report, and write it, the JSON and the plot into `out`."""
    groups = [list(members) for _, members in groupby(results, lambda result: result.case.group)]
    parts = ["\n".join(f"- {key}: {value}" for key, value in setting.items()), *map(_group, groups)]
    if verdicts:
        parts.append(_table("Targets", Verdict._fields, verdicts))
    if quick:
        parts.append("These are the small sizes of --quick, so the figures and the verdicts mean nothing.")
    text = "\n\n".join(parts)
    print(text)
    (out / "report.md").write_text(text + "\n", encoding="utf-8")
    raw = {
        "machine": setting,
        "quick": quick,
        "cases": {result.case.name: asdict(result) | {"median": result.median()} for result in results},
        "targets": [verdict._asdict() for verdict in verdicts],
    }
    (out / "results.json").write_text(json.dumps(raw, indent=1) + "\n")

    races = [group for group in groups if group[0].case.function.startswith("contenders.floor")]
    if races and version("matplotlib"):
        from harness import plot

        plot.draw(races, out / "plot.png")
    elif races:
        print("There is no plot: install matplotlib.", file=sys.stderr)
    print(f"\nWritten to {out}", file=sys.stderr)
