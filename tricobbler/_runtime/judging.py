"""True and false, for `when`, `check` and `until`."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from tricobbler._base.failures import failure
from tricobbler._base.text import YES_OR_NO
from tricobbler._manifest import names, templates
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.template_errors import TemplateError
from tricobbler._runtime.namespace import Namespace

_WHOLE_NAME = re.compile(r"(\w+)(?:\s*\|\s*\w+|\.\w+\(\))*")
"""A name by itself, or only tidied, as in `answer | trim`."""


def is_true(
    key: str, source: str, namespace: Namespace, is_free_text: Callable[[str], bool], own: Mapping[str, Any]
) -> bool:
    """The truth of the expression under `key`. `is_free_text` says whether a name stands for someone's own words."""
    value = namespace.render(templates.expression(source), own)
    # Any text is true to Python, but "no" was meant as the opposite, and so may anything a person or a model says.
    if isinstance(value, str) and value.strip():
        whole = _WHOLE_NAME.fullmatch(source.strip("{} "))
        is_free = whole is not None and is_free_text(whole[1])
        if not YES_OR_NO.get(value.strip(" \t\r\n.!*_`\"'").lower(), not is_free):
            fix = "give a wait state schema: {type: boolean}, or a model such a return_type"
            fix = fix if is_free else "have it return a boolean"
            message = f"{key} needs true or false, and got text that may mean no; compare the text, or {fix}"
            raise failure("exception", "TypeError", message, "prompt_issue")
    return bool(value)


def failed_checks(policy: StatePolicy, result: Any, namespace: Namespace, is_from_model: bool) -> str | None:
    """Why a result fails the state's `check`, if it does. It blocks."""
    failed = []
    for source, message in names.checks_of(policy):
        try:
            if not is_true(
                "check", source, namespace, lambda name: is_from_model and name == "result", {"result": result}
            ):
                failed.append(message or f"the check `{source}` is false")
        except TemplateError as error:
            failed.append(f"the check `{source}` cannot be made of this result: {error}")
    return "; ".join(failed) or None
