"""The HTML report, from real runs, in a real browser."""

import json
import pickle
import re
import shlex
import signal
import threading
import time
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tricobbler import AgentContext, Scheduler, Work
from tricobbler._report import contents, render
from tricobbler.testing import Reply, ScriptedChat, ToolCall

from . import browsing
from .browsing import ESCAPES, MARKUP, SPELLED_OUT, bars, fact, labels, part, row, watched_page
from .support import CLI, PATIENCE, ROOT, cli, context, fail, started, wait_until, workflow, write

browser = browsing.browser


@pytest.fixture
def show(browser):
    """Open a run's report, or a page that is given."""
    opened = []

    def show(html=None):
        path = Path(f"report-{len(opened)}.html").absolute()
        path.write_text(html or render(context()), "utf-8")
        opened.append(path.as_uri())
        page.goto(path.as_uri())
        return page

    with watched_page(browser, lambda address: address.split("#")[0] in opened) as page:
        yield show


def data_of(html):
    return json.loads(re.search(r'<script id="data" type="application/json">(.*?)</script>', html)[1])


def file_of(result, state, suffix):
    return result.run_dir / "attachments" / (result.states[state].execution_id + suffix)


@pytest.fixture
def mixed(run):
    """A success, a retry that worked, a failure, and a state that the failure skipped."""

    def flaky(runtime):
        runtime.log(f"try number {runtime.attempt}")
        time.sleep(0.05)
        return "steady" if runtime.attempt else fail("not yet")

    states = [
        "source",
        {"name": "flaky", "max_retry": 1, "depends_on": {"text": "source"}},
        {"name": "broken", "depends_on": ["flaky"]},
        {"name": "after", "depends_on": ["broken"]},
    ]
    return run(states, {"source": lambda: "raw", "flaky": flaky, "broken": lambda: fail("no disk"), "after": list})


def test_clicking_an_attempt_shows_its_log(mixed, show):
    cli("report", "-o", "made.html")
    page = show(Path("made.html").read_text("utf-8"))
    assert bars(page, "flaky") == ["failed", "succeeded"]
    row(page, "flaky").locator(".bar").first.click()
    expect(part(page, "Log")).to_contain_text("try number 0")
    expect(page.locator("#detail .error")).to_have_text("ValueError: not yet")
    row(page, "flaky").locator(".bar").last.click()
    expect(part(page, "Log")).to_contain_text("try number 1")
    expect(part(page, "Description")).to_contain_text("steady")
    page.wait_for_url(f"**#{mixed.states['flaky'].execution_id}")
    page.reload()
    fact(page, "Given").get_by_text("text = source").click()
    expect(part(page, "Description")).to_contain_text("raw")


def test_failures_come_first_with_what_to_type(mixed, show):
    page = show(cli("report", "-o", "-").stdout)
    expect(page.locator(".problems li")).to_have_text([re.compile("broken.*ValueError: no disk.*1 dependent skipped")])
    expect(page.locator("#detail h2")).to_have_text("broken")
    expect(page.locator("#next .command code")).to_have_text("tricobbler resume run")
    expect(labels(page)).to_have_text(["broken", "source", "flaky", "after"])
    expect(row(page, "after")).to_contain_text("skipped: its dependency 'broken' failed")
    page.get_by_label("Failures first").uncheck()
    expect(labels(page)).to_have_text(["source", "flaky", "broken", "after"])


def test_the_filter_searches_logs_and_statuses(mixed, show):
    page = show()
    page.get_by_label("Filter").fill("NUMBER try")
    expect(labels(page)).to_have_text(["flaky"])
    page.get_by_label("Filter").fill("(nowhere")
    expect(page.locator("#rows")).to_have_text("Nothing matches the filter.")
    page.get_by_label("Filter").fill("")
    page.get_by_label("Status").select_option("failed")
    expect(labels(page)).to_have_text(["broken", "flaky"])


def test_the_keyboard_is_enough(mixed, show):
    page = show()
    page.keyboard.type("/try number\n")
    page.keyboard.press("ArrowLeft")
    expect(part(page, "Log")).to_contain_text("try number 0")
    page.keyboard.press("Enter")
    expect(page.locator("#detail")).to_be_focused()
    page.keyboard.press("Escape")
    expect(page.locator("#rows")).to_be_focused()
    width = row(page, "flaky").locator(".bar").first.bounding_box()["width"]
    page.keyboard.press("+")
    assert row(page, "flaky").locator(".bar").first.bounding_box()["width"] > width
    page.get_by_role("button", name="Graph").press("Enter")
    for key in ("Escape", "ArrowDown", "ArrowDown"):
        page.keyboard.press(key)
    expect(page.locator("#detail h2")).to_have_text("after")
    expect(page.locator(".node:focus")).to_have_text("after")


def test_themes_follow_the_system_and_a_narrow_window_fits(mixed, show):
    page = show()
    expect(page.locator("body")).to_have_css("background-color", "rgb(244, 245, 247)")
    page.emulate_media(color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(15, 18, 22)")
    page.get_by_role("button", name="Light theme").click()
    expect(page.locator("body")).to_have_css("background-color", "rgb(244, 245, 247)")
    page.set_viewport_size({"width": 360, "height": 700})
    for view in ("Graph", "Run log", "Timeline"):
        page.get_by_role("button", name=view).click()
        assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_the_graph_has_stages_dependencies_and_handlers(run, show):
    states = [
        {"name": "a", "stage": "one"},
        {"name": "b", "stage": "one", "depends_on": ["a"], "on_failure": "c"},
        {"name": "c", "stage": "two", "depends_on": ["a"]},
    ]
    run(states, {"a": lambda: 1, "b": lambda: fail(), "c": lambda: 3}, stages=["one", "two"])
    page = show()
    page.get_by_role("button", name="Graph").click()
    expect(page.locator(".band")).to_have_text(["one", "two"])
    expect(page.locator(".edge")).to_have_count(3)
    expect(page.locator(".edge.on-failure")).to_have_count(1)
    page.get_by_role("button", name="a, succeeded").click()
    expect(fact(page, "Needed by").get_by_role("button")).to_have_text(["b", "c"])


def test_items_and_workers_are_under_their_state(run, show):
    async def boss(runtime):
        return len(await runtime.spawn([Work("digger", depth=1), Work("digger", depth=2)]))

    states = [
        {"name": "boss", "workers": {"agents": ["digger"]}},
        {"name": "each", "for_each": "[1, 0]", "allow_failures": True},
    ]
    run(states, {"boss": boss, "digger": lambda depth: depth, "each": lambda item: 1 / item})
    page = show()
    expect(labels(page)).to_have_text(["each", "item 1", "item 0", "boss", "digger 1", "digger 2"])
    expect(page.locator(".problems li")).to_contain_text("1 item failed: ZeroDivisionError")
    expect(row(page, "digger 2")).to_have_attribute("aria-level", "2")
    row(page, "digger 2").locator(".label").click()
    fact(page, "Supervisor").get_by_role("button").click()
    expect(fact(page, "Workers")).to_contain_text("2 succeeded")
    page.locator("#rows").press("Space")
    expect(labels(page)).to_have_text(["each", "item 1", "item 0", "boss"])


def test_a_chat_attempt_shows_its_transcript_tokens_and_reads(run, show):
    def read_the_source(_):
        key = context().states["source"].execution_id
        return ToolCall("context_attachment_get", {"execution_id": key})

    with ScriptedChat([read_the_source, Reply("all clear", usage=(1200, 30))]) as chat:
        states = [
            {"name": "source", "priority": 200},
            {"name": "ask", "accessibility": "all", "parameters": {"user_prompt": "Look around."}},
        ]
        run(states, {"source": lambda: "the goods", "ask": chat.agent()})
    page = show()
    row(page, "ask").locator(".label").click()
    expect(page.locator(".message")).to_contain_text(
        ["Look around.", "context_attachment_get(", "the goods", "all clear"]
    )
    expect(fact(page, "Tokens")).to_have_text("1,245 tokens (1,210 prompt, 35 completion) in 2 requests")
    expect(fact(page, "Read")).to_have_text("source")
    expect(page.locator("#summary")).to_be_empty()


def test_markup_and_escapes_stay_text(run, show):
    def noisy(runtime):
        runtime.log(MARKUP + ESCAPES)
        fail(MARKUP + ESCAPES + "\ud800")

    with ScriptedChat([MARKUP + ESCAPES]) as chat:
        states = [
            {"name": MARKUP, "agent_id": "noisy"},
            {"name": "model", "parameters": {"user_prompt": "Speak."}},
            {"name": "<b>ask</b>", "depends_on": ["model"], "wait": {"prompt": "{{ model }}"}},
        ]
        run(states, {"noisy": noisy, "model": chat.agent()})
    html = render(context())
    assert not set(ESCAPES) & set(html) - set("[2J")
    page = show(html)
    expect(page.locator(".problems li")).to_contain_text([MARKUP + SPELLED_OUT] * 2)
    for place in (page.locator("#detail h2"), labels(page).first):
        expect(place).to_have_text(MARKUP)
    for place in (part(page, "Log"), page.locator("#detail .error")):
        expect(place).to_contain_text(MARKUP + SPELLED_OUT)
    row(page, "model").locator(".label").click()
    for caption in ("Description", "Transcript"):
        expect(part(page, caption)).to_contain_text(MARKUP + SPELLED_OUT)
    page.get_by_role("button", name="Graph").click()
    expect(page.locator(".node", has_text="script")).to_have_text(MARKUP)
    page.get_by_role("button", name="Run log").click()
    expect(page.locator("#run-log")).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(0)
    expect(page.locator("script")).to_have_count(2)


def test_a_run_while_live_after_a_kill_and_after_its_resume(show):
    write(
        "agents.py",
        """
        import pathlib, time

        def quick():
            return 1

        def slow(runtime):
            runtime.log("half way")
            if runtime.attempt == 0:
                pathlib.Path("hanging").touch()
                time.sleep(600)
        """,
    )
    defined = {name: {"type": "function", "function": f"agents.py:{name}"} for name in ("quick", "slow")}
    states = [
        "quick",
        {"name": "slow", "depends_on": ["quick"], "idempotent": False},
        {"name": "last", "agent_id": "quick", "depends_on": ["slow"]},
    ]
    workflow(states, defined=defined).write("workflow.yaml")
    with started(*CLI, "run", "--run-id", "run") as process:
        wait_until(Path("hanging").exists)
        page = show()
        expect(page.locator("header .badge")).to_have_text("running")
        assert bars(page, "slow") == ["running"]
        process.send_signal(signal.SIGKILL)
        process.wait()

    page = show()
    expect(page.locator("header .badge")).to_have_text("crashed")
    expect(page.locator(".problems li")).to_have_text([re.compile("interrupted.*slow.*Last logged: half way")])
    expect(row(page, "last")).to_contain_text("pending: needs slow")
    typed = shlex.split(page.locator("#next .command code").inner_text())
    assert typed == ["tricobbler", "resume", "run", "--redo=slow"]

    cli(*typed[1:])
    page = show()
    assert bars(page, "slow") == ["interrupted", "succeeded"]
    expect(page.locator(".period")).to_have_text([re.compile("Start.*crashed"), re.compile("Resume 1.*succeeded")])
    expect(page.locator("#summary")).to_be_empty()


def test_idle_time_is_squeezed_and_a_removed_state_is_kept(run, resume, show):
    run(["old", "kept"], {"old": lambda: "from before", "kept": lambda: fail()})
    journal = Path(".tricobbler/run/journal.jsonl")
    lines = [json.loads(line) for line in journal.read_text().splitlines()]
    earlier = (line | {"time": line["time"] - 3 * 86400} if "time" in line else line for line in lines)
    journal.write_text("".join(json.dumps(line) + "\n" for line in earlier))
    resume(["kept"], {"kept": lambda: 1})
    page = show()
    gap = page.locator("#axis .gap")
    expect(gap).to_have_attribute("title", "3d00h idle, not to scale")
    before, after = (bar.bounding_box() for bar in row(page, "kept").locator(".bar").all())
    assert before["x"] < gap.bounding_box()["x"] < after["x"]
    assert gap.bounding_box()["width"] < page.locator("#axis").bounding_box()["width"] / 20
    row(page, "old").locator(".label").click()
    expect(part(page, "Description")).to_contain_text("from before")
    expect(fact(page, "State")).to_contain_text("no longer in the manifest")


@pytest.mark.parametrize("name", ["Sam's approval", "-dash"])
def test_the_command_for_a_question_works_as_typed(name):
    Scheduler(workflow([{"name": name, "wait": {"prompt": "Ship?"}}]), store="my runs", run_id="run").start()
    answer, resume = (shlex.split(text) for _, text in data_of(render(AgentContext.open("my runs/run")))["steps"])
    cli(*answer[1:])
    assert [shlex.split(text) for _, text in data_of(render(AgentContext.open("my runs/run")))["steps"]] == [resume]
    cli(*resume[1:])


def test_damaged_and_missing_files_are_named(run, show):
    with ScriptedChat(["fine"]) as chat:
        states = ["torn", "gone", {"name": "model", "description": "Speak."}]
        result = run(states, {"torn": lambda: 1, "gone": lambda: 2, "model": chat.agent()})
    file_of(result, "torn", ".pkl").write_bytes(b"rubbish")
    file_of(result, "torn", ".log").write_bytes(b"\xff\x00 still legible")
    file_of(result, "gone", ".pkl").unlink()
    file_of(result, "gone", ".log").unlink()
    with file_of(result, "model", ".chat.jsonl").open("a") as file:
        file.write("rubbish\n")
    page = show()
    expect(page.locator(".problems .badge")).to_have_text(["damaged", "damaged"])
    expect(page.locator("#next .command code")).to_have_text("tricobbler resume run")
    expect(part(page, "Log")).to_contain_text("still legible")
    row(page, "gone").locator(".label").click()
    expect(page.locator(".remark")).to_contain_text(["attachment is damaged or missing", "log cannot be read"])
    row(page, "model").locator(".label").click()
    expect(part(page, "Transcript")).to_contain_text(re.compile("fine.*The rest of it is damaged"))


@pytest.mark.parametrize(
    ("kept", "added", "said"),
    [(0, "", "holds no start"), (1, '{"ty', "holds no start"), (3, "rubbish\n", "journal is damaged")],
)
def test_an_empty_or_damaged_journal(mixed, show, kept, added, said):
    journal = mixed.run_dir / "journal.jsonl"
    journal.write_text("".join(journal.read_text().splitlines(keepends=True)[:kept]) + added)
    page = show()
    expect(page.locator("#problems")).to_contain_text(said)
    for view in ("Graph", "Run log", "Timeline"):
        page.get_by_role("button", name=view).click()
    page.locator("#rows").press("ArrowDown")


def test_a_long_log_keeps_its_ends_and_says_what_is_left_out(run, show):
    def talker(runtime):
        runtime.log("\n".join(f"line {number}." for number in range(100_000)))

    result = run(["talker"], {"talker": talker})
    html = render(context())
    head, left_out, tail = data_of(html)["attempts"][0]["log"]
    assert f"{file_of(result, 'talker', '.log').stat().st_size - len(head) - len(tail):,} bytes" == left_out
    assert len(html) < 300_000
    page = show(html)
    expect(part(page, "Log")).to_contain_text(re.compile(r"line 0\..*left out here.*line 99999\."))
    assert Path(page.locator(".cut code").inner_text()).samefile(file_of(result, "talker", ".log"))


def test_a_long_result_names_the_command_that_shows_it(run, show):
    run(["big"], {"big": lambda: "x" * 100_000 + "the middle" + "x" * 100_000})
    result = part(show(), "Result")
    expect(result).not_to_contain_text("the middle")
    assert "the middle" in cli(*shlex.split(result.locator(".cut code").inner_text())[1:]).stdout


def test_many_failures_do_not_hide_a_question(run, show):
    failing = [{"name": f"bad{number}", "agent_id": "bad"} for number in range(8)]
    run([*failing, {"name": "ask", "wait": {"prompt": "Go on?"}}], {"bad": lambda: fail()})
    page = show()
    expect(page.locator(".problems .badge")).to_have_text([*["failed"] * 4, "waiting"])
    page.get_by_role("button", name="and 4 more").click()
    page.keyboard.press("Enter")
    expect(page.locator("#detail h2")).to_have_text("bad4")


def test_when_room_is_short_failures_keep_the_most(run, monkeypatch):
    def each(item, runtime):
        runtime.log("words\n" * 2000)
        return "x" * 50_000 if item else fail()

    run([{"name": "each", "for_each": "numbers"}], {"each": each}, parameters={"numbers": list(range(40))})
    monkeypatch.setattr(contents, "_PAGE_BUDGET", 200_000)
    data = data_of(render(context()))
    assert len(json.dumps(data)) < 250_000
    failed, *others = (len(str(attempt["log"])) for attempt in data["attempts"])
    assert failed > 4 * max(others)


def test_a_long_transcript_keeps_its_ends(run, monkeypatch):
    script = [*[ToolCall("context_attachment_list")] * 6, "the end " * 1000]
    with ScriptedChat(script) as chat:
        run([{"name": "model", "parameters": {"user_prompt": "Begin."}}], {"model": chat.agent()})
    monkeypatch.setattr(contents, "_PAGE_BUDGET", 0)
    first, _, left_out, _, (_, last) = data_of(render(context()))["attempts"][0]["transcript"]
    assert (first, left_out) == (["user", "Begin."], "10 messages")
    assert last[1].endswith("characters")


def test_it_never_unpickles_and_names_no_folder_of_this_machine(run, monkeypatch, tmp_path):
    def lost(runtime):
        runtime.log(f"see http://host{tmp_path}-other and {tmp_path}/data.csv")
        json.loads("{")

    run(["kept", "lost"], {"kept": lambda: Path("an object"), "lost": lost})
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, lambda *_: pytest.fail("it unpickled"))
    html = render(context())
    assert "an object" in html
    assert f"see http://host{tmp_path}-other and ./data.csv" in html
    assert "<python>/json/decoder.py" in data_of(html)["errors"][0]["traceback"]
    assert str(ROOT) + "/" not in html
    assert html.count(str(tmp_path)) == 1


def test_reports_made_during_a_busy_run_are_whole():
    manifest = workflow([{"name": "each", "for_each": "numbers"}], parameters={"numbers": list(range(300))})
    scheduler, began = Scheduler(manifest, {"each": lambda item: item}, run_id="run"), threading.Event()
    scheduler.on("run.started", lambda _: began.set())
    (thread := threading.Thread(target=scheduler.start)).start()
    assert began.wait(PATIENCE)
    while (data := data_of(render(scheduler.context)))["status"] == "running":
        assert not data["isJournalDamaged"]
        assert not any("isDamaged" in attempt for attempt in data["attempts"])
    thread.join()
    assert (data["status"], len(data["attempts"])) == ("succeeded", 301)


def test_ten_thousand_attempts_and_a_large_graph(run, show):
    async def each(item, runtime):
        runtime.log(f"looking at <{item}>")
        return fail("the one bad item") if item == 7777 else item

    async def link():
        return None

    chain = [{"name": f"s{n}", "agent_id": "link", "depends_on": [f"s{n - 1}"] if n else []} for n in range(400)]
    states = [*chain, {"name": "each", "for_each": "numbers"}]
    run(states, {"each": each, "link": link}, parameters={"numbers": list(range(9600))})
    page = show()
    expect(page.locator("header")).to_contain_text("10,000 attempts")
    expect(page.locator("#detail h2")).to_have_text("each › item 7777")
    page.locator("#rows").press("End")
    expect(row(page, "s399")).to_be_in_viewport()
    assert page.locator("*").count() < 2000
    page.get_by_role("button", name="Graph").click()
    expect(page.locator("#drawn")).to_contain_text("150 of 401 states")
    expect(page.locator(".node[aria-pressed=true]")).to_be_in_viewport()
    expect(page.get_by_role("button", name="each, failed")).to_be_attached()
    page.get_by_role("button", name="Timeline").click()
    page.get_by_label("Filter").fill("<9000>")
    row(page, "item 9000").locator(".bar").click()
    expect(part(page, "Log")).to_contain_text("looking at <9000>")


def test_instances_and_rounds_are_folded_and_it_opens_on_the_inner_failure(run, show):
    loop = {"name": "memo", "repeat": {"until": "iteration == 1", "max": 2}, "states": [{"name": "draft"}]}
    states = [
        {
            "name": "doc",
            "for_each": ["good", "bad"],
            "states": [{"name": "terms", "value": 1}, loop | {"depends_on": "terms"}],
        }
    ]
    run(states, {"draft": lambda item, iteration: fail("no words") if item == "bad" and iteration else item})
    page = show()
    expect(page.locator("#detail h2")).to_have_text("doc.1/memo.1/draft")
    expect(page.locator("#problems li")).to_have_count(1)
    expect(labels(page)).to_have_text(["doc", "item 1", "memo", "round 1", "draft", "round 0", "terms", "item 0"])
    row(page, "memo").click()
    expect(fact(page, "Repeats")).to_have_text("until iteration == 1, at most 2 rounds")
    page.get_by_role("button", name="Graph").click()
    expect(page.locator(".node")).to_have_text(["terms", "memo"])


def test_a_state_shows_its_check_inputs_files_and_joins(run, show):
    write("a.txt", "")
    keys = {
        "check": "result > 0",
        "inputs": {"n": "{{ work }}"},
        "files": "a.txt",
        "depends_on": {"work": {"any": ["a", "b"]}},
    }
    run([{"name": "a", "value": 1}, {"name": "b", "value": 2}, {"name": "c", **keys}], {"c": lambda n: n})
    page = show()
    row(page, "c").click()
    for name, text in {"Check": "result > 0", "Inputs": "n: {{ work }}", "Files": "a.txt", "First of": "ab"}.items():
        expect(fact(page, name)).to_have_text(text)
