"""fork, `resume --set` and `--retry-failed`, diff, export and clean."""

import csv
import functools
import json
import os
import pickle
import threading
import time
from pathlib import Path

import pytest

from tricobbler import AgentContext, Scheduler, UsageError
from tricobbler._store import attachments
from tricobbler.testing import ScriptedChat

from .chatting import NUMBER, chat_state
from .support import PATIENCE, cli, cli_json, context, fail, reran, workflow, write


def contents_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_fork_is_resumed_differently_and_never_touches_its_source(run):
    def save(runtime):
        (runtime.run_folder / "note").write_text("kept")
        (runtime.run_folder / "link").symlink_to(runtime.run_folder / "note")

    def work(place, text, word, runtime):
        Path(place["folder"], "out").write_text(word)
        return runtime.idempotency_key

    states = [
        *("save", "place", {"name": "text", "depends_on": "save", "value": "{{ read(run.folder ~ '/note') }}"}),
        *({"name": "work", "depends_on": ["place", "text"]}, {"name": "key"}),
    ]
    agents = {"save": save, "place": lambda runtime: {"folder": runtime.run_folder}, "work": work}
    agents["key"] = lambda runtime: runtime.idempotency_key
    first = run(states, agents, parameters={"word": "old"})
    before = contents_of(first.run_dir)
    fork = context().fork("other")
    scheduler = Scheduler(workflow(states, parameters={"word": "new"}), agents, run_id="other")
    assert (fork.status, "names the folder of 'run'" in scheduler.explain_resume()["place"]) == ("succeeded", True)
    assert reran(scheduler.resume()) == ["place", "work"]
    assert [(fork.run_dir / "files" / name).read_text() for name in ("out", "link")] == ["new", "kept"]
    (fork.run_dir / "files/link").write_text("edited")
    assert scheduler.resume().results["text"] == "edited"
    assert contents_of(first.run_dir) == before
    with pytest.raises(UsageError, match="is in use"):
        context().fork("other")


def test_a_fork_of_unfinished_work_has_keys_of_its_own_and_its_own_answers(run):
    keys = []
    states, agents = (
        ["pay", {"name": "ask", "wait": {}}],
        {"pay": lambda runtime: keys.append(runtime.idempotency_key) or fail()},
    )
    run(states, agents)
    assert cli_json("fork", "--run-id", "other")["forked_from"] == "run"
    context("other").signal("ask", "yes")
    statuses = [Scheduler(workflow(states), agents, run_id=name).resume().status for name in ("run", "other")]
    assert (statuses, keys[0] == keys[1] != keys[2]) == (["waiting", "partial"], True)


def test_a_value_that_is_set_stands_in_for_a_result_on_record():
    def scheduler(version=0):
        states = [
            {"name": "a", "parameters": {"return_type": NUMBER, "args": {"version": version}}},
            {"name": "b", "depends_on": "a"},
            "c",
        ]
        return Scheduler(
            workflow(states),
            {"a": lambda version: version and {"n": 9}, "b": lambda a: a["n"] * 2, "c": int},
            run_id="run",
        )

    assert scheduler().start().status == "partial"
    for value, words in (
        ({"a": {"n": "x"}}, "does not fit"),
        ({"aa": 1}, "did you mean 'a'"),
        ({"a": object()}, "not plain data"),
    ):
        with pytest.raises(UsageError, match=words):
            scheduler().resume(set=value)
    assert scheduler().explain_resume(set={"a": {"n": 1}})["a"] == "its result is set"
    assert [scheduler().resume(set={"a": {"n": n}}).results["b"] for n in (1, 2)] == [2, 4]
    assert (scheduler().explain_resume(), reran(scheduler().resume())) == ({}, ["a", "b"])
    assert [each["role"] for each in context().list_attachments() if each["state"] == "a"] == ["agent", "set", "set"]
    assert scheduler(version=1).resume().results["b"] == 18


def test_a_value_that_is_set_outlasts_a_resume_that_never_came_to_it(run):
    states, agents = ["a", {"name": "b", "priority": 1}], {"a": int, "b": lambda: "computed"}
    run(states, agents)
    scheduler = Scheduler(workflow(states), agents, run_id="run")
    scheduler.resume(["a"], set={"b": "given"}, until="a")
    assert scheduler.resume().output == "given"
    scheduler.resume(["a"], set={"b": "given"}, until="a")
    assert scheduler.resume(["b"]).output == "computed"


def test_an_item_and_an_inner_state_can_be_set_from_the_command_line():
    inner = [
        {"name": "a", "value": "{{ item }}", "parameters": {"return_type": {"type": "string"}}},
        {"name": "b", "depends_on": "a", "value": "<{{ a }}>"},
    ]
    workflow([{"name": "each", "for_each": ["x", "y", "z"], "states": inner}]).write("workflow.yaml")
    cli("run")
    assert json.loads(cli("resume", "--set", "each.0/a=007", "--set", "each.2=a=b").stdout) == ["<007>", "<y>", "a=b"]
    assert json.loads(cli("resume", "--set", "each=[1]").stdout) == [1]


def test_status_names_the_command_that_tries_allowed_failures_again():
    shell = {"type": "command", "shell": 'echo "$item" >> calls; test -e "$item"'}
    inner = {"name": "inner", "for_each": ["calls", "b"], "allow_failures": True, "agent": shell}
    workflow([inner, {"name": "body", "states": [inner]}], max_concurrency=1).write("workflow.yaml")
    cli("run", "--run-id", "run")
    assert cli_json("status")["next"][0].endswith("resume run --retry-failed")
    write("b", "")
    cli("resume", "--retry-failed")
    assert (Path("calls").read_text().split()[4:], cli_json("status")["next"]) == (["b", "b"], [])


class Explosive:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_diff_says_what_differs_and_never_unpickles():
    def start(run_id, prompt, items, tone):
        states = [
            chat_state("each", for_each=items, parameters={"user_prompt": prompt}),
            {"name": "body", "for_each": [1, 2], "states": [{"name": "a", "value": "{{ item == 2 and tone }}"}]},
            {"name": "large", "agent_id": "large"},
            {"name": "same"},
        ]
        agents = {
            "model": chat.agent(price={"input": 1000, "output": 0}),
            "same": Explosive,
            "large": lambda tone: "x" * 2_000_000 + tone,
        }
        Scheduler(
            workflow(states, parameters={"tone": "dry"}), agents, run_id=run_id, parameters={"tone": tone}
        ).start()

    with ScriptedChat(
        lambda request: (
            request["messages"][0]["content"][-1]
            if "a" in request["messages"][0]["content"][-1]
            else request["messages"][0]["content"]
        )
    ) as chat:
        start("one", "Title.\nSum up {{ item }}", ["a", "b", "c"], "dry")
        start("two", "Title.\nPraise {{ item }}", ["d", "a", "b"], "warm \x1b[2J")
    Path("unpickled").unlink()
    found = cli_json("diff", "one", "two")
    states = {state["name"]: state for state in found["states"]}
    assert [name for name, state in states.items() if state["same"]] == ["same"]
    assert [(each["key"], each["values"][0]) for each in found["parameters"]] == [("tone", "dry")]
    each = states["each"]
    assert (each["definition"][0], each["tokens"], each["cost"]) == ("its prompts changed", [45, 45], [0.03, 0.03])
    assert {kind: [item["item"] for item in each["items"][kind]] for kind in ("changed", "added", "removed")} == {
        "changed": ["b"],
        "added": ["d"],
        "removed": ["c"],
    }
    assert (states["body.0/a"]["result"], states["large"]["result"]["is_certain"]) == (None, True)
    shown = cli("diff").stdout
    assert "parameters.user_prompt\n    - Sum up {{ item }}\n    + Praise {{ item }}\n" in shown
    assert ("\x1b" in shown, "45 tokens, $0.030" in shown, Path("unpickled").exists()) == (False, True, False)
    assert "The runs are the same." in cli("diff", "one", "one").stdout


@pytest.mark.parametrize(
    "make",
    [
        lambda tone: b"\x89PNG" + tone.encode(),
        lambda tone: {"image": b"\x89PNG" * 100_000 + tone.encode()},
        lambda tone: "é".encode() * 3_000_000 + tone.encode(),
        lambda tone: "\ud800" * 2_000_000 + tone,
        lambda tone: [{"id": number, "text": f"{number:0200}"} for number in range(6000)] + [{tone, ("a", 1.5)}],
        lambda tone: ["x" * 2_000_000, Path(tone)],
    ],
)
def test_diff_tells_results_apart_whose_copies_as_text_are_the_same(make):
    for run_id, tone in (("one", "dry"), ("two", "dry"), ("three", "wet")):
        Scheduler(workflow(["a"]), {"a": functools.partial(make, tone)}, run_id=run_id).start()
    same, changed = (cli_json("diff", "one", other)["states"][0]["result"] for other in ("two", "three"))
    assert (same, changed["is_certain"]) == (None, True)


def test_a_run_leaves_the_hashing_of_plain_data_to_diff(run, monkeypatch):
    hashed = []
    monkeypatch.setattr(attachments, "_digest_of", hashed.append)
    run(["plain", "other"], {"plain": lambda: ["x" * 2_000_000, {1}], "other": lambda: ["x" * 2_000_000, Path("a")]})
    assert [value[1] for value in hashed] == [Path("a")]


def test_diff_runs_no_code_of_a_result_that_was_stored_without_a_digest(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(attachments, "is_told_by_text", lambda texts: True)
        for run_id in ("one", "two"):
            Scheduler(workflow(["a"]), {"a": lambda: ["x" * 2_000_000, Explosive()]}, run_id=run_id).start()
    Path("unpickled").unlink()
    result = cli_json("diff", "one", "two")["states"][0]["result"]
    assert (result["is_certain"], Path("unpickled").exists()) == (False, False)


AWKWARD = ["=1+1", "+x", "-x", "@x", " =x", "\t=x", "\uff1d1", 'a "b",\nc', "Zoë\u2028", "007", "\ud800"]


def test_export_has_a_row_for_each_item_and_no_cell_is_a_formula(run):
    def label(item):
        return fail("=bad") if item["id"] == 1 else {"status": -5, "=key": AWKWARD, "text": AWKWARD[item["id"]]}

    items = [{"id": number} for number in range(len(AWKWARD))]
    run([{"name": "label", "for_each": items}], [label])
    assert cli_json("export", "label", "-o", "out.csv")["statuses"] == {"succeeded": len(items) - 1, "failed": 1}
    assert Path("out.csv").read_bytes().startswith(b'\xef\xbb\xbf"index"')
    with open("out.csv", encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["index", "item.id", "status", "result.status", "'=key", "text", "error"]
    assert rows[1] == ["1", "1", "failed", "", "", "", "ValueError: =bad"]
    assert [row[5] for row in rows] == [
        "'=1+1",
        "",
        "'-x",
        "'@x",
        "' =x",
        "'\t=x",
        "'\uff1d1",
        *AWKWARD[7:10],
        "\\ud800",
    ]
    assert rows[0][3] == "-5"
    cli("export", "run", "label", "-o", "out.jsonl")
    records = [json.loads(line) for line in Path("out.jsonl").read_text("utf-8").splitlines()]
    assert records[0] == {
        "index": 0,
        "item": {"id": 0},
        "status": "succeeded",
        "result": label(items[0]),
        "error": None,
    }
    assert "end it in .csv" in cli("export", "label", "-o", "workflow.yaml", code=2).stderr


def test_export_works_on_an_unfinished_run_and_inside_instances(run):
    inner = [{"name": "size", "value": "{{ item | length }}"}, {"name": "ask", "when": "item == 'bb'", "wait": {}}]
    run(
        [
            {"name": "each", "for_each": ["a", "bb"], "states": inner, "output": "{{ size }}"},
            {"name": "later", "depends_on": "each", "value": 1},
        ]
    )
    assert cli("export", "each").stdout.splitlines()[1:] == ['0,"a","succeeded",1,""', '1,"bb","waiting","",""']
    assert cli("export", "each/size").stdout.splitlines()[2] == '"each.1/size",1,"bb","succeeded",2,""'
    assert cli("export", "later").stdout.splitlines() == ['"status","result","error"', '"pending","",""']


def test_export_follows_items_that_have_moved(run, resume):
    run([{"name": "a", "for_each": [1, 2]}], {"a": lambda item: -item})
    resume([{"name": "a", "for_each": [3, 2]}], {"a": lambda item: -item})
    rows = map(json.loads, cli("export", "a", "--format", "jsonl").stdout.splitlines())
    assert [(row["item"], row["result"]) for row in rows] == [(3, -3), (2, -2)]


def test_clean_spares_what_is_live_or_resumable_and_the_entries_that_are_in_use():
    has_begun, may_end = threading.Event(), threading.Event()

    def start(run_id, word, then=int):
        states = [{"name": "a", "cache": True, "parameters": {"args": {"word": word}}}, {"name": "then", "priority": 1}]
        return Scheduler(workflow(states), {"a": lambda word: word, "then": then}, run_id=run_id).start()

    start("old", "x"), start("failed", "y", fail), start("new", "z"), start("newest", "x")
    for name, age in {"old": 9e5, "failed": 8e5, "new": 9, "newest": 5}.items():
        os.utime(f".tricobbler/{name}/journal.jsonl", (time.time() - age,) * 2)
    live = threading.Thread(target=start, args=("live", "w", lambda: has_begun.set() or may_end.wait(PATIENCE)))
    live.start()
    has_begun.wait(PATIENCE)

    def clean(*words):
        found = cli_json("clean", *words)
        return found["runs"], found["cache_entries"]

    try:
        assert [row["bytes"] > 0 and row["cost"] for row in cli_json("runs")["runs"]] == [None] * 5
        assert clean("--dry-run") == (["newest", "new", "old"], 2)
        assert clean("--older-than", "7d") == (["old"], 0)
        assert clean("--keep", "2") == (["new"], 1)
        assert "'failed', which can be resumed" in cli("clean", "--keep-cache").stdout
        assert clean("--resumable") == (["failed"], 2)
    finally:
        may_end.set()
        live.join()
    assert sorted(os.listdir(".tricobbler")) == [".cache", ".gitignore", "live"]
    assert AgentContext.open(".tricobbler/live").status == "succeeded"
    assert [pickle.loads(path.read_bytes())["result"] for path in Path(".tricobbler/.cache").rglob("*.pkl")] == ["w"]
    assert "such as 12h" in cli("clean", "--older-than", "soon", code=2).stderr


def test_a_value_that_is_set_takes_the_place_of_the_answer_in_a_conversation():
    prompt = "{{ 'Shorter.' if previous else 'Write a memo.' }}"
    draft = {"name": "draft", "parameters": {"user_prompt": prompt, "keep_turns": True}}
    manifest = workflow([{"name": "memo", "repeat": {"until": "iteration == 1", "max": 2}, "states": [draft]}])
    with ScriptedChat(["one", "two", "three"]) as chat:
        scheduler = Scheduler(manifest, {"draft": chat.agent()})
        scheduler.start()
        assert scheduler.resume(set={"memo.0/draft": "by hand"}).output == "three"
    assert [message["content"] for message in chat.requests[2]["messages"]] == ["Write a memo.", "by hand", "Shorter."]


def test_settings_that_would_undo_each_other_or_name_nothing_are_refused():
    scheduler = Scheduler(workflow([{"name": "s", "for_each": [1, 2], "value": "{{ item }}"}]))
    scheduler.start()
    wrong = {"as a whole": {"s": [3], "s.0": 4}, "not of type 'array'": {"s": "text"}, "has 2 items": {"s.2": 0}}
    for expected, values in wrong.items():
        with pytest.raises(UsageError, match=expected):
            scheduler.resume(set=values)
    assert scheduler.resume(set={"s": [3]}).output == [3]
    with pytest.raises(UsageError, match="as a whole"):
        scheduler.resume(set={"s.0": 4})


def test_a_secret_parameter_an_inexact_result_and_failed_items_are_not_passed_over():
    manifest = workflow([{"name": "s", "for_each": [0, 1], "allow_failures": True}], parameters={"api_key": ""})
    for key in ("first", "second"):
        Scheduler(manifest, {"s": lambda item: float("nan") / item}, parameters={"api_key": key}).start()
    assert cli_json("diff")["parameters"] == [{"key": "api_key", "values": ["***", "***"], "lines": []}]
    exported = cli("export", "s", "--format", "jsonl")
    assert ('"is_exact": false' in exported.stdout, "in 1 row the result has" in exported.stderr) == (True, True)
    assert "needs a unit" in cli("clean", "--older-than", "30", code=2).stderr
    assert [len(cli_json("clean", *more)["runs"]) for more in ([], ["--resumable"])] == [0, 2]
