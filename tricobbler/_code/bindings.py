"""The statements of a Python file, by the module-level names that each gives a value to."""

import ast
from collections.abc import Iterator
from functools import cached_property, lru_cache
from types import CodeType
from typing import NamedTuple

from tricobbler._code.syntax import Functions, Import, dotted, imports_of

_CHANGING_METHODS = frozenset(
    {
        "add",
        "append",
        "clear",
        "discard",
        "extend",
        "insert",
        "pop",
        "remove",
        "reverse",
        "setdefault",
        "sort",
        "update",
    }
)
_Definitions = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef


class Binding(NamedTuple):
    """A module-level statement, after the heads of the `if`, `for` and `with` blocks that it stands in."""

    nodes: tuple[ast.AST, ...]
    source: Import | None = None
    is_for_script: bool = False
    """Whether it stands under `if __name__ == "__main__"`."""


class Outline:
    """One text, parsed. Get one from `outline_of`."""

    def __init__(self, text: str) -> None:
        self.tree = ast.parse(text)

    @cached_property
    def bindings(self) -> dict[str, list[Binding]]:
        """For each name, the statements that assign, define, import or change it, in order."""
        statements = list(_statements(self.tree.body, Binding(())))
        found: dict[str, list[Binding]] = {}
        changed_by_calling = {
            binding.nodes[-1].name: set(_globals_changed_in(binding.nodes[-1]))
            for binding in statements
            if isinstance(binding.nodes[-1], ast.FunctionDef)
        }
        for binding in statements:
            statement = binding.nodes[-1]
            if isinstance(statement, ast.Import | ast.ImportFrom):
                for name, source in imports_of(statement):
                    found.setdefault(name, []).append(binding._replace(source=source))
                continue
            names = set(_names_set_by(statement))
            for called in _called_at_import(statement):
                if called[-1] == "register" and len(called) > 1:  # As for functools.singledispatch.
                    names.add(called[0])
                names.update(changed_by_calling.get(called[0], ()))
            for name in names:
                found.setdefault(name, []).append(binding)
        return found

    @cached_property
    def _functions(self) -> dict[tuple[int, str], list[Functions]]:
        found: dict[tuple[int, str], list[Functions]] = {}
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Lambda):
                found.setdefault((node.lineno, "<lambda>"), []).append(node)
            elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                first_line = min(each.lineno for each in (node, *node.decorator_list))
                found.setdefault((first_line, node.name), []).append(node)
        return found

    def function(self, code: CodeType) -> Functions | None:
        """The `def` or lambda that was compiled to `code`."""
        candidates = self._functions.get((code.co_firstlineno, code.co_name), [])
        if len(candidates) <= 1:
            return candidates[0] if candidates else None
        # Several lambdas share the line. The innermost whose body holds the code's last position is the one.
        spots = [(line, column) for line, _, column, end in code.co_positions() if line and column is not None and end]
        for node in reversed(candidates):
            body = node.body
            if isinstance(body, ast.expr) and spots:
                start, end = (body.lineno, body.col_offset), (body.end_lineno or 0, body.end_col_offset or 0)
                if start <= max(spots) <= end:
                    return node
        return None

    def classes(self, name: str) -> list[ast.ClassDef]:
        """Every `class` statement of this name, at any depth."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.ClassDef) and node.name == name]


@lru_cache(maxsize=256)
def outline_of(text: str) -> Outline | None:
    """The outline of a text, or None if that is not valid Python."""
    try:
        return Outline(text)
    except (SyntaxError, ValueError, RecursionError):
        return None


def _statements(body: list[ast.stmt], around: Binding) -> Iterator[Binding]:
    """The simple statements and definitions, each with what stands around it. A block counts only by its head."""

    def under(*heads: ast.AST) -> Binding:
        return around._replace(nodes=(*around.nodes, *heads))

    for node in body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
            yield from _statements(node.body, around._replace(is_for_script=True))
            yield from _statements(node.orelse, around)
        elif isinstance(node, ast.If | ast.While):
            yield from _statements(node.body, under(node.test))
            yield from _statements(node.orelse, under(ast.UnaryOp(ast.Not(), node.test)))
        elif isinstance(node, ast.For):
            head = ast.Assign([node.target], node.iter)
            yield under(head)
            yield from _statements([*node.body, *node.orelse], under(head))
        elif isinstance(node, ast.With):
            for item in node.items:
                if item.optional_vars is not None:
                    yield under(ast.Assign([item.optional_vars], item.context_expr))
            yield from _statements(node.body, around)
        elif isinstance(node, ast.Try | ast.TryStar):
            handled = [statement for handler in node.handlers for statement in handler.body]
            yield from _statements([*node.body, *handled, *node.orelse, *node.finalbody], around)
        else:
            yield under(node)


def _outside_functions(statement: ast.AST) -> Iterator[ast.AST]:
    stack = [statement]
    while stack:
        node = stack.pop()
        yield node
        if not isinstance(node, Functions | ast.ClassDef | ast.comprehension):
            stack += ast.iter_child_nodes(node)


def _holder_changed_by(node: ast.AST) -> str | None:
    """The name whose value the node changes in place, as in `TABLE[key] = 1` or `NAMES.append(2)`."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _CHANGING_METHODS:
        node = node.func
    elif not isinstance(node, ast.Subscript | ast.Attribute) or isinstance(node.ctx, ast.Load):
        return None
    while isinstance(node, ast.Subscript | ast.Attribute):
        node = node.value
    return node.id if isinstance(node, ast.Name) else None


def _names_set_by(statement: ast.AST) -> Iterator[str]:
    for node in _outside_functions(statement):
        if isinstance(node, _Definitions):
            yield node.name
        elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            yield node.id
        elif holder := _holder_changed_by(node):
            yield holder


def _globals_changed_in(function: ast.FunctionDef) -> Iterator[str]:
    for node in ast.walk(function):
        if isinstance(node, ast.Global):
            yield from node.names
        elif holder := _holder_changed_by(node):
            yield holder


def _called_at_import(statement: ast.AST) -> Iterator[tuple[str, ...]]:
    """What a statement calls for its effect: a definition's decorators, or a call that stands alone."""
    callees: list[ast.expr] = []
    if isinstance(statement, _Definitions):
        callees = statement.decorator_list
    elif isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Call):
        callees = [statement.value]
    for callee in callees:
        while isinstance(callee, ast.Call):
            callee = callee.func
        if path := dotted(callee):
            yield path
