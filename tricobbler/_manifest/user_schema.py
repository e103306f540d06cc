"""Checking a value against a JSON Schema that a user or an MCP server supplies. No `$ref` is ever fetched."""

import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

import attrs

from tricobbler._base.conversion import NotData, as_data, as_text
from tricobbler._base.plain import FrozenDict
from tricobbler._base.text import listing, shorten
from tricobbler._manifest.patterns import for_python

ONE_SCHEMA = frozenset(
    {"items", "additionalItems", "additionalProperties", "unevaluatedItems", "unevaluatedProperties", "contains"}
    | {"propertyNames", "not", "if", "then", "else", "contentSchema"}
)
SCHEMA_LISTS = frozenset({"allOf", "anyOf", "oneOf", "prefixItems", "items"})
SCHEMA_MAPS = frozenset({"properties", "patternProperties", "dependentSchemas", "$defs", "definitions"})


@attrs.frozen
class Mismatch:
    """Why a value does not fit. `discreet` quotes nothing from the value, so it may go into a log."""

    full: str
    discreet: str
    is_the_schemas_fault: bool = False


def validator_of(schema: Mapping[str, Any]) -> Any:
    """A jsonschema validator, for the dialect that the schema names or else 2020-12."""
    return _cached_validator(schema) if isinstance(schema, FrozenDict) else _validator(schema)


@lru_cache(maxsize=256)
def _cached_validator(schema: FrozenDict) -> Any:
    return _validator(schema)


def _validator(schema: Mapping[str, Any]) -> Any:
    import jsonschema
    import referencing

    dialect = jsonschema.validators.validator_for(schema, jsonschema.Draft202012Validator)
    return _with_exact_multiples(dialect)(_for_python(schema, schema.get("$schema")), registry=referencing.Registry())


@cache
def _with_exact_multiples(dialect: Any) -> Any:
    import jsonschema

    def multiple_of(validator: Any, step: Any, value: Any, _schema: Any) -> Iterator[Exception]:
        # As decimals, since in binary 19.99 is no multiple of 0.01.
        if not validator.is_type(value, "number"):
            return
        is_finite = not isinstance(value, float) or math.isfinite(value)
        if not is_finite or Fraction(str(value)) % Fraction(str(step)):
            yield jsonschema.ValidationError(f"{value!r} is not a multiple of {step}")

    return jsonschema.validators.extend(dialect, {"multipleOf": multiple_of})  # type: ignore[no-untyped-call]


def _for_python(schema: Any, dialect: Any) -> Any:
    """A plain copy with its patterns translated. Naming the dialect again would switch to jsonschema's own."""
    if not isinstance(schema, Mapping):
        return schema
    copy = {}
    for key, value in schema.items():
        if key == "pattern" and isinstance(value, str):
            value = for_python(value)
        elif key in SCHEMA_LISTS and isinstance(value, list):
            value = [_for_python(inner, dialect) for inner in value]
        elif key in SCHEMA_MAPS and isinstance(value, Mapping):
            names = map(for_python, value) if key == "patternProperties" else value
            value = dict(zip(names, (_for_python(inner, dialect) for inner in value.values())))
        elif key in ONE_SCHEMA:
            value = _for_python(value, dialect)
        if key != "$schema" or value != dialect:
            copy[key] = value
    return copy


def result_mismatch(schema: Mapping[str, Any], result: Any) -> Mismatch | None:
    """Like `mismatch`, for any Python value. It fits if it does as it is, or as the data that it stands for."""
    problem = mismatch(schema, result)
    if problem is None:
        return None
    try:
        aliased, plain = as_data(result, by_alias=True), as_data(result)
    except NotData:
        return problem
    if plain != aliased and mismatch(schema, plain) is None:
        return None
    return mismatch(schema, aliased)


def sure_mismatch(schema: Mapping[str, Any], value: Any) -> Mismatch | None:
    """Like `mismatch`, for a tool's schema. One that cannot be checked here is left to the tool."""
    problem = mismatch(schema, value)
    return None if problem is None or problem.is_the_schemas_fault else problem


def mismatch(schema: Mapping[str, Any], value: Any) -> Mismatch | None:
    """The most telling way in which `value` breaks `schema`, if it does."""
    from jsonschema.exceptions import best_match

    try:
        error = best_match(validator_of(schema).iter_errors(value))
    except Exception as failure:  # A reference that leads nowhere or in a circle, or keys that are not text.
        cause = f"it cannot be checked against the schema ({type(failure).__name__}); check each $ref and key"
        return Mismatch(cause, cause, is_the_schemas_fault=True)
    if error is None:
        return None
    declared = set(error.absolute_schema_path)
    path = "$" + "".join(
        f"[{step}]" if isinstance(step, int) else f".{step if step in declared else '*'}"
        for step in error.absolute_path
    )
    wanted = getattr(error.validator_value, "written", error.validator_value)
    if error.validator == "required":
        rule = f"lacks {listing(key for key in wanted if key not in error.instance)}"
    elif error.validator == "type":
        rule = f"should be of type {as_text(wanted)}, not {type(error.instance).__name__}"
    else:
        rule = f"breaks the rule {error.validator}: {as_text(wanted, 200)}"
    detail = error.message if len(error.message) <= 400 else f"it {rule}"
    return Mismatch(f"at {shorten(error.json_path, 200)}: {detail}", f"{path} {rule}")
