"""Working out what a state leaves to run time: its condition, its list and its question."""

from collections import Counter
from collections.abc import ItemsView, KeysView, Mapping, Sequence, ValuesView
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._base.failures import failure
from tricobbler._base.plain import digest, thaw
from tricobbler._base.values import Feedback
from tricobbler._manifest import names, templates
from tricobbler._runtime import judging
from tricobbler._runtime.files import Files, Reader
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.namespace import Namespace
from tricobbler._runtime.view import input_sources, with_output
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store.folder import RunFolder


@attrs.define
class Evaluation:
    """`keys` has a key for each of `items` that depends on its value and not on its position."""

    go: bool = True
    items: Sequence[Any] = ()
    keys: list[str] | None = None
    question: str = ""


def evaluate(
    workflow: Workflow, name: str, folder: RunFolder, files: Files, feedback: Sequence[Feedback], reader: Reader
) -> Evaluation:
    """Loads inputs and files, and renders, so call it in a thread."""
    policy = workflow.steps[name].policy
    namespace = Namespace(
        inputs=[Inputs(folder, policy.depends_on, input_sources(folder.history, policy), {})],
        settings=names.settings(policy, workflow.parameters),
        feedback=[with_output(folder, policy, each) for each in feedback],
        files=files,
        run_id=folder.path.name,
        note=reader.note,
        warn=reader.warn,
    )

    def is_free_text(argument: str) -> bool:
        return argument in policy.depends_on and any(map(workflow.gives_free_text, policy.depends_on[argument].states))

    if policy.when is not None and not judging.is_true("when", policy.when, namespace, is_free_text, {}):
        return Evaluation(go=False)
    if policy.wait is not None:
        prompt = policy.wait.get("prompt")
        return Evaluation(question=policy.description if prompt is None else namespace.text(prompt))
    if policy.for_each is None:
        return Evaluation()
    written = policy.for_each
    listed = namespace.render(templates.expression(written)) if isinstance(written, str) else thaw(written)
    items = _as_list(listed)
    seen: Counter[str] = Counter()
    keys = []
    for key in map(digest, items):
        keys.append(f"{key}#{seen[key]}" if seen[key] else key)
        seen[key] += 1
    return Evaluation(items=items, keys=keys)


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
