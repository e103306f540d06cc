"""What does the work of a state that has a `value` and no agent."""

from typing import TYPE_CHECKING, Any

from tricobbler._agents.base import BaseAgent, Kind, Task, Use
from tricobbler._base.plain import EMPTY, digest
from tricobbler._manifest import names

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


class _ValueKind(Kind):
    holds_descriptor = False

    def prepare(self, use: Use) -> Task:
        used = names.names_in_value(use.policy.value)
        fingerprint = {"value": digest([use.policy.value]), "arguments": digest(use.settings(used))}
        return Task(_run, fingerprint, used, use.unread_parameters(used), uses_tools=False)


async def _run(attempt: "Attempt") -> Any:
    return await attempt.services.threads.run(attempt.namespace.value, attempt.policy.value)


VALUE = BaseAgent(_ValueKind(EMPTY), "value", None)
