"""A tool's schema in the form that servers take. Calls are still checked against the schema as it was written."""

from collections.abc import Mapping
from typing import Any

_LEFT_OUT = frozenset({"$schema", "$id", "$comment", "title", "discriminator"})
_DEFINITIONS = ("$defs", "definitions")
_CHOICES = ("anyOf", "oneOf", "allOf")
_MOST_COPIES = 200


class _CannotInline(Exception):
    pass


def for_servers(schema: Mapping[str, Any]) -> dict[str, Any]:
    """An object with `properties` and no choice at the top, without references unless it holds itself."""
    try:
        fitted = _Fitter(schema, inlines=True).fit(schema)
    except (_CannotInline, RecursionError):
        fitted = _Fitter(schema, inlines=False).fit(schema)
    properties = fitted.get("properties", {})
    for key in _CHOICES:
        for choice in fitted.pop(key, ()):
            properties = choice.get("properties", {}) | properties
            if key == "allOf" and "required" in choice:
                fitted["required"] = list(dict.fromkeys([*fitted.get("required", ()), *choice["required"]]))
    return fitted | {"type": "object", "properties": properties}


class _Fitter:
    def __init__(self, root: Mapping[str, Any], inlines: bool) -> None:
        self._root = root
        self._inlines = inlines
        self._copies = 0

    def fit(self, schema: Any) -> dict[str, Any]:
        if not isinstance(schema, Mapping):  # Such as `true`.
            return {}
        fitted: dict[str, Any] = {}
        for key, value in schema.items():
            if key == "$ref" and self._inlines:
                fitted = self.fit(self._target(value)) | fitted
            elif key in _LEFT_OUT or (key in _DEFINITIONS and self._inlines):
                continue
            elif key in ("properties", *_DEFINITIONS) and isinstance(value, Mapping):
                fitted[key] = {name: self.fit(inner) for name, inner in value.items()}
            elif key in (*_CHOICES, "prefixItems", "items") and isinstance(value, list):
                fitted[key] = [self.fit(inner) for inner in value]
            elif key == "items" or (key in ("additionalProperties", "not") and isinstance(value, Mapping)):
                fitted[key] = self.fit(value)
            elif self._inlines and key not in ("default", "enum", "const", "examples") and "'$ref'" in repr(value):
                raise _CannotInline
            else:
                fitted[key] = value
        if fitted.get("type") == "array":
            fitted.setdefault("items", {})
        return fitted

    def _target(self, reference: Any) -> Any:
        self._copies += 1  # One that holds itself runs into this too.
        _, group, name, *rest = [*str(reference).split("/"), "", ""]
        if (
            self._copies > _MOST_COPIES
            or any(rest)
            or group not in _DEFINITIONS
            or name not in self._root.get(group, ())
        ):
            raise _CannotInline
        return self._root[group][name]
