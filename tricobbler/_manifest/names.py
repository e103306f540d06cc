"""The names that a state's templates and arguments can use."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping
from typing import Any

import attrs

from tricobbler._base.conversion import shown_text
from tricobbler._base.plain import EMPTY, digest
from tricobbler._base.text import count
from tricobbler._base.values import Feedback
from tricobbler._manifest import templates
from tricobbler._manifest.access import granted
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Where

PROVIDED = ("run", "read", "glob", "rows", "zip", "enumerate")
"""The names that every template has, unless the user has given them another meaning."""

ROUND_NAMES = ("previous", "iteration")


def settings(state: StatePolicy, run_parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The state's plain values by name: its `args` over its other parameters over the run's."""
    return {**run_parameters, **state.parameters, **state.parameters.get("args", EMPTY)}


def settings_named(
    state: StatePolicy, run_parameters: Mapping[str, Any], wanted: Collection[str], inputs: Container[str]
) -> dict[str, Any]:
    """The plain values that these names stand for, where no input has the name."""
    known = settings(state, run_parameters) if wanted else EMPTY
    return {name: known[name] for name in wanted if name in known and name not in inputs}


class _FeedbackValue(dict[str, str]):
    """`output` can always be asked for, but is only listed where there is some."""

    def __missing__(self, key: str) -> str:
        if key != "output":
            raise KeyError(key)
        return ""


def feedback_values(feedback: Iterable[Feedback]) -> list[dict[str, str]]:
    """Feedback as plain data."""
    return [
        _FeedbackValue(attrs.asdict(each, filter=lambda field, value: bool(field.eq or value))) for each in feedback
    ]


def usable(state: StatePolicy, run_parameters: Mapping[str, Any], key: str = "") -> list[str]:
    """Every name that the templates under one of the state's keys may use, or those of its agent."""
    known = [*granted(state), *settings(state, run_parameters), "feedback", *PROVIDED]
    if key in ("when", "for_each"):  # The list is not split yet.
        return known
    if state.for_each is not None:
        known += ["item", "index"]
    if state.repeat is not None:
        known += ROUND_NAMES
    if key != "inputs":
        known += state.inputs or ()
    return [*known, "result"] if key in ("check", "repeat") else known


def checks_of(state: StatePolicy) -> list[tuple[str, str]]:
    """Each expression under `check`, with its message or none."""
    return [
        (each, "") if isinstance(each, str) else (each["that"], each.get("message", "")) for each in state.check or ()
    ]


def in_words(state: StatePolicy) -> dict[str, str]:
    """What a state does round its agent, for people. A key that it does not use has no text."""
    repeat = state.repeat
    return {
        "inputs": ", ".join(f"{name}: {shown_text(value, 200)}" for name, value in (state.inputs or {}).items()),
        "files": ", ".join(state.files or ()),
        "check": "; ".join(text for text, _ in checks_of(state)),
        "repeat": f"until {repeat['until']}, at most {count(repeat['max'], 'round')}" if repeat else "",
    }


def state_templates(state: StatePolicy) -> Iterator[tuple[Where, str, bool]]:
    """Each template in a state's entry: where it is, its text, and whether it is an expression."""
    for key in ("system_prompt", "user_prompt"):
        if isinstance(text := state.parameters.get(key), str):
            yield ("parameters", key), text, False
    if state.wait and "prompt" in state.wait:
        yield ("wait", "prompt"), state.wait["prompt"], False
    if isinstance(state.when, str):
        yield ("when",), state.when, True
    if isinstance(state.for_each, str):
        yield ("for_each",), state.for_each, True
    if state.repeat:
        yield ("repeat", "until"), state.repeat["until"], True
    if state.check:
        yield from ((("check", place), text, True) for place, (text, _) in enumerate(checks_of(state)))
    if state.attach or state.files or state.inputs or state.value:
        values = {"attach": state.attach, "files": state.files, "inputs": state.inputs, "value": state.value}
        yield from ((where, text, False) for where, text in texts_in(values, ()))


def names_in_value(value: Any) -> frozenset[str]:
    """Every name in a value template."""
    return templates.names_in(text for _, text in texts_in(value, ()))


def framing_names(state: StatePolicy) -> frozenset[str]:
    """The names in what a state does round each attempt of its agent: its `inputs`, `files`, `check` and `until`."""
    if not (state.inputs or state.files or state.check or state.repeat):
        return frozenset()
    in_checks = (templates.expression(text).names - {"result"} for text, _ in checks_of(state))
    return names_in_value([state.inputs, state.files]).union(*in_checks, until_names(state))


def until_names(state: StatePolicy) -> frozenset[str]:
    """The names in `repeat.until`, but for `result`."""
    return templates.expression(state.repeat["until"]).names - {"result"} if state.repeat else frozenset()


def own_names(state: StatePolicy) -> frozenset[str]:
    """The names that the state uses itself. They are its agent's arguments only if that takes them too."""
    return deciding_names(state) | framing_names(state)


def part_names(state: StatePolicy) -> list[str]:
    """`item` if the state has items, and `previous` and `iteration` if it has rounds."""
    return [*([] if state.for_each is None else ["item"]), *(() if state.repeat is None else ROUND_NAMES)]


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
    return {key: value for key, value in args.items() if key not in used and key not in own_names(state)}


def deciding_names(policy: StatePolicy) -> frozenset[str]:
    """The names in a state's `when`, `for_each` and question."""
    names = list_sources(policy) | templates.template((policy.wait or EMPTY).get("prompt", "")).names
    return names | templates.expression(policy.when).names if policy.when is not None else names


def respellings(
    respelled: Mapping[Where, tuple[str, str]],
    own: Where,
    state: StatePolicy,
    overrides: Container[str],
    sent: Collection[str],
) -> list[tuple[Where, str]]:
    """A warning for each number that stands behind one of the names that are `sent`, and is among `respelled`.

    `own` is the state's place.
    """
    if not respelled:
        return []
    places: list[Where] = [(*own, "for_each")] if "item" in sent else []
    places += [(*own, "inputs")]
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
    """The templates in an agent's definition."""
    yield from ((("command", index), text) for index, text in enumerate(definition.get("command", ())))
    yield from texts_in(definition.get("arguments"), ("arguments",))
    yield from (((key,), definition[key]) for key in ("stdin", "cwd", "model") if key in definition)


def texts_in(value: Any, where: Where) -> Iterator[tuple[Where, str]]:
    """Every string in plain data, and where it is."""
    if isinstance(value, str):
        yield where, value
    if not isinstance(value, dict | list):
        return
    for step, inner in value.items() if isinstance(value, dict) else enumerate(value):
        yield from texts_in(inner, (*where, step))
