import json
import subprocess
import sys

from .support import ROOT


def test_a_run_killed_anywhere_resumes_to_the_same_results_and_pays_for_nothing_twice():
    done = subprocess.run([sys.executable, ROOT / "tests/chaos.py", "100", "1"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    places = {
        "in a resume",
        "in a retry",
        "in a repair loop",
        "in a fan-out",
        "in a barrier",
        "in an instance",
        "in a round",
        "after a cache hit",
    }
    assert json.loads(done.stdout).keys() >= places | {"between the rename and the journal line"}
