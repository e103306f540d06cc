"""The Jinja environment: sandboxed, strict about names, and bounded in what it builds."""

import functools
import inspect
import re
from collections.abc import Callable, ItemsView, Iterator, KeysView, Mapping, Sized, ValuesView
from typing import Any

import jinja2
from jinja2 import meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment

from tricobbler._base import limits
from tricobbler._base.plain import as_text
from tricobbler._manifest.template_errors import too_large

_PADDERS = ("center", "ljust", "rjust", "zfill", "expandtabs", "indent", "batch", "slice", "format")
_LONGEST_INTEGER_BITS = 100_000


def _check_padding(*arguments: Any) -> None:
    for value in arguments:
        if isinstance(value, int) and value > limits.RENDERED_CHARACTERS:
            raise too_large()
    if arguments and isinstance(arguments[0], str) and re.search(r"(%|\{[^{}]*:)[^%{}\s]{0,4}\d{8}", arguments[0]):
        raise too_large()


def _bounded(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        _check_padding(*arguments, *keywords.values())
        return function(*arguments, **keywords)

    return call


class _Environment(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset({"*", "**", "%"})

    def getattr(self, obj: Any, attribute: str) -> Any:
        # `plan.items` should be the result's "items", not the dict method.
        if isinstance(obj, Mapping) and attribute in obj:
            return obj[attribute]
        value = super().getattr(obj, attribute)
        if isinstance(obj, str) and attribute in _PADDERS:
            _check_padding(obj)
            return _bounded(value)
        return value

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        if operator == "%":
            _check_padding(left if isinstance(left, str) else "")
        elif isinstance(left, int) and isinstance(right, int):
            bits = left.bit_length() * right if operator == "**" else left.bit_length() + right.bit_length()
            if bits > _LONGEST_INTEGER_BITS:
                raise too_large()
        for sequence, times in ((left, right), (right, left)) if operator == "*" else ():
            if isinstance(sequence, Sized) and isinstance(times, int):
                size = len(as_text(sequence, limits.RENDERED_CHARACTERS))
                if size * times > limits.RENDERED_CHARACTERS:
                    raise too_large()
        return super().call_binop(context, operator, left, right)


def _resolved(value: Any) -> Any:
    """`value` with its filters run. What would print as junk is an error."""
    if isinstance(value, jinja2.Undefined):
        value._fail_with_undefined_error()  # noqa: SLF001 - Jinja documents it.
    if inspect.isroutine(value):
        raise jinja2.TemplateError(f"{value.__name__} is a method, not a key; call it as {value.__name__}()")
    if isinstance(value, Iterator | KeysView | ValuesView | ItemsView):
        value = list(value)
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ():
        if isinstance(item, jinja2.Undefined):
            item._fail_with_undefined_error()  # noqa: SLF001 - Jinja documents it.
    return value


def _finalize(value: Any) -> Any:
    value = _resolved(value)
    return as_text(value, limits.RENDERED_CHARACTERS + 1) if isinstance(value, dict | list | tuple) else value


@functools.cache
def _environment() -> _Environment:
    environment = _Environment(
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        finalize=_finalize,
        optimized=False,
        # No comments: `${#list}` in a shell script and `{#id}` in Markdown are ordinary text.
        comment_start_string="\0{#",
    )
    for name in ("lipsum", "cycler", "joiner"):
        del environment.globals[name]
    for name in set(_PADDERS) & set(environment.filters):
        environment.filters[name] = _bounded(environment.filters[name])
    return environment


def compile_source(source: str, is_expression: bool) -> tuple[Callable[[dict[str, Any]], Any], frozenset[str]]:
    """A function from values to the output, and the names that it looks up."""
    environment = _environment()
    tree = environment.parse(f"{{{{ {source} }}}}" if is_expression else source)
    if any(tree.find_all((nodes.Include, nodes.Import, nodes.FromImport, nodes.Extends))):
        raise ValueError("templates cannot include other files")
    for node in tree.find_all((nodes.Filter, nodes.Test)):  # Jinja leaves those inside an `if` for run time.
        if isinstance(node, nodes.Filter | nodes.Test) and node.name not in {*environment.filters, *environment.tests}:
            raise ValueError(f"there is no filter or test named {node.name!r}")
    # A parameter named `range` or `namespace` is the user's, unless the template calls it.
    called = {call.node.name for call in tree.find_all(nodes.Call) if isinstance(call.node, nodes.Name)}
    shadowing = {name.name for name in tree.find_all(nodes.Name) if name.name in environment.globals} - called
    stored = {name.name for name in tree.find_all(nodes.Name) if name.ctx != "load"}
    names = frozenset(meta.find_undeclared_variables(tree) | (shadowing - stored))
    if is_expression:
        return functools.partial(_evaluate, environment.compile_expression(source, undefined_to_none=False)), names
    return functools.partial(_render, environment.from_string(tree)), names


def _evaluate(compiled: Any, values: dict[str, Any]) -> Any:
    return _resolved(compiled(values))


def _render(compiled: jinja2.Template, values: dict[str, Any]) -> str:
    pieces, size = [], 0
    for piece in compiled.generate(values):
        size += len(piece)
        if size > limits.RENDERED_CHARACTERS:
            raise too_large()
        pieces.append(piece)
    return "".join(pieces)
