"""Finished work is never paid for twice, and no result outlives what it rests on."""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import anyio
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tricobbler import RunLocked, Scheduler, StoreError, Work

from .strategies import workflows
from .support import (
    CLI,
    PATIENCE,
    cli,
    cli_json,
    context,
    edit,
    fail,
    lines_of,
    optional,
    reran,
    started,
    statuses,
    wait_until,
    workflow,
    write,
)

FLOW = """
    master: {name: x, parameters: {taken: 1, asked: 1, unused: 1}}
    agents:
      parent: {type: function, function: "steps.py:parent"}
      other: {type: function, function: "steps.py:other"}
      child: {type: function, function: "steps.py:child"}
      reader: {type: function, function: "steps.py:reader"}
    states:
      - {name: parent, parameters: {args: {step: 1}}}
      - {name: other, timeout: 1m}
      - {name: child, depends_on: [parent], priority: 50}
      - {name: reader, accessibility: all, priority: 1}
    """
STEPS = """
    def parent(taken, step):
        return taken + step
    def other(runtime):
        return runtime.get_parameter("asked")
    def child(parent):
        return parent * 10
    def reader(runtime):
        return runtime.context.get_attachment_by_state("child")["result"]
    """
DOWNSTREAM = {"child": "its dependency 'parent' runs again", "reader": "it read 'child', which runs again"}


@pytest.fixture
def finished():
    write("workflow.yaml", FLOW)
    write("steps.py", STEPS)
    return Scheduler("workflow.yaml", run_id="run").start()


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            ("steps.py", "taken + step", "taken - step"),
            {"parent": "its code changed (steps.py: parent)", **DOWNSTREAM},
        ),
        (("workflow.yaml", "step: 1", "step: 2"), {"parent": "its arguments changed", **DOWNSTREAM}),
        (("workflow.yaml", "taken: 1", "taken: 2"), {"parent": "its arguments changed", **DOWNSTREAM}),
        (("workflow.yaml", "asked: 1", "asked: 2"), {"other": "the parameter 'asked', which it read, changed"}),
        (("workflow.yaml", "timeout: 1m", "parameters: {return_type: {}}"), {"other": "its return_type changed"}),
        (("workflow.yaml", "timeout: 1m", "depends_on: parent"), {"other": "its dependencies changed"}),
        (("workflow.yaml", "timeout: 1m", "timeout: 2m, max_retry: 3, priority: 7, isolation: process"), {}),
        (("workflow.yaml", "unused: 1", "unused: 2"), {}),
        (("steps.py", "def parent", "# A comment above.\n\ndef parent"), {}),
    ],
)
def test_an_edit_reruns_what_it_changes_and_nothing_else(finished, change, expected):
    edit(*change)
    scheduler = Scheduler("workflow.yaml", run_id="run")
    assert scheduler.explain_resume(keep_finished=True) == {}
    assert scheduler.explain_resume() == expected
    result = scheduler.resume()
    assert reran(result) == list(expected)
    assert dict(result.results) == dict(Scheduler("workflow.yaml").start().results)
    assert scheduler.explain_resume() == {}


def snapshot():
    return {
        path: path.read_bytes() for path in Path(".tricobbler").rglob("*") if path.is_file() and path.name != "lock"
    }


def test_resuming_a_finished_run_and_a_dry_run_change_nothing(finished):
    before = snapshot()
    assert cli_json("resume")["status"] == "succeeded"
    would_run = cli_json("resume", "--dry-run", "--redo", "parent")["would_run"]
    assert {each["state"]: each["reason"] for each in would_run} == {"parent": "it is named in redo", **DOWNSTREAM}
    assert snapshot() == before


def test_the_command_remembers_parameters_and_finds_a_moved_project():
    write("old/workflow.yaml", FLOW)
    write("old/steps.py", STEPS)
    cli("run", "-p", "taken=4", "--run-id", "run", "--until", "parent", cwd="old", code=3)
    shutil.move("old", "new")
    edit("new/steps.py", "parent * 10", "parent * 100")
    assert cli("resume", "new/.tricobbler/run").stdout == "500\n"
    os.remove("new/workflow.yaml")
    edit("new/steps.py", "parent * 100", "parent * 1000")
    assert cli("resume", "new/.tricobbler/run", "--keep-finished").stdout == "500\n"
    assert cli("resume", "new/.tricobbler/run").stdout == "5000\n"


def test_a_rerun_parent_never_leaves_an_old_child_standing(finished):
    scheduler = Scheduler("workflow.yaml", run_id="run", parameters={"taken": 5})
    assert list(scheduler.resume(until="parent").results) == ["parent", "other"]
    assert scheduler.resume(keep_finished=True).results["reader"] == 60
    assert list(
        Scheduler("workflow.yaml", {"parent": lambda step: fail()}, run_id="run").resume(until="child").results
    ) == ["other"]


@pytest.mark.parametrize("damage", ["delete", "truncate", "last byte", "flip"])
def test_a_damaged_attachment_runs_again(finished, damage):
    path = finished.run_dir / "attachments" / f"{finished.states['parent'].execution_id}.pkl"
    data = path.read_bytes()
    path.unlink()
    if damage != "delete":
        path.write_bytes(
            {"truncate": data[:40], "last byte": data[:-1], "flip": data.replace(b"result", b"rasult")}[damage]
        )
    if damage != "last byte":
        with pytest.raises(StoreError, match="resume the run"):
            finished.results["parent"]
    assert reran(Scheduler("workflow.yaml", run_id="run").resume()) == ["parent", "child", "reader"]


def test_a_lambda_is_known_by_its_own_text(run, resume):
    run(["a", "b"], {"a": lambda: 1, "b": lambda: 2})
    assert reran(resume(["a", "b"], {"b": lambda: 3, "a": lambda: 1})) == ["b"]


def test_skips_and_handled_failures_stand(run, resume):
    states = [
        {"name": "cache", "priority": 9, "final": True, "stage": "one"},
        {"name": "compute", "priority": 8, "stage": "one"},
        {"name": "off", "when": "false", "stage": "two"},
        {"name": "bad", "on_failure": "handler", "stage": "two"},
        {"name": "handler", "priority": 50, "stage": "two"},
        {
            "name": "last",
            "priority": 1,
            "stage": "two",
            "depends_on": {name: {"state": name, "optional": True} for name in ("compute", "off", "bad")},
        },
    ]
    agents = dict.fromkeys(("cache", "compute", "off", "handler", "last"), int) | {"bad": fail}
    before = run(states, agents, stages=["one", "two"])
    assert (before.status, dict(resume(states, agents, stages=["one", "two"]).states)) == (
        "succeeded",
        dict(before.states),
    )
    after = resume(states, agents | {"bad": int}, stages=["one", "two"])
    assert (reran(after), after.states["handler"].status) == (["bad", "last"], "skipped")


def test_an_interrupted_state_that_is_not_idempotent_needs_redo():
    keys = []

    async def pay(runtime):
        keys.append(runtime.idempotency_key)
        if runtime.attempt == 0:
            fail()
        if runtime.attempt == 1:
            scheduler.stop()
            await anyio.sleep_forever()

    scheduler = Scheduler(workflow([{"name": "pay", "idempotent": False, "max_retry": 1}]), [pay], run_id="run")
    scheduler.on("suspend", lambda _: "retry")
    assert [scheduler.start().status, scheduler.resume().status, scheduler.resume().status, len(keys)] == [
        "stopped",
        "suspended",
        "suspended",
        2,
    ]
    assert "resume run --redo=pay" in cli("status").stdout
    assert scheduler.resume(redo=["pay"]).status == "succeeded"
    scheduler.resume(redo=["pay"])
    Scheduler(workflow(["pay"]), {"pay": lambda runtime: keys.append(runtime.idempotency_key)}).start()
    assert [keys.index(key) for key in keys] == [0, 0, 0, 3, 4]


GATED = """
    master: {name: x}
    agents:
      first: {type: command, command: ["true"]}
      gated: {type: command, command: [sh, -c, "echo $$ >> began; until [ -e open ]; do sleep 0.01; done; echo $$"]}
    states: [{name: first, priority: 200}, {name: gated}]
    """


@pytest.mark.parametrize("is_staggered", [False, True])
def test_of_two_resumes_exactly_one_runs(is_staggered):
    write("workflow.yaml", GATED)
    cli("run", "--run-id", "run", "--until", "first", code=3)
    with started(*CLI, "resume") as one:
        wait_until(lambda: not is_staggered or lines_of("began"))
        with started(*CLI, "resume") as two:
            loser = wait_until(lambda: next((each for each in (one, two) if each.poll() is not None), None))
            winner = one if loser is two else two
            assert (loser.returncode, f"in use by process {winner.pid}" in loser.stderr.read()) == (2, True)
            with pytest.raises(RunLocked):
                Scheduler("workflow.yaml", run_id="run").resume()
            Path("open").touch()
            assert (winner.wait(PATIENCE), len(lines_of("began"))) == (0, 1)


def test_an_old_owner_and_its_worker_cannot_commit():
    write("workflow.yaml", GATED)
    with started(*CLI, "run", "--run-id", "run") as old:
        wait_until(lambda: lines_of("began"))
        old.send_signal(signal.SIGSTOP)
        os.remove(".tricobbler/run/lock")  # The only way for a second owner to get in while the first is alive.
        Path("open").touch()
        result = Scheduler("workflow.yaml", run_id="run").resume()
        old.send_signal(signal.SIGCONT)
        assert (old.wait(PATIENCE), "changed by another process" in old.stderr.read()) == (1, True)
    [late] = context().list_incomplete()
    journal = result.run_dir / "journal.jsonl"
    forged = next(line for line in map(json.loads, lines_of(journal)) if line["type"] == "finish") | {"id": late}
    journal.write_text(f"{journal.read_text()}{json.dumps(forged)}\n")
    assert context().get_attachment_by_state("gated")["result"] == lines_of("began")[1]
    assert len(context().list_attachments()) == 2


def test_a_process_that_an_agent_forked_does_not_hold_the_lock():
    script = """if True:
        import os, time
        from tricobbler import Manifest, Scheduler
        def a():
            if (child := os.fork()) == 0:
                time.sleep(999)
            open("child", "w").write(str(child)) and os._exit(1)
        Scheduler(Manifest.from_dict({"master": {"name": "x"}, "states": [{"name": "a"}]}), [a], run_id="run").start()"""
    subprocess.run([sys.executable, "-c", script], timeout=PATIENCE)
    try:
        wait_until(lambda: context().status == "crashed")
    finally:
        os.kill(int(lines_of("child")[0]), signal.SIGKILL)


@pytest.mark.parametrize("critical", [False, True])
@pytest.mark.parametrize("what", ["b'x' * 200_000", "runtime.log('x' * 200_000)"])
def test_a_full_disk_stops_the_run_and_it_resumes(critical, what):
    write("steps.py", f"def first(): return 1\ndef big(runtime): return {what}")
    write(
        "workflow.yaml",
        f"""
        master: {{name: x}}
        agents: {{first: {{type: function, function: "steps.py:first"}}, big: {{type: function, function: "steps.py:big"}}}}
        states: [{{name: first, priority: 200}}, {{name: big, critical: {critical}, max_retry: 3}}, {{name: last, agent_id: first, priority: 1}}]
        """,
    )
    done = cli(
        "run",
        "--run-id",
        "run",
        code=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
    )
    assert ("cannot write" in done.stderr, "then resume run run" in done.stderr, "Traceback" in done.stderr) == (
        True,
        True,
        False,
    )
    assert (context().status, list(statuses(context()).values())) == ("stopped", ["succeeded", "cancelled", "pending"])
    assert [state["attempts"] for state in cli_json("resume")["states"]] == [1, 2, 1]


def test_the_disk_may_fill_at_any_write(monkeypatch):
    states = [
        "a",
        {"name": "b", "depends_on": "a", "on_failure": "a", "max_retry": 1},
        {"name": "c", "for_each": [1], "priority": 1},
    ]
    agents = {"a": lambda runtime: len(runtime.feedback), "b": lambda a: a or fail(), "c": lambda item: item}
    real_write, left = os.write, [0]

    def limited_write(descriptor, data):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real_write(descriptor, data[: len(data) // 2] if left[0] == 0 else data)

    for writes in range(1000):
        scheduler, left[0] = Scheduler(workflow(states), agents, run_id=f"run{writes}"), writes
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", limited_write)
            try:
                scheduler.start()
                break
            except StoreError as error:
                assert "No space left" in str(error)
        result = scheduler.resume() if scheduler.context else scheduler.start()
        assert dict(result.results) == {"a": 1, "b": 1, "c": [1]}
    assert 40 < writes < 999


@pytest.mark.parametrize(
    ("fsync", "seconds", "expected"), [("auto", 0, []), ("auto", 1.05, "ab"), ("always", 0, "abc")]
)
def test_what_is_synced(run, monkeypatch, fsync, seconds, expected):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    monkeypatch.setattr("tricobbler._runtime.sealing._SECONDS_WORTH_SYNCING", 1 if seconds else PATIENCE)
    result = run(
        ["a", {"name": "b", "depends_on": "a"}, "c"],
        {"a": int, "b": lambda: anyio.sleep(seconds), "c": int},
        fsync=fsync,
    )
    copies = result.run_dir / "synced.bin"
    copied = copies.read_bytes() if copies.exists() and copies.stat().st_ino in synced else b""
    files = {name: result.run_dir / f"attachments/{state.execution_id}.pkl" for name, state in result.states.items()}
    safe = [name for name, file in files.items() if file.stat().st_ino in synced or file.read_bytes() in copied]
    assert safe == list(expected)
    assert not expected or (result.run_dir / "journal.jsonl").stat().st_ino in synced


@settings(max_examples=120)
@given(workflows(waits=False, depth=0), st.integers(0, 40), st.sets(st.integers(0, 6), max_size=2), st.booleans())
def test_a_random_workflow_stopped_anywhere_resumes_to_an_undisturbed_result(
    manifest, stop_after, failing, names_failures
):
    shutil.rmtree(".tricobbler", ignore_errors=True)
    is_mended, seen = True, Counter()

    async def agent(runtime):
        policy = runtime.policy
        if not is_mended and int(policy.name[1]) in failing:
            fail()
        workers = await runtime.spawn([Work("free", n=1), Work("scarce", n=2)]) if policy.workers else []
        return [policy.name, runtime.inputs, [outcome.result for outcome in workers]]

    def count(_):
        seen["events"] += 1
        if seen["events"] == stop_after:
            scheduler.stop()

    agents = {"free": agent, "scarce": agent}
    undisturbed = Scheduler(manifest, agents).start()
    is_mended, scheduler = False, Scheduler(manifest, agents)
    scheduler.on("*", count)
    first = scheduler.start()
    assert first.summary() == scheduler.context.summary()
    is_mended, stop_after = True, -1
    # A handled failure stands unless it is redone. The others are tried again either way.
    failed = [name for name, state in first.states.items() if state.status == "failed"]
    result = scheduler.resume(redo=[name for name in failed if names_failures or manifest._graph.handler_of(name)])
    assert result.status == "succeeded"
    assert scheduler.explain_resume() == {}
    if not any(state.final for state in manifest.states):  # What ran while a final state had failed is kept.
        assert dict(result.results) == dict(undisturbed.results)


def test_a_failure_that_persists_costs_its_followers_nothing_and_one_that_is_mended_reruns_them(run, resume):
    states = [
        "lint",
        {"name": "summary", "depends_on": optional("lint")},
        {"name": "each", "depends_on": optional("lint"), "for_each": [1]},
        {"name": "approve", "depends_on": "summary", "wait": {}},
    ]
    agents = {"lint": lambda runtime: "clean" if runtime.attempt == 2 else fail(), "summary": lambda lint: lint}
    agents["each"] = lambda item, lint: lint
    run(states, agents)
    context().signal("approve", "yes")
    reasons = Scheduler(workflow(states), agents, run_id="run").explain_resume()
    assert reasons["summary"] == "only if 'lint' runs again and succeeds"
    result = resume(states, agents)
    assert (result.status, reran(result), result.results["approve"]) == ("partial", ["lint"], "yes")
    result = resume(states, agents)
    assert (result.status, dict(result.results)) == (
        "waiting",
        {"lint": "clean", "summary": "clean", "each": ["clean"]},
    )


def test_a_crash_between_a_new_result_and_its_reset_leaves_nothing_stale(run, resume):
    states = ["a", {"name": "b", "depends_on": optional("a"), "for_each": [1]}]
    agents = {"a": lambda runtime: runtime.attempt or fail(), "b": lambda item, a: a}
    run(states, agents)
    journal = resume(states, agents).run_dir / "journal.jsonl"
    lines = lines_of(journal)
    last_reset = max(index for index, line in enumerate(lines) if '"type":"reset"' in line)
    journal.write_text("\n".join(lines[:last_reset]) + "\n")
    assert context().states["b"].status == "succeeded"
    assert resume(states, agents).results["b"] == [1]


def test_a_state_that_left_the_manifest_and_came_back_is_not_stale(run, resume):
    states, b = ["a", {"name": "b", "depends_on": "a"}], {"b": lambda a: a}
    run(states, b | {"a": lambda: 1})
    resume(states[:1], {"a": lambda: 2})
    assert resume(states, b | {"a": lambda: 2}).results["b"] == 2


def test_a_handler_that_has_begun_goes_on_without_its_source_running_again(run, resume):
    states = [{"name": "auto", "on_failure": "person"}, {"name": "person", "wait": {}, "priority": 1}]
    run(states, {"auto": fail})
    context().signal("person", 7)
    result = resume(states, {"auto": fail})
    assert (result.status, result.results["person"], reran(result)) == ("succeeded", 7, [])


def test_a_handler_hears_of_a_failure_that_is_newly_routed_to_it(run, resume):
    agents = {"a": fail, "b": fail, "h": lambda runtime: [each.state for each in runtime.feedback]}
    a, h = {"name": "a", "on_failure": "h"}, {"name": "h", "priority": 1}
    run([a, "b", h], agents)
    assert resume([a, {"name": "b", "on_failure": "h"}, h], agents).results["h"] == ["a", "b"]


def test_a_resume_never_walks_past_a_critical_state(run, resume):
    states = [
        {"name": "a", "on_failure": "h"},
        {"name": "h", "priority": 3},
        {"name": "gate", "priority": 2, "critical": True, "depends_on": "a"},
        {"name": "deploy", "priority": 1},
    ]
    agents = dict.fromkeys(("h", "gate", "deploy"), int) | {"a": lambda runtime: runtime.attempt == 2 or fail()}
    steps = [run(states, agents), resume(states, agents), resume(states, agents)]
    assert [(step.status, list(step.results)) for step in steps] == [
        ("suspended", ["h"]),
        ("suspended", ["h"]),
        ("succeeded", ["a", "gate", "deploy"]),
    ]


def test_to_find_no_result_is_to_rest_on_that(run, resume):
    readers = {
        "lookup": lambda runtime: bool(runtime.context.get_attachment_by_state("b")),
        "latest": lambda runtime: bool(runtime.context.last_results()),
        "summary": lambda runtime: runtime.context.summary()["states"][0]["status"] == "succeeded",
    }
    states = [
        "a",
        {"name": "b", "depends_on": "a"},
        *({"name": name, "priority": 1, "accessibility": "all"} for name in readers),
    ]
    agents = readers | {"a": lambda runtime: runtime.attempt or fail(), "b": lambda: 1}
    assert not any(run(states, agents).results.values())
    assert list(resume(states, agents).results.values()) == [1, 1, True, True, True]


def test_an_edit_under_a_bare_decorator_is_noticed(run, resume):
    def decorated(function):
        return lambda: function()

    run(["a"], {"a": decorated(lambda: 1)})
    assert resume(["a"], {"a": decorated(lambda: 2)}).results["a"] == 2


def test_items_that_are_objects_are_known_again_in_another_process():
    steps = """
        import os, pydantic
        class Job(pydantic.BaseModel):
            name: str
            colour: str
            size: int
        def jobs(): return [Job(name="a", colour="b", size=n) for n in range(3)]
        def each(item):
            open("paid", "a").write(f"{item.size}\\n")
            assert item.size or os.environ["PYTHONHASHSEED"] == "2"
        """
    write("jobs.py", steps)
    defined = {name: {"type": "function", "function": f"jobs.py:{name}"} for name in ("jobs", "each")}
    workflow(["jobs", {"name": "each", "depends_on": "jobs", "for_each": "jobs"}], defined=defined).write(
        "workflow.yaml"
    )
    cli("run", code=1, env=os.environ | {"PYTHONHASHSEED": "1"})
    cli("resume", env=os.environ | {"PYTHONHASHSEED": "2"})
    assert sorted(lines_of("paid")) == ["0", "0", "1", "2"]


def test_a_lost_attachment_changes_no_idempotency_key(run, resume):
    states, agents = ["a", {"name": "b", "depends_on": "a"}], {"a": int, "b": lambda runtime: runtime.idempotency_key}
    first = run(states, agents)
    (first.run_dir / "attachments" / f"{first.states['a'].execution_id}.pkl").unlink()
    second = resume(states, agents)
    assert (reran(second), second.results["b"]) == (["a", "b"], first.results["b"])


def test_a_copy_of_the_manifest_with_masked_secrets_is_not_run():
    agent = {"type": "command", "command": ["false"], "env": {"API_TOKEN": "written-in-the-file"}}
    Scheduler(workflow(["a"], defined={"a": agent}), run_id="run").start()
    assert "pass --manifest" in cli("resume", code=2).stderr


@pytest.mark.anyio
async def test_resume_async_runs_on_the_callers_loop():
    async def flaky(runtime):
        return threading.get_ident() if runtime.attempt else fail()

    scheduler = Scheduler(workflow(["done", "flaky"]), {"done": int, "flaky": flaky})
    assert (await scheduler.start_async()).status == "partial"
    result = await scheduler.resume_async()
    assert (reran(result), result.results["flaky"]) == (["flaky"], threading.get_ident())
