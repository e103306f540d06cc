"""Our servers against the official client, and our client against real servers."""

import enum
import json
import os
import re
import sys
import urllib.error
import urllib.request
from pathlib import Path

import anyio
import mcp
import pytest

from tricobbler import CommandAgent, ManifestError, Scheduler
from tricobbler.testing import ScriptedChat, ToolCall

from .support import CLI, ROOT, is_alive, lines_of, log_of, started, wait_until, workflow, write
from .test_chat import chat_state, offered, tool_replies
from .test_store import Tripwire

AWKWARD = {"command": [sys.executable, str(ROOT / "tests/mcp_server.py")]}


def tool_agents(*tools, server="s"):
    return {tool: {"type": "mcp", "server": server, "tool": tool} for tool in tools}


async def call(client, name, **arguments):
    result = await client.call_tool(name, arguments)
    return ("ERROR " if result.is_error else "") + result.content[0].text


async def read_pages(client, name, **arguments):
    text, offset = "", 0
    while True:
        page, _, footer = (await call(client, name, **arguments, offset=offset)).rpartition("\n")
        text += page
        if not (found := re.search(r"offset=(\d+)", footer)):
            return text
        offset = int(found[1])


class Colour(enum.Enum):
    RED = "red"


def paint(runtime, colour: Colour, schema: list[int] | None = None) -> str:
    """Paint something.

    Args:
        colour: Which colour,
            by name.
    """
    return f"{runtime.policy.name} {colour.name} {schema}"


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("mode", "where"), [("auto", "local"), ("legacy", "local"), ("auto", "thread"), ("auto", "process")]
)
async def test_an_attempts_server_in_process(mode, where):
    def source(runtime):
        for number in range(30):
            runtime.log(f"line {number}")
        runtime.log("a" * 60 + "!")
        return "long " * 10_000

    async def reader(runtime):
        async with mcp.Client(runtime.mcp_server(), mode=mode) as client:
            tools = {tool.name: tool for tool in (await client.list_tools()).tools}
            source_id = json.loads(await call(client, "context_attachment_list"))["execution_id"]
            return {
                "paint": (tools["paint"].description, tools["paint"].input_schema["properties"]),
                "painted": await call(client, "paint", colour="red"),
                "bad": [
                    await call(client, "paint", colour="red", **extra)
                    for extra in ({"schema": ["1"]}, {"runtime": "mine"})
                ],
                "head": await call(client, "context_logs_head", execution_id=source_id, lines=2, offset=1),
                "tail": await call(client, "context_logs_tail", state="source", lines=1),
                "found": await call(client, "context_logs_search", pattern=r"LINE 2\d", state="source"),
                "slow": [
                    await call(client, "context_logs_search", pattern=each)
                    for each in ("(a|aa)+$", "((a{999}){999}){999}", "(")
                ],
                "exists": [
                    await call(client, "context_attachment_exists", execution_id=each) for each in (source_id, "../x")
                ],
                "whole": await read_pages(client, "context_attachment_get", execution_id=source_id),
            }

    state = {
        "name": "reader",
        "depends_on": "source",
        "resources": {"tools": "paint"},
        "isolation": where.replace("thread", "local"),
    }
    agents = {"source": source, "reader": (lambda runtime: anyio.run(reader, runtime)) if where == "thread" else reader}
    result = await Scheduler(workflow(["source", state]), agents, tools=[paint]).start_async()
    seen = result.results["reader"]
    assert (seen["paint"][0], list(seen["paint"][1])) == ("Paint something.", ["colour", "schema"])
    assert seen["paint"][1]["colour"]["description"] == "Which colour, by name."
    assert (seen["painted"], [text[:26] for text in seen["bad"]]) == (
        "reader RED None",
        ["ERROR Error: bad arguments"] * 2,
    )
    assert re.search(r"line 0\n.*line 1\n\[30 more.*offset=3", seen["head"])
    assert ("[COMPLETE]" in seen["tail"], len(seen["found"].splitlines())) == (True, 10)
    assert ["too long" in seen["slow"][0], "too large" in seen["slow"][1], seen["slow"][2]] == [
        True,
        True,
        "No line matches.",
    ]
    assert (seen["exists"], seen["whole"]) == (['{"exists": true}', '{"exists": false}'], "long " * 10_000)


OUTSIDE_PROGRAM = """
    import os, sys, anyio, httpx2, mcp
    from mcp.client.streamable_http import streamable_http_client
    url, token = os.environ["TRICOBBLER_MCP_URL"], os.environ["TRICOBBLER_MCP_TOKEN"]
    print("my token is", token, file=sys.stderr)
    open("secret", "w").write(f"{url}\\n{token}\\n")
    async def main():
        for mode in ("auto", "legacy"):
            async with httpx2.AsyncClient(headers={"Authorization": f"Bearer {token}"}) as http:
                async with mcp.Client(streamable_http_client(url, http_client=http), mode=mode) as client:
                    print((await client.call_tool("paint", {"colour": "red"})).content[0].text)
    anyio.run(main)
    print(*(httpx2.post(url, json={}, headers=headers).status_code for headers in ({}, {"Authorization": f"Bearer {token}0"})))
    """


@pytest.mark.anyio
async def test_a_command_gets_its_tools_over_http_behind_a_token_that_dies_with_it():
    def later():
        url, token = lines_of("secret")
        with pytest.raises(urllib.error.HTTPError) as refusal:
            urllib.request.urlopen(urllib.request.Request(url, b"{}", {"Authorization": f"Bearer {token}"}))
        return refusal.value.code

    states = [{"name": "program", "resources": {"tools": "paint"}}, {"name": "later", "priority": 1}]
    agents = {"program": CommandAgent([sys.executable, write("program.py", OUTSIDE_PROGRAM)], mcp=True), "later": later}
    result = await Scheduler(workflow(states), agents, tools=[paint]).start_async()
    assert dict(result.results) == {"program": "program RED None\nprogram RED None\n401 401", "later": 401}
    assert "my token is ***" in log_of(result, "program")


@pytest.mark.anyio
@pytest.mark.parametrize("mode", ["auto", "legacy"])
async def test_the_mcp_command_serves_a_crashed_run_without_unpickling(mode, run):
    result = run(["a", {"name": "b", "priority": 1}], {"a": Tripwire, "b": lambda runtime: runtime.log("last words")})
    os.rmdir("unpickled")
    first, second = (state.execution_id for state in result.states.values())
    (result.run_dir / "attachments" / f"{second}.pkl").unlink()
    (result.run_dir / "journal.jsonl").write_text("\n".join(lines_of(result.run_dir / "journal.jsonl")[:-2]) + "\n")
    async with mcp.Client(
        mcp.StdioServerParameters(command=CLI[0], args=[*CLI[1:], "mcp"], cwd=Path.cwd()), mode=mode
    ) as client:
        status = json.loads(await call(client, "run_status"))
        assert (status["status"], status["incomplete"], len((await client.list_tools()).tools)) == (
            "crashed",
            [second],
            8,
        )
        assert "last words" in await call(client, "context_logs_tail", execution_id=second)
        assert "Tripwire object" in await call(client, "context_attachment_get", execution_id=first)
        assert (await call(client, "context_logs_head", execution_id="../run")).startswith("ERROR")
    assert not os.path.exists("unpickled")


@pytest.mark.anyio
async def test_mcp_server_time_as_an_agent():
    servers = {"time": {"command": [sys.executable, "-m", "mcp_server_time", "--local-timezone", "UTC"]}}
    agents = {
        "now": {"type": "mcp", "server": "time", "tool": "get_current_time", "arguments": {"timezone": "{{ item }}"}}
    }
    state = {
        "name": "now",
        "for_each": ["UTC", "Asia/Tokyo", "Nowhere"],
        "allow_failures": True,
        "parameters": {"return_type": {"type": "object"}},
    }
    result = await Scheduler(workflow([state], defined=agents, mcp_servers=servers)).start_async()
    assert [each and each["timezone"] for each in result.results["now"]] == ["UTC", "Asia/Tokyo", None]


def test_a_server_starts_once_and_again_after_it_dies(run, monkeypatch):
    monkeypatch.setenv("NOT_GIVEN", "leaked")
    monkeypatch.setenv("SOURCE", "sk-given-secret")
    server = AWKWARD | {"env": {"GIVEN": "${SOURCE}"}, "call_timeout": 0.5}
    states = [
        *({"name": name, "agent_id": "pid", "priority": 9} for name in ("one", "two")),
        *({"name": name, "priority": 8} for name in ("hang", "refuse", "repaet")),
        {"name": "repeat", "priority": 8, "parameters": {"args": {"text": "ab"}}},
        {"name": "untyped", "agent_id": "repeat", "priority": 8, "parameters": {"args": {"text": 1}}},
        {"name": "still", "agent_id": "pid", "priority": 7},
        {"name": "die", "priority": 6},
        {"name": "fresh", "agent_id": "pid", "priority": 5},
    ]
    defined = tool_agents("pid", "hang", "refuse", "repeat", "repaet", "die")
    result = run(
        states,
        defined=defined,
        mcp_servers={"s": server, "unused": {"command": "no-such-program"}},
        parameters={"times": 2},
    )
    results, errors = result.results, {name: str(state.error) for name, state in result.states.items()}
    assert results["one"] == results["two"] == results["still"] != results["fresh"]
    assert (results["repeat"], is_alive(results["fresh"])) == ("abab", False)
    expected = {
        "hang": "no answer within 500ms",
        "refuse": "ToolError",
        "repaet": "did you mean 'repeat'",
        "untyped": "$.text should be",
        "die": "was lost",
    }
    for name, text in expected.items():
        assert text in errors[name]
    assert (result.run_dir / "servers/s.log").read_text().count("starting with *** None") == 2


@pytest.mark.parametrize(
    ("command", "limit", "expected"),
    [
        (["sleep", "999"], 0.5, "was not ready within 500ms"),
        (["sh", "-c", "echo no licence >&2"], 60, "last said: no licence"),
    ],
)
def test_a_server_that_does_not_start_fails_only_its_states(run, command, limit, expected):
    result = run(
        ["pid", "other"],
        {"other": int},
        defined=tool_agents("pid"),
        mcp_servers={"s": {"command": command, "startup_timeout": limit}},
    )
    assert (expected in result.states["pid"].error.message, list(result.results)) == (True, ["other"])


def test_a_server_does_not_outlive_a_killed_scheduler():
    servers = {"s": {"command": ["sh", "-c", "echo $$ > pid; exec sleep 999"], "startup_timeout": "1h"}}
    workflow(["pid"], defined=tool_agents("pid"), mcp_servers=servers).write("workflow.yaml")
    with started(*CLI, "run"):
        [pid] = wait_until(lambda: lines_of("pid"))
    wait_until(lambda: not is_alive(pid))


def test_a_model_uses_every_page_of_tools_and_pages_long_results(run):
    def pid():
        return "python"

    calls = [
        *(ToolCall(name) for name in ("pid", "s_pid", "dotted_name")),
        ToolCall("repeat", {"text": "0123456789", "times": 2500}),
        ToolCall("repeat", '{"text": "\\ud800"}'),
        ToolCall("repeat", {"text": "x" * 1000, "times": 17_000}),
    ]
    with ScriptedChat([calls, ToolCall("tool_result_page", {"result": 0, "offset": 20_000}), "ok"]) as chat:
        state = chat_state(accessibility="none", resources={"tools": ["pid", "s"]})
        run([state], {"model": chat.agent()}, tools=[pid], mcp_servers={"s": AWKWARD})
    assert offered(chat.requests[0]) == ["pid", "s_pid", "dotted_name", "hang", "die", "refuse", "repeat"]
    own, outside, dotted, first_page, surrogate, too_much, second_page = tool_replies(chat.requests[2])
    assert (own, outside.isdigit(), dotted) == ("python", True, "dotted.name")
    assert ("broken Unicode" in surrogate, "ask it for less" in too_much, "offset=20000" in first_page) == (
        True,
        True,
        True,
    )
    assert first_page.split("\n")[0] + second_page.split("\n")[0] == "0123456789" * 2500


def test_a_server_over_http_with_headers(run, monkeypatch):
    monkeypatch.setenv("MCP_KEY", "the-right-key")
    with started(*AWKWARD["command"], "http") as process:
        url = f"http://127.0.0.1:{process.stdout.readline().strip()}/mcp"
        servers = {"s": {"url": url, "headers": {"X-Key": "${MCP_KEY}"}}, "keyless": {"url": url}}
        defined = tool_agents("pid", "repeat", "die") | tool_agents("refuse", server="keyless")
        large = {"name": "repeat", "parameters": {"args": {"text": "x", "times": 2_000_000}}}
        states = ["pid", large, "refuse", {"name": "die", "priority": 2}, {"name": "last", "priority": 1}]
        result = run(states, {"last": int}, defined=defined, mcp_servers=servers)
    assert dict(result.results) == {"pid": str(process.pid), "repeat": "x" * 2_000_000, "last": 0}
    assert "check its url and headers" in result.states["refuse"].error.message
    assert "${MCP_KEY}" in (result.run_dir / "manifest.yaml").read_text()


def test_mistakes_in_tools_are_found_before_the_run(run):
    def opaque(lock: anyio.Lock): ...

    state = {"name": "a", "resources": {"tools": ["opaque", "gti.log", "git", "context_logs_head"]}}
    with pytest.raises(ManifestError) as raised:
        run(
            [state],
            {"a": lambda runtime: 1},
            tools=[opaque],
            mcp_servers={"git": {"command": "no-such-server", "env": {"A": "${UNSET}"}}},
        )
    expected = ["has no JSON Schema", "did you mean 'git'", "UNSET is not set", "cannot run the program", "is built in"]
    assert [text in problem for text, problem in zip(expected, raised.value.problems)] == [True] * 5


def test_an_mcp_agent_drops_no_argument_and_logs_no_input(run):
    defined = tool_agents("repeat") | {
        "text": {"type": "mcp", "server": "s", "tool": "repeat", "arguments": {"text": "{{ n }}"}}
    }
    defined["now"] = {"type": "mcp", "server": "time", "tool": "get_current_time"}
    states = [
        "n",
        "zone",
        {"name": "repeat", "depends_on": {"timse": "n"}, "parameters": {"args": {"text": "a"}}},
        {"name": "text", "depends_on": "n"},
        {"name": "now", "depends_on": {"timezone": "zone"}},
    ]
    servers = {"s": AWKWARD, "time": {"command": [sys.executable, "-m", "mcp_server_time", "--local-timezone", "UTC"]}}
    result = run(states, {"n": lambda: 2, "zone": lambda: "MARKER"}, defined=defined, mcp_servers=servers)
    assert (result.results["text"], "did you mean 'times'" in result.states["repeat"].error.message) == ("2", True)
    assert ("(an input)" in log_of(result, "now"), "MARKER" in log_of(result, "now")) == (True, False)
