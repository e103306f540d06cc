import compileall
import os

import pytest
from hypothesis import HealthCheck, settings

from tricobbler import Scheduler

from .support import ROOT, workflow

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Where bytecode is not written by itself, each of hundreds of subprocesses would compile the package again."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(ROOT / "tricobbler", quiet=2)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Each test runs in an empty folder, and can reach no real model."""
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if (
            name.startswith(("OPENAI_", "ANTHROPIC_", "AZURE_", "OTEL_"))
            or name.lower().endswith("_proxy")
            or name in ("NO_COLOR", "FORCE_COLOR")
        ):
            monkeypatch.delenv(name)


@pytest.fixture
def run():
    """Run states with these agents, and return the result. Keywords are the manifest's other keys."""

    def run(states, agents=None, tools=None, **keys):
        return Scheduler(workflow(states, **keys), agents, tools=tools, run_id="run").start()

    return run


@pytest.fixture
def resume():
    """Resume the run that `run` began."""

    def resume(states, agents=None, redo=(), keep_finished=False, tools=None, **keys):
        return Scheduler(workflow(states, **keys), agents, tools=tools, run_id="run").resume(redo, keep_finished)

    return resume
