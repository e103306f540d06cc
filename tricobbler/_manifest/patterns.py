"""JSON Schema's regular expressions, which are ECMAScript's, in the spelling of Python's `re`."""

import re
import sys
from functools import lru_cache

_PIECE = re.compile(r"\\[pP]\{[^{}]*\}|\\u\{[0-9a-fA-F]+\}|\\k<\w+>|\\c[A-Za-z]|\\.|\(\?<(?![=!])|\[\^\]|.", re.DOTALL)


class Translated(str):
    """A pattern for `re` that shows itself as it was written."""

    written: str

    def __repr__(self) -> str:
        return repr(self.written)


@lru_cache(maxsize=512)
def for_python(pattern: str) -> str:
    """The pattern, if `re` takes it as it is, and otherwise its translation."""
    try:
        re.compile(pattern)
    except (re.error, OverflowError):
        translated = Translated(_translate(pattern))
        translated.written = pattern
        return translated
    return pattern


def _translate(pattern: str) -> str:
    pieces: list[str] = []
    is_in_class = False
    for piece in _PIECE.findall(pattern):
        if piece[:3] in (r"\p{", r"\P{"):
            ranges = _ranges_of(piece)
            piece = piece if ranges is None else ranges if is_in_class else f"[{ranges}]"
        elif piece.startswith(r"\u{"):
            piece = f"\\U{int(piece[3:-1], 16):08x}"
        elif piece.startswith(r"\k<"):
            piece = f"(?P={piece[3:-1]})"
        elif piece.startswith(r"\c") and len(piece) == 3:
            piece = f"\\x{ord(piece[2]) % 32:02x}"
        elif is_in_class and piece == "-" and pieces[-1] in (r"\w", r"\d", r"\s"):
            piece = r"\-"
        elif is_in_class:
            is_in_class = piece != "]"
        else:
            is_in_class = piece == "["
            piece = {"(?<": "(?P<", "[^]": r"[\s\S]", r"\z": r"\Z"}.get(piece, piece)
        pieces.append(piece)
    return "".join(pieces)


@lru_cache(maxsize=64)
def _ranges_of(unicode_property: str) -> str | None:
    """The inside of a character class for `\\p{...}`, or None if there is no such property."""
    import regex

    try:
        runs = regex.compile(f"{unicode_property}+").finditer("".join(map(chr, range(sys.maxunicode + 1))))
    except regex.error:
        return None
    return "".join(f"\\U{run.start():08x}-\\U{run.end() - 1:08x}" for run in runs)
