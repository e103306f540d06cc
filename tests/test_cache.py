"""The cache: what is reused from earlier runs, and what never is."""

import json
import os
import random
import shutil
import threading
import time
from collections import Counter
from functools import partial
from pathlib import Path

import pytest

from tricobbler import AgentContext, CommandAgent, ManifestError, Scheduler, UsageError, Work
from tricobbler.testing import Reply, ScriptedChat, ToolCall

from .chatting import NUMBER, add, chat_state
from .support import CLI, ROOT, cli, cli_json, edit, fail, lines_of, started, workflow, write

CACHE = Path(".tricobbler/.cache")


def start(states, agents=None, tools=None, settings=None, **keys):
    return Scheduler(workflow(states, **keys), agents, tools=tools, **settings or {}).start()


def computed(result):
    """The attempts of agents that were not taken from the cache."""
    entries = AgentContext.open(result.run_dir).list_attachments()
    return sorted(each["state"] for each in entries if each["agent_id"] and "cached_from" not in each)


@pytest.fixture
def chat():
    """A model that never gives one answer twice."""
    with ScriptedChat(lambda request: f"answer {len(server.requests)}") as server:
        yield server


def asking(prompt, name="a", **keys):
    return chat_state(name, **keys) | {"parameters": {"user_prompt": prompt, **keys.get("parameters", {})}}


def test_nothing_is_cached_unless_asked_for(chat):
    assert [start([asking("hi")], {"model": chat.agent()}).output for _ in range(2)] == ["answer 1", "answer 2"]
    assert not CACHE.exists()


def test_the_runs_setting_covers_models_and_functions_still_run(chat):
    agents = {"model": chat.agent(price={"input": 1000, "output": 0}), "world": lambda: "same"}
    states = ["world", asking("{{ world }}", depends_on="world")]
    first, second = (start(states, agents, cache=True) for _ in range(2))
    assert (second.output, computed(second), second.usage.requests) == ("answer 1", ["world"], 0)
    run = AgentContext.open(second.run_dir)
    hit = run.get_attachment_by_state("a")
    assert hit["cached_from"] == f"{first.run_id}/{first.states['a'].execution_id}"
    assert "From the cache: 1 attempt, which saved 15 tokens, $0.010" in cli("status").stdout
    assert cli_json("status")["cache"]["saved_tokens"] == 15
    shutil.rmtree(CACHE)
    shutil.rmtree(first.run_dir)
    assert [message["content"] for message in run.get_transcript(hit["execution_id"])] == ["same", "answer 1"]
    assert Scheduler(workflow(states), agents, run_id=second.run_id).explain_resume() == {}


def test_the_key_is_the_request_and_the_server(chat, monkeypatch):
    def answer(prompt="hi", name="a", state=None, **settings):
        return start([asking(prompt, name, **state or {})], {"model": chat.agent(**settings)}, cache=True).output

    monkeypatch.setenv("MODEL", "scripted")
    monkeypatch.setenv("MY_KEY", "sk-a-secret-that-is-long")
    same = [
        *(answer(), answer(name="renamed"), answer("{{ 'hi' }}"), answer(state={"timeout": 60, "max_retry": 1})),
        *(answer(model="${MODEL}"), answer(api_key_env="MY_KEY", request_timeout=9), answer(stream=True)),
    ]
    assert set(same) == {"answer 1"}
    different = [
        *(answer("ho"), answer(model="other"), answer(params={"seed": 1}), answer(headers={"X-Route": "b"})),
        *(
            answer(state={"parameters": {"max_tokens": 9}}),
            answer(base_url=chat.base_url.replace("127.0.0.1", "localhost")),
        ),
    ]
    assert (len({*different, "answer 1"}), answer()) == (7, "answer 1")
    assert not any(b"sk-a-secret" in path.read_bytes() for path in CACHE.rglob("*") if path.is_file())


def test_equal_work_stays_separate_samples(chat):
    def answers(samples, name="a"):
        states = [asking("hi", name, for_each=f"range({samples}) | list", inputs={}), asking("hi", "b")]
        results = start(states, {"model": chat.agent()}, cache=True).results
        return [*results[name], results["b"]]

    first, second, more, renamed = answers(5), answers(5), answers(6), answers(6, "c")
    assert (len(set(first)), second, more[:5], more[-1]) == (6, first, first[:5], first[-1])
    assert (len(set(more)), sorted(renamed), len(chat.requests)) == (7, sorted(more), 7)


def in_turn(chat, names, **settings):
    """The answers of states that ask one question, one after the other."""
    states = [asking("hi", name, priority=len(names) - turn) for turn, name in enumerate(names)]
    return dict(start(states, {"model": chat.agent()}, settings=settings, cache=True).results)


def test_an_entry_stays_with_the_state_that_took_it_whoever_asks_first(chat):
    in_turn(chat, "ab")
    assert [in_turn(chat, "cd"), in_turn(chat, "dc")] == [{"c": "answer 1", "d": "answer 2"}] * 2


def test_states_that_have_had_one_entry_part_for_good_when_they_meet(chat):
    assert [in_turn(chat, "a"), in_turn(chat, "b")] == [{"a": "answer 1"}, {"b": "answer 1"}]
    assert [in_turn(chat, "ab"), in_turn(chat, "ba")] == [{"a": "answer 1", "b": "answer 2"}] * 2


def test_an_entry_is_not_given_away_while_one_of_its_states_is_still_to_come(chat):
    assert [in_turn(chat, "a"), in_turn(chat, "b")] == [{"a": "answer 1"}, {"b": "answer 1"}]
    assert in_turn(chat, "cb") == {"c": "answer 2", "b": "answer 1"}


@pytest.mark.parametrize(("replaced", "other"), ["ab", "ba"])
def test_replacing_an_entry_and_cleaning_leave_it_to_the_other_state_that_has_it(chat, replaced, other):
    in_turn(chat, "a")
    in_turn(chat, "b")
    assert in_turn(chat, replaced, cache=False) == {replaced: "answer 2"}
    assert cli_json("clean", "--keep", "3")["cache_entries"] == 0
    assert in_turn(chat, "ab") == {replaced: "answer 2", other: "answer 1"}


def test_items_that_try_one_entry_at_once_each_find_their_own():
    def calls(items):
        result = start([{"name": "a", "for_each": list(items), "cache": True}], {"a": lambda runtime: runtime.index})
        assert result.output == list(range(len(items)))
        return len(computed(result))

    for items in ("x", "y", "xy", "yx"):
        calls(items)
    assert [calls(items) for items in ("xy", "yx", "x", "y")] == [0] * 4


def test_the_rounds_of_a_body_stay_separate_samples(chat):
    states = [{"name": "loop", "repeat": {"until": "iteration == 2", "max": 3}, "states": [asking("hi", inputs={})]}]
    assert [start(states, {"model": chat.agent()}, cache=True).output for _ in range(2)] == ["answer 3"] * 2


def test_rounds_workers_and_the_states_of_bodies_are_cached(chat):
    async def boss(runtime):
        return [outcome.result for outcome in await runtime.spawn([Work("model", task="go")] * 2)]

    states = [
        asking("again", "loop", repeat={"until": "iteration == 2", "max": 3}),
        {"name": "boss", "workers": {"agents": "model"}},
        {
            "name": "each",
            "for_each": [1, 2],
            "cache": True,
            "states": [
                {"name": "pure"},
                {"name": "live", "cache": False},
                {"name": "once", "agent_id": "live", "idempotent": False},
                asking("{{ item }}"),
            ],
        },
    ]
    agents = {"model": chat.agent(), "boss": boss, "pure": lambda item: item, "live": lambda: 1}
    first, second = (start(states, agents, cache=True) for _ in range(2))
    assert (dict(first.results), len(chat.requests)) == (dict(second.results), 7)
    assert computed(second) == ["boss", "each", "each", "each.0/live", "each.0/once", "each.1/live", "each.1/once"]


def test_a_parent_that_gives_an_equal_value_costs_a_cached_child_nothing_in_a_resume(chat, run, resume):
    states, agents = (
        ["parent", asking("{{ parent }}", depends_on="parent")],
        {"model": chat.agent(), "parent": lambda: "x"},
    )
    run(states, agents, cache=True)
    assert resume(states, agents, redo=["parent"], cache=True).output == "answer 1"
    assert resume(states, agents, redo=["a"], cache=True).output == "answer 2"
    assert start(states, agents, cache=True).output == "answer 2"
    assert start(states, agents, settings={"cache": False}, cache=True).output == "answer 3"
    assert start(states, agents, settings={"cache": True}).output == "answer 3"


def test_an_entry_past_its_age_misses(chat, monkeypatch):
    start([asking("hi")], {"model": chat.agent()}, cache="1h")
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 7200)
    assert [start([asking("hi")], {"model": chat.agent()}, cache=age).output for age in ("1d", "1h")] == [
        "answer 1",
        "answer 2",
    ]


def test_a_model_with_tools_is_cached_only_on_its_states_word():
    def model(request):
        return (
            "done"
            if request["messages"][-1]["role"] == "tool"
            else ToolCall(request["tools"][-1]["function"]["name"], {"a": 1})
        )

    with ScriptedChat(model) as chat:

        def again(tool=add, **keys):
            states = ["before", asking("hi", depends_on="before", **keys)]
            return [
                computed(start(states, {"model": chat.agent(), "before": int}, {"add": tool}, cache=True))
                for _ in range(2)
            ]

        assert again() == again(resources={"tools": "add"}) == [["a", "before"]] * 2
        assert again(resources={"tools": "add"}, cache=True) == [["a", "before"], ["before"]]
        assert again(partial(add, b=2), resources={"tools": "add"}, cache=True) == [["a", "before"], ["before"]]


def test_a_hit_passes_the_check_and_only_successes_are_stored():
    with ScriptedChat([Reply(status=400), {"n": 1}, {"n": 2}]) as chat:
        state, agents = asking("n?", parameters={"return_type": NUMBER}), {"model": chat.agent()}
        outputs = [
            start([state | keys], agents, cache=True).output
            for keys in ({}, {}, {"check": "result.n > 0"}, {"check": "result.n > 1"})
        ]
    assert outputs == [None, {"n": 1}, {"n": 1}, {"n": 2}]


def test_a_repair_and_a_continued_conversation_are_replayed(chat):
    def check(a):
        return a == "answer 3" or fail("again")

    states = [
        asking("hi"),
        {"name": "check", "depends_on": "a", "on_failure": "a", "max_retry": 2},
        asking("more", "b", priority=1, depends_on="a", continue_from="a"),
    ]
    outputs = [start(states, {"model": chat.agent(), "check": check}, cache=True).output for _ in range(2)]
    assert outputs == ["answer 4"] * 2
    start(
        [*states[:2], asking("else", "b", priority=1, depends_on="a", continue_from="a")],
        {"model": chat.agent(), "check": check},
        cache=True,
    )
    assert [message["content"] for message in chat.requests[-1]["messages"][-2:]] == ["answer 3", "else"]


def test_a_fallbacks_answer_is_stored_as_the_fallbacks(chat):
    with ScriptedChat([Reply(status=401), "from the first"]) as first:
        both = {"model": first.agent(fallback=chat.agent())}
        outputs = [start([asking("hi")], agents, cache=True).output for agents in (both, {"model": chat.agent()}, both)]
    assert outputs == ["answer 1", "answer 1", "from the first"]


def test_offline_asks_no_model_and_needs_no_key(chat, monkeypatch):
    defined = {"model": {"type": "chat", "model": "m", "base_url": chat.base_url, "api_key_env": "MY_KEY"}}
    workflow([asking("{{ word }}")], parameters={"word": "hi"}, defined=defined).write("workflow.yaml")
    cli("run", "--cache", env=os.environ | {"MY_KEY": "sk-recording"})
    assert cli("run", "--offline").stdout == "answer 1\n"
    assert "no answer to this request is in the cache" in cli("run", "--offline", "-p", "word=ho", code=1).stderr
    assert len(chat.requests) == 1
    with pytest.raises(UsageError, match="leave one out"):
        Scheduler("workflow.yaml", cache=False, offline=True)


class Scale:
    def __init__(self, factors):
        self.factors = factors

    def __call__(self):
        return self.factors


def closed_over(factors):
    return lambda: factors


def with_default(factors):
    return lambda own=factors: own


@pytest.mark.parametrize(
    "make",
    [Scale, closed_over, with_default, lambda factors: partial(list, factors), lambda factors: Scale(factors).__call__],
)
def test_callables_over_different_values_never_share_an_entry(make):
    results = [
        start([{"name": "a", "cache": True}], {"a": make(factors)}) for factors in ([1], [2], [1.0], [True], [1])
    ]
    assert [repr(result.output) for result in results] == ["[1]", "[2]", "[1.0]", "[True]", "[1]"]
    assert [computed(result) for result in results] == [["a"]] * 4 + [[]]


def test_the_order_of_a_mapping_and_the_code_of_a_class_count():
    def keys(parent):
        return list(parent)

    for value in ({"x": 1, "y": 2}, {"y": 2, "x": 1}):
        assert start(
            ["parent", {"name": "keys", "depends_on": "parent", "cache": True}],
            {"parent": closed_over(value), "keys": keys},
        ).output == list(value)
    write(
        "agents.py",
        "class Doc:\n    def title(self): return 'old'\ndef make(): return Doc()\ndef show(make): return make.title()",
    )
    defined = {name: {"type": "function", "function": f"agents.py:{name}"} for name in ("make", "show")}
    workflow(["make", {"name": "show", "depends_on": "make", "cache": True}], defined=defined).write("workflow.yaml")
    assert ["From the cache" in cli("run").stderr for _ in range(2)] == [False, True]
    edit("agents.py", "old", "new")
    assert cli("run").stdout == "new\n"


def test_a_state_that_can_never_hit_says_why_once(caplog):
    lock = threading.Lock()
    agents = {
        "locked": lambda item: lock.locked(),
        "saves": lambda runtime: runtime.run_folder.exists(),
        "named": lambda folder: 1,
        "shell": CommandAgent(shell='touch "$TRICOBBLER_RUN_FOLDER/x"'),
    }
    states = [
        {"name": "locked", "for_each": [1, 2]},
        {"name": "saves"},
        {"name": "named", "inputs": {"folder": "{{ run.id }}"}},
        {"name": "shell"},
    ]
    start([state | {"cache": True} for state in states], agents).raise_for_status()
    said = sorted(record.getMessage().partition("never cached, since ")[2] for record in caplog.records)
    assert said == [
        "it holds a lock, whose contents cannot be told",
        "it uses run.folder",
        "it uses run.folder",
        "it uses run.id or run.folder",
    ]
    assert not CACHE.exists()


@pytest.mark.parametrize("keys", [{"idempotent": False}, {"wait": {}}])
def test_cache_is_refused_where_it_cannot_hold(keys):
    with pytest.raises(ManifestError, match="cannot be taken from another run"):
        workflow([{"name": "a", "cache": True, **keys}])


def test_what_an_attempt_reads_as_it_runs_counts_and_going_back_hits():
    def reads(runtime):
        earlier = runtime.context.get_attachment_by_state("earlier")["result"]
        return [Path(runtime.track("a.txt")).read_text(), runtime.get_parameter("p"), earlier]

    def once(text, p, earlier, accessibility="all"):
        write("a.txt", text)
        states = [
            {"name": "earlier", "value": earlier},
            {"name": "reads", "priority": 1, "accessibility": accessibility, "cache": True},
        ]
        result = start(states, [reads], parameters={"p": p})
        return result.output, "reads" in computed(result), result

    for values in (["a", 1, 1], ["b", 1, 1], ["a", 2, 1], ["a", 1, 2]):
        assert once(*values)[:2] == (values, True)
    output, was_computed, hit = once("a", 1, 1)
    assert (output, was_computed) == (["a", 1, 1], False)
    states = [{"name": "earlier", "value": 1}, {"name": "reads", "priority": 1, "accessibility": "all", "cache": True}]
    assert list(Scheduler(workflow(states, parameters={"p": 9}), [reads], run_id=hit.run_id).explain_resume()) == [
        "reads"
    ]
    for accessibility in ("explicit", "logs", "none"):
        assert once("a", 1, 1, accessibility)[2].states["reads"].error.type == "AccessDenied"


def test_in_a_body_a_value_that_is_asked_for_at_run_time_counts():
    def outputs(items):
        return start(
            [{"name": "each", "for_each": items, "cache": True, "states": [{"name": "a"}]}],
            {"a": lambda runtime: runtime.inputs["item"]},
        ).output

    assert [outputs([1, 2]), outputs([3, 2])] == [[1, 2], [3, 2]]


def test_a_commands_script_variables_and_files_count_and_its_secrets_do_not(monkeypatch):
    write("tool.sh", 'echo "$WORD $(cat a.txt)"')
    write("a.txt", "1")
    agents = {"a": CommandAgent(["sh", "tool.sh"], env={"WORD": "${WORD}", "API_TOKEN": "${MY_TOKEN}"})}

    def once(**variables):
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        result = start([{"name": "a", "cache": True, "files": "a.txt"}], agents)
        return result.output, bool(computed(result))

    assert [once(WORD="x", MY_TOKEN="one"), once(MY_TOKEN="two"), once(WORD="y")] == [
        ("x 1", True),
        ("x 1", False),
        ("y 1", True),
    ]
    write("a.txt", "2")
    assert once() == ("y 2", True)
    edit("tool.sh", ')"', ')!"')
    assert once() == ("y 2!", True)


def test_an_mcp_tools_hit_starts_no_server():
    keys = {
        "defined": {"repeat": {"type": "mcp", "server": "tools", "tool": "repeat"}},
        "mcp_servers": {"tools": {"command": [CLI[0], str(ROOT / "tests/mcp_server.py")]}},
    }
    results = [
        start([{"name": "repeat", "cache": True}], parameters={"text": "a"} | more, **keys)
        for more in ({}, {}, {"times": 2})
    ]
    assert [(result.output, (result.run_dir / "servers").exists()) for result in results] == [
        ("a", True),
        ("a", False),
        ("aa", True),
    ]


def test_a_result_is_linked_and_any_damage_is_a_miss():
    def once():
        return start([{"name": "a", "cache": True}], {"a": lambda: "value"})

    first = once()
    [stored] = CACHE.rglob("*.pkl")
    assert stored.samefile(next(first.run_dir.rglob("*.pkl")))
    for pattern, damage in (
        ("*.pkl", lambda data: data.replace(b"value", b"wrong")),
        ("*.json", lambda data: data[:-9]),
        ("*.pkl", None),
    ):
        for path in CACHE.rglob(pattern):
            path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
        assert [(result.output, computed(result)) for result in (once(), once())] == [("value", ["a"]), ("value", [])]


def test_a_cache_that_cannot_be_written_costs_the_run_nothing(caplog):
    write(CACHE, "in the way")
    assert start([{"name": "a", "cache": True, "for_each": [1, 2]}], {"a": lambda item: item}).output == [1, 2]
    assert ["cannot be written" in record.getMessage() for record in caplog.records] == [True]


FILLS = """
import os, signal, sys
from tricobbler import Manifest, Scheduler
def square(item):
    return item * item
left = int(sys.argv[1])
def counted(real):
    def call(*arguments, **keywords):
        global left
        left -= any(".cache" in str(each) for each in arguments)
        if left == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return real(*arguments, **keywords)
    return call
os.link, os.replace, os.open, os.mkdir = map(counted, (os.link, os.replace, os.open, os.mkdir))
state = {"name": "square", "for_each": "range(150) | list", "cache": True}
result = Scheduler(Manifest.from_dict({"master": {"name": "x"}, "states": [state]}), [square]).start()
assert result.output == [n * n for n in range(150)], result
"""


def test_runs_fill_one_cache_at_once_while_others_are_killed_and_it_is_cleaned():
    write("fills.py", FILLS)
    for kills in (range(3, 6), range(6, 9)):
        with started(CLI[0], "fills.py", -1) as first, started(CLI[0], "fills.py", -1) as second:
            for number in kills:
                with started(CLI[0], "fills.py", number) as victim:
                    cli("clean", "--resumable")
                    assert victim.wait() in (0, -9), victim.stderr.read()
            assert (first.wait(), second.wait()) == (0, 0), first.stderr.read() + second.stderr.read()
    for _ in range(2):
        with started(CLI[0], "fills.py", -1) as last:
            assert last.wait() == 0, last.stderr.read()
    assert cli_json("status")["cache"]["reused"] == 150


AGENTS = """
from pathlib import Path
SCALE = {constant}
def helper(text):
    return text + "{helper}"
def leaf(seen, version):  # {comment}
    open("calls", "a").write("x\\n")
    return helper(f"{{seen}}{{version % 2}}")[-12:] * SCALE
def tracks(seen, version, runtime):
    open("calls", "a").write("x\\n")
    return [seen, Path(runtime.track("a.txt")).read_text(), runtime.get_parameter("p"), runtime.index][:4]
"""


@pytest.mark.parametrize("seed", range(int(os.environ.get("TRICOBBLER_TEST_SEEDS", 12))))
def test_over_random_edits_a_cached_run_gives_what_a_run_without_the_cache_gives(seed):
    chance, knobs = random.Random(seed), Counter()

    def draw(depth, outside):
        states = []
        for index in range(chance.randint(1, 3)):
            state = {
                "name": f"s{depth}{index}",
                "depends_on": [each["name"] for each in states if chance.random() < 0.6],
            }
            known = [*outside, *state["depends_on"]]
            if chance.random() < 0.4:
                state["for_each"], known = "numbers", [*known, "item", "index"]
            if chance.random() < 0.25:
                state["repeat"], known = {"until": "iteration == 1", "max": 2}, [*known, "previous"]
            if depth and chance.random() < 0.4:
                states.append(state | {"states": draw(depth - 1, known)})
                continue
            seen = f"{{{{ [{', '.join(chance.sample(known, chance.randint(0, 2)))}] }}}}"
            states.append(
                state
                | {"agent_id": chance.choice(["leaf", "tracks"]), "inputs": {"seen": seen, "version": "{{ version }}"}}
            )
        return states

    states = draw(1, ["p", "read('b.txt')"])
    defined = {name: {"type": "function", "function": f"agents.py:{name}"} for name in ("leaf", "tracks")}
    seen_before = set()
    for _ in range(7):
        write(
            "agents.py", AGENTS.format(constant=1 + knobs["constant"], helper=knobs["helper"], comment=knobs["comment"])
        )
        for name in "ab":
            write(f"{name}.txt", str(knobs[name]))
        keys = {
            "defined": defined,
            "parameters": {"p": knobs["p"], "version": knobs["version"], "numbers": [[0, 1], [2, 1, 1]][knobs["list"]]},
        }
        plain = start(states, **keys)
        Path("calls").unlink()
        cached = start([state | {"cache": True} for state in states], **keys)
        assert (cached.status, dict(cached.results)) == ("succeeded", dict(plain.results))
        attempts = AgentContext.open(cached.run_dir).list_attachments()
        used = [each.get("cached_from", each["execution_id"]).rpartition("/")[2] for each in attempts]
        assert len(set(used)) == len(used), "an entry is used twice"
        setting = json.dumps({key: value for key, value in knobs.items() if value and key != "comment"}, sort_keys=True)
        assert setting not in seen_before or lines_of("calls") == [], "work that was done before is paid for again"
        seen_before.add(setting)
        knobs[chance.choice(["constant", "helper", "comment", "a", "b", "p", "version", "list", *knobs])] ^= 1


@pytest.mark.parametrize(
    ("name", "text", "hits"),
    [
        ("SORT_KEY", "${VALUE}", False),
        ("MAX_TOKENS", "${VALUE}", False),
        ("PAGE_TOKEN", "${VALUE}", False),
        ("REVISION", "${VALUE}", False),
        ("DATABASE", "postgres://me:${VALUE}@db/x", True),
        ("GITHUB_TOKEN", "${VALUE}", True),
    ],
)
def test_only_what_is_surely_a_credential_is_left_out_of_a_key(monkeypatch, name, text, hits):
    state = {"name": "a", "cache": True, "agent": {"type": "command", "shell": "echo >> calls", "env": {name: text}}}
    for value in ("4f1c9a7e2b8d4f1c9a7e", "0b3d5e8f1a2c0b3d5e8f"):
        monkeypatch.setenv("VALUE", value)
        Scheduler(workflow([state])).start().raise_for_status()
    assert len(Path("calls").read_text()) == (1 if hits else 2)
