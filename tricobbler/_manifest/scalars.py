"""Reading one value as the type that the schema gives its field."""

import math
import os
import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

from tricobbler._base.text import BOOLEANS, listing, nearest, quote

_UNITS = {"ms": 0.001, "s": 1, "": 1, "m": 60, "h": 3600, "d": 86400}
_NUMBER = r"[-+]?(?:[0-9]{1,18}\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?"
_DURATION = re.compile(rf"({_NUMBER}) ?(ms|s|m|h|d|)")
_GROUPED = re.compile(r"[0-9]{1,3}(_[0-9]{3})+")
_CONSTRAINTS = {"enum", "pattern", "minLength", "maxLength", "minimum", "maximum", "exclusiveMinimum"}
SURROGATE = re.compile("[\ud800-\udfff]")


def _text(value: Any) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if type(value) is int:
        return str(value)
    # A float has lost its spelling: 1.10 is 1.1 by now.
    if not isinstance(value, str) or (not value.isascii() and SURROGATE.search(value)):
        raise ValueError
    return str.__str__(value)


def _boolean(value: Any) -> bool:
    return value if isinstance(value, bool) else BOOLEANS[_text(value).strip().lower()]


def _number(value: Any) -> float:
    if isinstance(value, str):
        text = value.strip().lower()
        value = float(text) if re.fullmatch(_NUMBER, text) or _GROUPED.fullmatch(text) else None
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError
    return float(value)


def _integer(value: Any) -> int:
    # 1.000 may mean one or a thousand.
    if not (number := _number(value)).is_integer() or re.search(r"\.000\b", str(value)):
        raise ValueError
    return int(number)


def _duration(value: Any) -> float:
    if isinstance(value, str) and (found := _DURATION.fullmatch(value.strip().lower())):
        return round(float(found[1]) * _UNITS[found[2]], 9)
    return _number(value.total_seconds() if hasattr(value, "total_seconds") else value)


_READERS: dict[str, Callable[[Any], Any]] = {
    "string": _text,
    "boolean": _boolean,
    "number": _number,
    "integer": _integer,
    "duration": _duration,
}


class ScalarField:
    """A field that holds text, a number, a flag or a duration."""

    def __init__(self, schema: dict[str, Any]) -> None:
        self.kind = "duration" if "x-duration" in schema else "string" if "x-text" in schema else schema["type"]
        self._schema = schema["anyOf"][0] | schema if self.kind == "duration" else schema
        self._constraints = {key: value for key, value in self._schema.items() if key in _CONSTRAINTS}
        self._passed: set[Any] = set()

    @cached_property
    def _is_valid(self) -> Callable[[Any], bool]:
        from jsonschema import Draft202012Validator

        return Draft202012Validator(self._constraints).is_valid

    def read(self, written: Any) -> Any:
        """The value, in the field's type. Raises ValueError if it has none or breaks a constraint."""
        if isinstance(written, bool) and "x-text" in self._schema:
            written = str(written).lower()
        if "x-or-flag" in self._schema and (isinstance(written, bool) or str(written).strip().lower() in BOOLEANS):
            return _boolean(written)
        try:
            value = _READERS[self.kind](written)
        except (KeyError, OverflowError):
            raise ValueError from None
        if "enum" in self._constraints:
            value = value.strip().lower()
        if self._constraints and value not in self._passed:
            # A pattern's $ also matches before a last newline.
            if not self._is_valid(value) or ("pattern" in self._constraints and "\n" in value):
                raise ValueError
            if len(self._passed) > 100:
                self._passed.clear()
            self._passed.add(value)
        return value

    def complaint(self, name: str, written: Any) -> str:
        """`what; the fix` for a value that `read` refused."""
        shown = "this value" if "x-hide" in self._schema else quote(written)  # It may be a pasted secret.
        if guess := nearest(str(written), self._constraints.get("enum", ())):
            return f"{name} cannot be {shown}; did you mean {guess!r}?"
        if self.kind == "string" and isinstance(written, float | bool):
            return f"{name} must be text, not {shown}; put it in quotes"
        return f"{name} cannot be {shown}; write {self.expected}"

    @property
    def expected(self) -> str:
        """What the field takes, in words."""
        schema = self._schema
        if "x-expected" in schema:
            return str(schema["x-expected"])
        if "enum" in schema:
            return f"one of {listing(schema['enum'])}"
        if self.kind == "duration":
            return f"{'more than 0 ' * ('exclusiveMinimum' in schema)}seconds, or a time such as 500ms, 90s, 5m or 2h"
        if self.kind == "integer":
            upper = f"to {schema['maximum']}" if "maximum" in schema else "up"
            return f"a whole number from {schema['minimum']} {upper}"
        if "maxLength" in schema:
            return f"text of 1 to {schema['maxLength']} characters"
        return {"boolean": "true or false", "number": "a number above 0", "string": "some text"}[self.kind]
