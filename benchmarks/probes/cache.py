"""What a hit costs, and whether that depends on how much the store holds."""

from pathlib import Path

from contenders import ours
from contenders.steps import step
from harness.clock import Clock, expect
from tricobbler import AgentContext, RunResult


def _run(first: int, size: int, folder: Path, clock: Clock) -> RunResult:
    state = {"name": "step", "for_each": f"range({first}, {first + size}) | list", "cache": True}
    return ours.timed_run(ours.manifest_of([state]), {"step": step}, folder, clock)


def hits(size: int, folder: Path, clock: Clock, times_stored: int = 1) -> None:
    """`size` hits, in a store that has `times_stored` times as many entries."""
    for batch in range(times_stored):
        _run(batch * size, size, folder, Clock())
    result = _run(0, size, folder, clock)
    taken = [each for each in AgentContext.open(result.run_dir).list_attachments() if each.get("cached_from")]
    expect((result.results["step"], len(taken)), (list(range(1, size + 1)), size))
