"""Run folders of format 2 open and resume, whole. The fixtures must never be edited or made again.

Both runs took `title` and `loud` from a cache that is gone. `crashed` was killed in the second round of its second note.
"""

import shutil
from pathlib import Path

import pytest

from tricobbler import AgentContext, Scheduler
from tricobbler._report import render

from .support import ROOT, cli, edit

OUTPUT = {"notes": ["Notes: ONE!!!", "Notes: TWO!!!"], "approved": True}


@pytest.fixture(autouse=True)
def _copy(monkeypatch):
    shutil.copytree(ROOT / "tests/fixtures/format-2", ".", dirs_exist_ok=True)
    monkeypatch.setenv("FIXTURE_URL", "http://127.0.0.1:1/v1")


def scheduler(run_id):
    return Scheduler("workflow.yaml", store="runs", run_id=run_id)


def work_in(run_id, since=0):
    """The state of each attempt that called an agent."""
    attempts = AgentContext.open(f"runs/{run_id}").list_attachments()[since:]
    return [each["state"] for each in attempts if each["agent_id"] in ("model", "loud", "grow")]


def test_the_finished_run_opens_and_nothing_in_it_runs_again():
    run = AgentContext.open("runs/finished")
    assert run.status == "succeeded"
    hits = [each["state"] for each in run.list_attachments() if each.get("cached_from")]
    assert hits == ["title", "note.0/loud", "note.1/loud"]
    assert run.get_attachment_by_state("note.1/grow")["result"] == "TWO!!!"
    assert "Notes: ONE!!!" in render(run)
    assert "Notes: TWO!!!" in cli("export", "runs/finished", "note").stdout
    assert scheduler("finished").resume().output == OUTPUT
    assert AgentContext.open("runs/finished").list_attachments() == run.list_attachments()


@pytest.mark.parametrize("lines_left", [None, 12], ids=["killed", "power cut"])
def test_the_crashed_run_goes_on_from_the_middle_of_its_loop(lines_left):
    run = AgentContext.open("runs/crashed")
    assert run.status == "crashed"
    before = len(run.list_attachments())
    if lines_left:
        journal = Path("runs/crashed/journal.jsonl")
        journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:lines_left]))
        for attachment in Path("runs/crashed/attachments").glob("*grow*.pkl"):
            attachment.unlink()
    assert scheduler("crashed").resume().status == "waiting"
    assert work_in("crashed", since=before) == ["note.1/grow", "note.1/grow"]
    cli("signal", "runs/crashed", "approval/ask", "yes")
    assert scheduler("crashed").resume().output == OUTPUT


@pytest.mark.parametrize(
    ("file", "old", "new", "again"),
    [
        ("fixture_agents.py", "def marked(text):", "def marked(text):  # A comment.", []),
        ("fixture_agents.py", '"!"', '"?"', ["note.0/grow"] * 3 + ["note.1/grow"] * 3),
        ("notes/b.txt", "two", "three", ["note.1/loud"] + ["note.1/grow"] * 3),
    ],
)
def test_an_edit_reruns_only_what_rests_on_it(file, old, new, again):
    before = len(AgentContext.open("runs/finished").list_attachments())
    edit(file, old, new)
    scheduler("finished").resume()
    assert sorted(work_in("finished", since=before), key=again.index) == again
