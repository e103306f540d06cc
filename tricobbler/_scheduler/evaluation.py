"""Working out what a state leaves to run time: its condition, its list and its question."""

import re
from collections import Counter
from collections.abc import Callable, ItemsView, KeysView, Mapping, Sequence, ValuesView
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._base.failures import failure
from tricobbler._base.plain import digest, thaw
from tricobbler._base.text import YES_OR_NO
from tricobbler._base.values import Feedback
from tricobbler._manifest import names, templates
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.inputs import Inputs

_WHOLE_INPUT = re.compile(r"(\w+)(?:\s*\|\s*\w+|\.\w+\(\))*")
"""An input by itself, or only tidied, as in `answer | trim`."""


@attrs.define
class Evaluation:
    """`keys` has a key for each of `items` that depends on its value and not on its position."""

    go: bool = True
    items: Sequence[Any] = ()
    keys: list[str] | None = None
    question: str = ""


def evaluate(
    gives_free_text: Callable[[str], bool],
    policy: StatePolicy,
    inputs: Inputs,
    parameters: Mapping[str, Any],
    feedback: Sequence[Feedback],
) -> Evaluation:
    """Loads inputs and renders, so call it in a thread."""

    def value_of(template: templates.Template) -> Any:
        used = template.names
        return template.render(names.plain_values(policy, parameters, feedback, used) | inputs.load(used))

    if policy.when is not None and not _is_true(gives_free_text, policy, value_of(templates.expression(policy.when))):
        return Evaluation(go=False)
    if policy.wait is not None:
        prompt = policy.wait.get("prompt")
        return Evaluation(question=policy.description if prompt is None else value_of(templates.template(prompt)))
    if policy.for_each is None:
        return Evaluation()
    listed = (
        value_of(templates.expression(policy.for_each)) if isinstance(policy.for_each, str) else thaw(policy.for_each)
    )
    items = _as_list(listed)
    seen: Counter[str] = Counter()
    keys = []
    for key in map(digest, items):
        keys.append(f"{key}#{seen[key]}" if seen[key] else key)
        seen[key] += 1
    return Evaluation(items=items, keys=keys)


def _is_true(gives_free_text: Callable[[str], bool], policy: StatePolicy, value: Any) -> bool:
    # Any text is true to Python, but "no" was meant as the opposite, and so may anything a person or a model says.
    if isinstance(value, str) and value.strip():
        whole = _WHOLE_INPUT.fullmatch((policy.when or "").strip("{} "))
        source = policy.depends_on.get(whole[1]) if whole else None
        is_free = source is not None and gives_free_text(source.state)
        if not YES_OR_NO.get(value.strip(" \t\r\n.!*_`\"'").lower(), not is_free):
            fix = "give a wait state schema: {type: boolean}, or a model such a return_type"
            fix = fix if is_free else "have it return a boolean"
            message = f"when needs true or false, and got text that may mean no; compare the text, or {fix}"
            raise failure("exception", "TypeError", message, "prompt_issue")
    return bool(value)


def _as_list(value: Any) -> Sequence[Any]:
    if not isinstance(value, list | tuple | range | KeysView | ValuesView | ItemsView):
        what, fix = f"a value of type {type(value).__name__}", "make it a list"
        if isinstance(value, str):
            what, fix = "a string", "split it, as in text.splitlines(), or have its state return a list"
        elif isinstance(value, Mapping):
            what, fix = "a mapping", "name the list inside it, as in plan.files, or use .keys() or .values()"
        elif value is None:
            what, fix = "None", "check what its state returns, or for an optional input write `name or []`"
        raise failure("exception", "TypeError", f"for_each needs a list, and got {what}; {fix}", "prompt_issue")
    if len(value) > limits.ITEMS:
        message = f"for_each got {len(value):,} items, and the limit is {limits.ITEMS:,}; give each attempt a batch"
        raise failure("exception", "ValueError", message, "prompt_issue")
    return list(value)
