"""Whether a model's final text will do as its state's result, and what it is told if not."""

from typing import Any, NamedTuple

from tricobbler._agents.chat import replies
from tricobbler._base.text import count
from tricobbler._manifest.user_schema import Mismatch, mismatch
from tricobbler._runtime.attempt import Attempt


class Accepted(NamedTuple):
    """The text or, with `return_type`, the JSON in it."""

    result: Any


class Objection(NamedTuple):
    """`why` is for the log, `request` for the model, and `if_spent` is the failure when no repair is left."""

    why: str
    request: str
    if_spent: str


async def judge(attempt: Attempt, text: str, repairs: int) -> Accepted | Objection:
    """`repairs` is how many there have been."""
    policy = attempt.policy
    result: Any = replies.without_thinking(text)
    if (schema := policy.parameters.get("return_type")) is not None:
        try:
            result = replies.find_json(text)
            problem = mismatch(schema, result)
        except ValueError as error:
            problem = Mismatch(f"it is not JSON ({error})", "it is not JSON")
        if problem is not None:
            return Objection(
                problem.discreet,
                f"That reply does not fit the schema: {problem.full}. Reply again with only the corrected JSON.",
                f"the model's reply does not fit return_type after {count(repairs, 'repair')}: {problem.discreet}",
            )
    # A reviewer, whose failure repairs another state, is never asked to change its verdict.
    if policy.check and policy.on_failure is None:
        failed = await attempt.services.threads.run(attempt.failed_checks, result)
        if failed is not None:
            return Objection(failed, f"That reply was rejected: {failed}. Reply again, corrected.", failed)
    return Accepted(result)
