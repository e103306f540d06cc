"""A million no-op items beside 100,000, through the command line: the run, and then coming back to it.

It needs about 9 GB and two million inodes in the temporary folder.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from contenders import steps
from harness.clock import expect

MANIFEST = """
master: {name: million}
agents:
  numbers: {type: function, function: numbers_for.py:numbers}
  step: {type: function, function: steps.py:step}
states:
  - {name: numbers}
  - {name: step, depends_on: [numbers], for_each: numbers}
"""
COMMANDS = [
    ["run", "workflow.yaml", "--run-id", "run"],
    ["status", "run"],
    ["resume", "run"],
    ["export", "run", "step", "-o", "out.csv"],
]


def measure(arguments: list[str], folder: Path) -> tuple[float, float]:
    """One command's seconds and peak megabytes."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "tricobbler", *arguments]
    child = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    expect(child.returncode, 0)
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100_000, 1_000_000])
    print("| Items | " + " | ".join(f"`{arguments[0]}`" for arguments in COMMANDS) + " |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory(prefix="tricobbler-million-") as scratch:
        for size in parser.parse_args().sizes:
            folder = Path(tempfile.mkdtemp(dir=scratch))
            shutil.copy(steps.__file__, folder)
            (folder / "numbers_for.py").write_text(f"def numbers():\n    return list(range({size}))\n")
            (folder / "workflow.yaml").write_text(MANIFEST)
            os.sync()
            figures = [measure(arguments, folder) for arguments in COMMANDS]
            with open(folder / "out.csv") as rows:
                expect(sum(1 for _ in rows), size + 1)
            cells = (f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in figures)
            print(f"| {size:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
