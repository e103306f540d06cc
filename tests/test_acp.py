"""Coding agents, against a scripted one in a real process."""

import json
import os
import shlex
import sys
from pathlib import Path

import pytest

from tricobbler import AcpAgent, AgentContext, ManifestError, Scheduler
from tricobbler.testing import ScriptedChat

from . import mending
from .support import CLI, ROOT, cli, context, is_alive, lines_of, log_of, started, wait_until, workflow, write

COMMAND = [sys.executable, str(ROOT / "tests/acp_agent.py")]
NUMBER = {"type": "object", "required": ["n"]}
PNG = b"\x89PNG\r\n\x1a\n" + bytes(16)


def script(*turns, **settings):
    """A turn that is only text is an answer."""
    steps = [[["say", turn]] if isinstance(turn, str) else turn for turn in turns]
    Path("script.json").write_text(json.dumps({"turns": steps, **settings}))


def seen(what):
    return [entry for entry in map(json.loads, lines_of("seen.jsonl")) if entry["what"] == what]


def prompts():
    return [entry["prompts"] for entry in seen("prompt")]


def state(name="code", prompt="Mend it.", parameters=None, **keys):
    return {"name": name, "agent_id": "coder", "parameters": {"user_prompt": prompt, **(parameters or {})}, **keys}


def coder(**keys):
    return {"coder": {"type": "acp", "command": COMMAND, **keys}}


def error_of(result, name="code"):
    return result.states[name].error.message


@pytest.mark.anyio
async def test_it_is_prompted_allowed_given_tools_and_put_on_record():
    def price(product: str):
        return f"{product} costs 3"

    write("work/keep", "")
    write("skills/pricing/SKILL.md", "---\nname: pricing\ndescription: How we price.\n---\nRound up.")
    Path("shot.png").write_bytes(PNG)
    steps = [["say", "Let me see."], ["junk"], ["write", "a.txt", "new"], ["spend", 0.25]]
    script([*steps, ["call", "skill_read", {"name": "pricing"}], ["call", "price", {"product": "tea"}], ["spend", 0.5]])
    agent = AcpAgent(COMMAND, model="{{ size }}", cwd="work", allow=["edit"], env={"AGENT_HOME": str(Path.cwd())})
    keys = {"description": "Be exact.", "attach": ["shot.png"], "resources": {"tools": ["price"], "skills": ["skills"]}}
    manifest = workflow([state(**keys)], parameters={"size": "large"})
    result = await Scheduler(manifest, {"coder": agent}, tools=[price]).start_async()
    assert (result.results["code"], Path("work/a.txt").read_text()) == ("tea costs 3", "new")
    [asked] = seen("prompt")
    assert (asked["model"], asked["blocks"], is_alive(asked["pid"])) == ("large", ["text", "image"], False)
    assert asked["prompts"][0].startswith("Be exact.\n\nYou have these skills.")
    assert asked["prompts"][0].endswith("- pricing: How we price.\n\nMend it.")
    assert (result.usage.cost, result.usage.total_tokens) == (0.75, None)
    messages = AgentContext.open(result.run_dir).get_transcript(result.states["code"].execution_id)
    assert [message["role"] for message in messages] == ["system", "user", *["assistant", "tool"] * 3, "assistant"]
    assert (messages[2]["content"], messages[3]["content"]) == ("Let me see.", "written")
    assert "Round up." in messages[5]["content"]
    assert "Update available!" in log_of(result, "code")


def test_a_refusal_that_leaves_no_answer_is_named(run, caplog):
    script([["say", "I will edit."], ["write", "a.txt", "new"]], [["try_to", "execute"], ["say", "I managed without."]])
    result = run([state(), state("other", priority=1)], defined=coder())
    assert "refused edit (a.txt); to grant that, add edit to its allow" in error_of(result)
    assert (Path("a.txt").exists(), result.results["other"]) == (False, "I managed without.")
    assert "add execute to its allow" in caplog.text


@pytest.mark.parametrize(
    ("turn", "settings", "keys", "expected"),
    [
        ([], {}, {}, "ended its turn without an answer"),
        ([["say", "Half"], ["stop", "max_tokens"]], {}, {}, "cut off at the token limit"),
        ([["say", "Half"], ["stop", "a_new_reason"]], {}, {}, "stopped with 'a_new_reason'"),
        (
            [["say", "Half"], ["crash"]],
            {},
            {},
            "exited with status 1 before it gave a result, and last said: out of memory",
        ),
        (
            [],
            {"wants_log_in": True},
            {},
            "log in with its own command line, or give it a key in env (it offers 'Run agent",
        ),
        ([], {"version": 2}, {}, "speaks version 2 of ACP"),
        ([], {}, {"model": "larg"}, "does not offer the model 'larg'; did you mean 'large'?"),
        ([], {"has_models": False}, {"model": "large"}, "offers no choice of model"),
        ([], {"can": {"mcpCapabilities": {}}}, {}, "cannot have its state's tools"),
        ([], {}, {"cwd": "nowhere"}, "is no folder"),
    ],
)
def test_what_is_no_answer_fails_with_its_cause(run, turn, settings, keys, expected):
    script(turn, **settings)
    result = run([state(resources={"tools": ["tool"]})], defined=coder(**keys), tools={"tool": lambda: 1})
    assert expected in error_of(result)


def test_an_answer_is_mended_in_the_same_session(run):
    script("No JSON.", '{"n": 1}', 'Here:\n```json\n{"n": 2}\n```')
    result = run([state(parameters={"return_type": NUMBER}, check="result.n > 1")], defined=coder())
    first, second, third = prompts()[-1]
    assert (result.results["code"], len(seen("session/new"))) == ({"n": 2}, 1)
    assert ("JSON Schema" in first, "not JSON" in second, "result.n > 1" in third) == (True, True, True)


@pytest.mark.parametrize("keeps_turns", [False, True])
def test_a_repair_has_the_output_of_the_failed_command(run, keeps_turns):
    script([["spend", 1], ["say", "first try"]], [["spend", 2], ["write", "fixed", ""], ["say", "second try"]])
    tests = {"type": "command", "shell": "test -e fixed || { echo 'expected 4, got 5'; exit 1; }"}
    check = {"name": "tests", "depends_on": "code", "on_failure": "code", "max_retry": 1}
    result = run([state(parameters={"keep_turns": keeps_turns}), check], defined=coder(allow="edit") | {"tests": tests})
    assert (result.status, result.results["code"], result.usage.cost) == ("succeeded", "second try", 3)
    assert "expected 4, got 5" in prompts()[-1][-1]
    assert (len(prompts()[-1]), "first try" in prompts()[-1][-1]) == ((2, False) if keeps_turns else (1, True))


@pytest.mark.parametrize("can_fork", [False, True])
def test_followers_go_on_from_a_session_and_never_see_each_other(run, can_fork):
    script("the plan", "done", "done", can={"sessionCapabilities": {"fork": {}, "resume": {}} if can_fork else {}})
    followers = [
        state(name, f"Do {name}.", depends_on="code", continue_from="code", priority=priority)
        for name, priority in (("left", 2), ("right", 1))
    ]
    assert run([state(), *followers], defined=coder()).results["left"] == "done"
    _, left, right = prompts()
    assert left == ["Mend it.", "Do left."]
    if can_fork:
        assert right == ["Mend it.", "Do right."]
    else:
        [retold] = right
        assert ("Mend it." in retold, "the plan" in retold, "left" in retold) == (True, True, False)


def test_a_conversation_passes_between_a_model_and_a_coding_agent(run):
    script([["write", "a.txt", "new"], ["say", "I wrote it."]])
    states = [
        state("plan", "Plan it.", agent_id="model"),
        state(depends_on="plan", continue_from="plan"),
        state("tell", "Sum up.", agent_id="model", depends_on="code", continue_from="code"),
    ]
    with ScriptedChat(["Edit a.txt.", "All done."]) as chat:
        assert run(states, {"model": chat.agent()}, defined=coder(allow="edit")).output == "All done."
    assert "Edit a.txt." in prompts()[0][0]
    assert [message["content"] for message in chat.requests[1]["messages"]][-3:] == [
        "written",
        "I wrote it.",
        "Sum up.",
    ]


def test_rounds_keep_their_session(run):
    script("one", "two")
    looping = state(prompt="Round {{ iteration }}.", parameters={"keep_turns": True})
    assert run([looping | {"repeat": {"until": "result == 'two'", "max": 3}}], defined=coder()).output == "two"
    assert prompts()[-1] == ["Round 0.", "Round 1."]


@pytest.mark.anyio
@pytest.mark.parametrize("is_deaf", [False, True])
async def test_a_hang_is_cancelled_then_its_input_closed_then_its_tree_killed(is_deaf):
    def stopper():
        wait_until(lambda: seen("hanging"))
        scheduler.stop()

    script([["detach"], ["hang"]], is_deaf=is_deaf)
    scheduler = Scheduler(workflow([state(), "stopper"], defined=coder(), grace=1), [stopper])
    result = await scheduler.start_async()
    assert result.states["code"].status != "succeeded"
    assert [json.loads(line)["what"] for line in lines_of("seen.jsonl")][-2:] == ["cancel", "end of input"]
    [grandchild] = seen("grandchild")
    assert (is_alive(grandchild["pid"]), is_alive(grandchild["child"])) == (False, False)


def test_the_deadline_ends_it_and_a_success_leaves_no_process_either(run):
    script([["detach"], ["say", "done"]], [["hang"]])
    result = run([state(), state("slow", priority=1, timeout=1)], defined=coder())
    assert (result.results["code"], result.states["slow"].error.kind) == ("done", "timeout")
    assert not is_alive(seen("grandchild")[0]["child"])


@pytest.mark.parametrize("session", ["is kept", "is lost"])
def test_after_a_kill_it_goes_on_and_its_token_is_in_no_file(session):
    script([["spend", 1], ["write", "a.txt", "new"], ["detach"], ["hang"]], [["spend", 2], ["blab"]])
    workflow([state()], defined=coder(allow=["read", "edit"])).write("workflow.yaml")
    with started(*CLI, "run", "--run-id", "run"):
        wait_until(
            lambda: seen("hanging") and any("written" in path.read_text() for path in Path().rglob("*.chat.jsonl"))
        )
    wait_until(lambda: not is_alive(seen("grandchild")[0]["child"]) and not is_alive(seen("hanging")[0]["pid"]))
    if session == "is lost":
        next(Path().glob("*.session")).unlink()
    assert cli("resume").stdout == "It is ***.\n"
    assert (len(prompts()[-1]), context().usage.cost) == (2 if session == "is kept" else 1, 3)
    assert prompts()[-1][-1].endswith("You had been asked:\n\nMend it.")
    assert ("written" in prompts()[-1][-1]) == (session == "is lost")
    token = Path("token").read_bytes()
    assert [path for path in Path(".tricobbler").rglob("*") if path.is_file() and token in path.read_bytes()] == []


def test_a_retry_after_its_crash_goes_on_but_a_fork_of_the_run_has_its_own_session(run):
    script([["crash"]], [["crash"]], "done")
    run([state(max_retry=1)], defined=coder())
    assert len(prompts()[-1]) == 2
    context().fork("copy")
    assert Scheduler(workflow([state()], defined=coder()), run_id="copy").resume().output == "done"
    assert len(prompts()[-1]) == 1


def test_the_budget_stops_it_before_its_next_tool_call(run, resume):
    script([["spend", 2], ["try_to", "read"], ["hang"]], [["spend", 1], ["say", "done"]])
    assert run([state()], defined=coder(), max_cost=1).status == "suspended"
    result = resume([state()], defined=coder(), max_cost=10)
    assert (result.output, result.usage.cost, len(prompts()[-1])) == ("done", 3, 2)


def test_it_is_cached_only_on_its_states_word_and_then_needs_no_process():
    script("one", "two", "three")
    assert [Scheduler(workflow([state()], defined=coder(), cache=True)).start().output for _ in "ab"] == ["one", "two"]
    promised = workflow([state(cache=True)], defined=coder())
    assert [Scheduler(promised, offline=offline).start().output for offline in (False, True)] == ["three", "three"]
    assert "the run is offline" in error_of(Scheduler(workflow([state()], defined=coder()), offline=True).start())


@pytest.mark.parametrize(
    ("agent", "keys", "expected"),
    [
        ({"allow": ["write"]}, {}, "'write'"),
        ({"command": ["no-such-agent", "acp"]}, {}, "cannot run the program 'no-such-agent'"),
        ({"cwd": "{{ nowhere }}"}, {}, "nowhere"),
        ({}, {"parameters": {"max_tokens": 5}}, "takes no max_tokens"),
        ({}, {"isolation": "dask"}, "does not run on Dask"),
    ],
)
def test_mistakes_are_found_before_the_run(run, agent, keys, expected):
    with pytest.raises(ManifestError, match=expected):
        run([state(**keys)], defined=coder(**agent))


def test_the_example_mends_code_in_a_worktree(monkeypatch):
    write("bin/opencode", f"#!/bin/sh\nexec {shlex.join(COMMAND)}\n").chmod(0o755)
    script(*([["write", "sums.py", text], ["say", "Mended."]] for text in (mending.WRONG, mending.RIGHT)))
    with ScriptedChat(["It adds now."]) as chat:
        path = f"{Path('bin').absolute()}:{os.environ['PATH']}"
        for name, value in {
            "PATH": path,
            "AGENT_HOME": Path.cwd(),
            "MODEL": "m",
            "OPENAI_BASE_URL": chat.base_url,
        }.items():
            monkeypatch.setenv(name, str(value))
        mending.mend()
    assert "6 != 5" in prompts()[-1][1]
