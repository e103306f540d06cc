"""Working out what a state leaves to run time: its condition, its list, its question and whether a loop ends."""

from collections import Counter
from collections.abc import Callable, ItemsView, KeysView, Mapping, Sequence, ValuesView
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._base.failures import failure
from tricobbler._base.plain import digest, thaw
from tricobbler._base.values import Feedback
from tricobbler._manifest import access, names, templates
from tricobbler._manifest.policies import StatePolicy
from tricobbler._plan.messages import Evaluate
from tricobbler._runtime import judging
from tricobbler._runtime.files import Reader
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.namespace import Namespace
from tricobbler._runtime.services import Scope
from tricobbler._runtime.view import input_sources, with_output
from tricobbler._scheduler.steps import Body, Step
from tricobbler._store.folder import RunFolder


@attrs.define
class Evaluation:
    """`keys` has a key for each of `items` that depends on its value and not on its position."""

    go: bool = True
    items: Sequence[Any] = ()
    keys: list[str] | None = None
    question: str = ""
    file: str | None = None
    """The name of the list's copy in the run folder."""


def evaluate(
    body: Body, scope: Scope, folder: RunFolder, asked: Evaluate, items: Sequence[Any], reader: Reader
) -> Evaluation:
    """Loads inputs and files, and renders, so call it in a thread. `items` is the state's list, once it has one."""
    policy, instance = body.steps[asked.state].policy, scope.instance
    namespace = Namespace(
        inputs=[Inputs(folder, policy.depends_on, input_sources(instance, policy), {})],
        settings=names.settings(policy, scope.parameters),
        feedback=feedback_for(body.steps[asked.state], scope, folder, asked.feedback),
        given=scope.given,
        given_names=scope.surroundings.given_to(policy),
        files=scope.files,
        run_id=folder.path.name,
        note=reader.note,
        warn=reader.warn,
    )

    def is_free_text(argument: str) -> bool:
        if asked.result is not None and argument in ("result", "previous"):
            return body.gives_free_text(asked.state)
        if argument in policy.depends_on:
            return any(map(body.gives_free_text, policy.depends_on[argument].states))
        origin = namespace.given_names.get(argument)
        return origin is not None and origin.is_contents  # Whose words it holds is not known here.

    if asked.result is not None:
        return Evaluation(
            go=_until(policy, _of_round(namespace, folder, asked, items), folder, asked.result, is_free_text)
        )
    if policy.when is not None and not judging.is_true("when", policy.when, namespace, is_free_text, {}):
        return Evaluation(go=False)
    if policy.wait is not None:
        prompt = policy.wait.get("prompt")
        if policy.repeat is not None and asked.round is None:  # Each round has a question of its own.
            return Evaluation()
        if policy.repeat is not None:
            namespace = _of_round(namespace, folder, asked, items)
        return Evaluation(question=policy.description if prompt is None else namespace.text(prompt))
    if policy.for_each is None:
        return Evaluation()
    written = policy.for_each
    listed = namespace.render(templates.expression(written)) if isinstance(written, str) else thaw(written)
    values = _as_list(listed)
    seen: Counter[str] = Counter()
    keys = []
    for key in map(digest, values):
        keys.append(f"{key}#{seen[key]}" if seen[key] else key)
        seen[key] += 1
    return Evaluation(items=values, keys=keys)


def feedback_for(step: Step, scope: Scope, folder: RunFolder, told: Sequence[Feedback]) -> tuple[Feedback, ...]:
    """What a state is told: its own feedback or, for want of that, what the state round its body is told."""
    if told:
        return tuple(with_output(folder, scope.instance, step.policy, each) for each in told)
    if scope.given is None or not scope.given.feedback or not step.takes_feedback:
        return ()
    has_contents = access.has_right(step.policy, "contents")
    return tuple(each if has_contents else attrs.evolve(each, output="") for each in scope.given.feedback)


def _of_round(namespace: Namespace, folder: RunFolder, asked: Evaluate, items: Sequence[Any]) -> Namespace:
    """The namespace with what one round has."""
    previous = {"previous": folder.history.attempts[asked.previous] if asked.previous else None}
    extras = {"iteration": asked.round} | ({} if asked.item is None else {"item": items[asked.item]})
    return attrs.evolve(namespace, inputs=[Inputs(folder, {}, previous, extras), *namespace.inputs], index=asked.item)


def _until(
    policy: StatePolicy, namespace: Namespace, folder: RunFolder, result: str, is_free_text: Callable[[str], bool]
) -> bool:
    named = names.until_names(policy)
    own = {name: namespace.value(written) for name, written in (policy.inputs or {}).items() if name in named}
    own["result"] = folder.result(folder.history.attempts[result])
    return judging.is_true("until", (policy.repeat or {})["until"], namespace, is_free_text, own)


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
