"""One model request: where it goes, which key it carries, the rate limit, the budget, and backing off."""

import email.utils
import itertools
import os
import random
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any
from urllib.parse import urlsplit

import anyio
import attrs

from tricobbler._agents.chat import replies
from tricobbler._base.conversion import as_text
from tricobbler._base.failures import AttemptFailed, BudgetSpent, failure
from tricobbler._base.secrets import MASK
from tricobbler._base.text import one_line, span
from tricobbler._base.values import ErrorClass
from tricobbler._manifest import variables
from tricobbler._runtime.attempt import Attempt
from tricobbler._store.lines import UsageLine

_OPENAI = "https://api.openai.com/v1"
_NO_KEY = "none"
_FIRST_BACKOFF, _LONGEST_BACKOFF, _LONGEST_RETRY_AFTER = 0.5, 30.0, 600.0
_CHARACTERS_PER_TOKEN = 4
_FIXES = {
    401: "check the key, and that api_key_env names it",
    403: "check what the key may use",
    404: "check model and base_url",
    429: "check the account's quota",
}


@attrs.frozen
class Endpoint:
    """A server, and the environment variable whose key it may be sent."""

    url: str
    key_variable: str | None
    is_ambient: bool
    """Whether this is the server that the OPENAI_* variables are meant for."""

    @classmethod
    def of(cls, definition: Mapping[str, Any]) -> "Endpoint":
        """Where a chat agent's requests go."""
        ambient = os.environ.get("OPENAI_BASE_URL", "").rstrip("/")
        url = variables.expand(definition.get("base_url", "")).rstrip("/") or ambient or _OPENAI
        is_ambient = url == ambient or cls(url, None, False).is_openai
        return cls(url, definition.get("api_key_env") or ("OPENAI_API_KEY" if is_ambient else None), is_ambient)

    @property
    def is_openai(self) -> bool:
        """Whether this is OpenAI itself."""
        with suppress(ValueError):
            parts = urlsplit(self.url)
            return parts.scheme == "https" and f".{parts.netloc}".endswith(".api.openai.com")
        return False


@asynccontextmanager
async def _http_client() -> AsyncIterator[Any]:
    import openai

    async with openai.DefaultAsyncHttpxClient() as client:
        yield client


@attrs.define
class _Pace:
    """When an agent's next request may start. All of its states share one."""

    next_at: float = 0.0


class _TryAgain(Exception):
    def __init__(self, error: AttemptFailed, after: float | None = None) -> None:
        self.error, self.after = error, after


class Requester:
    """Makes the requests of one attempt."""

    def __init__(self, attempt: Attempt, definition: Mapping[str, Any]) -> None:
        self._attempt, self._definition = attempt, definition
        self.endpoint = Endpoint.of(definition)
        self._model = variables.expand(definition["model"])
        self._key = os.environ.get(self.endpoint.key_variable or "", "").strip()
        self._agent_key = attempt.scope, attempt.record.agent_id
        self._sent: list[replies.Message] = []

    async def request(self, body: dict[str, Any]) -> replies.Reply:
        """The model's reply. Its tokens are on record before anything can go wrong with it."""
        for tries in itertools.count():
            await self._wait_for_turn()
            began = time.time()
            details: dict[str, Any] = {"model": self._model, "start_time": began, "error": "Cancelled"}
            try:
                data = await self._send(body)
                details |= self._record_usage(data, body)
                reply = replies.read(data, self._discreet)
                details |= {
                    "error": None,
                    "finish_reason": reply.finish_reason,
                    "response_model": as_text(data.get("model", "")),
                }
                return reply
            except AttemptFailed as error:
                details["error"] = error.error.type
                raise
            except _TryAgain as again:
                details["error"] = again.error.error.type
                backoff = min(_FIRST_BACKOFF * 2 ** min(tries, 10), _LONGEST_BACKOFF) * random.uniform(1, 1.25)
                delay = backoff if again.after is None else again.after
                if tries >= self._definition["request_retries"] or delay > _LONGEST_RETRY_AFTER:
                    raise again.error from None
                self._attempt.write_log(f"{again.error}; trying again in {span(delay)}", "WARNING")
            finally:
                self._attempt.emit("model.finished", details | {"duration": time.time() - began})
            await anyio.sleep(delay)
        raise AssertionError

    async def _wait_for_turn(self) -> None:
        services = self._attempt.services
        self._check_budget()
        if rate := self._definition.get("requests_per_minute"):
            pace, now = services.resources.value((_Pace, *self._agent_key), _Pace), anyio.current_time()
            start = max(now, pace.next_at)
            pace.next_at = start + 60 / rate
            with self._attempt.deadline.queueing():
                await anyio.sleep_until(start)
            self._check_budget()

    def _check_budget(self) -> None:
        services = self._attempt.services
        budget = services.execution.max_tokens
        if budget is not None and services.owner.history.budget_spent >= budget:
            raise BudgetSpent

    def _make_client(self, http: Any) -> tuple[Any, dict[str, Any]]:
        import openai

        headers: dict[str, Any] = {}
        if not self.endpoint.is_ambient:  # The SDK would send these to any server.
            custom = (
                line.partition(":")[0].strip() for line in os.environ.get("OPENAI_CUSTOM_HEADERS", "").splitlines()
            )
            headers = dict.fromkeys(
                ("openai-organization", "openai-project", *(name.lower() for name in custom)), openai.omit
            )
            headers["authorization"] = f"Bearer {self._key or _NO_KEY}"
        headers |= {
            name.lower(): value.strip()
            for name, value in variables.expand_values(self._definition.get("headers", {})).items()
        }
        timeout = openai.Timeout(None, connect=10)
        client = openai.AsyncOpenAI(
            base_url=self.endpoint.url, api_key=self._key or _NO_KEY, max_retries=0, timeout=timeout, http_client=http
        )
        return client.chat.completions.with_raw_response, headers

    async def _send(self, body: dict[str, Any]) -> dict[str, Any]:
        import openai

        services, limit = self._attempt.services, self._definition["request_timeout"]
        self._sent = body["messages"]
        with self._attempt.deadline.queueing():
            http = await services.resources.client(_http_client, _http_client)
            completions, headers = services.resources.value(
                (Endpoint, *self._agent_key), lambda: self._make_client(http)
            )
        try:
            with anyio.fail_after(limit):
                # Raw, because the SDK's types neither check a reply nor keep it exactly as it must be sent back.
                response = await completions.create(
                    model=self._model, messages=[], extra_body=body, extra_headers=headers
                )
        except TimeoutError:
            raise _TryAgain(
                failure("timeout", "Timeout", f"the model gave no reply within {span(limit)}", "transient")
            ) from None
        except openai.APIConnectionError as error:
            cause = one_line(str(error.__cause__ or "") or type(error.__cause__ or error).__name__)
            message = f"cannot reach {self.endpoint.url} ({cause}); check that the server runs, and base_url"
            raise _TryAgain(failure("exception", "APIConnectionError", message, "transient")) from None
        except openai.APIStatusError as error:
            raise self._refusal(error) from None
        return replies.parse_body(response.content)

    def _refusal(self, error: Any) -> Exception:
        status, body = error.status_code, error.body
        said = as_text(body.get("message") or body if isinstance(body, dict) else body or "")
        is_quota = status == 402 or "insufficient_quota" in as_text(body)
        is_transient = (status in (408, 409, 429) or status >= 500) and not is_quota
        error_class: ErrorClass = (
            "transient" if is_transient else "prompt_issue" if status in (400, 413, 422) else "fatal"
        )
        fix = (
            ""
            if is_transient
            else f"; {_FIXES.get(status, 'see docs/chat.md for the switches that some servers need')}"
        )
        message = f"the model server answered HTTP {status}{' (quota spent)' * is_quota}: {self._discreet(said)}{fix}"
        refusal = failure(
            "exception", type(error).__name__, message, error_class, self._without_key(said), is_transient
        )
        return _TryAgain(refusal, _retry_after(error.response.headers)) if is_transient else refusal

    def _without_key(self, text: str) -> str:
        return self._attempt.services.secrets.mask(text.replace(self._key, MASK) if len(self._key) > 4 else text)

    def _discreet(self, said: str) -> str:
        """A server's words for an error message, which goes into logs: with neither the key nor the prompt."""
        text = one_line(self._without_key(said), 400)
        sent = [" ".join(str(message.get("content")).split()) for message in self._sent]
        windows = [text[start : start + 24] for start in range(0, len(text) - 23, 4)]
        if any(
            content and ((len(content) > 7 and content in text) or any(each in content for each in windows))
            for content in sent
        ):
            return "(its words quote the prompt; `tricobbler show` has them)"
        return text

    def _record_usage(self, data: dict[str, Any], body: dict[str, Any]) -> dict[str, int]:
        attempt, usage = self._attempt, replies.usage(data)
        if usage is None:
            estimate = len(as_text([body, data])) // _CHARACTERS_PER_TOKEN
            attempt.append(UsageLine(id=attempt.record.execution_id, estimate=estimate))
            attempt.write_log("model reply: the server did not say how many tokens")
            if attempt.services.execution.max_tokens is not None:
                warning = (
                    f"the server of agent {attempt.record.agent_id!r} reports no usage, so max_tokens counts estimates"
                )
                attempt.services.log.warn_once(warning, warning)
            return {}
        attempt.append(UsageLine(id=attempt.record.execution_id, prompt=usage[0], completion=usage[1]))
        attempt.write_log(f"model reply: {usage[0]} prompt and {usage[1]} completion tokens")
        return {"prompt_tokens": usage[0], "completion_tokens": usage[1]}


def _retry_after(headers: Mapping[str, str]) -> float | None:
    for name, scale in (("retry-after-ms", 0.001), ("retry-after", 1)):
        with suppress(KeyError, ValueError):
            if (seconds := float(headers[name]) * scale) >= 0:
                return seconds
    with suppress(KeyError, ValueError, TypeError):
        return max(email.utils.parsedate_to_datetime(headers["retry-after"]).timestamp() - time.time(), 0)
    return None
