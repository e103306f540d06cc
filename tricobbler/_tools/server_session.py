"""One session with an outside MCP server: starting it, keeping its list of tools current, and why it has failed."""

import math
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any, Literal

import anyio
import mcp
from mcp import types

from tricobbler._base import limits
from tricobbler._base.failures import AttemptFailed, describe, failure
from tricobbler._base.text import count, one_line, quote, span
from tricobbler._isolation.child import OutputLog
from tricobbler._manifest import variables
from tricobbler._runtime.services import Home, Services
from tricobbler._store import layout
from tricobbler._store.logs import Log
from tricobbler._tools.stdio import stdio_transport

_STARTUP_SECONDS = 30.0
_MOST_PAGES = 1000
_LARGEST_EVENT = 4 * limits.TOOL_RESULT_CHARACTERS
_DENIALS = {401: "401 Unauthorized", 403: "403 Forbidden"}


class Session:
    """`argv` is empty for a server that has a URL."""

    def __init__(self, services: Services, home: Home, name: str, argv: list[str]) -> None:
        self._services = services
        self._home = home
        self._name = name
        self._argv = argv
        self._definition = home.mcp_servers[name]
        self._log_name = (
            f"{layout.SERVERS}/{layout.safe_name(f'{home.name}-{name}' if home.name else name)}{layout.LOG}"
        )
        log = Log(str(services.owner.path / self._log_name), services.secrets)
        self._stderr = OutputLog(partial(services.log.guarded, log.write))
        self._calls: set[anyio.Event] = set()
        self._listing = anyio.Lock()
        self._changes = self._changes_listed = 0
        self.client: Any = None
        self.tools: Mapping[str, types.Tool] = {}
        """It is replaced, and never changed, so that a reader can tell whether it has the current one."""
        self.scripts: Mapping[str, str] = {}
        """The digests of the user's scripts that it was started from."""
        self.refusals: list[int] = []
        """The status of each HTTP request that the server has refused."""
        self.is_over = False

    def mark_over(self) -> None:
        """Whoever needs the server next opens a new session."""
        self.is_over = True

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """A session that is replaced is closed only after its calls, each of which must get the server's own answer."""
        self._calls.add(done := anyio.Event())
        try:
            yield
        finally:
            self._calls.remove(done)
            done.set()

    # Starting

    @asynccontextmanager
    async def opened(self) -> AsyncIterator["Session"]:
        """Raises AttemptFailed."""
        with layout.writing(self._services.owner.path):
            (self._services.owner.path / layout.SERVERS).mkdir(0o700, exist_ok=True)
        limit, cause, has_started = self._definition.get("startup_timeout", _STARTUP_SECONDS), "", False
        # Servers from before the version probe may die of it, and are then started again with `initialize` first.
        modes: list[Literal["auto", "legacy"]] = ["auto", "legacy"] if self._argv else ["auto"]
        for mode in ["legacy"] if self._definition.get("type") == "sse" else modes:
            self.is_over, cause = False, ""
            try:
                with anyio.move_on_after(limit) as starting:
                    async with AsyncExitStack() as stack:
                        await self._start(stack, mode)
                        starting.deadline, has_started = math.inf, True
                        yield self
                        for call in list(self._calls):
                            await call.wait()
            except Exception as error:
                cause = one_line(self._services.secrets.mask(str(describe(error))), 300)
            finally:
                self.mark_over()
            if has_started:
                return
            if not cause:
                break
        raise await self._start_failure(f"did not start ({cause})" if cause else f"was not ready within {span(limit)}")

    async def _start(self, stack: AsyncExitStack, mode: str) -> None:
        transport = await (self._stdio() if self._argv else self._http(stack))
        # The SDK's own check of results cannot read ECMAScript's patterns, and its cache would hide a changed list.
        client = mcp.Client(transport, mode=mode, message_handler=self._hear, validate_tool_results=False, cache=None)
        self.client = await stack.enter_async_context(client)
        offered = self.client.server_capabilities.tools
        if offered is not None and offered.list_changed:
            tasks = await stack.enter_async_context(anyio.create_task_group())
            stack.callback(tasks.cancel_scope.cancel)
            tasks.start_soon(self._listen)
        self.tools = await self._list_tools()
        self._services.log.note(f"the MCP server {quote(self._name)} is ready, with {count(len(self.tools), 'tool')}")

    async def _stdio(self) -> Any:
        env = variables.expand_values(self._definition.get("env", {}))
        cwd = self._home.folder / self._definition.get("cwd", "")
        self.scripts = await self._services.threads.run(self._home.scripts.run_by, self._argv, cwd, env.get("PATH"))
        return stdio_transport(self._services, self._argv, env, cwd, self._stderr, self.mark_over)

    async def _http(self, stack: AsyncExitStack) -> Any:
        from mcp.client.sse import sse_client
        from mcp.client.streamable_http import streamable_http_client

        url = variables.expand(self._definition["url"])
        if self._definition.get("type") == "sse":
            return sse_client(url, httpx_client_factory=self._http_client, max_sse_event_size=_LARGEST_EVENT)
        http = await stack.enter_async_context(self._http_client())
        return streamable_http_client(
            url, http_client=http, keep_open_on_network_error=True, max_sse_event_size=_LARGEST_EVENT
        )

    def _http_client(self, headers: object = None, timeout: object = None, auth: object = None) -> Any:
        """The SDK passes its own defaults for these, which the manifest's settings replace."""
        import httpx2

        async def note(response: httpx2.Response) -> None:
            is_optional = response.request.method != "POST" and self._definition.get("type") != "sse"
            if response.is_error and not is_optional:
                self.refusals.append(response.status_code)

        own = {key: text.strip() for key, text in variables.expand_values(self._definition.get("headers", {})).items()}
        return httpx2.AsyncClient(
            headers=own, timeout=httpx2.Timeout(None, connect=10), event_hooks={"response": [note]}
        )

    # Its tools

    async def _hear(self, message: Any) -> None:
        if isinstance(message, types.ToolListChangedNotification):
            self._changes += 1

    async def _listen(self) -> None:
        """From the protocol of 2026-07-28 on, a server tells only those who ask. An older one refuses the asking."""
        with suppress(Exception):
            async with self.client.listen(tools_list_changed=True) as changes:
                async for _ in changes:
                    self._changes += 1

    async def catch_up(self) -> None:
        """List the tools again if the server has said that they changed."""
        if self._changes == self._changes_listed:
            return
        async with self._listing:
            if (changes := self._changes) != self._changes_listed:
                with anyio.fail_after(self._definition.get("startup_timeout", _STARTUP_SECONDS)):
                    self.tools, self._changes_listed = await self._list_tools(), changes

    async def _list_tools(self) -> dict[str, types.Tool]:
        tools: dict[str, types.Tool] = {}
        cursor = None
        for _ in range(_MOST_PAGES):
            listed = await self.client.list_tools(cursor=cursor)
            tools |= {tool.name: tool for tool in listed.tools}
            if not (cursor := listed.next_cursor):
                return tools
        raise RuntimeError(f"its list of tools has more than {_MOST_PAGES} pages")

    # Failures

    def last_words(self) -> str:
        """The end of a stdio server's stderr, and where the rest is, to follow a statement of what went wrong."""
        if not self._argv:
            return ""
        self._stderr.flush()
        said = self._stderr.last_words(self._services.secrets)
        return f"{f', and the server last said: {said}' if said else ''}; see {self._log_name} in the run folder"

    def denial(self, since: int = 0) -> AttemptFailed | None:
        """The failure if one of the refusals, from that one on, was about who is asking."""
        for status in _DENIALS.keys() & self.refusals[since:]:
            what = f"the MCP server {quote(self._name)} answered {_DENIALS[status]}"
            fix = "check its url and headers, which must hold a valid token, since there is no log-in by OAuth"
            return failure("exception", "MCPError", f"{what}; {fix}", "fatal")
        return None

    async def _start_failure(self, what: str) -> AttemptFailed:
        subject = f"the MCP server {quote(self._name)}"
        if denial := self.denial():
            return denial
        if self.refusals and await self._speaks_only_sse():
            message = f"{subject} speaks only the older SSE transport; give it type: sse"
            return failure("exception", "MCPError", message, "fatal", retryable=False)
        if self.refusals:
            what = f"answered with the status {self.refusals[-1]}"
        return failure(
            "exception",
            "MCPError",
            f"{subject} {what}{self.last_words() or '; check its url and headers'}",
            "transient",
        )

    async def _speaks_only_sse(self) -> bool:
        if self._definition.get("type") == "sse" or self.refusals[-1] not in (400, 404, 405):
            return False
        url, wanted = variables.expand(self._definition["url"]), "text/event-stream"
        with suppress(Exception), anyio.move_on_after(5):
            async with self._http_client() as http, http.stream("GET", url, headers={"Accept": wanted}) as response:
                return bool(response.is_success and response.headers.get("content-type", "").startswith(wanted))
        return False
