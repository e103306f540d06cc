"""A real HTTP server that plays an OpenAI-compatible model from a script."""

import json
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

import attrs

from tricobbler._agents.chat.agent import ChatAgent


@attrs.frozen
class ToolCall:
    """A call for the model to make. Text `arguments` are sent as they are, so they can be broken on purpose."""

    name: str
    arguments: Mapping[str, Any] | str = attrs.Factory(dict)
    id: str | None = None


@attrs.frozen
class Reply:
    """One reply in full detail.

    `fields` are added to the assistant's message. `usage` is the prompt and completion tokens, or None to leave them
    out. `body` replaces the whole response: text as it is, anything else as JSON. With a `status` other than 200,
    `content` is the error's message.
    """

    content: str | None = None
    tool_calls: Sequence[ToolCall] = attrs.field(default=(), kw_only=True)
    finish_reason: str | None = attrs.field(default=None, kw_only=True)
    usage: tuple[int, int] | None = attrs.field(default=(10, 5), kw_only=True)
    fields: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    status: int = attrs.field(default=200, kw_only=True)
    headers: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    body: Any = attrs.field(default=None, kw_only=True)


class ScriptedChat:
    """Serves on 127.0.0.1 inside a `with` block, and records what it is sent.

    The script is a list of replies, played in order, or a function from the request's JSON to a reply. A reply is
    text, a dict (sent as JSON text), a `ToolCall` or a list of them, a `Reply`, or such a function. Leaving the block
    raises AssertionError if a request found no reply, or a reply was never used.

    Attributes:
        requests: The JSON body of each request.
        headers: The headers of each request, with lower-case names.
    """

    def __init__(self, script: Iterable[Any] | Callable[[dict[str, Any]], Any]) -> None:
        self.requests: list[dict[str, Any]] = []
        self.headers: list[dict[str, str]] = []
        self._always = script if callable(script) else None
        self._replies = deque(() if callable(script) else script)
        self._errors: list[BaseException] = []
        self._lock = threading.Lock()
        self._server: _Server | None = None

    @property
    def base_url(self) -> str:
        """The address to give a chat agent."""
        if self._server is None:
            raise RuntimeError("the server is not running; use `with ScriptedChat(...) as chat:`")
        return f"http://127.0.0.1:{self._server.server_address[1]}/v1"

    def agent(self, **settings: Any) -> ChatAgent:
        """A chat agent that talks to this server."""
        return ChatAgent(**{"model": "scripted", "base_url": self.base_url, **settings})

    def __enter__(self) -> Self:
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.answer = self._answer
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        assert self._server is not None
        self._server.shutdown()
        self._server.server_close()
        if kind is None and self._errors:
            raise self._errors[0]
        if kind is None and self._replies:
            raise AssertionError(f"{len(self._replies)} scripted replies were never asked for")

    def _answer(self, request: dict[str, Any], headers: dict[str, str]) -> tuple[Reply, Any]:
        try:
            with self._lock:
                self.requests.append(request)
                self.headers.append(headers)
                number = len(self.requests)
                if self._always is None and not self._replies:
                    raise AssertionError(f"request {number} came after the last scripted reply")
                scripted = self._always or self._replies.popleft()
            reply = _as_reply(scripted(request) if callable(scripted) else scripted)
        except BaseException as error:
            self._errors.append(error)
            reply, number = Reply(f"the script failed: {error!r}", status=400), 0
        return reply, _body(reply, request, number) if reply.body is None else reply.body


def _as_reply(scripted: Any) -> Reply:
    if isinstance(scripted, Reply):
        return scripted
    calls = [scripted] if isinstance(scripted, ToolCall) else scripted
    if isinstance(calls, list | tuple) and calls and all(isinstance(call, ToolCall) for call in calls):
        return Reply(tool_calls=calls)
    return Reply(scripted if isinstance(scripted, str) else json.dumps(scripted))


def _body(reply: Reply, request: dict[str, Any], number: int) -> dict[str, Any]:
    if reply.status != 200:
        return {"error": {"message": reply.content or "scripted failure", **reply.fields}}
    message: dict[str, Any] = {"role": "assistant", "content": reply.content}
    for index, call in enumerate(reply.tool_calls):
        arguments = call.arguments if isinstance(call.arguments, str) else json.dumps(call.arguments)
        call_id = f"call_{number}_{index}" if call.id is None else call.id
        function = {"name": call.name, "arguments": arguments}
        message.setdefault("tool_calls", []).append({"id": call_id, "type": "function", "function": function})
    finish_reason = reply.finish_reason or ("tool_calls" if reply.tool_calls else "stop")
    choice = {"index": 0, "message": message | dict(reply.fields), "finish_reason": finish_reason}
    body = {
        "id": f"scripted-{number}",
        "object": "chat.completion",
        "created": 0,
        "model": request.get("model"),
        "choices": [choice],
    }
    if reply.usage is not None:
        prompt, completion = reply.usage
        body["usage"] = {"prompt_tokens": prompt, "completion_tokens": completion, "total_tokens": prompt + completion}
    return body


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024
    block_on_close = False
    answer: Callable[[dict[str, Any], dict[str, str]], tuple[Reply, Any]]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: _Server

    def handle(self) -> None:
        with suppress(ConnectionError):  # A client that timed out or was killed.
            super().handle()

    def do_POST(self) -> None:
        size = int(self.headers.get("Content-Length", 0))
        if len(sent := self.rfile.read(size)) < size:
            raise ConnectionError
        reply, body = self.server.answer(
            json.loads(sent), {name.lower(): value for name, value in self.headers.items()}
        )
        data = body.encode() if isinstance(body, str) else json.dumps(body).encode()
        self.send_response(reply.status)
        for name, value in {
            "Content-Type": "application/json",
            **reply.headers,
            "Content-Length": str(len(data)),
        }.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, format: str, *args: Any) -> None:
        pass
