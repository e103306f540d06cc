"""An attempt's inputs. They stay on disk until they are asked for, and each attempt loads a copy of its own."""

import copy
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from tricobbler._base.plain import SMALL
from tricobbler._base.records import AttemptRecord
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.threads import Threads
from tricobbler._store.folder import RunFolder


class Inputs:
    """`sources` come from the access view. `extras` are an item, or a worker's arguments."""

    def __init__(
        self,
        folder: RunFolder,
        policy: StatePolicy,
        sources: Mapping[str, AttemptRecord | None],
        extras: Mapping[str, Any],
    ) -> None:
        self._folder, self._policy, self._sources, self._extras = folder, policy, sources, extras
        self._loaded: dict[str, Any] = {}

    @property
    def names(self) -> list[str]:
        """Every input's name."""
        return [*self._sources, *self._extras]

    def load(self, names: Iterable[str] | None = None) -> dict[str, Any]:
        """The values of those `names` that are inputs, or of all inputs."""
        wanted = (
            self.names if names is None else [name for name in names if name in self._sources or name in self._extras]
        )
        for name in wanted:
            if name not in self._loaded:
                self._loaded[name] = self._load(name)
        return {name: self._loaded[name] for name in wanted}

    def _load(self, name: str) -> Any:
        if name in self._extras:
            return copy.deepcopy(self._extras[name])
        if (record := self._sources[name]) is None:
            return None
        if self._policy.depends_on[name].field == "description":
            return self._folder.texts(record)["description"]
        return self._folder.attachment(record)["result"]

    async def fetch(self, threads: Threads, names: Collection[str] | None = None) -> dict[str, Any]:
        """Like `load`, off the loop if there is much to read."""
        size = 0
        for name, record in self._sources.items():
            if record is not None and (names is None or name in names):
                size += record.size
        return self.load(names) if size < SMALL else await threads.run(self.load, names)
