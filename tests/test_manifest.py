"""Every road to a manifest runs the same checks, and each mistake comes with its place and its fix."""

import json
import pickle

import attrs
import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from tricobbler import Manifest, ManifestError, MasterPolicy, StatePolicy

from .support import ROOT, workflow, write

SCHEMA = json.loads((ROOT / "schemas/manifest.schema.json").read_text())


def problems(text):
    with pytest.raises(ManifestError) as raised:
        Manifest.read(write("flow.yaml", text))
    return list(raised.value.problems)


def test_all_problems_are_listed_at_once_in_file_order():
    assert problems("""
        master:
          name: demo
        states:
          - name: draft
            priorty: 5
            depends_on: [review]
          - name: review
            depends_on: {text: draft, notes: drfat}
            timeout: soon
          - name: draft
        """) == [
        "flow.yaml:5:5: unknown key 'priorty'; did you mean 'priority'?",
        "flow.yaml:8:31: state 'review' depends on unknown state 'drfat'; did you mean 'draft'?",
        "flow.yaml:9:5: 'timeout' cannot be 'soon'; write more than 0 seconds, or a time such as 500ms, 90s, 5m or 2h",
        "flow.yaml:10:5: two states are named 'draft'; rename one, and share the agent with agent_id",
    ]


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ("[{name: a, depends_on: b}, {name: b, depends_on: c}, {name: c, depends_on: a}]", "a -> b -> c -> a"),
        ("[{name: a, depends_on: a}]", "cycle: a -> a"),
        ("[{name: a, depends_on: b}, {name: b, priority: 5}]", "runs later; give it a priority of at least 100"),
        ("[{name: a}, {name: b, depends_on: {x: {state: a, stage: other}}}]", "is in stage 'main', not 'other'"),
        ("[{name: a}, {name: b, depends_on: {x: {state: a, field: reslt}}}]", "did you mean 'result'?"),
        ("[{name: a}, {name: b, depends_on: {x: {optional: true}}}]", "'x' has no 'state'"),
        ("[{name: a}, {name: b, depends_on: {a: }}]", "'a' has no value"),
        ("[{name: a}, {name: b, depends_on: {runtime: a}}]", "'runtime' is taken"),
        ("[{name: a, critical: true}, {name: b}]", "shares priority 100 with 'b'"),
        ("[{name: a, final: true}, {name: b}]", "the final state 'a' shares"),
        ("[{name: a, critical: true, priority: 0}]", "at least 1"),
        ("[{name: a, priority: 1000}]", "a whole number from 0 to 999"),
        ("[{name: a, priority: 1.5}]", "a whole number"),
        ("[{name: a, max_retry: -1}]", "from 0 up"),
        ("[{name: a, stage: mian}]", "did you mean 'main'?"),
        ("[{name: a, name: b}]", "the key 'name' repeats line"),
        ("[{stage: main}]", "has no 'name'"),
        (f"[{{name: {'x' * 129}}}]", "1 to 128 characters"),
        ('[{name: "a\\e[31m"}]', "cannot be printed"),
        ("[]", "'states' is empty"),
        ("[{name: a, on_failure: a}]", "names itself"),
        ("[{name: a, on_failure: b}, {name: b}]", "runs at the same time"),
        ("[{name: draft}, {name: b, on_failure: drft, priority: 1}]", "did you mean 'draft'?"),
        ("[{name: a}, {name: b, priority: 1, on_failure: a}]", "set max_retry to at least 1"),
        ("[{name: a, critical: true, on_failure: b}, {name: b, priority: 1}]", "cannot have a handler"),
        ("[{name: a, user_prompt: hi}]", "move it under parameters"),
        ("[{name: a, parameters: {user_promt: hi}}]", "did you mean 'user_prompt'?"),
        ("[{name: a, parameters: {user_prompt: '{{ pth }}', path: x}}]", "did you mean 'path'?"),
        ("[{name: a, parameters: {user_prompt: '{{ x '}}]", "bad template"),
        ("[{name: a, parameters: {user_prompt: '{{ 1 | nofilter }}'}}]", "nofilter"),
        ("[{name: a, parameters: {user_prompt: '{% include \"x\" %}'}}]", "cannot include"),
        ("[{name: a}, {name: b, depends_on: a, accessibility: logs, when: a}]", "set accessibility: explicit"),
        ("[{name: a, when: 'x >'}]", "bad expression"),
        ("[{name: a, for_each: item}]", "unknown name 'item'"),
        ("[{name: a, allow_failures: true}]", "only with for_each"),
        ("[{name: a, parameters: {return_type: {type: str}}}]", "did you mean 'string'?"),
        ("[{name: a, parameters: {return_type: {requierd: [x]}}}]", "did you mean 'required'?"),
        ("[{name: a, parameters: {return_type: {required: x}}}]", "bad JSON Schema"),
        ("[{name: a, parameters: {return_type: {pattern: '('}}}]", "bad JSON Schema"),
        ("[{name: a, parameters: {return_type: {$ref: '#/$defs/x'}}}]", "leads nowhere"),
        ("[{name: a, parameters: {return_type: {$ref: '#'}}}]", "refers to itself"),
        ("[{name: a, parameters: {return_type: {$ref: 'file:///schema.json'}}}]", "nothing is fetched"),
        ("[{name: a, parameters: {user_prompt: Read it, then list risks}}]", "put text that holds a comma in quotes"),
        ("[{name: a}, {name: b, depends_on: {state: a, optional: true}}]", "{argument: {state: NAME"),
        ("[{name: a}, {name: b, depends_on: [{state: a}]}]", "{argument: {state: NAME"),
        ("[{name: a-b}, {name: c, depends_on: a-b, when: a-b}]", "cannot spell the name 'a-b'"),
        ("[{name: a, when: '{{ 1 }} == 1'}]", "leave out the {{ }}"),
        ("[{name: a, parameters: {user_prompt: '{% if 1 %}{{ 1 | nope }}{% endif %}'}}]", "no filter or test"),
        ("[{name: a, retries: 2}]", "did you mean 'max_retry'?"),
        ("[{name: a}, {name: b, depends_on: {a: text}}]", "the argument comes first: {text: a}"),
        ("[{name: a, parameters: {return_type: {type: object}, properties: {}}}]", "indent it into the schema"),
        ("[{name: a, parameters: {return_type: {properties: {x: string}}}}]", "write {type: string}"),
        ("[{name: a, wait: {}, for_each: [1]}]", "a wait state has no agent"),
        ("[{name: a, workers: {max_workers: 2}}]", "has no 'agents'"),
        ("[{name: a, isolation: dask, workers: {agents: w}}]", "cannot run on Dask"),
    ],
)
def test_a_mistake_in_a_state_is_reported_once(states, expected):
    [problem] = problems(f"master: {{name: demo}}\nstates: {states}")
    assert problem.startswith("flow.yaml:2:")
    assert expected in problem
    assert "; " in problem


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("master: {name: x, stages: [error]}", "is reserved"),
        ("master: {name: x, stages: ['a b']}", "letters, digits"),
        ("master: {name: x, max_concurrency: 2}", "move it under execution"),
        ("master: {}", "has no 'name'"),
        ("mastr: {name: x}", "did you mean 'master'?"),
        ("master: {name: x}\nexecution: {on_error: hallt}", "did you mean 'halt'?"),
        ("master: {name: x}\nagents: {a: {command: [ls]}}", "add type: command"),
        ("master: {name: x}\nagents: {a: {type: function, function: nocolon}}", "file.py:name"),
        ("master: {name: x}\nagents: {a: {type: chat, model: m, command: x}}", "unknown key 'command'"),
        ("master: {name: x}\nagents: {a: {type: chat, model: '${'}}", "malformed"),
        ("master: {name: x}\nagents: {a: {type: chat, model: m, params: {stream: true}}}", "sets the request's"),
        ("master: {name: x}\nagents: {a: {type: command, command: [echo, '{{ y }}']}}", "unknown name 'y'"),
        ("master: {name: x}\nagents: {a: {type: mcp, server: s, tool: t}}", "unknown MCP server"),
        ("master: {name: x}\nmcp_servers: {s: {command: x, url: y}}", "exactly one of"),
    ],
)
def test_a_mistake_elsewhere_is_reported_once(keys, expected):
    [problem] = problems(f"{keys}\nstates: [{{name: a}}]")
    assert expected in problem


def test_stages_must_be_distinct_and_used():
    found = problems("master: {name: x, stages: [one, One, two]}\nstates: [{name: a, stage: one}]")
    assert ["listed twice" in found[0], "'two' has no state" in found[1], len(found)] == [True, True, 2]


def test_a_key_pasted_in_place_of_its_variable_is_not_repeated():
    text = "master: {name: x}\nagents: {a: {type: chat, model: m, api_key_env: sk-secret}}\nstates: [{name: a}]"
    assert "sk-secret" not in problems(text)[0]


def test_python_roads_run_the_same_checks():
    with pytest.raises(ManifestError, match=r"manifest.states\[1\].depends_on.drfat: .* did you mean 'draft'"):
        Manifest(
            master=MasterPolicy(name="x"), states=[StatePolicy(name="draft"), {"name": "b", "depends_on": ["drfat"]}]
        )
    with pytest.raises(ManifestError, match="from 0 to 999"):
        StatePolicy(name="a", priority=-1)
    with pytest.raises(ManifestError, match="put it in quotes"):
        MasterPolicy(name="x", version=1.10)
    with pytest.raises(ManifestError, match="not plain data"):
        workflow([{"name": "a", "parameters": {"args": {"x": object()}}}])
    with pytest.raises(ManifestError, match="cannot be a list"):
        Manifest.from_dict([1])


def test_constructors_take_the_forms_that_yaml_takes():
    built = Manifest(
        master=MasterPolicy(name="x", stages="work"),
        execution={"grace": "500ms"},
        states=[StatePolicy(name="a"), StatePolicy(name="b", depends_on=["a"], timeout="2m")],
    )
    text = """
        master: {name: x, stages: [work]}
        execution: {grace: 0.5}
        states: [{name: a}, {name: b, agent_id: b, stage: work, depends_on: {a: {state: a}}, timeout: 120}]
        """
    assert built == Manifest.read(write("flow.yaml", text))
    assert (built.states[1].timeout, built.states[1].stage, built.execution.max_concurrency) == (120, "work", 100)


def test_a_manifest_is_a_frozen_value():
    source = {"args": {"xs": [1]}}
    manifest = workflow([{"name": "a", "parameters": source}, {"name": "b", "depends_on": "a"}])
    source["args"]["xs"].append(2)
    assert manifest.states[0].parameters == {"args": {"xs": [1]}}
    with pytest.raises(TypeError, match="read-only"):
        manifest.states[0].parameters["args"]["xs"].append(3)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        manifest.states[0].priority = 1
    unpickled = pickle.loads(pickle.dumps(manifest))
    assert (hash(unpickled), unpickled.to_dict()) == (hash(manifest), manifest.to_dict())
    changed = attrs.evolve(manifest, states=[manifest.states[0], attrs.evolve(manifest.states[1], timeout="1m")])
    assert changed.to_dict()["states"][1] == {"name": "b", "depends_on": {"a": "a"}, "timeout": 60}


tricky = st.sampled_from(
    ["1e3", "08", "0o10", "no", "~", "", " a", "a: b", "a #b", "<<", "a\n", "a\n\n", "a\n b", "\ta\nb"]
)
text = tricky | st.text(st.characters(exclude_categories=["Cs"]), max_size=12)
plain = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | text,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(text | st.just("k" * 2000), inner, max_size=3),
)


@given(value=plain, description=text)
def test_write_then_read_gives_an_equal_manifest(value, description):
    manifest = workflow([{"name": "a", "description": description}], parameters={"value": value})
    manifest.write("flow.yaml")
    assert Manifest.read("flow.yaml") == manifest == Manifest.from_dict(manifest.to_dict())
    assert repr(Manifest.read("flow.yaml").master.parameters) == repr(manifest.master.parameters)
    with open("flow.yaml", "rb") as file:
        assert repr(yaml.safe_load(file)["master"]["parameters"]["value"]) == repr(value)


def test_the_schema_is_valid_and_describes_every_key():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    for definition in SCHEMA["$defs"].values():
        assert all("description" in each for each in definition.get("properties", {}).values())
    for name, policy in (("state", StatePolicy), ("master", MasterPolicy)):
        assert list(SCHEMA["$defs"][name]["properties"]) == [field.name for field in attrs.fields(policy)]


@pytest.mark.parametrize("path", sorted(ROOT.glob("manifests/*.yaml")), ids=lambda path: path.name)
def test_editors_accept_the_examples_as_written_and_as_stored(path):
    jsonschema.validate(yaml.safe_load(path.read_bytes()), SCHEMA)
    jsonschema.validate(Manifest.read(path).to_dict(), SCHEMA)
