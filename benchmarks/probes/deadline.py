"""Whether storing a large result makes another attempt's deadline late."""

import asyncio
import time
from pathlib import Path
from typing import Any

from contenders.ours import manifest_of
from harness.clock import Clock, expect
from tricobbler import Scheduler

_TIMEOUT = 0.05
_RESULTS = {
    "nothing": lambda megabytes: "",
    "bytes": lambda megabytes: b"x" * (megabytes * 1_000_000),
    # Each pickles to about 100 bytes. Pickling and loading many small objects holds the GIL, as writing does not.
    "records": lambda megabytes: [{"id": index, "text": f"{index:080}"} for index in range(megabytes * 10_000)],
}


def lateness(size: int, folder: Path, clock: Clock, kind: str) -> dict[str, float]:
    """One state hangs and times out, again and again, until the result beside it is stored."""
    value, settled, delays = _RESULTS[kind](size), [], []

    async def large() -> Any:
        await asyncio.sleep(_TIMEOUT * 0.9)
        return value

    async def hangs() -> None:
        if not settled:
            due = time.perf_counter() + _TIMEOUT
            try:
                await asyncio.Event().wait()
            finally:
                delays.append(time.perf_counter() - due)

    manifest = manifest_of([{"name": "hangs", "timeout": _TIMEOUT, "max_retry": 1000}, {"name": "large"}])
    scheduler = Scheduler(manifest, [large, hangs], store=folder)
    scheduler.on("state.settled", settled.append)
    with clock:
        result = scheduler.start()
    result.raise_for_status()
    expect(result.results["large"], value)
    return {"seconds": max(*delays, 0.0)}
