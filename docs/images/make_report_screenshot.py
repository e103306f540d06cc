"""Make report.png from a real run: it is killed part-way, resumed, and ends with a failure and an open question.

Usage: python docs/images/make_report_screenshot.py [FILE.html]    (needs playwright, and chromium on PATH)
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from tricobbler.testing import Reply, ScriptedChat, ToolCall

MANIFEST = """
master: {name: release-review, version: 1.2.0, stages: [gather, review, publish]}
agents:
  checkout: {type: function, function: "agents.py:checkout"}
  changelog: {type: function, function: "agents.py:changelog"}
  test: {type: function, function: "agents.py:test"}
  audit: {type: function, function: "agents.py:audit"}
  search: {type: function, function: "agents.py:search"}
  model: {type: chat, model: scripted, base_url: "${DEMO_URL}"}
states:
  - {name: checkout, stage: gather}
  - {name: changelog, stage: gather, depends_on: [checkout], max_retry: 2, retry_delay: 0.1}
  - {name: test, stage: review, depends_on: [checkout], for_each: checkout}
  - name: research
    stage: review
    agent_id: model
    depends_on: [changelog]
    workers: {agents: [search]}
    parameters: {user_prompt: Find what these changes could break.}
  - {name: audit, stage: review, depends_on: [checkout], max_retry: 1, retry_delay: 0.2}
  - {name: notes, stage: review, agent_id: model, depends_on: [research, test], description: Write release notes.}
  - {name: advisory, stage: publish, agent_id: model, depends_on: [audit], description: Write an advisory.}
  - {name: approve, stage: publish, depends_on: [notes], wait: {prompt: "Publish 1.2.0?", schema: {type: boolean}}}
"""
AGENTS = """
import time
from pathlib import Path

def checkout():
    time.sleep(0.4)
    return ["api", "cli", "storage"]

def changelog(runtime):
    time.sleep(0.3)
    if runtime.attempt == 0:
        raise ConnectionError("the tracker reset the connection")
    return "14 changes since 1.1.0"

def test(item, runtime):
    runtime.log(f"testing {item}")
    time.sleep({"api": 0.7, "cli": 1.1, "storage": 1.6}[item])
    if item == "storage" and not Path("hung").exists():
        time.sleep(0.9)
        runtime.log("test_migration is still running")
        Path("hung").touch()
        time.sleep(60)
    return f"{item}: passed"

def search(task):
    time.sleep(len(task) / 20)
    return f"nothing found about {task}"

def audit(checkout, runtime):
    runtime.log(f"auditing {len(checkout)} packages")
    time.sleep(0.6)
    runtime.log("the advisory feed answered 401", "WARNING")
    raise PermissionError("the advisory feed's token has expired")
"""


def model(request):
    """Spawn three workers if that is possible, and otherwise answer."""
    tools = [tool["function"]["name"] for tool in request.get("tools", ())]
    if "spawn_worker" in tools and request["messages"][-1]["role"] != "tool":
        tasks = ("old flags", "the new file format", "retry defaults")
        calls = [ToolCall("spawn_worker", {"agent_id": "search", "task": task}) for task in tasks]
        return Reply(tool_calls=calls, usage=(1840, 96))
    time.sleep(0.4)
    return Reply("No change breaks a documented use.", usage=(2310, 412))


def make_report(folder: Path) -> Path:
    """Run the demo in `folder`, and give its report."""
    (folder / "workflow.yaml").write_text(MANIFEST)
    (folder / "agents.py").write_text(AGENTS)
    cli = [sys.executable, "-m", "tricobbler"]
    with ScriptedChat(model) as chat:
        options = {"cwd": folder, "env": os.environ | {"DEMO_URL": chat.base_url}}
        with subprocess.Popen([*cli, "run", "--run-id", "nightly"], **options) as process:
            while process.poll() is None and not (folder / "hung").exists():
                time.sleep(0.02)
            process.send_signal(signal.SIGKILL)
        subprocess.run([*cli, "resume"], **options)
    subprocess.run([*cli, "report", "-o", "report.html"], cwd=folder, check=True)
    return folder / "report.html"


def main() -> None:
    """Write report.png beside this file, and keep the page if a name for it is given."""
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        report = make_report(Path(folder))
        if sys.argv[1:]:
            shutil.copy(report, sys.argv[1])
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page = browser.new_page(viewport={"width": 1360, "height": 800}, device_scale_factor=1.25)
        page.goto(report.as_uri())
        page.screenshot(path=Path(__file__).with_name("report.png"))


if __name__ == "__main__":
    main()
