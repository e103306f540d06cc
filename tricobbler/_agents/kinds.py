"""The kinds of agent that a manifest can name with `type`."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tricobbler._agents import command, function, mcp_tool, workflow
from tricobbler._agents.acp import agent as acp
from tricobbler._agents.base import BaseAgent
from tricobbler._agents.chat import agent as chat

KINDS: dict[str, Callable[[str, Mapping[str, Any], Path], BaseAgent]] = {
    "function": function.from_manifest,
    "command": command.from_manifest,
    "chat": chat.from_manifest,
    "mcp": mcp_tool.from_manifest,
    "workflow": workflow.from_manifest,
    "acp": acp.from_manifest,
}
"""Each makes an agent from its id, its keys but `type`, and the manifest's folder."""
