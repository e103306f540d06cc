"""Bytes to a tree that keeps positions and leaves scalars as written, so that the schema can decide their types."""

import math
import re
from functools import cached_property
from typing import Any

import yaml

from tricobbler._base import limits
from tricobbler._base.decoding import marked_encoding
from tricobbler._base.text import quote

Position = tuple[int, int]
Scalar = yaml.ScalarEvent

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_CORE_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "map", "seq")} | {"!"}
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_JSON_STRING = re.compile(r'"(?:[^"\\]|\\.)*"')
_INTEGER = re.compile(r"[-+]?[0-9]{1,4000}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]{1,4000}(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_OTHER_BASE = re.compile(r"0o[0-7]{1,3000}|0x[0-9a-fA-F]{1,3000}")
_TOO_DEEP = f"nested more than {limits.NESTING} levels deep; flatten it"
NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_WORDS: dict[str, Any] = {
    **dict.fromkeys(NULLS),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
    **dict.fromkeys((".nan", ".NaN", ".NAN"), math.nan),
    **{sign + word: float(f"{sign}inf") for sign in ("", "+", "-") for word in (".inf", ".Inf", ".INF")},
}


class YamlError(Exception):
    """The text cannot be read any further."""

    def __init__(self, position: Position, message: str) -> None:
        super().__init__(message)
        self.position = position


class Map(dict[str, Any]):
    """A YAML mapping, with the event that opened it and the one for each key."""

    __slots__ = ("key_events", "start_mark")
    key_events: dict[str, Scalar]
    start_mark: Any


class Seq(list[Any]):
    """A YAML sequence, with the place where it starts."""

    __slots__ = ("start_mark",)
    start_mark: Any


def position(node: Any) -> Position:
    """The line and column of a node or an event, from 1."""
    return node.start_mark.line + 1, node.start_mark.column + 1


def is_bare(scalar: Scalar) -> bool:
    """Whether the scalar has neither quotes nor a tag that make it text."""
    return not scalar.style if scalar.tag is None else not scalar.tag.endswith(("str", "!"))


def resolve(text: str) -> Any:
    """The value of a bare scalar under YAML 1.2's core rules."""
    if text in _WORDS:
        return _WORDS[text]
    if text[0] not in "+-.0123456789":
        return text
    if _INTEGER.fullmatch(text):
        return int(text)
    if _OTHER_BASE.fullmatch(text):
        return int(text, 0)
    return float(text) if _FLOAT.fullmatch(text) else text


def decode(data: bytes) -> str:
    """The text of a file, in the encoding that it marks or else UTF-8. A code page is never guessed."""
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        raise YamlError(
            _position_after(before),
            f"byte 0x{data[error.start]:02X} is not {encoding.upper()}, so the file is probably in a legacy code page; "
            "save it as UTF-8",
        ) from None
    if found := _CONTROL.search(text):
        cause = "the file looks like UTF-16 without a byte-order mark; save it as UTF-8"
        if found[0] != "\0":
            cause = f'control character U+{ord(found[0]):04X}; remove it, or write "\\u{ord(found[0]):04X}" in quotes'
        raise YamlError(_position_after(text[: found.start()]), cause)
    return text


def _position_after(text: str) -> Position:
    return text.count("\n") + 1, len(text) - text.rfind("\n")


def parse(text: str) -> tuple[Any, list[tuple[Position, str]]]:
    """The tree of the one document in `text` (None if there is none), and the mistakes that did not stop reading."""
    if "\\ud" in text.lower() and text.lstrip().startswith("{"):
        text = _JSON_STRING.sub(lambda found: _join_surrogates(found[0]), text)
    builder = _Builder(text)
    try:
        builder.feed()
    except yaml.MarkedYAMLError as error:
        raise _explain(error, text) from None
    except (yaml.YAMLError, ValueError) as error:
        raise YamlError((1, 1), f"not valid YAML ({error}); check the file's escapes and directives") from None
    return builder.root, builder.problems


def _join_surrogates(string: str) -> str:
    # JSON writes an emoji as two \u escapes, which YAML refuses.
    def join(found: re.Match[str]) -> str:
        return bytes.fromhex(found[1] + found[2]).decode("utf-16-be") if found[1] else found[0]

    return re.sub(r"\\u(d[89ab][0-9a-f]{2})\\u(d[c-f][0-9a-f]{2})|\\.", join, string, flags=re.IGNORECASE)


def _explain(error: yaml.MarkedYAMLError, text: str) -> YamlError:
    mark = error.problem_mark or error.context_mark
    row, column = (mark.line, mark.column) if mark else (0, 0)
    line = "".join(text.splitlines()[row : row + 1])[:2000]
    problem, context = error.problem or "", error.context or ""
    if "depth" in problem:  # The parser looks ahead, and can reach its own limit first.
        return YamlError((row + 1, column + 1), _TOO_DEEP)
    if "\t" in line[: column + 1] or "tab character" in problem:
        fix = "YAML does not allow tabs here, so indent with spaces"
    elif line.startswith("```"):
        fix = "remove the ``` lines of the Markdown fence"
    elif found := re.search(r"^ *\u00a0|[:-]\u00a0", text, re.MULTILINE):
        row, column = (number - 1 for number in _position_after(text[: found.end() - 1]))
        fix = "this is a no-break space, as in text copied from a web page, so retype it"
    elif "escape" in problem or "hexdecimal" in problem:
        fix = "put text with backslashes in 'single quotes'"
    elif "quoted scalar" in context and error.context_mark:
        row, column, fix = error.context_mark.line, error.context_mark.column, "close this quote"
    elif re.search(r"(^|[:,\[-])\s*(\{\{|\{%)|[,\[{][^\"']*\$\{", line):
        fix = 'put a value that holds {{ }} or ${ } in quotes: "{{ name }}"'
    elif "mapping values" in problem:
        fix = "put text that holds ': ' in quotes, or check this line's indentation"
    elif "flow" in context and error.context_mark:
        fix = f"check the commas and brackets from line {error.context_mark.line + 1} on, and quote text that has ': '"
    else:
        fix = "check this line's indentation and quotes"
    return YamlError((row + 1, column + 1), f"not valid YAML ({problem}); {fix}")


class _Builder:
    """Builds the tree from parser events, without recursion, counting what aliases would expand to."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.root: Any = None
        self.problems: list[tuple[Position, str]] = []
        self._anchors: dict[str, tuple[Any, int, int]] = {}

    def feed(self) -> None:
        stack: list[tuple[Any, list[Any], int, int]] = []
        children: list[Any] = []
        values = characters = 0
        for event in iter(_Loader(self._text).get_event, None):
            kind = type(event)
            if kind is Scalar:
                children.append(event)
                values += 1
                characters += len(event.value)
                if event.anchor or event.tag:
                    self._label(event, event, 1, len(event.value))
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                if len(stack) >= limits.NESTING:
                    raise YamlError(position(event), _TOO_DEEP)
                stack.append((event, children, values, characters))
                children = []
                values += 1
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                node = self._mapping(children) if kind is yaml.MappingEndEvent else Seq(children)
                opening, children, values_before, characters_before = stack.pop()
                node.start_mark = opening.start_mark
                children.append(node)
                if opening.anchor or opening.tag:
                    self._label(opening, node, values - values_before, characters - characters_before)
            elif kind is yaml.AliasEvent:
                if event.anchor not in self._anchors:
                    fix = f"define &{event.anchor} above and outside it, or put text that starts with * in quotes"
                    raise YamlError(position(event), f"unknown alias *{event.anchor}; {fix}")
                node, more_values, more_characters = self._anchors[event.anchor]
                children.append(node)
                values += more_values
                characters += more_characters
            if values > limits.MANIFEST_VALUES or characters > limits.MANIFEST_CHARACTERS:
                raise YamlError(
                    position(event),
                    f"with aliases expanded, the manifest passes the limit of {limits.MANIFEST_VALUES:,} values or "
                    f"{limits.MANIFEST_CHARACTERS:,} characters; repeat less, or pass large data in a file",
                )
        documents = [node for node in children if type(node) is not Scalar or node.value]
        if len(documents) > 1:
            raise YamlError(position(documents[1]), "a second YAML document starts here; remove the --- above it")
        self.root = documents[0] if documents else None

    def _label(self, event: Any, node: Any, values: int, characters: int) -> None:
        if event.anchor:
            self._anchors[event.anchor] = node, values, characters
        if event.tag and event.tag not in _CORE_TAGS:
            problem = (
                f"the tag {quote(event.tag)} is not supported; remove it, or put text that starts with ! in quotes"
            )
            self.problems.append((position(event), problem))

    @cached_property
    def _lines(self) -> list[str]:
        return self._text.splitlines()

    def _lacks_colon(self, key: Any, value: Any) -> bool:
        # In {prompt: Read it, then list the risks} YAML takes the second half for a key without a value.
        before = "".join(self._lines[value.start_mark.line : value.start_mark.line + 1])[: value.start_mark.column]
        return is_bare(value) and not value.tag and ":" not in key.value and not before.rstrip().endswith(":")

    def _mapping(self, children: list[Any]) -> Map:
        node = Map()
        keys = node.key_events = {}
        merged: list[Any] = []
        for key, value in zip(children[::2], children[1::2]):
            if type(key) is not Scalar:
                raise YamlError(position(key), 'a key must be text; if this is a template, quote it: "{{ name }}"')
            if key.value == "<<" and not key.style:
                merged += value if type(value) is Seq else [value]
            elif type(value) is Scalar and not value.value and self._lacks_colon(key, value):
                problem = f"{quote(key.value)} has no colon, so it is no key; put text that holds a comma in quotes"
                self.problems.append((position(key), problem))
            elif key.value in node:
                first = position(keys[key.value])[0]
                self.problems.append((position(key), f"the key {quote(key.value)} repeats line {first}; keep one"))
            else:
                node[key.value], keys[key.value] = value, key
        for source in merged:
            if type(source) is not Map:
                raise YamlError(position(source), "<< merges mappings only; write <<: *anchor")
            for name, value in source.items():
                if name not in node:
                    node[name], keys[name] = value, source.key_events[name]
        return node
