"""Events to OpenTelemetry spans, named as the GenAI semantic conventions have it."""

import logging
from typing import Any

from opentelemetry import context, trace
from opentelemetry.trace import Span, SpanKind, StatusCode

from tricobbler._base.version import __version__
from tricobbler._isolation import trace_context
from tricobbler._observe import exporting
from tricobbler._scheduler.events import Event


class Tracing:
    """An event handler. A failure gives its span the error's type and never its message, which may quote contents."""

    def __init__(self, provider: Any, sets_up_export: bool) -> None:
        self._provider = provider
        self._sets_up_export = sets_up_export
        self._tracer = trace.get_tracer("tricobbler", __version__, provider)
        self._open: dict[str | None, Span] = {}
        """Attempts by execution id, and the run under None."""

    def __call__(self, event: Event) -> None:
        details = event.details
        if event.type == "run.started":
            named = {"gen_ai.workflow.name": details["workflow"], "tricobbler.run.id": details["run_id"]}
            named["tricobbler.run.resumed"] = details["resumed"]
            self._see_to_export(details["run_id"])
            self._open = {None: self._begin("invoke_workflow", details["workflow"], _outer_span(), named)}
        elif event.type == "attempt.started":
            named = {f"tricobbler.{key}": details.get(key) for key in ("stage", "attempt", "role", "item", "round")}
            named |= {"tricobbler.state": event.state, "tricobbler.execution_id": event.execution_id}
            named["gen_ai.agent.name"] = details["agent_id"]
            parent = self._open.get(details["parent"] or details.get("within")) or self._open[None]
            span = self._open[event.execution_id] = self._begin(
                "invoke_agent", details["agent_id"] or event.state, parent, named
            )
            context.attach(trace.set_span_in_context(span))  # This handler runs in the attempt's own context.
        elif event.type in ("attempt.finished", "run.finished"):
            span, status = self._open.pop(event.execution_id), details["status"]
            span.set_attribute("tricobbler.status", status)
            error = details.get("error")
            _end(span, error.type if error else status if status in ("failed", "partial") else None)
        elif event.type in ("model.finished", "tool.finished"):
            self._whole_span(event)

    def _see_to_export(self, run_id: str) -> None:
        # Only now, since an agent's file may have set a provider up, and a file of variables may hold `OTEL_*`.
        if self._provider is not None or exporting.has_provider():
            return
        missing = "no tracer provider is set up; set the global one, or pass one to trace()"
        if reason := exporting.set_up_provider() if self._sets_up_export else missing:
            logging.getLogger("tricobbler").warning(
                "no span is exported: %s", reason, extra={"run_id": run_id, "is_about_setup": True}
            )

    def _whole_span(self, event: Event) -> None:
        details, parent = event.details, self._open.get(event.execution_id)
        began = int(details["start_time"] * 1e9)
        if event.type == "tool.finished":
            span = self._begin("execute_tool", details["tool"], parent, {"gen_ai.tool.name": details["tool"]}, began)
            return _end(span, "tool_error" if details["failed"] else None)
        named = {
            "gen_ai.provider.name": "anthropic" if details["api"] == "messages" else "openai",
            "server.address": details["server"],
            "gen_ai.request.model": details["model"],
            "gen_ai.response.model": details.get("response_model") or None,
            "gen_ai.response.finish_reasons": [details["finish_reason"]] if details.get("finish_reason") else None,
            "gen_ai.usage.input_tokens": details.get("prompt_tokens"),
            "gen_ai.usage.output_tokens": details.get("completion_tokens"),
            "gen_ai.usage.cache_read.input_tokens": details.get("cached_tokens"),
            "gen_ai.usage.reasoning.output_tokens": details.get("reasoning_tokens"),
            "tricobbler.usage.cost": details.get("cost"),
        }
        return _end(self._begin("chat", details["model"], parent, named, began), details["error"])

    def _begin(
        self, operation: str, name: str | None, parent: Span | None, named: dict[str, Any], began: int | None = None
    ) -> Span:
        attributes = {"gen_ai.operation.name": operation} | {
            key: value for key, value in named.items() if value is not None
        }
        inside = trace.set_span_in_context(parent) if parent else None
        kind = SpanKind.CLIENT if operation == "chat" else SpanKind.INTERNAL
        return self._tracer.start_span(f"{operation} {name}", inside, kind, attributes, start_time=began)


def _outer_span() -> Span | None:
    """The span of the program that started this one, unless one is current here."""
    if trace.get_current_span().get_span_context().is_valid or (outer := trace_context.from_variables()) is None:
        return None
    return trace.get_current_span(outer)


def _end(span: Span, error_type: str | None) -> None:
    if error_type is not None:
        span.set_attribute("error.type", error_type)
        span.set_status(StatusCode.ERROR)
    span.end()
