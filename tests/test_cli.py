"""The command line, as real processes."""

import fcntl
import io
import json
import os
import pty
import re
import select
import shlex
import struct
import subprocess
import termios
from contextlib import contextmanager
from pathlib import Path

import pytest

import tricobbler
from tricobbler import Scheduler, show_progress
from tricobbler.testing import ScriptedChat

from .support import CLI, PATIENCE, ROOT, cli, cli_json, context, fail, started, wait_until, workflow, write

NASTY = '[bold]<b>x</b> :smile: "]-->|;%%'
ESCAPES = "\x1b]0;title\x07\x1b[2J\x9b\r\u202e"


def test_init_runs_at_once_and_overwrites_nothing():
    assert "run workflow.yaml" in cli("init").stdout
    assert cli("run").stdout == "9 words; the longest is 'quick'.\n"
    assert cli("run", "-q", "-p", "text=one two").stderr == ""
    assert Path("workflow.yaml").read_text().startswith("# yaml-language-server: $schema=./manifest.schema.json")
    assert json.loads(Path("manifest.schema.json").read_text()) == json.loads(cli("schema").stdout)
    Path("workflow.yaml").unlink()
    write("agents.py", "mine")
    assert "nothing was written" in cli("init", code=2).stderr
    assert (Path("agents.py").read_text(), Path("workflow.yaml").exists()) == ("mine", False)


def test_version_and_help():
    assert tricobbler.__version__ in cli("--version").stdout
    from tricobbler._cli import cli as group

    names = "init validate plan run resume signal runs status incomplete logs show report ui diff export fork clean mcp schema"
    assert list(group.commands) == names.split()
    assert all(f"tricobbler {name}" in command.epilog for name, command in group.commands.items())
    assert "Examples:" in cli("resume", "--help").stdout


def project(*states, **parameters):
    write(
        "steps.py",
        f"""
        import atexit, os, sys, time
        print("printed on import")
        def echo(value): return value
        def noisy():
            print("from Python"), os.system("echo from a shell"), atexit.register(print, "at exit")
            return {{"nan": float("nan"), (1, 2): {{3}}, "bytes": b"x"}}
        def nasty(runtime):
            runtime.log({NASTY + ESCAPES!r})
            return {NASTY + ESCAPES!r}
        def raises(): raise ValueError({NASTY + ESCAPES!r})
        def gated(runtime, item=None):
            runtime.log("before the gate")
            while item != 0 and not os.path.exists("open"):
                time.sleep(0.01)
            runtime.log("after the gate")
        """,
    )
    names = ("echo", "noisy", "nasty", "raises", "gated")
    defined = {name: {"type": "function", "function": f"steps.py:{name}"} for name in names}
    workflow(states, defined=defined, parameters=parameters).write("workflow.yaml")


def test_every_json_output_parses_even_when_agents_print():
    project("noisy", "raises", {"name": "after", "agent_id": "noisy", "depends_on": "raises"})
    assert cli_json("validate")["valid"] is True
    assert [state["name"] for state in cli_json("plan")["groups"][0]["states"]] == ["noisy", "raises", "after"]
    ran = cli_json("run", "--run-id", "run", code=1)
    assert [state["status"] for state in ran["states"]] == ["succeeded", "failed", "skipped"]
    assert cli_json("status") == ran
    assert cli_json("resume", code=1)["states"][1]["attempts"] == 2
    assert cli_json("show", "noisy")["result"] == {"nan": "nan", "[1, 2]": [3], "bytes": "x"}
    assert cli_json("show", "run", "raises", code=1)["error"]["type"] == "ValueError"
    assert [run["status"] for run in cli_json("runs")["runs"]] == ["partial"]
    assert (cli_json("incomplete")["incomplete"], len(cli_json("logs", "raises")["attempts"])) == ([], 2)
    assert Path(cli_json("report")["file"]).read_text().startswith("<!")
    assert ("properties" in cli_json("schema"), len(cli_json("init", "new")["files"])) == (True, 3)
    assert "did you mean 'run'" in cli_json("status", "rum", code=2)["error"]
    assert cli_json("validate", write("bad.yaml", "states: []"), code=2)["problems"][0].startswith("bad.yaml:1:1")


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("3", 3),
        ("[a, 1, no]", ["a", 1, "no"]),
        ("{a: true}", {"a": True}),
        ("'3'", "3"),
        ("1.10", "1.10"),
        ("*.py", "*.py"),
        ("Note: a=b #1", "Note: a=b #1"),
        ("", ""),
    ],
)
def test_parameters_are_yaml(typed, value):
    from tricobbler._cli.common import read_parameters

    assert read_parameters(None, (f"value={typed}",), {"value": "text"}) == {"value": value}


def test_bad_usage_names_the_fix_without_a_traceback():
    project("echo", value=1)
    for words, expected in [
        (["run", "-p", "valeu=1"], "did you mean 'value'?"),
        (["run", "-p", "value"], "write -p KEY=VALUE"),
        (["run", "-p", "value=[1"], "cannot read -p value"),
        (["run", "workflow.yml"], "did you mean workflow.yaml?"),
        (["run", "--run-id", "../out"], "cannot be a run id"),
        (["status"], "there are no runs in .tricobbler"),
    ]:
        assert expected in cli(*words, code=2).stderr
    assert "is a file" in cli("run", "--store", "workflow.yaml", code=2).stderr
    assert cli_json("run", "-p", "value=[1]", "--store", "other store")["status"] == "succeeded"
    assert "did you mean 'echo'?" in cli("logs", "ecko", "--store", "other store", code=2).stderr
    assert "no transcript" in cli("show", "echo", "-t", "--store", "other store", code=2).stderr


def test_the_closing_summary_gives_the_reason_the_log_and_a_command_that_works():
    project("raises")
    closing = cli("run", "--store", "my runs", "--quiet", code=1).stderr
    assert "ValueError: [bold]" in closing
    assert "Traceback" in Path(re.search(r"log: (.*)", closing)[1]).read_text()
    write("steps.py", "def raises(): return 'mended'")
    command = shlex.split(re.search(r"Next: (.*)", closing)[1])
    assert subprocess.run(command, capture_output=True, text=True).stdout == "mended\n"


def test_plan_says_who_may_read_what_and_imports_nothing():
    project(
        "echo", {"name": NASTY, "agent_id": "echo", "depends_on": "echo"}, {"name": "noisy", "accessibility": "none"}
    )
    text = cli("plan").stdout
    assert ("printed on import" in text, "contents of echo" in text, "may read   nothing\n" in text) == (
        False,
        True,
        True,
    )
    chart = cli("plan", "--mermaid").stdout
    assert "s0 --> s1" in chart
    assert re.sub(r"#(\d+);", lambda found: chr(int(found[1])), re.search(r's1\["([\w #;]*)"\]', chart)[1]) == NASTY


def test_logs_follow_a_live_state_to_its_end():
    project("gated")
    with started(*CLI, "run", "--run-id", "run"):
        wait_until(Path(".tricobbler/run").exists)
        wait_until(lambda: context().list_incomplete())
        with started(*CLI, "logs", "gated", "--follow") as follower:
            wait_until(lambda: "before the gate" in follower.stdout.readline())
            assert "running" in cli("status").stdout
            Path("open").touch()
            rest = follower.stdout.read()
    assert re.fullmatch(r".*after the gate\n.*\[COMPLETE\].*\n", rest)


@pytest.mark.parametrize("words", [["run"], ["run", "--json"], ["logs"], ["status"], ["schema"], ["show"], ["plan"]])
def test_a_closed_pipe_gives_no_traceback(words):
    cli("init")
    Scheduler("workflow.yaml").start()
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*CLI, *words], stdout=writing, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, "Error" in done.stderr) == (0, False)
    if words == ["run"]:
        assert subprocess.run([*CLI, "run"], stdout=writing, stderr=writing).returncode == 0
    os.close(writing)


class Terminal:
    def __init__(self, descriptor):
        self.descriptor, self.raw = descriptor, b""

    @property
    def text(self):
        return re.sub(r"\x1b\[[\d;?]*[mAKhl]", "", self.raw.decode(errors="replace"))

    def read_until(self, pattern=None):
        while pattern is None or not re.search(pattern, self.text):
            assert select.select([self.descriptor], [], [], PATIENCE)[0], self.text
            try:
                self.raw += os.read(self.descriptor, 65536)
            except OSError:  # The program has ended.
                assert pattern is None, self.text
                break
        return self.text


@contextmanager
def on_terminal(*words, **env):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, 80, 0, 0))
    env = {key: value for key, value in os.environ.items() if key not in ("COLUMNS", "LINES")} | {"TERM": "xterm"} | env
    with started(*CLI, *words, stdin=theirs, stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        yield Terminal(ours), process
    os.close(ours)


def test_the_live_display_fits_80_columns_and_any_number_of_states():
    many = [{"name": f"a state with a long, long name, number {n}", "agent_id": "gated"} for n in range(3000)]
    project({"name": "fan", "agent_id": "gated", "for_each": "range(4)"}, *many)
    with on_terminal("run") as (terminal, process):
        live = terminal.read_until(
            r"stage main  0/3,001 states.*\n  fan .*━+─+ 1/4\r\n(.*attempt 0\r\n){9}  and 90 more running"
        )
        Path("open").touch()
        assert "3,001 succeeded" in terminal.read_until()
        assert process.wait() == 0
    assert max(map(len, re.split(r"[\r\n]", live))) <= 80
    assert b"\x1b[36m" in terminal.raw
    assert "succeeded a state" not in terminal.text


def test_users_text_stays_text_on_a_terminal_and_no_color_is_respected():
    project({"name": NASTY, "agent_id": "raises"}, "nasty")
    for words in (["run"], ["status"], ["logs"], ["show", "nasty"], ["show", NASTY], ["plan"]):
        with on_terminal(*words, NO_COLOR="1") as (terminal, _):
            assert NASTY in terminal.read_until()
        assert not re.search(r"\x1b\]|\x1b\[2J|\x1b\[[\d;]*m|\x07|\x9b|\u202e", terminal.raw.decode())
    assert "\\x1b]0;title" in cli("logs").stdout
    assert cli_json("show", "nasty")["result"] == NASTY + ESCAPES


def test_run_asks_its_question_on_a_terminal():
    with on_terminal("run", ROOT / "manifests/approval.yaml") as (terminal, process):
        terminal.read_until(r'Publish "Version 1.4.0 is ready."\?(.|\n)*Answer')
        os.write(terminal.descriptor, b"perhaps\n")
        terminal.read_until("does not fit")
        os.write(terminal.descriptor, b"y\n")
        assert "Published: Version 1.4.0" in terminal.read_until()
        assert process.wait() == 0


def test_python_gets_the_same_display_as_plain_lines():
    shown = io.StringIO()
    with ScriptedChat(["hi"]) as chat:
        states = [{"name": "chat", "description": "Greet."}, {"name": "bad", "priority": 1}]
        scheduler = Scheduler(workflow(states), {"chat": chat.agent(), "bad": fail}, run_id="run")
        show_progress(scheduler, shown)
        scheduler.start()
    assert re.sub(r"  [\d.]+m?s", "", shown.getvalue()).splitlines() == [
        "Running test as run: 2 states",
        "succeeded chat",
        "warning   state 'bad' failed: ValueError: it broke",
        "failed    bad",
    ]


def test_a_flag_takes_yes_and_no_and_a_piped_result_is_whole():
    project("echo", value=True)
    assert cli("run", "-p", "value=no").stdout.endswith("\nfalse\n")
    assert "write true or false" in cli("run", "-p", "value=maybe", code=2).stderr
    project("echo", value="a,b\r\n" * 50_000 + "end")
    assert subprocess.run([*CLI, "run"], capture_output=True).stdout.endswith(b"a,b\r\n" * 50_000 + b"end\n")


def test_likely_slips_get_a_warning_or_the_fix():
    project("echo", {"name": "raises", "depends_on": "echo"}, value=1)
    said = cli("run", "-p", "value=1,000", "--until", "echo", code=1).stderr
    assert all(text in said for text in ("-p value is read as text", "here includes 'raises'", "at:  steps.py:10"))
    assert "was left alone" in cli("report", "-o", "workflow.yaml", code=2).stderr
    assert "not its manifest" in cli("resume", "workflow.yaml", code=2).stderr
    Path("elsewhere").mkdir()
    assert "did you mean --store ../.tricobbler?" in cli("status", "..", code=2, cwd="elsewhere").stderr
