"""The commands, the events, the spans and the inspector name the states inside instances."""

import json
import os
import signal

import pytest
from mcp import Client, StdioServerParameters
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tricobbler import Scheduler, trace

from .support import CLI, cli, cli_json, edit, lines_of, started, wait_until, workflow, write

FLOW = """
master: {name: nested}
states:
  - name: doc
    for_each: [good, bad]
    states:
      - {name: read, agent: {type: command, shell: 'echo "reading $item" >&2; echo "$item"'}}
      - name: grow
        depends_on: [read]
        repeat: {until: iteration == 1, max: 2}
        states: [{name: step, value: "{{ previous or read }}+"}]
      - {name: test, depends_on: [grow], value: "{{ grow }}", check: "'good' in result"}
"""


@pytest.fixture
def failed():
    write("workflow.yaml", FLOW)
    return cli("run", "--run-id", "run", code=1).stderr


def test_plan_shows_them():
    write("workflow.yaml", FLOW)
    assert "doc/grow/step" in cli("plan").stdout
    document = cli_json("plan", "--mermaid")
    assert [state["name"] for state in document["groups"][0]["states"][0]["groups"][0]["states"]] == [
        "doc/read",
        "doc/grow",
        "doc/test",
    ]
    assert "s0i0s0 --> s0i0s1" in document["mermaid"]


def test_progress_and_status_lead_to_the_inner_failure(failed):
    assert "succeeded doc.0/grow.1/step" in failed
    assert failed.count("warning") == 1 and "state 'doc.1/test' failed" in failed
    assert "failed doc.1/test\n  InvalidResult: the check" in failed
    assert "2 rounds" in next(line for line in cli("status").stdout.splitlines() if "doc.0/grow " in line)
    document = cli_json("status")
    assert [state["name"] for state in document["states"]] == ["doc"]
    assert [state["name"] for state in document["inner_states"] if state["status"] == "failed"] == ["doc.1/test"]


def test_show_and_logs_take_their_names(failed):
    shown = {name: cli("show", name).stdout for name in ("doc.0", "doc.1/read", "doc.1/grow.0", "doc.0/grow.1/step")}
    assert list(shown.values()) == ["good++\n", "bad\n", "bad+\n", "good++\n"]
    assert "name one of 'doc.0/read', 'doc.1/read'" in cli("show", "doc/read", code=2).stderr
    assert "did you mean 'doc.1/read'" in cli("show", "doc.1/raed", code=2).stderr
    logged = {name: cli("logs", name).stdout for name in ("doc/read", "doc.1/read", "doc.0", "doc")}
    found = [("reading good" in text, "reading bad" in text) for text in logged.values()]
    assert found == [(True, True), (False, True), (True, False), (True, True)]


def test_a_dry_run_folds_the_instances(failed):
    edit("workflow.yaml", "}}+", "}}-")
    assert "doc/grow/step in 4 instances: its value changed" in cli("resume", "--dry-run").stdout
    assert "doc.1/grow.0/step" in [each["state"] for each in cli_json("resume", "--dry-run")["would_run"]]
    assert "doc/grow/step  4 instances, because its value changed" in cli("resume", code=1).stderr


def test_incomplete_names_what_a_crash_cut_off():
    write("workflow.yaml", FLOW.replace('echo "$item"', "echo $$ >> begun; exec sleep 600"))
    with started(*CLI, "run") as process:
        wait_until(lambda: len(lines_of("begun")) == 2)
        os.kill(process.pid, signal.SIGKILL)
    assert {each["state"] for each in cli_json("incomplete")["incomplete"]} == {"doc", "doc.0/read", "doc.1/read"}
    assert "interrupted doc.1/read" in cli("status").stdout


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_the_inspector_names_them(failed, anyio_backend):
    async with Client(
        StdioServerParameters(command=CLI[0], args=[*CLI[1:], "mcp", "run"], env=dict(os.environ))
    ) as client:
        status = json.loads((await client.call_tool("run_status", {})).content[0].text)
        listed = (await client.call_tool("context_attachment_list", {"state": "doc/read"})).content[0].text
    assert [state["name"] for state in status["states"][:2]] == ["doc", "doc.1/test"]
    assert sorted(json.loads(line)["state"] for line in listed.splitlines()) == ["doc.0/read", "doc.1/read"]


def test_events_name_them_and_their_spans_nest():
    exporter, provider, settled = InMemorySpanExporter(), TracerProvider(), []
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    scheduler = Scheduler(
        workflow([{"name": "doc", "for_each": [1], "states": [{"name": "read", "value": "{{ item }}"}]}])
    )
    scheduler.on("state.settled", lambda event: settled.append(event.state))
    trace(scheduler, provider)
    scheduler.start()
    inner, outer, *_ = exporter.get_finished_spans()
    assert settled == ["doc.0/read", "doc"]
    assert (inner.attributes["tricobbler.state"], inner.parent.span_id) == ("doc.0/read", outer.context.span_id)
