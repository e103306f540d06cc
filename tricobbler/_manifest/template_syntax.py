"""What a template's syntax tells before it runs: the fields that it reads, and what it compares them with."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from jinja2 import nodes

from tricobbler._manifest import sandbox

Steps = tuple[str | int, ...]
"""A name, and the keys and indexes that lead on from it."""

_OPPOSITES = {
    "eq": "ne",
    "ne": "eq",
    "gt": "lteq",
    "lteq": "gt",
    "lt": "gteq",
    "gteq": "lt",
    "in": "notin",
    "notin": "in",
}
_PICKING_FILTERS = ("list", "select", "reject", "selectattr", "rejectattr", "sort", "reverse", "unique")
_ARITHMETIC = (nodes.Add, nodes.Sub, nodes.Mul, nodes.Div, nodes.FloorDiv, nodes.Pow)


class Claim(NamedTuple):
    """What a condition says of one value. The operator `is` stands for its truth."""

    subject: Steps
    operator: str
    operand: Any

    def opposite(self) -> "Claim":
        """The claim that holds when this one does not."""
        if self.operator == "is":
            return self._replace(operand=not self.operand)
        return self._replace(operator=_OPPOSITES[self.operator])

    def excludes(self, other: "Claim") -> bool:
        """Whether both cannot hold."""
        are_two_values = self.operator == other.operator == "eq" and self.operand != other.operand
        return self.subject == other.subject and (are_two_values or other == self.opposite())


@lru_cache(maxsize=4096)
def _tree(source: str, is_expression: bool) -> nodes.Template:
    return sandbox.parse(source, is_expression)


def _steps(node: nodes.Node) -> Steps | None:
    if isinstance(node, nodes.Name):
        return (node.name,)
    if isinstance(node, nodes.Getattr) and (start := _steps(node.node)):
        return (*start, node.attr)
    if isinstance(node, nodes.Getitem) and isinstance(node.arg, nodes.Const) and (start := _steps(node.node)):
        return (*start, node.arg.value)
    return None


def _bound(tree: nodes.Template) -> set[str]:
    return {name.name for name in tree.find_all(nodes.Name) if name.ctx != "load"}


def fields_read(source: str, is_expression: bool) -> Iterator[Steps]:
    """Each field that is read without a guard such as `default`. Methods are left out."""
    tree = _tree(source, is_expression)
    guards = [node.node for node in tree.find_all((nodes.Filter, nodes.Test)) if _is_guard(node)]
    left_out = {_steps(node) for node in (*guards, *(call.node for call in tree.find_all(nodes.Call))) if node}
    for node in tree.find_all((nodes.Getattr, nodes.Getitem)):
        if (steps := _steps(node)) and steps not in left_out and steps[0] not in _bound(tree):
            yield steps


def _is_guard(node: nodes.Node) -> bool:
    return getattr(node, "name", None) in ("default", "d", "defined", "undefined")


def _claim(node: nodes.Node) -> Claim | None:
    if isinstance(node, nodes.Not):
        inner = _claim(node.node)
        return inner.opposite() if inner else None
    if steps := _steps(node):
        return Claim(steps, "is", True)
    if not isinstance(node, nodes.Compare) or len(node.ops) != 1:
        return None
    operator, left, right = node.ops[0].op, node.expr, node.ops[0].expr
    if operator in ("eq", "ne") and isinstance(left, nodes.Const):
        left, right = right, left
    try:
        operand = _steps(right) or right.as_const()
    except nodes.Impossible:
        return None
    steps = _steps(left)
    return Claim(steps, operator, list(operand) if isinstance(right, nodes.Tuple) else operand) if steps else None


def texts_compared(source: str, is_expression: bool) -> Iterator[tuple[Steps, str]]:
    """Each value that is compared with a text, and that text."""
    tree = _tree(source, is_expression)
    for claim in map(_claim, tree.find_all(nodes.Compare)):
        if claim is None or claim.subject[0] in _bound(tree):
            continue
        operands = [claim.operand] if claim.operator in ("eq", "ne") else claim.operand
        for operand in operands if isinstance(operands, list) else ():
            if isinstance(operand, str):
                yield claim.subject, operand


def claims(expression: str) -> list[Claim]:
    """What must all hold for an expression to be true, as far as its syntax tells."""
    found, stack = [], list(next(_tree(expression, True).find_all(nodes.Output)).nodes)
    while stack:
        node = stack.pop()
        if isinstance(node, nodes.And):
            stack += [node.left, node.right]
        elif claim := _claim(node):
            found.append(claim)
    return found


def printed(source: str) -> Iterator[Steps]:
    """Each value that a template puts into its text as it is, whatever that value may be."""
    tree = _tree(source, False)
    tested = {
        name.name
        for test in tree.find_all(nodes.If)
        for name in (test.test, *test.test.find_all(nodes.Name))
        if isinstance(name, nodes.Name)
    }
    for output in tree.find_all(nodes.Output):
        for steps in map(_steps, output.nodes):
            if steps and steps[0] not in tested and steps[0] not in _bound(tree):
                yield steps


def whole_value(expression: str) -> Steps | None:
    """The value that an expression is, if it does nothing else."""
    return _steps(next(_tree(expression, True).find_all(nodes.Output)).nodes[0])


class Call(NamedTuple):
    """A function's name, and its first argument: a text, or with `is_name` the name of one."""

    function: str
    argument: str
    is_name: bool


def listing_call(expression: str) -> Call | None:
    """The call whose elements an expression gives, if it at most picks among them."""
    node: nodes.Node | None = next(_tree(expression, True).find_all(nodes.Output)).nodes[0]
    while isinstance(node, nodes.Filter | nodes.Getitem) and _picks(node):
        node = node.node
    if not isinstance(node, nodes.Call) or not isinstance(node.node, nodes.Name):
        return None
    first = node.args[0] if node.args else None
    if isinstance(first, nodes.Name):
        return Call(node.node.name, first.name, is_name=True)
    return Call(node.node.name, str(first.value) if isinstance(first, nodes.Const) else "", is_name=False)


def _picks(node: nodes.Filter | nodes.Getitem) -> bool:
    return node.name in _PICKING_FILTERS if isinstance(node, nodes.Filter) else isinstance(node.arg, nodes.Slice)


def taken_for_numbers(source: str, is_expression: bool) -> Iterator[tuple[Steps, float]]:
    """Each value that is compared or reckoned with a number, `true` or `false`, and that one."""
    tree = _tree(source, is_expression)
    pairs = [(node.expr, node.ops[0].expr) for node in tree.find_all(nodes.Compare)]
    pairs += [(node.left, node.right) for node in tree.find_all(_ARITHMETIC)]
    for one, other in (*pairs, *(pair[::-1] for pair in pairs)):
        constant = other.items[0] if isinstance(other, nodes.List | nodes.Tuple) and other.items else other
        is_number = isinstance(constant, nodes.Const) and isinstance(constant.value, int | float)
        if is_number and (steps := _steps(one)) and steps[0] not in _bound(tree):
            yield steps, constant.as_const()
