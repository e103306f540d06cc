"""Sending one request through the vendor's SDK, and reading its reply whole.

The SDKs' own types neither check a reply nor keep it exactly as it must be sent back, so bodies stay raw JSON.
"""

import os
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import anyio
import attrs

from tricobbler._agents.chat import refusals
from tricobbler._agents.chat.dialects import DIALECTS
from tricobbler._agents.chat.dialects.base import Assembler, Json, NoReply
from tricobbler._agents.chat.endpoint import Endpoint
from tricobbler._agents.chat.refusals import Refusal
from tricobbler._base.plain import parse_json
from tricobbler._base.text import one_line, span
from tricobbler._runtime.resources import Resources

_NO_KEY = "none"
_CONNECT_SECONDS = 10
_SECONDS_OF_SILENCE = 30
"""A connection that is dropped after this long was probably cut by something between."""


@attrs.frozen
class Response:
    """A body with status 200."""

    data: Json
    headers: Mapping[str, str]


class _Redirected(Exception):
    pass


async def _refuse_other_servers(response: Any) -> None:
    """A redirect would take the prompt, and any key that is in a header of its own, to wherever it points."""
    if response.has_redirect_location:
        here = response.request.url
        there = here.join(response.headers["location"])
        if (there.host, there.port) != (here.host, here.port) or there.scheme not in (here.scheme, "https"):
            raise _Redirected(f"{there.scheme}://{there.netloc.decode()}")


@asynccontextmanager
async def _http_client(is_loopback: bool) -> AsyncIterator[Any]:
    import httpx2
    import openai

    settings: Json = {"event_hooks": {"response": [_refuse_other_servers]}}
    if is_loopback:  # With a transport of its own, a client takes no proxy from the environment.
        settings["transport"] = httpx2.AsyncHTTPTransport(limits=openai.DEFAULT_CONNECTION_LIMITS)
    async with openai.DefaultAsyncHttpxClient(**settings) as client:
        yield client


class Transport:
    """One agent's way to its server, for one run."""

    def __init__(self, endpoint: Endpoint, key: str, headers: Mapping[str, str], resources: Resources) -> None:
        self._endpoint = endpoint
        self._key = key
        self._headers = {name.lower(): value.strip() for name, value in headers.items()}
        self._resources = resources
        self._http: Any = None
        self._senders: dict[str, Callable[..., Any]] = {}

    async def open(self) -> None:
        """Have the run's shared connections ready. Raises Refusal."""
        if self._http is None:
            is_loopback = self._endpoint.is_loopback
            try:
                self._http = await self._resources.client((Transport, is_loopback), partial(_http_client, is_loopback))
            except (ImportError, ValueError, OSError) as error:
                what = f"the environment's proxy or certificates cannot be used ({one_line(str(error))})"
                raise Refusal("unfit", "APIConnectionError", what, fix="correct those variables") from None

    def _sender(self, api: str) -> Callable[..., Any]:
        if api not in self._senders:
            self._senders[api] = self._anthropic_sender() if api == "messages" else self._openai_sender(api)
        return self._senders[api]

    def _settings(self, sdk: Any) -> Json:
        timeout = sdk.Timeout(None, connect=_CONNECT_SECONDS)
        query = dict(self._endpoint.query)
        settings = {"max_retries": 0, "timeout": timeout, "http_client": self._http, "default_query": query}
        return settings | {"api_key": self._key or _NO_KEY}

    def _all_headers(self, sdk: Any, vendor: str, *ambient: str) -> Json:
        headers: Json = {}
        if not self._endpoint.is_meant_by(vendor):  # The SDK would send these to any server.
            lines = os.environ.get(f"{vendor}_CUSTOM_HEADERS", "").splitlines()
            headers = dict.fromkeys([*ambient, *(line.partition(":")[0].strip().lower() for line in lines)], sdk.omit)
            headers["authorization"] = f"Bearer {self._key or _NO_KEY}"
        if self._key and self._endpoint.is_azure:
            headers["api-key"] = self._key
        if self._key and vendor == "ANTHROPIC" and not self._endpoint.is_own_address_of(vendor):
            headers["x-api-key"] = self._key  # Compatible servers look for it there.
        return headers | self._headers

    def _openai_sender(self, api: str) -> Callable[..., Any]:
        import openai

        client = openai.AsyncOpenAI(base_url=self._endpoint.url, **self._settings(openai))
        headers = self._all_headers(openai, "OPENAI", "openai-organization", "openai-project")
        if api == "responses":
            return partial(client.responses.with_streaming_response.create, extra_headers=headers)
        return partial(client.chat.completions.with_streaming_response.create, messages=[], extra_headers=headers)

    def _anthropic_sender(self) -> Callable[..., Any]:
        import anthropic

        client = anthropic.AsyncAnthropic(
            base_url=self._endpoint.root, open_telemetry=False, **self._settings(anthropic)
        )
        headers = self._all_headers(anthropic, "ANTHROPIC")
        return partial(client.messages.with_streaming_response.create, messages=[], max_tokens=1, extra_headers=headers)

    async def send(self, api: str, model: str, body: Json, limit: float, on_piece: Callable[[int], None]) -> Response:
        """Raises Refusal. `on_piece` is told how many characters of a stream have come."""
        send, began = self._sender(api), time.monotonic()
        try:
            with anyio.fail_after(limit):
                async with send(model=model, extra_body=body) as response:
                    if "text/event-stream" in response.headers.get("content-type", ""):
                        data = await _read_stream(response.iter_bytes(), DIALECTS[api].assembler(), on_piece)
                    else:
                        data = _parse_body(await response.read())
                    return Response(data, response.headers)
        except TimeoutError:
            raise Refusal("down", "Timeout", f"{refusals.NO_REPLY} within {span(limit)}") from None
        except NoReply as error:
            raise refusals.of_body(error) from None
        except Refusal:
            raise
        except Exception as error:
            raise self._refusal(error, time.monotonic() - began) from None

    def _refusal(self, error: Exception, seconds: float) -> Exception:
        import httpx2

        proxy = self._endpoint.proxy()
        through = f" through {proxy}" if proxy else ""
        cause = error.__cause__ or error
        if isinstance(redirect := error if isinstance(error, _Redirected) else cause, _Redirected):
            what = f"{self._endpoint.url} redirects to another server, {redirect}"
            return Refusal("unfit", "Redirect", what, fix="if you trust it, put that in base_url")
        if isinstance(response := getattr(error, "response", None), httpx2.Response):
            return refusals.of_status(
                response.status_code, response.text, response.headers, type(error).__name__, through
            )
        if type(error).__name__ not in ("APIConnectionError", "APITimeoutError") and not isinstance(
            error, httpx2.HTTPError
        ):
            return error
        why = one_line(str(cause)) or type(cause).__name__
        fix = "check the proxy, or add the server to NO_PROXY" if proxy else "check that the server runs, and base_url"
        what = f"cannot reach {self._endpoint.url}{through} ({why})"
        if isinstance(error, httpx2.HTTPError):  # The SDK does not see what happens after the headers.
            return Refusal("slip", "APIConnectionError", f"the reply broke off{through} ({why})")
        was_connected = not isinstance(cause, httpx2.ConnectError | httpx2.ConnectTimeout)
        was_silent = was_connected and seconds > _SECONDS_OF_SILENCE
        return Refusal("down", "APIConnectionError", what, fix=fix, was_silent=was_silent)


def _parse_body(content: bytes) -> Json:
    text = content.decode(errors="replace")
    try:
        if isinstance(data := parse_json(text), dict):
            return data
    except ValueError:
        pass
    what = "a web page" if text.lstrip().startswith("<") else "something that is not a JSON object"
    fix = "check base_url, which usually ends in /v1"
    raise Refusal("garbled", "BadReply", f"the model server answered HTTP 200 with {what}", fix=fix, body=text)


async def _read_stream(chunks: AsyncIterator[bytes], assembler: Assembler, on_piece: Callable[[int], None]) -> Json:
    """Server-sent events. Lines are split as bytes, since JSON may hold what Python takes for a line's end."""
    unended: list[bytes] = []
    data: list[bytes] = []

    def take(line: bytes) -> None:
        if line.startswith(b"data:"):
            data.append(line[5:].strip())
        elif not line.strip() and data:
            _add_event(b"\n".join(data), assembler)
            data.clear()

    async for chunk in chunks:
        *ended, rest = chunk.split(b"\n")
        for line in ended:
            take(b"".join([*unended, line]))
            unended.clear()
        unended.append(rest)
        on_piece(assembler.characters)
    take(b"".join(unended))
    take(b"")
    if (whole := assembler.whole()) is None:
        raise Refusal("slip", "BrokenStream", "the reply's stream ended before the reply did")
    return whole


def _add_event(data: bytes, assembler: Assembler) -> None:
    if data in (b"", b"[DONE]"):
        return
    try:
        event = parse_json(data.decode())
    except ValueError:  # Passing over it would lose a piece of the reply.
        raise Refusal("slip", "BrokenStream", "the reply's stream holds an event that is not JSON") from None
    if isinstance(event, dict):
        assembler.add(event)
