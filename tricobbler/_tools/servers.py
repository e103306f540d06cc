"""Calls to outside MCP servers. Each starts once for a run, when it is first needed, and again if it has died."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import anyio

from tricobbler._base import limits
from tricobbler._base.failures import AttemptFailed, failure, invalid_result
from tricobbler._base.text import one_line, quote, span, suggest
from tricobbler._manifest import templates
from tricobbler._manifest.user_schema import sure_mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.tool_server import ToolSpec
from tricobbler._tools.server_content import ServerResult
from tricobbler._tools.server_settings import command_of, words_of

if TYPE_CHECKING:
    from tricobbler._tools.server_session import Session

_CALL_SECONDS = 300.0


class _Expired(Exception):
    """The server has forgotten the session, and so has not acted on the call."""


async def connect(attempt: Attempt, name: str) -> "Server":
    """Raises AttemptFailed."""
    return Server(attempt, name, await _session_for(attempt, name))


async def _session_for(attempt: Attempt, name: str) -> "Session":
    """Start-up has its own time limit, and does not count against the attempt's."""
    from tricobbler._tools.server_session import Session

    home, resources = attempt.scope.home, attempt.services.resources
    argv = _command_for(attempt, home.mcp_servers[name])
    key = (Session, home, name, *argv)

    async def shared() -> Session:
        return await resources.client(key, lambda: Session(attempt.services, home, name, argv).opened())

    with attempt.deadline.queueing():
        session = await shared()
        if session.is_over:
            resources.discard(key, session)
            session = await shared()
    attempt.note_scripts(session.scripts)
    return session


def _command_for(attempt: Attempt, definition: Mapping[str, Any]) -> list[str]:
    """In another file's workflow it may differ by instance, and each command then has a server of its own."""
    if "command" not in definition:
        return []
    named = templates.names_in(words_of(definition))
    given = [name for name, origin in attempt.given_names.items() if name in named and origin.kind == "parameter"]
    return command_of(definition, {**attempt.scope.home.parameters, **attempt.read_given(given)})


class Server:
    """One server, as one attempt has it. It outlasts an HTTP session, but not a stdio server's process."""

    def __init__(self, attempt: Attempt, name: str, session: "Session") -> None:
        self.name = name
        self._attempt = attempt
        self._session = session
        self._definition = attempt.scope.home.mcp_servers[name]

    @property
    def instructions(self) -> str:
        """What the server wants a model to know."""
        return str(self._session.client.instructions or "").strip()

    async def tools(self) -> Mapping[str, object]:
        """Its tools by name. The same object comes back for as long as they are unchanged."""
        with suppress(Exception):  # The old list serves until a call shows what is wrong.
            await self._session.catch_up()
        return self._session.tools

    def spec(self, tool: str) -> ToolSpec:
        """The tool's description. Raises AttemptFailed if the server does not have it."""
        tools = self._session.tools
        if tool not in tools:
            message = f"the MCP server {quote(self.name)} has no tool {quote(tool)}; {suggest(tool, tools)}"
            raise failure("exception", "MCPError", message, "fatal", retryable=False)
        return ToolSpec(tool, tools[tool].description or "", tools[tool].input_schema)

    async def call(self, tool: str, arguments: Mapping[str, Any]) -> ServerResult:
        """Call a tool. Raises AttemptFailed for an error reply too."""
        subject = f"the tool {quote(tool)} of the MCP server {quote(self.name)}"
        try:  # A lone surrogate would end the whole session.
            json.dumps(arguments, ensure_ascii=False, allow_nan=False).encode()
        except ValueError:
            message = f"the arguments for {subject} hold NaN or broken Unicode; send plain JSON"
            raise failure("exception", "MCPError", message, "prompt_issue") from None
        declared = getattr(self._session.tools.get(tool), "output_schema", None) or {}
        reply = await self._send_renewing(subject, tool, arguments)
        result = ServerResult.of(reply, tool, is_wrapped=declared.get("properties", {}).keys() == {"result"})
        if len(result.text) > limits.TOOL_RESULT_CHARACTERS:
            raise too_large(subject)
        if reply.is_error:
            raise failure("exception", "ToolError", result.text or f"{subject} reported an error", "unknown")
        if declared and (problem := sure_mismatch(declared, reply.structured_content)):
            raise invalid_result(f"{subject} broke its own output schema: {problem.discreet}", result.text)
        return result

    async def _send_renewing(self, subject: str, tool: str, arguments: Mapping[str, Any]) -> Any:
        for _ in range(2):
            if self._session.is_over and "url" in self._definition:
                self._session = await _session_for(self._attempt, self.name)
            try:
                return await self._send(self._session, subject, tool, arguments)
            except _Expired:
                self._attempt.write_log(f"the session with the MCP server {quote(self.name)} has expired")
        what = f"the MCP server {quote(self.name)} forgot a new session at once"
        raise failure("exception", "MCPError", f"{what}; if it has replicas, they must share sessions", "transient")

    async def _send(self, session: "Session", subject: str, tool: str, arguments: Mapping[str, Any]) -> Any:
        import mcp

        limit, earlier = self._definition.get("call_timeout", _CALL_SECONDS), len(session.refusals)
        try:
            with session.in_use(), anyio.fail_after(limit):
                return await session.client.call_tool(tool, dict(arguments))
        except TimeoutError:
            message = f"{subject} gave no answer within {span(limit)}; raise its call_timeout if it is slow"
            raise failure("timeout", "Timeout", message, "transient") from None
        except Exception as error:
            # The protocol asks for a 404, but many servers answer an unknown session with a 400.
            is_unknown = 400 in session.refusals[earlier:] and "session" in str(error).lower()
            if is_unknown or isinstance(error, mcp.SessionNotFoundError):
                session.mark_over()
                raise _Expired from None
            if denial := session.denial(earlier):
                raise denial from None
            lost = (mcp.ConnectionClosedError, anyio.ClosedResourceError, anyio.BrokenResourceError)
            if session.is_over or isinstance(error, lost):
                session.mark_over()
                words = session.last_words() or "; the next call connects again"
                raise failure(
                    "crash", "MCPError", f"the connection to {subject} was lost{words}", "transient"
                ) from None
            message = f"{subject} failed: {one_line(str(error), 500)}"
            raise failure("exception", "MCPError", message, "unknown") from None


def too_large(subject: str) -> AttemptFailed:
    """The failure for a tool result past the limit."""
    message = f"{subject} returned more than {limits.TOOL_RESULT_CHARACTERS:,} characters; ask it for less"
    return failure("invalid_result", "InvalidResult", message, "prompt_issue")
