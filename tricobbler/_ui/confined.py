"""Run folders as the server reads them: in the store, and never through a link that could lead out of it."""

import os
from pathlib import Path

from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.text import quote
from tricobbler._store import layout
from tricobbler._store.folder import RunFolder


class ConfinedFolder(RunFolder):
    """Call `check` before each round of reading."""

    def __init__(self, store: Path, run_id: str) -> None:
        super().__init__(layout.run_folder(store, run_id))
        self._checked: dict[Path, int] = {}

    def check(self) -> None:
        """Raise UsageError if there is no such run, and StoreError if it holds a link."""
        if not os.path.lexists(self.path / layout.JOURNAL):
            raise UsageError(f"there is no run {quote(self.path.name)} in this store")
        if self.path.is_symlink() or any(map(self._holds_link, ("", layout.SIGNALS, layout.LISTS))):
            raise StoreError(f"the run {quote(self.path.name)} is or holds a link, which ui never follows; use report")

    def _holds_link(self, name: str) -> bool:
        folder = self.path / name
        try:
            if self._checked.get(folder) == (changed := folder.stat().st_ctime_ns) and name:
                return False
            with os.scandir(folder) as entries:
                if any(entry.is_symlink() for entry in entries):
                    return True
        except (FileNotFoundError, NotADirectoryError):
            return False
        self._checked[folder] = changed
        return False

    def file(self, execution_id: str, suffix: str) -> str:
        """For a link, a path at which there is nothing."""
        path = super().file(execution_id, suffix)
        return f"{self.path / layout.JOURNAL}/link" if os.path.islink(path) else path
