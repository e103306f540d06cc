"""Outside MCP servers. Each starts once for a run, when it is first needed, and again if it has died."""

import json
import math
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import Any

import anyio
import attrs

from tricobbler._base import limits
from tricobbler._base.conversion import as_text
from tricobbler._base.failures import AttemptFailed, describe, failure
from tricobbler._base.media import IMAGE_TYPES, Media
from tricobbler._base.secrets import looks_secret
from tricobbler._base.text import one_line, quote, span, suggest
from tricobbler._manifest import templates, variables
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.services import Home, Services
from tricobbler._runtime.tool_server import ToolSpec
from tricobbler._store import layout
from tricobbler._store.logs import Log

_STARTUP_SECONDS = 30.0
_CALL_SECONDS = 300.0
_MOST_PAGES = 1000


@attrs.frozen
class ServerResult:
    """What a tool answered: its text, and its structured content if it gave any."""

    text: str
    structured: Any
    media: Sequence[Media] = ()


@attrs.define
class Connection:
    """A live server and its tools."""

    name: str
    call_timeout: float
    client: Any = None
    tools: dict[str, ToolSpec] = attrs.Factory(dict)
    wraps_result: set[str] = attrs.Factory(set)
    scripts: Mapping[str, str] = attrs.Factory(dict)
    """The digests of the user's scripts that it was started from."""
    is_dead: bool = False

    def mark_dead(self) -> None:
        """The next attempt will start the server again."""
        self.is_dead = True

    def spec(self, tool: str) -> ToolSpec:
        """The tool's description. Raises AttemptFailed if the server does not have it."""
        if tool not in self.tools:
            message = f"the MCP server {quote(self.name)} has no tool {quote(tool)}; {suggest(tool, self.tools)}"
            raise failure("exception", "MCPError", message, "fatal", retryable=False)
        return self.tools[tool]

    async def call(self, tool: str, arguments: Mapping[str, Any]) -> ServerResult:
        """Call a tool. Raises AttemptFailed for an error reply too."""
        import mcp

        subject = f"the tool {quote(tool)} of the MCP server {quote(self.name)}"
        try:  # A lone surrogate would end the whole session.
            json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
        except ValueError:
            message = f"the arguments for {subject} hold NaN or broken Unicode; send plain JSON"
            raise failure("exception", "MCPError", message, "prompt_issue") from None
        try:
            with anyio.fail_after(self.call_timeout):
                result = await self.client.call_tool(tool, dict(arguments))
        except TimeoutError:
            message = f"{subject} gave no answer within {span(self.call_timeout)}; raise its call_timeout if it is slow"
            raise failure("timeout", "Timeout", message, "transient") from None
        except Exception as error:
            lost = (
                mcp.ConnectionClosedError,
                mcp.SessionNotFoundError,
                anyio.ClosedResourceError,
                anyio.BrokenResourceError,
            )
            if self.is_dead or isinstance(error, lost):
                self.mark_dead()
                message = f"the connection to {subject} was lost; the next attempt starts the server again"
                raise failure("crash", "MCPError", message, "transient") from None
            raise failure(
                "exception", "MCPError", f"{subject} failed: {one_line(str(error), 500)}", "unknown"
            ) from None
        text = "\n".join(map(_text_of, result.content)) or as_text(result.structured_content or "")
        if len(text) > limits.TOOL_RESULT_CHARACTERS:
            raise too_large(subject)
        if result.is_error:
            raise failure("exception", "ToolError", text or f"{subject} reported an error", "unknown")
        structured = result.structured_content
        if tool in self.wraps_result and isinstance(structured, dict) and structured.keys() == {"result"}:
            structured = structured["result"]
        images = (block for block in result.content if block.type == "image" and block.mime_type in IMAGE_TYPES)
        return ServerResult(
            text, structured, [Media(name=tool, type=each.mime_type, data=each.data) for each in images]
        )


def too_large(subject: str) -> AttemptFailed:
    """The failure for a tool result past the limit."""
    message = f"{subject} returned more than {limits.TOOL_RESULT_CHARACTERS:,} characters; ask it for less"
    return failure("invalid_result", "InvalidResult", message, "prompt_issue")


def _text_of(block: Any) -> str:
    text = getattr(block, "text", None) or getattr(getattr(block, "resource", None), "text", None)
    if text is None and block.type != "text":
        return (
            f"[{block.type} content that is not text: {getattr(block, 'uri', None) or getattr(block, 'mime_type', '')}]"
        )
    return str(text or "")


async def connect(attempt: Attempt, name: str) -> Connection:
    """The run's connection to a server. Start-up has its own time limit, and does not count against the attempt's."""
    home = attempt.scope.home
    argv = _command_for(attempt, home.mcp_servers[name])
    resources, key = attempt.services.resources, (Connection, home, name, *argv)
    opener = partial(_open, attempt.services, home, name, argv)
    with attempt.deadline.queueing():
        connection = await resources.client(key, opener)
        if connection.is_dead:
            resources.discard(key, connection)
            connection = await resources.client(key, opener)
    attempt.note_scripts(connection.scripts)
    return connection


def _command_for(attempt: Attempt, definition: Mapping[str, Any]) -> list[str]:
    """In another file's workflow it may differ by instance, and each command then has a server of its own."""
    if "command" not in definition:
        return []
    named = templates.names_in(definition["command"])
    given = [name for name, origin in attempt.given_names.items() if name in named and origin.kind == "parameter"]
    return command_of(definition, {**attempt.scope.home.parameters, **attempt.read_given(given)})


def as_configured(definition: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a server that bear on what its tools answer. Time limits and keys do not."""
    settings = {key: definition.get(key) for key in ("url", "cwd")}
    if "command" in definition:
        settings["command"] = command_of(definition, parameters)
    for key in ("env", "headers"):
        settings[key] = {name: text for name, text in definition.get(key, {}).items() if not looks_secret(name)}
    return settings


def command_of(definition: Mapping[str, Any], parameters: Mapping[str, Any]) -> list[str]:
    """A stdio server's program and arguments."""
    return [templates.template(text).render(parameters) for text in definition["command"]]


@asynccontextmanager
async def _open(services: Services, home: Home, name: str, argv: list[str]) -> AsyncIterator[Connection]:
    import mcp

    from tricobbler._isolation.child import OutputLog

    definition = home.mcp_servers[name]
    connection = Connection(name, definition.get("call_timeout", _CALL_SECONDS))
    path = (
        services.owner.path
        / layout.SERVERS
        / f"{layout.safe_name(f'{home.name}-{name}' if home.name else name)}{layout.LOG}"
    )
    with layout.writing(path.parent):
        path.parent.mkdir(0o700, exist_ok=True)
    log = OutputLog(partial(services.log.guarded, Log(str(path), services.secrets).write))
    limit, cause, has_started = definition.get("startup_timeout", _STARTUP_SECONDS), "", False
    try:
        with anyio.move_on_after(limit) as starting:
            async with AsyncExitStack() as stack:
                transport = await _transport(services, home, argv, definition, stack, log, connection)
                connection.client = await stack.enter_async_context(mcp.Client(transport))
                await _list_tools(connection)
                starting.deadline, has_started = math.inf, True
                services.log.note(f"the MCP server {quote(name)} is ready, with {len(connection.tools)} tools")
                yield connection
    except Exception as error:
        cause = one_line(str(describe(error)), 300)
    finally:
        connection.mark_dead()
    if not has_started:
        said = f", and last said: {one_line(log.last_line, 300)}" if log.last_line else ""
        what = f"did not start ({cause})" if cause else f"was not ready within {span(limit)}"
        fix = (
            f"see {layout.SERVERS}/{path.name} in the run folder"
            if "command" in definition
            else "check its url and headers"
        )
        raise failure("exception", "MCPError", f"the MCP server {quote(name)} {what}{said}; {fix}", "transient")


async def _transport(
    services: Services,
    home: Home,
    argv: list[str],
    definition: Mapping[str, Any],
    stack: AsyncExitStack,
    log: Any,
    connection: Connection,
) -> Any:
    if "command" in definition:
        from tricobbler._tools.stdio import stdio_transport

        env = variables.expand_values(definition.get("env", {}))
        cwd = home.folder / definition.get("cwd", "")
        connection.scripts = await services.threads.run(home.scripts.run_by, argv, cwd, env.get("PATH"))
        return stdio_transport(services, argv, env, cwd, log, connection.mark_dead)
    import httpx2
    from mcp.client.streamable_http import streamable_http_client

    headers = {key: value.strip() for key, value in variables.expand_values(definition.get("headers", {})).items()}
    http = await stack.enter_async_context(
        httpx2.AsyncClient(headers=headers, timeout=httpx2.Timeout(None, connect=10))
    )
    return streamable_http_client(
        variables.expand(definition["url"]),
        http_client=http,
        keep_open_on_network_error=True,
        max_sse_event_size=4 * limits.TOOL_RESULT_CHARACTERS,
    )


async def _list_tools(connection: Connection) -> None:
    cursor = None
    for _ in range(_MOST_PAGES):
        listed = await connection.client.list_tools(cursor=cursor)
        for tool in listed.tools:
            connection.tools[tool.name] = ToolSpec(tool.name, tool.description or "", tool.input_schema)
            # Python servers wrap a value that is not an object as {"result": value}.
            if (tool.output_schema or {}).get("properties", {}).keys() == {"result"}:
                connection.wraps_result.add(tool.name)
        if not (cursor := listed.next_cursor):
            return
    raise RuntimeError(f"its list of tools has more than {_MOST_PAGES} pages")
