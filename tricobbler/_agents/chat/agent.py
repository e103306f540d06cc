"""`ChatAgent`: its settings, its checks, and the prompt that it builds from a state."""

import importlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

from tricobbler._agents.base import BaseAgent, Mistake, Task, Use
from tricobbler._agents.chat.endpoint import Endpoint
from tricobbler._agents.chat.transcript import Opening
from tricobbler._base.plain import as_text, digest
from tricobbler._base.text import quote
from tricobbler._manifest import scope, templates, variables
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.attempt import Attempt


class ChatAgent(BaseAgent):
    """A chat model as an agent. The keywords are those of `type: chat` in a manifest; see docs/chat.md."""

    _kind = "chat"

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
        keys = {key: value for key, value in locals().items() if key not in ("self", "id", "describe")}
        self._configure(id, describe, keys)

    def _check(self) -> Iterator[Mistake]:
        yield from (mistakes := list(super()._check()))
        if mistakes:
            return
        endpoint = Endpoint.of(self._definition)
        key = os.environ.get(endpoint.key_variable or "", "")
        if not key and ("api_key_env" in self._definition or endpoint.is_openai):
            fix = "set it" if "api_key_env" in self._definition else "set it, or give base_url for another server"
            yield (
                ("api_key_env",),
                f"agent {quote(self.id)} needs the environment variable {endpoint.key_variable}; {fix}",
            )
        elif not variables.is_header_value(key):
            yield ("api_key_env",), f"{endpoint.key_variable} has characters that no key has; set it again"
        for module in ("openai", "tricobbler._agents.chat.conversation"):
            importlib.import_module(module)  # Now, as half a second on the loop would count against deadlines.

    def _prepare(self, use: Use) -> Task:
        policy, definition = use.policy, self._definition
        names = templates.names_in(_prompts(policy).values())
        mistakes: list[Mistake] = []
        if not (
            _prompts(policy) or policy.description or use.inputs is None or use.inputs or policy.parameters.get("args")
        ):
            mistakes.append(((), f"the chat state {quote(policy.name)} has no task; give it parameters.user_prompt"))
        # A tool could read a parameter that no template names, so with tools only the likely slips are refused.
        mistakes += use.unread_parameters(names, None if policy.resources else policy.parameters)
        computes = [
            variables.expand(definition["model"]),
            *map(definition.get, ("params", "extra_body", "tool_choice")),
        ]
        fingerprint = {
            "agent": digest(computes),
            "prompts": digest(
                [_prompts(policy), "system_prompt" in policy.parameters or policy.description or self.description]
            ),
            "arguments": digest([use.settings(names), policy.parameters.get("args")]),
        }
        return Task(self._run, fingerprint, names, mistakes)

    async def _run(self, attempt: Attempt) -> Any:
        from tricobbler._agents.chat.conversation import Conversation  # It brings all of the tools with it.

        if attempt.inputs.names or any("{" in text for text in _prompts(attempt.policy).values()):
            opening = await attempt.services.threads.run(self._opening, attempt)
        else:
            opening = self._opening(attempt)
        return await Conversation(attempt, self._definition, opening).run()

    def _opening(self, attempt: Attempt) -> Opening:
        policy, prompts = attempt.policy, _prompts(attempt.policy)
        used, inputs = templates.names_in(prompts.values()), attempt.inputs.load()
        values = attempt.settings(used) | inputs
        rendered = {key: templates.template(text).render(values) for key, text in prompts.items()}
        system = rendered.get("system_prompt", policy.description or self.description)
        parts = [as_text(inputs.pop("task"))] if attempt.record.role == "worker" and "task" in inputs else []
        parts += [rendered["user_prompt"]] if "user_prompt" in rendered else []
        args = scope.unused_args(policy, used)
        parts += [
            _labelled("input", name, as_text(value)) for name, value in (args | inputs).items() if name not in used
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


def _labelled(tag: str, name: str, text: str) -> str:
    # The text stays whole, so the tag changes if the text could close it.
    if f"</{tag}>" in text:
        tag = f"{tag}-{digest(text)[:8]}"
    return f"<{tag} name={as_text([name])[1:-1]}>\n{text}\n</{tag}>"
