"""LangGraph's graph API."""

import operator
from pathlib import Path
from typing import Annotated, Any, TypedDict

from langgraph.graph import END, START, StateGraph
from langgraph.types import Send

from contenders.langgraph_saver import CONFIG, checkpointer
from harness.clock import Clock, expect


class Value(TypedDict):
    value: int


class Values(TypedDict):
    size: int
    values: Annotated[list[int], operator.add]


async def step(state: Value) -> dict[str, Any]:
    return {"value": state["value"] + 1}


async def branch(state: Value) -> dict[str, Any]:
    return {"values": [state["value"] + 1]}


async def _run(builder: StateGraph, start: dict[str, Any], folder: Path, clock: Clock, saves: bool) -> dict[str, Any]:
    async with checkpointer(folder, saves) as saver:
        graph = builder.compile(checkpointer=saver)
        with clock:
            return await graph.ainvoke(start, CONFIG)


async def chain(size: int, folder: Path, clock: Clock, saves: bool = False) -> None:
    builder = StateGraph(Value).add_sequence([(f"s{index}", step) for index in range(size)]).add_edge(START, "s0")
    expect((await _run(builder, {"value": 0}, folder, clock, saves))["value"], size)


async def loop(size: int, folder: Path, clock: Clock, saves: bool = False) -> None:
    """The chain as one node that repeats, since a checkpoint grows with the number of nodes."""

    async def route(state: Value) -> str:
        return "step" if state["value"] < size else END

    builder = StateGraph(Value).add_node(step).add_edge(START, "step").add_conditional_edges("step", route)
    expect((await _run(builder, {"value": 0}, folder, clock, saves))["value"], size)


async def fan_out(size: int, folder: Path, clock: Clock, saves: bool = False) -> None:
    async def send(state: Values) -> list[Send]:
        return [Send("branch", {"value": item}) for item in range(state["size"])]

    builder = StateGraph(Values).add_node(branch).add_conditional_edges(START, send, ["branch"])
    state = await _run(builder, {"size": size}, folder, clock, saves)
    expect(sorted(state["values"]), list(range(1, size + 1)))
