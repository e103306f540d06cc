"""`tricobbler ui`: the real server, runs in other processes, and a real browser."""

import http.client
import json
import os
import pickle
import re
import signal
import socket
import sys
from pathlib import Path
from urllib.parse import parse_qsl, urlencode, urlsplit

import psutil
import pytest
from playwright.sync_api import expect

from tricobbler import Scheduler
from tricobbler.testing import ScriptedChat

from . import browsing
from .browsing import ESCAPES, MARKUP, SPELLED_OUT, bars, labels, part, row, watched_page
from .support import CLI, PATIENCE, cli, context, fail, started, wait_until, workflow, write

browser = browsing.browser

GATED = """
    master: {name: live}
    states:
      - name: each
        for_each: [one, two]
        agent: {type: command, max_concurrency: 1, shell: 'echo "on $item" >&2; until [ -e "$item" ]; do sleep 0.02; done'}
      - {name: last, depends_on: [each], value: done}
"""
DECISION = {
    "type": "object",
    "required": ["verdict", "copies"],
    "properties": {
        "verdict": {"enum": ["send", "hold"]},
        "copies": {"type": "integer", "multipleOf": 2},
        "note": {"type": "string"},
    },
}


class Server:
    def __init__(self, process):
        self.process, self.address = process, process.stdout.readline().strip()
        parts = urlsplit(self.address)
        self.host, self.token = parts.netloc, dict(parse_qsl(parts.query))["token"]

    def ask(self, path, body=None, headers=None, **query):
        connection = http.client.HTTPConnection(self.host, timeout=PATIENCE)
        try:
            target = f"{path}?{urlencode({'token': self.token} | query)}"
            connection.request("GET" if body is None else "POST", target, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def json(self, path, body=None, **query):
        status, text = self.ask(path, body, **query)
        assert status == 200, text
        return json.loads(text)


@pytest.fixture
def server():
    with started(*CLI, "ui", "--no-open") as process:
        yield Server(process)


@pytest.fixture
def visit(browser, server):
    def visit(**query):
        page.goto(f"{server.address}&{urlencode(query)}")
        return page

    with watched_page(browser, lambda address: urlsplit(address).netloc == server.host) as page:
        yield visit


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_run_appears_and_its_rows_turn_green_as_it_goes_on(visit):
    write("workflow.yaml", GATED)
    page = visit()
    expect(page.get_by_text("There are no runs here yet")).to_be_visible()
    with started(*CLI, "run", "--run-id", "run") as running:
        expect(page.get_by_role("row", name="run live")).to_contain_text("running")
        page.get_by_role("link", name="run", exact=True).click()
        items = page.locator(".row").filter(has_text=re.compile("item"))
        expect(items).to_have_count(1)
        items.first.click()
        expect(part(page, "Log")).to_contain_text("on one")
        Path("one").touch()
        expect(items.first.locator(".bar")).to_have_attribute("data-status", "succeeded")
        expect(items.last.locator(".bar")).to_have_attribute("data-status", "running")
        expect(part(page, "Log")).to_contain_text("COMPLETE")
        Path("two").touch()
        expect(page.locator("header .badge")).to_have_text(re.compile("succeeded"))
        assert (running.wait(PATIENCE), bars(page, "last")) == (0, ["succeeded"])


def test_a_crashed_run_is_shown_as_crashed_and_then_as_resumed(visit):
    write("workflow.yaml", GATED)
    with started(*CLI, "run", "--run-id", "run") as running:
        wait_until(lambda: list(Path().glob(".tricobbler/run/attachments/*each.0*")))
        page = visit(run="run")
        expect(page.locator("header .badge")).to_have_text(re.compile("running"))
        running.send_signal(signal.SIGKILL)
    expect(page.locator("header .badge")).to_have_text(re.compile("crashed"))
    expect(page.locator(".problems")).to_contain_text("Cut off by the crash")
    expect(page.locator("#next .command code")).to_have_text("tricobbler resume run")
    Path("one").touch(), Path("two").touch()
    cli("resume")
    expect(page.locator("header .badge")).to_have_text(re.compile("succeeded"))
    expect(page.locator(".problems")).to_have_count(0)


def test_a_question_is_answered_by_keyboard_and_the_live_run_takes_the_answer(visit):
    states = [
        {"name": "ask", "wait": {"prompt": "Send it?", "schema": DECISION}},
        {"name": "busy", "agent": {"type": "command", "shell": "until [ -e answered ]; do sleep 0.02; done"}},
        {"name": "then", "depends_on": ["ask"], "agent": {"type": "command", "shell": "cat >answered"}},
    ]
    write("workflow.yaml", json.dumps({"master": {"name": "asking"}, "states": states}))
    with started(*CLI, "run", "--run-id", "run") as running:
        wait_until(lambda: Path(".tricobbler/run/signals").exists())
        page = visit(run="run")
        form = page.get_by_role("form", name="ask asks")
        expect(form).to_contain_text("Send it?")
        for _ in range(10):
            if not form.locator(":focus").count():
                page.keyboard.press("Tab")
        for key in ("ArrowDown", "Tab", "3", "Enter"):
            page.keyboard.press(key)
        expect(form.get_by_role("alert")).to_contain_text("multiple of 2")
        for key in ("2", "Tab", "o", "/", "k", "Control+Enter"):
            page.keyboard.press(key)
        expect(form).to_have_count(0)
        assert running.wait(PATIENCE) == 0
    assert context().last_results(9)[-1]["result"] == {"verdict": "hold", "copies": 32, "note": "o/k"}
    expect(page.locator("header .badge")).to_have_text(re.compile("succeeded"))


def test_questions_in_instances_of_an_ended_run_are_answered_for_the_resume(run, resume, visit):
    ask = {"name": "ask", "wait": {"prompt": "{{ item }}?", "schema": {"type": "boolean"}}}
    states = [{"name": "each", "for_each": ["a", "b"], "states": [ask]}]
    run(states)
    page = visit()
    expect(page.get_by_role("row", name="run test")).to_contain_text("2 questions")
    page = visit(run="run")
    for name, word in (("each.1/ask", "No"), ("each.0/ask", "Yes")):
        form = page.get_by_role("form", name=f"{name} asks")
        form.get_by_label(word).check()
        form.get_by_role("button").click()
        expect(form).to_have_count(0)
    expect(page.locator("#next")).to_contain_text("tricobbler resume run")
    assert resume(states).results["each"] == [True, False]


def test_an_answer_to_a_question_that_has_changed_is_refused(run, resume, server):
    run([{"name": "ask", "wait": {"prompt": "Pay 5?"}}])
    mark = server.json("/changes", run="run")["states"]["0"]["form"]["mark"]
    changed = [{"name": "ask", "wait": {"prompt": "Pay 500?"}}]
    resume(changed)
    assert "no longer the open one" in server.json("/answer", '"yes"', run="run", state="ask", mark=mark)["refusal"]
    assert "not JSON" in server.json("/answer", "yes", run="run", state="ask", mark=mark)["refusal"]
    assert resume(changed).status == "waiting"


def test_two_runs_stand_side_by_side_with_their_transcripts(visit):
    with ScriptedChat(["A cold tale.", "A warm tale."]) as model:
        for run_id, word in (("first", "cold"), ("second", "warm")):
            tale = {"name": "tale", "agent_id": "model", "parameters": {"user_prompt": f"Tell a {word} tale."}}
            states = [tale, {"name": "fixed", "value": 1}]
            Scheduler(workflow(states), {"model": model.agent()}, run_id=run_id).start().raise_for_status()
    page = visit()
    page.get_by_role("link", name="Compare with the one before").click()
    tale = page.get_by_role("region", name="tale")
    expect(tale.locator("del")).to_have_text(["cold", "cold"])
    expect(tale.locator("ins")).to_have_text(["warm", "warm"])
    expect(page.get_by_role("region", name="fixed")).to_contain_text("is the same")
    page.get_by_role("link", name="second").click()
    row(page, "tale").click()
    expect(part(page, "Transcript")).to_contain_text("Tell a warm tale.")


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled").absolute(),)


def test_all_from_a_run_stays_text_and_nothing_is_unpickled_or_changed(visit):
    text = MARKUP + ESCAPES
    schema = {"type": "object", "properties": {MARKUP: {"enum": [MARKUP], "description": MARKUP}}}
    states = ["loud", "broken", "trap", {"name": "ask", "wait": {"prompt": "{{ said }}", "schema": schema}}]
    for run_id in ("a", "b"):
        agents = {"loud": lambda said: said, "broken": lambda: fail(text), "trap": Trap}
        Scheduler(workflow(states, parameters={"said": text + run_id}), agents, run_id=run_id).start()
    pickle.loads(next(Path(".tricobbler/a/attachments").glob("*trap*.pkl")).read_bytes())
    os.unlink("unpickled")
    before = files_in(".tricobbler")
    page = visit(run="a")
    expect(page.get_by_role("form")).to_contain_text(MARKUP + SPELLED_OUT)
    row(page, "loud").click()
    expect(part(page, "Description")).to_contain_text(MARKUP + SPELLED_OUT)
    row(page, "trap").click()
    expect(part(page, "Description")).to_contain_text("Trap")
    expect(page.locator("img")).to_have_count(0)
    expect(visit(run="b", against="a").get_by_role("region", name="loud")).to_contain_text(MARKUP + SPELLED_OUT)
    expect(page.locator("img")).to_have_count(0)
    expect(visit().get_by_role("row")).to_have_count(3)
    assert (files_in(".tricobbler"), Path("unpickled").exists()) == (before, False)


def test_at_ten_thousand_attempts_an_update_costs_what_changed(server, visit):
    write(
        "workflow.yaml",
        """
        master: {name: large}
        states:
          - {name: many, for_each: range(10000), agent: {type: function, function: "builtins:dict"}}
          - {name: last, depends_on: [many], agent: {type: command, shell: "until [ -e go ]; do sleep 0.02; done"}}
        """,
    )
    with started(*CLI, "run", "--run-id", "run", "--quiet") as running:
        wait_until(lambda: Path(".tricobbler/run").exists())
        page = visit(run="run")
        expect(row(page, "last").locator(".bar")).to_have_attribute("data-status", "running")
        whole = server.json("/changes", run="run")
        since = {"run": "run", "edition": whole["edition"], "revision": whole["revision"]}
        assert (len(whole["attempts"]), server.json("/changes", **since)["attempts"]) == (10_002, {})
        Path("go").touch()
        expect(page.locator("header .badge")).to_have_text(re.compile("succeeded"))
        assert running.wait(PATIENCE) == 0
    assert list(server.json("/changes", **since)["attempts"]) == ["10001"]
    assert len(server.ask("/changes", **since)[1]) < 3000
    assert labels(page).count() < 100


def test_only_its_user_gets_in(run, server):
    run([{"name": "ask", "wait": {}}])
    mark = server.json("/changes", run="run")["states"]["0"]["form"]["mark"]
    answer, port = {"run": "run", "state": "ask", "mark": mark}, server.host.split(":")[1]
    listening = [each.laddr.ip for each in psutil.Process(server.process.pid).net_connections() if not each.raddr]
    assert listening == ["127.0.0.1"]
    for path, body in (("/", None), ("/runs", None), ("/changes", None), ("/contents", None), ("/answer", "1")):
        for token in ("", "wrong", server.token[:-1], "é"):
            assert server.ask(path, body, token=token, **answer)[0] == 401
        for foreign in ({"Host": f"other.test:{port}"}, {"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}):
            assert server.ask(path, body, foreign, **answer)[0] == 403
    assert not list(Path(".tricobbler/run/signals").glob("*answer*"))
    assert server.ask("/answer", "1", {"Origin": f"http://{server.host}"}, **answer) == (200, "{}")


def test_no_request_reads_outside_the_store(run, server):
    result = run(["a"], {"a": lambda: "inside"})
    Scheduler(workflow(["a"]), {"a": lambda: "PRIVATE"}, store="other", run_id="secret").start()
    write("private.txt", "PRIVATE")
    os.symlink(Path("other/secret").absolute(), ".tricobbler/linked")
    attempt = result.states["a"].execution_id
    log = result.run_dir / "attachments" / f"{attempt}.log"
    log.unlink()
    log.symlink_to(Path("private.txt").absolute())
    replies = [server.ask("/contents", run="run", attempt=each) for each in (attempt, "../../../private.txt")]
    assert [status for status, _ in replies] == [200, 404]
    for name in ("../other/secret", str(Path("other/secret").absolute()), "linked", "..", "\0"):
        replies += [server.ask(path, run=name) for path in ("/", "/changes", "/contents")]
        replies.append(server.ask("/", run="run", against=name))
    replies += [server.ask(path) for path in ("/../private.txt", "/run/journal.jsonl")]
    assert {status for status, _ in replies[1:]} == {404, 409}
    assert not any("PRIVATE" in text for _, text in replies)
    assert {each["id"]: each["status"] for each in server.json("/runs")["runs"]} == {
        "run": "succeeded",
        "linked": "unreadable",
    }


def test_the_browser_is_handed_an_address_that_works_once(monkeypatch):
    write("open.py", "import os, sys; open('a', 'w').write(sys.argv[1]); os.rename('a', 'opened')")
    monkeypatch.setenv("BROWSER", f"{sys.executable} open.py %s")
    with started(*CLI, "ui") as process:
        server = Server(process)
        wait_until(Path("opened").exists)
        query = dict(parse_qsl(urlsplit(Path("opened").read_text()).query))
        assert server.token not in query.values()
        assert [server.ask("/", token="", **query)[0] for _ in range(2)] == [303, 401]
        process.send_signal(signal.SIGTERM)
        assert "Traceback" not in process.communicate(timeout=PATIENCE)[1]


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"cannot listen on port {port}" in cli("ui", "--port", port, "--no-open", code=2).stderr


def test_an_item_is_shown_and_found_by_its_value_which_stays_text(visit):
    items = ["in/a.txt", {"id": "007"}, MARKUP]
    Scheduler(
        workflow([{"name": "each", "for_each": items, "states": [{"name": "a", "value": 1}]}]), run_id="run"
    ).start()
    page = visit(run="run")
    expect(page.locator(".row .value")).to_have_text(["in/a.txt", '{"id": "007"}', MARKUP])
    page.get_by_role("searchbox").fill("in/a.txt")
    expect(labels(page)).to_have_text(["each", "item 0", "a"])
    row(page, "a").click()
    expect(browsing.fact(page, "Item")).to_have_text("in/a.txt")
