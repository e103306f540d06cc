"""From an attempt's ending to its committed attachment: check the result, describe it, write it, rename it."""

import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import anyio
import attrs

from tricobbler._base import limits
from tricobbler._base.errors import StoreError
from tricobbler._base.plain import as_text, is_small
from tricobbler._base.text import shorten, span
from tricobbler._manifest.user_schema import mismatch
from tricobbler._runtime import failures
from tricobbler._runtime.attempt import Attempt, Ending
from tricobbler._runtime.services import Services
from tricobbler._store import attachments, layout
from tricobbler._store.journal import Line

_DESCRIPTION_CHARACTERS = 500
_SECONDS_WORTH_SYNCING = 1.0
_Staged = tuple[str, Line, bytes]


def is_worth_syncing(services: Services, seconds: float) -> bool:
    """Whether work that took this long is synced to disk. A sync costs many times what the write does."""
    return seconds > _SECONDS_WORTH_SYNCING or services.manifest.execution.fsync == "always"


async def commit(
    attempt: Attempt, ending: Ending, schema: Mapping[str, Any] | None, describe: Callable[[Any], object] | None
) -> Ending:
    """Store the attempt. A result that cannot be stored turns it into a failure. Raises StoreError."""
    services, staged = attempt.services, None
    if ending.status == "succeeded" and (schema is not None or describe or not is_small(ending.result)):
        try:
            staged = await _stage_in_thread(attempt, ending, schema, describe)
        except failures.AttemptFailed as refusal:
            ending = Ending("failed", error=refusal.error, rejected=refusal.rejected)
    if ending.error:
        error = ending.error = failures.for_the_record(ending.error, services.secrets)
        # A timeout's traceback shows where the agent was, and does not end in the reason.
        lines = [error.traceback.rstrip(), str(error) if error.kind == "timeout" or not error.traceback else ""]
        attempt.log.write("\n".join(filter(None, lines)), "ERROR")
    path, finish, line = staged or _stage_small(attempt, ending)
    services.owner.commit(path, attempt.log, finish, line)
    if is_worth_syncing(services, attempt.deadline.elapsed) or not attempt.policy.idempotent:
        await services.threads.run(services.owner.sync, [attempt.record])
    ending.result = None
    return ending


def _attachment(attempt: Attempt, ending: Ending, description: str) -> dict[str, Any]:
    record = attempt.record
    return {
        "result": ending.result,
        "succeed": ending.status == "succeeded",
        "status": ending.status,
        "error": attrs.asdict(ending.error) if ending.error else None,
        "description": description,
        "stage": attempt.policy.stage,
        "state": record.state,
        "agent_id": record.agent_id,
        "attempt": record.attempt,
        "item": record.item,
        "start_time": record.started,
        "duration_secs": attempt.deadline.elapsed,
        "execution_id": record.execution_id,
        "inputs": dict(record.inputs),
        "read": list(record.read),
    }


def _finish(attempt: Attempt, ending: Ending) -> Line:
    duration = round(attempt.deadline.elapsed, 6)
    line: Line = {"type": "finish", "id": attempt.record.execution_id, "status": ending.status, "duration": duration}
    if ending.error:
        line["error"] = attrs.asdict(ending.error)
    if attempt.parameters_read:
        line["parameters"] = dict(attempt.parameters_read)
    return line


def _texts(attempt: Attempt, ending: Ending, description: str | None = None) -> dict[str, Any]:
    mask, limit = attempt.services.secrets.mask, limits.RESULT_TEXT_CHARACTERS
    if ending.status != "succeeded":
        description, text = "", (ending.rejected or "")[: limit * 2]
    else:
        try:
            text = as_text(ending.result, limit + 4096)  # Enough past the cut to see a secret that straddles it.
        except BaseException:
            text = f"(a {type(ending.result).__name__} that cannot be printed)"
    masked = mask(text)
    texts: dict[str, Any] = {
        "description": shorten(masked, _DESCRIPTION_CHARACTERS) if description is None else mask(description)
    }
    if masked != texts["description"]:
        texts["text"] = masked[:limit]
    if len(text) > limit:
        texts["is_cut"] = True
    return texts


def _stage_small(attempt: Attempt, ending: Ending) -> _Staged:
    texts, finish = _texts(attempt, ending), _finish(attempt, ending)
    path = attempt.services.owner.file(attempt.record.execution_id, layout.STAGED)
    return (
        path,
        finish,
        attachments.write_small(path, _attachment(attempt, ending, texts["description"]), texts, finish),
    )


async def _stage_in_thread(
    attempt: Attempt, ending: Ending, schema: Mapping[str, Any] | None, describe: Callable[[Any], object] | None
) -> _Staged:
    # The agent's work is done and paid for, so a cancellation does not end this. Only a result that hangs does.
    limit = attempt.deadline.limit and attempt.deadline.limit + attempt.services.manifest.execution.grace
    with anyio.move_on_after(limit):
        return await attempt.services.threads.run(_stage, attempt, ending, schema, describe)
    raise failures.unstorable(f"could not be checked and stored within {span(limit or 0)}", None)


def _stage(
    attempt: Attempt,
    ending: Ending,
    schema: Mapping[str, Any] | None,
    describe: Callable[[Any], object] | None,
) -> _Staged:
    if schema is not None and (problem := mismatch(schema, ending.result)):
        message = f"the result does not fit return_type: {problem.discreet}"
        raise failures.invalid_result(message, _texts(attempt, ending, "").get("text"))
    texts = _texts(attempt, ending, _description(attempt, describe, ending.result) if describe else None)
    path, finish = (
        attempt.services.owner.file(attempt.record.execution_id, f".large{layout.STAGED}"),
        _finish(attempt, ending),
    )
    try:
        return (
            path,
            finish,
            attachments.write_any(path, _attachment(attempt, ending, texts["description"]), texts, finish),
        )
    except (pickle.PickleError, StoreError) as error:
        with suppress(OSError):
            os.unlink(path)
        if isinstance(error, StoreError):
            raise
        raise failures.unstorable(str(error), error.__cause__) from None


def _description(attempt: Attempt, describe: Callable[[Any], object], result: Any) -> str | None:
    try:
        return str.__str__(str(describe(result)))
    except BaseException as error:
        attempt.log.write(f"describe raised {type(error).__name__}, so the result describes itself", "WARNING")
        return None
