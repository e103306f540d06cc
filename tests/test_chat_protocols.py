"""One conversation over three protocols, streamed and not, and where keys and prompts may go."""

import base64
import json
import socket
from pathlib import Path

import httpx2
import pytest

from tricobbler import ChatAgent, ManifestError, RunFailed, Scheduler
from tricobbler.testing import Reply, ScriptedChat, ToolCall, run_agent

from .chatting import NUMBER, add, ask, chat_state, every_api, streamed_or_not, tool_replies
from .support import PATIENCE, context, reran, workflow, write
from .test_cli import on_terminal

PNG = b"\x89PNG\r\n\x1a\n" + bytes(range(64))
PDF = b"%PDF-1.7 a page"


def encoded(data):
    return base64.b64encode(data).decode()


@every_api
@streamed_or_not
def test_a_tool_round_trip_with_thinking_gives_one_transcript(run, api, stream):
    calls = [ToolCall("add", {"a": 1}), ToolCall("add", {"a": 20, "b": 22})]
    first = Reply(
        "Let me add.", tool_calls=calls, thinking="Two sums.", usage=(100, 30), cached_tokens=60, reasoning_tokens=20
    )
    with ScriptedChat([first, lambda request: f"é\u2028{tool_replies(request)}"]) as chat:
        state = chat_state(description="Be exact.", resources={"tools": "add"})
        result = run([state], {"model": chat.agent(api=api, stream=stream)}, tools=[add])
    assert result.results["a"] == "é\u2028['2', '42']"
    assert "Two sums." in json.dumps(chat.requests[1])
    assert [request.get("stream", False) for request in chat.requests] == [stream, stream]
    messages = context().get_transcript(result.states["a"].execution_id)
    assert [message["role"] for message in messages] == ["system", "user", "assistant", "tool", "tool", "assistant"]
    usage = result.states["a"].usage
    assert (usage.prompt_tokens, usage.completion_tokens, usage.cached_tokens, usage.reasoning_tokens) == (
        110,
        35,
        60,
        20,
    )


@every_api
def test_each_protocol_asks_for_what_it_must(api):
    with ScriptedChat([{"n": 1}]) as chat:
        assert ask(chat, settings={"api": api}, return_type=NUMBER, max_tokens=77) == {"n": 1}
    [request] = chat.requests
    if api == "responses":
        assert (request["store"], request["max_output_tokens"], request["text"]["format"]["schema"]) == (
            False,
            77,
            NUMBER,
        )
    elif api == "messages":
        assert (request["cache_control"], request["max_tokens"]) == ({"type": "ephemeral"}, 77)
        assert request["output_config"]["format"]["schema"]["required"] == ["n"]
    else:
        assert request.keys() == {"model", "messages", "max_tokens", "response_format"}


def test_a_free_form_map_is_not_narrowed_to_nothing_for_messages():
    with ScriptedChat([{"any": 1}]) as chat:
        ask(
            chat,
            settings={"api": "messages"},
            return_type={"type": "object", "additionalProperties": {"type": "integer"}},
        )
    assert "output_config" not in chat.requests[0]


@every_api
@pytest.mark.parametrize("secret", ["nothing special", "made-up-4f9a7c1e5b"])
def test_thinking_goes_back_after_a_resume_unless_masking_has_unbound_it(run, resume, monkeypatch, api, secret):
    monkeypatch.setenv("SERVICE_KEY", "made-up-4f9a7c1e5b")
    calls = []

    def look():
        calls.append(1)
        return secret

    script = [
        Reply(tool_calls=[ToolCall("look")], thinking="FIRST"),
        Reply(tool_calls=[ToolCall("look")], thinking="SECOND"),
        Reply("insufficient_quota", status=429),
        "done",
    ]
    with ScriptedChat(script) as chat:
        states, agents = [chat_state(resources={"tools": "look"})], {"model": chat.agent(api=api)}
        assert run(states, agents, tools=[look]).status == "partial"
        assert (resume(states, agents, tools=[look]).results["a"], len(calls)) == ("done", 2)
    is_unbound = api == "messages" and "made-up" in secret
    assert ("FIRST" in json.dumps(chat.requests[3]), "SECOND" in json.dumps(chat.requests[3])) == (True, not is_unbound)


@every_api
@streamed_or_not
def test_a_reply_that_breaks_off_is_no_answer_and_runs_no_tool(run, api, stream):
    cut = Reply("The first half, and the second", tool_calls=[ToolCall("add", {"a": 1})], is_cut=True)
    with ScriptedChat([cut]) as chat:
        agent = chat.agent(api=api, stream=stream, request_retries=0)
        state = run([chat_state(resources={"tools": "add"})], {"model": agent}, tools=[add]).states["a"]
    assert (state.status, state.error.error_class) == ("failed", "transient")
    assert [message["role"] for message in context().get_transcript(state.execution_id)] == ["user"]


@every_api
@streamed_or_not
@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (Reply("half", finish_reason="length"), "cut off"),
        (Reply(tool_calls=[ToolCall("add", '{"a": 1, "b": 2')], finish_reason="length"), "cut off"),
        (Reply("half", finish_reason="never_heard_of"), "no whole answer"),
        (Reply(fields={"refusal": "No."}), "refused"),
    ],
)
def test_only_a_good_ending_is_an_answer(api, stream, reply, words):
    with ScriptedChat([reply]) as chat, pytest.raises(RunFailed, match=words):
        ask(chat, tools=[add], settings={"api": api, "stream": stream, "request_retries": 0})


@pytest.mark.parametrize(
    ("api", "event"),
    [
        ("chat_completions", {"error": {"code": 502, "message": "gone"}}),
        ("responses", {"type": "error", "code": "server_error", "message": "gone"}),
        ("messages", {"type": "error", "error": {"type": "overloaded_error", "message": "gone"}}),
    ],
)
def test_an_error_in_a_stream_is_tried_again(api, event):
    broken = Reply(body=f"data: {json.dumps(event)}\n\n", headers={"Content-Type": "text/event-stream"})
    with ScriptedChat([broken, "ok"]) as chat:
        assert ask(chat, settings={"api": api, "stream": True}) == "ok"


def test_a_stream_that_repeats_ids_and_names_and_ends_lines_as_windows_does():
    pieces = [{"index": 0, "id": "c", "function": {"name": "add", "arguments": text}} for text in ('{"a"', ": 4}")]
    chunks = [*({"delta": {"tool_calls": [piece]}} for piece in pieces), {"finish_reason": "tool_calls"}]
    body = ": ping\r\n\r\n" + "".join(f"data:{json.dumps({'choices': [chunk]})}\r\n\r\n" for chunk in chunks)
    with ScriptedChat([Reply(body=body, headers={"Content-Type": "text/event-stream"}), tool_replies]) as chat:
        assert ask(chat, tools=[add], settings={"stream": True}) == '["5"]'


def test_events_tell_that_a_stream_arrives_and_not_what_it_says():
    events = []
    with ScriptedChat(["MARKER MARKER"]) as chat:
        scheduler = Scheduler(workflow([chat_state()]), {"model": chat.agent(stream=True)})
        scheduler.on("*", events.append)
        result = scheduler.start()
    assert [event.details["characters"] > 0 for event in events if event.type == "model.streaming"][:1] == [True]
    assert "MARK" not in str(events) + "".join(path.read_text() for path in result.run_dir.rglob("*.log"))


def test_the_live_display_shows_that_a_reply_is_arriving():
    def chunk(**choice):
        return f"data: {json.dumps({'choices': [choice]})}\n\n".encode()

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        agent = {
            "type": "chat",
            "model": "m",
            "stream": True,
            "base_url": f"http://127.0.0.1:{server.getsockname()[1]}",
        }
        workflow([{"name": "a", "description": "Go.", "agent": agent}]).write("workflow.yaml")
        with on_terminal("run") as (terminal, process), server.accept()[0] as connection:
            connection.sendall(
                b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n\r\n" + chunk(delta={"content": "MARKER"})
            )
            assert "MARKER" not in terminal.read_until("receiving, 6 characters")
            connection.sendall(chunk(finish_reason="stop"))
            connection.shutdown(socket.SHUT_WR)
            assert ("MARKER" in terminal.read_until(), process.wait()) == (True, 0)


@every_api
def test_images_and_pdfs_reach_the_model_as_such(run, api):
    Path("page.pdf").write_bytes(PDF)
    state = chat_state(depends_on="photo", attach="page.pdf", resources={"tools": "chart"})

    def chart():
        return {"title": "Sales", "png": PNG + b"chart"}

    with ScriptedChat([ToolCall("chart"), "ok"]) as chat:
        run(["photo", state], {"photo": lambda: PNG, "model": chat.agent(api=api)}, tools=[chart]).raise_for_status()
    first, second = map(json.dumps, chat.requests)
    assert (first.count(encoded(PNG)), first.count(encoded(PDF)), second.count(encoded(PNG + b"chart"))) == (1, 1, 1)
    assert ("application/pdf" in first, "image/png" in first, "Sales" in second) == (True, True, True)


def test_an_attached_file_joins_the_basis_by_its_contents(run, resume):
    for name in "ab":
        Path(f"{name}.png").write_bytes(PNG + name.encode())
    states = [chat_state(for_each=["a", "b"], attach="{{ item }}.png")]
    with ScriptedChat(lambda _: "seen") as chat:
        run(states, {"model": chat.agent()})
        Path("a.png").write_bytes(PNG + b"a")
        Path("b.png").write_bytes(PNG + b"edited")
        resume(states, {"model": chat.agent()})
    assert (len(chat.requests), encoded(PNG + b"edited") in json.dumps(chat.requests[2])) == (3, True)


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("../outside.png", "leads out of"),
        ("link.png", "leads out of"),
        (".env.png", "file of variables"),
        (".tricobbler/run/journal.jsonl", "into the store"),
        ("notes.txt", "attach takes PNG"),
        ("absent.png", "cannot read"),
    ],
)
def test_a_path_from_a_result_cannot_name_just_any_file(run, tmp_path, monkeypatch, path, words):
    Path("outside.png").write_bytes(PNG)
    monkeypatch.chdir(write("flow/notes.txt", "text").parent)
    Path("link.png").symlink_to(tmp_path / "outside.png")
    Path(".env.png").write_bytes(PNG)
    with ScriptedChat([]) as chat:
        states = ["path", chat_state(depends_on="path", attach="{{ path }}")]
        assert words in run(states, {"path": lambda: path, "model": chat.agent()}).states["a"].error.message


@every_api
def test_a_state_goes_on_from_anothers_conversation_in_any_protocol(run, resume, api):
    def states(prompt):
        first = chat_state(
            "first", description="Be exact.", resources={"tools": "add"}, parameters={"user_prompt": prompt}
        )
        return [first, chat_state("second", agent_id="other", depends_on="first", continue_from="first")]

    def other(request):
        return [(message["role"], message["content"]) for message in request["messages"]]

    script = [
        Reply(tool_calls=[ToolCall("add", {"a": 1}, id="odd.id:1")], thinking="Hm."),
        "two",
        other,
        "three",
        other,
    ]
    with ScriptedChat(script) as chat:
        agents = {"model": chat.agent(), "other": chat.agent(api=api, model="other", context_tools=False)}
        heard = json.loads(run(states("Add."), agents, tools=[add]).results["second"])
        assert reran(resume(states("Again."), agents, tools=[add])) == ["first", "second"]
    roles = ["system", "user", "assistant", "tool", "assistant", "user"]
    assert heard == [list(pair) for pair in zip(roles, ["Be exact.", "Add.", "", "2", "two", "second"])]
    assert "Hm." not in json.dumps(chat.requests[2])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"continue_from": "plain"}, "add that to its depends_on"),
        ({"continue_from": "plian", "depends_on": "plain"}, "did you mean 'plain'"),
        ({"continue_from": "plain", "depends_on": "plain", "accessibility": "logs"}, "conversation is contents"),
        ({"continue_from": "plain", "depends_on": "plain"}, "no chat state"),
        ({"attach": "{{ nothing }}"}, "nothing"),
        ({"attach": "a.png", "agent_id": "plain", "parameters": {}}, "attach is for chat and coding agents"),
    ],
)
def test_mistakes_in_continue_from_and_attach_are_found_first(keys, words):
    with ScriptedChat([]) as chat, pytest.raises(ManifestError, match=words):
        Scheduler(workflow(["plain", chat_state(**keys)]), {"plain": lambda: 1, "model": chat.agent()}).validate()


@every_api
def test_a_vendors_variables_go_only_to_the_server_that_they_are_meant_for(monkeypatch, api):
    for vendor in ("OPENAI", "ANTHROPIC"):
        monkeypatch.setenv(f"{vendor}_API_KEY", f"{vendor}-ambient")
        monkeypatch.setenv(f"{vendor}_CUSTOM_HEADERS", "Authorization: Bearer ambient\nX-Team: ambient")
    monkeypatch.setenv("ANTHROPIC_AUTH_TOKEN", "token-ambient")
    monkeypatch.setenv("MINE", "my-own-key")
    vendor = "ANTHROPIC" if api == "messages" else "OPENAI"
    with ScriptedChat(["ok"] * 3) as chat:
        ask(chat, settings={"api": api})
        ask(chat, settings={"api": api, "api_key_env": "MINE"})
        monkeypatch.delenv(f"{vendor}_CUSTOM_HEADERS")
        monkeypatch.setenv(f"{vendor}_BASE_URL", chat.base_url)
        run_agent(ChatAgent(model="m", api=api), description="Go.")
    assert "ambient" not in str(chat.headers[:2])
    assert [headers["authorization"] for headers in chat.headers[1:]] == [
        "Bearer my-own-key",
        f"Bearer {vendor}-ambient",
    ]


def test_an_azure_address_gets_its_key_in_azures_header(monkeypatch):
    with ScriptedChat(["ok"]) as chat:
        monkeypatch.setenv("AZURE_OPENAI_ENDPOINT", chat.base_url.removesuffix("v1"))
        monkeypatch.setenv("AZURE_OPENAI_API_KEY", "azure-made-up")
        ask(chat, settings={"base_url": f"{chat.base_url}/deployments/d/chat/completions?api-version=2024-10-21"})
    assert chat.headers[0]["api-key"] == "azure-made-up"


def test_a_redirect_takes_no_prompt_to_another_server():
    with ScriptedChat([]) as other:
        moved = Reply(status=307, headers={"Location": f"{other.base_url}/chat/completions"})
        with ScriptedChat([moved]) as chat, pytest.raises(RunFailed, match="redirects to another server"):
            ask(chat)


def test_a_proxy_is_passed_over_on_loopback_and_named_elsewhere(monkeypatch):
    with ScriptedChat([Reply("blocked", status=403)]) as proxy, ScriptedChat(["ok"]) as chat:
        monkeypatch.setenv("HTTP_PROXY", proxy.base_url.replace("//", "//me:made-up-password@").removesuffix("/v1"))
        assert ask(chat) == "ok"
        with pytest.raises(RunFailed, match=r"HTTP 403 through the proxy 127.0.0.1:\d+ that HTTP_PROXY names"):
            run_agent(ChatAgent(model="m", base_url="http://model.invalid/v1"), description="Go.")


CALLED = {"role": "assistant", "content": "", "tool_calls": [{"id": "c", "function": {"name": "f", "arguments": "{}"}}]}
FORGED = {"role": "assistant", "content": [{"type": "thinking", "thinking": "Hm.", "signature": "forged"}]}


@pytest.mark.parametrize(
    ("path", "request_body", "words"),
    [
        ("chat/completions", {"messages": [CALLED]}, "have no results"),
        ("responses", {"input": [{"type": "function_call_output", "call_id": "c", "output": ""}]}, "follows no call"),
        ("responses", {"input": [{"type": "reasoning", "id": "rs_1", "encrypted_content": "x"}]}, "not be verified"),
        ("messages", {"max_tokens": 1, "messages": [{"role": "user", "content": "Go."}, FORGED]}, "signature"),
    ],
)
def test_the_scripted_server_is_strict(path, request_body, words):
    with ScriptedChat([]) as chat:
        response = httpx2.post(f"{chat.base_url}/{path}", json=request_body)
    assert (response.status_code, words in response.text) == (400, True)
