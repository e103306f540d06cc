"""Attempts in child processes. The clock starts once the fork server, or the cluster, has run a first state."""

import os
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from contenders.ours import State, chain_states, manifest_of
from contenders.steps import step
from harness.clock import Clock, expect
from tricobbler import Event, RunResult, Scheduler


def _run_warm(states: list[State], folder: Path, clock: Clock, agent: Callable[..., Any] = step) -> RunResult:
    """Time from when the first state settles to when the last does."""

    def settled(event: Event) -> None:
        if event.state == states[0]["name"]:
            clock.start()
        elif event.state == states[-1]["name"]:
            clock.stop()

    scheduler = Scheduler(manifest_of(states), [agent], store=folder)
    scheduler.on("state.settled", settled)
    result = scheduler.start()
    result.raise_for_status()
    return result


def warm_attempt(size: int, folder: Path, clock: Clock, agent: str = "contenders.steps:step") -> dict[str, float]:
    result = _run_warm(chain_states(size + 1, isolation="process"), folder, clock, pkgutil.resolve_name(agent))
    expect(result.results[f"s{size}"], size + 1)
    return {"seconds": clock.figures["seconds"] / size}


def throughput(size: int, folder: Path, clock: Clock, isolation: str) -> dict[str, float]:
    """With `dask` the run starts its own cluster on 127.0.0.1, of one worker process for each core.

    The workers share the machine with the scheduler, so the rate by the wall clock is this machine's. The rate by
    the CPU time of the scheduler's process estimates its ceiling with a core to itself and any number of workers.
    """
    keys = {"agent_id": "step", "isolation": isolation}
    states = [
        {"name": "warm", "priority": 200, "for_each": f"range({4 * os.cpu_count()}) | list", **keys},
        {"name": "timed", "for_each": f"range({size}) | list", **keys},
    ]
    expect(_run_warm(states, folder, clock).results["timed"], list(range(1, size + 1)))
    return {
        "attempts a second": size / clock.figures["seconds"],
        "attempts a second of scheduler CPU": size / clock.figures["CPU seconds"],
    }
