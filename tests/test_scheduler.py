"""Running in process: one bad agent never ruins the run, and mistakes are found before any agent starts."""

import asyncio
import contextvars
import functools
import gc
import json
import logging
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import anyio
import pytest

from tricobbler import Agent, AgentContext, ManifestError, RunFailed, Scheduler, UsageError
from tricobbler._plan.messages import Finished
from tricobbler._plan.nodes import BrokenInvariant
from tricobbler._plan.plan import Plan

from .support import PATIENCE, context, fail, log_of, statuses, wait_until, workflow, write

THREE_AND_ONE = ["raises", {"name": "hangs", "timeout": "200ms"}, "works", {"name": "next", "priority": 1}]


def test_one_raises_one_hangs_one_succeeds(run, caplog):
    agents = {"raises": fail, "hangs": anyio.sleep_forever, "works": lambda: 42, "next": lambda: "ran"}
    result = run(THREE_AND_ONE, agents)
    assert (result.status, dict(result.results)) == ("partial", {"works": 42, "next": "ran"})
    raised, hung = result.states["raises"].error, result.states["hangs"].error
    assert (raised.kind, raised.type, raised.message) == ("exception", "ValueError", "it broke")
    assert "raise ValueError(message)" in raised.traceback
    assert (hung.kind, hung.message) == ("timeout", "no result within 200ms")
    assert result.summary() == context().summary()
    assert [record.levelno for record in caplog.records] == [logging.WARNING] * 2
    assert "2 failed" in repr(result)
    with pytest.raises(RunFailed, match="'raises': ValueError: it broke"):
        result.raise_for_status()
    with pytest.raises(KeyError, match="its status is failed"):
        result.results["raises"]


@pytest.mark.parametrize("hang", ["lambda: time.sleep(999)", "lambda: asyncio.to_thread(time.sleep, 999)"])
def test_a_hung_thread_does_not_keep_the_interpreter_alive(hang):
    script = f"""if True:
        import asyncio, json, time
        from tricobbler import Manifest, Scheduler
        manifest = Manifest.from_dict({{"master": {{"name": "x"}}, "states": [
            {{"name": "raises"}}, {{"name": "hangs", "timeout": 0.2}}, {{"name": "works"}}, {{"name": "next", "priority": 1}}]}})
        agents = {{"raises": lambda: 1 / 0, "hangs": {hang}, "works": lambda: 42, "next": lambda: 0}}
        print(json.dumps(Scheduler(manifest, agents).start().summary()))"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=PATIENCE, check=True)
    states = json.loads(done.stdout)["states"]
    assert [state["error"] and state["error"]["kind"] for state in states] == ["exception", "timeout", None, None]


def test_an_abandoned_threads_late_result_and_writes_are_dropped(run):
    release, done = threading.Event(), threading.Event()

    def slow(runtime):
        wait_until(lambda: runtime.cancelled)
        release.wait(PATIENCE)
        runtime.log("too late")
        done.set()
        return "too late"

    def later():
        release.set()
        return done.wait(PATIENCE)

    result = run([{"name": "slow", "timeout": 0.1}, {"name": "later", "priority": 1}], [slow, later])
    assert dict(result.results) == {"later": True}
    assert "too late" not in log_of(result, "slow")
    assert "[COMPLETE]" in log_of(result, "slow").splitlines()[-1]


def test_100_blocking_agents_overlap_and_keep_to_their_own_logs(run):
    barrier = threading.Barrier(100, timeout=PATIENCE)

    def chatter(runtime):
        barrier.wait()
        for number in range(50):
            runtime.log(f"{runtime.policy.name} line {number}")

    result = run([{"name": f"s{n}", "agent_id": "chatter"} for n in range(100)], [chatter])
    assert result.status == "succeeded"
    for name in result.states:
        said = [line.split("] ", 2)[2] for line in log_of(result, name).splitlines()[1:-1]]
        assert said == [f"{name} line {number}" for number in range(50)]


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError

    def __reduce__(self):
        raise RuntimeError


@pytest.mark.anyio
@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(
    "error",
    [
        SystemExit(3),
        KeyboardInterrupt(),
        asyncio.CancelledError(),
        GeneratorExit(),
        Unprintable(),
        ValueError("\ud800"),
    ],
    ids=lambda error: type(error).__name__,
)
async def test_whatever_an_agent_raises_is_its_own(error, is_async):
    def bad():
        raise error

    async def bad_async():
        raise error

    failed = anyio.Event()
    scheduler = Scheduler(workflow(["bad", "good"]), {"bad": bad_async if is_async else bad, "good": failed.wait})
    scheduler.on("state.settled", lambda _: failed.set())
    result = await scheduler.start_async()
    assert statuses(result) == {"bad": "failed", "good": "succeeded"}
    assert result.states["bad"].error.type == type(error).__name__
    assert AgentContext.open(result.run_dir).get_attachment_by_state("bad")["succeed"] is False


def test_an_agent_cannot_take_the_loop_down_through_its_tasks(run):
    async def cancels_itself():
        asyncio.current_task().cancel()

    async def exits_in_a_task():
        async def leave():
            sys.exit(1)

        await asyncio.create_task(leave())

    def stops_iterating():
        next(iter(()))

    agents = [cancels_itself, exits_in_a_task, stops_iterating]
    result = run(
        [*(each.__name__ for each in agents), {"name": "last", "priority": 1}], [*agents, Agent(lambda: 1, id="last")]
    )
    assert [state.error and state.error.type for state in result.states.values()] == [
        *("CancelledError", "SystemExit", "StopIteration", None)
    ]


class LoadsBadly:
    def __reduce__(self):
        return fail, ()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (threading.Lock(), "cannot be pickled"),
        (LoadsBadly(), "cannot be loaded back"),
        ({"n": "x"}, "$.n should be of type"),
    ],
)
def test_a_result_that_cannot_be_used_is_invalid(run, value, expected):
    schema = {"properties": {"n": {"type": "integer"}}}
    result = run([{"name": "a", "parameters": {"return_type": schema}}], {"a": lambda: value})
    assert (result.states["a"].error.kind, expected in result.states["a"].error.message) == ("invalid_result", True)
    assert sorted(path.suffix for path in (result.run_dir / "attachments").iterdir()) == [".log", ".pkl"]


def test_awkward_results_are_stored(run):
    loop, bomb = [], [0]
    loop.append(loop)
    for _ in range(60):
        bomb = [bomb, bomb]
    values = {
        "loop": loop,
        "bomb": bomb,
        "huge": 10**5000,
        "text": "\ud800" * 100_000,
        "keys": {(1, 2): {3}},
        "path": Path("x"),
    }
    result = run(list(values), {name: functools.partial(values.get, name) for name in values})
    assert result.status == "succeeded"
    assert all(result.results[name] == values[name] for name in ("huge", "text", "keys", "path"))


def test_an_overrun_is_never_a_success_and_the_culprit_is_named(run, caplog):
    async def blocks():
        wait_until(lambda: "'blocks' blocks the event loop" in caplog.text)
        return "late"

    async def swallows():
        while "'swallows' ignores its cancellation" not in caplog.text:
            try:
                await asyncio.sleep(0.01)
            except asyncio.CancelledError:
                continue

    result = run(
        [{"name": "blocks", "timeout": 0.1}, {"name": "swallows", "timeout": 0.1, "priority": 1}],
        [blocks, swallows],
        grace=0.1,
    )
    for state in result.states.values():
        assert (state.error.kind, "isolation: process" in state.error.message) == ("timeout", True)


def test_the_deadline_does_not_run_in_the_queue(run):
    async def quick():
        return "in time"

    states = [{"name": "slow", "timeout": 1.2}, {"name": "quick", "timeout": 1}]
    result = run(states, {"slow": anyio.sleep_forever, "quick": quick}, max_concurrency=1)
    assert dict(result.results) == {"quick": "in time"}


def test_arguments_bind_by_name_and_each_attempt_gets_its_own_copy(run):
    seen = []

    def take(a, /, runtime, b, c, missing, described, *, d="default"):
        seen.append((list(a), list(b), list(c), missing, described, d, runtime.attempt, runtime.get_parameter("own")))
        for value in (a, b, c):
            value.append("changed")
        assert runtime.attempt

    depends_on = {
        "a": "a",
        "missing": {"state": "bad", "optional": True},
        "described": {"state": "a", "field": "description"},
    }
    parameters = {"args": {"a": ["args"], "b": ["args"]}, "own": 1}
    states = ["a", "bad", {"name": "take", "depends_on": depends_on, "parameters": parameters, "max_retry": 1}]
    agents = [
        Agent(lambda: ["input"], id="a", describe=lambda value: f"{len(value)} item"),
        Agent(fail, id="bad"),
        take,
    ]
    result = run(states, agents, parameters={name: ["run"] for name in "abc"})
    assert seen == [(["input"], ["args"], ["run"], None, "1 item", "default", attempt, 1) for attempt in (0, 1)]
    assert (result.states["take"].status, result.states["take"].attempts) == ("succeeded", 2)


def test_what_is_missing_is_reported_together_before_a_folder_exists():
    write("agents.py", "def scan(paths): ...\ndef lint(): ...\ndef stream(): yield")
    write("broken.py", "import sys\nsys.exit(1)")
    path = write(
        "flow.yaml",
        """
        master: {name: x, parameters: {path: src}}
        agents:
          scan: {type: function, function: "agents.py:scan"}
          lint: {type: function, function: "agents.py:lint"}
          typo: {type: function, function: "agents.py:scna"}
          broken: {type: function, function: "broken.py:f"}
          model: {type: chat, model: "${NO_SUCH_MODEL}"}
          shell: {type: command, command: ls -l}
          stream: {type: function, function: "agents.py:stream"}
        states:
          - name: scan
          - {name: lint, parameters: {args: {fix: true}}}
          - name: typo
          - name: broken
          - {name: model, description: Hi, resources: {tools: [lookup]}}
          - name: shell
          - name: stream
          - name: lnt
        """,
    )
    with pytest.raises(ManifestError) as raised:
        Scheduler(path).start()
    expected = {
        5: "did you mean 'scan'?",
        6: "at broken.py:2 (SystemExit: 1)",
        7: "NO_SUCH_MODEL is not set",
        9: "yields",
        11: "nothing supplies the argument 'paths' of agent 'scan'; rename 'path'",
        12: "takes no argument 'fix'",
        15: "there is no tool 'lookup'",
        16: "list the words: [ls, -l",
        18: "there is no agent 'lnt'; did you mean 'lint'?",
    }
    assert [int(problem.split(":")[1]) for problem in raised.value.problems] == list(expected)
    for text, problem in zip(expected.values(), raised.value.problems):
        assert text in problem
    assert not Path(".tricobbler").exists()


def test_two_projects_may_each_have_an_agents_file():
    for name in ("one", "two"):
        write(
            f"{name}/steps.py",
            f"import dataclasses\n@dataclasses.dataclass\nclass Box:\n    name: str\ndef a(): return Box({name!r})",
        )
        write(
            f"{name}/flow.yaml",
            "master: {name: x}\nagents: {a: {type: function, function: 'steps.py:a'}}\nstates: {name: a}",
        )
    results = [Scheduler(f"{name}/flow.yaml").start() for name in ("one", "two")]
    assert [result.results["a"].name for result in results] == ["one", "two"]
    assert Scheduler("one/flow.yaml", {"a": lambda: "mine"}).start().results["a"] == "mine"


def test_bad_usage_names_the_fix():
    manifest, agents = workflow(["a"], parameters={"path": "."}), {"a": lambda: 1}
    scheduler = Scheduler(manifest, agents, run_id="taken")
    scheduler.start()
    for call, expected in [
        (scheduler.start, "is in use"),
        (lambda: scheduler.start(until="b"), "until names no stage or state"),
        (lambda: scheduler.resume(redo=["b"]), "redo names unknown state"),
        (lambda: scheduler.on("run.finish", print), "did you mean 'run.finished'"),
        (Scheduler(manifest, agents).resume, "pass run_id"),
        (Scheduler(manifest, agents, run_id="takn").resume, "did you mean 'taken'"),
        *(
            (functools.partial(Scheduler, manifest, run_id=bad), "cannot be a run id")
            for bad in ("../x", "/x", "..", "", "a\n")
        ),
    ]:
        with pytest.raises(UsageError, match=expected):
            call()
    with pytest.raises(ManifestError, match="did you mean 'path'"):
        Scheduler(manifest, agents, parameters={"pth": 1}).start()
    assert sorted(os.listdir(".tricobbler")) == [".gitignore", "taken"]
    assert scheduler.resume().status == "succeeded"


@pytest.mark.anyio
async def test_start_works_inside_a_running_loop():
    def own_loop():
        return anyio.run(anyio.sleep, 0)

    assert Scheduler(workflow(["own_loop"]), [own_loop]).start().status == "succeeded"
    assert (await Scheduler(workflow(["own_loop"]), [own_loop]).start_async()).status == "succeeded"


def test_two_runs_share_a_process():
    barrier, results = threading.Barrier(2, timeout=PATIENCE), {}

    def meet(who):
        barrier.wait()
        return who

    def one_run(who):
        results[who] = Scheduler(workflow(["meet"]), [meet], parameters={"who": who}).start().results["meet"]

    threads = [threading.Thread(target=one_run, args=(who,)) for who in "ab"]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert results == {"a": "a", "b": "b"}


def test_stop_from_another_thread_keeps_finished_work():
    def stops(runtime):
        scheduler.stop()
        wait_until(lambda: runtime.cancelled)
        return "half done"

    states = [{"name": "first", "priority": 200}, "stops", {"name": "never", "priority": 1}]
    scheduler = Scheduler(workflow(states), {"first": lambda: 1, "stops": stops, "never": fail})
    result = scheduler.start()
    assert (result.status, statuses(result)) == (
        "stopped",
        {"first": "succeeded", "stops": "cancelled", "never": "pending"},
    )
    assert scheduler.context.list_incomplete() == []


@pytest.mark.anyio
async def test_cancelling_the_caller_stops_the_run_on_record():
    async def hangs():
        scope.cancel()
        await anyio.sleep_forever()

    with anyio.CancelScope() as scope:
        await Scheduler(workflow(["hangs"]), [hangs], run_id="run").start_async()
    assert (scope.cancelled_caught, context().status, context().states["hangs"].status) == (
        True,
        "stopped",
        "cancelled",
    )


def test_events_come_in_order_and_a_bad_handler_harms_nothing(caplog):
    seen, seen_async = [], []

    async def listen(event):
        await anyio.sleep(0)
        seen_async.append(event)

    scheduler = Scheduler(workflow(["a", {"name": "b", "depends_on": "a"}]), {"a": fail, "b": fail})
    for handler in (lambda _: sys.exit(), seen.append, listen):
        scheduler.on("*", handler)
    result = scheduler.start()
    assert [(event.type, event.state) for event in seen] == [
        ("run.started", None),
        ("attempt.started", "a"),
        ("attempt.finished", "a"),
        ("state.settled", "a"),
        ("state.settled", "b"),
        ("run.finished", None),
    ]
    assert {event.execution_id for event in seen[1:4]} == {result.states["a"].execution_id}
    assert seen_async == seen
    assert "a handler of run.started raised SystemExit" in caplog.text


def test_the_summary_is_the_same_bytes_in_any_finishing_order():
    def summary(order):
        async def agent(runtime):
            while len(settled) < order.index(runtime.policy.name):
                await anyio.sleep(0.001)
            return fail() if runtime.policy.name != "c" else time.time()

        settled = []
        states = [
            *({"name": name, "agent_id": "agent"} for name in "abc"),
            {"name": "agent", "depends_on": list("abc")},
        ]
        scheduler = Scheduler(workflow(states), [agent])
        scheduler.on("state.settled", settled.append)
        return json.dumps(scheduler.start().summary())

    assert summary("abc") == summary("cba") == summary("bca")


def test_asyncio_code_may_await_its_cleanup_at_the_deadline(run):
    cleaned = []

    async def tidy():
        try:
            await asyncio.sleep(999)
        finally:
            await asyncio.sleep(0.01)
            cleaned.append(True)

    result = run([{"name": "tidy", "timeout": 0.05}], [tidy], grace=PATIENCE)
    assert (result.states["tidy"].error.message, cleaned) == ("no result within 50ms", [True])


def test_two_projects_keep_their_own_neighbours():
    for name in ("one", "two"):
        write(f"{name}/their_helpers.py", f"NAME = {name!r}")
        write(f"{name}/main.py", "import their_helpers\ndef a(): return their_helpers.NAME")
        workflow(["a"], defined={"a": {"type": "function", "function": "main.py:a"}}).write(f"{name}/flow.yaml")
    assert [Scheduler(f"{name}/flow.yaml").start().results["a"] for name in ("one", "two")] == ["one", "two"]


@pytest.mark.parametrize("reference", ["their_steps:a", "main.py:a"])
def test_a_file_that_one_project_names_by_its_path_is_not_what_another_imports(reference):
    for name, function in (("one", "their_steps.py:a"), ("two", reference)):
        write(f"{name}/their_steps.py", f"def a(): return {name!r}")
        write(f"{name}/main.py", "from their_steps import a")
        workflow(["a"], defined={"a": {"type": "function", "function": function}}).write(f"{name}/flow.yaml")
    names = ["one", "two", "one", "two"]
    assert [Scheduler(f"{name}/flow.yaml").start().results["a"] for name in names] == names


def test_the_collector_is_left_as_it_was_found(run):
    before = gc.get_threshold()
    during = run(["a"], {"a": lambda: gc.get_threshold()}).results["a"]
    assert (during > before, gc.get_threshold()) == (True, before)
    with pytest.raises(ManifestError):
        workflow([{"name": "a", "depends_on": "missing"}])
    assert gc.get_threshold() == before


def test_a_state_key_indented_under_parameters_is_not_ignored(run):
    with pytest.raises(ManifestError, match="nothing uses the parameter 'timeout'; move it up to the state"):
        run([{"name": "a", "parameters": {"timeout": 5}}], {"a": int})


@pytest.mark.anyio
async def test_what_one_agent_sets_in_its_context_stays_there():
    variable = contextvars.ContextVar("variable")
    variable.set("the caller's")

    async def agent():
        return variable.set("an agent's").old_value

    result = await Scheduler(workflow(["a", {"name": "b", "depends_on": "a"}]), {"a": agent, "b": agent}).start_async()
    assert list(result.results.values()) == ["the caller's"] * 2


def test_a_misspelt_override_does_not_let_the_real_agent_run(run):
    with pytest.raises(ManifestError, match="was given 'chekc'; did you mean 'check'"):
        run(["check"], {"chekc": int}, defined={"check": {"type": "command", "command": "true"}})


@pytest.mark.parametrize("make", [list, bytearray, lambda: {"inner": []}])
def test_a_result_that_can_be_changed_is_copied_for_each_follower(run, make):
    def spoil(first):
        (first["inner"] if isinstance(first, dict) else first).append(1)

    states = ["first", {"name": "spoil", "depends_on": "first"}, {"name": "last", "depends_on": ["first", "spoil"]}]
    result = run(states, {"first": lambda: make(), "spoil": spoil, "last": lambda first: first})
    assert result.results["last"] == result.results["first"] == make()


@pytest.mark.anyio
async def test_a_fault_in_the_plan_ends_the_run_with_its_error_while_others_are_running(monkeypatch):
    def broken(plan, event):
        if isinstance(event, Finished):
            raise BrokenInvariant("on purpose")
        handle(plan, event)

    async def quick():
        return 1

    handle = Plan.handle
    monkeypatch.setattr(Plan, "handle", broken)
    scheduler = Scheduler(workflow(["quick", "hangs"]), {"quick": quick, "hangs": anyio.sleep_forever})
    with pytest.raises(BaseExceptionGroup) as raised:
        await scheduler.start_async()
    assert raised.group_contains(BrokenInvariant)


def test_a_failure_keeps_others_from_beginning_though_a_success_came_just_before(run):
    begun = []

    async def agent(runtime):
        begun.append(runtime.policy.name)
        assert runtime.policy.name != "bad"

    result = run([{"name": name, "agent_id": "agent"} for name in ("good", "bad", "late")], [agent], on_error="cancel")
    assert (begun, statuses(result)) == (["good", "bad"], {"good": "succeeded", "bad": "failed", "late": "cancelled"})
