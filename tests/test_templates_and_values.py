"""Workflows without glue: `output`, `value`, `inputs`, `check`, joins, limits on a list, `shell` and `stdin`."""

import json
from pathlib import Path

import pytest

from tricobbler import CommandAgent, Manifest, ManifestError, Scheduler
from tricobbler.testing import ScriptedChat

from .chatting import NUMBER, chat_state, offered
from .support import PATIENCE, cli, cli_json, context, fail, reran, statuses, workflow, write

NASTY = 'it\'s "$(touch pwned)" `touch pwned`; {{ 1 + 1 }} ${HOME}\nsecond line\\'


def with_output(output, states, agents=None, **keys):
    return Scheduler(Manifest.from_dict(workflow(states, **keys).to_dict() | {"output": output}), agents, run_id="run")


def shell(text, **keys):
    return {"type": "command", "shell": text, **keys}


def test_output_keeps_types_and_has_none_for_a_state_without_a_result():
    output = {"n": "{{ a.n }}", "said": "{{ who }} has {{ a.n }}", "lost": ["{{ b }}", "{{ b.field }}"], "plain": 1.5}
    result = with_output(output, ["a", "b"], {"a": lambda: {"n": 2}, "b": fail}, parameters={"who": "Ann"}).start()
    expected = {"n": 2, "said": "Ann has 2", "lost": [None, None], "plain": 1.5}
    assert (result.status, result.output, cli_json("status")["output"]) == ("partial", expected, expected)


def test_an_output_that_cannot_be_worked_out_fails_the_run_and_a_resume_mends_it_for_nothing():
    agents, states = {"a": lambda: {"n": 2}}, ["a", {"name": "b", "when": "false", "value": 1}]
    result = with_output("{{ b or a.m }}", states, agents).start()
    assert (result.status, "output cannot be worked out" in result.reason) == ("failed", True)
    result = with_output("{{ b or a.n }}", states, agents).resume()
    assert (result.status, result.output, reran(result)) == ("succeeded", 2, [])


def test_without_output_it_is_the_last_result_and_json_is_as_it_was(run):
    assert run(["a", {"name": "b", "priority": 1}], {"a": int, "b": lambda: "last"}).output == "last"
    assert "output" not in cli_json("status")


@pytest.mark.parametrize("value", [0, False, "", [], {"a": [1, None]}])
def test_a_value_may_be_any_plain_data(run, value):
    assert run([{"name": "a", "value": value}]).results["a"] == value


def test_the_provided_names_and_that_the_users_own_win(run):
    states = [
        {"name": "pairs", "for_each": "enumerate(zip('ab', [1, 2]), 1)", "value": "{{ [index, item] }}"},
        {"name": "place", "value": "{{ run.id }} {{ run.folder }}"},
        {"name": "own", "value": "{{ [run, index] }}", "for_each": [0], "parameters": {"run": "mine", "index": 9}},
        {"name": "uneven", "value": "{{ zip([1], [1, 2]) }}"},
    ]
    result = run(states)
    assert result.results["pairs"] == [[0, [1, ["a", 1]]], [1, [2, ["b", 2]]]]
    assert (result.results["place"], result.results["own"]) == (f"run {result.run_dir / 'files'}", [["mine", 9]])
    assert "lists of 1 and 2" in result.states["uneven"].error.message


@pytest.mark.parametrize("isolation", ["local", "process"])
def test_an_item_rests_on_its_index_only_if_it_read_it(run, resume, isolation):
    def each(item, runtime):
        return (item, runtime.index if item == "asks" else None, runtime.execution_id)

    def states(listed):
        return [{"name": "each", "for_each": listed, "isolation": isolation}]

    before = run(states(["asks", "plain"]), [each]).results["each"]
    after = resume(states(["new", "asks", "plain"]), [each]).results["each"]
    assert (after[1][:2], after[2]) == (("asks", 1), before[1])


def test_inputs_replace_what_every_kind_of_agent_is_handed(run):
    framed = {"depends_on": "source", "for_each": "source.list", "inputs": {"n": "{{ item * source.factor }}"}}
    states = [
        "source",
        {"name": "function", **framed},
        {"name": "command", "agent": {"type": "command", "command": ["cat"], "output": "json"}, **framed},
        chat_state("model", parameters={"user_prompt": "Item {{ item }}."}, **framed),
    ]
    with ScriptedChat(lambda request: request["messages"][0]["content"]) as chat:
        agents = {"source": lambda: {"list": [2], "factor": 5}, "function": lambda **all: all, "model": chat.agent()}
        result = run(states, agents)
    assert result.results["function"] == result.results["command"] == [{"n": 10}]
    assert (result.results["model"], offered(chat.requests[0])) == (['Item 2.\n\n<input name="n">\n10\n</input>'], [])


def test_what_comes_from_a_parameter_is_the_agents_own_to_change(run):
    states = [
        {"name": "item", "agent_id": "pop", "for_each": "lists"},
        {"name": "input", "agent_id": "pop", "inputs": {"item": "{{ lists[0] }}"}},
    ]
    result = run(states, {"pop": lambda item: item.pop()}, parameters={"lists": [[1, 2]]})
    assert dict(result.results) == {"item": [2], "input": 2}


def test_an_item_that_no_variable_holds_can_go_to_stdin(run):
    state = {"name": "a", "for_each": "['x' * 200000]", "agent": shell("wc -c", stdin="{{ item }}", output="json")}
    assert run([state]).results["a"] == [200_000]


def test_a_false_check_fails_the_attempt_and_is_retried(run):
    checks = ["result > floor", {"that": "result != 2", "message": "Anything but two."}]
    states = [{"name": "a", "check": checks, "max_retry": 3}, {"name": "b", "agent_id": "a", "check": "result.x"}]
    result = run(states, {"a": lambda runtime: runtime.attempt}, parameters={"floor": 1})
    errors = [context().get_attachment(each["execution_id"])["error"] for each in context().list_attachments()]
    assert (result.results["a"], result.states["b"].error.kind) == (3, "invalid_result")
    assert {"the check `result > floor` is false", "Anything but two."} <= {each["message"] for each in errors if each}


def test_a_model_may_mend_a_failed_check_but_a_reviewer_may_not(run):
    typed = {"parameters": {"return_type": NUMBER}, "check": {"that": "result.n > 5", "message": "Too low."}}
    states = [
        chat_state("draft", **typed),
        chat_state("review", depends_on="draft", on_failure="draft", max_retry=1, **typed),
    ]
    with ScriptedChat([{"n": 1}, {"n": 6}, {"n": 2}, {"n": 7}, {"n": 9}]) as chat:
        result = run(states, {"model": chat.agent()})
    assert dict(result.results) == {"draft": {"n": 7}, "review": {"n": 9}}
    assert [len(request["messages"]) for request in chat.requests] == [1, 3, 1, 1, 1]
    assert "Too low." in json.dumps(chat.requests[1]) and "Too low." in json.dumps(chat.requests[3])


JOIN = {"name": "join", "depends_on": {"work": {"any": ["a", "b"]}}, "value": "{{ work }}"}


@pytest.mark.parametrize(
    ("a", "b", "joined", "status"),
    [
        ("ok", "ok", "a", "succeeded"),
        ("skip", "ok", "b", "succeeded"),
        ("skip", "skip", None, "succeeded"),
        ("skip", "fail", None, "partial"),
    ],
)
def test_a_join_takes_the_first_that_succeeded(run, a, b, joined, status):
    states = [
        {"name": name, "when": str(how != "skip"), "value": name, "check": str(how == "ok")}
        for name, how in zip("ab", (a, b))
    ]
    result = run([*states, JOIN])
    assert (result.output, result.status) == (joined, status)
    assert ("'b' failed" in (result.states["join"].reason or "")) == (b == "fail")


def test_a_join_rests_on_all_up_to_the_one_taken(run, resume):
    def states(is_on, b):
        return [{"name": "a", "when": str(is_on), "value": "a"}, {"name": "b", "value": b}, JOIN]

    run(states(True, "one"))
    assert reran(resume(states(True, "two"))) == ["b"]
    assert resume(states(False, "two")).output == "two"
    assert resume(states(True, "two")).output == "a"


@pytest.mark.parametrize(
    ("limit", "status", "attempts"), [(2, "failed", 21), ("2%", "failed", 21), ("10%", "succeeded", 100)]
)
def test_past_max_failures_no_more_items_start(run, limit, status, attempts):
    state = {"name": "a", "for_each": "range(100)", "max_failures": limit}
    state = run([state], {"a": lambda item: item % 10 or fail()}, max_concurrency=1).states["a"]
    assert (state.status, state.attempts) == (status, attempts)


def test_a_deadline_stops_the_run_and_each_resume_has_its_own(run, resume):
    result = run(["a"], {"a": CommandAgent(["sleep", "60"])}, deadline=0.3)
    assert (result.status, result.reason) == ("stopped", "its deadline of 300ms passed")
    assert resume(["a"], {"a": CommandAgent(["true"])}, deadline=PATIENCE).status == "succeeded"


def test_only_runs_a_state_and_what_it_needs():
    write(
        "workflow.yaml",
        """
        master: {name: t}
        states:
          - {name: base, value: 2}
          - {name: aside, value: 0}
          - {name: wanted, depends_on: base, value: "{{ base * 2 }}", priority: 1}
          - {name: after, depends_on: wanted, value: "{{ wanted + 1 }}", priority: 1}
        """,
    )
    assert cli("run", "--only", "wanted", "--run-id", "run", code=3).stdout == "4\n"
    assert [name for name, status in statuses(context()).items() if status == "succeeded"] == ["base", "wanted"]
    assert (cli("resume").stdout, reran(context())) == ("5\n", [])
    assert "did you mean 'wanted'" in cli("run", "--only", "wantd", code=2).stderr


def test_model_and_cwd_are_templates(run):
    Path("sub").mkdir()
    states = [
        {"name": "where", "agent": {"type": "command", "command": ["pwd"], "cwd": "{{ place }}"}},
        chat_state(for_each=["small", "large"]),
    ]
    with ScriptedChat(lambda request: request["model"]) as chat:
        result = run(states, {"model": chat.agent(model="m-{{ item }}")}, parameters={"place": "sub"})
    assert dict(result.results) == {"where": str(Path("sub").resolve()), "a": ["m-small", "m-large"]}


def test_text_stays_text_in_a_shell_on_stdin_and_in_a_prompt(run):
    states = [
        {"name": "source", "value": "{{ text }}"},
        {"name": "input", "depends_on": "source", "inputs": {"x": "{{ source }}"}, "agent": shell('printf %s "$x"')},
        {"name": "item", "for_each": "[text]", "agent": shell('printf %s "$item"')},
        {"name": "data", "inputs": {"x": ["{{ text }}"]}, "agent": shell('printf %s "$x"', output="json")},
        {"name": "stdin", "agent": shell("cat", stdin="{{ text }}")},
        chat_state("prompt", parameters={"user_prompt": "{{ text }}"}),
    ]
    with ScriptedChat(lambda request: request["messages"][0]["content"]) as chat:
        results = run(states, {"model": chat.agent()}, parameters={"text": NASTY}).results
    assert [results[name] for name in ("input", "stdin", "prompt")] == [NASTY] * 3
    assert (results["item"], results["data"], Path("pwned").exists()) == ([NASTY], [NASTY], False)


def test_a_shell_stops_at_an_error_and_at_a_value_that_no_variable_holds(run):
    states = [
        {"name": "error", "agent": shell("false; echo on")},
        {"name": "unset", "agent": shell('echo "$nothing"')},
        {"name": "nul", "inputs": {"x": "{{ '\\x00' }}"}, "agent": shell("true")},
        {"name": "long", "inputs": {"x": "{{ 'x' * 200000 }}"}, "agent": shell("true")},
        {"name": "folder", "agent": shell('cd "$TRICOBBLER_RUN_FOLDER"; pwd')},
    ]
    result = run(states)
    assert dict(result.results) == {"folder": str(result.run_dir / "files")}
    assert all("send it on stdin" in result.states[name].error.message for name in ("nul", "long"))


@pytest.mark.parametrize("level", ["none", "logs", "explicit", "all"])
def test_a_failed_commands_output_reaches_its_repair_as_contents(run, level):
    tests = shell("test -e again || { touch again; echo OUT-$((1+1)); echo ERR-$((1+1)) >&2; echo end >&2; exit 1; }")
    seen = {"accessibility": level, "priority": 200}
    states = [
        chat_state("model", **seen),
        {"name": "tests", "agent": tests, "on_failure": "model", "max_retry": 1},
        {"name": "broken", "agent": shell("echo OUT-$((1+1)); exit 1"), "on_failure": "function"},
        {"name": "function", "accessibility": level, "priority": 1},
    ]
    with ScriptedChat(["one", "two"]) as chat:
        result = run(states, {"model": chat.agent(), "function": lambda runtime: runtime.feedback[0].output})
    is_shown = level in ("explicit", "all")
    assert ("OUT-2\nERR-2" in chat.requests[1]["messages"][0]["content"]) == is_shown
    assert result.results["function"] == ("OUT-2" if is_shown else "")
    assert "OUT-2" not in (result.run_dir / "journal.jsonl").read_text()


def test_a_handler_runs_again_only_if_the_command_fails_with_other_output(run, resume):
    def states(text):
        return [
            {"name": "tests", "agent": shell(text), "on_failure": "explain"},
            {"name": "explain", "priority": 1, "value": "{{ feedback[0].output }}"},
        ]

    run(states("echo one; exit 1"))
    assert reran(resume(states("true; echo one; exit 1"))) == ["tests"]
    assert resume(states("echo two; exit 1")).output == "two"


def test_a_dry_run_counts_the_items_whose_index_has_moved():
    workflow([{"name": "a", "for_each": "names", "value": "{{ index }}"}], parameters={"names": ["x", "y"]}).write(
        "workflow.yaml"
    )
    cli("run")
    [entry] = cli_json("resume", "--dry-run", "-p", "names=[x, new, y]")["would_run"]
    assert entry["items"] == {"run": 2, "kept": 1, "exact": True}


@pytest.mark.parametrize(
    ("state", "words"),
    [
        ({"value": 1, "agent_id": "x"}, "has its value in place"),
        ({"agent": "x"}, "write agent_id: x"),
        ({"agent": {"type": "command"}}, "has no 'command'"),
        ({"agent": shell("true", command=["true"])}, "both 'command' and 'shell'"),
        ({"agent": shell("true"), "inputs": {"PATH": "x"}}, "the shell obeys"),
        ({"agent": shell("true"), "inputs": {"a-b": "x"}}, "cannot be a shell's variable"),
        ({"agent": shell("true"), "inputs": {"x": "{{ y }}", "y": 1}}, "unknown name 'y'"),
        ({"value": "{{ index }}"}, "unknown name 'index'"),
        ({"value": 1, "check": "reslt"}, "did you mean 'result'"),
        ({"value": 1, "max_failures": 1}, "only with for_each"),
        ({"value": 1, "for_each": [], "max_failures": "some"}, "a count, or a share"),
        ({"value": 1, "depends_on": {"x": {"any": ["first", "frist"]}}}, "unknown state 'frist'"),
        ({"wait": {}, "check": "result"}, "a wait state has no agent"),
    ],
)
def test_mistakes_are_found_before_the_run(state, words):
    with pytest.raises(ManifestError, match=words):
        Scheduler(workflow([{"name": "first", "value": 0}, {"name": "a", **state}])).validate()


def test_the_new_keys_survive_being_written_and_show_in_the_plan():
    state = {
        "name": "c",
        "agent": shell("true"),
        "inputs": {"x": "{{ work }}"},
        "check": "result == ''",
        "files": "*.txt",
    }
    states = [{"name": "a", "value": 0}, {"name": "b", "value": False}, state | {"depends_on": JOIN["depends_on"]}]
    manifest = Manifest.from_dict({"master": {"name": "t", "inputs": {"n": {}}}, "states": states, "output": 0})
    manifest.write("workflow.yaml")
    assert Manifest.read("workflow.yaml") == manifest
    shown = cli("plan").stdout
    assert all(words in shown for words in ("input n", "a value", "a or b", "result == ''", "*.txt", "Output"))
