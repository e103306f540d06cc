"""Wording helpers for messages, and the one rule for showing other people's text."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable
from itertools import islice

# Control codes, direction overrides and lone surrogates: each can move, hide or break what a terminal shows.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_COMPARED = 2000
BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
YES_OR_NO = BOOLEANS | {"y": True, "n": False}
"""What a person may type. In a manifest, `y` and `n` are ordinary names."""


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey. Newlines and tabs stay."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def shorten(text: str, limit: int) -> str:
    """Cut `text` to `limit` characters, marking the cut."""
    return text if len(text) <= limit else text[: limit - 3] + "..."


def one_line(text: str, limit: int = 200) -> str:
    """Make `text` fit for one line of a terminal."""
    return shorten(printable(" ".join(text[: limit * 4].split())), limit)


def quote(value: object) -> str:
    """Show a name or a short value inside a message."""
    return shorten(repr(value), 140)


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Join quoted names, leaving out those past `limit`."""
    first = [quote(name) for name in islice(names, limit + 1)]
    return ", ".join(first[:limit]) + (", ..." if len(first) > limit else "")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def nearest(name: str, choices: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The choice that `name` most likely misspells."""
    folded = {_folded(choice): choice for choice in islice(choices, _MOST_COMPARED)}
    found = difflib.get_close_matches(_folded(name[:200]), folded, 1, cutoff)
    return folded[found[0]] if found else None


def suggest(name: str, choices: Iterable[str], otherwise: str = "") -> str:
    """The fix for an unknown name: the nearest choice, or else `otherwise`, or else all choices."""
    known = list(islice(choices, _MOST_COMPARED))
    if (guess := nearest(name, known)) is not None:
        return f"did you mean {quote(guess)}?"
    return otherwise or (f"use one of {listing(known, 24)}" if known else "there are none to choose from")


def count(number: int, noun: str) -> str:
    """`1 item`, `2 items`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def dollars(amount: float) -> str:
    """A cost as people read it. A small one keeps two digits, and is never shown as nothing."""
    places = 2 if amount >= 0.1 or amount <= 0 else min(1 - math.floor(math.log10(amount)), 12)
    return f"${amount:,.{places}f}"


def span(seconds: float) -> str:
    """A duration as people read it."""
    if seconds < 1:
        return f"{seconds * 1000:.0f}ms"
    if seconds < 60:
        return f"{seconds:.3g}s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}m{rest:02}s" if minutes < 60 else f"{minutes // 60}h{minutes % 60:02}m"


def size(number: float) -> str:
    """So many bytes, as people read it."""
    for unit in ("B", "kB", "MB", "GB"):
        if number < 999.5:
            return f"{number:.3g} {unit}"
        number /= 1000
    return f"{number:,.1f} TB"
