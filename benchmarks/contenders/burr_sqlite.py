"""Burr with its async SQLite persister, and no tracker.

It keeps SQLite's defaults, a rollback journal and `synchronous=FULL`, and commits after each action. The branches of
a fan-out share one connection, so those that end together share one commit.
"""

from collections.abc import AsyncIterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from burr.core import ApplicationBuilder, State, action
from burr.core.parallelism import MapStates
from burr.integrations.persisters.b_aiosqlite import AsyncSQLitePersister

from harness.clock import Clock, expect


@action(reads=["value"], writes=["value"])
async def step(state: State) -> State:
    return state.update(value=state["value"] + 1)


class FanOut(MapStates):
    """Turns the number in `value` into a list of that many results."""

    def action(self, state: State, inputs: dict[str, Any]) -> Any:
        return step

    async def states(self, state: State, context: Any, inputs: dict[str, Any]) -> AsyncIterator[State]:
        for item in range(state["value"]):
            yield state.update(value=item)

    async def reduce(self, state: State, states: AsyncIterator[State]) -> State:
        return state.update(value=[branch["value"] async for branch in states])

    def is_async(self) -> bool:
        return True

    @property
    def reads(self) -> list[str]:
        return ["value"]

    @property
    def writes(self) -> list[str]:
        return ["value"]


async def _run(actions: dict[str, Any], value: int, saves: int, folder: Path, clock: Clock) -> Any:
    names = list(actions)
    async with AsyncSQLitePersister.from_values(str(folder / "burr.sqlite")) as persister:
        await persister.initialize()
        builder = ApplicationBuilder().with_actions(**actions).with_transitions(*pairwise(names))
        app = await builder.with_entrypoint(names[0]).with_state(value=value).with_state_persister(persister).abuild()
        with clock:
            *_, state = await app.arun(halt_after=names[-1:])
        expect(await persister.connection.execute_fetchall("SELECT count(*) FROM burr_state"), [(saves,)])
    return state["value"]


async def chain(size: int, folder: Path, clock: Clock) -> None:
    expect(await _run({f"s{index}": step for index in range(size)}, 0, size, folder, clock), size)


async def fan_out(size: int, folder: Path, clock: Clock) -> None:
    expect(await _run({"fan_out": FanOut()}, size, size + 1, folder, clock), list(range(1, size + 1)))
