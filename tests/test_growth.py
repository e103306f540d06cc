"""What large work leaves on disk, and that it all still reads back."""

import json
import pickle
import random
import shutil
import signal
from pathlib import Path

import pytest

from tricobbler import AgentContext, Scheduler
from tricobbler._base.conversion import shown_text

from .support import cli, fail, optional, workflow

LIST = [{"name": "each", "for_each": "range(40)", "allow_failures": True}, {"name": "total", "depends_on": "each"}]


def text(item):
    return fail() if item == 1 else random.Random(item).randbytes(250_000).hex()


def test_a_large_list_is_stored_once_and_opens_anywhere(run):
    agents = {"each": text, "total": lambda each: sum(map(len, filter(None, each)))}
    result = run(LIST, agents)
    expected, gathered = [None if item == 1 else text(item) for item in range(40)], result.states["each"].execution_id
    assert sum(path.stat().st_size for path in result.run_dir.rglob("*")) < 1.1 * result.output
    assert pickle.loads((result.run_dir / f"attachments/{gathered}.pkl").read_bytes())["result"] == expected
    assert cli("show", "each.2", "--no-unpickle").stdout == f"{text(2)}\n"
    assert text(0) in cli("show", "each", "--no-unpickle").stdout
    shutil.move(".tricobbler", "moved")
    assert AgentContext.open("moved/run").get_attachment(gathered)["result"] == expected
    next(Path("moved/run/attachments").glob("*each.7_*.pkl")).write_bytes(b"")
    again = Scheduler(workflow(LIST), agents, store="moved", run_id="run").resume()
    assert (again.results["each"], again.states["each"].attempts) == (expected, 42)


LONG = 'A "line" with \\ and é\U0001f600.\n' * 500


@pytest.mark.parametrize("result", [LONG, LONG.encode(), {"a": [LONG, LONG], "b": LONG[::-1], "c": 1}], ids=range(3))
def test_long_strings_are_not_stored_again_as_text(run, result):
    folder = run(["a"], {"a": lambda: result}).run_dir
    assert next(folder.glob("attachments/*.pkl")).stat().st_size < len(pickle.dumps(result)) + 3000
    assert cli("show", "a", "--no-unpickle", "--json").stdout.count("line") >= 500
    shown = AgentContext.open(folder)._view.texts(AgentContext.open(folder).states["a"].execution_id)["text"]
    assert shown == (LONG if isinstance(result, str | bytes) else json.dumps(result, ensure_ascii=False))


def test_more_bytes_than_the_text_has_room_for_are_given_by_their_size(run):
    result = run(["a"], {"a": lambda: b"x" * 2_000_000})
    assert cli("show", "a", "--no-unpickle").stdout == "<2000000-byte object: not data>\n"
    assert result.results["a"] == b"x" * 2_000_000


@pytest.mark.parametrize("letter", ["x", "é", "\U0001f600"])
@pytest.mark.parametrize("limit", [10, 3000])
def test_the_start_of_long_bytes_is_shown_as_far_as_is_asked(letter, limit):
    assert shown_text(f"a{letter * 50_000}".encode(), limit) == f"a{letter * (limit - 1)}"
    assert shown_text(b"\x89PNG" * 50_000, limit) == "<bytes object: not data>"[:limit]


@pytest.mark.parametrize("one", [signal.SIGHUP, (), b"", Path("a")], ids=repr)
def test_the_text_of_many_values_that_are_turned_into_others_reaches_its_limit(one):
    assert shown_text([one] * 5000, 3000) == shown_text([one] * 5000)[:3000]


def test_a_secret_in_a_long_result_stays_out_of_its_text(run, monkeypatch):
    monkeypatch.setenv("SOME_API_KEY", "sk-never-to-be-shown")
    run(["a"], {"a": lambda: {"clean": LONG, "leaky": f"{LONG}sk-never-to-be-shown"}})
    shown = cli("show", "a", "--no-unpickle").stdout
    assert ("sk-never" in shown, "***" in shown) == (False, True)


def test_the_last_result_rests_only_on_what_it_had_to_pass_over(run, resume):
    def last(runtime):
        return runtime.context.last_results(1)[0]["state"]

    states = [
        {"name": "early", "priority": 3},
        {"name": "taken", "priority": 2},
        {"name": "last", "priority": 1, "accessibility": "all", "depends_on": optional("late")},
        {"name": "late", "priority": 1},
    ]
    agents = {"early": fail, "taken": int, "late": fail, "last": last}
    assert run(states, agents).results["last"] == "taken"
    assert resume(states, agents | {"early": int}).states["last"].attempts == 1
    assert resume(states, agents | {"early": int, "late": int}).results["last"] == "late"
