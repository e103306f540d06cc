"""What every state that prompts a model has, whichever kind of agent does the asking: its checks and its facets."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from tricobbler._agents.base import Mistake, Task, Use, kind_of
from tricobbler._agents.chat.opening import names_used, prompts_of
from tricobbler._base.plain import digest
from tricobbler._base.text import quote
from tricobbler._manifest import names, templates
from tricobbler._manifest.policies import has_agent

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


def prompted_task(
    use: Use, run: Callable[[str, "Attempt"], Awaitable[Any]], settings_digest: str, own_templates: Sequence[str]
) -> Task:
    """`run` is first given the description, which stands in for a system prompt. `own_templates` are the agent's."""
    policy = use.policy
    description = policy.description or use.agent.description
    if wrong := use.template_mistakes(own_templates):
        return Task(partial(run, description), {}, mistakes=wrong)
    prompts, used = prompts_of(policy), names_used(policy) | templates.names_in(own_templates)
    mistakes: list[Mistake] = []
    if not prompts and not policy.description and not _has_data(use):
        mistakes.append(((), f"the chat state {quote(policy.name)} has no task; give it parameters.user_prompt"))
    # A tool could read a parameter that no template names, so with tools only the likely slips are refused.
    mistakes += use.unread_parameters(used, None if policy.resources else policy.parameters)
    mistakes += _continuation_mistakes(use)
    shown: list[Any] = [prompts, "system_prompt" in prompts or description]
    if policy.attach or policy.continue_from:
        shown += [policy.attach, policy.continue_from]
    fingerprint = {"agent": settings_digest, "prompts": digest(shown), "arguments": digest(use.arguments(used))}
    return Task(partial(run, description), fingerprint, used, mistakes)


def _has_data(use: Use) -> bool:
    if use.inputs is None or use.policy.parameters.get("args"):
        return True
    return bool(set(use.inputs).difference(names.ROUND_NAMES if use.policy.repeat else ()))


def _continuation_mistakes(use: Use) -> Iterator[Mistake]:
    if (name := use.policy.continue_from) is not None:
        source = use.level.graph.states[name]
        agent = use.agents.get(source.agent_id)
        if not has_agent(source) or (agent is not None and not kind_of(agent).converses):
            yield ("continue_from",), f"{quote(name)} is no chat state, so it has no conversation; remove continue_from"
