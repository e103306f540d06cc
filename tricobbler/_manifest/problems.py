"""Collecting a manifest's mistakes, and saying where each one is."""

from pathlib import Path

import attrs

from tricobbler._base.errors import ManifestError
from tricobbler._base.text import printable
from tricobbler._manifest import yaml_reader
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
        if self._source is None or not self._found:
            lines = [f"{self._subject}{_spell(where)}: {message}" for where, _, message in self._found]
        else:
            root = yaml_reader.parse(self._source.text)[0] if any(not at for _, at, _ in self._found) else None
            placed = [(at or _locate(root, where), message) for where, at, message in self._found]
            placed.sort(key=lambda pair: pair[0])
            lines = [f"{self._source.label}:{line}:{column}: {message}" for (line, column), message in placed]
        return [printable(line).replace("\n", " ") for line in dict.fromkeys(lines)]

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
