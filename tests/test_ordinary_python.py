"""Agents written as people write Python: with `logging`, packages, process pools and event loops."""

import asyncio
import logging
import subprocess
import sys

import pytest

from tricobbler import Scheduler

from .support import PATIENCE, cli, cli_json, log_of, workflow, write


def chatty(item):
    logger = logging.getLogger("app.steps")
    logger.setLevel(logging.INFO)
    logger.debug("unwanted %s", item)
    logger.info("working on %s", item)
    logger.error("trouble with %s", item)


async def chatty_async(item):
    await asyncio.sleep(0)
    chatty(item)


@pytest.mark.parametrize(("agent", "isolation"), [(chatty, "local"), (chatty_async, "local"), (chatty, "process")])
def test_log_records_land_in_their_own_attempts_log(run, agent, isolation):
    states = [
        {"name": name, "agent_id": "a", "isolation": isolation, "parameters": {"args": {"item": name}}} for name in "xy"
    ]
    result = run(states, {"a": agent})
    for name in "xy":
        lines = [
            line.partition("] ")[2]
            for line in log_of(result, name).splitlines()
            if "app.steps" in line or " with " in line
        ]
        assert lines == [f"[INFO] app.steps: working on {name}", f"[ERROR] app.steps: trouble with {name}"]


def test_the_applications_handlers_see_what_they_would_without_a_run(run, caplog):
    handlers = list(logging.getLogger().handlers)
    chatty("x")
    alone = list(caplog.record_tuples)
    caplog.clear()
    run(["a"], {"a": lambda: chatty("x")})
    assert (caplog.record_tuples, logging.getLogger().handlers) == (alone, handlers)


@pytest.mark.parametrize("isolation", ["local", "process"])
@pytest.mark.parametrize("statement", ["from . import util", "from pkg import util", "import pkg.util as util"])
@pytest.mark.parametrize("has_init", [True, False])
def test_an_agents_file_can_import_its_own_package(isolation, statement, has_init):
    if has_init:
        write("flow/pkg/__init__.py", "")
    write("flow/pkg/util.py", "ANSWER = 42")
    write("flow/pkg/agents.py", f"{statement}\ndef step():\n    return util.ANSWER\n")
    write(
        "flow/workflow.yaml",
        f"""
        master: {{name: t}}
        agents: {{a: {{type: function, function: "pkg/agents.py:step"}}}}
        states: [{{name: a, isolation: {isolation}}}]
        """,
    )
    assert cli("run", "flow/workflow.yaml").stdout == "42\n"
    write("flow/pkg/util.py", "ANSWER = 430")
    assert [each["state"] for each in cli_json("resume", "--dry-run")["would_run"]] == ["a"]


def test_a_process_pool_works_inside_an_isolated_agent_of_a_script():
    write(
        "script.py",
        """
        from concurrent.futures import ProcessPoolExecutor
        from tricobbler import Manifest, Scheduler

        def square(n):
            return n * n

        def step():
            with ProcessPoolExecutor(2) as pool:
                return list(pool.map(square, range(4)))

        if __name__ == "__main__":
            manifest = Manifest.from_dict({"master": {"name": "t"}, "states": [{"name": "step", "isolation": "process"}]})
            print(dict(Scheduler(manifest, [step]).start().results))
        """,
    )
    output = subprocess.check_output([sys.executable, "script.py"], text=True, timeout=PATIENCE)
    assert output == "{'step': [0, 1, 4, 9]}\n"


def test_get_event_loop_in_a_def_gives_the_fix(run):
    result = run(["a"], {"a": lambda: asyncio.get_event_loop().run_until_complete(asyncio.sleep(0))})
    assert "asyncio.run" in result.states["a"].error.message


def test_an_async_object_shared_by_two_starts_gives_the_fix():
    lock = asyncio.Lock()

    async def step():
        async with lock:
            await asyncio.sleep(0.01)

    manifest = workflow([{"name": "step", "for_each": "range(5)|list"}])
    assert Scheduler(manifest, [step]).start().status == "succeeded"
    assert "start_async" in Scheduler(manifest, [step]).start().states["step"].error.message


def test_a_resume_from_another_folder_says_so(tmp_path):
    write("flow/steps.py", "def step():\n    return open('data.txt').read()\n")
    write(
        "flow/workflow.yaml",
        "{master: {name: t}, agents: {a: {type: function, function: 'steps.py:step'}}, states: [{name: a}]}",
    )
    cli("run", "--run-id", "run", cwd="flow", code=1)
    assert "began in the folder" not in cli("resume", cwd="flow", code=1).stderr
    assert f"began in the folder {tmp_path / 'flow'}" in cli("resume", "flow/.tricobbler/run", code=1).stderr
