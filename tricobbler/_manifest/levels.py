"""A manifest's levels: its own states, and those of each body, with the names that reach them from outside."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, Literal, NamedTuple

import attrs

from tricobbler._base.plain import EMPTY
from tricobbler._manifest import access
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Where

_OUR_PARAMETERS = ("args", "return_type", "system_prompt", "user_prompt", "max_tokens", "keep_turns")


class Origin(NamedTuple):
    """What a given name stands for. At `depth` 0 it is the enclosing state's, at 1 that of the state round that."""

    kind: Literal["dependency", "input", "previous", "item", "index", "iteration", "parameter"]
    depth: int = 0
    is_withheld: bool = False
    """Whether the accessibility of a state on the way keeps it out."""

    @property
    def is_contents(self) -> bool:
        """Whether it comes from results, and so needs the right to contents."""
        return self.kind in ("dependency", "input", "previous")


@attrs.frozen
class Surroundings:
    """What the enclosing states have. A name is in at most one of the two, since the nearest wins."""

    given: Mapping[str, Origin] = EMPTY
    """The values that are only known when an instance is entered."""
    settings: Mapping[str, Any] = EMPTY

    def inside(self, state: StatePolicy, run_parameters: Collection[str]) -> "Surroundings":
        """The surroundings of this state's body."""
        keeps_contents_out = not access.has_right(state, "contents")
        own_settings = {key: value for key, value in state.parameters.items() if key not in _OUR_PARAMETERS}
        own_settings |= state.parameters.get("args", EMPTY)
        given = {
            name: Origin(kind, depth + 1, is_withheld or (keeps_contents_out and self.given[name].is_contents))
            for name, (kind, depth, is_withheld) in self.given.items()
            if name not in own_settings
        }
        settings = {**self.settings, **own_settings}
        given |= {name: Origin("dependency", 0, keeps_contents_out) for name in state.depends_on}
        if state.for_each is not None:
            given["item"] = Origin("item")
            is_taken = "index" in settings or "index" in run_parameters
            if not is_taken and given.get("index", Origin("index")).kind == "index":  # The user's own names win.
                given["index"] = Origin("index")
        if state.repeat is not None:
            given |= {"previous": Origin("previous"), "iteration": Origin("iteration")}
        given |= dict.fromkeys(state.inputs or (), Origin("input"))
        return Surroundings(given, {name: value for name, value in settings.items() if name not in given})

    def parameters(self, run_parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """The plain values that states here have, in place of the run's parameters."""
        if not self.given and not self.settings:
            return run_parameters
        return {name: value for name, value in run_parameters.items() if name not in self.given} | dict(self.settings)

    def given_to(self, state: StatePolicy) -> Mapping[str, Origin]:
        """The given names that a state's accessibility, and that of the states round it, allows."""
        if not self.given:
            return EMPTY
        has_contents = access.has_right(state, "contents")
        allowed = ((name, origin) for name, origin in self.given.items() if not origin.is_withheld)
        return {name: origin for name, origin in allowed if has_contents or not origin.is_contents}

    def known_to(self, state: StatePolicy, run_parameters: Mapping[str, Any]) -> Mapping[str, Any]:
        """For checks before a run: `parameters`, and each given name with a stand-in for its value."""
        if not self.given:
            return self.parameters(run_parameters)
        return {**self.parameters(run_parameters), **{name: f"<{name}>" for name in self.given_to(state)}}


@attrs.frozen(eq=False, slots=False)
class Level:
    """The top level, or a body. `where` is the enclosing state's place, and `states` is keyed by position."""

    where: Where
    states: Mapping[int, StatePolicy]
    graph: Graph
    output: Any
    surroundings: Surroundings
    bodies: "Mapping[str, Level]"

    @cached_property
    def placed(self) -> list[tuple[Where, StatePolicy]]:
        """Each of its own states, with its place in the manifest."""
        return [((*self.where, "states", index), state) for index, state in self.states.items()]

    def walk(self) -> "Iterator[Level]":
        """This level, and every one inside it."""
        yield self
        for body in self.bodies.values():
            yield from body.walk()
