"""The server: who gets in, and what each address gives."""

import json
import secrets
import socket
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import uvicorn
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams
from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse, Response
from starlette.types import Receive, Scope, Send

from tricobbler._base import limits
from tricobbler._base.errors import TricobblerError, UsageError
from tricobbler._base.plain import parse_json
from tricobbler._base.text import printable
from tricobbler._report.comparing import compare
from tricobbler._report.page import Kind, page
from tricobbler._ui.confined import ConfinedFolder
from tricobbler._ui.feed import Feed
from tricobbler._ui.listing import Listing

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_FIRST_RUNS = 50
_FEEDS_KEPT = 4
_LONGEST_ANSWER = limits.MIB


def _response(text: str, kind: str, status: int = 200) -> Response:
    return Response(text.encode(errors="backslashreplace"), status, _HEADERS, kind)


def _json(data: Any, status: int = 200) -> Response:
    return _response(json.dumps(data, separators=(",", ":")), "application/json", status)


def _number(query: QueryParams, name: str, default: int) -> int:
    text = query.get(name, "")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else default


def _all_printable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _all_printable(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_all_printable(inner) for inner in value]
    return printable(value) if isinstance(value, str) else value


class App:
    """An ASGI app. The token is in each address, and in no cookie: a browser sends those to every port of a host."""

    def __init__(self, store: Path, port: int) -> None:
        self._store = store
        self._hosts = (f"127.0.0.1:{port}", f"localhost:{port}")
        self._token = secrets.token_urlsafe(24)
        self._ticket: str | None = secrets.token_urlsafe(24)
        self._listing = Listing(store)
        self._feed: Callable[[str], Feed] = lru_cache(_FEEDS_KEPT)(lambda run_id: Feed(store, run_id))
        self.address = f"http://{self._hosts[0]}/?token={self._token}"
        self.address_for_once = f"http://{self._hosts[0]}/?ticket={self._ticket}"
        """For a browser's command line, which every user of the machine can read."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            response = self._refusal(request) or await self._answer(request)
        except ClientDisconnect:
            return
        await response(scope, receive, send)

    def _refusal(self, request: Request) -> Response | None:
        host, query = request.headers.get("host"), request.query_params
        if host not in self._hosts or request.headers.get("origin", f"http://{host}") != f"http://{host}":
            return _response(f"This server answers only to its own pages, at {self._hosts[0]}.", "text/plain", 403)
        if self._ticket is not None and secrets.compare_digest(query.get("ticket", "").encode(), self._ticket.encode()):
            self._ticket = None
            return RedirectResponse(self.address, 303, _HEADERS)
        if not secrets.compare_digest(query.get("token", "").encode(), self._token.encode()):
            return _response("Open the address that `tricobbler ui` has printed, with its token.", "text/plain", 401)
        return None

    async def _answer(self, request: Request) -> Response:
        route = request.method, request.scope["path"]
        try:
            if route == ("POST", "/answer"):
                return await run_in_threadpool(self._store_answer, request.query_params, await _body_of(request))
            if route == ("GET", "/"):
                return _response(await run_in_threadpool(self._page, request.query_params), "text/html")
            if route in (("GET", "/runs"), ("GET", "/changes"), ("GET", "/contents")):
                return await run_in_threadpool(self._data, route[1], request.query_params)
        except (TricobblerError, OSError) as error:
            status = 404 if isinstance(error, UsageError) else 409
            return _response(printable(str(error)), "text/plain", status)
        return _response("There is nothing at this address.", "text/plain", 404)

    def _page(self, query: QueryParams) -> str:
        kind: Kind
        if "run" in query and "against" in query:
            folders = [ConfinedFolder(self._store, query[name]) for name in ("against", "run")]
            for folder in folders:
                folder.check()
            kind, data = "comparison", _all_printable(compare(folders[0], folders[1]))
        elif "run" in query:
            kind, data = "run", self._feed(query["run"]).since("", 0)
        else:
            kind, data = "runs", self._listing.newest(_FIRST_RUNS)
        return page(kind, data)

    def _data(self, path: str, query: QueryParams) -> Response:
        if path == "/runs":
            return _json(self._listing.newest(_number(query, "most", _FIRST_RUNS)))
        feed = self._feed(query.get("run", ""))
        if path == "/changes":
            return _json(feed.since(query.get("edition", ""), _number(query, "revision", 0)))
        return _json(feed.contents(query.get("attempt", ""), query.get("seen", "")))

    def _store_answer(self, query: QueryParams, body: bytes) -> Response:
        """A refused answer is an ordinary outcome, which the form shows."""
        try:
            if len(body) > _LONGEST_ANSWER:
                raise UsageError(f"the answer is over {_LONGEST_ANSWER // limits.MIB} MiB; give the path of a file")
            self._feed(query.get("run", "")).answer(query.get("state", ""), query.get("mark", ""), parse_json(body))
        except ValueError as error:
            return _json({"refusal": f"the answer is not JSON ({error})"})
        except UsageError as error:
            return _json({"refusal": printable(str(error))})
        return _json({})


async def _body_of(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _LONGEST_ANSWER:
            break
    return body


def serve(app: App, listener: socket.socket) -> None:
    """Until Ctrl-C or SIGTERM."""
    settings: dict[str, Any] = {"lifespan": "off", "ws": "none", "access_log": False, "proxy_headers": False}
    config = uvicorn.Config(app, interface="asgi3", log_level="error", timeout_graceful_shutdown=1, **settings)
    uvicorn.Server(config).run([listener])
