"""Watching a run through its events. rich and OpenTelemetry are imported on first use."""

from typing import Any, TextIO

from tricobbler._base.errors import UsageError
from tricobbler._scheduler.scheduler import Scheduler


def show_progress(scheduler: Scheduler, file: TextIO | None = None) -> None:
    """Show the scheduler's runs on `file`, by default stderr: live on a terminal, and as plain lines elsewhere."""
    from tricobbler._observe.progress import Progress

    scheduler.on("*", Progress(file))


def trace(scheduler: Scheduler, tracer_provider: Any = None) -> None:
    """Make an OpenTelemetry span for each run, attempt, model request and tool call. Spans hold no contents.

    `tracer_provider` defaults to the global one. This needs the extra `tricobbler[otel]`.
    """
    add_tracing(scheduler, tracer_provider, sets_up_export=False)


def add_tracing(scheduler: Scheduler, tracer_provider: Any, sets_up_export: bool) -> None:
    """`trace`. With `sets_up_export`, a process that has no provider gets one from the `OTEL_*` variables."""
    try:
        from tricobbler._observe.tracing import Tracing
    except ImportError:
        raise UsageError("tracing needs OpenTelemetry; install the extra tricobbler[otel]") from None
    scheduler.on("*", Tracing(tracer_provider, sets_up_export))
