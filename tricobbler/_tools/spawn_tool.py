"""The `spawn_worker` tool: what a supervising model is told, and what it hears back."""

from collections.abc import Mapping
from typing import Any

from tricobbler._base.conversion import NotData, as_text
from tricobbler._runtime.tool_server import ToolReply, ToolSpec
from tricobbler._runtime.work import Outcome, Work

NAME = "spawn_worker"
_GUIDANCE = {
    "transient": "The same task may work if you spawn it again.",
    "prompt_issue": "Reword or narrow the task before you try again.",
    "fatal": "Do not try this again. Go on without it, and say so.",
    "unknown": "Try once more at most, then go on without it.",
}


def spec(limits: Mapping[str, Any], descriptions: Mapping[str, str]) -> ToolSpec:
    """The tool, for a state with these `workers` settings."""
    agents = "".join(f"\n- {name}: {text}" for name, text in descriptions.items() if text)
    description = (
        "Give a task to a worker. The worker knows only the task, so make it complete. All calls of one turn run at "
        f"once, and you get their replies together. You may spawn {limits['max_workers']} workers in all, and repeat a "
        f"task {limits['max_retry']} times. A failure has an error_class. "
        + " ".join(f"{name}: {advice}" for name, advice in _GUIDANCE.items())
        + (f"\nThe workers:{agents}" if agents else "")
    )
    properties = {"agent_id": {"type": "string", "enum": list(limits["agents"])}, "task": {"type": "string"}}
    schema = {"type": "object", "properties": properties, "required": list(properties), "additionalProperties": False}
    return ToolSpec(NAME, description, schema)


def work(arguments: Mapping[str, Any]) -> Work:
    """The work that a valid call asks for."""
    return Work(arguments["agent_id"], task=arguments["task"])


def reply(outcome: Outcome) -> ToolReply:
    """An outcome, for the model."""
    if outcome.error is None:
        try:
            return ToolReply(as_text({"status": outcome.status, "result": outcome.result}))
        except NotData as refusal:
            return ToolReply(f"Error: the worker succeeded, but {refusal}", is_error=True)
    error = outcome.error
    fields = {"status": outcome.status, "error": str(error), "error_kind": error.kind, "error_class": error.error_class}
    return ToolReply(as_text(fields | {"advice": _GUIDANCE.get(error.error_class, "")}), is_error=True)
