"""`AcpAgent`: its settings, and its checks before a run."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from tricobbler._agents.base import BaseAgent, Kind, Setup, Task, Use, checked_definition, program_mistakes
from tricobbler._agents.chat.prompted import prompted_task
from tricobbler._base.plain import digest
from tricobbler._base.secrets import Secrets, is_credential
from tricobbler._manifest import names, variables

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


class AcpAgent(BaseAgent):
    """A coding agent. The keywords are those of `type: acp` in a manifest; see docs/coding-agents.md."""

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        model: str | None = None,
        cwd: str | os.PathLike[str] | None = None,
        env: Mapping[str, str] | None = None,
        allow: Sequence[str] = ("read", "search"),
        max_repairs: int = 2,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
        requests_per_minute: float | None = None,
    ) -> None:
        keys: dict[str, Any] = {
            "type": "acp",
            "command": command,
            "model": model,
            "cwd": cwd,
            "env": env,
            "allow": allow,
            "max_repairs": max_repairs,
            "description": description,
            "max_concurrency": max_concurrency,
            "requests_per_minute": requests_per_minute,
        }
        super().__init__(_AcpKind(checked_definition("AcpAgent", keys)), id, describe)


def from_manifest(id: str, keys: Mapping[str, Any], _folder: Path) -> BaseAgent:
    """The agent for `type: acp`."""
    return AcpAgent(id=id, **keys)


class _AcpKind(Kind):
    converses = True

    def set_up(self, agent_id: str, folder: Path, secrets: Secrets) -> Setup:
        if importlib.util.find_spec("acp") is None:
            return Setup([(("type",), "a coding agent needs the protocol's types; install the extra tricobbler[acp]")])
        for module in ("tricobbler._agents.acp.work", "mcp.server.streamable_http_manager"):
            importlib.import_module(module)
        setup = super().set_up(agent_id, folder, secrets)
        return attrs.evolve(setup, needs_to_ask=list(program_mistakes(self.definition, folder)))

    def prepare(self, use: Use) -> Task:
        definition = self.definition
        env = {name: text for name, text in definition.get("env", {}).items() if not is_credential(name)}
        model = variables.expand(definition.get("model", ""))
        settings = digest([definition["command"], model, definition.get("cwd"), env, sorted(definition["allow"])])
        task = prompted_task(use, self._run, settings, [text for _, text in names.agent_templates(definition)])
        if "max_tokens" in use.policy.parameters:
            message = "a coding agent takes no max_tokens; set it in the agent's own configuration"
            task.mistakes = [*task.mistakes, (("parameters", "max_tokens"), message)]
        return task

    async def _run(self, description: str, attempt: "Attempt") -> Any:
        from tricobbler._agents.acp import work

        return await work.run(attempt, self, description)
