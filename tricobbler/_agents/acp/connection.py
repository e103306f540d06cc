"""JSON-RPC with a coding agent's process.

The types are those of the package `agent-client-protocol`. Its connection is not used: that needs asyncio, and handles
each update in a task of its own, which can reorder an answer. Here every message is dealt with as it arrives.
"""

import itertools
import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import anyio
import pydantic

from tricobbler._base import limits
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.text import one_line
from tricobbler._isolation import frames
from tricobbler._isolation.child import Child, MessageLines, OutputLog, crash
from tricobbler._runtime.attempt import Attempt

Model = TypeVar("Model", bound=pydantic.BaseModel)
Json = dict[str, Any]
_UNKNOWN_METHOD = {"code": -32601, "message": "Method not found"}


class Refused(Exception):
    """The agent has answered a request with an error."""

    def __init__(self, error: Any) -> None:
        fields = error if isinstance(error, dict) else {"message": error}
        super().__init__(" ".join(str(fields[key]) for key in ("message", "data") if fields.get(key)))
        self.code = fields.get("code")


def parsed(kind: type[Model], data: Any) -> Model:
    """A message as its type. Raises AttemptFailed."""
    try:
        return kind.model_validate(data)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        what = f"the coding agent sent a {kind.__name__} that breaks the protocol"
        where = ".".join(map(str, first["loc"]))
        raise failure("exception", "AcpError", f"{what} ({where}: {first['msg']}); upgrade one side", "fatal") from None


def as_json(model: pydantic.BaseModel) -> Json:
    """A message as it is sent."""
    return model.model_dump(mode="json", by_alias=True, exclude_none=True)


class Connection:
    """`handlers` are by method. One for a request returns its result."""

    child: Child

    def __init__(self, attempt: Attempt, handlers: Mapping[str, Callable[[Any], Json | None]]) -> None:
        self._attempt = attempt
        self._handlers = handlers
        self._ids = itertools.count(1)
        self._replies: dict[int, Json | None] = {}
        self._news = anyio.Event()
        self._interruption: Exception | None = None
        self._junk = OutputLog(lambda text: attempt.write_log(f"on stdout, and no message: {text}", "WARNING"))
        self.on_stdout = MessageLines(self._on_line, limits.COMMAND_OUTPUT_BYTES)
        self.on_stderr = OutputLog(attempt.write_log)

    @property
    def is_waiting(self) -> bool:
        """Whether a request has no answer yet, from a process that could still give one."""
        return None in self._replies.values() and not self.child.ended.is_set()

    def _send(self, **message: Any) -> None:
        self.child.send(frames.INPUT, json.dumps({"jsonrpc": "2.0", **message}).encode(), b"\n")

    def notify(self, method: str, params: Json) -> None:
        """Send what needs no answer."""
        self._send(method=method, params=params)

    async def request(self, method: str, params: Json) -> Json:
        """The agent's result. Raises Refused, AttemptFailed if it dies, and whatever a handler has raised."""
        self._replies[number := next(self._ids)] = None
        self._send(id=number, method=method, params=params)
        await self.until(lambda: self._replies[number] is not None or self._interruption is not None)
        if self._interruption is not None:
            raise self._interruption
        if (reply := self._replies.pop(number)) is None:
            raise await self._death()
        if reply.get("error") is not None:
            raise Refused(reply["error"])
        return reply["result"] if isinstance(reply.get("result"), dict) else {}

    async def until(self, condition: Callable[[], bool]) -> None:
        """Wait until something holds, or the process has ended."""
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self._tell_of_the_end)
            while not condition() and not self.child.ended.is_set():
                await self._news.wait()
                self._news = anyio.Event()
            tasks.cancel_scope.cancel()

    async def _tell_of_the_end(self) -> None:
        await self.child.ended.wait()
        self._news.set()

    async def _death(self) -> AttemptFailed:
        try:
            how = crash(await self.child.wait()).error.message.replace("the process", "the coding agent", 1)
        except ValueError as error:
            how = f"the coding agent failed: {error}"
        secrets = self._attempt.services.secrets
        said = self.on_stderr.last_words(secrets) or self._junk.last_words(secrets)
        return failure("crash", "Crash", f"{how}, and last said: {said}" if said else how, "transient")

    def _on_line(self, line: bytes) -> None:
        try:
            message = json.loads(line.decode(errors="replace"))
        except (ValueError, RecursionError):
            message = None
        if not isinstance(message, dict) or "jsonrpc" not in message:
            self._junk.write(line + b"\n")
        elif "method" in message:
            self._handle(message)
        elif type(message.get("id")) is int and message["id"] in self._replies:
            self._replies[message["id"]] = message
            self._news.set()
        elif "error" in message:
            self._attempt.write_log(f"the agent reports: {one_line(str(Refused(message['error'])))}", "WARNING")

    def _handle(self, message: Json) -> None:
        answer: Json = {"error": _UNKNOWN_METHOD}
        if handler := self._handlers.get(str(message["method"])):
            try:
                answer = {"result": handler(message.get("params"))}
            except Exception as error:  # It is ours to deal with, and none of the agent's business.
                self._interruption = self._interruption or error
                self._news.set()
                answer = {"error": {"code": -32603, "message": "Internal error"}}
        if "id" in message:
            self._send(id=message["id"], **answer)
