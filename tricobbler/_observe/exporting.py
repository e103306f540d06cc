"""Setting the OpenTelemetry SDK up from the standard `OTEL_*` variables, for a program that has not done so itself."""

import os
import sys
from importlib.metadata import entry_points
from typing import Any

from opentelemetry import trace

_OTLP_EXPORTERS = {"http/protobuf": "otlp_proto_http", "grpc": "otlp_proto_grpc"}


def has_provider() -> bool:
    """Whether anything in this process takes the spans of the global tracer."""
    return not isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider | trace.NoOpTracerProvider)


def set_up_provider() -> str | None:
    """Install a global provider. If no span would go anywhere, say what is missing instead."""
    try:
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
    except ImportError:
        return "the OpenTelemetry SDK is not installed; install the extra tricobbler[otel]"
    if os.environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true":
        return "OTEL_SDK_DISABLED is set"
    names = [name.strip() for name in (os.environ.get("OTEL_TRACES_EXPORTER") or "otlp").split(",")]
    if "none" in names:
        return "OTEL_TRACES_EXPORTER is none"
    try:
        exporters = [_exporter(name) for name in names]
    except LookupError as error:
        return str(error.args[0])
    provider = TracerProvider()  # It reads the variables for the sampler, the service's name and the limits.
    for exporter in exporters:
        provider.add_span_processor(BatchSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    return None


def _exporter(name: str) -> Any:
    if name == "otlp":
        protocol = os.environ.get("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL") or os.environ.get("OTEL_EXPORTER_OTLP_PROTOCOL")
        if (name := _OTLP_EXPORTERS.get((protocol or "http/protobuf").strip(), "")) == "":
            raise LookupError(
                f"no exporter speaks {protocol}; set OTEL_EXPORTER_OTLP_PROTOCOL to http/protobuf or grpc"
            )
    for entry in entry_points(group="opentelemetry_traces_exporter", name=name):
        return entry.load()(out=sys.stderr) if name == "console" else entry.load()()  # stdout is for the result.
    package = f"opentelemetry-exporter-{name.replace('_', '-')}"
    raise LookupError(f"the exporter {name} is not installed; install {package}, or correct OTEL_TRACES_EXPORTER")
