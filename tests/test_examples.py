"""Every manifest in manifests/ runs."""

import asyncio
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tricobbler.testing import ScriptedChat, ToolCall

from .chatting import offered, tool_replies
from .support import ROOT, cli, cli_json, write

EXAMPLES = ROOT / "manifests"
PRINTS = {
    "code_audit": "# Audit of tricobbler: ",
    "repair_loop": "A simple way to run long workflows that never lose work\n",
    "fallback": '"colour": "blue"',
    "command_pipeline": " x type: function\n",
    "fan_out": "code_review.yaml has ",
    "supervisor": "There are 17,984 primes below 200,000.\n",
}
WITH_A_MODEL = {
    "router": {
        "team": "technical",
        "reply": "You answer questions about faults in the product.\n\nKind regards,\nSupport",
    },
    "label_rows": [{"id": "001", "mood": "good"}, {"id": "002", "mood": "bad"}, {"id": "007", "mood": "good"}],
    "summarise_folder": "2 summaries",
    "contracts": [
        {"file": str(EXAMPLES / "data/contracts" / name), "total": total, "memo": "a better text"}
        for name, total in (("lease.txt", 10800), ("paper.txt", 260))
    ],
    "review_loop": "a better text",
    "used_twice": {"headline": "a better text", "paragraph": "a better text"},
    "delegating": "2 better texts",
}


def model(request):
    first = request["messages"][0]["content"]
    if "List the parties" in first:
        return {"parties": [], "total": int(re.search(r"total is (\d+)", first)[1])}
    if first.startswith("Score this"):
        return {"score": 90 if "\na better text\n" in first else 50, "notes": "Be vivid."}
    if first.startswith("Write a"):
        return "a better text" if "Be vivid." in request["messages"][-1]["content"] else "a text"
    if "Have two texts" in first:
        spawns = [ToolCall("spawn_worker", {"agent_id": "writer", "task": task}) for task in ("a sign", "a flyer")]
        replies = tool_replies(request)
        return f"{' '.join(replies).count('a better text')} better texts" if replies else spawns
    if "Which team" in first:
        return {"team": "technical"}
    if "mood of this" in first:
        return {"mood": "bad" if "broke" in first else "good"}
    return f"{first.count('Sum this')} summaries" if "Combine" in first else first


@pytest.mark.parametrize("name", WITH_A_MODEL)
def test_it_runs_on_a_model_without_a_warning(name, monkeypatch):
    given = ["-p", "ticket=It will not start."] if name == "router" else []
    with ScriptedChat(model) as chat:
        monkeypatch.setenv("OPENAI_BASE_URL", chat.base_url)
        monkeypatch.setenv("MODEL", "scripted")
        assert cli_json("run", EXAMPLES / f"{name}.yaml", "--strict", *given)["output"] == WITH_A_MODEL[name]


def test_no_example_is_left_out():
    assert {path.stem for path in EXAMPLES.glob("*.yaml")} == {
        *PRINTS,
        *WITH_A_MODEL,
        "approval",
        "code_review",
        "mend_code",
    }


@pytest.mark.parametrize("name", PRINTS)
def test_it_runs_and_prints_its_result(name):
    assert PRINTS[name] in cli("run", EXAMPLES / f"{name}.yaml").stdout


def test_approval():
    cli("run", EXAMPLES / "approval.yaml", code=3)
    cli("signal", "approve", "yes")
    assert cli("resume").stdout == "Published: Version 1.4.0 is ready.\n"


def test_the_audit_finds_what_was_planted():
    write("pkg/__init__.py", "")
    write("pkg/a.py", "from . import b\ndef f(xs=[]):\n    return " + " or ".join("x" * 12))
    write("pkg/b.py", "import pkg.a\ndef _lost(): ...")
    write("pkg/old.py", "print 'two'")
    report = cli("run", EXAMPLES / "code_audit.yaml", "-p", "path=pkg").stdout
    for finding in ("a.py:2 f shares a mutable", "f: 12 paths", "a.py -> b.py -> a.py", "b.py:2 _lost", "old.py: "):
        assert finding in report
    assert "base_events.py" in cli("run", EXAMPLES / "code_audit.yaml", "-p", f"path={asyncio.__path__[0]}").stdout
    assert "no Python source" in cli("run", EXAMPLES / "code_audit.yaml", "-p", "path=nowhere", code=3).stderr


def test_code_review_reads_a_real_repository_through_mcp_server_git():
    write("repo/app.py", "PASSWORD = 'planted'")
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "Add the app"]):
        subprocess.run(["git", *words], cwd="repo", check=True, capture_output=True)
    repo = str(Path("repo").resolve())

    def model(request):
        if "response_format" in request:
            count = request["messages"][-1]["content"].count("saw the planted line")
            return {
                "verdict": "request_changes",
                "findings": [{"severity": "high", "file": "app.py", "problem": "x"}] * count,
            }
        assert offered(request) == ["git_log", "git_show"]
        if replies := tool_replies(request):
            return "saw the planted line" if "+PASSWORD = 'planted'" in replies[0] else replies[0]
        return ToolCall("git_show", {"repo_path": repo, "revision": "HEAD"})

    with ScriptedChat(model) as chat:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        env = os.environ | {"MODEL": "any", "OPENAI_BASE_URL": chat.base_url, "PATH": path}
        summary = json.loads(cli("run", EXAMPLES / "code_review.yaml", "-p", f"repo={repo}", env=env).stdout)
    assert (summary["verdict"], len(summary["findings"])) == ("request_changes", 3)
