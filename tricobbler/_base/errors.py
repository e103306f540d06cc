"""The exceptions that tricobbler raises. Each message names the cause and the fix."""

from collections.abc import Iterable
from typing import Any


class TricobblerError(Exception):
    """The base of every error that tricobbler raises."""


class ManifestError(TricobblerError, ValueError):
    """The workflow has mistakes. `problems` lists all of them, each as `file:line:col: what; the fix`."""

    def __init__(self, problems: Iterable[str]) -> None:
        self.problems = tuple(problems)
        super().__init__("\n".join(self.problems))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problems,)


class UsageError(TricobblerError, ValueError):
    """A call cannot be carried out as asked: an unknown run or state, a run id in use, a refused answer."""


class AccessDenied(TricobblerError):
    """An agent asked for something that its state's `accessibility` does not allow."""


class RunLocked(TricobblerError):
    """Another scheduler owns the run. The message names it."""


class StoreError(TricobblerError):
    """The run folder cannot be written, or a file in it cannot be read."""


class RunFailed(TricobblerError):
    """`RunResult.raise_for_status()` found a run that did not succeed."""
