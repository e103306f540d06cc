"""Chat agents, through the real openai SDK, against what servers really do."""

import functools
import itertools
import json
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import pydantic
import pytest

from tricobbler import ChatAgent, ManifestError, RunFailed, Scheduler, Usage
from tricobbler.testing import Reply, ScriptedChat, ToolCall, run_agent

from .chatting import NOW, NUMBER, add, ask, chat_state, offered, tool_replies
from .support import CLI, PATIENCE, cli, context, fail, lines_of, started, wait_until, workflow, write


def test_the_prompt_holds_the_task_and_each_unused_input_whole():
    long = "x" * 200_000 + "</input> {{ used }}"
    with ScriptedChat(["done"]) as chat:
        parameters = {"user_prompt": "Look at {{ used }}.", "max_tokens": 50}
        agent = chat.agent(params={"temperature": 0, "top_p": None}, extra_body={"top_k": 3})
        assert (
            run_agent(agent, {"used": "{{ 1 + 1 }}", "long": long}, description="Be brief.", parameters=parameters)
            == "done"
        )
    [request] = chat.requests
    system, user = request["messages"]
    assert system == {"role": "system", "content": "Be brief."}
    assert user["content"].startswith("Look at {{ 1 + 1 }}.\n\n<input-")
    assert f'name="long">\n{long}\n</input-' in user["content"]
    assert 'name="used"' not in user["content"]
    sent = {key: value for key, value in request.items() if key not in ("messages", "tools")}
    assert sent == {"model": "scripted", "temperature": 0, "top_k": 3, "max_tokens": 50}


def test_the_switches_for_compatible_servers():
    settings = {
        "system_role": "user",
        "structured_output": "json_object_schema",
        "max_tokens_field": "max_completion_tokens",
    }
    with ScriptedChat([ToolCall("add", {"a": 1}), {"n": 2}]) as chat:
        settings |= {"context_tools": False, "tool_choice": "add"}
        ask(chat, tools=[add], settings=settings, system_prompt="Rules.", return_type=NUMBER, max_tokens=9)
    first, second = chat.requests
    assert (first["messages"][0]["role"], first["messages"][0]["content"][:11]) == ("user", "Rules.\n\nGo.")
    assert (offered(first), first["tool_choice"]["function"], first["max_completion_tokens"]) == (
        ["add"],
        {"name": "add"},
        9,
    )
    assert ("tool_choice" in second, second["response_format"]) == (False, {"type": "json_object", "schema": NUMBER})


@pytest.mark.parametrize(
    "text", ['{"n": 1}', '```json\n{"n": 1}\n```', 'Here:\n```\n{"n": 1}\n```\nDone.', '<think>{</think>\n{"n": 1}']
)
def test_json_is_found_in_the_reply(text):
    with ScriptedChat([text]) as chat:
        assert ask(chat, return_type=NUMBER) == {"n": 1}
    assert chat.requests[0]["response_format"]["json_schema"]["schema"] == NUMBER


def test_a_reply_that_does_not_fit_goes_back_a_bounded_number_of_times():
    with ScriptedChat(['{"n": NaN}', {"n": "one"}, {"n": 1}]) as chat:
        assert ask(chat, return_type=NUMBER) == {"n": 1}
    assert "'one' is not of type 'integer'" in chat.requests[2]["messages"][-1]["content"]
    with ScriptedChat([{}] * 3) as chat, pytest.raises(RunFailed, match=r"after 2 repairs: \$ lacks 'n'"):
        ask(chat, return_type=NUMBER)


def test_the_calls_of_a_turn_overlap_and_are_answered_in_order():
    last_is_done = threading.Event()

    def first():
        return last_is_done.wait(PATIENCE)

    async def exits():
        sys.exit(2)

    def last():
        last_is_done.set()
        return {"done": True}

    with ScriptedChat([[ToolCall("first"), ToolCall("exits"), ToolCall("fail"), ToolCall("last")], "ok"]) as chat:
        ask(chat, tools=[first, exits, fail, last])
    messages = chat.requests[1]["messages"]
    assert tool_replies(chat.requests[1]) == [
        "true",
        "Error: SystemExit: 2",
        "Error: ValueError: it broke",
        '{"done": true}',
    ]
    assert [message["tool_call_id"] for message in messages[2:]] == [call["id"] for call in messages[1]["tool_calls"]]


def test_odd_tool_calls():
    ran = []

    def note(text: str = "blank"):
        ran.append(text)
        return text

    calls = [
        {"id": "same", "function": {"name": "note", "arguments": " "}, "extra_content": {"signature": "abc"}},
        {"id": "same", "type": None, "function": {"name": "note", "arguments": {"text": "dict"}}},
        {"function": {"name": "note", "arguments": '{"text": "cut'}},
        {"id": "", "function": {"name": "note", "arguments": '{"text": 1}'}},
        {"id": None, "function": {"name": "note", "arguments": "[]"}},
        {"id": "x", "function": {"name": "noet", "arguments": "{}"}},
        {"id": "y", "function": {"name": "note", "arguments": '{"text": "\\ud800"}'}},
    ]
    odd = Reply(fields={"tool_calls": calls, "reasoning_content": "hmm", "refusal": None}, finish_reason="stop")
    with ScriptedChat([odd, ToolCall("note", {"text": "again"}, id="same"), "ok"]) as chat:
        ask(chat, tools=[note])
    messages, replies = chat.requests[2]["messages"], tool_replies(chat.requests[2])
    assert replies[:2] == ["blank", "dict"]
    for reply, expected in zip(
        replies[2:], ["not valid JSON", "not of type 'string'", "must be a JSON object", "did you mean 'note'?"]
    ):
        assert reply.startswith("Error") and expected in reply
    assert {"blank", "dict", "again"} <= set(ran) <= {"blank", "dict", "again", "\ud800"}
    sent = [call for message in messages for call in message.get("tool_calls", ())]
    assert [call["id"] for call in sent] == [
        message["tool_call_id"] for message in messages if message["role"] == "tool"
    ]
    assert len({call["id"] for call in sent if call["id"]}) == 8
    assert all(json.loads(call["function"]["arguments"]) is not None and call["type"] == "function" for call in sent)
    assert (messages[1]["content"], messages[1]["reasoning_content"], "refusal" in messages[1]) == ("", "hmm", False)
    assert sent[0]["extra_content"] == {"signature": "abc"}


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (Reply(fields={"refusal": "I will not."}), "Refusal: the model refused"),
        (Reply("half a sen", finish_reason="length"), "cut off at the token limit"),
        (Reply(tool_calls=[ToolCall("add", "")], finish_reason="length"), "cut off at the token limit"),
        (Reply(""), "reply is empty"),
        (Reply(body="<html>Sign in</html>", headers={"Content-Type": "text/html"}), "HTTP 200 with a web page"),
        (Reply(body='{"choices": ['), "not a JSON object"),
        (Reply(body={"choices": []}), "no choices"),
        (Reply(body={"error": {"message": "overloaded"}}), "no choices: overloaded"),
    ],
)
def test_a_reply_that_is_no_answer_fails_with_its_reason(reply, expected):
    with ScriptedChat([reply]) as chat, pytest.raises(RunFailed, match=expected):
        ask(chat)


def test_a_model_that_never_stops_calling_tools_is_stopped():
    with (
        ScriptedChat(lambda _: ToolCall("add", {"a": 1})) as chat,
        pytest.raises(RunFailed, match="no final answer in 3 turns"),
    ):
        ask(chat, tools=[add], settings={"max_turns": 3})
    assert len(chat.requests) == 3


def test_transient_errors_are_retried_after_the_time_that_the_server_asks(run):
    times = []
    script = [
        Reply(status=429, headers={"Retry-After": "1.2"}),
        Reply(status=503),
        Reply(status=500, headers=NOW),
        "ok",
    ]
    with ScriptedChat(lambda _: (times.append(time.monotonic()), script.pop(0))[1]) as chat:
        assert ask(chat) == "ok"
    assert [times[1] - times[0] >= 1.2, times[2] - times[1] >= 1] == [True, True]
    with ScriptedChat([Reply(status=500, headers=NOW)] * 2) as chat:
        error = run([chat_state()], {"model": chat.agent(request_retries=1)}).states["a"].error
    assert (error.type, error.error_class) == ("InternalServerError", "transient")


@pytest.mark.parametrize(
    ("reply", "error_class"),
    [
        (Reply(status=400), "prompt_issue"),
        (Reply(status=401), "fatal"),
        (Reply(status=429, fields={"code": "insufficient_quota"}), "fatal"),
    ],
)
def test_a_bad_request_a_bad_key_and_a_spent_quota_are_never_retried(run, reply, error_class):
    with ScriptedChat([reply]) as chat:
        state = run([chat_state(max_retry=3)], {"model": chat.agent()}).states["a"]
    assert (state.attempts, state.error.error_class) == (1, error_class)


def test_a_server_that_is_down_or_silent_is_named():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{silent.getsockname()[1]}/v1"
        for expected in (f"cannot reach {url}", "no reply within 300ms"):
            with pytest.raises(RunFailed, match=expected):
                run_agent(
                    ChatAgent(
                        model="m", base_url=url, request_retries=0, request_timeout=0.3 + 9 * ("reach" in expected)
                    ),
                    description="Go.",
                )
            silent.listen()


def test_an_error_body_leaks_neither_the_key_nor_the_prompt(run, monkeypatch, caplog):
    monkeypatch.setenv("MINE", "sk-123456789")
    script = [
        Reply("Incorrect key: sk-123456789", status=401),
        Reply("invalid input: 'The MARKER is in this prompt, which is long'", status=400),
    ]
    with ScriptedChat(script) as chat:
        states = [
            chat_state(),
            chat_state("b", priority=1, parameters={"user_prompt": "The MARKER is in this prompt, which is long"}),
        ]
        result = run(states, {"model": chat.agent(api_key_env="MINE")})
    assert "Incorrect key: ***" in result.states["a"].error.message
    assert not [path for path in result.run_dir.rglob("*") if path.is_file() and b"sk-123456789" in path.read_bytes()]
    assert "MARKER" not in caplog.text + "".join(path.read_text() for path in result.run_dir.rglob("*.log"))
    assert "MARKER" in cli("show", "b", code=1).stdout


def test_the_openai_key_goes_only_where_it_is_meant_to(monkeypatch):
    with pytest.raises(ManifestError, match="needs the environment variable OPENAI_API_KEY"):
        Scheduler(workflow([chat_state()]), {"model": ChatAgent(model="m")}).validate()
    for name, value in {"API_KEY": "sk-ambient", "ORG_ID": "org-ambient", "CUSTOM_HEADERS": "X-Team: ambient"}.items():
        monkeypatch.setenv(f"OPENAI_{name}", value)
    with ScriptedChat(["ok"] * 3) as chat:
        ask(chat)
        ask(chat, settings={"api_key_env": "OPENAI_API_KEY"})
        monkeypatch.setenv("OPENAI_BASE_URL", chat.base_url + "/")
        ask(chat)
    assert "ambient" not in str(chat.headers[0])
    assert [headers["authorization"] for headers in chat.headers[1:]] == ["Bearer sk-ambient"] * 2


@pytest.mark.anyio
async def test_twenty_conversations_at_once_never_cross():
    barrier = threading.Barrier(20, timeout=PATIENCE)

    def whoami(runtime):
        barrier.wait()
        runtime.log(f"tool of {runtime.policy.name}")
        return runtime.policy.name

    def model(request):
        return (
            f"{request['messages'][0]['content']} heard {tool_replies(request)}"
            if tool_replies(request)
            else ToolCall("whoami")
        )

    names = [f"s{n}" for n in range(20)]
    with ScriptedChat(model) as chat:
        manifest = workflow([chat_state(name, resources={"tools": "whoami"}) for name in names])
        result = await Scheduler(manifest, {"model": chat.agent()}, tools=[whoami]).start_async()
    assert dict(result.results) == {name: f"{name} heard {[name]}" for name in names}
    assert result.usage == Usage(400, 200, 600, requests=40)


@pytest.mark.parametrize(
    ("level", "tools", "seen"),
    [("none", 0, []), ("logs", 5, []), ("explicit", 5, ["NEEDED"]), ("all", 6, ["NEEDED", "OTHER"])],
)
def test_what_is_on_the_wire_at_each_level(run, level, tools, seen):
    def pry(_):
        wait_until(lambda: len(context().list_attachments()) == 3)
        ids = [each["execution_id"] for each in context().list_attachments()]
        calls = [
            ToolCall(f"context_{name}", {"execution_id": each})
            for each in ids
            for name in ("attachment_get", "logs_tail")
        ]
        return [*calls, ToolCall("context_attachment_list"), ToolCall("context_logs_search", {"pattern": "."})]

    with ScriptedChat([pry, "ok"]) as chat:
        states = [
            "needed",
            "other",
            {"name": "sibling", "priority": 1},
            chat_state(priority=1, depends_on="needed", accessibility=level),
        ]
        run(
            states,
            {"needed": lambda: "NEEDED", "other": lambda: "OTHER", "sibling": lambda: "SIBLING", "model": chat.agent()},
        )
    assert (len(offered(chat.requests[0])), "context_attachment_get" in offered(chat.requests[0])) == (
        tools,
        tools == 6,
    )
    assert [marker for marker in ("NEEDED", "OTHER", "SIBLING") if marker in json.dumps(chat.requests)] == seen
    assert ("state 'other'" in json.dumps(chat.requests), "state 'sibling'" in json.dumps(chat.requests)) == (
        level != "none",
        False,
    )


@pytest.mark.parametrize("keep_turns", [False, True])
def test_feedback_reaches_the_model_and_keep_turns_carries_the_conversation(run, keep_turns):
    check = {"name": "check", "depends_on": "a", "on_failure": "a", "max_retry": 1}
    with ScriptedChat(["first", "second"]) as chat:
        run(
            [chat_state(parameters={"keep_turns": keep_turns}), check],
            {"model": chat.agent(), "check": lambda a: a == "second" or fail("too short")},
        )
    messages = chat.requests[1]["messages"]
    assert [message["role"] for message in messages] == ["user", "assistant", "user"][: 3 if keep_turns else 1]
    assert '<feedback name="check">\ntoo short' in messages[-1]["content"]


def test_limits_are_shared_by_all_states_and_waiting_is_not_timed(run):
    in_flight, peaks, times = [], [], []

    def model(request):
        in_flight.append(request)
        peaks.append(len(in_flight))
        times.append(time.monotonic())
        time.sleep(0.05)
        in_flight.pop()
        return "ok"

    states = [chat_state(name, timeout=2) for name in "abcd"]
    with ScriptedChat(model) as chat:
        Scheduler(workflow(states), {"model": chat.agent(max_concurrency=1)}).start()
        began = time.monotonic()
        assert run(states, {"model": chat.agent(requests_per_minute=80)}).status == "succeeded"
    assert max(peaks[:4]) == 1
    assert all(moment - began >= 0.75 * number for number, moment in enumerate(times[4:]))


def test_the_budget_suspends_and_a_resume_goes_on_from_the_transcript(run, resume):
    script = [Reply("cut", finish_reason="length"), ToolCall("add", {"a": 1}), "two"]
    with ScriptedChat(script) as chat:
        states, agents = [chat_state(max_retry=1, resources={"tools": "add"})], {"model": chat.agent()}
        result = run(states, agents, tools=[add], max_tokens=30)
        assert (result.status, result.usage.total_tokens, "max_tokens" in result.reason) == ("suspended", 30, True)
        assert (resume(states, agents, tools=[add], max_tokens=30).status, len(chat.requests)) == ("suspended", 2)
        result = resume(states, agents, tools=[add], max_tokens=31)
    assert (result.results["a"], result.usage.total_tokens, tool_replies(chat.requests[2])) == ("two", 45, ["2"])


def test_unknown_usage_is_not_zero_and_still_counts_against_the_budget(run):
    with ScriptedChat([Reply("ok", usage=None)]) as chat:
        result = run([chat_state(), chat_state("b", priority=1)], {"model": chat.agent()}, max_tokens=5)
    assert (result.status, result.usage) == ("suspended", Usage(None, None, None, 1, 1))
    assert "unknown tokens" in cli("status").stdout


SPAWNS = itertools.count()


def spawn(task, agent_id="worker"):
    return ToolCall("spawn_worker", {"agent_id": agent_id, "task": task}, id=f"{task}-{next(SPAWNS)}")


def test_three_spawns_in_a_turn_are_one_batch_and_one_further_request(run):
    barrier = threading.Barrier(4, timeout=PATIENCE)

    def worker(task, runtime):
        barrier.wait()
        if task == "hangs":
            wait_until(lambda: runtime.cancelled)
        return fail() if task == "fails" else task.upper()

    def alongside():
        return barrier.wait() >= 0

    calls = [spawn("hangs"), ToolCall("alongside", id="tool"), spawn("works"), spawn("fails")]
    with ScriptedChat([calls, "done"]) as chat:
        state = chat_state(workers={"agents": "worker", "deadline": 1}, resources={"tools": "alongside"})
        assert run([state], {"model": chat.agent(), "worker": worker}, tools=[alongside]).results["a"] == "done"
    assert [message["tool_call_id"] for message in chat.requests[1]["messages"][2:]] == [call.id for call in calls]
    hung, other, worked, failed = map(json.loads, tool_replies(chat.requests[1]))
    assert (hung["error_kind"], hung["error_class"], other, worked["result"]) == ("timeout", "transient", True, "WORKS")
    assert (failed["error"], "Reword" in failed["advice"]) == ("ValueError: it broke", True)


def test_workers_may_use_their_supervisors_own_limited_agent(run):
    def model(request):
        if "spawn_worker" not in offered(request):
            return f"did {request['messages'][-1]['content']}"
        return [json.loads(reply)["result"] for reply in tool_replies(request)] or [
            spawn("x", "model"),
            spawn("y", "model"),
        ]

    with ScriptedChat(model) as chat:
        agent = chat.agent(max_concurrency=1, requests_per_minute=6000)
        result = run([chat_state(workers={"agents": "model"})], {"model": agent}, max_concurrency=1)
    assert (json.loads(result.results["a"]), result.usage.requests) == (["did x", "did y"], 4)


def test_sigkill_in_a_barrier_pays_for_no_turn_tool_or_worker_twice(monkeypatch):
    write(
        "steps.py",
        """
        import os, time
        def worker(task):
            open("paid", "a").write(task + "\\n")
            while task == "slow" and not os.path.exists("open"):
                time.sleep(0.01)
            assert task != "bad"
        def tool():
            open("paid", "a").write("tool\\n")
        """,
    )
    write(
        "workflow.yaml",
        """
        master: {name: x}
        agents: {boss: {type: chat, model: m, base_url: "${URL}"}, worker: {type: function, function: "steps.py:worker"}}
        states:
          - {name: boss, description: Go., resources: {tools: "steps.py:tool"}, workers: {agents: worker, max_workers: 5, max_retry: 1}}
        """,
    )
    second = [spawn("bad"), spawn("quick"), spawn("slow"), ToolCall("tool")]
    with ScriptedChat([spawn("bad"), second, [spawn("bad"), spawn("fifth"), spawn("sixth")], "done"]) as chat:
        monkeypatch.setenv("URL", chat.base_url)
        with started(*CLI, "run", "--run-id", "run"):
            wait_until(lambda: len(lines_of("paid")) == 5 and len(context().list_attachments()) == 3)
            wait_until(lambda: len(context().get_transcript(context().list_incomplete()[0])) == 5)
        assert context().status == "crashed"
        Path("open").touch()
        assert cli("resume").stdout == "done\n"
    assert sorted(lines_of("paid")) == ["bad", "bad", "fifth", "quick", "slow", "slow", "tool"]
    repeat, _, excess = tool_replies(chat.requests[3])[-3:]
    assert ("max_retry" in repeat, "max_workers" in excess, context().usage.requests) == (True, True, 4)
    assert "-> spawn_worker" in cli("show", "boss", "--transcript").stdout


def test_the_scripted_server_objects_to_surplus_and_unused_replies():
    with pytest.raises(AssertionError, match="never asked for"), ScriptedChat(["one", "two"]) as chat:
        ask(chat)
    with pytest.raises(AssertionError, match="after the last"), ScriptedChat([]) as chat, pytest.raises(RunFailed):
        ask(chat)


def test_importing_tricobbler_loads_nothing_heavy():
    code = "import sys, tricobbler, tricobbler.testing; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {
        "openai",
        "mcp",
        "pydantic",
        "jinja2",
        "jsonschema",
        "rich",
        "click",
        "distributed",
        "cloudpickle",
    } & set(loaded)


def test_keep_turns_does_not_carry_a_conversation_into_a_changed_policy(run, resume):
    def states(**keys):
        return ["source", chat_state(depends_on="source", parameters={"keep_turns": True}, **keys)]

    with ScriptedChat(["one", "two"]) as chat:
        agents = {"model": chat.agent(), "source": lambda: "MARKER"}
        run(states(description="French."), agents)
        resume(states(description="German.", accessibility="none"), agents)
    assert [message["content"] for message in chat.requests[1]["messages"]] == ["German.", "a"]


@pytest.mark.parametrize(
    ("url", "expected"), [("${EMPTY}", "is empty"), ("http://127.0.0.1:abc/v1", "not an HTTP address")]
)
def test_a_base_url_that_leads_nowhere_never_falls_back_to_openai(monkeypatch, url, expected):
    monkeypatch.setenv("EMPTY", "")
    with pytest.raises(ManifestError, match=expected):
        Scheduler(workflow([chat_state()]), {"model": ChatAgent(model="m", base_url=url)}).validate()


def test_a_setting_under_parameters_is_not_ignored():
    with ScriptedChat([]) as chat, pytest.raises(ManifestError, match="move it to the agent's params"):
        ask(chat, temperature=0)


def test_a_partial_keeps_what_it_binds_from_the_model():
    def scale(factor, n: int = pydantic.Field(5, description="How many.")):
        """Scale a number."""
        return n * factor

    with ScriptedChat([[ToolCall("scale"), ToolCall("scale", {"factor": 0})], "ok"]) as chat:
        ask(chat, tools=[functools.partial(scale, factor=1234)], settings={"context_tools": False})
    [tool] = chat.requests[0]["tools"]
    assert ("1234" in str(tool), tool["function"]["description"], "How many." in str(tool)) == (
        False,
        "Scale a number.",
        True,
    )
    assert [reply[:5] for reply in tool_replies(chat.requests[1])] == ["6170", "Error"]


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("{{ table[key] }}", r"no attribute \(a value from its inputs\)"),
        ("{{ table.missing }}", "no attribute 'missing'"),
        ("{{ [table] | map(attribute='typo') | list }}", "no attribute 'typo'"),
        ("{{ table.values }}", "values is a method"),
    ],
)
def test_a_template_sends_no_junk_and_its_error_quotes_no_contents(template, expected):
    with ScriptedChat([]) as chat, pytest.raises(RunFailed, match=expected):
        run_agent(chat.agent(), {"table": {}, "key": "MARKER"}, parameters={"user_prompt": template})


def test_a_broken_tool_is_reported_once_and_an_items_transcript_can_be_named(run, caplog):
    with ScriptedChat(
        lambda request: "ok" if tool_replies(request) else ToolCall("fail", {"message": "MARKER"})
    ) as chat:
        result = run([chat_state(for_each=[1, 2], resources={"tools": "fail"})], {"model": chat.agent()}, tools=[fail])
    assert (result.status, caplog.text.count("the tool 'fail' raised ValueError")) == ("succeeded", 1)
    log = cli("logs", "a.1").stdout
    assert ('support.py", line' in log, "MARKER" in log) == (True, False)
    assert "as in a.0" in cli("show", "a", "-t", code=2).stderr
    assert "ValueError: MARKER" in cli("show", "a.0", "-t").stdout
