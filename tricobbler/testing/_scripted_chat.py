"""A real HTTP server that plays a model from a script, in any of the three protocols."""

import json
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple, Self

from tricobbler._agents.chat.agent import ChatAgent
from tricobbler.testing._protocols import BadRequest, Json, Protocol, protocol_at
from tricobbler.testing._script import Reply, as_reply


class _Answer(NamedTuple):
    status: int
    headers: Mapping[str, str]
    data: bytes
    length: int
    """What it says that it has. A reply that is cut has less."""


class ScriptedChat:
    """Serves on 127.0.0.1 inside a `with` block, and records what it is sent.

    The script is a list of replies, played in order, or a function from the request's JSON to a reply. A reply is
    text, a dict (sent as JSON text), a `ToolCall` or a list of them, a `Reply`, or such a function. Leaving the block
    raises AssertionError if a request found no reply, or a reply was never used.

    It speaks the protocol that a request's path asks for, and streams if asked to. A function gets `messages` and
    `tools` as chat completions has them, whichever was spoken. Like the real services it refuses a call without a
    result, a result without a call, and thinking that does not fit its signature.

    Attributes:
        requests: The JSON body of each request, as it was sent.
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

    def _answer(self, path: str, request: Json, headers: dict[str, str]) -> _Answer:
        try:
            with self._lock:
                self.requests.append(request)
                self.headers.append(headers)
                protocol = protocol_at(path)(request, len(self.requests))
                asked = protocol.checked()
                if self._always is None and not self._replies:
                    raise AssertionError(f"request {protocol.number} came after the last scripted reply")
                scripted = self._always or self._replies.popleft()
            return _played(as_reply(scripted(asked) if callable(scripted) else scripted), protocol)
        except BadRequest as error:
            return _played(Reply(str(error), status=400), protocol)
        except BaseException as error:
            self._errors.append(error)
            return _played(Reply(f"the script failed: {error!r}", status=400), protocol)


def _played(reply: Reply, protocol: Protocol) -> _Answer:
    body = reply.body
    if body is None and reply.status != 200:
        body = {"error": {"message": reply.content or "scripted failure", **reply.fields}}
    if body is None and protocol.request.get("stream"):
        events = [_event(event) for event in protocol.events(protocol.body(reply))]
        if "choices" in protocol.body(reply):
            events.append("data: [DONE]\n\n")
        data = "".join(events[: (len(events) - 2) // 2] if reply.is_cut else events).encode()
        return _Answer(200, {"Content-Type": "text/event-stream", **reply.headers}, data, len(data))
    data = (
        body.encode() if isinstance(body, str) else json.dumps(protocol.body(reply) if body is None else body).encode()
    )
    headers = {"Content-Type": "application/json", **reply.headers}
    return _Answer(reply.status, headers, data[: len(data) // 2] if reply.is_cut else data, len(data))


def _event(event: Json) -> str:
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {json.dumps(event)}\n\n"


class _Server(ThreadingHTTPServer):
    request_queue_size = 1024
    block_on_close = False
    answer: Callable[[str, Json, dict[str, str]], _Answer]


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
        headers = {name.lower(): value for name, value in self.headers.items()}
        answer = self.server.answer(self.path, json.loads(sent), headers)
        self.send_response(answer.status)
        for name, value in {**answer.headers, "Content-Length": str(answer.length)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer.data)
        self.close_connection = len(answer.data) < answer.length

    def log_message(self, format: str, *args: Any) -> None:
        pass
