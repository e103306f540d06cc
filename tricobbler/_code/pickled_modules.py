"""Which file each of a pickle's modules is.

A pickle names a class by its module's name. Many workflows have an `agents.py`, and which of them goes by `agents` in a
process depends on the order of loading.
"""

import os
import pickle
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from tricobbler._code import places

_UNIQUE_SUFFIX = re.compile(r"_[0-9a-f]{8}$")


def files_of(modules: Iterable[str], workflow_folder: Path) -> dict[str, str]:
    """The file of each of the user's own modules among these, from the workflow's folder."""
    files = {name: places.own_file_of(sys.modules.get(name)) for name in modules}
    folder = os.path.realpath(workflow_folder)
    return {name: os.path.relpath(os.path.realpath(path), folder) for name, path in files.items() if path}


class Unpickler(pickle.Unpickler):
    """Takes each of the user's classes from the file that it came from. `files` is None where none were recorded."""

    def __init__(
        self, file: IO[bytes], files: Mapping[str, str] | None, workflow_folder: Callable[[], Path | None]
    ) -> None:
        super().__init__(file)
        self._files = files
        self._workflow_folder = workflow_folder

    def find_class(self, module: str, name: str) -> Any:
        path = self._file_of(module)
        if path is None or places.is_from(sys.modules.get(module), path):
            return super().find_class(module, name)
        found: Any = places.loaded_from(path, places.import_root(path)[1])
        if found is None and module == "__main__":  # Loading a script would run it.
            return super().find_class(module, name)
        if found is None:
            from tricobbler._code.loading import load_file

            found = load_file(Path(path))
        for part in name.split("."):
            found = getattr(found, part)
        return found

    def _file_of(self, module: str) -> str | None:
        if self._files is not None:
            relative = self._files.get(module)
        elif module in sys.modules and places.own_file_of(sys.modules[module]) is None:
            relative = None
        else:
            relative = _UNIQUE_SUFFIX.sub("", module).replace(".", os.sep) + ".py"
        folder = self._workflow_folder() if relative else None
        if folder is None or relative is None or not (folder / relative).is_file():
            return None
        return os.path.realpath(folder / relative)
