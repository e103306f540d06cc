"""Collecting a manifest's mistakes, and saying where each one is."""

import os
from pathlib import Path

import attrs

from tricobbler._base.errors import ManifestError
from tricobbler._base.text import printable
from tricobbler._manifest import templates, yaml_reader
from tricobbler._manifest.yaml_reader import Map, Position, Seq

Where = tuple[str | int, ...]
"""The keys and indexes that lead to a value."""

_MOST_REPORTED = 500


@attrs.frozen
class Source:
    """The file that a manifest came from. Positions are found by parsing again, so a good manifest pays nothing."""

    label: str
    path: Path
    text: str = attrs.field(repr=False)


class Problems:
    """Gathers every mistake, so that one error can list them all."""

    def __init__(self, source: Source | None = None, subject: str = "manifest") -> None:
        self._source, self._subject = source, subject
        self._found: list[tuple[Where, Position | None, str]] = []
        self.respelled: dict[Where, tuple[str, str]] = {}
        """The free-form numbers that were typed in another way than Python spells them: as typed, and as spelt."""
        self.included: dict[Where, Source] = {}
        """The files whose contents stand at these places."""
        self._flawed: set[Where] = set()

    def add(self, where: Where, message: str, at: Position | None = None) -> None:
        """Note a mistake in the value at `where`. `message` is `what; the fix`."""
        self._found.append((where, at, message))
        if len(self._found) >= _MOST_REPORTED:
            self.raise_any(f"stopped after {_MOST_REPORTED} problems; mend these and check again")

    def refuse(self, where: Where, message: str) -> None:
        """Note a mistake that leaves the value at `where` unread."""
        self.refuse_quietly(where)
        self.add(where, message)

    def refuse_quietly(self, where: Where) -> None:
        """Note that the value at `where` is unread because of a mistake that is already noted."""
        self._flawed.add(where)

    def is_unread(self, *where: str | int) -> bool:
        """Whether the value was refused, so that checks which need it would only repeat the news."""
        return bool(self._flawed) and any(where[:length] in self._flawed for length in range(len(where) + 1))

    def raise_any(self, *closing: str) -> None:
        """Raise a ManifestError with everything noted so far, in the order of the file."""
        if self._found:
            raise ManifestError([*self.lines(), *closing])

    def lines(self) -> list[str]:
        """Everything noted so far, each as `file:line:column: what; the fix`."""
        source = self._source
        root = yaml_reader.parse(source.text)[0] if source and any(not at for _, at, _ in self._found) else None
        placed = []
        for where, at, message in self._found:
            position = (at or _locate(root, where)) if source else (0, 0)
            place = f"{source.label}:{position[0]}:{position[1]}" if source else f"{self._subject}{_spell(where)}"
            placed.append((position, f"{self._place_in_included(where, message) or place}: {message}"))
        placed.sort(key=lambda pair: pair[0])
        return list(dict.fromkeys(printable(line).replace("\n", " ") for _, line in placed))

    def _place_in_included(self, where: Where, message: str) -> str | None:
        length = next((length for length in range(4, len(where) + 1, 2) if where[:length] in self.included), None)
        if length is None:
            return None
        source = self.included[where[:length]]
        if where[length - 1] == "return_type":
            line, column = _locate(yaml_reader.parse(source.text)[0], where[length:])
        else:
            line, column = templates.position_of(source.text, message)
        return f"{source.label}:{line}:{column}"

    def beside_source(self, name: str) -> str:
        """How to name a file whose path starts at the manifest's folder."""
        return os.path.join(os.path.dirname(self._source.label), name) if self._source else name

    def note(self, where: Where, message: str) -> None:
        """Like `add`, for a collection of warnings. Those past the limit are left out."""
        if len(self._found) < _MOST_REPORTED:
            self._found.append((where, None, message))


def _spell(where: Where) -> str:
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in where)


def _locate(node: object, where: Where) -> Position:
    """The position of the deepest part of `where` that the file spells out."""
    found = yaml_reader.position(node) if node is not None else (1, 1)
    for step in where:
        if isinstance(node, Map) and isinstance(step, str) and step in node:
            found, node = yaml_reader.position(node.key_events[step]), node[step]
        elif isinstance(node, Seq):
            if isinstance(step, str):  # `depends_on: [a]` is short for `{a: a}`.
                step = next((i for i, item in enumerate(node) if getattr(item, "value", None) == step), len(node))
            if step >= len(node):
                break
            node = node[step]
            found = yaml_reader.position(node)
        elif step != 0:  # A lone value stands for a list of one.
            break
    return found
