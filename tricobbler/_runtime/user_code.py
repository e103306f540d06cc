"""Finding the functions that a manifest names, and telling when their source has changed."""

import ast
import functools
import importlib
import importlib.util
import inspect
import linecache
import os
import sys
import textwrap
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from types import CellType, CodeType, ModuleType
from typing import Any

from tricobbler._base.plain import digest
from tricobbler._base.text import one_line, quote, suggest
from tricobbler._runtime.failures import describe

_LOADING = threading.RLock()
_TEXT = "__tricobbler_source__"


class _AddedFolder(str):
    """An entry of sys.path that was put there for a manifest."""


class CodeNotFound(Exception):
    """A reference leads to no function. The message is `what; the fix`."""


def load_function(reference: str, folder: Path) -> Callable[..., Any]:
    """The callable behind `file.py:name` or `module:name`. Files, and modules too, are looked for from `folder`."""
    place, _, name = reference.rpartition(":")
    try:
        with _LOADING:
            value: Any = _load_file(folder / place) if place.endswith(".py") else _import(place, folder)
    except (CodeNotFound, KeyboardInterrupt):
        raise
    except BaseException as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        line = f" at {Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else ""
        fix = "mend that code"
        if isinstance(error, ModuleNotFoundError):
            fix = "install it" + ", or write file.py:name" * (not frames)
        raise CodeNotFound(f"cannot import {quote(place)}{line} ({one_line(str(describe(error)))}); {fix}") from None
    for part in name.split("."):
        if not hasattr(value, part):
            known = [key for key, item in getattr(value, "__dict__", {}).items() if callable(item) and key[0] != "_"]
            raise CodeNotFound(f"{place} has no {quote(part)}; {suggest(part, known)}")
        value = getattr(value, part)
    return value  # type: ignore[no-any-return]


def _make_importable(folder: Path) -> None:
    # It stays there: functions import their neighbours late, and results are unpickled by module name.
    others = {entry for entry in sys.path if isinstance(entry, _AddedFolder) and entry != str(folder)}
    own = next((entry for entry in sys.path if entry == str(folder)), _AddedFolder(folder))
    sys.path[:] = [own, *(entry for entry in sys.path if entry != own)]
    # Another workflow in this process may have had a neighbour of the same name.
    for name, module in list(sys.modules.items()) if others else ():
        top = name.partition(".")[0]
        path = str(getattr(getattr(module, "__spec__", None), "origin", "")) if type(module) is ModuleType else ""
        home = path.rpartition(f"{os.sep}{top}")[0]
        if (
            home in others
            and _TEXT not in vars(module)
            and ((folder / f"{top}.py").exists() or (folder / top / "__init__.py").exists())
        ):
            del sys.modules[name]
    importlib.invalidate_caches()


def _import(name: str, folder: Path) -> ModuleType:
    _make_importable(folder)
    return importlib.import_module(name)


def _is_file(origin: object, path: Path) -> bool:
    return isinstance(origin, str) and Path(origin).resolve() == path


def _load_file(path: Path) -> ModuleType:
    if not path.is_file():
        fix = suggest(
            path.name, (other.name for other in path.parent.glob("*.py")), "paths start at the manifest's folder"
        )
        raise CodeNotFound(f"there is no file {path}; {fix}")
    path = path.resolve()
    text = importlib.util.decode_source(path.read_bytes())
    # The plain name lets pickles open wherever the file can be imported. The long one is for when that is taken.
    plain, unique = path.stem, f"{path.stem.replace('.', '_')}_{digest(str(path))[:8]}"
    for name in ("__main__", plain, unique):
        module = sys.modules.get(name)
        if module and _is_file(getattr(module, "__file__", None), path) and getattr(module, _TEXT, text) == text:
            return module
    is_free = plain.isidentifier() and plain not in sys.stdlib_module_names
    is_free = is_free and (plain not in sys.modules or _is_file(getattr(sys.modules[plain], "__file__", None), path))
    _make_importable(path.parent)
    name = plain if is_free else unique
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = sys.modules[unique] = importlib.util.module_from_spec(spec)
    setattr(module, _TEXT, text)
    # Compiled from the text itself, since a cached .pyc can miss an edit made within a second.
    linecache.cache[str(path)] = (len(text), None, text.splitlines(keepends=True), str(path))
    try:
        exec(compile(text, path, "exec", dont_inherit=True), vars(module))
    except BaseException:
        for key in {name, unique}:
            sys.modules.pop(key, None)
        raise
    return module


def source_digest(function: Any) -> str:
    """A hash of the function's own source. What it calls, and the values that it closes over, are left out."""
    if isinstance(function, functools.partial):
        bound = {
            key: value for key, value in (*enumerate(function.args), *function.keywords.items()) if _is_constant(value)
        }
        return digest([source_digest(function.func), bound])
    function = inspect.unwrap(getattr(function, "__func__", function))
    if not inspect.isroutine(function):
        function = function.__init__ if inspect.isclass(function) else type(function).__call__
    if not isinstance(code := getattr(function, "__code__", None), CodeType):
        return digest(getattr(function, "__qualname__", type(function).__qualname__))
    own = _code_digest(code, id(code))
    # A decorator that lacks functools.wraps holds the real function in its closure.
    held = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
    wrapped = [_code_digest(each.__code__, id(each.__code__)) for each in held if inspect.isfunction(each)]
    return digest([own, *wrapped]) if wrapped else own


def _is_constant(value: Any) -> bool:
    # A list or a dict may be where the function keeps count, and would then look changed at every resume.
    if isinstance(value, tuple | frozenset):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, str | int | float | bytes)


@functools.lru_cache(maxsize=256)
def _code_digest(code: CodeType, _identity: int) -> str:
    # Keyed by identity too, since code objects from different sources can be equal.
    try:
        source = _lambda_source(code) if code.co_name == "<lambda>" else _def_source(code)
        return digest(textwrap.dedent(source).strip())
    except (OSError, TypeError, ValueError, SyntaxError):  # Typed at a prompt, so there is no source.
        return digest(_instructions(code))


def _def_source(code: CodeType) -> str:
    linecache.checkcache(code.co_filename)
    if not (lines := linecache.getlines(code.co_filename)[code.co_firstlineno - 1 :]):
        raise OSError
    return "".join(inspect.getblock(lines))


@functools.lru_cache(maxsize=8)
def _lambdas(text: str) -> list[ast.Lambda]:
    return [node for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Lambda)]


def _lambda_source(code: CodeType) -> str:
    # A lambda's line also holds other things, such as the call to start() or resume().
    linecache.checkcache(code.co_filename)
    text = "".join(linecache.getlines(code.co_filename))
    spots = [(line, column) for line, _, column, end in code.co_positions() if line and column is not None and end]
    for node in reversed(_lambdas(text)):  # Inner ones first.
        start, end = (
            (node.body.lineno, node.body.col_offset),
            (node.body.end_lineno or 0, node.body.end_col_offset or 0),
        )
        if node.lineno == code.co_firstlineno and spots and start <= max(spots) <= end:
            return ast.get_source_segment(text, node) or ""
    raise OSError


def _instructions(code: CodeType) -> list[Any]:
    constants = [_instructions(each) if isinstance(each, CodeType) else each for each in code.co_consts]
    return [code.co_code, code.co_names, code.co_varnames, constants]
