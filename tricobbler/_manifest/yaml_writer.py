"""Plain data to YAML that YAML 1.1 and 1.2 read alike.

PyYAML's own writer leaves the strings `1e3` and `08` unquoted, and takes longer than running a state does.
"""

import math
import re
from functools import lru_cache
from typing import Any

_BARE = re.compile(r"[^\W\d](?:[\w./ -]*[\w./-])?")
_KEYWORDS = frozenset({"y", "n", "yes", "no", "on", "off", "true", "false", "null"})
_ESCAPED = re.compile('["\\\\\x00-\x1f\x7f-\xa0\u2028\u2029\ud800-\udfff\ufeff\ufffe\uffff]')
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}
_LONGEST_SIMPLE_KEY = 250


def dump(data: dict[str, Any]) -> str:
    """The YAML text of a mapping."""
    lines: list[str] = []
    _mapping(data, "", "", lines)
    return "\n".join(lines) + "\n"


def _mapping(data: dict[str, Any], lead: str, indent: str, lines: list[str]) -> None:
    for key, value in data.items():
        name = _text(key)
        head = f"{lead}{name}:" if len(name) < _LONGEST_SIMPLE_KEY else f"{lead}? {name}\n{indent}:"
        if type(value) is str and "\n" not in value:  # Most values are one of these two.
            lines.append(f"{head} {_text(value)}")
        elif type(value) is int:
            lines.append(f"{head} {value}")
        else:
            _entry(head, value, indent, lines)
        lead = indent


def _entry(head: str, value: Any, indent: str, lines: list[str]) -> None:
    inner = indent + "  "
    if isinstance(value, str):
        if "\n" in value and _fits_block(value):
            lines.append(f"{head} {'|' if value.endswith(chr(10)) else '|-'}")
            lines += [line and inner + line for line in value.removesuffix("\n").split("\n")]
        else:
            lines.append(f"{head} {_text(value)}")
    elif isinstance(value, dict) and value:
        lines.append(head)
        _mapping(value, inner, inner, lines)
    elif isinstance(value, list) and value:
        lines.append(head)
        for item in value:
            if isinstance(item, dict) and item:
                _mapping(item, inner + "- ", inner + "  ", lines)
            else:
                _entry(inner + "-", item, inner, lines)
    else:
        lines.append(f"{head} {_atom(value)}")


def _fits_block(text: str) -> bool:
    lines = text.removesuffix("\n").split("\n")
    return bool(lines[0][:1].strip() and lines[-1].strip()) and all(line.isprintable() for line in lines)


@lru_cache(maxsize=256)
def _text(text: str) -> str:
    if _BARE.fullmatch(text) and text.lower() not in _KEYWORDS:
        return text
    return '"' + _ESCAPED.sub(lambda found: _ESCAPES.get(found[0]) or f"\\u{ord(found[0]):04x}", text) + '"'


def _atom(value: Any) -> str:
    if value is None:
        return "null"
    if isinstance(value, float):
        if not math.isfinite(value):
            return ".nan" if math.isnan(value) else "-.inf" if value < 0 else ".inf"
        return repr(value) if "." in repr(value) else repr(value).replace("e", ".0e")
    return str(value).lower()
