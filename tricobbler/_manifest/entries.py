"""`Entry`: all that a manifest writes about one state, which is its own keys and its agent's."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import msgspec

from tricobbler._base.plain import EMPTY
from tricobbler._manifest import names
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest, agents_of
from tricobbler._manifest.policies import StatePolicy, has_agent
from tricobbler._manifest.problems import Where

Warnings = Iterator[tuple[Where, str]]


class Template(NamedTuple):
    """`where` is its place in the manifest, and `key` its place in the state or the agent that has it."""

    where: Where
    key: Where
    text: str
    is_expression: bool


class Entry(msgspec.Struct, frozen=True):
    """`agent` is the agent's definition. It is empty if the state has none, or gets it from Python."""

    where: Where
    state: StatePolicy
    agent_place: Where = ()
    agent: Mapping[str, Any] = EMPTY

    def templates(self) -> list[Template]:
        """Those of the state, and then those of its agent."""
        found = []
        for key, text, is_expression in names.state_templates(self.state):
            found.append(Template((*self.where, *key), key, text, is_expression))
        for key, text in names.agent_templates(self.agent) if self.agent else ():
            found.append(Template((*self.agent_place, *key), key, text, False))
        return found


def entries_of(manifest: Manifest, level: Level) -> Iterator[Entry]:
    """The entry of each of a level's own states."""
    agents = agents_of(manifest, level)
    for where, state in level.placed:
        if state.agent_id in agents and has_agent(state):
            yield Entry(where, state, *agents[state.agent_id])
        else:
            yield Entry(where, state)
