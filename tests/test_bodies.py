"""A state with a body: what its states get, how instances share a run, and what a resume keeps in them."""

import asyncio
import json
import threading
from collections import Counter
from functools import partial
from pathlib import Path

import anyio
import pytest

from tricobbler import AccessDenied, Agent, Manifest, ManifestError, MasterPolicy, Scheduler, StatePolicy, UsageError
from tricobbler.testing import Reply, ScriptedChat, ToolCall

from .chatting import chat_state, offered
from .support import PATIENCE, cli, context, fail, optional, statuses, workflow, write


def each(states, items="[1, 2, 3]", **keys):
    return {"name": "each", "for_each": items, "states": states, **keys}


CHAIN = [{"name": "a"}, {"name": "b", "depends_on": "a"}, {"name": "side"}]


class Calls(list):
    """Agents that note each call as `name item`."""

    def agents(self, **versions):
        def note(name, version, item, a=None):
            self.append(f"{name}{item}")
            return f"{a or item}{name}{version}"

        return {name: partial(note, name, versions.get(name, "")) for name in ("a", "b", "side")}

    def taken(self):
        found = sorted(self)
        self.clear()
        return found


def test_a_body_gives_its_output_or_its_last_states_result(run):
    inner = [
        {"name": "double", "value": "{{ item * 2 }}"},
        {"name": "text", "depends_on": "double", "value": "={{ double }}"},
    ]
    states = [each(inner), each(inner, name="shaped", output={"n": "{{ double }}", "at": "{{ index }}"})]
    result = run(states)
    assert result.results["each"] == ["=2", "=4", "=6"]
    assert result.results["shaped"] == [{"n": 2, "at": 0}, {"n": 4, "at": 1}, {"n": 6, "at": 2}]
    assert list(result.states) == [state["name"] for state in result.summary()["states"]] == ["each", "shaped"]


def test_the_nearest_name_wins_and_a_state_gets_only_what_it_names(run):
    def greedy(**given):
        return sorted(given)

    inner = [
        {"name": "x", "value": "inner"},
        {"name": "own", "depends_on": "x", "value": "{{ [x, y, z, item] }}"},
        {"name": "outer", "value": "{{ [x, y, z, item] }}"},
        {"name": "nested", "for_each": "[item * 10]", "states": [{"name": "deep", "value": "{{ [item, x, index] }}"}]},
        {"name": "greedy"},
    ]
    shown = {name: f"{{{{ {name} }}}}" for name in ("own", "outer", "nested", "greedy")}
    states = [
        {"name": "x", "value": "dependency"},
        each(inner, "[7]", depends_on="x", parameters={"args": {"y": "args"}}, output=shown),
    ]
    [found] = run(states, [greedy], parameters={"x": "run", "y": "run", "z": "run"}).results["each"]
    assert found == {
        "own": ["inner", "args", "run", 7],
        "outer": ["dependency", "args", "run", 7],
        "nested": [[70, "dependency", 0]],
        "greedy": ["y", "z"],
    }


@pytest.mark.parametrize("isolation", ["local", "process"])
def test_every_kind_of_agent_can_name_what_the_enclosing_state_has(run, isolation):
    def through_runtime(runtime):
        return [runtime.inputs["item"], runtime.get_parameter("text"), runtime.index, "other" in runtime.inputs]

    inner = [
        {"name": "shell", "agent": {"type": "command", "shell": 'printf %s "$item"'}},
        {"name": "command", "agent": {"type": "command", "command": ["echo", "{{ text }}"]}},
        {"name": "function", "isolation": isolation},
        {"name": "through_runtime", "isolation": isolation},
    ]
    state = each(
        inner, "['$(x)']", inputs={"text": "<{{ item }}>"}, output="{{ [shell, command, function, through_runtime] }}"
    )
    result = run([state], {"function": lambda text, index: (text, index), "through_runtime": through_runtime})
    assert result.results["each"] == [["$(x)", "<$(x)>", ("<$(x)>", 0), ["$(x)", "<$(x)>", 0, False]]]


def test_a_body_from_python_is_the_same_manifest(tmp_path):
    state = StatePolicy(
        name="each", for_each=[1], states=[StatePolicy(name="a"), {"name": "b", "depends_on": "a"}], output="{{ b }}"
    )
    manifest = Manifest(master=MasterPolicy(name="test"), states=[state])
    manifest.write("flow.yaml")
    assert Manifest.read("flow.yaml") == manifest == Manifest.from_dict(manifest.to_dict())
    assert Scheduler(manifest, Calls().agents()).start().output == ["1ab"]


@pytest.mark.parametrize(
    ("body", "keys", "line", "words"),
    [
        ("{name: a, depends_on: [top]}", "", 8, "depend only on each other"),
        ("{name: a, depends_on: [top]}", "depends_on: [top]", 8, "just name 'top'"),
        ("{name: a, value: '{{ top }}'}", "", 8, "unknown name 'top'"),
        ("{name: a, value: '{{ top }}', accessibility: logs}", "depends_on: [top]", 8, "accessibility keeps"),
        ("{name: a, value: '{{ top }}'}", "depends_on: [top]\n    accessibility: none", 9, "accessibility keeps"),
        ("{name: a, max_retyr: 1}", "", 8, "did you mean 'max_retry'"),
        ("{name: a, depends_on: [a]}", "", 8, "dependency cycle"),
        ("{name: a, critical: true}, {name: b}", "", 8, "shares priority"),
        ("{name: a, parameters: {user_prompt: {file: gone.md}}}", "", 8, "is no file"),
        ("{name: a}", "output: '{{ b }}'", 6, "unknown name 'b'"),
        ("{name: a}", "agent_id: other", 6, "in place of an agent"),
        ("{name: a}", "isolation: process", 6, "move it to the inner state"),
        ("{name: previous}", "repeat: {until: result, max: 2}", 8, "would hide the round's own"),
    ],
)
def test_the_static_checks_reach_inside(body, keys, line, words):
    write(
        "flow.yaml",
        f"master: {{name: x}}\nstates:\n  - {{name: top, value: 1}}\n\n  - name: outer\n    {keys}\n    states:\n      [{body}]\n",
    )
    with pytest.raises(ManifestError) as caught:
        Manifest.read("flow.yaml")
    [problem] = caught.value.problems
    assert (problem.startswith(f"flow.yaml:{line}:"), words in problem) == (True, True), problem


def test_bodies_have_a_depth_limit_and_at_it_one_slot_is_enough(run):
    def nested(depth):
        return {"name": "leaf", "value": 1} if not depth else {"name": "level", "states": [nested(depth - 1)]}

    assert run([nested(16)], max_concurrency=1).output == 1
    with pytest.raises(ManifestError, match="more than 16 deep"):
        workflow([nested(17)])
    endless = {"name": "a"}
    endless["states"] = [endless]
    with pytest.raises(ManifestError, match="more than 16 deep"):
        workflow([endless])


def test_warnings_point_to_a_body_and_to_an_item_that_none_names():
    write(
        "flow.yaml",
        """
        master: {name: x}
        states:
          - {name: a, for_each: [1], value: "{{ item }}"}
          - {name: b, for_each: a, depends_on: [a], value: "{{ item }}", on_failure: a, max_retry: 1}
          - {name: c, for_each: [1], states: [{name: inner, value: 1}]}
        """,
    )
    warnings = cli("validate", "flow.yaml").stderr
    assert "flow.yaml:4:" in warnings and "put both under `states:`" in warnings
    assert "flow.yaml:5:" in warnings and "names item" in warnings


def test_a_repair_in_one_item_touches_no_other(run):
    drafts = []

    def draft(item, runtime):
        drafts.append((item, [each.message for each in runtime.feedback]))
        return item != 2 or bool(runtime.feedback)

    def check(draft, item):
        return draft or fail(f"mend {item}")

    inner = [{"name": "draft"}, {"name": "check", "depends_on": "draft", "on_failure": "draft", "max_retry": 1}]
    assert run([each(inner)], [draft, check]).output == [True] * 3
    assert sorted(drafts) == [(1, []), (2, []), (2, ["mend 2"]), (3, [])]


def test_a_slow_item_holds_up_no_other(run):
    others_are_done = threading.Semaphore(0)

    def first(item):
        return item != 1 or all(others_are_done.acquire(timeout=PATIENCE) for _ in range(2))

    def last(item):
        others_are_done.release()

    inner = [{"name": "first"}, {"name": "last", "priority": 1}]
    assert run([each(inner, output="{{ first }}")], [first, last]).output == [True] * 3


def test_with_one_slot_begun_instances_finish_before_new_ones_begin(run):
    order = []

    async def step(item, runtime):
        order.append(item)

    loop = {"name": "loop", "repeat": {"until": "iteration == 1", "max": 2}, "states": [{"name": "step"}]}
    assert (
        run([each([{"name": "step"}, loop | {"depends_on": "step"}])], [step], max_concurrency=1).status == "succeeded"
    )
    assert order == [1, 1, 1, 2, 2, 2, 3, 3, 3]


@pytest.mark.parametrize(("run_limit", "agent_limit"), [(3, None), (100, 3)])
def test_limits_hold_across_instances(run, run_limit, agent_limit):
    three, running, most = asyncio.Barrier(3), [], []

    async def step(item):
        running.append(item)
        most.append(len(running))
        await three.wait()
        running.remove(item)

    inner = [each([{"name": "step"}], "[1, 2, 3]", name="inner")]
    result = run(
        [each(inner, "range(4) | list")], [Agent(step, max_concurrency=agent_limit)], max_concurrency=run_limit
    )
    assert (result.status, max(most), len(most)) == ("succeeded", 3, 12)


def test_only_so_many_instances_are_open_at_once(monkeypatch):
    monkeypatch.setattr("tricobbler._base.limits.OPEN_INSTANCES", 4)
    states, open_now, most = [each([{"name": "step"}], "range(20) | list")], set(), []
    scheduler = Scheduler(workflow(states, max_concurrency=3), {"step": Agent(lambda item: item, max_concurrency=1)})
    scheduler.on(
        "attempt.started",
        lambda event: (
            event.details["role"] == "item" and (open_now.add(event.execution_id), most.append(len(open_now)))
        ),
    )
    scheduler.on("attempt.finished", lambda event: open_now.discard(event.execution_id))
    assert (scheduler.start().output, max(most)) == (list(range(20)), 4)


def test_the_budget_holds_across_instances_and_the_enclosing_state_has_their_usage(run, resume):
    states = [each([chat_state(parameters={"user_prompt": "{{ item }}"})], "range(6) | list")]
    with ScriptedChat(lambda request: "fine") as chat:
        result = run(states, {"model": chat.agent()}, max_tokens=20, max_concurrency=1)
        assert (result.status, len(chat.requests)) == ("suspended", 2)
        result = resume(states, {"model": chat.agent()})
        assert (result.output, len(chat.requests), result.states["each"].usage) == (["fine"] * 6, 6, result.usage)


def test_a_bad_key_inside_stops_the_list(run):
    states = [each([chat_state(parameters={"user_prompt": "{{ item }}"})], "range(30) | list", allow_failures=True)]
    with ScriptedChat(lambda request: Reply("bad key", status=401)) as chat:
        assert statuses(run(states, {"model": chat.agent()}, max_concurrency=1)) == {"each": "failed"}
    assert len(chat.requests) == 1


@pytest.mark.parametrize("accessibility", ["explicit", "all"])
def test_no_instance_sees_into_another(run, accessibility):
    ids, seen = {}, {}
    all_have_marked = threading.Barrier(2, timeout=PATIENCE)

    def mark(item, runtime):
        runtime.log(item)
        ids[item] = runtime.execution_id
        return item

    def look(item, runtime):
        all_have_marked.wait()
        view = runtime.context
        logs = [view.get_runtime_log(entry["execution_id"]) for entry in view.list_attachments()]
        seen[item] = json.dumps([logs, view.last_results(99), view.summary(), view.list_attachments()])
        for other in ids.keys() - {item}:
            with pytest.raises(AccessDenied):
                view.get_attachment(ids[other])
        for name in ("top", "each", "each.0/mark", "each/mark"):
            with pytest.raises(AccessDenied):
                view.get_attachment_by_state(name)

    def model(request):
        if request["messages"][-1]["role"] == "tool":
            return "done"
        return [ToolCall("context_logs_search", {"pattern": "MARK"}), ToolCall("context_attachment_list", {})]

    def after(runtime):
        return [entry["state"] for entry in runtime.context.list_attachments()]

    keys = {"depends_on": "mark", "accessibility": accessibility}
    inner = [{"name": "mark"}, {"name": "look", **keys}, chat_state(**keys | {"depends_on": ["mark", "look"]})]
    states = [
        {"name": "top", "value": "MARK-TOP"},
        each(inner, "['MARK-A', 'MARK-B']", depends_on="top"),
        {"name": "after", "priority": 1, "accessibility": "all"},
    ]
    with ScriptedChat(model) as chat:
        result = run(states, {"mark": mark, "look": look, "model": chat.agent(), "after": after})
    result.raise_for_status()
    for text in (*seen.values(), *map(json.dumps, chat.requests)):
        assert sum(marker in text for marker in ("MARK-A", "MARK-B", "MARK-TOP")) == 1
    assert (offered(chat.requests[0]), set(result.output)) == ([], {"top", "each"})


def test_an_instance_fails_with_its_inner_cause_and_a_retry_keeps_what_succeeded(run, resume):
    calls = Calls()

    def flaky(item, a):
        calls.append(f"b{item}")
        return fail("no disk") if item == 2 and calls.count("b2") < 3 else a

    agents, states = calls.agents() | {"b": flaky}, [each(CHAIN, max_retry=1)]
    error = run(states, agents).states["each"].error
    assert (error.type, error.message) == ("ValueError", "each.1/b: no disk")
    assert resume(states, agents).status == "succeeded"
    assert Counter(calls) - Counter(set(calls)) == {"b2": 2}


def test_a_failure_that_is_handled_inside_is_no_failure(run, resume):
    inner = [
        {"name": "a", "on_failure": "rescue"},
        {"name": "rescue", "priority": 1, "value": "{{ [item, feedback[0].message] }}"},
    ]
    assert run([each(inner, [1])], {"a": fail}).output == [[1, "it broke"]]
    assert Scheduler(workflow([each(inner, [1])]), {"a": fail}, run_id="run").explain_resume() == {}


def test_a_timeout_ends_all_that_runs_in_the_instance_and_the_default_one_is_for_agents(run):
    async def hang():
        await anyio.sleep_forever()

    states = [
        {"name": "whole", "timeout": 0.05, "states": [{"name": "hang", "timeout": 600}]},
        {"name": "inner", "states": [{"name": "hang"}]},
    ]
    result = run(states, [hang], timeout=0.1)
    assert result.states["whole"].error.message == "no result within 50ms"
    assert result.states["inner"].error.message == "inner/hang: no result within 100ms"
    assert context().list_incomplete() == []


def test_editing_an_inner_state_reruns_it_and_what_rests_on_it(run, resume):
    calls, states = Calls(), [each(CHAIN, "[1, 2]", output="{{ b }}")]
    run(states, calls.agents())
    calls.clear()
    assert (resume(states, calls.agents()).output, calls.taken()) == (["1ab", "2ab"], [])
    assert (resume(states, calls.agents(b="!")).output, calls.taken()) == (["1ab!", "2ab!"], ["b1", "b2"])
    assert (resume(states, calls.agents(a="?"), keep_finished=True).output, calls.taken()) == (["1ab!", "2ab!"], [])
    told = Scheduler(workflow(states), calls.agents(a="?", b="!"), run_id="run").explain_resume()
    assert list(told) == ["each", "each.0/a", "each.0/b", "each.1/a", "each.1/b"]
    assert (resume(states, calls.agents(a="?", b="!")).output, calls.taken()) == (
        ["1a?b!", "2a?b!"],
        ["a1", "a2", "b1", "b2"],
    )
    states[0]["output"] = "{{ side }}"
    assert (resume(states, calls.agents(a="?", b="!")).output, calls.taken()) == (["1side", "2side"], [])


def test_an_instance_follows_its_item_through_the_list(run, resume):
    calls = Calls()
    run([each(CHAIN, [1, 2])], calls.agents())
    calls.clear()
    assert (resume([each(CHAIN, [3, 2, 1])], calls.agents()).output, calls.taken()) == (
        ["3side", "2side", "1side"],
        ["a3", "b3", "side3"],
    )
    assert context().get_attachment_by_state("each.2/b")["result"] == "1ab"
    resume([each(CHAIN, [3, 2, 1])], calls.agents(), redo=["each.2/a"])
    assert calls.taken() == ["a1", "b1"]


def test_redo_takes_one_instance_every_instance_or_the_whole(run, resume):
    calls, states = Calls(), [each(CHAIN, "[1, 2]")]
    run(states, calls.agents())
    calls.clear()
    expected = {"each.1/a": ["a2", "b2"], "each/b": ["b1", "b2"], "each": ["a1", "a2", "b1", "b2", "side1", "side2"]}
    for name, called in expected.items():
        assert (resume(states, calls.agents(), redo=[name]).status, calls.taken()) == ("succeeded", called)
    for name, words in {"each/bb": "did you mean 'each/b'", "each.7/a": "no such instance"}.items():
        with pytest.raises(UsageError, match=words):
            resume(states, calls.agents(), redo=[name])


def test_a_top_level_state_of_exactly_that_name_wins(run, resume):
    calls, states = Calls(), [each(CHAIN, [1]), {"name": "each/a", "agent_id": "top"}]
    agents = calls.agents() | {"top": lambda: calls.append("top")}
    run(states, agents)
    calls.clear()
    resume(states, agents, redo=["each/a"])
    assert calls == ["top"]


def test_only_runs_an_inner_state_and_what_it_needs():
    calls = Calls()
    scheduler = Scheduler(workflow([each(CHAIN, "[1, 2]")]), calls.agents())
    assert (scheduler.start(only="each.1/b").status, calls.taken()) == ("stopped", ["a2", "b2"])
    assert (scheduler.resume(only="each/a").status, calls.taken()) == ("stopped", ["a1"])
    assert (scheduler.resume().status, calls.taken()) == ("succeeded", ["b1", "side1", "side2"])


def test_an_outer_result_reruns_who_names_it_or_all_if_none_does(run, resume):
    calls = Calls()
    agents = calls.agents() | {"names": lambda named, item: calls.append(f"names{item}"), "named": list, "setup": list}
    states = ["named", "setup", each([*CHAIN, {"name": "names"}], [1], depends_on=["named", "setup"])]
    run(states, agents)
    calls.clear()
    assert (resume(states, agents, redo=["named"]).status, calls.taken()) == ("succeeded", ["names1"])
    assert (resume(states, agents, redo=["setup"]).status, calls.taken()) == (
        "succeeded",
        ["a1", "b1", "names1", "side1"],
    )


def test_what_is_only_asked_for_at_run_time_counts_too(run, resume):
    def total(runtime):
        return sum(runtime.inputs["numbers"]), runtime.index

    def states(numbers):
        return [
            {"name": "numbers", "value": numbers},
            each(
                [{"name": "total"}, {"name": "other", "value": 0}],
                "numbers",
                depends_on="numbers",
                output="{{ total }}",
            ),
        ]

    assert run(states([1]), [total]).output == [(1, 0)]
    edited = states([1])
    edited[1]["states"][1]["value"] = 1  # The instance is entered again, and `total` does not ask again.
    resume(edited, [total])
    edited[0]["value"] = [2, 1]
    assert resume(edited, [total]).output == [(3, 0), (3, 1)]


def test_a_file_that_is_read_inside_reruns_its_reader(run, resume):
    calls, _ = Calls(), [write(f"{number}.txt", "old") for number in (1, 2)]
    inner = [{"name": "text", "value": "{{ read(item ~ '.txt') }}"}, {"name": "a"}]
    run([each(inner, "[1, 2]", output="{{ text }}")], calls.agents())
    write("2.txt", "new")
    assert (resume([each(inner, "[1, 2]", output="{{ text }}")], calls.agents()).output, calls.taken()) == (
        ["old", "new"],
        ["a1", "a2"],
    )


def test_a_lost_inner_attachment_is_made_again(run, resume):
    calls, states = Calls(), [each(CHAIN, "[1, 2]")]
    run(states, calls.agents())
    calls.clear()
    Path(".tricobbler/run/attachments", context().get_attachment_by_state("each.1/a")["execution_id"] + ".pkl").unlink()
    assert (resume(states, calls.agents()).status, calls.taken()) == ("succeeded", ["a2", "b2"])


def test_a_body_that_is_repaired_starts_afresh_and_is_told_why(run):
    def check(draft):
        return draft if draft[1] else fail("again")

    inner = [{"name": "count"}, {"name": "told", "value": "{{ feedback | map(attribute='message') | list }}"}]
    states = [
        {"name": "draft", "states": inner, "output": "{{ [count, told] }}"},
        {"name": "check", "depends_on": "draft", "on_failure": "draft", "max_retry": 1},
    ]
    assert run(states, {"count": lambda runtime: runtime.attempt, "check": check}).output == [1, ["again"]]


def test_idempotency_keys_differ_by_instance_and_last_over_a_resume(run, resume):
    keys = []

    def pay(runtime, item):
        keys.append(runtime.idempotency_key)
        return len(keys) > 2 or fail()

    states = [each([{"name": "pay"}], "[1, 2]")]
    run(states, [pay], max_concurrency=1)
    resume(states, [pay], max_concurrency=1)
    resume(states, [pay], redo=["each/pay"], max_concurrency=1)
    assert (keys[:2] == keys[2:4], len(set(keys))) == (True, 4)


def test_a_cut_off_inner_state_that_is_not_idempotent_waits_to_be_named(run, resume):
    calls = []

    async def pay(item):
        calls.append(item)
        await anyio.sleep(PATIENCE if calls.count(2) == item - 1 == 1 else 0)

    states = [each([{"name": "pay", "idempotent": False, "timeout": 0.2}], "[1, 2]", max_retry=1)]
    assert (run(states, [pay]).status, sorted(calls)) == ("suspended", [1, 2])
    assert (resume(states, [pay]).status, "--redo=each.1/pay" in cli("status").stdout) == ("suspended", True)
    assert (resume(states, [pay], redo=["each.1/pay"]).status, sorted(calls)) == ("succeeded", [1, 2, 2])


ASKS = [
    {"name": "a"},
    {"name": "ok", "depends_on": "a", "when": "item == 2", "wait": {"prompt": "{{ a }}?"}},
    {"name": "side", "depends_on": optional("ok")},
]


def test_one_instance_waits_while_the_rest_finish_and_takes_its_answer_in_a_later_process():
    inner = [
        {"name": "a", "value": "{{ item }}"},
        ASKS[1],
        {"name": "last", "depends_on": optional("ok"), "value": "{{ ok }}"},
    ]
    workflow([each(inner), {"name": "after", "depends_on": "each", "value": "{{ each }}"}]).write("workflow.yaml")
    assert "signal run each.1/ok ANSWER" in cli("run", "--run-id", "run", code=3).stderr
    assert statuses(context()) == {"each": "waiting", "after": "pending"}
    assert context().get_attachment_by_state("each.2/last")["succeed"]
    cli("signal", "each.1/ok", "fine")
    assert json.loads(cli("resume").stdout) == [None, "fine", None]


def test_a_parked_instance_takes_its_answer_while_the_run_goes_on():
    calls, is_done = Calls(), threading.Event()
    agents = calls.agents() | {"slow": lambda: is_done.wait(PATIENCE)}
    scheduler = Scheduler(workflow([each(ASKS), "slow"]), agents)
    scheduler.on(
        "attempt.finished",
        lambda event: event.details["status"] == "cancelled" and scheduler.context.signal("each/ok", "yes"),
    )
    scheduler.on("state.settled", lambda event: event.state == "each" and is_done.set())
    assert (scheduler.start().results["slow"], calls.taken()) == (True, ["a1", "a2", "a3", "side1", "side2", "side3"])


def test_an_answer_inside_falls_with_what_it_was_about(run, resume):
    inner = [{"name": "ok", "wait": {"prompt": "{{ draft }}?"}}]
    states = [{"name": "draft", "value": "one"}, {"name": "review", "depends_on": "draft", "states": inner}]
    run(states)
    context().signal("review/ok", "yes")
    states[0]["value"] = "two"
    assert (resume(states).status, "two?" in cli("status").stdout) == ("waiting", True)


def test_a_question_in_several_instances_must_be_named_exactly(run):
    run(
        [
            each(
                [{"name": "ok", "wait": {"prompt": "{{ item }}"}}, {"name": "later", "priority": 1, "wait": {}}],
                "[1, 2]",
            )
        ]
    )
    for name, words in {"each/ok": "name one of 'each.0/ok', 'each.1/ok'", "each.0/later": "has not asked yet"}.items():
        with pytest.raises(UsageError, match=words):
            context().signal(name, "yes")


@pytest.mark.parametrize(("choice", "status"), [(None, "suspended"), ("retry", "succeeded"), ("abort", "partial")])
def test_a_suspension_inside_parks_that_instance(choice, status):
    def gate(item, runtime):
        return item != 2 or runtime.attempt or fail()

    calls, asked = Calls(), []
    scheduler = Scheduler(
        workflow([each([{"name": "gate", "critical": True, "priority": 200}, {"name": "a"}])]),
        calls.agents() | {"gate": gate},
    )
    scheduler.on("suspend", lambda event: asked.append(event.state) or choice)
    assert (scheduler.start().status, asked, {"a1", "a3"} <= set(calls)) == (status, ["each.1/gate"], True)
    assert (scheduler.resume().status, calls.taken()) == ("succeeded", ["a1", "a2", "a3"])


@pytest.mark.anyio
async def test_a_stop_reaches_every_depth_on_either_loop():
    async def hang(item):
        scheduler.stop()
        await anyio.sleep_forever()

    scheduler = Scheduler(workflow([each([each([{"name": "hang"}], name="inner")])]), [hang])
    assert ((await scheduler.start_async()).status, scheduler.context.list_incomplete()) == ("stopped", [])
