"""An MCP transport over a child process that has a keeper, so the server cannot outlive a killed scheduler."""

import math
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import anyio
from mcp import types
from mcp.client.stdio import get_default_environment
from mcp.shared.message import SessionMessage

from tricobbler._base import limits
from tricobbler._base.failures import AttemptFailed
from tricobbler._isolation import frames
from tricobbler._isolation.child import MessageLines, OutputLog, connect_here, start_child
from tricobbler._runtime.services import Services

_LONGEST_MESSAGE = 4 * limits.TOOL_RESULT_CHARACTERS
_SECONDS_TO_EXIT = 0.5


@asynccontextmanager
async def stdio_transport(
    services: Services,
    argv: Sequence[str],
    env: Mapping[str, str],
    cwd: Path,
    log: OutputLog,
    on_end: Callable[[], None],
) -> AsyncIterator[tuple[Any, Any]]:
    """The streams that `mcp.Client` reads and writes. The server gets a minimal environment, plus `env`."""
    to_client, incoming = anyio.create_memory_object_stream[SessionMessage | Exception](math.inf)
    outgoing, from_client = anyio.create_memory_object_stream[SessionMessage](math.inf)

    def on_line(line: bytes) -> None:
        try:
            message = types.jsonrpc_message_adapter.validate_json(line.decode(errors="replace"), by_name=False)
        except ValueError:
            log.write(b"(a line on stdout was not an MCP message)\n")
            return
        with suppress(anyio.BrokenResourceError, anyio.ClosedResourceError):
            to_client.send_nowait(SessionMessage(message))

    async def write() -> None:
        async for each in from_client:
            child.send(frames.INPUT, each.message.model_dump_json(by_alias=True, exclude_unset=True).encode(), b"\n")

    async def notice_end() -> None:
        try:
            await child.wait()
        except (ValueError, AttemptFailed) as error:
            log.write(f"({error})\n".encode())
        on_end()
        log.flush()
        to_client.close()

    spec = frames.Spec(services.execution.grace, list(argv), str(cwd), {**get_default_environment(), **env})
    on_stdout = MessageLines(on_line, _LONGEST_MESSAGE)
    with to_client, incoming, outgoing, from_client:
        async with (
            start_child(services.resources, partial(connect_here, services.resources), spec, on_stdout, log) as child,
            anyio.create_task_group() as tasks,
        ):
            tasks.start_soon(write)
            tasks.start_soon(notice_end)
            yield incoming, outgoing
            child.send(frames.END_INPUT)
            with anyio.move_on_after(_SECONDS_TO_EXIT):
                await child.ended.wait()
            tasks.cancel_scope.cancel()
