"""One measurement of one case, in this process."""

import asyncio
import gc
import inspect
import os
import pkgutil
from pathlib import Path

from harness.cases import Case
from harness.clock import Clock
from harness.profiling import Profiler

_REACHES_OUT = ("LANGSMITH_", "LANGCHAIN_", "DBOS_", "OTEL_", "OPENAI_", "DASK_")


def _stay_offline() -> None:
    for name in list(os.environ):
        if name.startswith(_REACHES_OUT) or name.upper().endswith("_PROXY"):
            del os.environ[name]
    os.environ.update(LANGSMITH_TRACING="false", BURR_TELEMETRY_ENABLED="false")


def _call(case: Case, size: int, folder: Path, clock: Clock) -> dict[str, float]:
    function = pkgutil.resolve_name(case.function)
    folder.mkdir()
    gc.collect()
    returned = function(size, folder, clock, **case.options)
    figures = asyncio.run(returned) if inspect.iscoroutine(returned) else returned
    return clock.figures | (figures or {})


def measure(case: Case, folder: Path, limit: int = 0, profile: str | None = None) -> dict[str, float]:
    """Warm the case's lazy imports at size 1, then run it. Figures that it returns replace those of the clock."""
    _stay_offline()
    _call(case, 1, folder / "warm-up", Clock())
    profiler = Profiler() if profile else None
    figures = _call(case, case.size, folder / "measured", Clock(limit, profiler))
    if profiler:
        profiler.save(profile)
    return figures
