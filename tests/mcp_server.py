"""An awkward MCP server for the tests: its tools come one to a page, and some hang, die or say too much."""

import os
import socket
import sys

import anyio
from mcp import stdio_server, types
from mcp.server import Server

ANY = {"type": "object"}
TOOLS = {
    "pid": ANY,
    "dotted.name": ANY,
    "hang": ANY,
    "die": ANY,
    "refuse": ANY,
    "repeat": {
        "type": "object",
        "required": ["text"],
        "properties": {"text": {"type": "string"}, "times": {"type": "integer"}},
    },
}


async def list_tools(_context, params):
    index = int(params.cursor) if params and params.cursor else 0
    name = list(TOOLS)[index]
    cursor = str(index + 1) if index + 1 < len(TOOLS) else None
    return types.ListToolsResult(tools=[types.Tool(name=name, input_schema=TOOLS[name])], next_cursor=cursor)


async def call_tool(_context, params):
    arguments = params.arguments or {}
    if params.name == "hang":
        await anyio.sleep_forever()
    if params.name == "die":
        os._exit(1)
    text = {"pid": str(os.getpid()), "repeat": arguments.get("text", "") * arguments.get("times", 1)}.get(
        params.name, params.name
    )
    return types.CallToolResult(content=[types.TextContent(type="text", text=text)], is_error=params.name == "refuse")


server = Server("awkward", on_list_tools=list_tools, on_call_tool=call_tool)


async def serve_stdio():
    print("starting with", os.environ.get("GIVEN"), os.environ.get("NOT_GIVEN"), file=sys.stderr)
    print("a banner that is not JSON", flush=True)
    async with stdio_server() as (read, write):
        await server.run(read, write, server.create_initialization_options())


def serve_http():
    import uvicorn
    from starlette.responses import Response

    app = server.streamable_http_app()

    async def guarded(scope, receive, send):
        is_refused = scope["type"] == "http" and dict(scope["headers"]).get(b"x-key") != b"the-right-key"
        await (Response(status_code=401) if is_refused else app)(scope, receive, send)

    listener = socket.create_server(("127.0.0.1", 0))
    print(listener.getsockname()[1], flush=True)
    uvicorn.Server(uvicorn.Config(guarded, log_level="error", interface="asgi3")).run([listener])


if __name__ == "__main__":
    serve_http() if sys.argv[1:] == ["http"] else anyio.run(serve_stdio)
