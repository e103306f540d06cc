"""The names that a state's templates and arguments can use."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs

from tricobbler._base.plain import EMPTY, digest, thaw
from tricobbler._base.values import Feedback
from tricobbler._manifest import templates
from tricobbler._manifest.access import granted
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Where


def settings(state: StatePolicy, run_parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The state's plain values by name: its `args` over its other parameters over the run's."""
    return {**run_parameters, **state.parameters, **state.parameters.get("args", EMPTY)}


def settings_named(
    state: StatePolicy, run_parameters: Mapping[str, Any], wanted: Collection[str], inputs: Container[str]
) -> dict[str, Any]:
    """The plain values that these names stand for, where no input has the name."""
    known = settings(state, run_parameters) if wanted else EMPTY
    return {name: known[name] for name in wanted if name in known and name not in inputs}


def plain_values(
    state: StatePolicy, run_parameters: Mapping[str, Any], feedback: Iterable[Feedback], wanted: Iterable[str]
) -> dict[str, Any]:
    """Copies of what these names mean in a template, where they mean a setting or the feedback."""
    known = {"feedback": [attrs.asdict(each) for each in feedback]} | settings(state, run_parameters)
    return {name: thaw(known[name]) for name in wanted if name in known}


def usable(state: StatePolicy, run_parameters: Mapping[str, Any]) -> list[str]:
    """Every name that the templates of the state's agent may use. `item`, where there is one, is the last."""
    return [*granted(state), *settings(state, run_parameters), "feedback", *item_name(state)]


def item_name(state: StatePolicy) -> list[str]:
    """`item`, if the state has items."""
    return [] if state.for_each is None else ["item"]


def parameter_digest(state: StatePolicy, run_parameters: Mapping[str, Any], key: str) -> str:
    """What a basis holds of the parameter under `key`. One that is absent differs from every value."""
    known = settings(state, run_parameters)
    return digest((known[key],) if key in known else ())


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


def respellings(
    respelled: Mapping[Where, tuple[str, str]],
    states: Sequence[StatePolicy],
    state: StatePolicy,
    overrides: Container[str],
    sent: Collection[str],
) -> list[tuple[Where, str]]:
    """A warning for each number that stands behind one of the names that are `sent`, and is among `respelled`."""
    if not respelled:
        return []
    own: Where = ("states", next(index for index, each in enumerate(states) if each.name == state.name))
    places: list[Where] = [(*own, "for_each")] if "item" in sent else []
    for name in {*sent, *(list_sources(state) if "item" in sent else ())} - granted(state).keys():
        if name in state.parameters.get("args", ()):
            places.append((*own, "parameters", "args", name))
        elif name in state.parameters:
            places.append((*own, "parameters", name))
        elif name not in overrides:
            places.append(("master", "parameters", name))
    return [
        (where, f"YAML reads {written} as a number, so the command gets {read}; if it is text, put it in quotes")
        for where, (written, read) in respelled.items()
        if any(where[: len(place)] == place for place in places)
    ]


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
