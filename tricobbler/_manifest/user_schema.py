"""The JSON Schemas that users and MCP servers supply. None of them may fetch a `$ref`."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any

import attrs

from tricobbler._base.plain import as_text, thaw
from tricobbler._base.text import listing, nearest, one_line, quote, shorten, suggest
from tricobbler._manifest.problems import Where

_TYPES = ("object", "array", "string", "number", "integer", "boolean", "null")
_TYPE_SLIPS = {
    "dict": "object",
    "list": "array",
    "str": "string",
    "text": "string",
    "int": "integer",
    "float": "number",
}
_ANNOTATIONS = {
    *("$schema", "$id", "$anchor", "$dynamicAnchor", "$defs", "$comment", "definitions", "title", "description"),
    *("default", "examples", "deprecated", "readOnly", "writeOnly", "then", "else", "minContains", "maxContains"),
    *("contentEncoding", "contentMediaType", "contentSchema"),
}
_ONE_SCHEMA = {"items", "additionalProperties", "unevaluatedItems", "unevaluatedProperties", "contains"}
_ONE_SCHEMA |= {"propertyNames", "not", "if", "then", "else"}
_SCHEMA_LISTS = {"allOf", "anyOf", "oneOf", "prefixItems"}
_SCHEMA_MAPS = {"properties", "patternProperties", "dependentSchemas", "$defs", "definitions"}


@attrs.frozen
class Mismatch:
    """Why a value does not fit. `discreet` quotes nothing from the value, so it may go into a log."""

    full: str
    discreet: str


def _validator(schema: Mapping[str, Any]) -> Any:
    import jsonschema
    import referencing

    dialect = jsonschema.validators.validator_for(schema, jsonschema.Draft202012Validator)
    return dialect(schema, registry=referencing.Registry())


def mismatch(schema: Mapping[str, Any], value: Any) -> Mismatch | None:
    """The most telling way in which `value` breaks `schema`, if it does."""
    from jsonschema.exceptions import best_match

    try:
        error = best_match(_validator(schema).iter_errors(value))
    except Exception as failure:  # A reference that leads nowhere or in a circle, or keys that are not text.
        cause = f"it cannot be checked against the schema ({type(failure).__name__}); check each $ref and key"
        return Mismatch(cause, cause)
    if error is None:
        return None
    declared = set(error.absolute_schema_path)
    path = "$" + "".join(
        f"[{step}]" if isinstance(step, int) else f".{step if step in declared else '*'}"
        for step in error.absolute_path
    )
    if error.validator == "required":
        rule = f"lacks {listing(key for key in error.validator_value if key not in error.instance)}"
    elif error.validator == "type":
        rule = f"should be of type {as_text(error.validator_value)}, not {type(error.instance).__name__}"
    else:
        rule = f"breaks the rule {error.validator}: {shorten(as_text(error.validator_value), 200)}"
    detail = error.message if len(error.message) <= 400 else f"it {rule}"
    return Mismatch(f"at {shorten(error.json_path, 200)}: {detail}", f"{path} {rule}")


@lru_cache(maxsize=256)
def mistakes(schema: Any) -> tuple[tuple[Where, str], ...]:
    """Where in a manifest's (frozen) schema each mistake is, and `what; the fix`."""
    import jsonschema

    found = list(_keyword_mistakes(schema, schema, (), {*jsonschema.Draft202012Validator.VALIDATORS, *_ANNOTATIONS}))
    if not found:
        try:
            type(_validator(schema)).check_schema(thaw(schema))
        except jsonschema.SchemaError as error:
            found.append(
                (tuple(error.absolute_path), f"bad JSON Schema ({one_line(error.message)}); mend this keyword")
            )
        except Exception as error:
            found.append(((), f"bad JSON Schema ({type(error).__name__}); check $schema and the patterns"))
    return tuple(found)


def _keyword_mistakes(schema: Any, root: Any, where: Where, keywords: set[str]) -> Iterator[tuple[Where, str]]:
    # jsonschema's own check passes misspelt keywords and dangling references.
    if schema in _TYPES:
        yield where, f"{schema!r} is a type, not a schema; write {{type: {schema}}}"
    for key, value in schema.items() if isinstance(schema, dict) else ():
        here = (*where, key)
        if key in _ONE_SCHEMA:
            yield from _keyword_mistakes(value, root, here, keywords)
        elif (key in _SCHEMA_LISTS and isinstance(value, list)) or (key in _SCHEMA_MAPS and isinstance(value, dict)):
            for step, inner in value.items() if isinstance(value, dict) else enumerate(value):
                yield from _keyword_mistakes(inner, root, (*here, step), keywords)
        elif key == "type":
            for name in value if isinstance(value, list) else [value]:
                if name not in _TYPES:
                    fix = 'put "null" in quotes' if name is None else suggest(_TYPE_SLIPS.get(name, str(name)), _TYPES)
                    yield here, f"{quote(name)} is not a JSON Schema type; {fix}"
        elif key in ("$ref", "$dynamicRef"):
            if complaint := _reference_mistake(value, root, schema):
                yield here, complaint
        elif key not in keywords and not key.startswith("x-") and "$schema" not in root:
            guess = nearest(key, keywords, 0.75)
            fix = f"did you mean {guess!r}?" if guess else "put fields under 'properties', and start notes with x-"
            yield here, f"{quote(key)} is not a JSON Schema keyword; {fix}"


def _reference_mistake(reference: Any, root: Any, holder: Any) -> str | None:
    import referencing.jsonschema

    if not isinstance(reference, str) or not reference.startswith("#"):
        return f"$ref {quote(reference)} points outside the schema, and nothing is fetched; copy it under $defs"
    try:
        resolver = referencing.Registry().resolver_with_root(referencing.jsonschema.DRAFT202012.create_resource(root))
        target, passed = resolver.lookup(reference).contents, [holder]
        while isinstance(target, dict) and "$ref" in target and not any(target is each for each in passed):
            passed.append(target)
            target = resolver.lookup(target["$ref"]).contents
    except Exception:
        return f"$ref {quote(reference)} leads nowhere; define it under $defs"
    is_circle = any(target is each for each in passed)
    return f"$ref {quote(reference)} refers to itself; point it at a definition" if is_circle else None
