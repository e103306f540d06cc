"""The Jinja environment: sandboxed, strict about names, and bounded in what it builds."""

import datetime
import enum
import functools
import inspect
import json
import re
from collections.abc import Callable, ItemsView, Iterator, KeysView, Mapping, Sized, ValuesView
from typing import Any

import jinja2
import jinja2.compiler
import jinja2.filters
from jinja2 import meta, nodes
from jinja2.sandbox import ImmutableSandboxedEnvironment

from tricobbler._base import limits
from tricobbler._base.conversion import as_data, as_text, shown_text
from tricobbler._manifest.template_errors import too_large

_PADDERS = ("center", "ljust", "rjust", "zfill", "expandtabs", "indent", "batch", "slice", "format")
_TEXT_FILTERS = ("string", "upper", "lower", "title", "capitalize", "trim", "truncate", "replace", "e", "escape")
_SPELT_BY_PYTHON = (str, int, float, datetime.date, datetime.time, datetime.timedelta, enum.Enum)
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


class _Compiler(jinja2.compiler.CodeGenerator):
    def visit_Concat(self, node: nodes.Concat, frame: jinja2.compiler.Frame) -> None:
        self.write("environment.concatenate(")
        for operand in node.nodes:
            self.visit(operand, frame)
            self.write(", ")
        self.write(")")


class _Environment(ImmutableSandboxedEnvironment):
    code_generator_class = _Compiler
    intercepted_binops = frozenset({"*", "**", "%"})

    def concatenate(self, *operands: Any) -> str:
        """The `~` operator."""
        return "".join(map(_as_string, operands))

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
                size = len(shown_text(sequence, limits.RENDERED_CHARACTERS))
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
    """What `{{ }}` puts into a text. Lists, mappings and tables are JSON, and nothing is ever a `repr`."""
    value = _resolved(value)
    if value is None or isinstance(value, _SPELT_BY_PYTHON):
        return value
    return as_text(value, limits.RENDERED_CHARACTERS + 1)


def _as_string(value: Any) -> str:
    """What `~` and the filters for text take a value to be. Built-in data has Python's spelling, as in Jinja."""
    return str(value if isinstance(value, str) or _is_built_in(value) else _finalize(value))


def _is_built_in(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_built_in, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_built_in, value))
    return value is None or type(value) in (str, int, float, bool)


def _taking_text(function: Callable[..., Any]) -> Callable[..., Any]:
    place = 1 if hasattr(function, "jinja_pass_arg") else 0  # Such a filter gets its context first.

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        value = arguments[place]
        text = value if isinstance(value, str) else _as_string(value)
        return function(*arguments[:place], text, *arguments[place + 1 :], **keywords)

    return call


def _join(values: Any, separator: str = "", attribute: Any = None) -> str:
    if attribute is not None:
        values = map(jinja2.filters.make_attrgetter(_environment(), attribute), values)
    return str(separator).join(map(_as_string, values))


def _to_json(value: Any, **options: Any) -> str:
    return json.dumps(value, default=as_data, **options)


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
    for name in _TEXT_FILTERS:
        environment.filters[name] = _taking_text(environment.filters[name])
    environment.filters["join"] = _join
    environment.policies["json.dumps_function"] = _to_json
    return environment


def parse(source: str, is_expression: bool) -> nodes.Template:
    """The syntax tree."""
    return _environment().parse(f"{{{{ {source} }}}}" if is_expression else source)


def _literal_paths(tree: nodes.Template) -> Iterator[str]:
    for call in tree.find_all(nodes.Call):
        if isinstance(call.node, nodes.Name) and call.node.name in ("read", "rows", "glob"):
            given = (*call.args, *(keyword.value for keyword in call.kwargs))
            yield from (str(node.value) for node in given if isinstance(node, nodes.Const))


def compile_source(
    source: str, is_expression: bool
) -> tuple[Callable[[dict[str, Any]], Any], frozenset[str], frozenset[str]]:
    """A function from values to the output, the names that it looks up, and the paths that it spells out."""
    environment = _environment()
    tree = parse(source, is_expression)
    paths = frozenset(_literal_paths(tree))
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
        return (
            functools.partial(_evaluate, environment.compile_expression(source, undefined_to_none=False)),
            names,
            paths,
        )
    return functools.partial(_render, environment.from_string(tree)), names, paths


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
