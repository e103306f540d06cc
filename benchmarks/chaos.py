"""The long form of the chaos test: `python benchmarks/chaos.py [KILLS] [SEED]`, by default 10,000 kills."""

import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.argv[1:] += ["10000", "2"][len(sys.argv) - 1 :]
    runpy.run_path(str(Path(__file__).parents[1] / "tests/chaos.py"), run_name="__main__")
