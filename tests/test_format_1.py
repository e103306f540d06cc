"""Run folders of format 1 open and resume, whole. The fixtures must never be edited or made again."""

import shutil
from pathlib import Path

import pytest

from tricobbler import AgentContext, Scheduler
from tricobbler._report import render
from tricobbler.testing import ScriptedChat

from .support import ROOT, cli, edit, lines_of

FIXTURES = ROOT / "tests/fixtures"
RESULTS = {
    "listed": ["one", "two", "three"],
    "draft": "draft 1",
    "check": "draft 1",
    "fallback": "fallback?",
    "承認": True,
    "shout": ["ONE?", "TWO?", "THREE?"],
    "boss": "both done",
}


@pytest.fixture(autouse=True)
def _copy(monkeypatch):
    shutil.copytree(FIXTURES / "format-1", ".", dirs_exist_ok=True)
    monkeypatch.setenv("FIXTURE_URL", "http://127.0.0.1:1/v1")


def test_the_finished_run_opens_and_nothing_in_it_runs_again():
    run = AgentContext.open("runs/finished")
    assert (run.status, run.usage.total_tokens, run.states["broken"].error.type) == ("succeeded", 30, "CommandFailed")
    assert run.get_attachment_by_state("last")["result"] == RESULTS
    assert "both done" in render(run)
    scheduler = Scheduler("workflow.yaml", store="runs", run_id="finished")
    assert scheduler.explain_resume() == {}
    assert dict(scheduler.resume().results) == RESULTS | {"last": RESULTS}
    assert scheduler.resume(redo=["listed"], until="shout").states["shout"].attempts == 3


def test_the_crashed_run_goes_on_from_the_middle_of_its_barrier(monkeypatch):
    run = AgentContext.open("runs/crashed")
    before = len(run.list_attachments())
    assert run.status == "crashed"
    assert run.get_runtime_log(run.list_incomplete()[-1])[-1].endswith("working on b")
    with ScriptedChat(["both done"]) as chat:
        monkeypatch.setenv("FIXTURE_URL", chat.base_url)
        cli("resume", "runs/crashed")
    assert [message["role"] for message in chat.requests[0]["messages"]] == ["user", "assistant", "tool", "tool"]
    assert [each["agent_id"] for each in run.list_attachments()[before:]] == ["boss", "worker", "last"]
    assert run.get_attachment_by_state("last")["result"] == RESULTS


def test_a_finished_run_of_format_1_is_left_as_it_is():
    journal = Path("runs/finished/journal.jsonl")
    before = journal.read_bytes()
    cli("resume", "runs/finished")
    assert journal.read_bytes() == before


def test_a_continued_run_announces_format_2_in_its_first_line_and_keeps_the_rest():
    journal = Path("runs/finished/journal.jsonl")
    first, *rest = lines_of(journal)
    scheduler = Scheduler("workflow.yaml", store="runs", run_id="finished")
    assert scheduler.resume(redo=["last"]).results["last"] == RESULTS
    assert lines_of(journal)[: len(rest) + 1] == [first.replace('"format":1', '"format":2'), *rest]
    assert scheduler.explain_resume() == {}


def test_an_old_record_is_compared_by_the_recipe_that_wrote_it():
    edit("fixture_agents.py", "return task * 2", "return task * 3")
    reasons = Scheduler("workflow.yaml", store="runs", run_id="finished").explain_resume()
    assert reasons == {"boss": "its worker 'worker' changed", "last": "it read 'boss', which runs again"}
