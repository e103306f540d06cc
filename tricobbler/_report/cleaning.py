"""Making a run's text fit for a page that will be passed around."""

import os
import re
import sysconfig
from pathlib import Path

from tricobbler._base.text import printable
from tricobbler._store.folder import RunFolder

# A slash that is not inside a longer path or a URL. It may follow an escaped newline or a colour code.
_FIRST_SLASH = r"/(?:(?<![\w.~-]/)(?<!://)|(?<=\\n/)|(?<=\dm/))"


class Cleaner:
    """Spells out control characters, and shortens the folders that say whose machine this was."""

    def __init__(self, folder: RunFolder) -> None:
        projects = (place for owner in folder.history.owners for place in owner.signed.folder)
        known = [
            (os.path.expanduser("~"), "~"),
            (sysconfig.get_path("stdlib"), "<python>"),
            (str(Path(__file__).parents[2]), "<site-packages>"),
            (sysconfig.get_path("purelib"), "<site-packages>"),
            (str(folder.path.parent), folder.path.parent.name),
            *((os.path.normpath(folder.path / place), ".") for place in projects),
        ]
        self._short = {
            path: short for place, short in known for path in (place, os.path.realpath(place)) if path != os.sep
        }
        longest_first = sorted(self._short, key=len, reverse=True)
        choices = "|".join(re.escape(path[1:]) for path in longest_first if path.startswith("/"))
        self._folders = re.compile(rf"{_FIRST_SLASH}(?:{choices})(?![\w-]|\.\w)")

    def __call__(self, text: str) -> str:
        """`text` as the page shows it."""
        return printable(self._folders.sub(lambda found: self._short[found[0]], text))
