"""`Toolbox`: the tools of one attempt. Chat agents and `runtime.mcp_server()` both call through it."""

import math
import operator
import re
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import anyio
import attrs

from tricobbler._base import limits
from tricobbler._base.conversion import NotData, as_text, shown_text
from tricobbler._base.errors import TricobblerError
from tricobbler._base.failures import describe
from tricobbler._base.media import Media, take_media
from tricobbler._base.plain import parse_json
from tricobbler._base.text import one_line, quote, suggest
from tricobbler._base.values import ErrorInfo
from tricobbler._isolation import calling
from tricobbler._isolation.function import Function
from tricobbler._manifest.access import has_right
from tricobbler._manifest.names import list_sources
from tricobbler._manifest.user_schema import mismatch, sure_mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.link import runtime_of
from tricobbler._runtime.tool_server import ToolReply, ToolSpec
from tricobbler._tools import context_tools, servers, skills, spawn_tool
from tricobbler._tools.context_tools import ContextTools
from tricobbler._tools.signatures import Signature
from tricobbler._tools.skills import Skill

_PAGE_TOOL = ToolSpec(
    "tool_result_page",
    "Read more of a long tool result.",
    {
        "type": "object",
        "properties": {"result": {"type": "integer"}, "offset": {"type": "integer"}},
        "required": ["result", "offset"],
    },
)
RESERVED_NAMES = frozenset({*context_tools.RIGHTS, spawn_tool.NAME, _PAGE_TOOL.name})
Call = tuple[str, Any]
"""A tool's name, and its arguments as they came."""


@attrs.frozen
class PythonTool:
    """One of the user's functions."""

    function: Function
    signature: Signature


@attrs.frozen
class ServerTools:
    """One tool of an outside server or, without `tool`, all of them."""

    server: str
    tool: str | None = None


@attrs.frozen
class Equipment:
    """The tools that a state's attempts get. Which of the context tools they get is up to its accessibility."""

    python: Sequence[PythonTool] = ()
    outside: Sequence[ServerTools] = ()
    skills: Sequence[Skill] = ()
    workers: Mapping[str, str] = attrs.Factory(dict)
    """Each worker agent's description."""


@attrs.frozen
class _Tool:
    spec: ToolSpec
    run: Callable[[Mapping[str, Any]], Awaitable[Any]] | None
    pages_itself: bool = False


def model_name(name: str) -> str:
    """`name` under OpenAI's rule for tool names, which is narrower than MCP's."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", name)[:64] or "tool"


def _argument_problem(spec: ToolSpec, arguments: Any) -> str | None:
    """Why a tool cannot be called with these arguments."""
    if not isinstance(arguments, dict):
        return f"the arguments of {spec.name} must be a JSON object, not {one_line(shown_text(arguments))}"
    problem = sure_mismatch(spec.schema, arguments)
    return f"bad arguments for {spec.name} {problem.full}" if problem else None


def refusal(specs: Mapping[str, ToolSpec], name: str, arguments: Any) -> ToolReply | None:
    """The error reply for a call to a tool that is not on offer, or with arguments that do not fit."""
    if name not in specs:
        return ToolReply(f"Error: there is no tool {quote(name)}; {suggest(name, specs)}", True)
    problem = _argument_problem(specs[name], arguments)
    return ToolReply(f"Error: {problem}", True) if problem else None


def _as_reply(name: str, result: Any) -> ToolReply:
    media: list[Media] = []
    return ToolReply(as_text(take_media(result, name, media), limits.TOOL_RESULT_CHARACTERS + 1), media=media)


def _unquoted(spec: ToolSpec | None, arguments: Any) -> Any:
    """Arguments that a model sent as JSON inside a string are read, if they only fit that way."""
    if spec is None or not isinstance(arguments, dict):
        return arguments
    read = dict(arguments)
    for name, value in arguments.items():
        if isinstance(value, str) and name in spec.schema.get("properties", ()):
            alone = {key: spec.schema[key] for key in ("$defs", "definitions", "properties") if key in spec.schema}
            with suppress(ValueError):
                parsed = parse_json(value)
                if isinstance(parsed, dict | list) and mismatch(alone, {name: value}):
                    read[name] = parsed
    return read


def error_text(error: BaseException) -> str:
    """A tool's failure, for a model."""
    return f"Error: {error if isinstance(error, TricobblerError) else describe(error)}"


class Toolbox:
    """A call never raises: a tool that was not offered, bad arguments and failures all become error replies."""

    def __init__(self, equipment: Equipment, attempt: Attempt) -> None:
        self._equipment, self._attempt = equipment, attempt
        self._tools: dict[str, _Tool] | None = None
        self._servers: dict[str, servers.Server] = {}
        self._listings: list[Mapping[str, object]] = []
        self._long_results: list[str] = []
        self._instructions_logged = ""

    async def _all(self) -> dict[str, _Tool]:
        for wanted in self._equipment.outside:
            if wanted.server not in self._servers:
                self._servers[wanted.server] = await servers.connect(self._attempt, wanted.server)
        listings = [await server.tools() for server in list(self._servers.values())]
        if self._tools is None or any(map(operator.is_not, listings, self._listings)):
            self._tools = self._gather(dict(zip(self._servers, listings)))
            self._listings = listings
        return self._tools

    def _gather(self, listings: Mapping[str, Mapping[str, object]]) -> dict[str, _Tool]:
        attempt, tools = self._attempt, {}
        for name, right in context_tools.RIGHTS.items():
            if has_right(attempt.policy, right):
                run = partial(self._run_context_tool, name)
                tools[name] = _Tool(context_tools.signature(name).spec, run, name == "context_attachment_get")
        if attempt.spawner is not None and attempt.policy.workers:
            tools[spawn_tool.NAME] = _Tool(spawn_tool.spec(attempt.policy.workers, self._equipment.workers), None)
        for python in self._equipment.python:
            tools[python.signature.spec.name] = _Tool(python.signature.spec, partial(self._run_python_tool, python))
        if own_skills := self._equipment.skills:
            read = partial(attempt.services.threads.run, skills.read, own_skills)
            tools[skills.TOOL] = _Tool(skills.spec(own_skills), read)
        outside: dict[tuple[str, str], ToolSpec] = {}
        for wanted in self._equipment.outside:
            for name in listings[wanted.server] if wanted.tool is None else [wanted.tool]:
                if name in listings[wanted.server] or not self._listings:  # One that has gone since is no mistake.
                    outside[wanted.server, name] = self._servers[wanted.server].spec(name)
        plain_names = [model_name(name) for _, name in outside]
        for ((server, _), spec), name in zip(outside.items(), plain_names):
            if name in tools or name in RESERVED_NAMES or plain_names.count(name) > 1:
                name = model_name(f"{server}_{spec.name}")
            while name in tools:
                name = f"{name[:56]}_{len(tools)}"
            run = partial(self._run_server_tool, self._servers[server], spec.name)
            tools[name] = _Tool(attrs.evolve(spec, name=name), run)
        if self._long_results:
            tools[_PAGE_TOOL.name] = _Tool(_PAGE_TOOL, self._run_page_tool, pages_itself=True)
        return tools

    async def _run_context_tool(self, name: str, arguments: Mapping[str, Any]) -> Any:
        method = getattr(ContextTools(self._attempt.view, may_unpickle=True), name)
        return await self._attempt.services.threads.run(
            partial(method, **context_tools.signature(name).convert(arguments))
        )

    async def _run_python_tool(self, tool: PythonTool, arguments: Mapping[str, Any]) -> Any:
        # On Dask a tool could wait for the very place that its caller holds, so it gets a process here.
        where: Any = "local" if self._attempt.policy.isolation == "local" else "process"
        return await calling.call(
            self._attempt, tool.function, tool.signature.convert(arguments), where, is_agent=False
        )

    @staticmethod
    async def _run_server_tool(server: servers.Server, name: str, arguments: Mapping[str, Any]) -> ToolReply:
        return (await server.call(name, arguments)).for_a_model()

    async def _run_page_tool(self, arguments: Mapping[str, Any]) -> str:
        number = int(arguments["result"])
        if not 0 <= number < len(self._long_results):
            raise TricobblerError("that result is no longer held; call its tool again")
        again = f"call {_PAGE_TOOL.name} for result={number}"
        return context_tools.page(self._long_results[number], int(arguments["offset"]), again)

    async def list_tools(self) -> Sequence[ToolSpec]:
        """The tools on offer. Raises AttemptFailed if a server cannot be started."""
        return [tool.spec for tool in (await self._all()).values()]

    async def own_tools(self) -> list[ToolSpec]:
        """Those that its state names, or that come with its workers and skills."""
        return [spec for spec in await self.list_tools() if spec.name not in context_tools.RIGHTS]

    async def instructions(self) -> str:
        """What a model should know before it uses them: what their servers say, and which skills there are."""
        await self._all()
        texts = [
            f"About the tools of the server {quote(name)}:\n{server.instructions}"
            for name, server in self._servers.items()
            if server.instructions
        ]
        if self._equipment.skills:
            texts.append(skills.catalogue(self._equipment.skills))
        text = "\n\n".join(texts)
        if text != self._instructions_logged:  # They are in no transcript, and the record must show what a model got.
            self._instructions_logged = text
            self._attempt.write_log(f"with its tools come these instructions:\n{text}")
        return text

    def context_worth_offering(self, wanted: str | None) -> list[str]:
        """The context tools that could tell a model something new, and the one that is `wanted` by name."""
        attempt, policy = self._attempt, self._attempt.policy
        allowed = [name for name, right in context_tools.RIGHTS.items() if has_right(policy, right)]
        from_list = list_sources(policy)
        list_only = {state for name in from_list & policy.depends_on.keys() for state in policy.depends_on[name].states}
        if all(state in list_only for state in attempt.scope.graph.predecessors(attempt.record.state)):
            return [name for name in allowed if name == wanted]
        # Under `explicit` all that it may open is in its prompt already.
        is_all = policy.accessibility == "all"
        return [name for name in allowed if is_all or name == wanted or context_tools.RIGHTS[name] != "contents"]

    async def call_tool(self, name: str, arguments: Mapping[str, Any]) -> ToolReply:
        """Call one tool."""
        replies: list[ToolReply] = []
        await self.call_all([(name, arguments)], lambda _, reply: replies.append(reply))
        return replies[0]

    async def call_all(self, calls: Sequence[Call], on_reply: Callable[[int, ToolReply], None]) -> None:
        """Run the calls at once, the `spawn_worker` ones as one batch. `on_reply` gets each index as it is answered."""
        tools, began = await self._all(), time.time()
        specs = {name: tool.spec for name, tool in tools.items()}
        calls = [(name, _unquoted(specs.get(name), arguments)) for name, arguments in calls]
        spawns: list[int] = []

        def answer(index: int, reply: ToolReply) -> None:
            name = calls[index][0] if calls[index][0] in tools else "(unknown)"
            self._attempt.write_log(
                f"tool {name}: {'failed' if reply.is_error else 'done'}, {len(reply.text)} characters"
            )
            details = {"tool": name, "start_time": began, "duration": time.time() - began, "failed": reply.is_error}
            self._attempt.emit("tool.finished", details)
            on_reply(index, reply)

        async def run_one(index: int, tool: _Tool) -> None:
            answer(index, await self._reply(tool, calls[index][1]))

        async def run_batch() -> None:
            outcomes = await runtime_of(self._attempt).spawn([spawn_tool.work(calls[index][1]) for index in spawns])
            for index, outcome in zip(spawns, outcomes):
                answer(index, await self._paged(spawn_tool.reply(outcome)))

        async with anyio.create_task_group() as tasks:
            for index, (name, arguments) in enumerate(calls):
                if refused := refusal(specs, name, arguments):
                    answer(index, refused)
                elif tools[name].run is None:
                    spawns.append(index)
                else:
                    tasks.start_soon(run_one, index, tools[name])
            if spawns:
                tasks.start_soon(run_batch)

    async def _reply(self, tool: _Tool, arguments: Mapping[str, Any]) -> ToolReply:
        assert tool.run is not None
        try:
            result = await tool.run(arguments)
            if isinstance(result, ToolReply):
                reply = result
            elif isinstance(result, str):
                reply = ToolReply(result)
            else:  # A large table takes a while.
                reply = await self._attempt.services.threads.run(_as_reply, tool.spec.name, result)
        except BaseException as error:
            if anyio.current_effective_deadline() == -math.inf:
                raise
            if tool.spec.name not in RESERVED_NAMES:
                self._report(tool.spec.name, describe(error))
            reply = ToolReply(self._attempt.services.secrets.mask(error_text(error)), True)
        return reply if tool.pages_itself else await self._paged(reply)

    def _report(self, name: str, error: ErrorInfo) -> None:
        """A model may cover for a tool that is broken, so say so. The message may quote its arguments: not that."""
        if error.type == NotData.__name__:
            warning = f"the tool {quote(name)} returned what a model cannot be shown: {error.message}"
            self._attempt.services.log.warn_once((name, error.type), warning)
        elif frames := re.findall(r'^ +File ".*", line \d+.*$', error.traceback, re.MULTILINE):
            attempt = self._attempt
            attempt.write_log("\n".join([f"tool {name} raised {error.type}", *frames]), "WARNING")
            warning = f"the tool {quote(name)} raised {error.type}; the log of {attempt.label} shows where"
            attempt.services.log.warn_once((name, error.type), warning)

    async def _paged(self, reply: ToolReply) -> ToolReply:
        if len(reply.text) <= limits.PAGE_CHARACTERS:
            return reply
        if len(reply.text) > limits.TOOL_RESULT_CHARACTERS:
            return ToolReply(error_text(servers.too_large("the tool")), True)
        number = self._hold(reply.text)
        return attrs.evolve(reply, text=await self._run_page_tool({"result": number, "offset": 0}))

    def _hold(self, text: str) -> int:
        self._long_results.append(text)
        self._tools = None
        return len(self._long_results) - 1

    def set_aside(self, text: str) -> str:
        """Hold a result that a conversation has no room for. Gives the call that fetches it, less its offset."""
        return f"call {_PAGE_TOOL.name} for result={self._hold(text)}"

    async def count_as_made(self, calls: Sequence[Call]) -> None:
        """These calls were answered before a crash. The workers among them still count as spawned."""
        if self._attempt.spawner is not None and (tool := (await self._all()).get(spawn_tool.NAME)):
            made = [arguments for name, arguments in calls if name == spawn_tool.NAME]
            self._attempt.spawner.count_as_spawned(
                [spawn_tool.work(each) for each in made if not _argument_problem(tool.spec, each)]
            )


def toolbox_of(attempt: Attempt) -> Toolbox:
    """An attempt's tools, with what only the kinds of agent need."""
    assert isinstance(attempt.tools, Toolbox)
    return attempt.tools
