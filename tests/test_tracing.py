import json

from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tricobbler import Scheduler, trace
from tricobbler.testing import ScriptedChat, ToolCall

from .support import fail, workflow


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
