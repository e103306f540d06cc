"""An attempt's inputs. They stay on disk until they are asked for, and each attempt loads a copy of its own."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from tricobbler._base.plain import SMALL
from tricobbler._base.records import AttemptRecord
from tricobbler._manifest.policies import Dependency
from tricobbler._runtime.threads import Threads
from tricobbler._store.folder import RunFolder


class Inputs:
    """`sources` come from the access view, or are the last round.

    `extras` are an item, `iteration`, a worker's arguments, or a state's `inputs`.
    """

    def __init__(
        self,
        folder: RunFolder,
        depends_on: Mapping[str, Dependency],
        sources: Mapping[str, AttemptRecord | None],
        extras: Mapping[str, Any],
    ) -> None:
        self.extras = extras
        self._folder, self._depends_on, self._sources = folder, depends_on, sources
        self._loaded: dict[str, Any] = {}

    @property
    def names(self) -> list[str]:
        """Every input's name."""
        return [*self._sources, *self.extras]

    def load(self, names: Iterable[str] | None = None) -> dict[str, Any]:
        """The values of those `names` that are inputs, or of all inputs."""
        values = {}
        for name in self.names if names is None else names:
            if name in self._sources or name in self.extras:
                if name not in self._loaded:
                    self._loaded[name] = self.fresh(name)
                values[name] = self._loaded[name]
        return values

    def fresh(self, name: str) -> Any:
        """A new copy of one input's value."""
        if name in self.extras:
            return copy.deepcopy(self.extras[name])
        if (record := self._sources[name]) is None:
            return None
        if name in self._depends_on and self._depends_on[name].field == "description":
            return self._folder.texts(record)["description"]
        return self._folder.result(record)

    async def fetch(self, threads: Threads, names: Collection[str] | None = None) -> dict[str, Any]:
        """Like `load`, off the loop if there is much to read."""
        return self.load(names) if self.size(names) < SMALL else await threads.run(self.load, names)

    def size(self, names: Collection[str] | None) -> int:
        """How many bytes there are to read for these inputs, or for all."""
        size = 0
        for name, record in self._sources.items():
            if record is not None and (names is None or name in names):
                size += record.size
        return size
