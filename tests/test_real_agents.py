"""OpenCode and two npm servers, only where TRICOBBLER_TEST_NODE_MODULES names their folder. See docs/coding-agents.md."""

import json
import os
import socket
from pathlib import Path

import pytest

from tricobbler.testing import ScriptedChat, ToolCall

from . import mending
from .chatting import offered, tool_replies
from .support import is_alive, lines_of, log_of, write

MODULES = Path(os.environ.get("TRICOBBLER_TEST_NODE_MODULES", ""))
OPENCODE = {"type": "acp", "command": ["opencode", "acp"]}
pytestmark = [
    pytest.mark.skipif(not MODULES.name, reason="TRICOBBLER_TEST_NODE_MODULES is not set"),
    pytest.mark.timeout(300),
]


@pytest.fixture(autouse=True)
def _cut_off(monkeypatch):
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this in a network namespace with only loopback"
    os.mkdir("home")
    path = f"{next(MODULES.glob('opencode-linux-*/bin'))}:{os.environ['PATH']}"
    for name in list(os.environ):
        monkeypatch.delenv(name)
    off = (
        "AUTOUPDATE",
        "MODELS_FETCH",
        "DEFAULT_PLUGINS",
        "LSP_DOWNLOAD",
        "CLAUDE_CODE",
        "EXTERNAL_SKILLS",
        "PROJECT_CONFIG",
    )
    env = {"PATH": path, "HOME": str(Path("home").absolute()), "OPENCODE_SERVER_PASSWORD": "made-up-password"}
    env |= {"npm_config_offline": "true", "DO_NOT_TRACK": "1", **{f"OPENCODE_DISABLE_{name}": "1" for name in off}}
    for name, value in env.items():
        monkeypatch.setenv(name, value)


def use(chat, monkeypatch):
    priced = {"cost": {"input": 1, "output": 100}, "limit": {"context": 100_000, "output": 4000}}
    options = {"baseURL": chat.base_url, "apiKey": "made-up"}
    config = {
        "model": "fake/m",
        "enabled_providers": ["fake"],
        "share": "disabled",
        "permission": {"edit": "ask", "bash": "ask"},
        "agent": {"title": {"disable": True}},
        "provider": {
            "fake": {"npm": "@ai-sdk/openai-compatible", "options": options, "models": {"m": priced, "n": priced}}
        },
    }
    monkeypatch.setenv("OPENCODE_CONFIG_CONTENT", json.dumps(config))
    monkeypatch.setenv("OPENAI_BASE_URL", chat.base_url)
    monkeypatch.setenv("MODEL", "reviewer")


def test_the_example_on_opencode(monkeypatch):
    def model(request):
        if request["model"] == "reviewer" or request["messages"][-1]["role"] == "tool":
            return "It adds now."
        text = mending.RIGHT if "6 != 5" in str(request["messages"][-1]) else mending.WRONG
        return ToolCall(
            "write", {"filePath": str(Path(".tricobbler/run/files/work/sums.py").absolute()), "content": text}
        )

    with ScriptedChat(model) as chat:
        use(chat, monkeypatch)
        states = {state["name"]: state for state in mending.mend()["states"]}
    assert states["mend"]["usage"]["cost"] > 0
    assert [message["role"] for message in chat.requests[-2]["messages"]].count("user") == 2


def test_opencode_has_skills_a_model_a_fork_a_refusal_and_a_deadline(run, monkeypatch):
    def model(request):
        last = request["messages"][-1]
        if last["role"] == "tool":
            return last["content"].splitlines()[-1]
        if "Read the skill" in str(last):
            return ToolCall("tricobbler_skill_read", {"name": "forms"})
        if "Go on" in str(last):
            return f"{request['model']} has {len(tool_replies(request))} tool result"
        return ToolCall("bash", {"command": "echo $$ > pid; exec sleep 999", "description": "Wait"})

    write("skills/forms/SKILL.md", "---\nname: forms\ndescription: About forms.\n---\nSign twice.")
    states = [
        {"name": "read", "agent": OPENCODE, "description": "Read the skill.", "resources": {"skills": "skills"}},
        {
            "name": "follow",
            "agent": OPENCODE | {"model": "fake/n"},
            "description": "Go on.",
            "depends_on": "read",
            "continue_from": "read",
        },
        {"name": "refused", "agent": OPENCODE, "description": "Wait.", "priority": 2},
        {
            "name": "hung",
            "agent": OPENCODE | {"allow": "execute"},
            "description": "Wait.",
            "priority": 1,
            "timeout": 25,
        },
    ]
    with ScriptedChat(model) as chat:
        use(chat, monkeypatch)
        result = run(states)
    assert dict(result.results) == {"read": "Sign twice.", "follow": "n has 1 tool result"}
    assert "a copy of the session" in log_of(result, "follow")
    assert "add execute to its allow" in result.states["refused"].error.message
    assert (result.states["hung"].error.kind, is_alive(lines_of("pid")[0])) == ("timeout", False)


def npm_server(name, *args):
    return {
        "s": {"command": "node", "args": [str(MODULES / f"@modelcontextprotocol/server-{name}/dist/index.js"), *args]}
    }


def tool_state(name, tool, wanted=None, **arguments):
    agent = {"type": "mcp", "server": "s", "tool": tool, "arguments": arguments}
    return {"name": name, "agent": agent, "parameters": {"return_type": wanted}}


def test_server_filesystem(run):
    path, image = str(write("files/a.json", '{"n": 3}').absolute()), Path("files/b.png").absolute()
    image.write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(16))
    states = [
        tool_state("text", "read_text_file", {"type": "string"}, path=path),
        tool_state("data", "read_text_file", {"type": "object", "required": ["n"]}, path=path),
        tool_state("image", "read_media_file", {"type": "array"}, path=str(image)),
    ]
    results = run(states, mcp_servers=npm_server("filesystem", "files")).results
    assert dict(results) == {"text": '{"n": 3}', "data": {"n": 3}, "image": [image.read_bytes()]}


def test_server_everything(run):
    calls = [
        ToolCall("get-tiny-image"),
        ToolCall("get-structured-content", {"location": "Chicago"}),
        ToolCall("get-resource-reference", {"resourceType": "Blob", "resourceId": 1}),
        ToolCall("get-resource-links", {"count": 1}),
    ]
    states = [
        {"name": "model", "description": "Go.", "resources": {"tools": "s"}},
        tool_state("image", "get-tiny-image"),
    ]
    with ScriptedChat([calls, "ok"]) as chat:
        results = run(states, {"model": chat.agent()}, mcp_servers=npm_server("everything")).results
    assert (results["model"], results["image"][1][:4]) == ("ok", b"\x89PNG")
    assert ("echo" in offered(chat.requests[0]), "Everything" in chat.requests[0]["messages"][0]["content"]) == (
        True,
        True,
    )
    image, weather, blob, link = tool_replies(chat.requests[1])
    assert ("[attached image" in image, weather.count("temperature"), "base64 blob" in blob, "demo://" in link) == (
        True,
        1,
        True,
        True,
    )
