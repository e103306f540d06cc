"""Loading the functions that a manifest names, from their files as those are now."""

import ast
import importlib
import importlib.abc
import importlib.machinery
import importlib.util
import linecache
import os
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from tricobbler._base.failures import describe
from tricobbler._base.text import one_line, quote, suggest
from tricobbler._code import places
from tricobbler._code.syntax import imports_of

SOURCE_TEXT = "__tricobbler_source__"
"""Under this name, a module that was loaded here keeps the text that it was compiled from."""
_FOR_MANIFEST = "__tricobbler_workflow__"
"""Under this name, a module that a manifest's reference brought in keeps that manifest's folder."""
_LOADING = threading.RLock()
_loading_for: ContextVar[Path | None] = ContextVar("loading_for", default=None)


class _AddedFolder(str):
    """An entry of sys.path that was put there for a manifest."""


class CodeNotFound(Exception):
    """A reference leads to no function. The message is `what; the fix`."""


class Referenced(NamedTuple):
    """A function, with the module and the name by which a manifest has named it, if one has."""

    function: Callable[..., Any]
    module: ModuleType | None = None
    name: str = ""


def read_source(path: str) -> str:
    """A Python file's text."""
    with open(path, "rb") as file:
        return importlib.util.decode_source(file.read())


def run_source(module: ModuleType, path: str, text: str) -> None:
    """Fill a module from a text, which its tracebacks then show whatever becomes of the file."""
    setattr(module, SOURCE_TEXT, text)
    linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
    exec(compile(text, path, "exec", dont_inherit=True), vars(module))


class _TextLoader(importlib.machinery.SourceFileLoader):
    """Compiles from the text itself, since a cached .pyc can miss an edit that is made within a second."""

    def exec_module(self, module: ModuleType) -> None:
        setattr(module, _FOR_MANIFEST, _asking_manifest())
        run_source(module, self.path, read_source(self.path))


class _NeighbourFinder(importlib.abc.MetaPathFinder):
    """Has the user's files in a manifest's folder loaded by `_TextLoader`, whoever imports them."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        added = tuple(os.path.join(entry, "") for entry in sys.path if isinstance(entry, _AddedFolder))
        if path is None:
            is_near = importlib.machinery.PathFinder.find_spec(name, added) is not None
        else:
            is_near = any(os.path.join(folder, "").startswith(added) for folder in path)
        spec = importlib.machinery.PathFinder.find_spec(name, path) if is_near else None
        if spec is None or spec.origin is None or not spec.origin.endswith(".py") or places.is_installed(spec.origin):
            return None
        spec.loader = _TextLoader(name, spec.origin)
        return spec


def load_function(reference: str, folder: Path) -> Referenced:
    """The callable behind `file.py:name` or `module:name`. Files, and modules too, are looked for from `folder`."""
    place, _, name = reference.rpartition(":")
    try:
        module = _load_for_manifest(place, folder)
    except (CodeNotFound, KeyboardInterrupt):
        raise
    except BaseException as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        line = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
        fix = "mend that code"
        if isinstance(error, ModuleNotFoundError):
            fix = "install it" if frames else "install it, or write file.py:name"
        raise CodeNotFound(f"cannot import {quote(place)}{line} ({one_line(str(describe(error)))}); {fix}") from None
    value: Any = module
    for part in name.split("."):
        if not hasattr(value, part):
            known = [key for key, item in getattr(value, "__dict__", {}).items() if callable(item) and key[0] != "_"]
            raise CodeNotFound(f"{place} has no {quote(part)}; {suggest(part, known)}")
        value = getattr(value, part)
    return Referenced(value, module, name)


def _load_for_manifest(place: str, folder: Path) -> ModuleType:
    token = _loading_for.set(folder)
    try:
        if place.endswith(".py"):
            return load_file(folder / place)
        with _LOADING:
            _make_importable(folder)
            return importlib.import_module(place)
    finally:
        _loading_for.reset(token)


def _asking_manifest() -> Path | None:
    """The folder of the manifest whose reference, or whose code, is importing a module. None if the application is."""
    callers = (frame.f_globals.get(_FOR_MANIFEST) for frame, _ in traceback.walk_stack(None))
    return _loading_for.get() or next(filter(None, callers), None)


def forget_edited(folder: Path) -> None:
    """If any file that this folder's manifests have brought in was edited since, have them all loaded anew."""
    with _LOADING:
        loaded = {}
        for name, module in list(sys.modules.items()):
            namespace = places.namespace_of(module)
            if _FOR_MANIFEST in namespace and namespace[_FOR_MANIFEST] == folder:
                loaded[name] = module
        if not all(map(_is_current, loaded.values())):
            for name in loaded:
                del sys.modules[name]


def _is_current(module: ModuleType) -> bool:
    namespace = places.namespace_of(module)
    if SOURCE_TEXT not in namespace:  # The application imported it, so it is not ours to load again.
        return True
    try:
        return read_source(str(namespace["__file__"])) == namespace[SOURCE_TEXT]
    except (OSError, SyntaxError, UnicodeDecodeError):
        return False


def put_first(folder: Path) -> None:
    """Have plain imports find this folder's modules again, after another manifest's code was loaded."""
    with _LOADING:
        if str(folder) in sys.path:
            _make_importable(folder)


def _make_importable(folder: Path) -> None:
    # It stays there: functions import their neighbours late, and results are unpickled by module name.
    if sys.path[:1] == [str(folder)] and isinstance(sys.path[0], _AddedFolder):
        importlib.invalidate_caches()
        return
    if not any(isinstance(finder, _NeighbourFinder) for finder in sys.meta_path):
        sys.meta_path.insert(sys.meta_path.index(importlib.machinery.PathFinder), _NeighbourFinder())
    others = {entry for entry in sys.path if isinstance(entry, _AddedFolder) and entry != str(folder)}
    own = next((entry for entry in sys.path if entry == str(folder)), _AddedFolder(folder))
    sys.path[:] = [own, *(entry for entry in sys.path if entry != own)]
    if others:
        _set_aside_namesakes(folder, others)
    importlib.invalidate_caches()


def _set_aside_namesakes(folder: Path, others: set[_AddedFolder]) -> None:
    """Another workflow in this process may have imported a neighbour of the same name as one in `folder`."""
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        path = places.file_of(module)
        if path is None or path.rpartition(f"{os.sep}{top}")[0] not in others:
            continue
        if (folder / f"{top}.py").exists() or (folder / top / "__init__.py").exists():
            give_name(sys.modules.pop(name), places.unique_name(os.path.realpath(path)))


def give_name(module: ModuleType, name: str) -> None:
    """Pickle finds a class by its module's name, so the classes and functions move with their module."""
    old, pending = module.__name__, list(vars(module).values())
    sys.modules[name] = module
    while pending:
        each = pending.pop()
        if isinstance(each, type | FunctionType) and each.__module__ == old:
            each.__module__ = name
            pending += vars(each).values() if isinstance(each, type) else ()


def load_file(path: Path) -> ModuleType:
    """The module of a Python file. One that is loaded already is used as long as the file is unchanged."""
    if not path.is_file():
        neighbours = (other.name for other in path.parent.glob("*.py"))
        fix = suggest(path.name, neighbours, "paths start at the manifest's folder")
        raise CodeNotFound(f"there is no file {path}; {fix}")
    path = path.resolve()
    with _LOADING:
        root, dotted_name = _package_of(path)
        module = places.loaded_from(str(path), path.stem) or places.loaded_from(str(path), dotted_name)
        if module is not None and _is_current(module):
            return module
        _make_importable(path.parent)
        if root is not None and str(root) not in sys.path:
            sys.path.append(_AddedFolder(root))
        if root is None or not _uses_its_package(path, dotted_name):
            return _run_file(str(path), _module_name(path))
        _make_importable(root)
        if module is not None:
            del sys.modules[module.__name__]
        return importlib.import_module(dotted_name)


def _package_of(path: Path) -> tuple[Path | None, str]:
    """The folder from which a file inside a package is imported, and its name from there. Otherwise no folder."""
    root, name = places.import_root(str(path))
    manifests = _loading_for.get()
    if Path(root) == path.parent and manifests is not None and manifests.resolve() in path.parent.parents:
        parts = path.relative_to(manifests.resolve()).with_suffix("").parts  # A package needs no __init__.py.
        root, name = str(manifests.resolve()), ".".join(parts)
    is_importable = Path(root) != path.parent and all(part.isidentifier() for part in name.split("."))
    return Path(root) if is_importable else None, name


def _uses_its_package(path: Path, dotted_name: str) -> bool:
    """Only then is the package imported, since its `__init__.py` may do anything."""
    package = dotted_name.partition(".")[0]
    if (path.parent / f"{package}.py").exists():  # The name then means that neighbour.
        package = ""
    for node in ast.walk(ast.parse(read_source(str(path)), path)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for _, source in imports_of(node):
                if source.level or source.module.partition(".")[0] == package:
                    return True
    return False


def _module_name(path: Path) -> str:
    # The plain name lets pickles open wherever the file can be imported. The long one is for when that is taken.
    plain = path.stem
    if not plain.isidentifier() or plain in sys.stdlib_module_names:
        return places.unique_name(str(path))
    if plain in sys.modules and not places.is_from(sys.modules[plain], str(path)):
        return places.unique_name(str(path))
    return plain


def _run_file(path: str, name: str) -> ModuleType:
    loader = _TextLoader(name, path)
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    names = {name, places.unique_name(path)}
    sys.modules.update(dict.fromkeys(names, module))
    try:
        loader.exec_module(module)
    except BaseException:
        for each in names:
            sys.modules.pop(each, None)
        raise
    return module
