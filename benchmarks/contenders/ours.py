"""tricobbler. The clock covers `Scheduler(...)` and `start()`, so the run's checks and its new folder are on it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from contenders.steps import step, threaded_step
from harness.clock import Clock, expect
from tricobbler import Manifest, RunResult, Scheduler

State = dict[str, Any]


def manifest_of(states: list[State], **execution: Any) -> Manifest:
    return Manifest.from_dict({"master": {"name": "benchmark"}, "execution": execution, "states": states})


def timed_run(manifest: Manifest, agents: dict[str, Callable[..., Any]], folder: Path, clock: Clock) -> RunResult:
    with clock:
        result = Scheduler(manifest, agents, store=folder).start()
    result.raise_for_status()
    return result


def chain_states(size: int, **keys: Any) -> list[State]:
    return [
        {"name": f"s{index}", "agent_id": "step", "depends_on": {"item": f"s{index - 1}"} if index else {}, **keys}
        for index in range(size)
    ]


def fan_out_states(size: int) -> list[State]:
    return [{"name": f"s{item}", "agent_id": "step", "parameters": {"args": {"item": item}}} for item in range(size)]


def chain(size: int, folder: Path, clock: Clock, threaded: bool = False, **execution: Any) -> None:
    manifest = manifest_of(chain_states(size), **execution)
    result = timed_run(manifest, {"step": threaded_step if threaded else step}, folder, clock)
    expect(result.results[f"s{size - 1}"], size)


def fan_out(size: int, folder: Path, clock: Clock, threaded: bool = False, **execution: Any) -> None:
    manifest = manifest_of(fan_out_states(size), **execution)
    result = timed_run(manifest, {"step": threaded_step if threaded else step}, folder, clock)
    expect(list(result.results.values()), list(range(1, size + 1)))


def for_each(size: int, folder: Path, clock: Clock, **execution: Any) -> None:
    async def numbers() -> list[int]:
        return list(range(size))

    states = [{"name": "numbers"}, {"name": "step", "depends_on": ["numbers"], "for_each": "numbers"}]
    result = timed_run(manifest_of(states, **execution), {"numbers": numbers, "step": step}, folder, clock)
    expect(result.results["step"], list(range(1, size + 1)))
