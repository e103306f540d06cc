"""A command that is written as shell text. Values reach it only as variables, so none of them is ever parsed."""

import re
from collections.abc import Mapping
from typing import Any

from tricobbler._base.conversion import as_text
from tricobbler._base.failures import failure
from tricobbler._base.text import quote

_OBEYED = re.compile(
    r"PATH|ENV|IFS|HOME|PWD|OLDPWD|CDPATH|GLOBIGNORE|GLOBSORT|EXECIGNORE|SHELL|SHELLOPTS|SHLVL|POSIXLY_CORRECT|TMPDIR"
    r"|PROMPT_COMMAND|PS[0-4]|OPT(ARG|ERR|IND)|FUNCNAME|FUNCNEST|GROUPS|E?UID|PPID|S?RANDOM|SECONDS|LINENO|TMOUT|HISTCMD"
    r"|EPOCH\w+|DIRSTACK|PIPESTATUS|LANG|_|(BASH|LC_|LD_|DYLD_|TRICOBBLER_)\w*"
)
_LONGEST_VARIABLE = 128 * 1024 - 2
"""Linux's limit for a name and its value, in bytes."""


def command_for(text: str) -> list[str]:
    """The program and the arguments that run shell text."""
    return ["bash", "-eu", "-c", text]


def parts_named(text: str) -> list[str]:
    """Which of `item`, `previous` and `iteration` the text uses. That is how a state in a body names them."""
    return [name for name in ("item", "previous", "iteration") if re.search(rf"\$\{{?[#!]?{name}\b", text)]


def name_mistake(name: str) -> str | None:
    """Why an input cannot be a variable of this name."""
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        return f"the input {quote(name)} cannot be a shell's variable; use letters, digits and _"
    if _OBEYED.fullmatch(name):
        return f"the shell obeys the variable {name}, so no input may set it; rename the input"
    return None


def as_variables(values: Mapping[str, Any], shell_text: str) -> dict[str, str]:
    """Text as it is, and anything else as JSON. Raises AttemptFailed."""
    variables = {}
    for name, value in values.items():
        text = as_text(value)
        problem = name_mistake(name)
        if re.search("[\0\ud800-\udfff]", text):
            problem = f"the input {quote(name)} holds a NUL or broken Unicode, which no variable can; send it on stdin"
        elif len(name) + len(text.encode()) > _LONGEST_VARIABLE:
            problem = f"the input {quote(name)} is over 128 KiB, which no variable can hold; send it on stdin"
        if problem is None:
            variables[name] = text
        elif name != "item" or "item" in shell_text:  # An item comes unasked, and may be meant for stdin.
            raise failure("exception", "ValueError", problem, "prompt_issue", retryable=False)
    return variables
