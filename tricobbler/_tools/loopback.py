"""Attempts' MCP servers over HTTP on 127.0.0.1, each behind a token that dies with its attempt."""

import asyncio
import hashlib
import secrets
import socket
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import anyio
import attrs

from tricobbler._base.secrets import TOKEN_PREFIX
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.link import LocalLink
from tricobbler._runtime.resources import Resources
from tricobbler._runtime.tool_server import ATTEMPTS_SERVER, make_server


@attrs.define
class Access:
    """How a program reaches one attempt's tools."""

    attempt: Attempt
    url: str
    token: str
    instructions: str
    was_used: bool = False


class _Endpoint:
    """An ASGI app. Tokens are looked up by their hash, so the time that takes tells nothing about them."""

    def __init__(self, port: int) -> None:
        self.url = f"http://127.0.0.1:{port}/mcp"
        self.granted: dict[bytes, Access] = {}

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
        from mcp.server.transport_security import TransportSecuritySettings
        from starlette.responses import PlainTextResponse

        scheme, _, token = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        access = self.granted.get(hashlib.sha256(token).digest()) if scheme.lower() == b"bearer" else None
        if access is None:
            refusal = PlainTextResponse(
                "The token is wrong, or its attempt is over.", 401, {"WWW-Authenticate": "Bearer"}
            )
            return await refusal(scope, receive, send)
        if scope["method"] != "POST":
            return await PlainTextResponse("Use POST.", 405, {"Allow": "POST"})(scope, receive, send)
        hosts = ["127.0.0.1:*", "localhost:*"]
        checks = TransportSecuritySettings(allowed_hosts=hosts, allowed_origins=[f"http://{host}" for host in hosts])
        # No sessions, so that every request has to show a live token.
        server = make_server(ATTEMPTS_SERVER, LocalLink(access.attempt), access.instructions or None)
        manager = StreamableHTTPSessionManager(server, json_response=True, stateless=True, security_settings=checks)
        access.was_used = True
        async with manager.run():
            await manager.handle_request(scope, receive, send)
        return None


@asynccontextmanager
async def _open_endpoint(resources: Resources) -> AsyncIterator[_Endpoint]:
    import uvicorn

    with socket.create_server(("127.0.0.1", 0)) as listener:
        endpoint = _Endpoint(listener.getsockname()[1])
        config = uvicorn.Config(
            endpoint, lifespan="off", ws="none", log_config=None, access_log=False, interface="asgi3"
        )
        server = uvicorn.Server(config)
        # A thread with a loop of its own, because uvicorn needs asyncio and the run may be on trio.
        thread = threading.Thread(
            target=lambda: asyncio.run(server.serve([listener])), name="tricobbler-mcp", daemon=True
        )
        thread.start()
        try:
            yield endpoint
        finally:
            server.should_exit = server.force_exit = True
            with anyio.CancelScope(shield=True):
                await resources.threads.run(thread.join, 5)


@asynccontextmanager
async def serve_tools(attempt: Attempt, instructions: str = "") -> AsyncIterator[Access]:
    """Serve the attempt's tools inside the block. `instructions` go to whoever connects."""
    resources, token = attempt.services.resources, TOKEN_PREFIX + secrets.token_hex(24)
    await attempt.tools.list_tools()  # A server that cannot start should fail the attempt, not the program's request.
    endpoint = await resources.client(_Endpoint, partial(_open_endpoint, resources))
    key = hashlib.sha256(token.encode()).digest()
    endpoint.granted[key] = Access(attempt, endpoint.url, token, instructions)
    try:
        yield endpoint.granted[key]
    finally:
        del endpoint.granted[key]
