"""`type: workflow`: another file as an agent, with its own agents, code and servers."""

import json
import sys
from pathlib import Path

import pytest

from tricobbler import ManifestError, Scheduler, Work, WorkflowAgent
from tricobbler.testing import ScriptedChat, ToolCall

from .chatting import tool_replies
from .support import ROOT, cli, context, edit, fail, workflow, write

GREET = """
master:
  name: greet
  inputs:
    who: {type: string}
    mark: {type: string, default: "!"}
states:
  - {name: name, value: "{{ who | title }}"}
  - {name: text, depends_on: [name], value: "Hello, {{ name }}{{ mark }}"}
"""
DEFINED = {"greet": {"type": "workflow", "manifest": "lib/greet.yaml"}}


def problems(states, agents=None, **keys):
    with pytest.raises(ManifestError) as caught:
        Scheduler(workflow(states, **keys), agents).validate()
    return caught.value.problems


def attempts_at(name):
    return [entry["state"] for entry in context().list_attachments()].count(name)


def test_it_gets_its_parameters_from_inputs_or_by_name(run):
    write("lib/greet.yaml", GREET)
    states = [
        {"name": "who", "value": "dependency"},
        {"name": "a", "agent_id": "greet", "inputs": {"who": "{{ other }}", "mark": "?"}},
        {"name": "b", "agent_id": "greet", "depends_on": "who"},
        {"name": "c", "agent_id": "greet", "parameters": {"args": {"who": "args"}}},
        {"name": "d", "agent_id": "greet"},
        {"name": "e", "agent_id": "greet", "for_each": ["x", "y"], "inputs": {"who": "{{ item }}"}},
        {
            "name": "f",
            "agent_id": "greet",
            "inputs": {"who": "{{ previous or 'z' }}"},
            "repeat": {"until": "iteration", "max": 2},
        },
        {"name": "g", "inputs": {"who": "outer"}, "states": [{"name": "greet"}]},
    ]
    results = run(states, defined=DEFINED, parameters={"who": "run", "other": "inputs"}).results
    assert [results[name] for name in "abcdefg"] == [
        *("Hello, Inputs?", "Hello, Dependency!", "Hello, Args!", "Hello, Run!"),
        *(["Hello, X!", "Hello, Y!"], "Hello, Hello, Z!!", "Hello, Outer!"),
    ]


def test_it_sees_nothing_else_of_its_caller(run):
    def look(runtime, **given):
        return given, runtime.get_parameter("secret"), runtime.get_parameter("who"), runtime.context.last_results()

    inner = workflow([{"name": "look", "accessibility": "all"}], parameters={"who": "nobody"})
    states = [{"name": "before", "value": 1}, {"name": "inner", "depends_on": "before"}]
    result = run(states, {"inner": WorkflowAgent(inner, [look])}, parameters={"secret": 1, "who": "me"})
    assert result.output == ({"who": "me"}, None, "me", [])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "nothing supplies the input 'who'"),
        ({"inputs": {"who": "x", "marc": "y"}}, "has no parameter 'marc'; did you mean 'mark'"),
        ({"parameters": {"args": {"who": 3}}}, "the input 'who' does not fit"),
        ({"inputs": {"who": "x"}, "isolation": "process"}, "runs a whole workflow"),
    ],
)
def test_what_it_is_handed_is_checked_before_the_run(keys, words):
    write("lib/greet.yaml", GREET)
    [problem] = problems([{"name": "greet", **keys}], defined=DEFINED)
    assert words in problem


def test_a_value_that_does_not_fit_fails_its_instance_alone(run):
    write("lib/greet.yaml", GREET)
    state = {"name": "greet", "for_each": ["a", 1], "inputs": {"who": "{{ item }}"}, "allow_failures": True}
    assert run([state], defined=DEFINED).output == ["Hello, A!", None]


@pytest.mark.parametrize("words", [["validate"], ["validate", "--static"], ["plan"], ["run"]])
def test_mistakes_inside_have_the_inner_file_and_line(words):
    workflow([{"name": "greet", "inputs": {"who": "x"}}], defined=DEFINED).write("workflow.yaml")
    assert "there is no manifest 'lib/greet.yaml'" in cli(*words, code=2).stderr
    write("lib/greet.yaml", GREET.replace("[name]", "[nmae]"))
    assert "lib/greet.yaml:8:" in cli(*words, code=2).stderr
    write("lib/greet.yaml", GREET + "  - {name: again, agent: {type: workflow, manifest: ../workflow.yaml}}\n")
    assert "cannot hold itself ('workflow.yaml' -> 'lib/greet.yaml' -> 'workflow.yaml')" in cli(*words, code=2).stderr


def test_files_count_towards_the_depth_limit():
    for number in range(17):
        workflow([{"name": "next", "agent": {"type": "workflow", "manifest": f"{number + 1}.yaml"}}]).write(
            f"{number}.yaml"
        )
    workflow([{"name": "last", "value": 1}]).write("17.yaml")
    assert (cli("run", "1.yaml").stdout, "more than 16 deep" in cli("run", "0.yaml", code=2).stderr) == ("1\n", True)


def test_an_edit_of_the_file_or_of_one_parameter_reruns_what_reads_it(run, resume):
    write("lib/greet.yaml", GREET)
    states = [{"name": "greet", "inputs": {"who": "me"}}]
    run(states, defined=DEFINED)
    edit("lib/greet.yaml", "Hello", "Bye")
    assert resume(states, defined=DEFINED).output == "Bye, Me!"
    edit("lib/greet.yaml", '"!"', '"."')
    assert resume(states, defined=DEFINED, keep_finished=True).output == "Bye, Me!"
    assert (resume(states, defined=DEFINED).output, attempts_at("greet/name")) == ("Bye, Me.", 1)
    assert resume([{"name": "greet", "inputs": {"who": "you"}}], defined=DEFINED).output == "Bye, You."


def test_its_paths_start_at_its_own_folder_and_a_caller_cannot_open_others(run, resume):
    write("lib/note.txt", "own")
    write("docs/a.txt", "doc")
    write(
        "lib/greet.yaml",
        """
        master: {name: reads, inputs: {path: {type: string, format: path}}}
        states: [{name: text, value: "{{ read(path) }}"}]
        output: "{{ text }} {{ read('note.txt') }}"
        """,
    )
    states = [
        {
            "name": "greet",
            "for_each": ["docs/a.txt", sys.executable],
            "inputs": {"path": "{{ item }}"},
            "allow_failures": True,
        }
    ]
    assert run(states, defined=DEFINED).output == ["doc own", None]
    assert "leads out of the manifest's folder" in cli("show", "greet.1", code=1).stderr
    write("lib/note.txt", "edited")
    assert resume(states, defined=DEFINED).output == ["doc edited", None]
    write("docs/a.txt", "new")
    assert resume(states, defined=DEFINED).output == ["new edited", None]


def test_of_its_execution_only_on_error_and_timeout_apply(run):
    inner = workflow(
        [{"name": "a", "agent_id": "fail"}, {"name": "b", "priority": 1}],
        on_error="halt",
        max_tokens=1,
        deadline=0.0001,
    )
    calls = []
    result = run(
        ["inner", "other"],
        {"inner": WorkflowAgent(inner, {"fail": lambda: fail(), "b": lambda: calls.append(1)}), "other": int},
    )
    assert (result.status, result.states["inner"].error.message, calls) == ("partial", "inner/a: it broke", [])


@pytest.mark.parametrize("isolation", ["local", "process"])
def test_two_files_share_neither_server_nor_key_nor_classes(monkeypatch, isolation):
    with ScriptedChat(lambda _: "from one") as one, ScriptedChat(lambda _: "from two") as two:
        for name, chat in (("one", one), ("two", two)):
            monkeypatch.setenv(f"KEY_{name}", f"sk-key-of-{name}")
            write(f"{name}/shapes.py", f"class Shape:\n    owner = {name!r}")
            write(
                f"{name}/agents.py",
                f"""
                from shapes import Shape
                class Note:
                    owner = {name!r}
                def make(): return Note(), Shape()
                def use(make): return [each.owner for each in make], type(make[0]) is Note, type(make[1]) is Shape
                """,
            )
            agents = {
                "writer": {"type": "chat", "model": "m", "base_url": chat.base_url, "api_key_env": f"KEY_{name}"},
                "pid": {"type": "mcp", "server": "tools", "tool": "pid"},
            } | {each: {"type": "function", "function": f"agents.py:{each}"} for each in ("make", "use")}
            manifest = {
                "master": {"name": "same"},
                "agents": agents,
                "mcp_servers": {"tools": {"command": [sys.executable, str(ROOT / "tests/mcp_server.py")]}},
                "states": [
                    *(
                        {"name": "writer", "description": "Write."},
                        {"name": "pid"},
                        {"name": "make", "isolation": isolation},
                    ),
                    {"name": "use", "depends_on": "make", "isolation": isolation},
                ],
                "output": "{{ [writer, use, pid] }}",
            }
            Path(name, "flow.yaml").write_text(json.dumps(manifest))
        states = [
            {"name": name, "agent": {"type": "workflow", "manifest": f"{name}/flow.yaml"}} for name in ("one", "two")
        ]
        workflow([*states, {"name": "both", "depends_on": ["one", "two"], "value": "{{ [one, two] }}"}]).write(
            "workflow.yaml"
        )
        first, second = json.loads(cli("run").stdout)
        assert json.loads(cli("resume", "--redo", "one/use", "--redo", "two/use").stdout) == [first, second]
    assert (first[:2], second[:2]) == (["from one", [["one"] * 2, True, True]], ["from two", [["two"] * 2, True, True]])
    assert first[2] != second[2]
    assert [chat.headers[0]["authorization"] for chat in (one, two)] == ["Bearer sk-key-of-one", "Bearer sk-key-of-two"]


def test_an_import_that_could_get_the_other_files_module_is_refused():
    for name in ("one", "two"):
        write(f"{name}/helpers.py", "")
        write(f"{name}/agents.py", "def late():\n    import helpers")
        write(
            f"{name}/flow.yaml",
            "{master: {name: x}, states: [{name: a, agent: {type: function, function: 'agents.py:late'}}]}",
        )
    workflow(
        [{"name": name, "agent": {"type": "workflow", "manifest": f"{name}/flow.yaml"}} for name in ("one", "two")]
    ).write("workflow.yaml")
    assert "one/agents.py:2:1: " in cli("validate", code=2).stderr


def test_a_file_that_is_used_twice_has_one_limit_for_its_agent():
    write(
        "lib/agents.py",
        "import asyncio\nnow = []\nasync def step():\n    now.append(1)\n    await asyncio.sleep(0.01)\n    return len(now), now.pop()",
    )
    write(
        "lib/greet.yaml",
        "{master: {name: x}, states: [{name: a, agent: {type: function, function: 'agents.py:step', max_concurrency: 1}}]}",
    )
    states = [{"name": name, "agent": DEFINED["greet"], "for_each": [1, 2]} for name in "ab"]
    workflow([*states, {"name": "all", "depends_on": ["a", "b"], "value": "{{ a + b }}"}]).write("workflow.yaml")
    assert json.loads(cli("run").stdout) == [[1, 1]] * 4


def test_a_model_supervises_workers_that_are_workflows(run):
    write("lib/greet.yaml", GREET.replace("who", "task"))
    calls = [ToolCall("spawn_worker", {"agent_id": "greet", "task": name}) for name in ("ann", "bob")]
    with ScriptedChat([calls, lambda request: " ".join(tool_replies(request))]) as chat:
        state = {"name": "boss", "description": "Greet.", "workers": {"agents": "greet"}}
        result = run([state], {"boss": chat.agent()}, defined=DEFINED, max_concurrency=1)
    assert ("Hello, Ann!" in result.output, context().get_attachment_by_state("boss.1/name")["result"]) == (True, "Bob")


def test_a_worker_that_is_spawned_again_keeps_what_succeeded_inside(run):
    calls = []

    async def boss(runtime):
        return [(await runtime.spawn([Work("flow", n=1)]))[0].status for _ in range(2)]

    agents = {"a": lambda n: calls.append(n), "b": lambda runtime: runtime.attempt or fail()}
    flow = WorkflowAgent(workflow(["a", "b"], parameters={"n": 0}), agents)
    result = run([{"name": "boss", "workers": {"agents": "flow"}}], {"boss": boss, "flow": flow})
    assert (result.output, calls) == (["failed", "succeeded"], [1])


def test_a_question_in_a_worker_parks_its_supervisor(run, resume):
    async def boss(runtime):
        return [outcome.result for outcome in await runtime.spawn([Work("flow", n=n) for n in range(3)])]

    calls = []
    inner = workflow(["a", {"name": "ask", "when": "n == 1", "priority": 1, "wait": {}}], parameters={"n": 0})
    agents = {"boss": boss, "flow": WorkflowAgent(inner, {"a": lambda n: calls.append(n)})}
    states = [{"name": "boss", "workers": {"agents": "flow"}}]
    assert run(states, agents).reason == "waiting for an answer to 'boss.1/ask'"
    context().signal("boss.1/ask", "yes")
    assert (resume(states, agents).output, sorted(calls)) == ([None, "yes", None], [0, 1, 2])
