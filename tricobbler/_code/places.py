"""Which files are the user's own, and which module of this process came from which file."""

import os
import site
import sys
import sysconfig
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

from tricobbler._base.plain import digest

_PACKAGE_FOLDERS = frozenset({"site-packages", "dist-packages", "node_modules"})


@cache
def _installed_folders() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    folders = [paths[key] for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages(), str(Path(__file__).parents[1])]
    return tuple({os.path.join(form, "") for folder in folders for form in (folder, os.path.realpath(folder))})


def is_installed(path: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to tricobbler."""
    return path.startswith(_installed_folders()) or not _PACKAGE_FOLDERS.isdisjoint(path.split(os.sep))


def namespace_of(module: object) -> dict[str, object]:
    """A module's globals. Unlike `vars`, this does not wake a module that loads lazily."""
    try:
        return object.__getattribute__(module, "__dict__")  # type: ignore[no-any-return]
    except AttributeError:
        return {}


def file_of(module: object) -> str | None:
    """The file that a module was loaded from."""
    path = namespace_of(module).get("__file__")
    return path if isinstance(path, str) else None


def own_file_of(module: object) -> str | None:
    """The module's file, if that is Python source of the user's."""
    path = file_of(module)
    return path if path is not None and path.endswith(".py") and not is_installed(path) else None


@lru_cache(maxsize=1024)
def unique_name(path: str) -> str:
    """A module name that only this file has. Its plain name may be taken by another workflow's file."""
    return f"{Path(path).stem.replace('.', '_')}_{digest(path)[:8]}"


def is_from(module: object, path: str) -> bool:
    """Whether a module was loaded from this file, whose links are resolved."""
    file = file_of(module)
    return file is not None and (file == path or os.path.realpath(file) == path)


def loaded_from(path: str, name: str) -> ModuleType | None:
    """The module that this process has for a file, whose links are resolved. `name` is what it may be called."""
    for candidate in ("__main__", name, unique_name(path)):
        if is_from(module := sys.modules.get(candidate), path):
            return module
    return None


def import_root(path: str) -> tuple[str, str]:
    """The folder above a file's outermost package, and the file's dotted name from there."""
    folder, name = os.path.split(path.removesuffix(".py"))
    parts = [] if name == "__init__" else [name]
    while os.path.isfile(os.path.join(folder, "__init__.py")) and os.path.basename(folder).isidentifier():
        folder, package = os.path.split(folder)
        parts.insert(0, package)
    return folder, ".".join(parts)
