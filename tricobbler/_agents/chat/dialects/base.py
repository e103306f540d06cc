"""What the conversation loop and the protocols have in common.

A transcript's messages are in the form of chat completions, whichever protocol was spoken. An assistant's entry may
also hold the turn as its server wrote it, under `native`, which goes back to the same model as it came.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import attrs

from tricobbler._agents.chat.ways import Ways
from tricobbler._runtime.tool_server import ToolSpec

Json = dict[str, Any]
Entry = dict[str, Any]
Ending = Literal["whole", "cut", "refused", "paused", "broken", "unsaid"]
"""How a reply ended: as it should; at a token limit; by a refusal or a filter; to be sent back so that the model goes
on; in any other way; or without a reason."""

CALL_ENDINGS = ("tool_calls", "function_call", "tool_use")
_ENDINGS: dict[Ending, tuple[str, ...]] = {
    "whole": (
        *("stop", "end_turn", "stop_sequence", *CALL_ENDINGS),
        *("completed", "complete", "eos", "eos_token", "end"),
    ),
    "cut": ("length", "max_tokens", "max_output_tokens", "model_length", "model_context_window_exceeded"),
    "refused": ("content_filter", "refusal", "safety", "recitation", "sensitive", "prohibited_content"),
    "paused": ("pause_turn",),
    "unsaid": ("",),
}


def ending_of(finish_reason: str) -> Ending:
    """What a server's word for the end of a reply means. A word that is not known means no good."""
    return next((ending for ending, words in _ENDINGS.items() if finish_reason.lower() in words), "broken")


@attrs.frozen(kw_only=True)
class Ask:
    """One request, before any protocol."""

    model: str
    entries: Sequence[Entry]
    """In the order in which they are sent."""
    tools: Sequence[ToolSpec]
    tool_choice: str | None
    schema: Mapping[str, Any] | None
    """The schema to hold the reply to, if the server is to do that."""
    max_tokens: int | None
    params: Mapping[str, Any]
    ways: Ways


@attrs.frozen
class Counts:
    """A reply's tokens. Cached and written ones are among the prompt's, and reasoning among the completion's."""

    prompt: int
    completion: int
    cached: int = 0
    reasoning: int = 0
    cache_written: int = 0


@attrs.frozen
class Reply:
    """An assistant's message, and why it ended."""

    message: Json
    finish_reason: str
    native: Json | None = None


class NoReply(Exception):
    """A body with status 200 that is no reply. `error` is what the server put in its place, if anything."""

    def __init__(self, what: str, error: Any = None) -> None:
        super().__init__(what)
        self.error = error


class Assembler(abc.ABC):
    """Puts a stream's events together into the body that would have come without streaming. Both raise NoReply."""

    characters = 0

    @abc.abstractmethod
    def add(self, event: Json) -> None:
        """Take the next event."""

    @abc.abstractmethod
    def whole(self) -> Json | None:
        """The body, or None if the stream ended early."""


class Dialect(abc.ABC):
    """One protocol. Nothing about a reply can be taken for granted, not even the types of its fields."""

    @abc.abstractmethod
    def request(self, ask: Ask) -> Json:
        """The request's body, less its model."""

    @abc.abstractmethod
    def read(self, data: Json, ask: Ask, request: Json) -> Reply:
        """The reply in a body. Raises NoReply."""

    @abc.abstractmethod
    def counts(self, data: Json) -> Counts | None:
        """The tokens, if the server counted them."""

    @abc.abstractmethod
    def assembler(self) -> Assembler:
        """A new assembler for one stream."""


def own_turn(entry: Entry, ask: Ask) -> Json | None:
    """An assistant's turn as the server wrote it, if this model wrote it in this protocol."""
    native: Json = entry.get("native") or {}
    return native if (native.get("api"), native.get("model")) == (ask.ways.api, ask.model) else None


def inside(data: Any, *keys: str) -> Any:
    """The value under these keys, or None."""
    for key in keys:
        data = data.get(key) if isinstance(data, dict) else None
    return data


def number(data: Any, *keys: str) -> int | None:
    """The count under these keys, if there is one."""
    value = inside(data, *keys)
    return value if type(value) is int and 0 <= value < 2**40 else None


def objects(value: Any) -> list[Json]:
    """The objects in what should be a list of them."""
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def text_of(data: Any, *keys: str) -> str:
    """The text under these keys, or none."""
    value = inside(data, *keys)
    return value if isinstance(value, str) else ""


def tool_call(id: Any, name: Any, arguments: Any) -> Json:
    """A call as a transcript holds it."""
    return {"id": id, "type": "function", "function": {"name": name, "arguments": arguments}}
