"""A value reaches a model, a command, a schema or `--json` whole, or is refused by name."""

import collections
import dataclasses
import datetime
import decimal
import enum
import json
import pathlib
import sqlite3
import subprocess
import sys
import threading
import uuid
from typing import Annotated, Literal

import numpy
import pandas
import pydantic
import pytest

from tricobbler import CommandAgent, ManifestError
from tricobbler.testing import ScriptedChat, ToolCall, run_agent

from .support import cli, cli_json, statuses, workflow, write

ECHO = CommandAgent(["cat"], output="json")


class Colour(enum.Enum):
    RED = "red"


@dataclasses.dataclass
class Point:
    x: int
    when: datetime.date


class Line(pydantic.BaseModel):
    price: float
    sold: datetime.date


class Opaque:
    pass


def long_table():
    return pandas.DataFrame({"n": range(100), "text": [f"row {n} " * 20 for n in range(100)]})


WHOLE = {
    "table": (long_table, [{"n": n, "text": f"row {n} " * 20} for n in range(100)]),
    "grouped": (
        lambda: pandas.DataFrame({"k": ["a", "a", "b"], "v": [1, 2, 4]}).groupby("k").sum(),
        [{"k": "a", "v": 3}, {"k": "b", "v": 4}],
    ),
    "gaps": (lambda: pandas.DataFrame({"v": [1.5, None]}), [{"v": 1.5}, {"v": None}]),
    "series": (lambda: pandas.Series([1, 2], index=["x", "y"]), {"x": 1, "y": 2}),
    "array": (lambda: numpy.arange(2000), list(range(2000))),
    "matrix": (lambda: numpy.eye(2), [[1.0, 0.0], [0.0, 1.0]]),
    "numpy scalars": (lambda: [numpy.int64(3), numpy.bool_(True), numpy.float32(0.5)], [3, True, 0.5]),
    "dataclass": (lambda: Point(1, datetime.date(2026, 1, 2)), {"x": 1, "when": "2026-01-02"}),
    "pydantic": (lambda: Line(price=1.5, sold="2026-01-02"), {"price": 1.5, "sold": "2026-01-02"}),
    "standard scalars": (
        lambda: [Colour.RED, decimal.Decimal("1.10"), uuid.UUID(int=1), pathlib.PurePosixPath("a/b"), b"text"],
        ["red", "1.10", "00000000-0000-0000-0000-000000000001", "a/b", "text"],
    ),
    "standard containers": (
        lambda: [collections.deque([1]), range(3), frozenset("ba"), collections.Counter("aab"), {(1, 2): 3}],
        [[1], [0, 1, 2], ["a", "b"], {"a": 2, "b": 1}, {"[1, 2]": 3}],
    ),
}


@pytest.mark.parametrize(("make", "data"), WHOLE.values(), ids=WHOLE)
def test_a_value_arrives_whole_everywhere(run, make, data):
    states = [
        {"name": "made", "parameters": {"return_type": {"const": data}}},
        {"name": "stdin", "depends_on": ["made"]},
        {"name": "template", "agent_id": "model", "depends_on": ["made"], "parameters": {"user_prompt": "{{ made }}"}},
        {"name": "input", "agent_id": "model", "depends_on": ["made"], "parameters": {"user_prompt": "Go."}},
    ]
    with ScriptedChat(lambda request: request["messages"][-1]["content"]) as chat:
        result = run(states, {"made": make, "stdin": ECHO, "model": chat.agent()})
    assert result.results["stdin"] == {"made": data}
    assert json.loads(result.results["template"]) == data
    assert json.dumps(data) in result.results["input"]


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ({"rows": [1, Opaque()]}, "$.made.rows[1] is a Opaque, which has no form as data"),
        ([b"\xff\xfe"], "$.made[0] is bytes that are not UTF-8"),
        ({Colour.RED: "a", "red": "b"}, "two keys or columns that read the same"),
        (iter([1, 2]), "can be read only once"),
    ],
)
def test_what_is_not_data_is_refused_with_its_place(run, value, words):
    states = ["made", {"name": "stdin", "depends_on": ["made"]}]
    states.append({"name": "model", "depends_on": ["made"], "parameters": {"user_prompt": "Go."}})
    with ScriptedChat([]) as chat:
        result = run(states, {"made": lambda: value, "stdin": ECHO, "model": chat.agent()})
    assert words in result.states["stdin"].error.message
    assert words in result.states["model"].error.message


def test_a_tool_may_return_a_cursor_or_a_generator():
    def query():
        """Read the table."""
        database = sqlite3.connect(":memory:")
        database.row_factory = sqlite3.Row
        return database.execute("select 1 as id, 'x' as name")

    def squares():
        """Count."""
        return (n * n for n in range(4))

    with ScriptedChat([[ToolCall("query"), ToolCall("squares")], "done"]) as chat:
        run_agent(chat.agent(), tools=[query, squares], parameters={"user_prompt": "Go."})
    replies = [json.loads(each["content"]) for each in chat.requests[1]["messages"] if each["role"] == "tool"]
    assert replies == [[{"id": 1, "name": "x"}], [0, 1, 4, 9]]


def test_json_output_holds_the_whole_table():
    write("steps.py", "import pandas\ndef table():\n    return pandas.DataFrame({'n': range(100)})\n")
    write(
        "workflow.yaml",
        "{master: {name: t}, agents: {a: {type: function, function: 'steps.py:table'}}, states: [{name: a}]}",
    )
    assert json.loads(cli("run").stdout) == cli_json("show", "a")["result"] == [{"n": n} for n in range(100)]


def test_converting_imports_neither_numpy_nor_pandas():
    script = """if True:
        import sys, dataclasses, tricobbler
        from tricobbler.testing import run_agent
        run_agent(lambda: {1, 2}, parameters={"return_type": {"type": "array"}})
        assert not {"numpy", "pandas"} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", script], check=True)


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


@pytest.mark.parametrize("isolation", ["local", "process"])
@pytest.mark.parametrize(
    ("make", "words"),
    [(lambda: {"rows": [{"guard": threading.Lock()}]}, "$.rows[0].guard"), (lambda: nested(200_000), "$[0][0]")],
    ids=["lock", "deep"],
)
def test_a_result_that_cannot_be_kept_fails_its_own_attempt(run, isolation, make, words):
    result = run([{"name": "bad", "isolation": isolation}, "good"], {"bad": make, "good": int})
    assert statuses(result) == {"bad": "failed", "good": "succeeded"}
    assert (result.states["bad"].error.kind, words in result.states["bad"].error.message) == ("invalid_result", True)


def test_inputs_are_one_consistent_mapping(run):
    def each(runtime):
        inputs = runtime.inputs
        return ["source" in inputs, inputs.get("source"), inputs["source"], dict(inputs)["source"], len(inputs)]

    states = ["source", {"name": "each", "depends_on": ["source"], "for_each": "source"}]
    assert run(states, {"source": lambda: [7], "each": each}).results["each"] == [[True, [7], [7], [7], 2]]


class Cat(pydantic.BaseModel):
    kind: Literal["cat"]
    name: Annotated[str, pydantic.Field(pattern=r"^\p{L}+$", json_schema_extra={"x-label": "Name"})]


class Dog(pydantic.BaseModel):
    kind: Literal["dog"]
    price: Annotated[float, pydantic.Field(multiple_of=0.01, examples=[1.5], deprecated=False)]


class Shop(pydantic.BaseModel):
    pet: Annotated[Cat | Dog, pydantic.Field(discriminator="kind")]


INNER_ID = {"$id": "https://example.org/root", "$ref": "part", "$defs": {"a": {"$id": "part", "type": "integer"}}}


@pytest.mark.parametrize(
    ("schema", "good", "bad"),
    [
        (Shop.model_json_schema(), {"pet": {"kind": "cat", "name": "Zoë"}}, {"pet": {"kind": "cat", "name": "R2"}}),
        (Shop.model_json_schema(), {"pet": {"kind": "dog", "price": 19.99}}, {"pet": {"kind": "dog", "price": 0.001}}),
        (INNER_ID, 1, "one"),
        ({"patternProperties": {r"^\p{Lu}": {"type": "integer"}}}, {"É": 1, "é": "x"}, {"É": "x"}),
    ],
)
def test_schemas_as_people_and_pydantic_write_them(run, schema, good, bad):
    states = [{"name": name, "parameters": {"return_type": schema}} for name in ("good", "bad")]
    result = run(states, {"good": lambda: good, "bad": lambda: bad})
    assert statuses(result) == {"good": "succeeded", "bad": "failed"}
    assert result.states["bad"].error.kind == "invalid_result"


@pytest.mark.parametrize(
    ("schema", "words"),
    [
        ({"$schema": "https://json-schema.org/draft/2020-12/schema", "requird": ["a"]}, "required"),
        ({"properties": {"a": {"minimun": 1}}}, "minimum"),
        ({"$ref": "https://example.org/elsewhere"}, "elsewhere"),
        ({"pattern": r"\p{NoSuchThing}"}, "pattern"),
    ],
)
def test_mistakes_in_a_schema_stay_refused(schema, words):
    with pytest.raises(ManifestError, match=words):
        workflow([{"name": "a", "parameters": {"return_type": schema}}])


TYPED = """
    master: {name: t, parameters: {word: x, version: 3.10, zip: "02134"}}
    agents: {a: {type: command, command: [printf, "%s|%s|%s", "{{ word }}", "{{ version }}", "{{ zip }}"]}}
    states: [{name: a}]
"""


@pytest.mark.parametrize("word", ["-", "- first", "~", "?", "&x", "a: b", "1.10", "a #b"])
def test_a_text_parameter_stays_as_typed(word):
    write("workflow.yaml", TYPED)
    assert cli("run", "-p", f"word={word}").stdout.startswith(f"{word}|")


def test_a_number_that_yaml_respells_for_a_command_earns_a_warning():
    write("workflow.yaml", TYPED)
    [warning] = cli_json("validate")["warnings"]
    assert warning.startswith("workflow.yaml:1:") and "3.10" in warning
    assert "3.10" in cli("run", "-q").stderr
    assert cli("run", "-q", "-p", 'version="3.10"').stdout == "x|3.10|02134\n"
