"""What a server means when it gives no reply. The same trouble comes as a status, inside a 200, or in a stream."""

import email.utils
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

import attrs

from tricobbler._agents.chat.dialects.base import NoReply, inside, objects
from tricobbler._base.conversion import shown_text
from tricobbler._base.plain import parse_json

Trouble = Literal["busy", "down", "slip", "denied", "overflow", "request", "unfit", "garbled", "final"]
"""- `busy`: a rate limit.
- `down`: the server is away or failing.
- `slip`: this one reply went wrong, and the next may not.
- `denied`: a bad key or a spent quota.
- `overflow`: the conversation is too long.
- `request`: something else in the request.
- `unfit`: the agent's settings, such as its model's name.
- `garbled`: a body that is no reply, and names no cause.
- `final`: a passing kind of error that the server says not to repeat."""

NO_REPLY = "the model gave no reply"
"""How the message of a request's own timeout begins."""
_QUOTA = re.compile(
    r"insufficient_quota|spend_limit_(exceeded|reached)|credit balance is too low|insufficient (balance|credits)"
)
_OVERFLOW = re.compile(
    r"context.(length|window|size|limit)|prompt is too long|input is too long|too many (input )?tokens"
    r"|request.too.large|exceeds the maximum number of tokens|maximum model length"
)
_BAD_KEY = re.compile(r"(invalid|incorrect|missing).api.?key|api.?key.(is )?(not valid|invalid|expired)")
_BOTCHED_CALL = re.compile(r"tool_use_failed|output_parse_failed|failed to (call a function|parse tool call)")
_STATUSES = {
    **dict.fromkeys(("rate_limit_error", "rate_limit_exceeded", "resource_exhausted", "too_many_requests"), 429),
    **dict.fromkeys(("server_error", "api_error", "internal_error", "internal_server_error"), 500),
    **dict.fromkeys(("overloaded_error", "server_is_overloaded", "unavailable", "service_unavailable"), 503),
    **dict.fromkeys(("authentication_error", "invalid_api_key"), 401),
    **dict.fromkeys(("invalid_request_error", "invalid_prompt", "context_length_exceeded", "tool_use_failed"), 400),
    "insufficient_quota": 402,
}
_FIXES = {
    401: "check the key, and that api_key_env names it",
    403: "check what the key may use",
    404: "check model and base_url",
    407: "check the proxy's password",
}
_DELAY_IN_BODY = re.compile(r'(?:"retrydelay":\s*"|(?:try again|retry) (?:in|after) )((?:[\d.]+ ?[a-z]+)+)')
_UNITS = {"ms": 0.001, "milli": 0.001, "s": 1.0, "m": 60.0, "h": 3600.0}


@attrs.define
class Refusal(Exception):
    """Why a request gave no reply. `what` is in our words. `said` and `body` are the server's, so may hold contents."""

    trouble: Trouble
    type: str
    what: str
    said: str = ""
    fix: str = ""
    body: str = ""
    status: int | None = None
    after: float | None = None
    """The seconds that the server asks to be left alone for."""
    was_silent: bool = False
    """Whether something between cut the request because nothing came for too long."""
    headers: Mapping[str, str] = attrs.Factory(dict)


def of_status(status: int, body: str, headers: Mapping[str, str], type: str, through: str = "") -> Refusal:
    """The meaning of an HTTP error."""
    words = body.lower()
    after = _retry_after(headers)
    if after is None and (found := _DELAY_IN_BODY.search(words)):
        after = seconds_in(found[1])
    trouble = _trouble(status, words, after)
    if headers.get("x-should-retry") == "false" and trouble in ("busy", "down", "slip"):
        trouble = "final"
    elif headers.get("x-should-retry") == "true" and trouble in ("request", "unfit"):
        trouble = "slip"
    is_quota = trouble == "denied" and (status == 402 or _QUOTA.search(words) is not None)
    what = f"the model server answered HTTP {status}{through}{' (quota spent)' if is_quota else ''}"
    fix = (
        "check the account's quota"
        if is_quota
        else _FIXES.get(401 if trouble == "denied" and status == 400 else status, "")
    )
    return Refusal(trouble, type, what, _message(body), fix, body, status, after, status in (504, 524), headers)


def _trouble(status: int, words: str, after: float | None) -> Trouble:
    if _QUOTA.search(words):
        return "denied"
    if status == 402:
        return "denied" if after is None else "busy"
    if status == 429:
        return "overflow" if "request too large" in words else "busy"
    if status in (401, 407) or (status in (400, 403) and _BAD_KEY.search(words)):
        return "denied"
    if status == 413 or (status in (400, 422, 500) and _OVERFLOW.search(words)):
        return "overflow"
    if _BOTCHED_CALL.search(words) or status == 409:
        return "slip"
    if status == 408 or status >= 500:
        return "down"
    return "request" if status in (400, 422) else "unfit"


def of_body(no_reply: NoReply) -> Refusal:
    """The meaning of an error that came with status 200. One that has a code is taken as that status would be."""
    error = no_reply.error
    what = f"the model server answered HTTP 200 with {no_reply}"
    body = shown_text({"error": error}) if error else ""
    for code in (inside(error, "code"), inside(error, "status"), inside(error, "type")):
        word = str(code).lower()
        if status := int(word) if re.fullmatch(r"[45]\d\d", word) else _STATUSES.get(word):
            return attrs.evolve(of_status(status, body, {}, "BadReply"), what=what, was_silent=False)
    return Refusal("slip" if "stream" in what else "garbled", "BadReply", what, _message(body), body=body)


def _message(body: str) -> str:
    try:
        data: Any = parse_json(body)
    except ValueError:
        return body
    data = next(iter(objects(data)), data)
    error = inside(data, "error") or data
    return shown_text(inside(error, "message") or error or "")


def seconds_in(text: str) -> float | None:
    """A duration such as `6m0s`, `20ms`, `2 seconds` or `1.5`."""
    total = None
    for amount, unit in re.findall(r"(\d+(?:\.\d+)?) ?([a-z]*)", text):
        scale = next((scale for start, scale in _UNITS.items() if (unit or "s").startswith(start)), None)
        if scale is not None:
            total = (total or 0) + float(amount) * scale
    return total


def _retry_after(headers: Mapping[str, str]) -> float | None:
    for name, scale in (("retry-after-ms", 0.001), ("retry-after", 1)):
        with suppress(KeyError, ValueError):
            if (seconds := float(headers[name]) * scale) >= 0:
                return seconds
    with suppress(KeyError, ValueError, TypeError):
        return max(email.utils.parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time(), 0)
    return None
