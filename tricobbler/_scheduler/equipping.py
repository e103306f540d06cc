"""From a state's `resources.tools` to its tools, with the checks that can be made before a server starts."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any

from tricobbler._agents.base import program_mistakes
from tricobbler._base.plain import digest
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import quote, suggest
from tricobbler._manifest import variables
from tricobbler._manifest.manifest import Manifest
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Problems, Where
from tricobbler._runtime.calling import Function
from tricobbler._runtime.user_code import CodeNotFound, load_function, source_digest
from tricobbler._tools import context_tools, servers
from tricobbler._tools.signatures import Signature
from tricobbler._tools.toolbox import RESERVED_NAMES, Equipment, PythonTool, ServerTools, model_name


class Equipper:
    """Resolves each tool and checks each server once, however many states name it."""

    def __init__(
        self,
        manifest: Manifest,
        parameters: Mapping[str, Any],
        given: Mapping[str, Callable[..., Any]],
        secrets: Secrets,
        problems: Problems,
    ) -> None:
        self._manifest, self._parameters, self._given = manifest, parameters, given
        self._secrets, self._problems = secrets, problems
        self._python: dict[str, PythonTool] = {}
        self._checked_servers: set[str] = set()

    def equip(self, where: Where, policy: StatePolicy) -> tuple[Equipment, str]:
        """The state's tools, and a digest of their names and sources."""
        python: dict[str, PythonTool] = {}
        outside = []
        for index, reference in enumerate(policy.resources.get("tools", ())):
            server, _, tool = reference.partition(".")
            try:
                if reference not in self._given and ":" not in reference and server in self._manifest.mcp_servers:
                    self.check_server(server)
                    outside.append(ServerTools(server, tool or None))
                    continue
                found = self._python[reference] = self._python.get(reference) or self._python_tool(reference)
                name = found.signature.spec.name
                if name in RESERVED_NAMES or python.setdefault(name, found) is not found:
                    raise ValueError(f"this state already has a tool named {quote(name)}; rename the function")
            except (CodeNotFound, ValueError) as error:
                self._problems.add((*where, "resources", "tools", index), str(error))
        sources = {name: source_digest(each.function.callable) for name, each in python.items()}
        return Equipment(list(python.values()), outside), digest(
            [sources, {(each.server, each.tool) for each in outside}]
        )

    def _python_tool(self, reference: str) -> PythonTool:
        if reference in self._given:
            function = self._given[reference]
        elif ":" in reference:
            function = load_function(reference, self._manifest._folder)
        elif reference in context_tools.RIGHTS:
            raise ValueError(
                f"{reference} is built in, and is offered as accessibility allows; remove it from this list"
            )
        else:
            fix = "write file.py:name, name one of mcp_servers, or pass it in Scheduler(tools=[...])"
            fix = suggest(reference.partition(".")[0], [*self._given, *self._manifest.mcp_servers], fix)
            raise ValueError(f"there is no tool {quote(reference)}; {fix}")
        if not callable(function):
            raise ValueError(f"the tool {quote(reference)} is a {type(function).__name__}; name a function")
        return PythonTool(Function.of(function), Signature(function, model_name(reference.rpartition(":")[2])))

    def check_server(self, name: str) -> None:
        """Note what a server lacks on this machine. Its tools are only known once it has started."""
        if name in self._checked_servers:
            return
        self._checked_servers.add(name)
        definition = self._manifest.mcp_servers[name]
        variables.declare_secrets(definition, self._secrets)
        mistakes = list(variables.unusable(definition))
        if "command" in definition:
            try:
                command = servers.command_of(definition, self._parameters)
                mistakes += program_mistakes({**definition, "command": command}, self._manifest._folder)
            except ValueError as error:
                mistakes.append((("command",), str(error)))
        for where, message in mistakes:
            self._problems.add(("mcp_servers", name, *where), message)
        importlib.import_module("mcp")  # Now, as a second on the loop would count against deadlines.
