"""Items, workers, failures, answers and conversations each stand for as long as their own basis holds."""

import os
import sys
from collections import Counter

import anyio
import pytest

from tricobbler import CommandAgent, Scheduler, Work
from tricobbler.testing import ScriptedChat, ToolCall

from .support import ROOT, cli, context, fail, lines_of, optional, reran, workflow


def lose(result, state):
    (result.run_dir / "attachments" / f"{result.states[state].execution_id}.pkl").unlink()


def test_a_handler_runs_again_only_for_another_failure(run, resume):
    states = [{"name": "a", "on_failure": "h"}, {"name": "h", "priority": 1}]
    handler = {"h": lambda runtime: runtime.feedback[0].message}
    run(states, handler | {"a": lambda: fail("first")})
    assert reran(resume(states, handler | {"a": lambda: 1 and fail("first")})) == ["a"]
    assert resume(states, handler | {"a": lambda: fail("second")}).results["h"] == "second"


@pytest.mark.parametrize(
    "keys",
    [
        lambda listed: {"for_each": listed},
        lambda listed: {"for_each": "urls", "parameters": {"urls": listed}},
        lambda listed: {"for_each": "urls", "parameters": {"args": {"urls": listed}}},
        lambda listed: {"for_each": "shared"},
        lambda listed: {"for_each": "source", "depends_on": "source"},
        lambda listed: {"for_each": "[1, 2]"} if len(listed) == 2 else {"for_each": "source", "depends_on": "source"},
    ],
    ids=["literal", "parameters", "args", "run parameter", "input", "a new input"],
)
@pytest.mark.parametrize(
    "agent", [lambda item, runtime: item, CommandAgent(["echo", "{{ item }}"])], ids=["def", "command"]
)
def test_items_are_reused_wherever_their_list_is_kept(run, resume, keys, agent):
    for go, listed in [(run, [1, 2]), (resume, [3, 2, 1])]:
        agents = {"each": agent, "source": lambda shared: shared}
        result = go(["source", {"name": "each", **keys(listed)}], agents, parameters={"shared": listed})
    assert ([int(each) for each in result.results["each"]], result.states["each"].attempts) == ([3, 2, 1], 3)


@pytest.mark.parametrize(
    "length",
    [
        lambda item, runtime: len(runtime.policy.parameters["urls"]),
        lambda item, runtime: len(dict(runtime.policy.parameters)["urls"]),
        lambda item, runtime: len(runtime.get_parameter("urls")),
    ],
)
def test_an_item_that_looks_at_its_list_rests_on_it(run, resume, length):
    run([{"name": "each", "for_each": "urls", "parameters": {"urls": [1]}}], {"each": length})
    assert resume([{"name": "each", "for_each": "urls", "parameters": {"urls": [1, 2]}}], {"each": length}).results[
        "each"
    ] == [2, 2]


def test_an_item_that_was_given_none_runs_again_when_there_is_a_result(run, resume):
    states = ["extra", {"name": "each", "depends_on": optional("extra"), "for_each": "[1] + (extra or [])"}]
    each = {"each": lambda item, extra: extra}
    run(states, each | {"extra": fail})
    assert resume(states, each | {"extra": lambda: [2]}).results["each"] == [[2], [2]]


def test_what_only_orders_a_slow_state_is_synced_with_it(run, monkeypatch):
    synced = set()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.add(os.fstat(descriptor).st_ino))
    states = ["a", {"name": "b", "depends_on": "a", "accessibility": "none", "idempotent": False}]
    result = run(states, {"a": int, "b": int})
    assert (result.run_dir / f"attachments/{result.states['a'].execution_id}.pkl").stat().st_ino in synced


APPROVAL = [
    {"name": "draft", "priority": 3},
    {"name": "summary", "depends_on": "draft", "priority": 2},
    {"name": "approve", "depends_on": "summary", "priority": 1, "wait": {"prompt": "Publish {{ summary }}?"}},
]
DRAFTING = {"draft": lambda runtime: runtime.execution_id, "summary": lambda draft: draft}


def test_an_answer_does_not_outlive_a_draft_that_was_lost_and_made_again(run, resume):
    run(APPROVAL, DRAFTING)
    context().signal("approve", True)
    result = resume(APPROVAL, DRAFTING)
    lose(result, "approve")
    assert resume(APPROVAL, DRAFTING).results["approve"] is True
    lose(result, "draft")
    assert resume(APPROVAL, DRAFTING).status == "waiting"


def test_an_answer_does_not_outlive_a_draft_that_a_power_cut_took(run, resume):
    first = run(APPROVAL, DRAFTING)
    context().signal("approve", True)
    journal = first.run_dir / "journal.jsonl"
    journal.write_text("".join(line + "\n" for line in lines_of(journal)[:2]))
    assert resume(APPROVAL, DRAFTING).status == "waiting"
    context().signal("approve", False)
    assert resume(APPROVAL, DRAFTING).results["approve"] is False


@pytest.mark.parametrize(("change", "status"), [(None, "succeeded"), ("redo", "waiting"), ("question", "waiting")])
def test_an_early_answer_rests_on_what_was_there_to_approve(resume, change, status):
    Scheduler(workflow(APPROVAL), DRAFTING, run_id="run").start(until="draft")
    context().signal("approve", True)
    states = [*APPROVAL[:2], APPROVAL[2] | {"wait": {"prompt": "Delete it?"}}] if change == "question" else APPROVAL
    assert resume(states, DRAFTING, redo=["draft"] if change == "redo" else []).status == status


def test_a_void_answer_can_be_given_again_before_the_question():
    scheduler = Scheduler(workflow(APPROVAL), DRAFTING, run_id="run")
    scheduler.start(until="draft")
    context().signal("approve", "to the first")
    scheduler.resume(redo=["draft"], until="draft")
    context().signal("approve", "to the second")
    assert scheduler.resume().results["approve"] == "to the second"


def test_a_failure_rests_on_the_parameters_that_it_read(run, resume):
    states = [
        {"name": "a", "on_failure": "h"},
        {"name": "h", "priority": 1},
        {"name": "each", "agent_id": "a", "for_each": [1], "allow_failures": True},
    ]
    agents = {"a": lambda runtime: runtime.get_parameter("url") or fail(), "h": int}
    run(states, agents, parameters={"url": ""})
    assert dict(resume(states, agents, parameters={"url": "x"}).results) == {"a": "x", "each": ["x"]}


def stopped_after_a_tool_call(state, agents, tools=(), **keys):
    """A chat state that has had its first tool call answered, and was stopped before its model could go on."""

    def model(request):
        last = request["messages"][-1]
        if last["role"] != "tool":
            return (
                ToolCall("spawn_worker", {"agent_id": "w", "task": "t"}) if "workers" in state else ToolCall("region")
            )
        return last["content"]

    def go(method, agents=agents, **parameters):
        with ScriptedChat(model) as chat:
            manifest = workflow([{"name": "a", "description": "Go.", **state}], parameters, **keys)
            scheduler = Scheduler(manifest, agents | {"a": chat.agent()}, tools=tools, run_id="run")
            if method == "start":
                scheduler.on("tool.finished", lambda _: scheduler.stop())
            return getattr(scheduler, method)()

    assert go("start", region="north").status == "stopped"
    return go


def test_a_continued_conversation_rests_on_what_its_tools_read():
    calls = []

    def region(runtime):
        calls.append(runtime.get_parameter("region"))
        return calls[-1]

    go = stopped_after_a_tool_call({"resources": {"tools": ["region"]}}, {}, [region])
    assert (go("resume", region="north").results["a"], calls) == ("north", ["north"])
    assert go("resume", region="south").results["a"] == "south"


def test_a_conversation_whose_basis_has_changed_begins_anew():
    def region(runtime):
        return runtime.get_parameter("region")

    go = stopped_after_a_tool_call({"resources": {"tools": ["region"]}}, {}, [region])
    assert go("resume", region="south").results["a"] == "south"


def test_a_conversation_does_not_keep_the_answer_of_a_worker_that_was_edited():
    go = stopped_after_a_tool_call({"workers": {"agents": ["w"]}}, {"w": lambda task: "old"})
    assert "new" in go("resume", {"w": lambda task: "new"}).results["a"]


def test_a_state_rests_on_its_servers_settings_but_not_on_their_keys_or_limits():
    def reasons(method, word="a", **settings):
        server = {"command": [sys.executable, str(ROOT / "tests/mcp_server.py")], "env": {"WORD": word}}
        server["env"] |= settings.pop("env", {})
        manifest = workflow([{"name": "a", "resources": {"tools": ["s"]}}], mcp_servers={"s": server | settings})
        return getattr(Scheduler(manifest, {"a": lambda runtime: 1}, run_id="run"), method)()

    reasons("start")
    assert reasons("explain_resume", call_timeout=1, env={"API_KEY": "made-up-key"}) == {}
    assert reasons("explain_resume", "b") == {"a": "the settings of its MCP servers changed"}


@pytest.mark.parametrize("keep_finished", [False, True])
@pytest.mark.parametrize(
    ("level", "peek"),
    [
        ("explicit", lambda runtime: runtime.context.get_attachment_by_state("payroll")["result"]),
        (
            "none",
            lambda runtime: runtime.context.get_runtime_log(runtime.context.list_attachments()[0]["execution_id"])[1],
        ),
    ],
    ids=["contents", "logs"],
)
def test_a_reused_worker_never_hands_over_what_is_now_forbidden(run, resume, level, peek, keep_finished):
    async def boss(runtime):
        [outcome] = await runtime.spawn([Work("peek")])
        return (outcome.result or outcome.error.type) if runtime.attempt else fail(outcome.result[-6:])

    def states(level):
        return [
            {"name": "payroll", "priority": 200},
            {"name": "boss", "accessibility": level, "workers": {"agents": "peek"}},
        ]

    agents = {"payroll": lambda runtime: runtime.log("MARKER") or "MARKER", "peek": peek, "boss": boss}
    assert run(states("all"), agents).states["boss"].error.message == "MARKER"
    assert resume(states(level), agents, keep_finished=keep_finished).results["boss"] == "AccessDenied"


@pytest.mark.parametrize("ending", ["kill -KILL $$", "sleep 30"], ids=["killed", "timed out"])
def test_an_item_that_was_cut_off_holds_the_resume_and_is_then_the_only_one_repeated(run, resume, ending):
    script = f"echo $0 >> ledger; if [ $0$TRICOBBLER_ATTEMPT = 20 ]; then {ending}; fi"
    states = [{"name": "pay", "idempotent": False, "for_each": [1, 2], "timeout": 2}]
    agents = {"pay": CommandAgent(["sh", "-c", script, "{{ item }}"])}
    run(states, agents)
    assert "--redo=pay" in cli("status").stdout
    assert resume(states, agents).status == "suspended"
    assert resume(states, agents, redo=["pay"]).status == "succeeded"
    assert Counter(lines_of("ledger")) == {"1": 1, "2": 2}


def test_a_timeout_that_was_handled_holds_nothing_up(run, resume):
    states = [
        {"name": "pay", "idempotent": False, "timeout": 0.05, "on_failure": "h"},
        {"name": "h", "priority": 1},
        "other",
    ]
    agents = {"pay": lambda: anyio.sleep(30), "h": int, "other": lambda runtime: runtime.attempt or fail()}
    run(states, agents)
    assert "--redo" not in cli("status").stdout
    assert reran(resume(states, agents)) == ["other"]
