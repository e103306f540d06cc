"""What the states of an instance get from the attempt that has entered it."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from tricobbler._base.basis import Fact
from tricobbler._base.values import Feedback
from tricobbler._manifest.levels import Origin
from tricobbler._manifest.policies import CacheSetting

LAST_ROUND = "the last round"
"""The name under which a conversation rests on the round that it goes on from. No template can spell it."""


class Given(Protocol):
    """Whoever takes a value must rest on its `facts`. `_manifest/levels.py` says who may take which."""

    @property
    def origins(self) -> Mapping[str, Origin]: ...

    @property
    def idempotency_key(self) -> str:
        """The enclosing attempt's."""

    @property
    def feedback(self) -> tuple[Feedback, ...]:
        """What a body's enclosing attempt is told."""

    @property
    def keeps_turns(self) -> bool:
        """Whether a state round the instance has `keep_turns`."""

    @property
    def cache(self) -> CacheSetting | None:
        """The `cache` of the nearest state round the instance that has one."""

    def value(self, name: str) -> Any:
        """A copy of its own for each who asks. It may block."""

    def facts(self, name: str) -> Collection[Fact]:
        """What tells this value from any other that the name may have had."""

    def is_quick(self, name: str) -> bool:
        """Whether its value can be had on the event loop."""
