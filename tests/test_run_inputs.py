"""Typed inputs, the warnings about likely slips, and questions on the terminal."""

import json
import os
from pathlib import Path

import pytest

from tricobbler import Manifest, ManifestError, Scheduler

from .support import cli, cli_json, write
from .test_cli import on_terminal

TYPED = """
    master:
      name: t
      inputs:
        code: {type: string, description: The product's code.}
        count: {type: integer, minimum: 1, default: 3}
        dry: {type: boolean, default: false}
        tags: {type: array, items: {type: string}, default: []}
        place: {type: string, format: path, default: data}
        note: {type: string, default: null}
    states: [{name: a, value: "{{ [code, count, dry, tags, place, note] }}"}]
"""


@pytest.fixture
def typed():
    write("flow/data/keep", "")
    return write("flow/workflow.yaml", TYPED)


def test_values_are_read_by_their_types_and_a_path_starts_where_it_was_typed(typed, tmp_path):
    assert json.loads(cli("run", typed, "-p", "code=007").stdout) == [
        "007",
        3,
        False,
        [],
        str(tmp_path / "flow/data"),
        None,
    ]
    pairs = ["code=[a]", "count=5", "dry=yes", "tags=[2023, no]", "place=flow", "note=null"]
    printed = cli("run", typed, *(f"-p{pair}" for pair in pairs)).stdout
    assert json.loads(printed) == ["[a]", 5, True, ["2023", "no"], str(tmp_path / "flow"), "null"]
    assert cli("resume", "--store", "../.tricobbler", cwd="flow").stdout == printed


def test_a_file_of_parameters_is_read_by_type_too(typed, tmp_path):
    Path("flow/given.yaml").write_bytes(
        'code: 007\r\ncount: "4"\r\ntags: [1.10]\r\nplace: data/keep\r\n'.encode("utf-16")
    )
    printed = cli("run", typed, "--parameters", "flow/given.yaml", "-p", "dry=true").stdout
    assert json.loads(printed) == ["007", 4, True, ["1.10"], str(tmp_path / "flow/data/keep"), None]
    write("given.yaml", "code: a\ncuont: 1")
    assert (
        "given.yaml:2:1: the workflow has no parameter 'cuont'"
        in cli("run", typed, "--parameters", "given.yaml", code=2).stderr
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "'code' is missing"),
        ({"code": "a", "count": 0}, "'count' does not fit"),
        ({"code": "a", "place": "gone"}, "does not exist"),
    ],
)
def test_a_bad_input_stops_the_run_before_its_folder_exists_and_all_are_listed(typed, given, words):
    with pytest.raises(ManifestError, match=words) as caught:
        Scheduler(typed, parameters=given).start()
    assert "code (a string, required): The product's code" in str(caught.value)
    assert not Path(".tricobbler").exists()


def test_validate_needs_no_value_for_a_required_input(typed):
    assert cli_json("validate", typed)["valid"]
    assert "'count' does not fit" in cli("validate", typed, "-p", "count=many", code=2).stderr


@pytest.mark.parametrize(
    ("schema", "words"),
    [
        ({"type": "string", "required": True}, "required unless"),
        ({"type": "string", "default": 7}, "default does not fit"),
        ({"typ": "string"}, "type"),
    ],
)
def test_a_bad_declaration_is_refused(schema, words):
    with pytest.raises(ManifestError, match=words):
        Manifest.from_dict({"master": {"name": "t", "inputs": {"x": schema}}, "states": [{"name": "a"}]})


HEAD = """\
master: {name: t, parameters: {topic: cats, extra: null, pages: [1]}}
agents: {m: {type: chat, model: m, base_url: "http://127.0.0.1:1/v1"}}
states:
  - {name: sort, agent_id: m, description: Sort., parameters: {return_type: {properties: {team: {enum: [sales, help]}}}}}
  - {name: a, depends_on: sort, when: sort.team == 'sales', value: 1}
  - {name: b, depends_on: {s: sort}, when: s.team == 'help', value: 2}
  - {name: b2, depends_on: b, value: 3}
"""
TRAPS = {
    '{name: x, agent_id: m, description: "About {{ topic }}"}': "write it in parameters.system_prompt",
    '{name: x, agent: {type: command, command: [cat]}, parameters: {args: {t: "{{ topic }}"}}}': "args is no template",
    '{name: x, agent: {type: command, command: [cat], env: {T: "{{ topic }}"}}}': "env is no template",
    '{name: x, agent: {type: command, shell: "echo {{ topic }}"}}': "shell is no template",
    '{name: x, agent_id: m, parameters: {user_prompt: "Also {{ extra }}"}}': 'would say "None"',
    "{name: x, agent_id: m, parameters: {user_prompt: prompts/x.md}}": "{file: prompts/x.md}",
    "{name: x, depends_on: a, agent: {type: command, shell: echo $a}}": "$a is not set",
    "{name: x, value: 1, check: result.n, parameters: {return_type: {type: integer}}}": "has no field 'n'",
    "{name: x, depends_on: [a, b2], value: 1}": "exclude each other",
    '{name: x, agent: {type: command, command: [ls, -l, "|", wc]}}': "write shell: TEXT",
    '{name: x, agent_id: m, for_each: pages, parameters: {user_prompt: "Read {{ pages }}"}}': "the whole list",
    '{name: x, depends_on: sort, value: "{{ sort.taem }}"}': "did you mean 'team'",
    "{name: x, depends_on: sort, when: sort.team == 'sale', value: 1}": "did you mean 'sales'",
    '{name: x, agent_id: m, parameters: {user_prompt: "On {topic}."}}': "write {{ topic }}",
    '{name: x, agent_id: m, for_each: pages, parameters: {user_prompt: "On ${item.name}"}}': "write {{ item.name }}",
    "{name: x, for_each: glob('*.txt'), agent: {type: command, shell: wc $item}}": "an edit to one would rerun nothing",
    "{name: x, for_each: glob('*'), states: [{name: y, agent: {type: command, shell: wc $item}}]}": "add files:",
    "{name: x, agent_id: m, for_each: \"glob('*')[:2]\", parameters: {user_prompt: 'Sum up {{ item }}'}}": "read(item)",
    "{name: x, for_each: rows('t.csv'), value: '{{ item.id == 1 }}'}": "write item.id | float",
    "{name: x, for_each: rows(t), parameters: {t: T.TSV}, value: \"{{ 2 * item['a b'] }}\"}": "item['a b'] | float",
    "{name: x, for_each: rows('t.csv') | list, states: [{name: y, when: item.ok == true, value: 1}]}": "item.ok == 'yes'",
    "{name: x, for_each: rows('t.csv'), value: 1, check: 'item.id in [1, 2]'}": "cells are text",
}
NO_TRAPS = [
    '{name: x, agent_id: m, description: "Use {{ unknown }} braces"}',
    '{name: x, agent_id: m, parameters: {user_prompt: "{% if extra %}Also {{ extra }}{% endif %}"}}',
    "{name: x, depends_on: {work: {any: [a, b2]}}, value: 1}",
    '{name: x, agent: {type: command, command: [cut, -d, "|", -f1]}}',
    '{name: x, agent_id: m, for_each: pages, parameters: {user_prompt: "{{ item }} of {{ pages | length }}"}}',
    "{name: x, depends_on: sort, value: \"{{ sort.get('more') }} {{ sort.other | default(1) }}\"}",
    '{name: x, agent_id: m, parameters: {user_prompt: "Reply as {name} or {read}, or {topic: 1}."}}',
    '{name: x, agent_id: m, parameters: {user_prompt: "Put {{ topic }} for {topic}."}}',
    '{name: x, agent_id: m, parameters: {user_prompt: "{% raw %}{topic}{% endraw %}"}}',
    "{name: x, for_each: glob('*'), files: '{{ item }}', agent: {type: command, shell: wc $item}}",
    "{name: x, for_each: glob('*'), files: [], agent: {type: command, shell: rm $item}}",
    "{name: x, for_each: glob('*'), agent: {type: command, command: [wc], stdin: '{{ read(item) }}'}}",
    "{name: x, for_each: glob('*'), states: [{name: y, for_each: rows(item), agent: {type: command, command: [wc]}}]}",
    "{name: x, for_each: glob('*'), value: '{{ item }}'}",
    "{name: x, for_each: rows('t.jsonl'), value: '{{ item.id == 1 }}'}",
    "{name: x, for_each: rows('t.csv'), value: \"{{ item.id | int * 2 }} {{ item.id == '1' }} {{ index + 1 }}\"}",
    "{name: x, for_each: rows('t.csv'), states: [{name: y, for_each: [{n: 1}], value: '{{ item.n + 1 }}'}]}",
]


@pytest.mark.parametrize("state", TRAPS)
def test_a_trap_earns_a_warning_with_its_line_and_fix(caplog, state):
    Scheduler(write("workflow.yaml", f"{HEAD}  - {state}\n")).validate()
    [warning] = caplog.messages
    assert warning.startswith("workflow.yaml:8:") and TRAPS[state] in warning


@pytest.mark.parametrize("state", NO_TRAPS)
def test_what_only_looks_like_a_trap_earns_none(caplog, state):
    Scheduler(write("workflow.yaml", f"{HEAD}  - {state}\n")).validate()
    assert caplog.messages == []


def test_strict_refuses_what_would_only_be_warned_of():
    write(
        "workflow.yaml",
        "master: {name: t, parameters: {x: {type: string, required: true}}}\nstates: [{name: a, value: 1}]",
    )
    for words in (["validate"], ["validate", "--static"], ["run", "-q"]):
        assert "move it to master.inputs" in cli(*words, "--strict", code=2).stderr
        assert "move it to master.inputs" in cli(*words).stderr


def test_a_question_is_asked_as_choices_or_field_by_field():
    write(
        "workflow.yaml",
        """
        master: {name: t}
        states:
          - {name: pick, wait: {prompt: Which?, schema: {enum: [ship, hold]}}}
          - name: form
            priority: 1
            wait:
              prompt: Details?
              schema:
                type: object
                required: [ok]
                properties: {ok: {type: boolean}, code: {type: string}, note: {type: string}, n: {type: integer, default: 3}}
        output: "{{ pick }} {{ form }}"
        """,
    )
    typed = [
        ("2. hold", "9"),
        ("choose 1 to 2", "2"),
        ("ok .yes or no", "y"),
        ("code .text", "007"),
        ("note ", ""),
        ("for 3", ""),
    ]
    with on_terminal("run") as (terminal, process):
        for prompt, answer in typed:
            terminal.read_until(prompt)
            os.write(terminal.descriptor, f"{answer}\n".encode())
        assert 'hold {"ok": true, "code": "007", "n": 3}' in terminal.read_until()
        assert (process.wait(), "must fit" in terminal.text) == (0, False)
