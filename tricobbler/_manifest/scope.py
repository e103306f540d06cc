"""The names that a state's templates and arguments can use."""

from collections.abc import Iterator, Mapping
from typing import Any

from tricobbler._base.plain import EMPTY
from tricobbler._manifest import templates
from tricobbler._manifest.policies import Dependency, StatePolicy
from tricobbler._manifest.problems import Where


def granted(state: StatePolicy) -> Mapping[str, Dependency]:
    """The dependencies whose contents the state gets. Under `none` and `logs` they only order the work."""
    return state.depends_on if state.accessibility in ("explicit", "all") else EMPTY


def settings(state: StatePolicy, run_parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The state's plain values by name: its `args` over its other parameters over the run's."""
    return {**run_parameters, **state.parameters, **state.parameters.get("args", EMPTY)}


def names(state: StatePolicy, run_parameters: Mapping[str, Any]) -> list[str]:
    """Every name that the templates of the state's agent may use."""
    return [*granted(state), *settings(state, run_parameters), "feedback", *["item"] * (state.for_each is not None)]


def list_sources(state: StatePolicy) -> frozenset[str]:
    """The names that `for_each` takes its list from."""
    return templates.expression(state.for_each).names if isinstance(state.for_each, str) else frozenset()


def agent_templates(definition: Mapping[str, Any]) -> Iterator[tuple[Where, str]]:
    """The templates in an agent's or a server's definition."""
    yield from ((("command", index), text) for index, text in enumerate(definition.get("command", ())))
    for name, value in definition.get("arguments", EMPTY).items():
        if isinstance(value, str):
            yield ("arguments", name), value
