"""The user's own modules, sent to a child as source: a Dask worker has no copy, and an edit must not reach a run."""

import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import os
import site
import sys
import sysconfig
from collections.abc import Callable, Collection
from types import ModuleType

Source = tuple[str, bool, str]
"""A module's file, whether it is a package, and its text."""


class OwnModules:
    """The scheduler's side: the modules that are neither the standard library's nor installed."""

    def __init__(self) -> None:
        paths = sysconfig.get_paths()
        folders = (
            paths["stdlib"],
            paths["purelib"],
            paths["platlib"],
            *site.getsitepackages(),
            site.getusersitepackages(),
        )
        self._installed = tuple(os.path.join(folder, "") for folder in folders)
        self._sources: dict[str, Source | None] = {}
        self.names = [
            name
            for name, module in list(sys.modules.items())
            if name.partition(".")[0] not in ("tricobbler", "__main__") and self._is_own(_file_of(module))
        ]

    def _is_own(self, path: object) -> bool:
        return isinstance(path, str) and path.endswith(".py") and not path.startswith(self._installed)

    def source(self, name: str) -> Source | None:
        """The source of one of the user's modules, imported here yet or not."""
        if name not in self._sources:
            self._sources[name] = self._read(name)
        return self._sources[name]

    def _read(self, name: str) -> Source | None:
        if name in sys.modules:
            path, is_package = _file_of(sys.modules[name]), "__path__" in vars(sys.modules[name])
        else:
            search = None
            for part in name.split("."):
                if (spec := importlib.machinery.PathFinder.find_spec(part, search)) is None:
                    return None
                search = list(spec.submodule_search_locations or ())
            path, is_package = spec.origin if spec else None, bool(search)
        if path is None and is_package:
            return "", True, ""
        text = "".join(linecache.getlines(path)) if path and self._is_own(path) else None
        return None if path is None or text is None else (path, is_package, text)


def _file_of(module: object) -> str | None:
    try:  # Lazy modules do work when they are asked for an attribute.
        return object.__getattribute__(module, "__dict__").get("__file__")  # type: ignore[no-any-return]
    except AttributeError:
        return None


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
        linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))


def install_finders(names: Collection[str], fetch: Callable[[str], Source | None]) -> None:
    """The child's side: take these modules from the scheduler, and also any that cannot be found here."""
    sys.meta_path.insert(0, _Finder(fetch, frozenset(names)))
    sys.meta_path.append(_Finder(fetch, None))
