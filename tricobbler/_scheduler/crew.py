"""`Crew`: one manifest's agents, tools and servers, loaded and checked once for all of its states and bodies."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from tricobbler._agents.base import BaseAgent, Setup, kind_of
from tricobbler._agents.kinds import KINDS
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import nearest, quote
from tricobbler._code import loading
from tricobbler._code.reach import definition_of
from tricobbler._manifest import traps
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest, agents_of, folder_of, problems_of, top_of
from tricobbler._manifest.policies import has_agent
from tricobbler._manifest.problems import Where
from tricobbler._scheduler.tool_lookup import ToolLookup

Functions = Mapping[str, Callable[..., Any]]
_Key = tuple[str, Where]
"""An agent's id, and the place of its definition. One that was given in Python has none."""


class Crew:
    """What goes wrong is noted in `problems`. `parameters` are the run's or, for another file, stand-ins."""

    def __init__(
        self,
        manifest: Manifest,
        given: Mapping[str, BaseAgent],
        tools: Functions,
        parameters: Mapping[str, Any],
        secrets: Secrets,
        is_offline: bool,
    ) -> None:
        self.manifest = manifest
        self.folder = folder_of(manifest)
        self.problems = problems_of(manifest)
        self.placed_warnings = problems_of(manifest)
        for where, message in traps.warnings(manifest, parameters):
            self.placed_warnings.note(where, message)
        self.tools = ToolLookup(manifest, parameters, tools, secrets, self.problems)
        self._given = given
        self._is_offline = is_offline
        self._secrets = secrets
        self._loaded: dict[_Key, BaseAgent | None] = {}
        self._not_loaded: set[str] = set()
        loading.forget_edited(self.folder)
        levels = list(top_of(manifest).walk())
        self._keys = {level: self._load_agents(level) for level in levels}
        self.tools.load_all(levels)  # All of the user's files come first, since importing one may set variables.
        secrets.add_environment()
        self._setups = {key: self._set_up(key, agent) for key, agent in self._loaded.items() if agent}
        # Now, since another file's code may take the names of this one's modules.
        self.tools.define_all(levels)
        self._refuse_misspelt_overrides()

    def agents(self, level: Level) -> dict[str, BaseAgent | None]:
        """Every agent that a level uses and that is known, by id. One whose code cannot be loaded is None."""
        return {agent_id: self._loaded[key] for agent_id, key in self._keys[level].items()}

    def known(self, level: Level) -> list[str]:
        """The ids that a level could use."""
        return [*self._given, *agents_of(self.manifest, level)]

    def setup(self, level: Level, agent_id: str) -> Setup:
        """What an agent found when it was set up."""
        return self._setups[self._keys[level][agent_id]]

    def place_of(self, level: Level, agent_id: str) -> Where:
        """Where to report a mistake in an agent."""
        return self._keys[level][agent_id][1] or self._first_use_of(agent_id)

    @property
    def symbols(self) -> dict[str, Mapping[str, str]]:
        """The names inside each digest of code in a fingerprint."""
        return {
            key: names for setup in self._setups.values() for key, names in setup.symbols.items()
        } | self.tools.symbols

    def warnings(self) -> Iterator[str]:
        """All that is likely, but not surely, a mistake."""
        for setup in self._setups.values():
            yield from setup.warnings
        yield from self.tools.warnings
        yield from self.placed_warnings.lines()

    def _load_agents(self, level: Level) -> dict[str, _Key]:
        used: dict[str, None] = {}
        for policy in level.states.values():
            if has_agent(policy):
                used[policy.agent_id] = None
            if policy.workers:
                used.update(dict.fromkeys(policy.workers["agents"]))
        defined = agents_of(self.manifest, level)
        keys: dict[str, _Key] = {}
        wanted = deque(used)
        while wanted:
            agent_id = wanted.popleft()
            if agent_id in self._given:
                keys[agent_id] = agent_id, ()
                self._loaded[agent_id, ()] = self._given[agent_id]
            elif agent_id in defined:
                place, definition = defined[agent_id]
                keys[agent_id] = agent_id, place
                if (agent_id, place) not in self._loaded:
                    self._loaded[agent_id, place] = self._load(agent_id, place, definition)
            else:
                continue
            agent = self._loaded[keys[agent_id]]
            if agent and (stand_in := kind_of(agent).stand_in) and stand_in not in used:
                used[stand_in] = None
                wanted.append(stand_in)
        return keys

    def _load(self, agent_id: str, place: Where, definition: Mapping[str, Any]) -> BaseAgent | None:
        keys = dict(definition)
        try:
            return KINDS[keys.pop("type")](agent_id, keys, self.folder)
        except loading.CodeNotFound as error:
            if str(error) not in self._not_loaded:  # One broken file is one problem, however many agents it holds.
                self._not_loaded.add(str(error))
                self.problems.add((*place, "function"), str(error))
            return None

    def _set_up(self, key: _Key, agent: BaseAgent) -> Setup:
        agent_id, place = key
        setup = kind_of(agent).set_up(agent_id, self.folder, self._secrets)
        for inner, message in (*setup.mistakes, *(() if self._is_offline else setup.needs_to_ask)):
            self.problems.add((*place, *inner) if place else self._first_use_of(agent_id), message)
        if agent.describe is None:
            return setup
        described = definition_of(loading.Referenced(agent.describe)).whole
        return attrs.evolve(
            setup,
            fingerprint={**setup.fingerprint, "describe": described.digest},
            symbols={**setup.symbols, described.digest: described.symbols},
        )

    def _first_use_of(self, agent_id: str) -> Where:
        for level in self._keys:
            for where, policy in level.placed:
                if has_agent(policy) and policy.agent_id == agent_id:
                    return *where, "agent_id"
                if policy.workers and agent_id in policy.workers["agents"]:
                    return *where, "workers", "agents", policy.workers["agents"].index(agent_id)
        return ()

    def _refuse_misspelt_overrides(self) -> None:
        """A misspelt override would let the manifest's agent run in its place."""
        defined, used = self.manifest.agents.keys(), {agent_id for agent_id, _ in self._loaded}
        overridable = (defined & used) - self._given.keys()
        for name in self._given.keys() - used - defined:
            if guess := nearest(name, overridable, 0.8):
                self.problems.add(("agents", guess), f"the Scheduler was given {quote(name)}; did you mean {guess!r}?")
