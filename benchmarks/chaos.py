"""The long form of the chaos test: SIGKILL runs at seeded points, and check what their resumes come to."""

import argparse
import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", nargs="?", type=int, default=10_000, help="how many kills (10,000)")
    parser.add_argument("seed", nargs="?", type=int, default=2, help="the seed of the points (2)")
    args = parser.parse_args()
    sys.argv[1:] = [str(args.kills), str(args.seed)]
    runpy.run_path(str(Path(__file__).parents[1] / "tests/chaos.py"), run_name="__main__")
