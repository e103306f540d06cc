"""Measure this checkout beside an earlier commit of its own, in pairs, and print the median of the pairs' ratios.

Single timings can vary by a third, so each median comes with the range that holds the true one 19 times in 20.
"""

import argparse
import itertools
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from harness.rounds import delete_bulky_files

ROOT = Path(__file__).resolve().parents[1]
CASES = [
    "chain-1000/tricobbler",
    "fan-out-1000/tricobbler",
    "fan-out-1000/tricobbler-for_each",
    "fan-out-10000/tricobbler",
    "fan-out-10000/tricobbler-for_each",
    "fan-out-1000/tricobbler-fsync",
    "def-chain/def",
    "reopen/status",
    "reopen/resume",
    "manifest/tricobbler",
    "import/tricobbler",
    "process/attempt",
    "chat/tricobbler",
]


def seconds(case: str, package: Path, scratch: Path) -> float:
    """One measurement in a fresh process that imports the package from `package`."""
    env = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    folder = tempfile.mkdtemp(dir=scratch)
    command = [sys.executable, ROOT / "benchmarks/run.py", "--child", "--case", case, "--scratch", folder]
    os.sync()
    done = subprocess.run(
        command, env=env | {"PYTHONPATH": str(package)}, cwd=folder, stdout=subprocess.PIPE, check=True
    )
    delete_bulky_files(Path(folder))
    return json.loads(done.stdout.splitlines()[-1])["seconds"]


def likely_range(ratios: list[float]) -> str:
    """By the sign test, which assumes nothing of the noise. It needs six pairs."""
    ordered, pairs = sorted(ratios), len(ratios)
    chances = itertools.accumulate(math.comb(pairs, below) / 2**pairs for below in range(pairs))
    outside = sum(chance <= 0.025 for chance in chances)
    return f"{ordered[outside - 1]:.2f} to {ordered[-outside]:.2f}" if outside else "unknown"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", default=CASES, help="names that `run.py --list` prints")
    parser.add_argument("--repeats", type=int, default=15, help="the number of pairs")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="tricobbler-against-") as name:
        scratch = Path(name)
        earlier = scratch / "earlier"
        earlier.mkdir()
        archive = subprocess.run(["git", "archive", args.commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        print(f"{'':40}{args.commit:>10}{'now':>10}{'ratio':>8}  likely")
        for case in args.cases:
            samples: dict[Path, list[float]] = {earlier: [], ROOT: []}
            for repeat in range(args.repeats):
                for package in (earlier, ROOT) if repeat % 2 else (ROOT, earlier):
                    samples[package].append(seconds(case, package, scratch))
            before, now = statistics.median(samples[earlier]), statistics.median(samples[ROOT])
            ratios = [ours / theirs for ours, theirs in zip(samples[ROOT], samples[earlier])]
            figures = f"{before:10.3f}{now:10.3f}{statistics.median(ratios):8.2f}"
            print(f"{case:40}{figures}  {likely_range(ratios)}", flush=True)


if __name__ == "__main__":
    main()
