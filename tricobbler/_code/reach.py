"""A function's definition: its own syntax tree, and that of all the user's code that it reaches.

Names are followed through the source, and not through their values, so that a run cannot change its own definition and
a module counts whether or not it is imported yet. Only code without a file, as in a notebook, is followed by value.
"""

import ast
import dis
import functools
import inspect
import linecache
import sys
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from tricobbler._base.plain import digest
from tricobbler._code import modules, places
from tricobbler._code.bindings import outline_of
from tricobbler._code.loading import SOURCE_TEXT, Referenced
from tricobbler._code.modules import Module
from tricobbler._code.syntax import Import, Reference, references, tree_digest

_DOCSTRING_READERS = frozenset({"__doc__", "getdoc", "model_json_schema"})
_ANY_GLOBAL = frozenset({"globals", "eval"})


class Code(NamedTuple):
    """A digest of some code, and of each name in it by `file: name`. Moving code to another file keeps `digest`."""

    digest: str
    symbols: Mapping[str, str]


class Definition(NamedTuple):
    """The code of one or more functions: their own, what that reaches, and any file that is not as loaded."""

    own: Code
    helpers: Code | None
    edited_files: Iterable[str]

    def facets(self, own: str, helpers: str) -> dict[str, str]:
        """The digests, for a fingerprint, under these names."""
        return {own: self.own.digest} | ({helpers: self.helpers.digest} if self.helpers else {})

    @property
    def whole(self) -> Code:
        """Both as one."""
        parts = [code for code in (self.own, self.helpers) if code]
        return Code(digest([code.digest for code in parts]), {k: v for code in parts for k, v in code.symbols.items()})

    @property
    def symbols(self) -> dict[str, Mapping[str, str]]:
        """The names inside each digest."""
        return {code.digest: code.symbols for code in (self.own, self.helpers) if code}

    @property
    def warnings(self) -> list[str]:
        """What a user should know about the edited files."""
        fix = "reload it or restart Python to run the edit"
        return [
            f"{file} was edited after it was imported, so its earlier code runs; {fix}" for file in self.edited_files
        ]


class _Piece(NamedTuple):
    """One statement or function, or with `fixed` a value or bytecode that has no syntax tree."""

    file: str
    name: str
    nodes: tuple[ast.AST, ...] = ()
    fixed: str = ""


def definition_of(*functions: Referenced) -> Definition:
    """The definition of any callables."""
    reach = _Reach(in_this_process=True)
    own = []
    for function, loaded, name in functions:
        own += reach.own_pieces(function)
        if loaded is not None and _is_own(vars(loaded)) and (module := modules.module_of(vars(loaded))):
            reach.follow(module, Reference(tuple(name.split("."))))
    reach.finish()
    helpers = [piece for piece in reach.pieces if piece not in own]
    return Definition(reach.code(own), reach.code(helpers) if helpers else None, sorted(reach.edited_files))


def script_code(script: Module) -> tuple[str, Iterable[str]] | None:
    """A digest of a Python script with the user's code that it imports, and their files. None if it is not valid."""
    if script.outline is None:
        return None
    reach = _Reach(in_this_process=False)
    reach.add(script, "(the script)", (script.outline.tree,))
    reach.finish()
    return reach.code(list(reach.pieces)).digest, reach.files


def _is_own(namespace: Mapping[str, Any]) -> bool:
    path = namespace.get("__file__")
    if not isinstance(path, str):
        return namespace.get("__name__") not in (*sys.builtin_module_names, *sys.stdlib_module_names)
    return SOURCE_TEXT in namespace or not places.is_installed(path)


def is_constant(value: Any) -> bool:
    """Whether a value cannot change. A list may be where a function keeps count, and would always look edited."""
    if isinstance(value, tuple | frozenset):
        return all(map(is_constant, value))
    return value is None or isinstance(value, str | int | float | bytes)


def closure_of(function: FunctionType) -> Iterator[Any]:
    """The values that a function closes over, as far as they are set."""
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue


class _Reach:
    """Gathers pieces of code. The work is queued, so a long chain of helpers needs no recursion."""

    def __init__(self, in_this_process: bool) -> None:
        self.pieces: dict[_Piece, None] = {}
        self.files: set[str] = set()
        self.edited_files: set[str] = set()
        self._in_this_process = in_this_process
        self._queue: deque[Callable[[], object]] = deque()
        self._followed: set[tuple[str, Reference]] = set()
        self._values: dict[int, Any] = {}
        self._labels: dict[str, str] = {}
        self._reads_docstrings = False

    def finish(self) -> None:
        """Follow all that is queued, and all that this leads to."""
        while self._queue:
            self._queue.popleft()()

    def code(self, pieces: list[_Piece]) -> Code:
        """The digests of these pieces."""
        by_name: dict[tuple[str, str], list[str]] = {}
        for piece in pieces:
            digests = by_name.setdefault((piece.file, piece.name), [])
            digests.append(tree_digest(piece.nodes, self._reads_docstrings) + piece.fixed)
        symbols = {key: digest(digests) for key, digests in by_name.items()}
        # The file matters only where two of them have the same name in it.
        namesakes = Counter(name for _, name in symbols)
        whole = sorted([file if namesakes[name] > 1 else "", value] for (file, name), value in symbols.items())
        return Code(
            digest(whole), {f"{file}: {name}" if file else name: value for (file, name), value in symbols.items()}
        )

    # By value

    def own_pieces(self, value: Any) -> list[_Piece]:
        """The code that calling `value` runs first. What that reaches is queued."""
        self._queue.append(partial(self._add_value, value))
        if isinstance(value, functools.partial):
            bound = {key: each for key, each in (*enumerate(value.args), *value.keywords.items()) if is_constant(each)}
            return [*self.own_pieces(value.func), _Piece("", "the arguments of its partial", fixed=digest(bound))]
        function = inspect.unwrap(getattr(value, "__func__", value))
        if not inspect.isroutine(function):
            held = () if inspect.isclass(function) else getattr(function, "__dict__", {}).values()
            self._queue.extend(partial(self._add_value, each) for each in held if inspect.isroutine(each))
            function = function.__init__ if inspect.isclass(function) else type(function).__call__
        if not isinstance(function, FunctionType):
            name = getattr(function, "__qualname__", type(function).__qualname__)
            return [_Piece("", name, fixed=name)]
        # A decorator that lacks functools.wraps holds the real function in its closure.
        wrapped = [each for each in closure_of(function) if isinstance(each, FunctionType)]
        return [self._function_piece(each) for each in (function, *wrapped)]

    def _add_value(self, value: Any) -> None:
        if id(value) in self._values:
            return
        self._values[id(value)] = value
        inner: Iterable[Any] = ()
        if isinstance(value, functools.partial):
            inner = (value.func, *value.args, *value.keywords.values())
        elif isinstance(value, MethodType):
            inner = (value.__func__, value.__self__)
        elif isinstance(value, FunctionType):
            if _is_own(value.__globals__):
                self.pieces[self._function_piece(value)] = None
            inner = (*closure_of(value), vars(value).get("__wrapped__"))
        elif isinstance(value, type):
            inner = self._add_class(value)
        elif isinstance(value, ModuleType):
            if places.own_file_of(value) and (module := modules.module_of(vars(value))):
                self._follow_everything(module)
        elif not is_constant(value):
            inner = (type(value), places.namespace_of(value).get("__wrapped__"))
        self._queue.extend(partial(self._add_value, each) for each in inner)

    def _add_class(self, kind: type) -> Iterable[Any]:
        """Add a class, and give the values that are still to be looked at."""
        namespace = places.namespace_of(sys.modules.get(kind.__module__))
        if not namespace or not _is_own(namespace):
            return ()
        module = modules.module_of(namespace)
        statements = module.outline.classes(kind.__name__) if module and module.outline else []
        if module is not None and statements:
            for statement in statements:
                self.add(module, kind.__qualname__, (statement,))
            return kind.__bases__
        members = {key: getattr(each, "__func__", getattr(each, "fget", each)) for key, each in vars(kind).items()}
        constants = {key: each for key, each in members.items() if is_constant(each) and not key.startswith("_")}
        self.pieces[_Piece("", kind.__qualname__, fixed=digest(constants))] = None
        return (*kind.__bases__, *(each for each in members.values() if isinstance(each, FunctionType)))

    def _function_piece(self, function: FunctionType) -> _Piece:
        code, namespace = function.__code__, function.__globals__
        is_own = _is_own(namespace)
        module = modules.module_of(namespace) if code.co_filename == namespace.get("__file__") else None
        if module is None:
            return self._piece_without_module(function, is_own)
        node = module.outline.function(code) if module.outline else None
        if node is not None and (not is_own or modules.is_compiled_from(function, module)):
            return self.add(module, code.co_qualname, (node,), follows=is_own, closed_over=code.co_freevars)
        self.edited_files.add(module.label)
        for name in _global_names(code, "LOAD_GLOBAL"):
            self.follow(module, Reference((name,)))
        return _Piece(module.label, code.co_qualname, fixed=digest(modules.instructions(code)))

    def _piece_without_module(self, function: FunctionType, is_own: bool) -> _Piece:
        code = function.__code__
        outline = outline_of("".join(linecache.getlines(code.co_filename)))  # A notebook keeps its cells' texts there.
        node = outline.function(code) if outline else None
        names = set(_global_names(code, "LOAD_GLOBAL")).difference(_global_names(code, "STORE_GLOBAL"))
        for name in sorted(names & function.__globals__.keys()) if is_own else ():
            value = function.__globals__[name]
            if is_constant(value):
                self.pieces[_Piece("", name, fixed=digest([name, value]))] = None
            else:
                self._queue.append(partial(self._add_value, value))
        if node is None:
            return _Piece("", code.co_qualname, fixed=digest(modules.instructions(code)))
        return _Piece("", code.co_qualname, (node,))

    # By name

    def add(
        self,
        module: Module,
        name: str,
        nodes: tuple[ast.AST, ...],
        follows: bool = True,
        closed_over: Iterable[str] = (),
    ) -> _Piece:
        """Add code from a file, and queue the names that it uses."""
        if module.path not in self._labels:
            self._labels[module.path] = module.label
        piece = _Piece(self._labels[module.path], name, nodes, module.edit_mark)
        if follows and piece not in self.pieces:
            self.pieces[piece] = None
            self.files.add(module.path)
            if module.edit_mark:
                self.edited_files.add(piece.file)
            for reference in sorted(references(nodes), key=str):
                if reference.source is not None or reference.path[0] not in closed_over:
                    self.follow(module, reference)
        return piece

    def follow(self, module: Module, reference: Reference) -> None:
        """Queue what a name means in a module."""
        if (module.path, reference) not in self._followed:
            self._followed.add((module.path, reference))
            self._queue.append(partial(self._resolve, module, reference))

    def _resolve(self, module: Module, reference: Reference) -> None:
        name, *attributes = reference.path
        self._reads_docstrings |= not _DOCSTRING_READERS.isdisjoint(reference.path)
        if reference.source is not None:
            self._follow_import(module, reference.source, attributes)
            return
        bindings = module.outline.bindings if module.outline else {}
        for binding in bindings.get(name, ()):
            if binding.is_for_script and not module.is_script:
                continue
            if binding.source is None:
                self.add(module, name, binding.nodes)
            elif not self._follow_import(module, binding.source, attributes) or _is_renamed(name, binding.source):
                self.pieces[_Piece(module.label, name, fixed=digest([name, *binding.source]))] = None
        if name in bindings:
            return
        if name in _ANY_GLOBAL:
            self._follow_everything(module)
        for star in bindings.get("*", ()):
            if star.source is not None:
                self._follow_import(module, star.source._replace(name=name), attributes)

    def _follow_import(self, importer: Module, source: Import, attributes: list[str]) -> bool:
        """Queue what is taken from an import. False if that is not the user's code."""
        path = attributes if source.name is None else [source.name, *attributes]
        module = modules.find_module(source, importer, self._in_this_process)
        if module is None:
            return False
        while path:
            self.follow(module, Reference(tuple(path)))
            # The name may also be a module inside this package.
            source = source._replace(module=f"{source.module}.{path[0]}".lstrip("."))
            is_package = module.path.endswith("__init__.py")
            module = modules.find_module(source, importer, self._in_this_process) if is_package else None
            if module is None:
                return True
            path = path[1:]
        self._follow_everything(module)  # The module itself is passed on, so any of its names may be used.
        return True

    def _follow_everything(self, module: Module) -> None:
        for name in module.outline.bindings if module.outline else ():
            self.follow(module, Reference((name,)))


def _is_renamed(name: str, source: Import) -> bool:
    return name != (source.name or source.module)


def _global_names(code: CodeType, operation: str) -> Iterator[str]:
    yield from (each.argval for each in dis.get_instructions(code) if each.opname == operation)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant, operation)
