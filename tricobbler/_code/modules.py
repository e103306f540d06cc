"""The source of the user's modules, as this process has loaded it.

A result is filed under the code that ran. If a file was edited after it was imported, that is not the code on disk.
"""

import ast
import importlib.machinery
import importlib.util
import inspect
import marshal
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache, lru_cache
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from tricobbler._base.plain import digest
from tricobbler._code import places
from tricobbler._code.bindings import Outline, outline_of
from tricobbler._code.loading import SOURCE_TEXT, read_source
from tricobbler._code.syntax import Import

_FIRST_SIGHT = "__tricobbler_module__"
_PYC_HEADER_BYTES = 16


class Module(NamedTuple):
    """One Python file. `edit_mark` is empty unless what is loaded differs from `text`, and then stands for that."""

    path: str
    text: str
    is_script: bool = False
    edit_mark: str = ""

    @property
    def outline(self) -> Outline | None:
        """Its statements, unless it is not valid Python."""
        return outline_of(self.text)

    @property
    def label(self) -> str:
        """The file, as a message names it."""
        return os.path.relpath(self.path, places.import_root(self.path)[0])


def module_of(namespace: dict[str, Any]) -> Module | None:
    """The module whose globals these are, or None if it has no Python file.

    The file is looked at once for each import. Later edits are not in this process, and later changes to the globals
    are made at run time, so neither belongs to the definition.
    """
    path = namespace.get("__file__")
    if not isinstance(path, str) or path.endswith((".pyc", ".so")):
        return None
    spec, module = namespace.get(_FIRST_SIGHT, (None, None))
    if module is not None and spec is namespace.get("__spec__"):  # Reloading gives a module a new spec.
        return module  # type: ignore[no-any-return]
    is_script = namespace.get("__name__") == "__main__"
    if SOURCE_TEXT in namespace:
        module = Module(os.path.realpath(path), namespace[SOURCE_TEXT], is_script)
    elif (module := read_module(path, is_script)) is not None:
        module = module._replace(edit_mark=_edit_mark(module, namespace))
    namespace[_FIRST_SIGHT] = namespace.get("__spec__"), module
    return module  # type: ignore[no-any-return]


def read_module(path: str, is_script: bool = False) -> Module | None:
    """A file as it is on disk, or None if it cannot be read."""
    try:
        return Module(os.path.realpath(path), read_source(path), is_script)
    except (OSError, SyntaxError, UnicodeDecodeError):
        return None


def find_module(source: Import, importer: Module, in_this_process: bool) -> Module | None:
    """The user's own module that an import names. Nothing is imported, and one that is not loaded yet is found too."""
    root = places.import_root(importer.path)[0]
    parts = source.module.split(".") if source.module else []
    if source.level:
        folders = [os.path.normpath(os.path.join(importer.path, *[os.pardir] * source.level))]
    elif parts[0] in sys.builtin_module_names:
        return None
    elif parts[0] in sys.stdlib_module_names:
        folders = [root]
    else:
        folders = [root, os.path.dirname(importer.path), *(sys.path if in_this_process else ())]
    path = _find_file(parts, folders)
    if path is None and not source.level and in_this_process:  # An editable install may have a finder of its own.
        path = places.own_file_of(sys.modules.get(source.module))
    if path is None or places.is_installed(path):
        return None
    if path.endswith(os.sep):  # A namespace package has no code, but has modules.
        return Module(os.path.join(path, "__init__.py"), "")
    path = os.path.realpath(path)
    loaded = places.loaded_from(path, source.module) or places.loaded_from(path, places.import_root(path)[1])
    return module_of(vars(loaded)) if loaded and in_this_process else read_module(path)


def _find_file(parts: list[str], folders: list[str]) -> str | None:
    bases = [os.path.join(folder or os.curdir, *parts) for folder in folders]
    for base in bases:
        for path in (os.path.join(base, "__init__.py"), f"{base}.py"):
            if os.path.isfile(path):
                return os.path.abspath(path)
    return next((os.path.join(os.path.abspath(base), "") for base in bases if os.path.isdir(base)), None)


def instructions(code: CodeType) -> list[Any]:
    """What compiled code does, without where it stands in its file."""
    constants = [instructions(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return [code.co_code, code.co_names, code.co_varnames, constants]


def is_compiled_from(function: FunctionType, module: Module) -> bool:
    """Whether the module's text gives this very function. A loader that rewrites code, as pytest's does, is trusted."""
    loader = function.__globals__.get("__loader__")
    if loader is not None and not isinstance(loader, importlib.machinery.SourceFileLoader):
        return True
    code = function.__code__
    twins = _compiled(module.text).get(code.co_qualname, ())
    return any(
        twin.co_firstlineno == code.co_firstlineno and instructions(twin) == instructions(code) for twin in twins
    )


@lru_cache(maxsize=32)
def _compiled(text: str) -> dict[str, list[CodeType]]:
    """The code of a text's module, and of all that it defines, by qualified name."""
    found: dict[str, list[CodeType]] = {}
    with suppress(SyntaxError, ValueError, RecursionError):
        stack = [compile(text, "<module>", "exec", dont_inherit=True)]
        while stack:
            code = stack.pop()
            found.setdefault(code.co_qualname, []).append(code)
            stack += [each for each in code.co_consts if isinstance(each, CodeType)]
    return found


def _edit_mark(module: Module, namespace: dict[str, Any]) -> str:
    """A digest of each sign that the file is no longer what was imported, or "" if there is none."""
    signs: list[Any] = []
    for function in _functions_in(namespace):
        if function.__globals__ is namespace and not is_compiled_from(function, module):
            signs.append(instructions(function.__code__))
    # A value may differ from the text for other reasons too, so it counts only if the file is newer than the process.
    if os.path.getmtime(module.path) > _process_start():
        signs += _differing_literals(module, namespace)
        signs += _differing_bytecode(module, namespace)
    return digest(signs) if signs else ""


def _functions_in(namespace: dict[str, Any]) -> Iterator[FunctionType]:
    for value in list(namespace.values()):
        is_own_class = isinstance(value, type) and value.__module__ == namespace.get("__name__")
        for member in vars(value).values() if is_own_class else [value]:
            if type(member) is FunctionType and member.__code__.co_filename == namespace["__file__"]:
                yield member


def _differing_literals(module: Module, namespace: dict[str, Any]) -> Iterator[Any]:
    outline = module.outline
    if outline is None:
        return
    reassigned = {name for node in ast.walk(outline.tree) if isinstance(node, ast.Global) for name in node.names}
    for name, (binding, *others) in outline.bindings.items():
        if others or len(binding.nodes) > 1 or name in reassigned or name not in namespace:
            continue
        for node, value in _written_and_loaded(binding.nodes[0], namespace[name]):
            if _is_other_literal(node, value):
                yield [name, value]


def _written_and_loaded(statement: ast.AST, loaded: object) -> Iterable[tuple[ast.expr, object]]:
    """The expression of an assignment, or the defaults of a function, each with the value that it has been given."""
    match statement:
        case ast.Assign(targets=[ast.Name()], value=value) | ast.AnnAssign(value=ast.expr() as value):
            return [(value, loaded)]
        case ast.FunctionDef(decorator_list=[]) | ast.AsyncFunctionDef(decorator_list=[]) if inspect.isfunction(loaded):
            return zip(statement.args.defaults, loaded.__defaults__ or ())
    return []


def _is_other_literal(node: ast.expr, loaded: object) -> bool:
    try:
        written = ast.literal_eval(node)
    except (ValueError, TypeError, RecursionError):
        return False
    if written is None or written in ([], {}):  # These are there to be filled in.
        return False
    return type(loaded) in (str, bytes, int, float, bool, tuple, list, dict) and bool(loaded != written)


def _differing_bytecode(module: Module, namespace: dict[str, Any]) -> Iterator[Any]:
    if type(namespace.get("__loader__")) is not importlib.machinery.SourceFileLoader or sys.dont_write_bytecode:
        return
    with suppress(OSError, ValueError, EOFError, TypeError), open(namespace.get("__cached__") or "", "rb") as file:
        if file.read(_PYC_HEADER_BYTES).startswith(importlib.util.MAGIC_NUMBER):
            imported = instructions(marshal.load(file))
            if [imported] != [instructions(code) for code in _compiled(module.text).get("<module>", ())]:
                yield imported


@cache
def _process_start() -> float:
    """When this process began, or 0 where the system does not say."""
    try:
        with open("/proc/self/stat") as file:
            ticks = int(file.read().rpartition(")")[2].split()[19])
        return time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) + ticks / os.sysconf("SC_CLK_TCK")
    except (OSError, AttributeError, ValueError, IndexError):
        return 0.0
