"""Python syntax trees: a digest that ignores comments and layout, and the global names that a tree uses.

Nothing here recurses, since a long chain of `+` is a deep tree.
"""

import ast
import hashlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

Functions = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
Comprehensions = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_NO_MEANING = frozenset({"ctx", "kind", "type_comment", "type_ignores", "simple"})


class Import(NamedTuple):
    """Where an imported name comes from. `level` counts the dots before `module`. `name` is None for a module."""

    module: str
    level: int = 0
    name: str | None = None


class Reference(NamedTuple):
    """A use of `path[0].path[1]...`. The first name is global, unless the function itself imports it from `source`."""

    path: tuple[str, ...]
    source: Import | None = None


def tree_digest(nodes: Iterable[ast.AST], with_docstrings: bool = False) -> str:
    """A digest of what the code says. Run folders hold these: never change the recipe.

    It is the same in every version of Python, unlike `ast.dump`, because fields that are empty are left out.
    """
    pieces = []
    stack: list[object] = [*reversed(list(nodes))]
    while stack:
        item = stack.pop()
        if not isinstance(item, ast.AST):
            pieces.append(str(item))
            continue
        pieces.append(type(item).__name__)
        stack.append(")")
        for field, value in sorted(ast.iter_fields(item), key=lambda pair: pair[0]):
            if isinstance(item, ast.Constant) and field == "value":
                stack.append(hex(value) if type(value) is int else ascii(value))
            elif isinstance(value, list):
                if kept := [each for each in value if _has_meaning(each, item, with_docstrings)]:
                    stack += ["]", *reversed(kept), f"{field}["]
            elif value is not None and field not in _NO_MEANING:
                stack += [value, field]
    return hashlib.sha256("\0".join(pieces).encode()).hexdigest()[:20]


def _has_meaning(child: object, parent: ast.AST, with_docstrings: bool) -> bool:
    if isinstance(child, ast.Expr) and isinstance(child.value, ast.Constant):
        return with_docstrings
    if isinstance(parent, ast.JoinedStr) and isinstance(child, ast.Constant):
        return child.value != ""
    return not isinstance(child, ast.Pass)


def imports_of(statement: ast.Import | ast.ImportFrom) -> Iterator[tuple[str, Import]]:
    """Each name that an import statement binds, and to what. `import *` binds `*`."""
    for alias in statement.names:
        if isinstance(statement, ast.ImportFrom):
            yield alias.asname or alias.name, Import(statement.module or "", statement.level, alias.name)
        elif alias.asname:
            yield alias.asname, Import(alias.name)
        else:
            top = alias.name.partition(".")[0]
            yield top, Import(top)


def dotted(node: ast.AST) -> tuple[str, ...] | None:
    """`a.b.c` as its names, if the node is nothing more."""
    attributes = []
    while isinstance(node, ast.Attribute):
        attributes.append(node.attr)
        node = node.value
    return (node.id, *reversed(attributes)) if isinstance(node, ast.Name) else None


_Locals = dict[str, list[Import]]


def references(nodes: Iterable[ast.AST]) -> set[Reference]:
    """The names that this code takes from its module, or imports inside a function."""
    found = set()
    stack: list[tuple[ast.AST, tuple[_Locals, ...]]] = [(node, ()) for node in nodes]
    while stack:
        node, scopes = stack.pop()
        if path := dotted(node):
            local = next((scope[path[0]] for scope in scopes if path[0] in scope), None)
            found.update([Reference(path)] if local is None else [Reference(path, source) for source in local])
        elif isinstance(node, Functions | Comprehensions):
            outside, inside = _split_scope(node)
            inner = (_locals_of(node, inside), *scopes)
            stack += [(child, scopes) for child in outside]
            stack += [(child, inner) for child in inside]
        else:
            stack += [(child, scopes) for child in ast.iter_child_nodes(node)]
    return found


def _split_scope(node: Functions | Comprehensions) -> tuple[list[ast.AST], list[ast.AST]]:
    """The children that are worked out around a scope, and those inside it."""
    if isinstance(node, Functions):
        body: list[ast.AST] = [node.body] if isinstance(node, ast.Lambda) else list(node.body)
        return [child for child in ast.iter_child_nodes(node) if child not in body], body
    first = node.generators[0]
    rest = [child for child in ast.iter_child_nodes(node) if child is not first]
    return [first.iter], [first.target, *first.ifs, *rest]


def _locals_of(scope: ast.AST, inside: list[ast.AST]) -> _Locals:
    found: _Locals = {}
    declared_global = set()
    if isinstance(scope, Functions):
        found = {each.arg: [] for each in ast.iter_child_nodes(scope.args) if isinstance(each, ast.arg)}
    stack = list(inside)
    while stack:
        node = stack.pop()
        if isinstance(node, ast.Global):
            declared_global.update(node.names)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for name, source in imports_of(node):
                found.setdefault(name, []).append(source)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            found.setdefault(node.name, [])
        elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
            found.setdefault(node.id, [])
        elif not isinstance(node, ast.Lambda | Comprehensions):
            stack += ast.iter_child_nodes(node)
    return {name: sources for name, sources in found.items() if name not in declared_global}
