"""`ChatAgent`: its settings, its checks, and the prompt that it builds from a state."""

import importlib
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from tricobbler._agents.base import BaseAgent, Kind, Mistake, Setup, Task, Use, checked_definition
from tricobbler._agents.chat.transcript import Opening
from tricobbler._base.conversion import NotData, as_text
from tricobbler._base.plain import digest
from tricobbler._base.text import quote
from tricobbler._manifest import names, templates, variables
from tricobbler._manifest.policies import StatePolicy

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


class ChatAgent(BaseAgent):
    """A chat model as an agent. The keywords are those of `type: chat` in a manifest; see docs/chat.md."""

    def __init__(
        self,
        *,
        model: str,
        base_url: str | None = None,
        api_key_env: str | None = None,
        headers: Mapping[str, str] | None = None,
        params: Mapping[str, Any] | None = None,
        extra_body: Mapping[str, Any] | None = None,
        max_turns: int = 20,
        max_repairs: int = 2,
        requests_per_minute: float | None = None,
        request_retries: int = 4,
        request_timeout: float | str = 600,
        structured_output: Literal["json_schema", "json_object", "json_object_schema", "prompt"] = "json_schema",
        max_tokens_field: Literal["auto", "max_tokens", "max_completion_tokens"] = "auto",
        system_role: Literal["system", "developer", "user"] = "system",
        tool_choice: str | None = None,
        context_tools: bool = True,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
    ) -> None:
        keys = {
            "type": "chat",
            "model": model,
            "base_url": base_url,
            "api_key_env": api_key_env,
            "headers": headers,
            "params": params,
            "extra_body": extra_body,
            "max_turns": max_turns,
            "max_repairs": max_repairs,
            "requests_per_minute": requests_per_minute,
            "request_retries": request_retries,
            "request_timeout": request_timeout,
            "structured_output": structured_output,
            "max_tokens_field": max_tokens_field,
            "system_role": system_role,
            "tool_choice": tool_choice,
            "context_tools": context_tools,
            "description": description,
            "max_concurrency": max_concurrency,
        }
        super().__init__(_ChatKind(checked_definition("ChatAgent", keys)), id, describe)


def from_manifest(id: str, keys: Mapping[str, Any], _folder: Path) -> BaseAgent:
    """The agent for `type: chat`."""
    return ChatAgent(id=id, **keys)


class _ChatKind(Kind):
    def set_up(self, agent_id: str, folder: Path) -> Setup:
        if mistakes := list(variables.unusable(self.definition, folder)):
            return Setup(mistakes)
        for module in ("openai", "tricobbler._agents.chat.conversation"):
            importlib.import_module(module)
        return Setup([(("api_key_env",), message) for message in self._key_mistakes(agent_id, folder)])

    def _key_mistakes(self, agent_id: str, folder: Path) -> Iterator[str]:
        from tricobbler._agents.chat.endpoint import Endpoint

        endpoint = Endpoint.of(self.definition)
        key = os.environ.get(endpoint.key_variable or "", "")
        if not key and ("api_key_env" in self.definition or endpoint.is_openai):
            fix = "set it" if "api_key_env" in self.definition else "set it, or give base_url for another server"
            fix = variables.way_to_set(endpoint.key_variable or "", folder, fix)
            yield f"agent {quote(agent_id)} needs the environment variable {endpoint.key_variable}; {fix}"
        elif not variables.is_header_value(key):
            yield f"{endpoint.key_variable} has characters that no key has; set it again"

    def prepare(self, use: Use) -> Task:
        policy, definition = use.policy, self.definition
        prompts = _prompts(policy)
        used = templates.names_in(prompts.values())
        mistakes: list[Mistake] = []
        has_data = use.inputs is None or use.inputs or policy.parameters.get("args")
        if not prompts and not policy.description and not has_data:
            mistakes.append(((), f"the chat state {quote(policy.name)} has no task; give it parameters.user_prompt"))
        # A tool could read a parameter that no template names, so with tools only the likely slips are refused.
        mistakes += use.unread_parameters(used, None if policy.resources else policy.parameters)
        description = policy.description or use.agent.description
        settings = [definition.get(key) for key in ("params", "extra_body", "tool_choice")]
        fingerprint = {
            "agent": digest([variables.expand(definition["model"]), *settings]),
            "prompts": digest([prompts, "system_prompt" in prompts or description]),
            "arguments": digest(use.arguments(used)),
        }
        run = partial(self._run, description)
        return Task(run, fingerprint, used, mistakes, offers_context_tools=definition["context_tools"])

    async def _run(self, description: str, attempt: "Attempt") -> Any:
        from tricobbler._agents.chat.conversation import Conversation  # It brings all of the tools with it.

        if attempt.inputs.names or any("{" in text for text in _prompts(attempt.policy).values()):
            opening = await attempt.services.threads.run(self._opening, description, attempt)
        else:
            opening = self._opening(description, attempt)
        return await Conversation(attempt, self.definition, opening).run()

    def _opening(self, description: str, attempt: "Attempt") -> Opening:
        policy, prompts = attempt.policy, _prompts(attempt.policy)
        used, inputs = templates.names_in(prompts.values()), attempt.inputs.load()
        values = attempt.settings(used) | inputs
        rendered = {key: templates.template(text).render(values) for key, text in prompts.items()}
        system = rendered.get("system_prompt", description)
        parts = [as_text(inputs.pop("task"))] if attempt.record.role == "worker" and "task" in inputs else []
        parts += [rendered["user_prompt"]] if "user_prompt" in rendered else []
        args = names.unused_args(policy, used)
        parts += [
            _labelled("input", name, _input_text(name, value))
            for name, value in (args | inputs).items()
            if name not in used
        ]
        if not parts:  # Some servers refuse a conversation without a user's message.
            has_both = policy.description and "system_prompt" in rendered
            system, parts = (system, [policy.description]) if has_both else ("", [system])
        if (schema := policy.parameters.get("return_type")) is not None:
            parts.append(
                f"Give your final answer as JSON, and nothing else, that fits this JSON Schema:\n{as_text(schema)}"
            )
        notes = [_labelled("feedback", each.state, each.message) for each in attempt.feedback if "feedback" not in used]
        feedback = "\n\n".join(["These failures are yours to deal with:", *notes]) if notes else ""
        return Opening(system, "\n\n".join(parts), feedback)


def _prompts(policy: StatePolicy) -> dict[str, str]:
    return {key: policy.parameters[key] for key in ("system_prompt", "user_prompt") if key in policy.parameters}


def _input_text(name: str, value: Any) -> str:
    try:
        return as_text(value)
    except NotData as error:
        error.path = (name, *error.path)
        raise


def _labelled(tag: str, name: str, text: str) -> str:
    # The text stays whole, so the tag changes if the text could close it.
    if f"</{tag}>" in text:
        tag = f"{tag}-{digest(text)[:8]}"
    return f"<{tag} name={as_text([name])[1:-1]}>\n{text}\n</{tag}>"
