"""Memory and descriptors, with many items and with large results."""

import random
import resource
from pathlib import Path

from contenders import ours
from contenders.steps import step
from harness.clock import Clock, expect
from tricobbler import AgentRuntime

_RESULT_BYTES = 10_000_000
_ITEM_BYTES = 1_000_000


def many_items(size: int, folder: Path, clock: Clock) -> None:
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
    ours.for_each(size, folder, clock)


async def _large(item: int) -> bytes:
    return bytes([item % 255 + 1]) * _RESULT_BYTES  # Not zeros, whose pages would never become resident.


def large_results(size: int, folder: Path, clock: Clock) -> None:
    manifest = ours.manifest_of(ours.fan_out_states(size), max_concurrency=4)
    results = ours.timed_run(manifest, {"step": _large}, folder, clock).results
    expect(
        [(len(value), value[-1]) for value in results.values()],
        [(_RESULT_BYTES, item % 255 + 1) for item in range(size)],
    )


def instances(size: int, folder: Path, clock: Clock) -> None:
    """`size` inner attempts in all, as a chain of three for each item."""
    body = [
        {"name": "a", "agent_id": "step"},
        {"name": "b", "agent_id": "step", "depends_on": {"item": "a"}},
        {"name": "c", "agent_id": "step", "depends_on": {"item": "b"}},
    ]
    count = max(size // 3, 1)
    manifest = ours.manifest_of([{"name": "each", "for_each": f"range({count}) | list", "states": body}])
    expect(ours.timed_run(manifest, {"step": step}, folder, clock).results["each"], list(range(3, count + 3)))


def _random_text(item: int) -> str:
    return random.Random(item).randbytes(_ITEM_BYTES // 2).hex()


def on_disk(size: int, folder: Path, clock: Clock) -> dict[str, float]:
    manifest = ours.manifest_of([{"name": "step", "for_each": f"range({size}) | list"}])
    result = ours.timed_run(manifest, {"step": _random_text}, folder, clock)
    expect([len(text) for text in result.results["step"]], [_ITEM_BYTES] * size)
    return {"MB on disk": sum(path.stat().st_blocks * 512 for path in folder.rglob("*")) / 1e6}


async def _after_the_last(runtime: AgentRuntime) -> int:
    return sum(each["result"] for each in runtime.context.last_results(1)) + 1


def last_results(size: int, folder: Path, clock: Clock) -> None:
    manifest = ours.manifest_of(ours.chain_states(size, accessibility="all"))
    expect(ours.timed_run(manifest, {"step": _after_the_last}, folder, clock).output, size)
