"""Memory and descriptors, with many items and with large results."""

import resource
from pathlib import Path

from contenders import ours
from contenders.steps import step
from harness.clock import Clock, expect

_RESULT_BYTES = 10_000_000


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
