"""One attempt's process of a coding agent, and the session in it, from the start to the end of its whole tree."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import anyio
import attrs
from acp import schema

from tricobbler._agents.acp.connection import Connection, Json, Refused, as_json, parsed
from tricobbler._agents.acp.turns import SERVER_NAME, Turn
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.media import PDF, Media
from tricobbler._base.text import listing, one_line, quote, span, suggest
from tricobbler._base.values import ErrorInfo
from tricobbler._base.version import __version__
from tricobbler._isolation import frames
from tricobbler._isolation.processes import start_process
from tricobbler._runtime.attempt import Attempt
from tricobbler._store.lines import UsageLine
from tricobbler._tools.loopback import Access, serve_tools
from tricobbler._tools.toolbox import toolbox_of

_VERSION = 1
_WANTS_LOG_IN = -32000
_STARTUP_SECONDS = 120.0
"""For its first answer. `npx` may have to download it."""
_SECONDS_TO_OBEY = 2.0
"""For a cancellation, and again for the end of its input. Never more than the run's `grace`."""


@attrs.frozen
class Launch:
    """An agent's settings, rendered for one attempt. `model` may be empty."""

    argv: list[str]
    cwd: Path
    env: Mapping[str, str]
    model: str


def _unusable(message: str, halts_list: bool = False) -> AttemptFailed:
    return AttemptFailed(
        ErrorInfo("exception", "AcpError", message, "", "fatal"), retryable=False, halts_list=halts_list
    )


class Session:
    """Get one from `started`, and then `open` it. `dollars` is what it has cost so far, by the agent's word."""

    def __init__(self, attempt: Attempt, launch: Launch) -> None:
        self._attempt = attempt
        self._launch = launch
        handlers = {"session/update": self._on_update, "session/request_permission": self._on_permission}
        self._connection = Connection(attempt, handlers)
        self._greeting = schema.InitializeResponse(protocol_version=_VERSION)
        self._turn: Turn | None = None
        self._is_billed = False
        self.access: Access | None = None
        self.id = ""
        self.dollars = 0.0

    @classmethod
    @asynccontextmanager
    async def started(cls, attempt: Attempt, launch: Launch) -> AsyncIterator["Session"]:
        """When the block is left, every process that the agent has started is gone."""
        session = cls(attempt, launch)
        connection = session._connection
        async with AsyncExitStack() as stack:
            stack.callback(connection.on_stderr.flush)
            if await attempt.tools.list_tools():
                session.access = await stack.enter_async_context(serve_tools(attempt))
            sinks = connection.on_stdout, connection.on_stderr
            starting = start_process(
                attempt, "process", *sinks, argv=launch.argv, env=launch.env, cwd=launch.cwd, spares_daemons=False
            )
            connection.child = await stack.enter_async_context(starting)
            stack.push_async_callback(session._take_leave)
            await session._greet()
            yield session

    async def _take_leave(self) -> None:
        """Its commands run in sessions of their own, and only the agent can end them in good order."""
        connection, patience = self._connection, min(_SECONDS_TO_OBEY, self._attempt.services.execution.grace)
        with anyio.CancelScope(shield=True):
            if self._turn is not None:
                self._turn.is_cancelled = True
                connection.notify("session/cancel", as_json(schema.CancelNotification(session_id=self.id)))
                with anyio.move_on_after(patience):
                    await connection.until(lambda: not connection.is_waiting)
                self._turn.save_open_calls()
            connection.child.send(frames.END_INPUT)
            with anyio.move_on_after(patience):
                await connection.child.ended.wait()

    async def _request(self, method: str, params: Json) -> Json:
        try:
            return await self._connection.request(method, params)
        except Refused as refusal:
            raise self._failure_for(method, refusal) from None

    def _failure_for(self, method: str, refusal: Refused) -> AttemptFailed:
        said = one_line(self._attempt.services.secrets.mask(str(refusal)), 1000)
        if refusal.code != _WANTS_LOG_IN:
            return failure("exception", "AcpError", f"the coding agent failed at {method}: {said}", "unknown")
        ways = [one_line(way.description or way.name) for way in self._greeting.auth_methods or ()]
        fix = "log in with its own command line, or give it a key in env"
        offer = f" (it offers {listing(ways)})" if ways else ""
        return _unusable(f"the coding agent wants a log-in ({said}); {fix}{offer}", halts_list=True)

    async def _greet(self) -> None:
        client = schema.Implementation(name="tricobbler", version=__version__)
        greeting = schema.InitializeRequest(protocol_version=_VERSION, client_info=client)
        with anyio.move_on_after(_STARTUP_SECONDS) as waiting:
            self._greeting = parsed(schema.InitializeResponse, await self._request("initialize", as_json(greeting)))
        if waiting.cancelled_caught:
            what = f"the coding agent did not answer within {span(_STARTUP_SECONDS)}"
            raise _unusable(f"{what}; see that its command starts it for ACP, as `opencode acp` does")
        if (version := self._greeting.protocol_version) != _VERSION:
            raise _unusable(f"the coding agent speaks version {version} of ACP, and not {_VERSION}; upgrade one side")
        if not self._can("mcp_capabilities", "http"):
            self.access = None
            if await toolbox_of(self._attempt).own_tools():
                what = "the coding agent takes no MCP server over HTTP, so it cannot have its state's tools"
                raise _unusable(f"{what}; remove the state's resources and workers, or use another agent")

    def _can(self, *path: str) -> bool:
        found: Any = self._greeting.agent_capabilities
        for name in path:
            found = getattr(found, name, None)
        return found is not None and found is not False

    # The session

    @property
    def can_fork(self) -> bool:
        """Whether the agent can copy a session."""
        return self._can("session_capabilities", "fork")

    async def open(self) -> None:
        """Begin a session."""
        reply = await self._request("session/new", self._place())
        self.id = parsed(schema.NewSessionResponse, reply).session_id
        await self._choose_model(reply)

    async def reopen(self, id: str, dollars: float, as_copy: bool) -> bool:
        """Go on in an earlier session, or in a copy of it. False if the agent cannot."""
        ways = {
            "session/resume": self._can("session_capabilities", "resume"),
            "session/load": self._can("load_session"),
        }
        method = "session/fork" if as_copy else next((name for name, can in ways.items() if can), None)
        if method is None:
            return False
        self.dollars = dollars
        try:
            reply = await self._connection.request(method, self._place() | {"sessionId": id})
        except Refused as refusal:
            self._attempt.write_log(f"the agent cannot go on in its session: {one_line(str(refusal))}", "WARNING")
            self.dollars = 0
            return False
        self.id = parsed(schema.ForkSessionResponse, reply).session_id if as_copy else id
        await self._choose_model(reply)
        return True

    def _place(self) -> Json:
        servers: list[Any] = []
        if self.access is not None:
            header = schema.HttpHeader(name="Authorization", value=f"Bearer {self.access.token}")
            servers.append(schema.HttpMcpServer(type="http", name=SERVER_NAME, url=self.access.url, headers=[header]))
        return as_json(schema.NewSessionRequest(cwd=str(self._launch.cwd), mcp_servers=servers))

    async def _choose_model(self, reply: Json) -> None:
        if not (wanted := self._launch.model):
            return
        option, offered = _models_in(reply)
        if not offered:
            what = f"the coding agent offers no choice of model, so it cannot be held to {quote(wanted)}"
            raise _unusable(f"{what}; remove model, and choose it in the agent's own settings")
        if wanted not in offered:
            raise _unusable(f"the coding agent does not offer the model {quote(wanted)}; {suggest(wanted, offered)}")
        if option is None:
            await self._request("session/set_model", {"sessionId": self.id, "modelId": wanted})
        elif option.current_value != wanted:
            choice = schema.SetSessionConfigOptionSelectRequest(session_id=self.id, config_id=option.id, value=wanted)
            now = _models_in(await self._request("session/set_config_option", as_json(choice)))[0]
            if now is not None and now.current_value != wanted:
                raise _unusable(f"the coding agent keeps to {quote(now.current_value)}; see its own settings")

    # A turn

    async def ask(self, text: str, media: Sequence[Media], turn: Turn) -> str:
        """The answer to a prompt. Raises AttemptFailed, or BudgetSpent."""
        blocks = [schema.TextContentBlock(type="text", text=text), *map(self._block_for, media)]
        self._turn, self._is_billed = turn, False
        try:
            reply = await self._request(
                "session/prompt", as_json(schema.PromptRequest(session_id=self.id, prompt=blocks))
            )
        finally:
            if not self._is_billed:
                self._attempt.append(UsageLine(id=self._attempt.record.execution_id, estimate=len(text) // 4))
        self._turn = None
        turn.save_open_calls()
        if not self._is_billed and self._attempt.services.execution.max_cost is not None:
            self._attempt.warn("the coding agent reports no cost in dollars, so max_cost does not count its work")
        answer = turn.answer(reply.get("stopReason"))
        return answer.replace(self.access.token, "***") if self.access else answer

    def _block_for(self, media: Media) -> Any:
        if media["type"] != PDF and self._can("prompt_capabilities", "image"):
            return schema.ImageContentBlock(type="image", data=media["data"], mime_type=media["type"])
        if media["type"] == PDF and self._can("prompt_capabilities", "embedded_context"):
            blob = schema.BlobResourceContents(uri="tricobbler:attached.pdf", mime_type=PDF, blob=media["data"])
            return schema.EmbeddedResourceContentBlock(type="resource", resource=blob)
        raise _unusable(f"the coding agent cannot be shown {quote(media['name'])}; name its path in the prompt instead")

    def _on_update(self, params: Any) -> None:
        """Outside a turn the updates are a loaded session's past. Those of other sessions are a subagent's."""
        update = params.get("update") if isinstance(params, dict) else None
        if self._turn is None or not isinstance(update, dict) or params.get("sessionId") != self.id:
            return
        if update.get("sessionUpdate") == "usage_update":
            self._on_usage(parsed(schema.UsageUpdate, update))
        else:
            self._turn.on_update(update)

    def _on_usage(self, usage: schema.UsageUpdate) -> None:
        """Only the cost is taken. Agents differ on which of a turn's requests their counts of tokens cover."""
        if usage.cost is None or usage.cost.currency.upper() != "USD" or not 0 <= usage.cost.amount < 1e9:
            return
        total = usage.cost.amount
        more = total - self.dollars if total >= self.dollars else total  # Some begin at 0 again in a new process.
        if more or not self._is_billed:
            id = self._attempt.record.execution_id
            self._attempt.append(UsageLine(id=id, estimate=usage.used, cost=more, is_billed=True))
        self.dollars, self._is_billed = total, True

    def _on_permission(self, params: Any) -> Json:
        chosen = self._turn.permission(parsed(schema.RequestPermissionRequest, params)) if self._turn else None
        return {"outcome": {"outcome": "cancelled"} if chosen is None else {"outcome": "selected", "optionId": chosen}}


def _models_in(reply: Json) -> tuple[schema.SessionConfigOptionSelect | None, list[str]]:
    """The session's setting for its model, and the choices. Older agents have only `models`, and no such setting."""
    for option in parsed(schema.ResumeSessionResponse, reply).config_options or ():
        if option.type == "select" and "model" in (option.category, option.id):
            choices = [each for group in option.options for each in getattr(group, "options", [group])]
            return option, [choice.value for choice in choices]
    with suppress(LookupError, TypeError):
        return None, [str(model["modelId"]) for model in reply["models"]["availableModels"]]
    return None, []
