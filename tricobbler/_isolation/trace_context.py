"""Carrying the current OpenTelemetry span into a child process. Nothing here imports OpenTelemetry by itself."""

import os
import sys
from contextlib import suppress
from typing import Any

_VARIABLES = ("TRACEPARENT", "TRACESTATE")


def as_variables() -> dict[str, str]:
    """`TRACEPARENT` and `TRACESTATE`, if a span is current."""
    if "opentelemetry.trace" not in sys.modules:
        return {}
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    carrier: dict[str, str] = {}
    TraceContextTextMapPropagator().inject(carrier)
    return {name.upper(): value for name, value in carrier.items()}


def from_variables() -> Any:
    """The context that this process's own variables name, if it uses OpenTelemetry and was given one."""
    if "opentelemetry.trace" not in sys.modules or "TRACEPARENT" not in os.environ:
        return None
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    return TraceContextTextMapPropagator().extract({name.lower(): os.environ.get(name, "") for name in _VARIABLES})


def enter() -> None:
    """In a child: make the attempt's span the parent of the agent's own."""
    if (parent := from_variables()) is not None:
        sys.modules["opentelemetry.context"].attach(parent)


def flush() -> None:
    """In a child, which ends without Python's usual clean-up: send the agent's spans."""
    if trace := sys.modules.get("opentelemetry.trace"):
        with suppress(Exception):
            trace.get_tracer_provider().force_flush()
