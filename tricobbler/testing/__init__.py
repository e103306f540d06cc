"""Helpers for testing workflows and agents with no model, key or network."""

from tricobbler.testing._run_agent import run_agent
from tricobbler.testing._script import Reply, ToolCall
from tricobbler.testing._scripted_chat import ScriptedChat

__all__ = ["Reply", "ScriptedChat", "ToolCall", "run_agent"]
