"""DBOS on SQLite, its default database. For production its docs advise Postgres.

It keeps SQLite's defaults, a rollback journal and `synchronous=FULL`, and commits each step before the step returns.
The fan-out gathers steps in one workflow, which writes less than a queue of child workflows does.
"""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dbos import DBOS, SetWorkflowID

from harness.clock import Clock, expect


@DBOS.step()
async def step(item: int) -> int:
    return item + 1


@DBOS.workflow()
async def one_by_one(size: int) -> int:
    value = 0
    for _ in range(size):
        value = await step(value)
    return value


@DBOS.workflow()
async def all_at_once(size: int) -> list[int]:
    return await asyncio.gather(*(step(item) for item in range(size)))


def _run(workflow: Callable[[int], Any], size: int, folder: Path, clock: Clock) -> Any:
    async def timed() -> Any:
        with SetWorkflowID("benchmark"), clock:
            answer = await workflow(size)
        expect(len(await DBOS.list_workflow_steps_async("benchmark")), size)
        return answer

    url = f"sqlite:///{folder}/dbos.sqlite"
    DBOS(config={"name": "benchmark", "system_database_url": url, "enable_otlp": False, "log_level": "WARNING"})
    DBOS.launch()
    try:
        return asyncio.run(timed())
    finally:
        DBOS.destroy()


def chain(size: int, folder: Path, clock: Clock) -> None:
    expect(_run(one_by_one, size, folder, clock), size)


def fan_out(size: int, folder: Path, clock: Clock) -> None:
    expect(_run(all_at_once, size, folder, clock), list(range(1, size + 1)))
