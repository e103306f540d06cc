"""The installed modules that a function will import in a new process, as far as that can be told beforehand."""

import dis
import functools
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from tricobbler._code import modules, places
from tricobbler._code.contents import names_in_code
from tricobbler._code.reach import closure_of

_SETS_THE_SCENE = re.compile(r"environ\[[^]]*\]\s*=|environ\.(setdefault|update)|putenv|load_dotenv|sys\.path\.")


def installed_imports(function: Any, is_for_another_machine: bool) -> tuple[str, ...]:
    """Their names. There are none if the user's code may first set what an import reads, such as a variable.

    What the top of a module sets is set in this process already, and so matters only for another machine.
    """
    found: dict[str, None] = {}
    pending, seen = [function], {}
    while pending:
        if id(value := pending.pop()) in seen:
            continue
        seen[id(value)] = value
        if type(value) is FunctionType and not places.is_installed(value.__code__.co_filename):
            names = set(names_in_code(value.__code__))
            imported = list(_imported_in(value.__code__))
            if imported and (names & {"environ", "putenv", "load_dotenv"} or names >= {"sys", "path"}):
                return ()
            found |= dict.fromkeys(name for name in imported if not places.own_file_of(sys.modules.get(name)))
            pending += [*closure_of(value), *(value.__globals__[name] for name in names & value.__globals__.keys())]
            if value.__module__ != "__main__" and "<" not in value.__qualname__:  # It travels by its name.
                pending.append(sys.modules.get(value.__module__))
        elif issubclass(type(value), ModuleType) and places.own_file_of(value):
            source = modules.module_of(places.namespace_of(value))
            if is_for_another_machine and source is not None and _SETS_THE_SCENE.search(source.text):
                return ()
            pending += (each for name, each in places.namespace_of(value).items() if not name.startswith("__"))
        elif issubclass(type(value), ModuleType):
            found[str(places.namespace_of(value).get("__name__"))] = None
        else:
            pending += _behind(value)
    return tuple(sorted(name for name in found if _is_worth_loading(name)))


def _behind(value: Any) -> list[Any]:
    """The code that must be there for a value to be unpickled or called."""
    if type(value) is functools.partial:
        return [value.func, *value.args, *value.keywords.values()]
    if type(value) is MethodType:
        return [value.__func__, value.__self__]
    if not issubclass(type(value), type | FunctionType):
        return [type(value)]
    home = sys.modules.get(value.__module__)
    is_own = value.__module__ == "__main__" or places.own_file_of(home)
    members = list(vars(value).values()) if is_own else []
    return members if value.__module__ == "__main__" or "<" in value.__qualname__ else [home, *members]


def _imported_in(code: CodeType) -> Iterator[str]:
    steps = list(dis.get_instructions(code))
    for level, wanted, step in zip(steps, steps[1:], steps[2:]):
        if step.opname == "IMPORT_NAME" and not level.argval:
            yield step.argval
            yield from (f"{step.argval}.{name}" for name in wanted.argval or ())  # Any of them may be a module.
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imported_in(constant)


def _is_worth_loading(name: str) -> bool:
    top = name.partition(".")[0]
    return top not in sys.stdlib_module_names and top not in ("tricobbler", "anyio", "attr", "attrs", "__main__")
