"""`ChatAgent`: its settings, and its checks before a run."""

import importlib
import importlib.util
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from tricobbler._agents.base import BaseAgent, Kind, Mistake, Setup, Task, Use, checked_definition, kind_of
from tricobbler._agents.chat.endpoint import Endpoint
from tricobbler._agents.chat.opening import Opening, opening_of, prompts_of
from tricobbler._agents.chat.prompted import prompted_task
from tricobbler._base.plain import digest
from tricobbler._base.secrets import Secrets, is_credential, without_credentials
from tricobbler._base.text import quote, suggest
from tricobbler._manifest import templates, variables
from tricobbler._manifest.manifest import agents_of

if TYPE_CHECKING:
    from tricobbler._agents.chat.requester import Requester
    from tricobbler._runtime.attempt import Attempt


class _Default:
    """A default that can be told from the same value when the user gives it. What the user sets is never changed."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __repr__(self) -> str:
        return repr(self.value)


_RETRIES: Any = _Default(4)
_JSON_SCHEMA: Any = _Default("json_schema")
_OFFERED: Any = _Default(True)
_TEN_MINUTES: Any = _Default(600)


class ChatAgent(BaseAgent):
    """A chat model as an agent. The keywords are those of `type: chat` in a manifest; see docs/chat.md.

    `fallback` is another agent's id, or a `ChatAgent`.
    """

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
        request_retries: int = _RETRIES,
        request_timeout: float | str = 600,
        structured_output: Literal["json_schema", "json_object", "json_object_schema", "prompt"] = _JSON_SCHEMA,
        max_tokens_field: Literal["auto", "max_tokens", "max_completion_tokens"] = "auto",
        system_role: Literal["system", "developer", "user"] = "system",
        tool_choice: str | None = None,
        context_tools: bool = _OFFERED,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
        api: Literal["auto", "chat_completions", "responses", "messages"] = "auto",
        stream: bool | Literal["auto"] = "auto",
        fallback: "str | ChatAgent | None" = None,
        tokens_per_minute: float | None = None,
        patience: float | str = _TEN_MINUTES,
        price: Mapping[str, float] | None = None,
    ) -> None:
        given = {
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
            "api": api,
            "stream": stream,
            "fallback": (fallback.id or "fallback") if isinstance(fallback, ChatAgent) else fallback,
            "tokens_per_minute": tokens_per_minute,
            "patience": patience,
            "price": price,
        }
        keys = {key: value.value if isinstance(value, _Default) else value for key, value in given.items()}
        definition = checked_definition("ChatAgent", keys)
        pinned = {key for key, value in definition.items() if value != "auto" and not isinstance(given[key], _Default)}
        kind = _ChatKind(definition, pinned, fallback if isinstance(fallback, ChatAgent) else None)
        super().__init__(kind, id, describe)


def from_manifest(id: str, keys: Mapping[str, Any], _folder: Path) -> BaseAgent:
    """The agent for `type: chat`."""
    return ChatAgent(id=id, **keys)


_Chain = list[tuple[str, "_ChatKind"]]
"""An agent and then its fallbacks, each with its id."""


class _ChatKind(Kind):
    converses = True
    spaces_requests = True
    only_asks = True

    def __init__(self, definition: Mapping[str, Any], pinned: set[str], own_fallback: BaseAgent | None) -> None:
        super().__init__(definition)
        self._pinned = pinned
        self.own_fallback = own_fallback

    @property
    def stand_in(self) -> str | None:
        if self.own_fallback is not None:
            return kind_of(self.own_fallback).stand_in
        return self.definition.get("fallback")

    def set_up(self, agent_id: str, folder: Path, secrets: Secrets) -> Setup:
        if mistakes := list(super().set_up(agent_id, folder, secrets).mistakes):
            return Setup(mistakes)
        endpoint = Endpoint.of(self.definition)
        needs: list[Mistake] = [
            (("api_key_env",), message) for message in self._key_mistakes(agent_id, endpoint, folder)
        ]
        modules = ["openai", "tricobbler._agents.chat.conversation"]
        if endpoint.first_api(self.definition) == "messages":
            if importlib.util.find_spec("anthropic") is None:
                return Setup(
                    [(("api",), "api: messages needs Anthropic's SDK; install the extra tricobbler[anthropic]")]
                )
            modules.append("anthropic")
        if "price" not in self.definition and not endpoint.is_loopback:
            modules.append("genai_prices")
        for module in modules:
            importlib.import_module(module)
        if self.own_fallback is not None:
            inner = kind_of(self.own_fallback).set_up(self.definition["fallback"], folder, secrets)
            mistakes += [(("fallback",), message) for _, message in inner.mistakes]
            needs += [(("fallback",), message) for _, message in inner.needs_to_ask]
        return Setup(mistakes, needs_to_ask=needs)

    def configuration(self) -> dict[str, Any]:
        endpoint = Endpoint.of(self.definition)
        query = [[name, value] for name, value in endpoint.query if name != "key" and not is_credential(name)]
        return super().configuration() | {"base_url": [without_credentials(endpoint.url), query]}

    def _key_mistakes(self, agent_id: str, endpoint: Endpoint, folder: Path) -> Iterator[str]:
        variable = endpoint.key_variable(self.definition)
        key = os.environ.get(variable or "", "")
        is_named = "api_key_env" in self.definition
        is_anthropic = endpoint.is_own_address_of("ANTHROPIC") and not self.definition.get("headers")
        if not key and (is_named or is_anthropic or endpoint.is_own_address_of("OPENAI")):
            fix = "set it" if is_named else "set it, or give base_url for another server"
            fix = variables.way_to_set(variable or "", folder, fix)
            yield f"agent {quote(agent_id)} needs the environment variable {variable}; {fix}"
        elif not variables.is_header_value(key):
            yield f"{variable} has characters that no key has; set it again"

    def prepare(self, use: Use) -> Task:
        chain, mistakes = self._chain(use)
        if use.execution.max_cost is not None:
            mistakes += [((), message) for agent_id, kind in chain for message in kind.price_mistakes(agent_id)]
        fallback_digest = digest([kind.settings_digest() for _, kind in chain[1:]])
        models = [kind.definition["model"] for _, kind in chain]
        task = prompted_task(use, partial(_run, chain, fallback_digest), self.settings_digest(), models)
        task.mistakes = [*mistakes, *task.mistakes]
        task.fallback_digest = fallback_digest
        return task

    def settings_digest(self) -> str:
        """Of the settings that bear on a reply."""
        settings = [self.definition.get(key) for key in ("params", "extra_body", "tool_choice")]
        return digest([variables.expand(self.definition["model"]), *settings])

    def _chain(self, use: Use) -> tuple[_Chain, list[Mistake]]:
        """The agent and its fallbacks. Two may name each other: an attempt then tries each once."""
        chain: _Chain = [(use.policy.agent_id, self)]
        while name := chain[-1][1].definition.get("fallback"):
            agent = chain[-1][1].own_fallback or use.agents.get(name)
            kind = kind_of(agent) if agent else None
            if not isinstance(kind, _ChatKind):
                fix = suggest(name, agents_of(use.manifest, use.level).keys() - {name}, "name an agent with type: chat")
                return chain, [
                    ((), f"the fallback {quote(name)} of agent {quote(chain[-1][0])} is no chat agent; {fix}")
                ]
            if any(kind is earlier for _, earlier in chain):
                break
            chain.append((name, kind))
        return chain, []

    def price_mistakes(self, agent_id: str) -> Iterator[str]:
        """Why `max_cost` could not be kept with this agent."""
        from tricobbler._agents.chat import prices
        from tricobbler._agents.chat.dialects.base import Counts

        model, endpoint = variables.expand(self.definition["model"]), Endpoint.of(self.definition)
        if prices.cost(Counts(1, 1), self.definition.get("price"), endpoint, model) is None:
            what = f"max_cost needs the price of {quote(model)}, which is not known for that server"
            yield f"{what}; give agent {quote(agent_id)} price: {{input: X, output: Y}}, in dollars a million tokens"

    def requester(
        self, attempt: "Attempt", agent_id: str, name: str, is_fallback: bool, has_fallback: bool
    ) -> "Requester":
        """What makes one attempt's requests to this agent's model."""
        from tricobbler._agents.chat.model import Model
        from tricobbler._agents.chat.requester import Requester

        resources = attempt.services.resources
        model = resources.value(
            (Model, self, agent_id, name), lambda: Model(self.definition, name, self._pinned, resources)
        )
        return Requester(attempt, model, (self, agent_id), is_fallback, has_fallback)


async def _run(chain: _Chain, fallback_digest: str, description: str, attempt: "Attempt") -> Any:
    from tricobbler._agents.chat.conversation import Conversation  # It brings all of the tools with it.

    policy = attempt.policy
    written = [variables.expand(kind.definition["model"]) for _, kind in chain]

    def render() -> tuple[Opening, list[str]]:
        return opening_of(attempt, description, written), [attempt.namespace.text(model).strip() for model in written]

    has_work = (
        attempt.inputs.names
        or policy.attach
        or any(map(templates.is_template, [*prompts_of(policy).values(), *written]))
    )
    opening, models = await attempt.services.threads.run(render) if has_work else render()
    requesters = [
        kind.requester(attempt, agent_id, model, is_fallback=place > 0, has_fallback=place < len(chain) - 1)
        for place, ((agent_id, kind), model) in enumerate(zip(chain, models))
    ]
    conversation = Conversation(attempt, requesters, fallback_digest, opening)
    if attempt.cache is not None:
        settings = [kind.configuration() | {"model": model} for (_, kind), model in zip(chain, models)]
        await conversation.look_up(attempt.cache, settings)
    return await conversation.run()
