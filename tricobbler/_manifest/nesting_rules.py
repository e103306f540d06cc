"""The checks of a state that has a body or repeats. Each mistake is placed inside the state's entry."""

from collections.abc import Collection, Iterator

from tricobbler._base.text import quote
from tricobbler._manifest import names
from tricobbler._manifest.levels import Surroundings
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Where

Mistakes = Iterator[tuple[Where, str]]

_FOR_AN_AGENT = ("agent_id", "agent", "value", "wait")
FOR_INNER_STATES = ("isolation", "resources", "workers", "attach", "continue_from", "files")
"""The keys that say how one attempt works, and so mean nothing for a whole instance."""
_PARAMETERS_FOR_INNER_STATES = ("system_prompt", "user_prompt", "max_tokens")


def body_mistakes(state: StatePolicy) -> Mistakes:
    """For a state with `states`."""
    written = state.to_dict().keys()
    for key in written & _FOR_AN_AGENT:
        yield (key,), f"this state has a body in place of an agent, so {key} does not apply; remove one of them"
    yield from instance_mistakes(state)


def instance_mistakes(state: StatePolicy) -> Mistakes:
    """For a state whose work is an instance, of its own body or of another file."""
    fix = "move it to the inner state that needs it"
    for key in state.to_dict().keys() & FOR_INNER_STATES:
        yield (key,), f"{key} is for one agent, and this state runs a whole workflow; {fix}"
    for key in state.parameters.keys() & _PARAMETERS_FOR_INNER_STATES:
        yield ("parameters", key), f"{key} is for one agent, and this state runs a whole workflow; {fix}"


def hiding_mistakes(state: StatePolicy, surroundings: Surroundings, run_parameters: Collection[str]) -> Mistakes:
    """The user's names that would hide `previous` or `iteration`, in a state that repeats or lies in one that does."""
    origin = surroundings.given.get("iteration")
    is_in_a_round = origin is not None and origin.kind == "iteration"
    if state.repeat is None and not is_in_a_round:
        return
    for name in names.ROUND_NAMES:
        what = f"the name {quote(name)} would hide the round's own"
        places: dict[Where, Collection[str]] = {
            ("depends_on", name): state.depends_on,
            ("inputs", name): state.inputs or (),
            ("parameters", name): state.parameters,
            ("parameters", "args", name): state.parameters.get("args", ()),
            ("name",): [state.name] if is_in_a_round else (),
        }
        for where, taken in places.items():
            # `inputs: {previous: "{{ previous }}"}` only hands the round's own on.
            is_handed_on = where[0] == "inputs" and str((state.inputs or {}).get(name)).strip("{} ") == name
            if name in taken and not is_handed_on:
                yield where, f"{what}; rename it"
        if state.repeat is not None and (name in run_parameters or name in surroundings.settings):
            yield ("repeat",), f"the parameter {quote(name)} would hide the round's own; rename the parameter"
