"""Helpers that several test modules share."""

import json
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

from tricobbler import AgentContext, Manifest

ROOT = Path(__file__).parents[1]
CLI = [sys.executable, "-m", "tricobbler"]
PATIENCE = 60
"""Seconds to wait for something that must happen. No passing test waits this long."""


def workflow(states, parameters=None, stages=None, defined=None, mcp_servers=None, **execution):
    """A manifest. A state may be just its name, and `defined` is the manifest's `agents`."""
    master = {"name": "test", "parameters": parameters, "stages": stages}
    states = [{"name": state} if isinstance(state, str) else state for state in states]
    keys = {"master": master, "execution": execution, "agents": defined, "mcp_servers": mcp_servers}
    return Manifest.from_dict({**keys, "states": states})


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(textwrap.dedent(text).lstrip("\n"), "utf-8")
    return Path(path)


def statuses(result):
    return {name: state.status for name, state in result.states.items()}


def context(run_id="run"):
    return AgentContext.open(Path(".tricobbler", run_id))


def log_of(result, state):
    return "\n".join(AgentContext.open(result.run_dir).get_runtime_log(result.states[state].execution_id))


def lines_of(path):
    return Path(path).read_text().splitlines() if Path(path).exists() else []


def wait_until(condition):
    give_up = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.01)
    return value


def is_alive(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def cli(*words, code=0, **options):
    """Run the real command line, and check its exit code."""
    options.setdefault("stdin", None if "input" in options else subprocess.DEVNULL)
    done = subprocess.run([*CLI, *map(str, words)], capture_output=True, encoding="utf-8", timeout=PATIENCE, **options)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def cli_json(*words, code=0):
    return json.loads(cli(*words, "--json", code=code).stdout)


@contextmanager
def started(*argv, **options):
    """A process that is killed when the block ends, if it has not ended by then."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen(list(map(str, argv)), **(streams | options)) as process:
        try:
            yield process
        finally:
            process.kill()


def fail(message="it broke"):
    raise ValueError(message)


def optional(*names):
    """`depends_on` for states that need not succeed."""
    return {name: {"state": name, "optional": True} for name in names}


def edit(path, old, new):
    assert old in Path(path).read_text()
    Path(path).write_text(Path(path).read_text().replace(old, new))


def reran(result):
    return [name for name, state in result.states.items() if state.attempts > 1]
