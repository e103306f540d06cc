"""Outside servers as they really behave: old, forgetful, changing, and with every kind of content."""

import base64
import json
import os
import re
import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tricobbler import ManifestError
from tricobbler.testing import ScriptedChat, ToolCall

from .chatting import offered, tool_replies
from .support import lines_of, started, write

PNG = b"\x89PNG\r\n\x1a\n" + bytes(16)
IMAGE = {"type": "image", "mimeType": "image/png", "data": base64.b64encode(PNG).decode()}
MODEL = {"name": "model", "description": "Go.", "resources": {"tools": ["s"]}}


def text(words):
    return {"type": "text", "text": words}


class Server(BaseHTTPRequestHandler):
    """Streamable HTTP with sessions. A tool is its result, or a function of the server that gives it."""

    def log_message(self, *_): ...

    def answer(self, status, *messages, **headers):
        self.send_response(status)
        for name, value in {
            "Content-Type": "text/event-stream" if status == 200 else "application/json",
            **headers,
        }.items():
            self.send_header(name, value)
        self.end_headers()
        form = "data: {}\n\n" if status == 200 else "{}"
        self.wfile.write("".join(form.format(json.dumps({"jsonrpc": "2.0", **each})) for each in messages).encode())

    def do_POST(self):
        server, asked = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if server.refusal:
            return self.answer(server.refusal)
        if asked["method"] == "initialize":
            server.sessions.add(session := os.urandom(4).hex())
            result = {"protocolVersion": "2025-06-18", "capabilities": {"tools": {"listChanged": True}}}
            result |= {"serverInfo": {"name": "s", "version": "1"}, "instructions": "Dates are day first."}
            return self.answer(200, {"id": asked["id"], "result": result}, **{"Mcp-Session-Id": session})
        if self.headers["Mcp-Session-Id"] not in server.sessions:
            return self.answer(
                server.expired, {"id": None, "error": {"code": -32000, "message": "No valid session ID"}}
            )
        if "id" not in asked:
            return self.answer(202)
        names = list(server.tools)
        if asked["method"] == "tools/list":
            result = {"tools": [{"name": name, "inputSchema": {"type": "object"}} | server.declared for name in names]}
        else:
            result = server.tools[asked["params"]["name"]]
            result = result(server) if callable(result) else result
        news = [{"method": "notifications/tools/list_changed"}] * (names != list(server.tools))
        return self.answer(200, *news, {"id": asked["id"], "result": result})


@contextmanager
def serving(tools, expired=404, **declared):
    with ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        vars(server).update(tools=tools, sessions=set(), expired=expired, refusal=None, declared=declared)
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            yield {"s": {"type": "http", "url": f"http://127.0.0.1:{server.server_port}/mcp"}}
        finally:
            server.shutdown()


def tool_state(name, arguments=None, **keys):
    return {"name": name, "agent": {"type": "mcp", "server": "s", "tool": name, "arguments": arguments}, **keys}


@pytest.mark.parametrize("status", [404, 400])
def test_an_expired_session_is_renewed_and_each_call_is_made_once(run, status):
    made = []
    tools = {
        "forget": lambda server: server.sessions.clear() or {"content": []},
        "count": lambda server: made.append(1) or {"content": [text("counted")]},
    }
    with serving(tools, status) as servers, ScriptedChat([ToolCall("forget"), [ToolCall("count")] * 8, "ok"]) as chat:
        run([MODEL], {"model": chat.agent()}, mcp_servers=servers)
    assert (tool_replies(chat.requests[-1])[1:], len(made)) == (["counted"] * 8, 8)


def test_instructions_and_a_changed_list_reach_the_model(run):
    def model(request):
        return "ok" if "extra" in offered(request) else ToolCall("enable")

    tools = {"enable": lambda server: server.tools.update(extra={}) or {"content": []}}
    with serving(tools) as servers, ScriptedChat(model) as chat:
        assert run([MODEL], {"model": chat.agent()}, mcp_servers=servers).output == "ok"
    assert "Dates are day first." in chat.requests[0]["messages"][0]["content"]


def blob(kind, data):
    return {
        "type": "resource",
        "resource": {"uri": "file:///r", "mimeType": kind, "blob": base64.b64encode(data).decode()},
    }


WRAPPED = {"content": [text('{"n": 3}')], "structuredContent": {"content": '{"n": 3}'}}
SUMMARY = {"content": [text("Found 1.")], "structuredContent": {"rows": ["walnut"]}}


@pytest.mark.parametrize(
    ("reply", "wanted", "result", "shown"),
    [
        (WRAPPED, None, {"content": '{"n": 3}'}, '{"n": 3}'),
        (WRAPPED, {"type": "string"}, '{"n": 3}', '{"n": 3}'),
        (WRAPPED, {"type": "object", "required": ["n"]}, {"n": 3}, '{"n": 3}'),
        (SUMMARY, None, {"rows": ["walnut"]}, 'Found 1.\n{"rows": ["walnut"]}'),
        ({"content": [IMAGE]}, None, PNG, "[attached image: get]"),
        ({"content": [text("A"), IMAGE]}, None, ["A", PNG], "A\n[attached image: get]"),
        (
            {"content": [IMAGE], "structuredContent": {"data": IMAGE["data"]}},
            {"type": "array"},
            [PNG],
            '[attached image: get]\n{"data": "[attached image: get]"}',
        ),
        ({"content": [blob("text/plain", b"words")]}, None, "words", "words"),
        (
            {"content": [blob("audio/wav", b"123")]},
            None,
            b"123",
            "[content that cannot be shown: file:///r, audio/wav, 3 B]",
        ),
    ],
    ids=range(9),
)
def test_no_content_is_lost_to_a_state_or_to_a_model(run, reply, wanted, result, shown):
    state = tool_state("get", parameters={"return_type": wanted})
    with serving({"get": reply}) as servers, ScriptedChat([ToolCall("get"), "ok"]) as chat:
        assert run([state, MODEL], {"model": chat.agent()}, mcp_servers=servers).results["get"] == result
    assert tool_replies(chat.requests[1]) == [shown]
    assert (IMAGE["data"] in json.dumps(chat.requests[1])) == (IMAGE in reply["content"])


def test_a_result_that_lacks_an_image_says_so(run, caplog):
    with serving({"get": {"content": [IMAGE], "structuredContent": {"width": 1}}}) as servers:
        assert run([tool_state("get")], mcp_servers=servers).output == {"width": 1}
    assert "also gave 'image/png', which the result lacks" in caplog.text


@pytest.mark.parametrize("inner", [True, *({"pattern": each} for each in (r"^\p{L}+$", r"^[\w-.]+$", "(?<=o+)ak"))])
def test_any_valid_schema_works_for_arguments_and_results(run, inner):
    schema = {"type": "object", "properties": {"name": inner}}
    reply = {"content": [], "structuredContent": {"name": "oak"}}
    with serving({"tag": reply}, inputSchema=schema, outputSchema=schema) as servers:
        assert run([tool_state("tag", {"name": "oak"})], mcp_servers=servers).output == {"name": "oak"}


def test_a_result_that_breaks_its_own_schema_and_a_token_that_expires_are_named(run):
    tools = {
        "bad": lambda server: vars(server).update(refusal=401) or {"content": [], "structuredContent": {}},
        "late": {},
    }
    with serving(tools, outputSchema={"type": "object", "required": ["n"]}) as servers:
        states = run([tool_state("bad"), tool_state("late", priority=1)], mcp_servers=servers).states
    assert "broke its own output schema" in states["bad"].error.message
    assert "answered 401 Unauthorized" in states["late"].error.message


OLD_SERVER = """
    import json, sys
    for number, line in enumerate(sys.stdin):
        asked = json.loads(line)
        if number == 0 and asked["method"] != "initialize":
            sys.exit("unknown request")
        if asked.get("params", {}).get("name") == "die":
            sys.exit("Traceback:\\nOSError: the index is missing")
        result = {"protocolVersion": "2024-11-05", "capabilities": {}, "serverInfo": {"name": "s", "version": "1"}}
        result["tools"] = [{"name": name, "inputSchema": {"type": "object"}} for name in ("words", "die")]
        result["content"] = [{"type": "text", "text": " ".join(sys.argv[1:])}]
        if "id" in asked:
            print(json.dumps({"jsonrpc": "2.0", "id": asked["id"], "result": result}), flush=True)
    """


def test_a_pasted_configuration_starts_an_old_server_whose_death_is_quoted(run, monkeypatch):
    monkeypatch.setenv("PLACE", "{{ 1 }}")
    write("server.py", OLD_SERVER)
    servers = {"s": {"type": "stdio", "command": sys.executable, "args": ["server.py", 80, "${PLACE}", "{{ word }}"]}}
    result = run(
        [tool_state("words"), tool_state("die", priority=1)], mcp_servers=servers, parameters={"word": "${HOME}"}
    )
    assert result.results["words"] == "80 {{ 1 }} ${HOME}"
    assert "OSError: the index is missing; see servers/s.log" in result.states["die"].error.message


@pytest.mark.parametrize(
    ("server", "expected"),
    [
        ({"url": "http://127.0.0.1/", "args": ["x"]}, "args goes with command"),
        ({"command": "sh", "type": "sse"}, "type: sse goes with url"),
        ({"command": "sh", "args": ["${NEVER_SET}"]}, "NEVER_SET is not set"),
    ],
)
def test_a_wrong_configuration_is_refused(run, server, expected):
    with pytest.raises(ManifestError, match=expected):
        run([tool_state("x")], mcp_servers={"s": server})


SDK_SERVER = """
    import socket, sys, uvicorn
    from mcp.server.mcpserver import Context, MCPServer
    server = MCPServer("s", log_level=None)

    @server.tool()
    async def enable(context: Context) -> str:
        server.add_tool(lambda: "more", name="extra")
        await context.notify_tools_changed()
        return "enabled"

    if sys.argv[1:]:
        listener = socket.create_server(("127.0.0.1", 0))
        print(listener.getsockname()[1], flush=True)
        uvicorn.Server(uvicorn.Config(server.sse_app(), log_level="critical")).run([listener])
    server.run()
    """


def test_a_server_of_the_newest_protocol_tells_of_a_changed_list(run):
    servers = {"s": {"command": [sys.executable, str(write("server.py", SDK_SERVER))]}}
    with ScriptedChat(lambda request: "ok" if "extra" in offered(request) else ToolCall("enable")) as chat:
        assert run([MODEL], {"model": chat.agent()}, mcp_servers=servers).output == "ok"


def test_an_sse_server_is_named_and_works_once_its_type_says_so(run, resume):
    with started(sys.executable, write("server.py", SDK_SERVER), "sse") as process:
        server = {"url": f"http://127.0.0.1:{process.stdout.readline().strip()}/sse"}
        error = run([tool_state("enable")], mcp_servers={"s": server}).states["enable"].error
        assert "only the older SSE transport; give it type: sse" in error.message
        assert resume([tool_state("enable")], mcp_servers={"s": server | {"type": "sse"}}).output == "enabled"


@pytest.mark.parametrize(
    ("content", "sent_as"),
    [
        (blob("application/octet-stream", b"%PDF-1.7"), ["application/pdf"]),
        (blob("image/jpeg", PNG), ["image/png"]),
        (IMAGE | {"mimeType": "image/gif"}, ["image/png"]),
        (blob("application/pdf", b"<html>Not found"), []),
    ],
)
def test_a_model_is_sent_a_file_as_what_its_bytes_are(run, content, sent_as):
    with serving({"get": {"content": [content]}}) as servers, ScriptedChat([ToolCall("get"), "ok"]) as chat:
        run([MODEL], {"model": chat.agent()}, mcp_servers=servers).raise_for_status()
    assert re.findall(r"data:([\w/]+);base64", json.dumps(chat.requests[1])) == sent_as


def test_a_server_is_asked_to_end_before_it_is_killed(run):
    write("server.py", OLD_SERVER)
    write(
        "careful.py",
        """
        import atexit, runpy, signal, sys
        signal.signal(signal.SIGTERM, lambda *_: sys.exit())
        atexit.register(lambda: open("ends", "a").write("saved\\n"))
        runpy.run_path("server.py")
        """,
    )
    run([tool_state("words")], mcp_servers={"s": {"command": [sys.executable, "careful.py"]}}).raise_for_status()
    assert lines_of("ends") == ["saved", "saved"]  # It died of the probe once.
