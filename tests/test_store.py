"""The record is plain files that open after any crash."""

import json
import math
import os
import pickle
import re
import signal
import stat
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tricobbler import AgentContext, Scheduler, StoreError, TricobblerError, UsageError, Work
from tricobbler._store import lines

from .support import CLI, PATIENCE, cli, context, fail, log_of, started, wait_until, workflow, write


def test_the_run_folder(run):
    def talk(runtime):
        runtime.log("two\n[COMPLETE] lines", level="warning")
        return {"feedback": runtime.feedback, "parameters": runtime.policy.parameters, "work": Work("x")}

    result = run(
        [{"name": "../Ünï/code", "agent_id": "talk"}, {"name": "bad", "depends_on": "../Ünï/code"}],
        {"talk": talk, "bad": fail},
    )
    assert {"manifest.yaml", "journal.jsonl", "run.log", "attachments"} <= set(os.listdir(result.run_dir))
    assert {stat.S_IMODE(path.stat().st_mode) for path in (result.run_dir, result.run_dir / "attachments")} == {0o700}
    assert json.loads((result.run_dir / "journal.jsonl").read_text().splitlines()[0])["format"] == 2
    first, second = (state.execution_id for state in result.states.values())
    assert re.fullmatch(r"main_bad_\d{8}T\d{6}\.\d{6}Z_0", second)
    assert re.fullmatch(r"[\w.-]+", first, re.ASCII)
    assert [line.split(" ", 1)[1] for line in context().get_runtime_log(first)[1:3]] == [
        "[WARNING] two",
        "[WARNING] [COMPLETE] lines",
    ]
    assert re.search(r"\] \[COMPLETE\] duration=[\d.]+s status=failed$", log_of(result, "bad"))
    failed = context().get_attachment(second)
    assert (failed["succeed"], failed["error"]["message"], failed["inputs"]) == (
        False,
        "it broke",
        {"../Ünï/code": first},
    )
    assert [each["state"] for each in context().last_results(5)] == ["../Ünï/code"]
    assert context().get_attachment_by_state("bad", stage="other") is None
    script = "import pickle, sys; print(*pickle.load(open(sys.argv[1], 'rb')))"
    path = result.run_dir / "attachments" / f"{first}.pkl"
    keys = subprocess.run(
        [sys.executable, "-I", "-S", "-c", script, path], capture_output=True, text=True, check=True
    ).stdout
    expected = (
        "result succeed error description stage state agent_id attempt start_time duration_secs execution_id inputs"
    )
    assert set(expected.split()) <= set(keys.split())


def test_ids_never_repeat_even_if_the_clock_stands_still(run, resume, monkeypatch):
    monkeypatch.setattr("time.time_ns", lambda: 1_800_000_000 * 10**9)
    states = [{"name": name, "agent_id": "x"} for name in ("a", "A")]
    run(states, {"x": lambda: 1})
    resume(states, {"x": lambda: 1}, redo=["a"])
    assert len({each["execution_id"].lower() for each in context().list_attachments()}) == 3


def test_after_sigkill_the_attempts_in_flight_are_named_with_their_logs():
    write(
        "agents.py",
        "import time\ndef done(): return 1\ndef stuck(runtime):\n    runtime.log(f'in {runtime.policy.name}')\n    time.sleep(999)",
    )
    write(
        "workflow.yaml",
        """
        master: {name: x}
        agents: {done: {type: function, function: "agents.py:done"}, stuck: {type: function, function: "agents.py:stuck"}}
        states:
          - {name: done, priority: 200}
          - {name: one, agent_id: stuck}
          - {name: two, agent_id: stuck}
          - {name: never, agent_id: done, priority: 1}
        """,
    )

    def last_words():
        run = context()
        logs = [run.get_runtime_log(each) for each in run.list_incomplete()]
        return [log[-1].split("] ")[-1] for log in logs if log]  # An attempt is on record just before its log is.

    with started(*CLI, "run", "--run-id", "run") as process:
        wait_until(lambda: Path(".tricobbler/run").exists() and last_words() == ["in one", "in two"])
        watching = context()
        assert watching.status == "running"
        process.send_signal(signal.SIGKILL)
    assert (watching.status, last_words()) == ("crashed", ["in one", "in two"])
    assert "in two" in cli("incomplete").stdout
    assert re.search(
        r"interrupted +one.*pending +never +waits for one, two.*resume run", cli("status").stdout, re.DOTALL
    )


@pytest.fixture
def journal(run):
    """The journal of a run that uses most kinds of line."""

    def boss(runtime):
        return runtime.spawn_sync([Work("draft")]) and runtime.context.last_results()[0]["result"]

    states = [
        {"name": "draft"},
        {"name": "check", "depends_on": "draft", "on_failure": "draft", "max_retry": 1},
        {"name": "each", "agent_id": "draft", "for_each": [1]},
        {"name": "boss", "depends_on": "draft", "workers": {"agents": "draft"}},
        {"name": "ask", "wait": {}},
    ]
    return run(states, {"draft": lambda: 1, "check": fail, "boss": boss}).run_dir / "journal.jsonl"


def test_a_journal_cut_at_every_byte_opens_as_a_prefix(journal):
    whole, everything = journal.read_bytes(), context().list_attachments()
    for size in reversed(range(len(whole))):
        os.truncate(journal, size)
        run = context()
        assert run.status == "crashed"
        assert len(run.list_attachments()) == whole[: whole.rfind(b"\n", 0, size) + 1].count(b'"type":"finish"')
    assert len(everything) > 5


def test_a_mangled_journal_opens_or_is_refused_cleanly(journal):
    parsed = [json.loads(line) for line in journal.read_text().splitlines()]
    values = st.sampled_from(
        [None, -1, 1e300, "", "../../x", "draft", [], [[]], {}, {"a": {}}, "succeeded", "finish", True]
    )

    @given(st.data())
    def check(data):
        mangled = [dict(line) for line in parsed if data.draw(st.integers(0, 30)) != 30]
        line = data.draw(st.sampled_from(mangled))
        line[data.draw(st.sampled_from(sorted(line)))] = data.draw(values)
        journal.write_text("".join(json.dumps(each) + "\n" for each in mangled))
        try:
            run = context()
        except TricobblerError:
            return
        assert [state["name"] for state in run.summary()["states"]] == list(run.states)
        assert all("/" not in each["execution_id"] for each in run.list_attachments())

    check()


def test_no_reader_sees_half_an_attachment(run):
    size, seen = 3_000_000, set()
    folder = Path(".tricobbler/run/attachments")

    def watch():
        while len(seen) < 20:
            for path in set(folder.glob("*.pkl")) - seen:
                assert len(pickle.loads(path.read_bytes())["result"]) == size
                seen.add(path)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    run([{"name": f"s{n}", "agent_id": "big"} for n in range(20)], {"big": lambda: b"x" * size})
    watcher.join(PATIENCE)
    assert len(seen) == 20


class Tripwire:
    def __reduce__(self):
        return os.makedirs, (os.path.abspath("unpickled"), 0o777, True)


def test_only_asking_for_a_result_unpickles(run):
    result = run(["a"], {"a": Tripwire})
    os.rmdir("unpickled")
    opened = context()
    assert (opened.status, len(opened.list_attachments()), opened.list_incomplete(), list(result.results)) == (
        "succeeded",
        1,
        [],
        ["a"],
    )
    for words in (["status"], ["runs"], ["logs"], ["incomplete"], ["resume", "--help"], ["show", "a", "--no-unpickle"]):
        cli(*words)
    assert not os.path.exists("unpickled")
    opened.get_attachment_by_state("a")
    assert os.path.exists("unpickled")


def test_what_is_not_a_run_is_refused_by_name(run):
    result = run(["a"], {"a": lambda: 1})
    with pytest.raises(UsageError, match="not a run folder"):
        AgentContext.open(".tricobbler")
    with pytest.raises(UsageError, match="no attempt"):
        context().get_runtime_log("../run")
    journal = result.run_dir / "journal.jsonl"
    journal.write_text(newer := journal.read_text().replace('"format":2', '"format":3'))
    for call in (context, Scheduler(workflow(["a"]), {"a": fail}, run_id="run").resume):
        with pytest.raises(StoreError, match=r"format version 3, .* upgrade tricobbler"):
            call()
    assert journal.read_text() == newer


def test_secrets_are_masked_in_all_that_the_framework_writes(run, monkeypatch, caplog):
    secret = 'hunter2/"hunter2"'
    monkeypatch.setenv("SERVICE_TOKEN", secret)
    monkeypatch.setenv("PLAINLY_NAMED", "another-hunter2-a8f3c91")

    def leaky(runtime):
        runtime.log(json.dumps({"token": secret}))
        fail(f"bad token {secret}")

    command = {"type": "command", "command": ["sh", "-c", "echo $X >&2; exit 1"], "env": {"X": "${PLAINLY_NAMED}"}}
    result = run(["leaky", "shell"], [leaky], defined={"shell": command})
    assert [state.error.message for state in result.states.values()] == [
        "bad token ***",
        "the command exited with status 1: ***",
    ]
    assert not [path for path in result.run_dir.rglob("*") if path.is_file() and b"hunter2" in path.read_bytes()]
    assert "hunter2" not in caplog.text


@pytest.mark.parametrize("line", [{"type": "round", "state": "a"}, {"type": "owner", "format": 3}])
def test_a_line_from_a_newer_release_is_refused_and_nothing_is_dropped(run, line):
    journal = run(["a"], {"a": int}).run_dir / "journal.jsonl"
    first, *rest = journal.read_text().splitlines(keepends=True)
    journal.write_text(newer := "".join([first, rest[0], json.dumps(line) + "\n", *rest[1:]]))
    for call in (context, Scheduler(workflow(["a"]), {"a": fail}, run_id="run").resume):
        with pytest.raises(StoreError, match="upgrade tricobbler"):
            call()
    assert (journal.read_text(), list(journal.parent.glob("*.dropped"))) == (newer, [])


@pytest.mark.parametrize(
    "line",
    [
        lines.ItemsLine(state="a", count=-1),
        lines.EndLine(status="finished", time=0),
        lines.AskLine(state="a", time=math.nan, fingerprint={}),
        lines.StartLine(id="../outside", state="a", attempt=0, time=0, fingerprint={}),
    ],
)
def test_a_line_that_could_not_be_read_back_is_never_written(line):
    with pytest.raises(ValueError, match="does not fit its declaration"):
        lines.encode(line)


def test_the_journal_keeps_what_strict_json_cannot():
    manifest = workflow([{"name": "a", "when": "broken.missing"}], {"x": 1, "broken": "é"})
    Scheduler(manifest, {"a": int}, parameters={"x": [math.inf, 10**30]}, run_id="run").start()
    assert Scheduler(workflow(["a"]), {"a": lambda x: x}, run_id="run").resume().results["a"] == [math.inf, 10**30]
    line = lines.EndLine(status="failed", time=0, reason="\ud800")
    assert lines.decode(lines.encode(line)) == line
