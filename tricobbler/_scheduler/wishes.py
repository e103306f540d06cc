"""What a user asks of a resume."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Wishes(NamedTuple):
    """The arguments of `Scheduler.resume` that bear on what stands."""

    redo: frozenset[str]
    keep_finished: bool
    values: Mapping[str, Any]
    retry_failed: bool

    @classmethod
    def of(
        cls, redo: Iterable[str], keep_finished: bool, values: Mapping[str, Any] | None, retry_failed: bool
    ) -> "Wishes":
        """A lone name stands for a list of one."""
        return cls(frozenset([redo] if isinstance(redo, str) else redo), keep_finished, values or {}, retry_failed)
