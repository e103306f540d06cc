"""From an attempt's ending to its committed attachment: check the result, describe it, write it aside, rename it."""

import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import anyio
import attrs

from tricobbler._base import failures, limits
from tricobbler._base.conversion import NOT_DATA, shown_text
from tricobbler._base.errors import StoreError
from tricobbler._base.plain import is_small
from tricobbler._base.text import shorten, span
from tricobbler._base.unpicklable import where_pickling_fails
from tricobbler._base.values import ErrorInfo
from tricobbler._manifest.user_schema import result_mismatch
from tricobbler._runtime.attempt import Attempt, Ending
from tricobbler._runtime.services import Services
from tricobbler._store import attachments, layout
from tricobbler._store.attachments import Staged
from tricobbler._store.gathering import InPlace

Describe = Callable[[Any], object]
_DESCRIPTION_CHARACTERS = 500
_SECONDS_WORTH_SYNCING = 1.0


def is_worth_syncing(services: Services, seconds: float) -> bool:
    """Whether work that took this long is synced to disk. A sync costs many times what the write does."""
    return seconds > _SECONDS_WORTH_SYNCING or services.execution.fsync == "always"


async def commit(
    attempt: Attempt, ending: Ending, schema: Mapping[str, Any] | None, describe: Describe | None
) -> Ending:
    """Store the attempt. A result that cannot be stored turns it into a failure. Raises StoreError."""
    services = attempt.services
    staged = None
    runs_user_code = any((schema is not None, describe, attempt.policy.check)) or not is_small(ending.result)
    if ending.status == "succeeded" and runs_user_code:
        try:
            staged = await _stage_in_thread(attempt, ending, schema, describe)
        except failures.AttemptFailed as refusal:
            ending = Ending("failed", error=refusal.error, rejected=refusal.rejected)
    if ending.error:
        ending.error = failures.for_the_record(ending.error, services.secrets)
        attempt.log.write(_for_the_log(ending.error), "ERROR")
    staged = staged or _stage_small(attempt, ending)
    services.owner.commit(staged, attempt.log, ending.result)
    if is_worth_syncing(services, attempt.deadline.elapsed) or not attempt.policy.idempotent:
        await services.syncing.sync(attempt.record.execution_id, staged.data)
    ending.result = None
    return ending


def _for_the_log(error: ErrorInfo) -> str:
    if not error.traceback:
        return str(error)
    if error.kind == "timeout":  # Its traceback shows where the agent was, and does not end in the reason.
        return f"{error.traceback.rstrip()}\n{error}"
    return error.traceback.rstrip()


def _attachment(attempt: Attempt, ending: Ending, description: str) -> dict[str, Any]:
    record = attempt.record
    attachment = {
        "result": ending.result,
        "succeed": ending.status == "succeeded",
        "status": ending.status,
        "error": attrs.asdict(ending.error) if ending.error else None,
        "description": description,
        "stage": attempt.policy.stage,
        "state": attempt.state_name,
        "agent_id": record.agent_id,
        "attempt": record.attempt,
        "item": record.item,
        "start_time": record.started,
        "duration_secs": attempt.deadline.elapsed,
        "execution_id": record.execution_id,
        "inputs": dict(record.inputs),
        "read": list(record.read),
    }
    if record.cached_from:
        attachment["cached_from"] = record.cached_from
    return attachment


def _result_text(ending: Ending) -> str:
    limit = limits.RESULT_TEXT_CHARACTERS + 4096  # Enough past the cut to see a secret that straddles it.
    if ending.status != "succeeded":
        return (ending.rejected or "")[:limit]
    if type(ending.result) in (bytes, bytearray) and len(ending.result) > limits.RESULT_TEXT_CHARACTERS:
        return f"<{len(ending.result)}-byte{NOT_DATA}"  # Its size says more than its start, and costs nothing.
    try:
        return shown_text(ending.result, limit)
    except BaseException:
        return f"(a {type(ending.result).__name__} that cannot be printed)"


def _texts(attempt: Attempt, ending: Ending, description: str | None = None) -> dict[str, Any]:
    """The description, and the result as text, for readers that never unpickle."""
    mask = attempt.services.secrets.mask
    text = _result_text(ending)
    masked = mask(text)
    if ending.status != "succeeded":
        description = ""
    texts: dict[str, Any] = {
        "description": shorten(masked, _DESCRIPTION_CHARACTERS) if description is None else mask(description)
    }
    if masked != texts["description"]:
        texts["text"] = masked[: limits.RESULT_TEXT_CHARACTERS]
    if len(text) > limits.RESULT_TEXT_CHARACTERS:
        texts["is_cut"] = True
    if ending.status == "failed" and attempt.output is not None:
        texts["output"] = attempt.output()
    return texts


def _stage_small(attempt: Attempt, ending: Ending) -> Staged:
    texts = _texts(attempt, ending)
    # It is renamed before the next is written, and a name that is used again costs the file system less.
    path = attempt.services.owner.file(f"small-{attempt.record.epoch}", layout.STAGED)
    attachment = _attachment(attempt, ending, texts["description"])
    return attachments.write_small(path, attachment, texts, ending.error, is_parked=ending.parked is not None)


async def _stage_in_thread(
    attempt: Attempt, ending: Ending, schema: Mapping[str, Any] | None, describe: Describe | None
) -> Staged:
    # The agent's work is done and paid for, so a cancellation does not end this. Only a result that hangs does.
    limit = attempt.deadline.limit and attempt.deadline.limit + attempt.services.execution.grace
    with anyio.move_on_after(limit):
        return await attempt.services.threads.run(_stage, attempt, ending, schema, describe)
    raise failures.unstorable(f"could not be checked and stored within {span(limit or 0)}", None)


def _stage(attempt: Attempt, ending: Ending, schema: Mapping[str, Any] | None, describe: Describe | None) -> Staged:
    if schema is not None and (problem := result_mismatch(schema, ending.result)):
        raise failures.invalid_result(f"the result does not fit return_type: {problem.discreet}", _result_text(ending))
    if (
        attempt.policy.check
        and attempt.record.agent_id is not None
        and (failed := attempt.failed_checks(ending.result))
    ):
        raise failures.invalid_result(failed, _result_text(ending))
    if isinstance(ending.result, InPlace):
        attachment, texts = _of_list_in_place(attempt, ending.result)
    else:
        texts = _texts(attempt, ending, _description(attempt, describe, ending.result) if describe else None)
        attachment = _attachment(attempt, ending, texts["description"])
    path = attempt.services.owner.file(attempt.record.execution_id, layout.STAGED)
    # `diff` compares a list by its items.
    needs_digest = attempt.record.role != "gather" and not attachments.is_told_by_text(texts)
    try:
        return attachments.write_any(path, attachment, texts, attempt.services.folder, needs_digest)
    except (pickle.PickleError, StoreError) as error:
        with suppress(OSError):
            os.unlink(path)
        if isinstance(error, StoreError):
            raise
        raise failures.unstorable(f"{error}{where_pickling_fails(ending.result)}", error.__cause__) from None


def _of_list_in_place(attempt: Attempt, gathered: InPlace) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its attachment and its texts. Those also hold all that a reader needs to put the list together."""
    texts = _texts(attempt, Ending("succeeded", gathered.start))
    attachment = _attachment(attempt, Ending("succeeded", gathered.references), texts["description"])
    rest = {key: value for key, value in attachment.items() if key != "result"}
    return attachment, texts | {"is_cut": True, "items": gathered.items, "attachment": rest}


def _description(attempt: Attempt, describe: Describe, result: Any) -> str | None:
    try:
        return str.__str__(str(describe(result)))
    except BaseException as error:
        attempt.log.write(f"describe raised {type(error).__name__}, so the result describes itself", "WARNING")
        return None
