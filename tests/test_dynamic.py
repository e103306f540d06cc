"""Work that is decided at run time: conditions, fan-out, supervisors and questions."""

import sys
import threading
import time
from collections import Counter

import anyio
import pytest

from tricobbler import Agent, CommandAgent, ManifestError, Scheduler, UsageError, Work

from .support import PATIENCE, cli, cli_json, context, fail, statuses, wait_until, workflow, write


def test_a_false_condition_skips_without_failing(run):
    states = [
        "score",
        {"name": "high", "depends_on": "score", "when": "score > limit"},
        {"name": "low", "depends_on": "score", "when": "{{ score <= limit }}"},
        {"name": "after", "depends_on": "high"},
    ]
    result = run(states, {"score": lambda: 3, "high": fail, "low": int, "after": fail}, parameters={"limit": 5})
    assert (result.status, list(result.results)) == ("succeeded", ["score", "low"])
    assert result.states["high"].reason == "its condition is false: score > limit"


@pytest.mark.parametrize(
    ("value", "expected"),
    [("abc", "got a string"), ({"a": 1}, "got a mapping"), (None, "got None"), (3, "type int"), ({1}, "type set")],
)
def test_only_a_list_is_iterated(run, value, expected):
    result = run(
        ["source", {"name": "each", "depends_on": "source", "for_each": "source"}],
        {"source": lambda: value, "each": fail},
    )
    assert expected in result.states["each"].error.message


def test_items_overlap_retry_and_time_out_on_their_own(run):
    barrier = threading.Barrier(4, timeout=PATIENCE)

    def each(item, runtime):
        if runtime.attempt == 0:
            barrier.wait()
        if item == "hangs":
            wait_until(lambda: runtime.cancelled)
        return fail() if item == "flaky" and runtime.attempt == 0 else (item, runtime.attempt)

    state = {
        "name": "each",
        "for_each": ["a", "flaky", "hangs", "a"],
        "max_retry": 1,
        "timeout": 1,
        "allow_failures": True,
    }
    result = run([state, {"name": "empty", "for_each": [], "agent_id": "each"}], [each])
    assert dict(result.results) == {"each": [("a", 0), ("flaky", 1), None, ("a", 0)], "empty": []}
    assert (result.states["each"].attempts, result.states["each"].reason) == (6, "1 of 4 items failed, at index 2")


def test_every_agent_type_and_isolation_fans_out(run):
    agents = {
        "shell": CommandAgent([sys.executable, "-c", "print(input(), '{{ item }}')"]),
        "apart": lambda item: -item,
        "source": lambda: [1, 2],
    }
    each = {"depends_on": "source", "for_each": "source"}
    result = run(["source", {"name": "shell", **each}, {"name": "apart", "isolation": "process", **each}], agents)
    assert (result.results["shell"], result.results["apart"]) == (['{"item": 1} 1', '{"item": 2} 2'], [-1, -2])


def test_item_49_of_50_fails_and_resume_runs_it_alone(run, resume):
    calls = []

    def each(item):
        calls.append(item)
        return fail() if calls.count(48) == 1 and item == 48 else item * 2

    states = [{"name": "each", "for_each": "range(50)"}]
    result = run(states, [each], on_error="cancel")
    assert (result.states["each"].reason, sorted(calls)) == ("1 of 50 items failed, at index 48", list(range(50)))
    assert (resume(states, [each]).results["each"], calls[50:]) == (list(range(0, 100, 2)), [48])


def test_items_that_are_the_same_are_reused_unless_another_input_changed():
    calls = []

    def each(item, factor):
        calls.append(item["n"])
        return item["n"] * factor

    def go(method, **parameters):
        calls.clear()
        states = ["listed", "factor", {"name": "each", "depends_on": ["listed", "factor"], "for_each": "listed"}]
        agents = {"listed": lambda numbers: [{"n": n} for n in numbers], "factor": lambda by: by, "each": each}
        return method(Scheduler(workflow(states), agents, run_id="run", parameters=parameters)).results["each"], sorted(
            calls
        )

    assert go(Scheduler.start, numbers=[1, 2, 3], by=10) == ([10, 20, 30], [1, 2, 3])
    assert go(Scheduler.resume, numbers=[4, 3, 1, 1]) == ([40, 30, 10, 10], [1, 4])
    assert go(Scheduler.resume, by=2) == ([8, 6, 2, 2], [1, 1, 3, 4])
    assert go(lambda scheduler: scheduler.resume(redo=["each"]), numbers=[4]) == ([8], [4])


def supervisor(**workers):
    return {"name": "boss", "workers": {"agents": ["worker"], **workers}}


@pytest.mark.anyio
@pytest.mark.parametrize("style", ["async", "def", "process"])
async def test_a_batch_returns_once_with_outcomes_in_order(style):
    async def worker(n):
        if n == "hangs":
            await anyio.sleep_forever()
        if n == "offline":
            raise ConnectionError
        return n * 2

    batch = [
        Work("worker", n=1),
        Work("worker", n="hangs"),
        Work("worker", n="offline"),
        Work("worker", m=1),
        Work("wroker"),
    ]

    async def boss(runtime):
        return await runtime.spawn(batch)

    state = supervisor(timeout=0.3, isolation="local") | {"isolation": "process" if style == "process" else "local"}
    agents = {"boss": boss if style == "async" else lambda runtime: runtime.spawn_sync(batch), "worker": worker}
    result = await Scheduler(workflow([state], max_concurrency=1), agents).start_async()
    assert [(each.status, each.result, each.error_class) for each in result.results["boss"]] == [
        ("succeeded", 2, None),
        ("failed", None, "transient"),
        ("failed", None, "transient"),
        ("failed", None, "prompt_issue"),
        ("failed", None, "fatal"),
    ]
    assert (result.status, result.states["boss"].attempts) == ("succeeded", 1)


def test_workers_that_finish_in_the_same_instant_wake_the_supervisor_once(run):
    barrier = threading.Barrier(20, timeout=PATIENCE)

    async def boss(runtime):
        outcomes = await runtime.spawn(Work("worker", n=n) for n in range(20))
        return [outcome.result for outcome in outcomes], await runtime.spawn([])

    assert run([supervisor()], {"boss": boss, "worker": lambda n: (barrier.wait(), n)[1]}).results["boss"] == (
        list(range(20)),
        [],
    )


def test_two_batches_at_once_with_one_slot_and_a_shared_agent(run):
    async def both(runtime, n=None):
        async def one(n):
            found[n] = (await runtime.spawn([Work("both", n=n)]))[0].result

        if n is not None:
            return n
        found = {}
        async with anyio.create_task_group() as tasks:
            for number in (1, 2):
                tasks.start_soon(one, number)
        return found

    state = {"name": "both", "workers": {"agents": "both"}}
    assert run([state], [Agent(both, max_concurrency=1)], max_concurrency=1).results["both"] == {1: 1, 2: 2}


def test_the_deadline_gives_partial_results(run):
    async def boss(runtime):
        return [
            (each.result, each.error and each.error.kind)
            for each in await runtime.spawn(Work("worker", n=n) for n in range(3))
        ]

    async def worker(n):
        return await anyio.sleep_forever() if n else "quick"

    result = run([supervisor(deadline="500ms")], [boss, worker], max_concurrency=1)
    assert result.results["boss"] == [("quick", None), (None, "timeout"), (None, "timeout")]


def test_the_guardrails_answer_the_excess_with_errors(run):
    calls = Counter()

    def boss(runtime):
        repeats = [runtime.spawn_sync([Work("worker", n="same")])[0] for _ in range(3)]
        return [
            outcome.error.message for outcome in (*repeats, *runtime.spawn_sync([Work("worker", n=n) for n in "abc"]))
        ]

    messages = run(
        [supervisor(max_retry=1, max_workers=4)], {"boss": boss, "worker": lambda n: calls.update([n]) or fail()}
    ).results["boss"]
    assert calls == {"same": 2, "a": 1, "b": 1}
    assert ["workers.max_retry" in messages[2], "workers.max_workers" in messages[5]] == [True, True]


def test_a_supervisor_that_times_out_takes_its_workers_along_and_its_retry_reuses_the_finished(run):
    calls = Counter()

    async def worker(n, runtime):
        calls[n] += 1
        return await anyio.sleep_forever() if n == "slow" and runtime.attempt == 0 else n

    async def boss(runtime):
        return [each.result for each in await runtime.spawn([Work("worker", n="quick"), Work("worker", n="slow")])]

    result = run([supervisor() | {"timeout": 1, "max_retry": 1}], [boss, worker])
    assert (result.results["boss"], calls) == (["quick", "slow"], {"quick": 1, "slow": 2})
    assert [each["status"] for each in context().list_attachments()] == [
        "failed",
        "succeeded",
        "cancelled",
        "succeeded",
        "succeeded",
    ]


def test_a_worker_sees_no_more_than_its_supervisor(run):
    def worker(runtime, what):
        return runtime.spawn_sync([]) if what == "spawn" else runtime.context.get_attachment_by_state(what)["result"]

    def boss(runtime):
        outcomes = runtime.spawn_sync([Work("worker", what=what) for what in ("needed", "other", "spawn")])
        return [outcome.result or outcome.error.type for outcome in outcomes]

    states = ["needed", "other", supervisor() | {"depends_on": "needed", "priority": 1}]
    result = run(states, {"needed": lambda: "seen", "other": lambda: "unseen", "boss": boss, "worker": worker})
    assert result.results["boss"] == ["seen", "AccessDenied", "UsageError"]


def test_mistakes_in_supervision_are_named(run):
    with pytest.raises(ManifestError, match=r"(?s)no way to use its workers.*there is no agent 'worker'"):
        run([supervisor()], {"boss": lambda: 1})

    async def boss(runtime):
        runtime.spawn_sync([])

    result = run(
        [supervisor(), {"name": "plain"}],
        {"boss": boss, "worker": int, "plain": lambda runtime: runtime.spawn_sync([])},
    )
    assert "use await runtime.spawn" in result.states["boss"].error.message
    assert "give the state workers" in result.states["plain"].error.message


ASK = {"name": "ask", "depends_on": "draft", "wait": {"prompt": "Ship {{ draft }}?", "schema": {"type": "boolean"}}}
ASKING = ["draft", ASK, {"name": "ship", "depends_on": "ask"}, "sibling"]
AGENTS = {"draft": lambda runtime: f"v{runtime.attempt}", "ship": lambda ask: ask, "sibling": int}


def test_a_run_waits_with_no_process_and_takes_one_valid_answer(run, resume):
    result = run(ASKING, AGENTS)
    assert (result.status, context().status) == ("waiting", "waiting")
    assert statuses(result) == {"draft": "succeeded", "ask": "waiting", "ship": "pending", "sibling": "succeeded"}
    assert "Ship v0?" in cli("status").stdout
    assert resume(ASKING, AGENTS).status == "waiting"
    for state, value, expected in [
        ("ask", "yes", "does not fit"),
        ("ask", object(), "not plain data"),
        ("aks", True, "did you mean"),
    ]:
        with pytest.raises(UsageError, match=expected):
            context().signal(state, value)
    context().signal("ask", False)
    with pytest.raises(UsageError, match="answered already"):
        context().signal("ask", True)
    assert resume(ASKING, AGENTS).results["ship"] is False
    assert resume(ASKING, AGENTS, redo=["draft"]).status == "waiting"
    assert "Ship v1?" in cli("status").stdout


def test_of_many_answers_at_once_one_is_stored(run):
    run(ASKING, AGENTS)
    barrier, accepted = threading.Barrier(8), []

    def answer():
        opened = context()
        barrier.wait()
        try:
            opened.signal("ask", True)
            accepted.append(True)
        except UsageError:
            pass

    threads = [threading.Thread(target=answer) for _ in range(8)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert accepted == [True]


def test_an_early_answer_and_one_in_a_live_run(run):
    def sibling():
        wait_until(lambda: context().states["ask"].status == "waiting")
        context().signal("ask", True)
        return wait_until(lambda: context().states["ship"].status == "succeeded")

    early = {"name": "early", "wait": {}, "priority": 1}
    result = run([*ASKING, early], AGENTS | {"sibling": sibling, "draft": lambda: context().signal("early", None)})
    assert (result.status, result.results["ship"], result.results["early"]) == ("succeeded", True, None)


def test_a_refusal_can_send_the_work_back_and_ask_again(run, resume):
    states = ["draft", ASK, {"name": "ship", "depends_on": "ask", "on_failure": "draft", "max_retry": 1}]
    agents = AGENTS | {"ship": lambda ask: ask or fail("refused")}
    run(states, agents)
    context().signal("ask", False)
    assert resume(states, agents).status == "waiting"
    context().signal("ask", True)
    assert dict(resume(states, agents).results) == {"draft": "v1", "ask": True, "ship": True}


def test_the_timeout_counts_across_resumes(run, resume, monkeypatch):
    states, now = [{"name": "ask", "wait": {}, "timeout": "1h"}], time.time()
    run(states)
    monkeypatch.setattr(time, "time", lambda: now + 3000)
    assert resume(states).status == "waiting"
    monkeypatch.setattr(time, "time", lambda: now + 4000)
    with pytest.raises(UsageError, match="run out of time"):
        context().signal("ask", 1)
    assert resume(states).states["ask"].error.kind == "timeout"
    assert resume(states).status == "waiting"


@pytest.mark.parametrize(
    ("schema", "typed", "value"),
    [
        ("{type: boolean}", "yes", True),
        ("{type: string}", "42", "42"),
        ("{}", "-5", -5),
        ("{}", "{ok: true}", {"ok": True}),
    ],
)
def test_the_signal_command_reads_yaml_as_the_schema_wants_it(schema, typed, value):
    write("workflow.yaml", f"master: {{name: x}}\nstates: [{{name: ask, wait: {{schema: {schema}}}}}]")
    assert "signal run ask" in cli("run", "--run-id", "run", code=3).stderr
    assert cli_json("signal", "ask", typed)["value"] == value
    assert "answered already" in cli("signal", "run", "ask", typed, code=2).stderr


def test_a_word_for_no_is_never_taken_as_true(run):
    states = [{"name": "text", "when": "flag"}, {"name": "word", "when": "no"}, {"name": "flag", "when": False}]
    result = run(states, dict.fromkeys(("text", "word", "flag"), int), parameters={"flag": "No"})
    assert statuses(result) == {"text": "failed", "word": "skipped", "flag": "skipped"}


def test_an_item_may_ask_for_the_input_that_gave_its_list(run, resume):
    states = ["plan", {"name": "each", "depends_on": "plan", "for_each": "plan.files"}]
    each = {"each": lambda item, runtime: runtime.inputs["plan"]["root"] + item}
    run(states, each | {"plan": lambda: {"root": "a/", "files": ["x"]}})
    assert resume(states, each | {"plan": lambda: {"root": "b/", "files": ["x"]}}).results["each"] == ["b/x"]


def test_a_repair_checks_every_item_again(run):
    checked = []
    states = ["make", {"name": "check", "depends_on": "make", "for_each": "make", "on_failure": "make", "max_retry": 1}]
    run(
        states,
        {
            "make": lambda: ["a", "b"],
            "check": lambda item, runtime: checked.append(item) or item == "a" or runtime.attempt or fail(),
        },
    )
    assert sorted(checked) == ["a", "a", "b", "b"]


def test_redo_runs_all_items_unless_finished_work_is_to_be_kept(run, resume):
    states = [{"name": "each", "for_each": [1, 2], "allow_failures": True}]
    agents = {"each": lambda item, runtime: runtime.attempt if item == 1 or runtime.attempt else fail()}
    assert run(states, agents).results["each"] == [0, None]
    assert resume(states, agents, redo=["each"], keep_finished=True).results["each"] == [0, 1]
    assert resume(states, agents, redo=["each"]).results["each"] == [1, 2]


def test_a_respawn_after_a_failure_is_a_retry_of_the_same_work(run):
    seen = []

    def worker(runtime):
        seen.append(runtime.idempotency_key)
        return runtime.attempt or fail()

    def boss(runtime):
        return [runtime.spawn_sync([Work("worker")])[0].result for _ in range(3)]

    assert run([supervisor()], [boss, worker]).results["boss"] == [None, 1, 2]
    assert [seen.index(key) for key in seen] == [0, 0, 2]


def test_a_mended_worker_reruns_its_supervisor(run, resume):
    boss = {"boss": lambda runtime: runtime.spawn_sync([Work("worker")])[0].status}
    run([supervisor()], boss | {"worker": fail})
    assert resume([supervisor()], boss | {"worker": int}).results["boss"] == "succeeded"


def test_supervisors_do_not_pile_up_behind_a_limited_worker(run):
    alive, most = set(), []

    async def boss(item, runtime):
        alive.add(item)
        most.append(len(alive))
        await runtime.spawn([Work("worker")] if item % 5 else [])
        alive.remove(item)

    state = supervisor() | {"for_each": "range(30)"}
    result = run([state], [boss, Agent(lambda: time.sleep(0.005), id="worker", max_concurrency=1)], max_concurrency=2)
    assert (result.status, max(most) <= 4) == ("succeeded", True)


@pytest.mark.parametrize(("answer", "status"), [("yes", "succeeded"), ("no thanks", "failed"), (False, "skipped")])
def test_an_answer_in_words_is_not_taken_for_consent(run, resume, answer, status):
    states = [{"name": "ask", "wait": {}}, {"name": "ship", "depends_on": "ask", "when": "ask"}]
    run(states, {"ship": int})
    context().signal("ask", answer)
    assert resume(states, {"ship": int}).states["ship"].status == status
