"""Modules of one name beside several manifests of one run.

While a manifest's files load, the plain name means the one beside it. After that each goes by a name of its own.
"""

import ast
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from tricobbler._code import places
from tricobbler._code.loading import SOURCE_TEXT, give_name
from tricobbler._code.syntax import imports_of

_HAS_NAMESAKE = "__tricobbler_namesake__"


def _renamed() -> Iterator[tuple[str, str, str]]:
    """The plain name, the present name and the file of each of the user's modules that has lost its plain name."""
    for name, module in list(sys.modules.items()):
        namespace, path = places.namespace_of(module), places.file_of(module)
        plain = namespace.get("__name__")
        if SOURCE_TEXT not in namespace or path is None or not isinstance(plain, str) or plain == name:
            continue
        if _HAS_NAMESAKE in namespace or not places.is_from(sys.modules.get(plain), os.path.realpath(path)):
            yield plain, name, os.path.realpath(path)


def tell_apart() -> None:
    """Give the module that still has a shared plain name one of its own too, so that no pickle holds the plain one."""
    for plain, _, _ in list(_renamed()):
        holder = sys.modules.get(plain)
        if holder is not None and (path := places.own_file_of(holder)) and SOURCE_TEXT in places.namespace_of(holder):
            give_name(holder, places.unique_name(os.path.realpath(path)))
            setattr(holder, _HAS_NAMESAKE, True)


def aliases(folder: Path) -> dict[str, str]:
    """For a child process that runs this folder's code: what each plain name stands for there."""
    inside = os.path.join(os.path.realpath(folder), "")
    found = sorted((each for each in _renamed() if each[2].startswith(inside)), key=lambda each: -len(each[2]))
    return {plain: name for plain, name, _ in found}  # The nearest comes last, and wins.


def late_imports(folders: Sequence[Path]) -> list[str]:
    """A problem for each import inside a function that could give another workflow's module."""
    problems = []
    for module in list(sys.modules.values()):
        path, text = places.file_of(module), places.namespace_of(module).get(SOURCE_TEXT)
        if path is None or not isinstance(text, str):
            continue
        own = Path(os.path.realpath(path)).parent
        if not any(own == folder.resolve() for folder in folders):
            continue
        for line, name in _imports_in_functions(text):
            others = [folder for folder in folders if folder.resolve() != own and _has_module(folder, name)]
            if others and _has_module(own, name):
                what = f"{others[0]} has a module {name!r} too, and an import inside a function may get either"
                problems.append(f"{path}:{line}:1: {what}; import it at the top of the file, or rename one")
    return problems


def _has_module(folder: Path, name: str) -> bool:
    return (folder / f"{name}.py").exists() or (folder / name / "__init__.py").exists()


def _imports_in_functions(text: str) -> Iterator[tuple[int, str]]:
    for function in ast.walk(ast.parse(text)):
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef):
            for node in ast.walk(function):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    sources = (source for _, source in imports_of(node) if not source.level)
                    yield from ((node.lineno, source.module.partition(".")[0]) for source in sources)
