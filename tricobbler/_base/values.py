"""Small public values that travel between the plan, the store and the runtime."""

from typing import Literal

import attrs

ErrorKind = Literal["exception", "timeout", "crash", "invalid_result"]
ErrorClass = Literal["transient", "prompt_issue", "fatal", "unknown"]


@attrs.frozen
class ErrorInfo:
    """Why an attempt failed, as plain text. `error_class` says whether trying again is likely to help."""

    kind: ErrorKind
    type: str
    message: str
    traceback: str = attrs.field(default="", repr=False)
    error_class: ErrorClass = attrs.field(default="unknown", repr=False)

    def __str__(self) -> str:
        return f"{self.type}: {self.message}" if self.message else self.type


@attrs.frozen
class Feedback:
    """A failure that a repair target or a handler is asked to deal with.

    `output` is the end of what a failed command wrote. It is contents, so it is empty under `none` and `logs`.
    """

    state: str
    message: str
    output: str = attrs.field(default="", eq=False, repr=False)


@attrs.frozen
class Usage:
    """Tokens spent on model requests.

    `unreported_requests` counts replies that came without figures. The totals leave those out, and are None
    when no reply had figures: unknown is not zero. `cached_tokens` are among the prompt's, and `reasoning_tokens`
    among the completion's. `cost` is in dollars, and None unless every request has a price. Those three take no
    part in comparisons.
    """

    prompt_tokens: int | None = 0
    completion_tokens: int | None = 0
    total_tokens: int | None = 0
    requests: int = 0
    unreported_requests: int = 0
    cached_tokens: int | None = attrs.field(default=0, eq=False)
    reasoning_tokens: int | None = attrs.field(default=0, eq=False)
    cost: float | None = attrs.field(default=None, eq=False)
