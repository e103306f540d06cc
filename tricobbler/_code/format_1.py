"""How format 1 told that a function had changed: by the text of its own source. This recipe must never change."""

import ast
import functools
import inspect
import linecache
import textwrap
from types import CodeType
from typing import Any

from tricobbler._base.plain import digest
from tricobbler._code.bindings import outline_of
from tricobbler._code.modules import instructions
from tricobbler._code.reach import closure_of, is_constant


def source_digest(function: Any) -> str:
    """A hash of the function's own source. What it calls, and the values that it closes over, are left out."""
    if isinstance(function, functools.partial):
        bound = {
            key: value for key, value in (*enumerate(function.args), *function.keywords.items()) if is_constant(value)
        }
        return digest([source_digest(function.func), bound])
    function = inspect.unwrap(getattr(function, "__func__", function))
    if not inspect.isroutine(function):
        function = function.__init__ if inspect.isclass(function) else type(function).__call__
    if not isinstance(code := getattr(function, "__code__", None), CodeType):
        return digest(getattr(function, "__qualname__", type(function).__qualname__))
    own = _code_digest(code)
    wrapped = [_code_digest(each.__code__) for each in closure_of(function) if inspect.isfunction(each)]
    return digest([own, *wrapped]) if wrapped else own


def _code_digest(code: CodeType) -> str:
    linecache.checkcache(code.co_filename)
    lines = linecache.getlines(code.co_filename)
    try:
        source = _lambda_source(code, "".join(lines)) if code.co_name == "<lambda>" else _def_source(code, lines)
    except (TypeError, ValueError, SyntaxError):
        source = None
    return digest(instructions(code) if source is None else textwrap.dedent(source).strip())


def _def_source(code: CodeType, lines: list[str]) -> str | None:
    rest = lines[code.co_firstlineno - 1 :]
    return "".join(inspect.getblock(rest)) if rest else None


def _lambda_source(code: CodeType, text: str) -> str | None:
    outline = outline_of(text)
    node = outline.function(code) if outline else None
    return ast.get_source_segment(text, node) if node else None
