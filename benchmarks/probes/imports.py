"""Import times, in interpreters that have loaded nothing of the harness."""

import subprocess
import sys
from pathlib import Path

from harness.clock import Clock


def _python(code: str, folder: Path) -> bytes:
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder)


def statement(size: int, folder: Path, clock: Clock, code: str) -> dict[str, float]:
    """The import alone, without the interpreter's start."""
    with clock:
        said = _python(f"from time import perf_counter as now; began = now(); {code}; print(now() - began)", folder)
    return {"seconds": float(said)}


def interpreter(size: int, folder: Path, clock: Clock) -> dict[str, float]:
    """An interpreter that imports tricobbler, from its start to its exit."""
    with clock:
        for _ in range(size):
            _python("import tricobbler", folder)
    return {"seconds": clock.figures["seconds"] / size}
