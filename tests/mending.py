"""The example manifests/mend_code.yaml, with whichever coding agent is `opencode` on the PATH."""

import subprocess

from .support import ROOT, cli, cli_json, write

WRONG, RIGHT = "def add(a, b):\n    return a * b\n", "def add(a, b):\n    return a + b\n"
TEST = (
    "import unittest, sums\nclass Test(unittest.TestCase):\n    def test(self): self.assertEqual(sums.add(2, 3), 5)\n"
)


def git(*words):
    return subprocess.run(["git", *words], cwd="repo", check=True, capture_output=True, text=True).stdout


def mend():
    """The agent is to write WRONG first, and RIGHT when it is shown the failure. Gives the run's summary."""
    write("repo/sums.py", "def add(a, b):\n    return a - b\n")
    write("repo/test_sums.py", TEST)
    git("init")
    for key, value in {"user.name": "Test", "user.email": "test@example.invalid", "commit.gpgsign": "false"}.items():
        git("config", key, value)
    git("add", ".")
    git("commit", "-m", "Add sums")
    waiting = cli_json(
        "run", ROOT / "manifests/mend_code.yaml", "--strict", "--run-id", "run", "-p", "repo=repo", code=3
    )
    states = {state["name"]: state for state in waiting["states"]}
    assert (waiting["status"], states["mend"]["attempts"]) == ("waiting", 2), waiting
    assert "+    return a + b" in states["approve"]["question"]
    cli("signal", "approve", "yes")
    assert cli("resume").stdout == "mend/run\n"
    assert (git("show", "mend/run:sums.py"), git("status", "--short")) == (RIGHT, "")
    return waiting
