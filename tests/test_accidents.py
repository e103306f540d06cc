"""What happens to a long run at night: terminals close, disks fill, and the machine is paused or crowded."""

import json
import logging
import os
import pty
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tricobbler import CommandAgent, StoreError

from .support import CLI, PATIENCE, cli_json, context, fail, is_alive, lines_of, started, wait_until, write

GATED = """
    import os, time

    def gate():
        open("began", "w").close()
        while not os.path.exists("go"):
            time.sleep(0.01)

    def bad():
        gate()
        raise ValueError("it broke")

    def good():
        gate()
        print("still here")
        return 1
"""


def gated_workflow():
    write("steps.py", GATED)
    write(
        "workflow.yaml",
        """
        master: {name: t}
        agents: {bad: {type: function, function: "steps.py:bad"}, good: {type: function, function: "steps.py:good"}}
        states: [{name: bad, max_retry: 1}, {name: good}, {name: after, agent_id: good, priority: 1}]
        """,
    )


def ended_as():
    return {state["name"]: state["status"] for state in cli_json("status")["states"]}


HEALTHY = {"bad": "failed", "good": "succeeded", "after": "succeeded"}


def test_a_terminal_that_goes_harms_nothing():
    gated_workflow()
    ours, theirs = pty.openpty()
    with started(*CLI, "run", stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        wait_until(Path("began").exists)
        os.close(ours)
        Path("go").touch()
        assert process.wait(PATIENCE) == 1
    assert ended_as() == HEALTHY


@pytest.mark.parametrize("redirect", ["2>/dev/full", "2>&-", ">&-", ">&- 2>&- <&-", ">/dev/full"])
def test_a_full_or_closed_stream_harms_nothing(redirect):
    gated_workflow()
    Path("go").touch()
    done = subprocess.run(["sh", "-c", f'"$@" run {redirect}', "sh", *CLI], capture_output=True, text=True)
    assert (done.returncode, ended_as()) == (1, HEALTHY)
    assert "tricobbler/_" not in done.stderr


def test_a_result_that_could_not_be_written_is_no_success():
    write(
        "workflow.yaml", "{master: {name: t}, agents: {a: {type: command, command: [echo, hi]}}, states: [{name: a}]}"
    )
    with open("/dev/full", "w") as full:
        done = subprocess.run([*CLI, "run", "-q"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, "cannot write to stdout" in done.stderr) == (1, True)


def test_a_hangup_stops_the_run_as_a_termination_does():
    gated_workflow()
    with started(*CLI, "run", "--run-id", "run") as process:
        wait_until(Path("began").exists)
        process.send_signal(signal.SIGHUP)
        process.communicate(timeout=PATIENCE)
    assert (process.returncode, context().status) == (130, "stopped")


def test_under_nohup_a_hangup_is_ignored():
    gated_workflow()
    with started("nohup", *CLI, "run") as process:
        wait_until(Path("began").exists)
        process.send_signal(signal.SIGHUP)
        Path("go").touch()
        process.communicate(timeout=PATIENCE)
    assert ended_as() == HEALTHY


def test_a_command_that_ended_in_time_while_the_scheduler_was_paused_succeeds():
    write("a.sh", "echo $$ > pid; while [ ! -e go ]; do sleep 0.01; done; echo done")
    write(
        "workflow.yaml",
        "{master: {name: t}, agents: {a: {type: command, command: [sh, a.sh]}}, states: [{name: a, timeout: 3s}]}",
    )
    with started(*CLI, "run", "-q") as process:
        [pid] = wait_until(lambda: lines_of("pid"))
        process.send_signal(signal.SIGSTOP)
        Path("go").touch()
        wait_until(lambda: not is_alive(pid))
        time.sleep(3)  # The deadline passes.
        process.send_signal(signal.SIGCONT)
        assert process.communicate(timeout=PATIENCE) == ("done\n", "")


@pytest.mark.parametrize("hard_limit", [48, 1024])
def test_few_descriptors_mean_a_higher_limit_or_a_queue(hard_limit):
    write(
        "workflow.yaml",
        f"""
        master: {{name: t}}
        agents: {{a: {{type: command, command: [sleep, "0.2"]}}}}
        states: [{{name: a, for_each: "{list(range(60))}"}}]
        """,
    )
    done = subprocess.run(
        [*CLI, "run", "-q"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (48, hard_limit)),
    )
    assert (done.returncode, len(json.loads(done.stdout))) == (0, 60)
    assert ("ulimit -n" in done.stderr) == (hard_limit == 48)


def test_a_timeout_in_a_crowd_names_max_concurrency_and_one_alone_does_not(run):
    sleeper = CommandAgent(["sleep", "60"])
    crowd = {"name": "crowd", "for_each": f"range({2 * os.cpu_count() + 1})|list", "timeout": 1, "priority": 1}
    result = run([{"name": "alone", "timeout": 0.2}, crowd], {"alone": sleeper, "crowd": sleeper}, max_concurrency=999)
    assert "max_concurrency" in result.states["crowd"].error.message
    assert (result.states["alone"].error.message, result.states["alone"].error.traceback) == (
        "no result within 200ms",
        "",
    )


def test_hundreds_of_equal_warnings_become_a_count(run, caplog):
    with caplog.at_level(logging.WARNING, "tricobbler"):
        result = run([{"name": "a", "for_each": "range(300)|list", "allow_failures": True}], {"a": lambda: fail()})
    assert len(caplog.messages) == 4 and caplog.messages[-1].startswith("300 warnings in all")
    assert sum("it broke" in line for line in lines_of(result.run_dir / "run.log")) >= 300


def test_a_log_handler_that_fails_harms_nothing(run):
    class Broken(logging.Handler):
        def emit(self, record):
            raise OSError("no space left")

    logging.getLogger("tricobbler").addHandler(handler := Broken())
    try:
        result = run(["bad", {"name": "good", "priority": 1}], {"bad": lambda: fail(), "good": int})
    finally:
        logging.getLogger("tricobbler").removeHandler(handler)
    assert result.results == {"good": 0}


def test_a_deleted_run_folder_is_not_called_kept(run):
    with pytest.raises(StoreError, match="was deleted or moved during the run") as caught:
        run(["a", {"name": "b", "priority": 1}], {"a": lambda: shutil.rmtree(".tricobbler"), "b": int})
    assert "kept" not in str(caught.value)


def test_a_cancelled_state_names_its_cause(run):
    result = run(["slow", "bad"], {"slow": CommandAgent(["sleep", "60"]), "bad": lambda: fail()}, on_error="cancel")
    assert (result.states["slow"].status, "bad" in result.states["slow"].reason) == ("cancelled", True)
