import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tricobbler import CommandAgent, Scheduler, trace
from tricobbler.testing import ScriptedChat, ToolCall

from .support import cli, fail, workflow, write


def test_spans_have_the_right_parents_and_no_contents():
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    state = {"name": "boss", "description": "MARKER", "workers": {"agents": "worker"}}
    with ScriptedChat([ToolCall("spawn_worker", {"agent_id": "worker", "task": "MARKER"}), "MARKER"]) as chat:
        scheduler = Scheduler(workflow([state]), {"boss": chat.agent(), "worker": lambda task: fail(task)})
        trace(scheduler, provider)
        with provider.get_tracer("app").start_as_current_span("caller"):
            scheduler.start()
    spans = exporter.get_finished_spans()
    names = {span.context.span_id: span.name for span in spans}
    assert [(span.name, span.parent and names[span.parent.span_id]) for span in spans] == [
        ("chat scripted", "invoke_agent boss"),
        ("invoke_agent worker", "invoke_agent boss"),
        ("execute_tool spawn_worker", "invoke_agent boss"),
        ("chat scripted", "invoke_agent boss"),
        ("invoke_agent boss", "invoke_workflow test"),
        ("invoke_workflow test", "caller"),
        ("caller", None),
    ]
    assert (spans[0].attributes["gen_ai.usage.input_tokens"], spans[0].attributes["gen_ai.request.model"]) == (
        10,
        "scripted",
    )
    assert (spans[1].attributes["error.type"], spans[1].status.is_ok) == ("ValueError", False)
    assert "MARKER" not in json.dumps([span.to_json() for span in spans])


def test_an_agents_own_spans_and_commands_nest_under_their_attempt():
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))

    def own():
        with provider.get_tracer("app").start_as_current_span("query"):
            pass

    scheduler = Scheduler(workflow(["own", "shell"]), {"own": own, "shell": CommandAgent(["printenv", "TRACEPARENT"])})
    trace(scheduler, provider)
    told = scheduler.start().results["shell"]
    spans = {span.name: span for span in exporter.get_finished_spans()}
    assert spans["query"].parent.span_id == spans["invoke_agent own"].context.span_id
    shell = spans["invoke_agent shell"].context
    assert told.startswith(f"00-{shell.trace_id:032x}-{shell.span_id:016x}-")


ONE_COMMAND = "{master: {name: t}, agents: {a: {type: command, command: [echo]}}, states: [{name: a}]}"


def test_the_command_line_exports_to_the_collector_that_the_variables_name(monkeypatch):
    received = []

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            received.append(ExportTraceServiceRequest.FromString(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()

    write("workflow.yaml", ONE_COMMAND)
    with HTTPServer(("127.0.0.1", 0), Collector) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("OTEL_SERVICE_NAME", "nightly")
        cli("run", "--trace")
        server.shutdown()
    batches = [batch for request in received for batch in request.resource_spans]
    names = {span.name for batch in batches for scope in batch.scope_spans for span in scope.spans}
    assert names == {"invoke_workflow t", "invoke_agent a"}
    assert "nightly" in str(batches[0].resource)


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [("OTEL_TRACES_EXPORTER", "zipkin_json", "is not installed"), ("OTEL_SDK_DISABLED", "true", "OTEL_SDK_DISABLED")],
)
def test_a_trace_that_goes_nowhere_says_why(monkeypatch, name, value, words):
    write("workflow.yaml", ONE_COMMAND)
    monkeypatch.setenv(name, value)
    assert words in cli("run", "--trace", "-q").stderr
