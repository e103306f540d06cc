"""LangGraph's checkpointer, for both of its APIs.

AsyncSqliteSaver uses WAL and leaves `synchronous` at SQLite's default, FULL, so each commit syncs. With the default
`durability="async"` the commits go on in the background, and a step does not wait for those of the one before it.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from harness.clock import expect

CONFIG = {"configurable": {"thread_id": "benchmark"}, "recursion_limit": 1_000_000}


@asynccontextmanager
async def checkpointer(folder: Path, saves: bool) -> AsyncIterator[Any]:
    """A saver with its tables made, or None."""
    if not saves:
        yield None
        return
    from langgraph.checkpoint.sqlite.aio import AsyncSqliteSaver

    async with AsyncSqliteSaver.from_conn_string(str(folder / "langgraph.sqlite")) as saver:
        await saver.setup()
        yield saver
        expect(await saver.aget(CONFIG) is not None, True)
