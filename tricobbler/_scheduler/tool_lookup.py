"""From a state's `resources` to its tools and skills, with the checks that can be made before a server starts."""

import importlib
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tricobbler._agents.base import program_mistakes
from tricobbler._base.plain import digest
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import quote, suggest
from tricobbler._code.loading import CodeNotFound, Referenced, load_function
from tricobbler._code.reach import definition_of
from tricobbler._isolation.function import Function
from tricobbler._manifest import variables
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest, folder_of
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Problems, Where
from tricobbler._tools import context_tools, server_settings, skills
from tricobbler._tools.signatures import Signature
from tricobbler._tools.toolbox import RESERVED_NAMES, Equipment, PythonTool, ServerTools, model_name


class ToolLookup:
    """Finds each tool and checks each server once, however many states name it."""

    def __init__(
        self,
        manifest: Manifest,
        parameters: Mapping[str, Any],
        given: Mapping[str, Callable[..., Any]],
        secrets: Secrets,
        problems: Problems,
    ) -> None:
        self.symbols: dict[str, Mapping[str, str]] = {}
        self.warnings: dict[str, None] = {}
        self._manifest = manifest
        self._parameters = parameters
        self._given = given
        self._secrets = secrets
        self._problems = problems
        self._python: dict[str, tuple[Referenced, PythonTool]] = {}
        self._not_loaded: dict[str, Exception] = {}
        self._facets: dict[tuple[str, ...], dict[str, str]] = {}
        self._servers: dict[str, Any] = {}
        self._skills: dict[str, list[skills.Skill]] = {}

    def load_all(self, levels: Iterable[Level]) -> None:
        """Import the files of all tools. What goes wrong is noted when a state is equipped."""
        for policy in (policy for level in levels for policy in level.states.values()):
            for reference in policy.resources.get("tools", ()):
                if ":" in reference and reference not in self._not_loaded:
                    try:
                        self._python_tool(reference)
                    except (CodeNotFound, ValueError) as error:
                        self._not_loaded[reference] = error

    def define_all(self, levels: Iterable[Level]) -> None:
        """Work out the definitions of all states' tools."""
        for level in levels:
            for where, policy in level.placed:
                if policy.resources:
                    self.equip(where, policy)

    def equip(self, where: Where, policy: StatePolicy) -> tuple[Equipment, dict[str, str]]:
        """The state's tools, and the facets that they add to its fingerprint."""
        python: dict[str, str] = {}
        outside = []
        for index, reference in enumerate(policy.resources.get("tools", ())):
            server, _, tool = reference.partition(".")
            if reference not in self._given and ":" not in reference and server in self._manifest.mcp_servers:
                self._settings_of(server)
                outside.append(ServerTools(server, tool or None))
                continue
            try:
                name = self._python_tool(reference).signature.spec.name
                is_taken = name in RESERVED_NAMES or (name == skills.TOOL and "skills" in policy.resources)
                if is_taken or python.setdefault(name, reference) != reference:
                    raise ValueError(f"this state already has a tool named {quote(name)}; rename the function")
            except (CodeNotFound, ValueError) as error:
                self._problems.add((*where, "resources", "tools", index), str(error))
        facets = dict(self._python_facets(tuple(python[name] for name in sorted(python))))
        if outside:
            facets["server_tools"] = digest({(each.server, each.tool) for each in outside})
        if own_skills := self._skills_of(where, policy):
            facets["skills"] = skills.facet(own_skills)
        return Equipment([self._python_tool(reference) for reference in python.values()], outside, own_skills), facets

    def _skills_of(self, where: Where, policy: StatePolicy) -> list[skills.Skill]:
        named: dict[str, skills.Skill] = {}
        for index, folder in enumerate(policy.resources.get("skills", ())):
            try:
                if folder not in self._skills:
                    self._skills[folder] = skills.find(folder_of(self._manifest) / os.path.expanduser(folder), folder)
                for skill in self._skills[folder]:
                    if named.setdefault(skill.name, skill) != skill:
                        raise skills.BadSkill(f"this state already has a skill named {quote(skill.name)}; rename one")
            except skills.BadSkill as error:
                self._problems.add((*where, "resources", "skills", index), str(error))
        return list(named.values())

    def _python_facets(self, references: tuple[str, ...]) -> dict[str, str]:
        if references and references not in self._facets:
            definition = definition_of(*(self._python[reference][0] for reference in references))
            self.symbols |= definition.symbols
            self.warnings |= dict.fromkeys(definition.warnings)
            # A docstring is no part of the code, but a model is shown it.
            specs = [self._python_tool(reference).signature.spec for reference in references]
            shown = digest([[spec.name, spec.description, _descriptions_in(spec.schema)] for spec in specs])
            self._facets[references] = definition.facets("tools", "tool_helpers") | {"tool_texts": shown}
        return self._facets.get(references, {})

    def _python_tool(self, reference: str) -> PythonTool:
        if reference in self._not_loaded:
            raise self._not_loaded[reference]
        if reference not in self._python:
            found = self._find(reference)
            if not callable(found.function):
                raise ValueError(f"the tool {quote(reference)} is a {type(found.function).__name__}; name a function")
            signature = Signature(found.function, model_name(reference.rpartition(":")[2]))
            self._python[reference] = found, PythonTool(Function.of(found.function, drains=True), signature)
        return self._python[reference][1]

    def _find(self, reference: str) -> Referenced:
        if reference in self._given:
            return Referenced(self._given[reference])
        if ":" in reference:
            return load_function(reference, folder_of(self._manifest))
        if reference in context_tools.RIGHTS:
            raise ValueError(
                f"{reference} is built in, and is offered as accessibility allows; remove it from this list"
            )
        fix = "write file.py:name, name one of mcp_servers, or pass it in Scheduler(tools=[...])"
        fix = suggest(reference.partition(".")[0], [*self._given, *self._manifest.mcp_servers], fix)
        raise ValueError(f"there is no tool {quote(reference)}; {fix}")

    def servers_digest(self, names: Iterable[str]) -> str:
        """A digest of these servers as they are configured."""
        return digest({name: self._settings_of(name) for name in names})

    def _settings_of(self, name: str) -> Any:
        """What a server lacks on this machine is noted on the way. Its tools are only known once it has started."""
        if name not in self._servers:
            self._servers[name] = self._check_server(name)
        return self._servers[name]

    def _check_server(self, name: str) -> Any:
        definition = self._manifest.mcp_servers[name]
        variables.declare_secrets(definition, self._secrets)
        mistakes = list(variables.unusable(definition, folder_of(self._manifest)))
        settings = None
        try:
            settings = server_settings.as_configured(definition, self._parameters)
            if "command" in definition and not settings["command"][0].startswith("<"):  # That is a stand-in.
                mistakes += program_mistakes({**definition, "command": settings["command"]}, folder_of(self._manifest))
        except ValueError as error:
            mistakes.append((("command",), str(error)))
        for where, message in mistakes:
            self._problems.add(("mcp_servers", name, *where), message)
        importlib.import_module(
            "tricobbler._tools.server_session"
        )  # Now, as a second on the loop would count against deadlines.
        return settings


def _descriptions_in(schema: Any) -> list[str]:
    """Only the prose of a schema. The rest is the code's, and its spelling depends on pydantic's version."""
    if isinstance(schema, list):
        return [text for each in schema for text in _descriptions_in(each)]
    if not isinstance(schema, dict):
        return []
    own = [schema["description"]] if isinstance(schema.get("description"), str) else []
    return own + _descriptions_in(list(schema.values()))
