"""The names that a state's templates and arguments can use."""

from collections.abc import Container, Iterable, Iterator, Mapping
from typing import Any

import attrs

from tricobbler._base.plain import EMPTY, thaw
from tricobbler._base.values import Feedback
from tricobbler._manifest import templates
from tricobbler._manifest.policies import Dependency, StatePolicy
from tricobbler._manifest.problems import Where


def granted(state: StatePolicy) -> Mapping[str, Dependency]:
    """The dependencies whose contents the state gets. Under `none` and `logs` they only order the work."""
    return state.depends_on if state.accessibility in ("explicit", "all") else EMPTY


def settings(state: StatePolicy, run_parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The state's plain values by name: its `args` over its other parameters over the run's."""
    return {**run_parameters, **state.parameters, **state.parameters.get("args", EMPTY)}


def plain_values(
    state: StatePolicy, run_parameters: Mapping[str, Any], feedback: Iterable[Feedback], wanted: Iterable[str]
) -> dict[str, Any]:
    """Copies of what these names mean in a template, where they mean a setting or the feedback."""
    known = {"feedback": [attrs.asdict(each) for each in feedback]} | settings(state, run_parameters)
    return {name: thaw(known[name]) for name in wanted if name in known}


def names(state: StatePolicy, run_parameters: Mapping[str, Any]) -> list[str]:
    """Every name that the templates of the state's agent may use."""
    return [*granted(state), *settings(state, run_parameters), "feedback", *["item"] * (state.for_each is not None)]


def list_sources(state: StatePolicy) -> frozenset[str]:
    """The names that `for_each` takes its list from."""
    return templates.expression(state.for_each).names if isinstance(state.for_each, str) else frozenset()


def unused_args(state: StatePolicy, used: Container[str]) -> dict[str, Any]:
    """The `args` that no template or expression takes. They are sent like inputs, so that none is ignored."""
    args = state.parameters.get("args", EMPTY)
    return {key: value for key, value in args.items() if key not in used and key not in deciding_names(state)}


def deciding_names(policy: StatePolicy) -> frozenset[str]:
    """The names in a state's `when`, `for_each` and question."""
    names = list_sources(policy) | templates.template((policy.wait or EMPTY).get("prompt", "")).names
    return names | templates.expression(policy.when).names if policy.when is not None else names


def agent_templates(definition: Mapping[str, Any]) -> Iterator[tuple[Where, str]]:
    """The templates in an agent's or a server's definition."""
    yield from ((("command", index), text) for index, text in enumerate(definition.get("command", ())))
    yield from texts_in(definition.get("arguments"), ("arguments",))


def texts_in(value: Any, where: Where) -> Iterator[tuple[Where, str]]:
    """Every string in plain data, and where it is."""
    if isinstance(value, str):
        yield where, value
    for step, inner in (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    ):
        yield from texts_in(inner, (*where, step))
