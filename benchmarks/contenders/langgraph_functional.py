"""LangGraph's functional API."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Any

from langgraph.func import entrypoint, task

from contenders.langgraph_saver import CONFIG, checkpointer
from harness.clock import Clock, expect


@task
async def step(item: int) -> int:
    return item + 1


async def one_by_one(size: int) -> int:
    value = 0
    for _ in range(size):
        value = await step(value)
    return value


async def all_at_once(size: int) -> list[int]:
    return await asyncio.gather(*(step(item) for item in range(size)))


async def _run(function: Callable[[int], Any], size: int, folder: Path, clock: Clock, saves: bool) -> Any:
    async with checkpointer(folder, saves) as saver:
        workflow = entrypoint(checkpointer=saver)(function)
        with clock:
            return await workflow.ainvoke(size, CONFIG)


async def chain(size: int, folder: Path, clock: Clock, saves: bool = False) -> None:
    expect(await _run(one_by_one, size, folder, clock, saves), size)


async def fan_out(size: int, folder: Path, clock: Clock, saves: bool = False) -> None:
    expect(await _run(all_at_once, size, folder, clock, saves), list(range(1, size + 1)))
