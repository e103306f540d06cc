"""The structure check: one walk over YAML nodes or Python values, steered by manifest.schema.json.

The walk takes keys, nesting and types from the schema and hands each value's constraints to jsonschema. Validating
the whole document there instead could not read `1.10` as text, blames the wrong branch of a choice, and is several
times slower than parsing.
"""

import json
import math
import os
import threading
from collections.abc import Mapping
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from tricobbler._base import limits
from tricobbler._base.plain import FrozenDict, FrozenList
from tricobbler._base.text import nearest, quote, suggest
from tricobbler._manifest.problems import Problems, Where
from tricobbler._manifest.scalars import SURROGATE, ScalarField
from tricobbler._manifest.yaml_reader import NULLS, Scalar, is_bare, resolve

ABSENT: Any = object()
_NEAR_MISS = 0.82
_SYNONYMS = {
    "loop": "repeat",
    "steps": "states",
    "retries": "max_retry",
    "retry": "max_retry",
    "needs": "depends_on",
    "if": "when",
}
_LONG_DEPENDENCY = "for more than a name, write depends_on: {argument: {state: NAME, optional: true}}"


class Checked:
    """The base of values that passed this check when they were built."""

    __slots__ = ()


def schema_text() -> str:
    """The manifest's JSON Schema: beside this file in a wheel, under schemas/ in a checkout."""
    here = Path(__file__).resolve()
    packaged = here.with_name("manifest.schema.json")
    return (packaged if packaged.exists() else here.parents[2] / "schemas" / packaged.name).read_text("utf-8")


@cache
def _schema() -> Any:
    return json.loads(schema_text())


_SHAPES: "dict[str, Shape]" = {}
_SHAPING = threading.RLock()


def shape(name: str = "") -> "Shape":
    """The shape of a definition in the schema, or of the whole manifest."""
    with _SHAPING:
        if name not in _SHAPES:
            # It is entered before it is filled in, since a state's shape holds itself.
            _SHAPES[name] = object.__new__(Shape)
            Shape.__init__(_SHAPES[name], _schema()["$defs"][name] if name else _schema(), name)
        return _SHAPES[name]


def _shape_of(schema: Any) -> "Shape | None":
    if schema is True or schema.keys() == {"description"}:
        return None
    return shape(schema["$ref"].rpartition("/")[2]) if "$ref" in schema else Shape(schema)


class Shape:
    """What one place in a manifest accepts. Where a shape is None, any plain data will do."""

    def __init__(self, schema: dict[str, Any], name: str = "") -> None:
        self.name = name
        self.scalar: ScalarField | None = None
        self.takes_list = self.takes_mapping = self.takes_other_keys = self.ignores_extensions = False
        self.items: Shape | None = None
        self.other_values: Shape | None = None
        self.properties: dict[str, Shape | None] = {}
        self.required: list[str] = []
        self.one_of: list[str] = []
        """Keys of which it takes exactly one."""
        self.variants: dict[str, Shape | None] = {}
        self.least_items = 0
        for choice in [schema] if "x-duration" in schema else schema.get("anyOf", [schema]):
            if "$ref" in choice:
                self.name = choice["$ref"].rpartition("/")[2]
                choice = _schema()["$defs"][self.name]
                if self.items is not None and self.items.name == self.name:  # A lone entry stands for a list of one.
                    self.takes_mapping = True
                    continue
            if choice.get("type") == "array":
                self.takes_list, self.items = True, _shape_of(choice["items"])
                self.least_items = choice.get("minItems", 0)
            elif choice.get("type") == "object":
                self._read_object(choice)
            else:
                self.scalar = ScalarField(choice)

    def _read_object(self, schema: dict[str, Any]) -> None:
        self.takes_mapping = True
        self.properties = {key: _shape_of(value) for key, value in schema.get("properties", {}).items()}
        self.required = schema.get("required", [])
        if "oneOf" in schema:
            self.one_of = [key for choice in schema["oneOf"] for key in choice.get("required", ())]
        self.ignores_extensions = "patternProperties" in schema
        if others := schema.get("additionalProperties"):
            self.takes_other_keys, self.other_values = True, _shape_of(others)
        for rule in schema.get("allOf", ()):
            self.variants[rule["if"]["properties"]["type"]["const"]] = _shape_of(rule["then"])

    @property
    def expected(self) -> str:
        """What to write here, in words."""
        if self.takes_list:
            return "a list such as [a, b]"
        if self.scalar:
            return self.scalar.expected
        return f"a mapping such as {{{next(iter(self.properties), 'key')}: ...}}"


def conform(node: Any, expected: Shape | None, problems: Problems, where: Where = ()) -> Any:
    """`node` as frozen plain data of the expected shape, or ABSENT. Mistakes are noted and their values left out."""
    return _Walk(problems).read(node, expected, where)


def _name(where: Where) -> str:
    if where and isinstance(where[-1], int):
        return f"an entry of {_name(where[:-1])}"
    return quote(where[-1]) if where else "the manifest"


def _is_empty(node: Any) -> bool:
    return node is None or (type(node) is Scalar and node.value in NULLS and is_bare(node))


class _Walk:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._budget = limits.MANIFEST_VALUES

    def _refuse(self, where: Where, message: str) -> Any:
        self._problems.refuse(where, message)
        return ABSENT

    def read(self, node: Any, expected: Shape | None, where: Where) -> Any:
        if expected is None:
            return self._free(node, where)
        if type(node) is Scalar:
            return self._scalar(node.value, expected, where)
        if isinstance(node, dict | Mapping):
            if expected.takes_mapping:
                if _is_lone_entry(expected):
                    return FrozenList([self.read(node, expected.items, (*where, 0))])
                return self._mapping(node, expected, where)
            if not node and expected.takes_list:
                return self._list([], expected, where)
            found = "a mapping"
        elif isinstance(node, list | tuple):
            if expected.takes_list:
                return self._list(node, expected, where)
            if not node and expected.takes_mapping:
                return self._mapping({}, expected, where)
            found = "a list"
        elif isinstance(node, Checked) and expected.name and type(node).__name__.lower().startswith(expected.name):
            return FrozenList([node]) if expected.takes_list else node
        else:
            return self._scalar(node, expected, where)
        is_text = expected.scalar and expected.scalar.kind == "string" and not expected.takes_list
        hint = ", in quotes if it has brackets or ': '" if is_text else ""
        fix = _LONG_DEPENDENCY if where[-2:-1] == ("depends_on",) else f"write {expected.expected}{hint}"
        if where[-2:] == ("depends_on", "any"):
            fix = "a join needs an argument's name, as in depends_on: {work: {any: [a, b]}}"
        return self._refuse(where, f"{_name(where)} cannot be {found}; {fix}")

    def _scalar(self, written: Any, expected: Shape, where: Where) -> Any:
        if expected.scalar is None and where[-1:] == ("agent",):
            return self._refuse(where, f"agent defines one in place; to name one, write agent_id: {written}")
        if expected.scalar is None and where[-3:-2] == ("states",) and where[-1] == "inputs":
            return self._refuse(where, "inputs maps names to templates; to wait for a state, write depends_on")
        if expected.scalar is None:
            shown = "text" if where[-1:] in (("headers",), ("env",)) else quote(written)  # It may hold a secret.
            return self._refuse(where, f"{_name(where)} cannot be {shown}; write {expected.expected}")
        try:
            value = expected.scalar.read(written)
        except ValueError:
            return self._refuse(where, expected.scalar.complaint(_name(where), written))
        return FrozenList([value]) if expected.takes_list and expected.items else value

    def _list(self, node: Any, expected: Shape, where: Where) -> Any:
        if len(node) < expected.least_items:
            return self._refuse(where, f"{_name(where)} is empty; give it at least one entry")
        values = FrozenList([self.read(item, expected.items, (*where, index)) for index, item in enumerate(node)])
        if any(value is ABSENT for value in values) and not (expected.items and expected.items.takes_mapping):
            self._problems.refuse_quietly(where)
            return ABSENT
        return values

    def _mapping(self, node: Any, expected: Shape, where: Where) -> Any:
        if expected.name == "state" and len(where) > 2 * (limits.DEPTH + 1):
            self._problems.add(where, f"bodies are nested more than {limits.DEPTH} deep here; flatten them")
            self._problems.raise_any()
        if expected.variants:
            if _is_empty(node.get("type")):
                *others, last = expected.variants
                guess = next((kind for kind in expected.variants if kind in node), f"{', '.join(others)} or {last}")
                return self._refuse(where, f"agent {_name(where)} has no 'type'; add type: {guess}")
            kind = self.read(node["type"], expected.properties["type"], (*where, "type"))
            if kind is ABSENT:
                return ABSENT
            expected = expected.variants[kind] or expected
        if where[-1:] == ("depends_on",) and "state" in node and node.keys() & {"optional", "field"}:
            return self._refuse(where, f"depends_on lacks an argument's name; {_LONG_DEPENDENCY}")
        values = {}
        for key, child in node.items():
            if key in expected.properties:
                child_shape = expected.properties[key]
            elif self._takes_key(key, expected, where):
                child_shape = expected.other_values
            else:
                continue
            if child_shape is not None and _is_empty(child):
                if key not in expected.properties and child_shape.takes_mapping:
                    self._refuse(
                        (*where, key), f"{quote(key)} has no value; write {child_shape.expected}, or remove it"
                    )
            elif (value := self.read(child, child_shape, (*where, key))) is not ABSENT:
                values[key] = value
        chosen = [key for key in expected.one_of if key in values or self._problems.is_unread(*where, key)]
        if len(chosen) > 1 and all(key in values for key in chosen):
            return self._refuse(where, f"{_name(where)} has both {chosen[0]!r} and {chosen[1]!r}; remove one")
        for key in (*expected.required, *(chosen or expected.one_of)[:1]):
            if key not in values:
                if not self._problems.is_unread(*where, key):
                    self._refuse((*where, key), f"{_name(where)} has no {key!r}; add it")
                if where and expected.name not in ("state", "master"):  # Those two are still worth checking.
                    self._problems.refuse_quietly(where)
                    return ABSENT
        return FrozenDict(values)

    def _takes_key(self, key: Any, expected: Shape, where: Where) -> bool:
        if not isinstance(key, str) or SURROGATE.search(key):
            self._refuse((*where, str(key)), f"the key {quote(key)} is not text; put it in quotes")
            return False
        if expected.ignores_extensions and key.startswith("x-"):
            return False
        guess = _key_meant(key, expected)
        if guess is None and expected.takes_other_keys:
            return True
        fix = suggest(guess or key, expected.properties)
        if home := _home_of(key, expected):
            fix = f"move it {home}"
        elif guess is not None:
            self._problems.refuse_quietly((*where, guess))
            fix += " If not, give your own key a less similar name" * expected.takes_other_keys
        elif expected.ignores_extensions:
            fix += "; a key that only holds anchors starts with x-"
        elif expected.name == "chatAgent":
            fix = "move it under params if it is a field of the request, such as temperature"
        if ":" in key:
            fix = "put a space after the colon"
        self._refuse((*where, key), f"unknown key {quote(key)}; {fix}")
        return False

    def _free(self, node: Any, where: Where) -> Any:
        if type(node) is Scalar:
            value = resolve(node.value) if is_bare(node) else node.value
            if type(value) in (int, float) and str(value) != node.value:
                self._problems.respelled[where] = node.value, str(value)
            return value
        self._budget -= 1
        if self._budget < 0 or len(where) > limits.NESTING:
            self._problems.add(
                where[:4],
                f"this value passes the limit of {limits.NESTING} levels or {limits.MANIFEST_VALUES:,} values; "
                "flatten it, and see that it does not hold itself",
            )
            self._problems.raise_any()
        if isinstance(node, dict | Mapping):
            return self._mapping(node, _ANY_MAPPING, where)
        if isinstance(node, list | tuple):
            return self._list(node, _ANY_LIST, where)
        if isinstance(node, os.PathLike):
            node = os.fspath(node)
        if isinstance(node, str) and not SURROGATE.search(node):
            return str.__str__(node)
        if isinstance(node, float):
            return math.nan if math.isnan(node) else float(node)  # One NaN, so that equal manifests compare equal.
        if node is None or isinstance(node, bool) or (isinstance(node, int) and node.bit_length() < 13_000):
            return node if node is None or isinstance(node, bool) else int(node)
        fix = "use text, numbers, true, false, null, lists and mappings"
        return self._refuse(where, f"{_name(where)} holds a {type(node).__name__} that is not plain data; {fix}")


_ANY_MAPPING = Shape({"type": "object", "additionalProperties": True})
_ANY_LIST = Shape({"type": "array", "items": True})


def _is_lone_entry(expected: Shape) -> bool:
    return expected.items is not None and expected.items.takes_mapping


@lru_cache(maxsize=256)  # The names of arguments come up in state after state.
def _key_meant(key: str, place: Shape) -> str | None:
    """The known key that an unknown one most likely stands for."""
    if _SYNONYMS.get(key) in place.properties:
        return _SYNONYMS[key]
    return nearest(key, place.properties, _NEAR_MISS if place.takes_other_keys else 0.6)


def _home_of(key: str, place: Shape) -> str | None:
    """Where a key belongs that was put one level off."""
    if place.name == "state":
        homes = {f"under {name}": inner for name in ("parameters", "resources") if (inner := place.properties[name])}
    elif place.name in ("", "master") and place.required[:1] in (["master"], ["name"]):
        homes = {"to the top level": shape(), "under master": shape("master"), "under execution": shape("execution")}
    elif place.name.endswith("Agent"):
        homes = {
            "to the state": shape("state"),
            "to the state's parameters": shape("state").properties["parameters"] or place,
        }
    else:
        return None
    return next((home for home, inner in homes.items() if key in inner.properties), None)
