"""Mistakes in a manifest's own JSON Schemas. jsonschema's check passes misspelt keywords and dangling references."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from tricobbler._base.text import nearest, one_line, quote, suggest
from tricobbler._manifest.problems import Where
from tricobbler._manifest.user_schema import ONE_SCHEMA, SCHEMA_LISTS, SCHEMA_MAPS, validator_of

Mistakes = Iterator[tuple[Where, str]]
_TYPES = ("object", "array", "string", "number", "integer", "boolean", "null")
_TYPE_SLIPS = {
    "dict": "object",
    "list": "array",
    "str": "string",
    "text": "string",
    "int": "integer",
    "float": "number",
}
_ANNOTATIONS = frozenset(
    {"$schema", "$id", "$anchor", "$dynamicAnchor", "$vocabulary", "$defs", "$comment", "definitions", "title"}
    | {"description", "default", "examples", "deprecated", "readOnly", "writeOnly", "then", "else", "minContains"}
    | {"maxContains", "contentEncoding", "contentMediaType", "contentSchema"}
)
_FOREIGN_NOTES = frozenset(
    {"discriminator", "example", "externalDocs", "enumNames", "enumTitles", "enumDescriptions", "markdownDescription"}
    | {"errorMessage", "propertyOrdering", "deprecationMessage", "id", "ge", "gt", "le", "lt"}
)
"""What pydantic, OpenAPI and editors write, and which would otherwise pass for a slip."""
_OTHER_WORDS = {
    "min": "minimum",
    "max": "maximum",
    "regex": "pattern",
    "choices": "enum",
    "options": "enum",
    "values": "enum",
    "fields": "properties",
    "optional": "required",
    "nullable": "type",
    "schema": "items",
    "unique": "uniqueItems",
}
"""Words that ask for a check which JSON Schema would silently not make."""


@lru_cache(maxsize=256)
def mistakes(schema: Any) -> tuple[tuple[Where, str], ...]:
    """Where in a manifest's (frozen) schema each mistake is, and `what; the fix`."""
    import jsonschema

    try:
        validator = validator_of(schema)
        if found := tuple(_Walk(schema, validator).mistakes()):
            return found
        type(validator).check_schema(validator.schema)
    except jsonschema.SchemaError as error:
        return ((tuple(error.absolute_path), f"bad JSON Schema ({one_line(error.message)}); mend this keyword"),)
    except Exception as error:
        return (((), f"bad JSON Schema ({type(error).__name__}); check $schema, $id and the patterns"),)
    return ()


class _Walk:
    def __init__(self, root: Any, validator: Any) -> None:
        import jsonschema
        import referencing.jsonschema

        self._root = root
        self._keywords = {*jsonschema.Draft202012Validator.VALIDATORS, *validator.VALIDATORS, *_ANNOTATIONS}
        default = referencing.jsonschema.DRAFT202012
        self._dialect = referencing.jsonschema.specification_with(str(root.get("$schema", "")), default)

    def mistakes(self) -> Mistakes:
        from jsonschema_specifications import REGISTRY  # The metaschemas, which need no fetching.

        return self._in(self._root, (), REGISTRY.resolver_with_root(self._dialect.create_resource(self._root)))

    def _in(self, schema: Any, where: Where, resolver: Any) -> Mistakes:
        if schema in _TYPES:
            yield where, f"{schema!r} is a type, not a schema; write {{type: {schema}}}"
        if not isinstance(schema, dict):
            return
        if where:  # An `$id` here is where the references inside start from.
            resolver = resolver.in_subresource(self._dialect.create_resource(schema))
        for key, value in schema.items():
            here = (*where, key)
            if key in SCHEMA_LISTS and isinstance(value, list):
                for index, inner in enumerate(value):
                    yield from self._in(inner, (*here, index), resolver)
            elif key in SCHEMA_MAPS and isinstance(value, dict):
                for name, inner in value.items():
                    yield from self._in(inner, (*here, name), resolver)
            elif key in ONE_SCHEMA and (key in self._keywords or "$schema" in self._root):
                yield from self._in(value, here, resolver)
            elif key == "type":
                yield from ((here, message) for message in _type_mistakes(value))
            elif key in ("$ref", "$dynamicRef"):
                if complaint := _reference_mistake(value, resolver, schema):
                    yield here, complaint
            elif key not in self._keywords and (fix := self._fix_for(key, value, schema)):
                yield here, f"{quote(key)} is not a JSON Schema keyword; {fix}"

    def _fix_for(self, key: str, value: Any, schema: dict[str, Any]) -> str | None:
        """What to do about an unknown key, or None if it is only a note."""
        is_field = value in _TYPES or (isinstance(value, dict) and value.get("type") in _TYPES)
        if key.startswith("x-") or (key in _FOREIGN_NOTES and not is_field):
            return None
        if guess := nearest(key.replace("_", ""), self._keywords, 0.75):
            return f"did you mean {guess!r}?"
        if "$schema" in self._root:  # A tool has written it, and may add notes of its own.
            return None
        if key in _OTHER_WORDS:
            return f"use {_OTHER_WORDS[key]!r}, or start a note with x-"
        if is_field or schema.keys().isdisjoint(self._keywords):
            return "put fields under 'properties', and start notes with x-"
        return None


def _type_mistakes(value: Any) -> Iterator[str]:
    for name in value if isinstance(value, list) else [value]:
        if name not in _TYPES:
            fix = 'put "null" in quotes' if name is None else suggest(_TYPE_SLIPS.get(str(name), str(name)), _TYPES)
            yield f"{quote(name)} is not a JSON Schema type; {fix}"


def _reference_mistake(reference: Any, resolver: Any, holder: Any) -> str | None:
    passed = [holder]
    try:
        found = resolver.lookup(reference)
        while isinstance(found.contents, dict) and "$ref" in found.contents:
            if any(found.contents is each for each in passed):
                break
            passed.append(found.contents)
            found = found.resolver.lookup(found.contents["$ref"])
    except Exception:
        if str(reference).startswith("#"):
            return f"$ref {quote(reference)} leads nowhere; define it under $defs"
        return f"$ref {quote(reference)} points outside the schema, and nothing is fetched; copy it under $defs"
    is_circle = any(found.contents is each for each in passed)
    return f"$ref {quote(reference)} refers to itself; point it at a definition" if is_circle else None
