"""The settings that an agent finds out by itself: where a server refuses one that the user left alone, the next way."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import attrs

_NEXT_FORMAT = {"json_schema": "json_object_schema", "json_object_schema": "json_object", "json_object": "prompt"}
_SMALLEST_DEFAULT_CAP = 4096
_ABOUT_FORMAT = re.compile(
    r"response_format|json_schema|json_object|output_config|text\.format|structured.output|guided|grammar|json mode"
)
_ABOUT_TOOLS = re.compile(r"\btools?\b|tool[_ -](choice|call|use)|function.call|\bfunctions\b")
_ABOUT_RESPONSES = re.compile(r"v1/responses|responses (api|endpoint)|operationnotsupported")
_ABOUT_EXTRAS = re.compile(r"stream_options|cache_control|encrypted.content|['\"`]include['\"`]")
_ABOUT_STREAMING = re.compile(r"\bstream(ing)?\b")


@attrs.frozen(kw_only=True)
class Ways:
    """How an agent's requests are made, for now. The first five are also its keys in a manifest."""

    api: str
    stream: bool
    context_tools: bool
    structured_output: str
    max_tokens_field: str
    extras: bool = True
    """Whether it asks for what not every server knows: usage in streams, prompt caching and encrypted reasoning."""
    default_max_tokens: int = 16_000
    """For Messages, which must be given a cap."""


class Sent(NamedTuple):
    """What a refused request held."""

    body: Mapping[str, Any]
    has_own_tools: bool
    has_schema: bool


def next_way(ways: Ways, pinned: Collection[str], sent: Sent, said: str, was_silent: bool) -> tuple[str, Any] | None:
    """The setting to change after a refusal in these words, and its new value. `was_silent` means cut for silence."""
    candidates = _candidates(ways, sent, said.lower(), was_silent)
    return next(((key, value) for key, value in candidates if key not in pinned), None)


def _candidates(ways: Ways, sent: Sent, said: str, was_silent: bool) -> Iterator[tuple[str, Any]]:
    """Each change only ever goes one way, so a server that refuses everything is not asked for ever."""
    if was_silent:
        if not ways.stream:
            yield "stream", True
        return
    is_chat = ways.api == "chat_completions"
    if (
        is_chat
        and ways.max_tokens_field == "max_tokens"
        and "max_tokens" in sent.body
        and "max_completion_tokens" in said
    ):
        yield "max_tokens_field", "max_completion_tokens"
    if sent.has_schema and _ABOUT_FORMAT.search(said):
        yield "structured_output", _next_format(ways)
    if ways.context_tools and "tools" in sent.body and not sent.has_own_tools and _ABOUT_TOOLS.search(said):
        yield "context_tools", False
    if is_chat and _ABOUT_RESPONSES.search(said):
        yield "api", "responses"
    if ways.extras and _ABOUT_EXTRAS.search(said):
        yield "extras", False
    if not ways.stream and _ABOUT_STREAMING.search(said):
        yield "stream", True
    is_default_cap = ways.api == "messages" and sent.body.get("max_tokens") == ways.default_max_tokens
    if is_default_cap and "max_tokens" in said and ways.default_max_tokens > _SMALLEST_DEFAULT_CAP:
        yield "default_max_tokens", max(ways.default_max_tokens // 2, _SMALLEST_DEFAULT_CAP)


def _next_format(ways: Ways) -> str:
    if ways.api == "messages":
        return "prompt"
    following = _NEXT_FORMAT[ways.structured_output]
    return "json_object" if ways.api == "responses" and following == "json_object_schema" else following


def is_about_tools(said: str) -> bool:
    """Whether a refusal seems to be of tools."""
    return _ABOUT_TOOLS.search(said.lower()) is not None
