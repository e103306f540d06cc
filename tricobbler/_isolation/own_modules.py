"""The user's own modules, sent to a child as source: a Dask worker has no copy, and an edit must not reach a run."""

import importlib.abc
import importlib.machinery
import importlib.util
import os
import sys
from collections.abc import Callable, Collection, Mapping
from types import ModuleType

from tricobbler._code import modules, places
from tricobbler._code.loading import run_source

Source = tuple[str, bool, str]
"""A module's file, whether it is a package, and its text."""


class OwnModules:
    """The scheduler's side: the modules that are neither the standard library's nor installed."""

    def __init__(self) -> None:
        self._sources: dict[str, Source | None] = {}
        self.names = [
            name for name, module in list(sys.modules.items()) if name != "__main__" and places.own_file_of(module)
        ]

    def asked_for(self) -> dict[str, Source | None]:
        """The answers that earlier children got. The next is sent them unasked, which spares it a round trip each."""
        return dict(self._sources)

    def source(self, name: str) -> Source | None:
        """The source of one of the user's modules, imported here yet or not."""
        if name not in self._sources:
            self._sources[name] = _loaded_source(sys.modules[name]) if name in sys.modules else _unloaded_source(name)
        return self._sources[name]


def _loaded_source(loaded: ModuleType) -> Source | None:
    is_package = "__path__" in places.namespace_of(loaded)
    if places.file_of(loaded) is None and is_package:
        return "", True, ""
    path = places.own_file_of(loaded)
    module = modules.module_of(vars(loaded)) if path else None
    return (path, is_package, module.text) if path and module else None


def _unloaded_source(name: str) -> Source | None:
    path, search = None, None
    for part in name.split("."):
        if (spec := importlib.machinery.PathFinder.find_spec(part, search)) is None:
            return None
        path, search = spec.origin, list(spec.submodule_search_locations or ())
    if path is None:
        return ("", True, "") if search else None
    module = modules.read_module(path) if path.endswith(".py") and not places.is_installed(path) else None
    return (path, bool(search), module.text) if module else None


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, fetch: Callable[[str], Source | None], names: Collection[str] | None) -> None:
        self._fetch, self._names = fetch, names

    def find_spec(self, name: str, path: object = None, target: object = None) -> importlib.machinery.ModuleSpec | None:
        if (self._names is not None and name not in self._names) or (source := self._fetch(name)) is None:
            return None
        spec = importlib.machinery.ModuleSpec(name, self, origin=source[0], loader_state=source, is_package=source[1])
        spec.has_location = bool(source[0])
        if source[1] and source[0]:
            spec.submodule_search_locations = [os.path.dirname(source[0])]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        path, _, text = module.__spec__.loader_state
        run_source(module, path, text)


class _AliasFinder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def __init__(self, aliases: Mapping[str, str]) -> None:
        self._aliases = aliases

    def find_spec(self, name: str, path: object = None, target: object = None) -> importlib.machinery.ModuleSpec | None:
        return importlib.machinery.ModuleSpec(name, self) if name in self._aliases else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._aliases[module.__name__])


def install_finders(names: Collection[str], aliases: Mapping[str, str], fetch: Callable[[str], Source | None]) -> None:
    """The child's side: take these modules from the scheduler, and also any that cannot be found here."""
    sys.meta_path.insert(0, _Finder(fetch, frozenset(names)))
    sys.meta_path.insert(0, _AliasFinder(aliases))
    sys.meta_path.append(_Finder(fetch, None))
