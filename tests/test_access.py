"""An agent gets only what its policy allows, and the record shows what it got."""

import threading

import pytest

from tricobbler import AccessDenied, ManifestError
from tricobbler.testing import ScriptedChat

from .support import PATIENCE, context, fail

TABLE = {
    # logs, attachment list, contents of depends_on, any contents
    "none": [False, False, False, False],
    "logs": [True, True, False, False],
    "explicit": [True, True, True, False],
    "all": [True, True, True, True],
}


def allowed(read):
    try:
        return bool(read())
    except AccessDenied:
        return False


@pytest.mark.parametrize("isolation", ["local", "process"])
@pytest.mark.parametrize("level", TABLE)
def test_each_cell_of_the_table(run, level, isolation):
    def reader(runtime, needed=None):
        ids = {each["state"]: each["execution_id"] for each in context().list_attachments()}
        view = runtime.context
        ways = [
            [lambda: view.get_runtime_log(ids["other"]), view.summary],
            [view.list_attachments, lambda: view.list_incomplete() == [runtime.execution_id]],
            [
                lambda: needed,
                lambda: runtime.inputs,
                lambda: view.get_attachment(ids["needed"]),
                lambda: view.get_attachment_by_state("needed"),
                lambda: view.last_results(1),
            ],
            [
                lambda: view.get_attachment(ids["other"]),
                lambda: view.get_attachment_by_state("other"),
                lambda: view.get_transcript(ids["other"]) == [],
                lambda: len(view.last_results(9)) == 2,
            ],
        ]
        return [{allowed(way) for way in cell} for cell in ways], bool(runtime.get_logs())

    state = {"name": "reader", "priority": 1, "depends_on": "needed", "accessibility": level, "isolation": isolation}
    result = run(["needed", "other", state], {"needed": lambda: "yes", "other": lambda: "yes", "reader": reader})
    assert result.results["reader"] == ([{cell} for cell in TABLE[level]], True)
    ids = {name: state.execution_id for name, state in result.states.items()}
    entry = context().list_attachments()[-1]
    assert entry["inputs"] == ({"needed": ids["needed"]} if TABLE[level][2] else {})
    assert entry["read"] == [ids[name] for name, may in zip(("needed", "other"), TABLE[level][2:]) if may]


def test_a_sibling_stays_unseen_even_after_it_has_finished(run):
    finished = threading.Event()

    def reader(runtime):
        assert finished.wait(PATIENCE)
        if runtime.attempt == 0:
            fail()
        sibling = context().states["sibling"].execution_id
        view = runtime.context
        assert not allowed(lambda: view.get_runtime_log(sibling))
        assert not allowed(lambda: view.get_attachment_by_state("sibling"))
        return [each["state"] for each in view.list_attachments()], [each["name"] for each in view.summary()["states"]]

    states = [
        "grandparent",
        {"name": "parent", "depends_on": "grandparent"},
        "sibling",
        {"name": "after_sibling", "depends_on": "sibling"},
        {"name": "reader", "depends_on": "parent", "accessibility": "all", "max_retry": 1},
    ]
    result = run(
        states,
        dict.fromkeys(("grandparent", "parent", "sibling"), int) | {"after_sibling": finished.set, "reader": reader},
    )
    assert result.results["reader"] == (["grandparent", "parent", "reader"], ["grandparent", "parent"])


def test_no_contents_reach_a_log_a_listing_or_the_journal(run, caplog):
    strict = {"return_type": {"additionalProperties": {"type": "integer"}}}
    states = [
        "source",
        {"name": "copy", "depends_on": "source"},
        {"name": "invalid", "parameters": strict},
        {"name": "each", "depends_on": "source", "for_each": "[source]"},
        {"name": "not_json", "depends_on": "source"},
        {"name": "ask", "depends_on": "source", "wait": {"prompt": "{{ source }}"}},
    ]
    agents = {
        "source": lambda: "MARKER",
        "copy": lambda source: source,
        "invalid": lambda: {"MARKER": "MARKER"},
        "each": lambda item: item,
    }
    result = run(
        states, agents, defined={"not_json": {"type": "command", "command": ["echo", "{{ source }}"], "output": "json"}}
    )
    assert [result.states[name].error.kind for name in ("invalid", "not_json")] == ["invalid_result"] * 2
    files = [*result.run_dir.rglob("*.log"), result.run_dir / "journal.jsonl"]
    assert (
        "MARKER"
        not in f"{[path.read_text() for path in files]}{context().list_attachments()}{result.summary()}{caplog.text}"
    )


def test_an_argument_that_accessibility_withholds_is_found_before_the_run(run):
    with pytest.raises(ManifestError, match="accessibility: logs withholds"):
        run(["a", {"name": "b", "depends_on": "a", "accessibility": "logs"}], {"a": int, "b": lambda a: a})


NAMING_THE_SOURCE = {
    "value": {"value": "{{ source }}"},
    "inputs": {"agent_id": "echo", "inputs": {"x": "{{ source }}"}},
    "check": {"value": 1, "check": "source"},
    "files": {"value": 1, "files": "{{ source }}"},
    "stdin": {"agent": {"type": "command", "shell": "cat", "stdin": "{{ source }}"}},
    "cwd": {"agent": {"type": "command", "shell": "true", "cwd": "{{ source[:0] }}"}},
    "model": {"agent_id": "named", "description": "Go."},
    "attach": {"agent_id": "model", "description": "Go.", "attach": "{{ [source][:0] }}"},
    "continue_from": {"agent_id": "model", "description": "Go.", "continue_from": "source"},
}


@pytest.mark.parametrize("depends_on", ["source", {"source": {"any": ["source", "other"]}}], ids=["plain", "any"])
@pytest.mark.parametrize("level", TABLE)
@pytest.mark.parametrize("key", NAMING_THE_SOURCE)
def test_every_key_that_can_name_an_input_obeys_the_table(run, key, level, depends_on):
    reader = {"name": "reader", "depends_on": depends_on, "accessibility": level, **NAMING_THE_SOURCE[key]}
    states = [{"name": "source", "agent_id": "model", "description": "Go."}, {"name": "other", "value": 1}, reader]
    with ScriptedChat(lambda _: "yes") as chat:
        agents = {"model": chat.agent(), "echo": lambda x: x}
        agents |= {"named": chat.agent(model="{{ source }}")} if key == "model" else {}
        if not TABLE[level][2]:
            with pytest.raises(ManifestError, match="accessibility"):
                run(states, agents)
            return
        result = run(states, agents)
    entry = context().list_attachments()[-1]
    assert (result.status, entry["inputs"]) == ("succeeded", {"source": result.states["source"].execution_id})
