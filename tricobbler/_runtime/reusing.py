"""Where a kind of agent meets the cache."""

from collections.abc import Iterable
from typing import Any, Protocol

from tricobbler._base.basis import Fact


class Reused(Exception):
    """Ends an attempt with a result from the cache. `call` is the place of the one that it answers."""

    def __init__(self, result: Any, conversation: list[dict[str, Any]], call: int) -> None:
        self.result, self.conversation, self.call = result, conversation, call


class CacheUse(Protocol):
    """One attempt's. It has none unless it may be cached."""

    async def look_up(self, *calls: Any) -> None:
        """Raise Reused if the work is stored. Call it once, when all that the agent is handed has been worked out.

        A call is a value that says all that the agent is about to be given and how it is set up. Any after the first
        are those of its fallbacks.
        """

    def note(self, facts: Iterable[Fact], is_hidden: bool = False) -> None:
        """The attempt has read these. Before the look-up they count only if their contents are hidden from the call."""

    def note_given(self, names: Iterable[str]) -> None:
        """The attempt has taken these given values."""

    def note_tool_call(self) -> None:
        """A model has called a tool, so its request no longer says all that its answer depends on."""

    def answered_by(self, call: int) -> None:
        """A fallback has given all of the answer."""

    def keep_out(self, why: str | None = None) -> None:
        """Do not store this attempt. With `why`, none of its state can ever be, which the user is told once."""
