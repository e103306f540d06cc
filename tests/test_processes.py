"""`isolation: process` and commands can be killed, and take their descendants with them."""

import ctypes
import dataclasses
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import anyio
import psutil
import pytest

from tricobbler import CommandAgent, ManifestError, Scheduler
from tricobbler.testing import run_agent

from .support import (
    CLI,
    PATIENCE,
    context,
    fail,
    is_alive,
    lines_of,
    log_of,
    started,
    statuses,
    wait_until,
    workflow,
    write,
)

STUBBORN = "trap '' TERM; echo $$ >> pids; sleep 999 & echo $! >> pids; wait"


def python(code, *arguments, **keys):
    return CommandAgent([sys.executable, "-c", code, *arguments], **keys)


def test_sixteen_processes_with_three_bad_ones(run):
    def note_pid():
        with open("pids", "a") as file:
            print(os.getpid(), file=file)

    def good(runtime):
        note_pid()
        return runtime.policy.name

    def stubborn():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        note_pid()
        subprocess.run(["sh", "-c", STUBBORN])

    agents = {
        "good": good,
        "stubborn": stubborn,
        "segfault": lambda: ctypes.string_at(0),
        "garbage": lambda: threading.Lock(),
    }
    names = [f"good{n}" for n in range(13)]
    states = [{"name": "stubborn", "timeout": 6}, {"name": "segfault"}, {"name": "garbage"}]
    states += [{"name": name, "agent_id": "good"} for name in names]
    before = set(psutil.Process().children(recursive=True))
    result = run([state | {"isolation": "process"} for state in states], agents, grace=0.3)
    assert dict(result.results) == {name: name for name in names}
    errors = [result.states[name].error for name in ("stubborn", "segfault", "garbage")]
    assert [error.kind for error in errors] == ["timeout", "crash", "invalid_result"]
    assert errors[1].message == "the process was killed by SIGSEGV"
    assert "string_at" in log_of(result, "segfault")
    assert len(set(lines_of("pids"))) == 16
    assert not any(map(is_alive, lines_of("pids")))
    assert set(psutil.Process().children(recursive=True)) <= before
    assert context().summary() == result.summary()


@pytest.mark.anyio
async def test_a_process_has_the_whole_runtime():
    @dataclasses.dataclass
    class Local:
        value: object

    async def inside(runtime, source):
        print("printed")
        os.system("echo from a shell >&2")
        runtime.log("logged", "DEBUG")
        facts = (
            runtime.attempt,
            runtime.policy.isolation,
            runtime.agent.id,
            runtime.get_parameter("p"),
            runtime.cancelled,
        )
        read = runtime.context.get_attachment_by_state("source")["result"]
        return Local(facts).value, source, runtime.inputs, read, "logged" in str(runtime.get_logs()), os.getpid()

    states = ["source", {"name": "inside", "depends_on": "source", "isolation": "process"}]
    result = await Scheduler(
        workflow(states, parameters={"p": 7}), {"source": lambda: [1], "inside": inside}
    ).start_async()
    *seen, pid = result.results["inside"]
    assert seen == [(0, "process", "inside", 7, False), [1], {"source": [1]}, [1], True]
    assert pid != os.getpid()
    assert all(text in log_of(result, "inside") for text in ("[INFO] printed", "from a shell", "[DEBUG] logged"))


def test_a_script_needs_no_main_guard():
    write("helper.py", "def double(n): return 2 * n")
    script = """
        import dataclasses
        from tricobbler import Manifest, Scheduler
        print("top level")
        @dataclasses.dataclass
        class Box:
            n: int
        def grow(box):
            import helper
            return Box(helper.double(box.n))
        states = [{"name": "box", "isolation": "process"}, {"name": "grow", "depends_on": "box", "isolation": "process"}]
        manifest = Manifest.from_dict({"master": {"name": "x"}, "states": states})
        print(Scheduler(manifest, {"box": lambda: Box(21), "grow": grow}).start().results["grow"] == Box(42))
        """
    done = subprocess.run(
        [sys.executable, write("script.py", script)], capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.stdout.splitlines() == ["top level", "True"], done.stderr


class ExitsWhenLoaded:
    def __reduce__(self):
        return os._exit, (9,)


class Unsendable(Exception):
    def __init__(self):
        self.lock = threading.Lock()

    def __str__(self):
        raise SystemError


def raises_unsendable():
    raise Unsendable


@pytest.mark.parametrize(
    ("agent", "kind", "expected"),
    [
        (lambda: os._exit(0), "crash", "exited with status 0"),
        (lambda: sys.exit(3), "exception", "SystemExit: 3"),
        (lambda: input(), "exception", "EOFError"),
        (lambda: lambda: 1, "invalid_result", "cannot be pickled"),
        (ExitsWhenLoaded, "crash", "exited with status 9"),
        (raises_unsendable, "exception", "Unsendable: (the exception cannot be printed)"),
        (lambda: (os.kill(os.getppid(), signal.SIGKILL), time.sleep(999)), "crash", "the process vanished"),
    ],
)
def test_each_way_to_die_has_its_reason(run, agent, kind, expected):
    result = run(
        [{"name": "a", "isolation": "process"}, {"name": "b", "isolation": "process", "priority": 1}],
        {"a": agent, "b": int},
    )
    error = result.states["a"].error
    assert (error.kind, expected in str(error), result.results["b"]) == (kind, True, 0)


def test_the_backstop_settles_an_attempt_whose_keeper_is_frozen():
    def freezes_its_keeper():
        Path("pids").write_text(f"{os.getpid()}\n{os.getppid()}\n")
        time.sleep(0.2)
        os.kill(os.getppid(), signal.SIGSTOP)
        Path("frozen").touch()
        time.sleep(999)

    def stops():
        wait_until(Path("frozen").exists)
        scheduler.stop()

    scheduler = Scheduler(
        workflow([{"name": "a", "isolation": "process"}, "stops"], grace=0), {"a": freezes_its_keeper, "stops": stops}
    )
    result = scheduler.start()
    child, keeper = lines_of("pids")
    wait_until(lambda: not is_alive(child))
    if is_alive(keeper):
        os.kill(int(keeper), signal.SIGKILL)
    assert result.states["a"].status == "cancelled"


def test_sigterm_comes_first_and_the_log_stays_open_through_the_grace():
    def tidy(runtime):
        signal.signal(signal.SIGTERM, lambda *_: (print("tidying up"), sys.exit(0)))
        Path("ready").touch()
        time.sleep(999)

    def stops():
        wait_until(Path("ready").exists)
        scheduler.stop()

    scheduler = Scheduler(workflow([{"name": "tidy", "isolation": "process"}, "stops"], grace=PATIENCE), [tidy, stops])
    assert "tidying up" in log_of(scheduler.start(), "tidy")


def test_a_function_that_cannot_be_sent_is_found_before_the_run(run):
    lock = threading.Lock()
    with pytest.raises(ManifestError, match="cannot be sent to another process"):
        run([{"name": "a", "isolation": "process"}], {"a": lambda: lock.locked()})


STUCK = f"""
    master: {{name: x}}
    execution: {{grace: %s}}
    agents:
      done: {{type: command, command: [sh, -c, "echo x >> paid"]}}
      shell: {{type: command, command: [sh, -c, "[ -e fixed ] && exit; {STUBBORN}"]}}
      python: {{type: function, function: "agents.py:stuck"}}
      retries: {{type: command, command: [test, -e, fixed]}}
    states:
      - {{name: done, priority: 200}}
      - {{name: shell}}
      - {{name: python, isolation: process}}
      - {{name: retries, max_retry: 1, retry_delay: 1h}}
    """
STUCK_AGENT = """
    import os, subprocess, time
    def stuck():
        if not os.path.exists("fixed"):
            escaped = subprocess.Popen(["sleep", "999"], start_new_session=True)
            with open("pids", "a") as file:
                file.write(f"{os.getpid()}\\n{escaped.pid}\\n")
            time.sleep(999)
    """
THROUGH_START = "from tricobbler import Scheduler; Scheduler('workflow.yaml', run_id='run').start()"


def stuck_run(grace, *argv):
    write("workflow.yaml", STUCK % grace)
    write("agents.py", STUCK_AGENT)
    return started(*(argv or (*CLI, "run", "--run-id", "run")), start_new_session=True)


def wait_until_stuck():
    wait_until(lambda: len(lines_of("pids")) == 4 and context().states["retries"].error)


def assert_resumes():
    wait_until(lambda: not any(map(is_alive, lines_of("pids"))))
    Path("fixed").touch()
    assert (Scheduler("workflow.yaml", run_id="run").resume().status, lines_of("paid")) == ("succeeded", ["x"])


def test_no_child_outlives_a_killed_scheduler():
    with stuck_run("1h") as process:
        wait_until_stuck()
        family = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal.SIGKILL)
    wait_until(lambda: not any(is_alive(member.pid) for member in family))
    assert_resumes()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_first_signal_cancels_records_and_says_how_to_resume(number):
    with stuck_run(0.2) as process:
        wait_until_stuck()
        os.killpg(process.pid, number)
        errors = process.communicate(timeout=PATIENCE)[1]
    assert (process.returncode, "resume run" in errors, "Traceback" in errors) == (130, True, False)
    assert not any(map(is_alive, lines_of("pids")))
    assert (context().status, context().list_incomplete()) == ("stopped", [])
    assert list(statuses(context()).values()) == ["succeeded", "cancelled", "cancelled", "cancelled"]
    assert_resumes()


def test_the_second_signal_exits_at_once():
    with stuck_run("1h") as process:
        wait_until_stuck()
        process.send_signal(signal.SIGINT)
        wait_until(lambda: len(context().list_incomplete()) == 1)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    assert_resumes()


def test_keyboard_interrupt_through_start():
    with stuck_run(0.2, sys.executable, "-c", THROUGH_START) as process:
        wait_until_stuck()
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=PATIENCE)[1].endswith("KeyboardInterrupt\n")
    assert (context().status, any(map(is_alive, lines_of("pids")))) == ("stopped", False)
    assert_resumes()


def test_a_command_gets_its_inputs_on_stdin_and_its_arguments_as_text(monkeypatch):
    monkeypatch.setenv("GREETING", "hello")
    code = "import json, os, sys; print(json.dumps([json.load(sys.stdin), sys.argv[1:], os.environ['A'], os.environ['B']]))"
    nasty = "$(touch pwned); {{ 7 * 7 }} ${HOME}"
    agent = python(
        code,
        "{{ text }}",
        "{{ data.items }}",
        "${#x}",
        env={"A": "${GREETING}", "B": "${UNSET:-b} $${x}"},
        output="json",
    )
    inputs = {"text": nasty, "data": {"items": [True, None]}}
    assert run_agent(agent, inputs, parameters={"args": {"n": 1}}) == [
        inputs | {"n": 1},
        [nasty, "[true, null]", "${#x}"],
        "hello",
        "b ${x}",
    ]
    assert not Path("pwned").exists()


def test_large_streams_at_once_do_not_deadlock(run):
    code = """if True:
        import sys
        sys.stderr.buffer.write(b"\\xff log line\\n" * 100_000)
        sys.stdout.buffer.write(b"\\xfe" + b"o" * 5_000_000)
        print(len(sys.stdin.read()))"""
    states = ["big", {"name": "streams", "depends_on": "big"}, {"name": "deaf", "depends_on": "big"}]
    result = run(states, {"big": lambda: "i" * 5_000_000, "streams": python(code), "deaf": CommandAgent(["true"])})
    assert result.results["streams"] == "\ufffd" + "o" * 5_000_000 + str(len(json.dumps({"big": "i" * 5_000_000})) + 1)
    assert log_of(result, "streams").count("\ufffd log line") == 100_000
    assert result.results["deaf"] == ""


def test_a_failing_command_says_why(run):
    agents = {
        "exits": CommandAgent(["sh", "-c", "echo first >&2; printf 'no such row' >&2; exit 3"]),
        "killed": CommandAgent(["sh", "-c", "kill -SEGV $$"]),
        "missing": CommandAgent(["{{ program }}"]),
        "nul": CommandAgent(["echo", "{{ nul }}"]),
        "sandboxed": CommandAgent(["echo", "{{ program.__class__.__mro__ }}"]),
        "hangs": CommandAgent(["sh", "-c", STUBBORN]),
    }
    states = [{"name": name, "timeout": 3 if name == "hangs" else None} for name in agents]
    result = run(states, agents, parameters={"program": "no-such-program", "nul": "a\0"}, grace=0.1)
    expected = [
        "status 3: no such row",
        "killed by SIGSEGV",
        "cannot run 'no-such-program'",
        "null byte",
        "unsafe",
        "no result within 3s",
    ]
    for text, state in zip(expected, result.states.values()):
        assert text in state.error.message
    assert not any(map(is_alive, lines_of("pids")))


def test_a_command_that_leaves_a_child_holding_its_output_still_ends(run):
    result = run(["a"], {"a": CommandAgent(["sh", "-c", "sleep 999 & echo $!"])})
    assert not is_alive(result.results["a"])


def test_a_command_hears_its_feedback(run):
    agents = {
        "draft": CommandAgent(
            ["sh", "-c", 'echo "$TRICOBBLER_ATTEMPT $TRICOBBLER_FEEDBACK $0"', "{{ feedback | length }}"]
        )
    }
    check = {"name": "check", "depends_on": "draft", "on_failure": "draft", "max_retry": 1}
    result = run(["draft", check], agents | {"check": lambda draft: fail("again") if draft[0] == "0" else None})
    assert result.results["draft"] == '1 [{"state": "check", "message": "again"}] 1'


@pytest.mark.anyio
async def test_a_cancelled_caller_leaves_no_process():
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(Scheduler(workflow(["a"], grace=0), {"a": CommandAgent(["sh", "-c", STUBBORN])}).start_async)
        while len(lines_of("pids")) < 2:
            await anyio.sleep(0.01)
        tasks.cancel_scope.cancel()
    assert not any(map(is_alive, lines_of("pids")))
