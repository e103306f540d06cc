"""What a supervisor asks for, and what it gets back."""

from collections.abc import Mapping
from typing import Any, Literal

import attrs

from tricobbler._base.values import ErrorClass, ErrorInfo


@attrs.frozen(init=False)
class Work:
    """One worker to spawn: `Work("search", query="llamas")`. The keywords become the worker's inputs."""

    agent_id: str
    args: Mapping[str, Any]

    def __init__(self, agent_id: str, /, **args: Any) -> None:
        if not isinstance(agent_id, str):
            raise TypeError(f"Work takes an id from workers.agents, not a {type(agent_id).__name__}")
        self.__attrs_init__(agent_id, args)


@attrs.frozen
class Outcome:
    """How one worker ended. One that was refused, or cut off before it started, has no `execution_id`."""

    status: Literal["succeeded", "failed"]
    result: Any = None
    error: ErrorInfo | None = None
    error_class: ErrorClass | None = None
    execution_id: str | None = attrs.field(default=None, eq=False, repr=False)
