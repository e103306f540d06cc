"""What does the work of a state that has a body: it enters an instance, and gives that one's output."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

from tricobbler._agents.base import BaseAgent, Kind, Task, Use
from tricobbler._base.plain import EMPTY, digest
from tricobbler._manifest import names
from tricobbler._manifest.levels import Level

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt


def body_agent(name: str, level: Level, named_inside: Collection[str]) -> BaseAgent:
    """The agent for one body. `named_inside` is what its states take from outside."""
    return BaseAgent(_BodyKind(level, named_inside), name, None)


def shape_digest(level: Level) -> str:
    """Of what a level gives, and from which states. What each of them does is compared inside the instance."""
    return digest([sorted(level.graph.states), level.graph.order[-1] if level.output is None else [level.output]])


class _BodyKind(Kind):
    holds_descriptor = False
    runs_instance = True

    def __init__(self, level: Level, named_inside: Collection[str]) -> None:
        super().__init__(EMPTY)
        self._level = level
        self._named_inside = named_inside

    def prepare(self, use: Use) -> Task:
        level, inputs = self._level, use.policy.inputs or EMPTY
        in_output = names.names_in_value(level.output).difference(level.graph.states)
        fingerprint = {"body": shape_digest(level), "arguments": digest(use.settings(in_output))}
        behind = {
            name: names.names_in_value(inputs[name]) if name in inputs else [name] for name in level.surroundings.given
        }
        asks_for = {*self._named_inside, *in_output}
        return Task(_run, fingerprint, asks_for, use.unread_parameters(asks_for), behind=behind)


async def _run(attempt: "Attempt") -> Any:
    assert attempt.enter is not None
    return await attempt.enter(attempt, attempt.inputs.extras if attempt.policy.inputs else EMPTY, ())
