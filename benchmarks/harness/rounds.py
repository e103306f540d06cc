"""Many measurements: each in a fresh process, with the contenders of a group taking turns."""

import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from harness.cases import Case
from harness.machine import version

_RUN = Path(__file__).resolve().parent.parent / "run.py"
_SECONDS_TO_PREPARE = 180
_BULKY_BYTES = 1_000_000


@dataclass
class Result:
    """What became of a case."""

    case: Case
    samples: list[dict[str, float]] = field(default_factory=list)
    cut_off: int = 0
    """How many measurements reached the case's limit."""
    missing: list[str] = field(default_factory=list)
    failure: str | None = None
    spent: float = 0.0
    """Seconds in all, on the clock and off it."""

    def median(self, figure: str = "seconds") -> float | None:
        """None if there is no figure. A measurement that was cut off counts as slower than any other."""
        values = [sample[figure] for sample in self.samples]
        if self.failure or len(values) <= self.cut_off:
            return None
        return statistics.median(values + [float("inf")] * self.cut_off)

    @property
    def is_over(self) -> bool:
        """Whether all that is known is that it takes longer than its limit."""
        return self.cut_off > 0 and not self.failure and self.median() is None

    def wants_more(self, repeats: int) -> bool:
        """A slow case gets fewer repeats: at least one, or three if a target is set on it."""
        if self.missing or self.failure or self.cut_off:
            return False
        least, seconds_each = (1, 1.5) if self.case.is_for_context else (3, 3)
        return len(self.samples) < least or self.spent < repeats * seconds_each


def _measure(result: Result, scratch: Path, quick: bool) -> str:
    case, began, folder = result.case, time.monotonic(), Path(tempfile.mkdtemp(dir=scratch))
    command = [sys.executable, _RUN, "--child", "--case", case.name, "--scratch", folder, *(["--quick"] * quick)]
    # pip compiled the peers when it installed them. A checkout gets its bytecode in the warm-up.
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    os.sync()  # Or a contender that syncs would pay for the writes of the one before it.
    try:
        child = subprocess.run(
            command, cwd=folder, env=env, capture_output=True, text=True, timeout=case.limit + _SECONDS_TO_PREPARE
        )
    except subprocess.TimeoutExpired:
        result.failure = "it hung off the clock"
        return result.failure
    finally:
        delete_bulky_files(folder)
        result.spent += time.monotonic() - began
    if child.returncode == -signal.SIGALRM:
        result.cut_off += 1
        return f"over {case.limit} s"
    if child.returncode:
        result.failure = child.stderr.strip().rpartition("\n")[2] or f"exit status {child.returncode}"
        return f"failed\n{child.stderr[-4000:]}"
    result.samples.append(json.loads(child.stdout.splitlines()[-1]))
    return f"{result.samples[-1]['seconds']:.3f} s"


def delete_bulky_files(folder: Path) -> None:
    """Small files stay until the end, so that no case is timed while the file system recovers from a mass deletion."""
    for path in folder.rglob("*.pkl"):
        if path.stat().st_size > _BULKY_BYTES:
            path.unlink()


def measure_all(cases: list[Case], repeats: int, scratch: Path, quick: bool) -> list[Result]:
    """Measure group by group, so that the figures in a ratio are taken close together."""
    results = [Result(case, missing=[name for name in case.needs if not version(name)]) for case in cases]
    for _, members in groupby(results, lambda result: result.case.group):
        turns = list(members)
        for repeat in range(1, repeats + 1):
            for result in turns:
                if result.wants_more(repeats):
                    outcome = _measure(result, scratch, quick)
                    print(f"[{repeat}/{repeats}] {result.case.name}: {outcome}", file=sys.stderr)
            turns.reverse()
    return results
