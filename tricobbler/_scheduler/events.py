"""Events, as handlers get them."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs

from tricobbler._base.plain import EMPTY

TYPES = (
    *("run.started", "run.finished", "attempt.started", "attempt.finished", "state.settled", "suspend"),
    *("model.streaming", "model.finished", "tool.finished"),
)


@attrs.frozen
class Event:
    """Something that happened in a run. docs/api.md lists each type's `details`, which never hold contents."""

    type: str
    state: str | None = None
    execution_id: str | None = None
    details: Mapping[str, Any] = EMPTY


Handler = Callable[[Event], Any]
