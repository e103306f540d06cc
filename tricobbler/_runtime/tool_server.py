"""Any source of tools, as a real MCP server. `mcp` is imported on first use."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import attrs

from tricobbler._base.media import PDF, Media
from tricobbler._base.version import __version__

if TYPE_CHECKING:
    from mcp.server import Server

ATTEMPTS_SERVER = "tricobbler-attempt"


@attrs.frozen
class ToolSpec:
    """A tool as a model is told about it."""

    name: str
    description: str
    schema: Mapping[str, Any]


@attrs.frozen
class ToolReply:
    """A tool's answer, or why there is none."""

    text: str
    is_error: bool = False
    media: Sequence[Media] = ()


class ToolSource(Protocol):
    """Tools to list and call. A call that fails gives an error reply and does not raise."""

    async def list_tools(self) -> Sequence[ToolSpec]: ...

    async def call_tool(self, name: str, arguments: Mapping[str, Any]) -> ToolReply: ...


def make_server(name: str, source: ToolSource, instructions: str | None = None) -> "Server[Any]":
    """A server that `mcp.Client` accepts, in process or over any transport."""
    from mcp import types
    from mcp.server import Server

    async def list_tools(_context: Any, _params: Any) -> types.ListToolsResult:
        specs = await source.list_tools()
        tools = [
            types.Tool(name=spec.name, description=spec.description, input_schema=dict(spec.schema)) for spec in specs
        ]
        return types.ListToolsResult(tools=tools)

    async def call_tool(_context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        reply = await source.call_tool(params.name, params.arguments or {})
        text = reply.text.encode(errors="backslashreplace").decode()  # A lone surrogate would end the session.
        content: list[types.ContentBlock] = [types.TextContent(type="text", text=text)]
        for media in reply.media:
            if media["type"] == PDF:
                blob = types.BlobResourceContents(uri="tricobbler:result.pdf", mime_type=PDF, blob=media["data"])
                content.append(types.EmbeddedResource(type="resource", resource=blob))
            else:
                content.append(types.ImageContent(type="image", data=media["data"], mime_type=media["type"]))
        return types.CallToolResult(content=content, is_error=reply.is_error)

    return Server(
        name, version=__version__, instructions=instructions, on_list_tools=list_tools, on_call_tool=call_tool
    )
