"""What a script for `ScriptedChat` is made of."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import attrs


@attrs.frozen
class ToolCall:
    """A call for the model to make. Text `arguments` are sent as they are, so they can be broken on purpose."""

    name: str
    arguments: Mapping[str, Any] | str = attrs.Factory(dict)
    id: str | None = None


@attrs.frozen
class Reply:
    """One reply in full detail.

    `finish_reason` is in the words of chat completions. `fields` are added to the assistant's message. `usage` is the
    prompt and completion tokens, or None to leave them out; `cached_tokens` and `reasoning_tokens` are among them.
    `thinking` is sent signed, and must come back unchanged. With `is_cut` the reply breaks off halfway. `body` replaces
    the whole response: text as it is, anything else as JSON. With a `status` other than 200, `content` is the error's
    message.
    """

    content: str | None = None
    tool_calls: Sequence[ToolCall] = attrs.field(default=(), kw_only=True)
    finish_reason: str | None = attrs.field(default=None, kw_only=True)
    usage: tuple[int, int] | None = attrs.field(default=(10, 5), kw_only=True)
    fields: Mapping[str, Any] = attrs.field(factory=dict, kw_only=True)
    status: int = attrs.field(default=200, kw_only=True)
    headers: Mapping[str, str] = attrs.field(factory=dict, kw_only=True)
    body: Any = attrs.field(default=None, kw_only=True)
    thinking: str | None = attrs.field(default=None, kw_only=True)
    cached_tokens: int = attrs.field(default=0, kw_only=True)
    reasoning_tokens: int = attrs.field(default=0, kw_only=True)
    is_cut: bool = attrs.field(default=False, kw_only=True)


def as_reply(scripted: Any) -> Reply:
    """One entry of a script, in full."""
    if isinstance(scripted, Reply):
        return scripted
    calls = [scripted] if isinstance(scripted, ToolCall) else scripted
    if isinstance(calls, list | tuple) and calls and all(isinstance(call, ToolCall) for call in calls):
        return Reply(tool_calls=calls)
    return Reply(scripted if isinstance(scripted, str) else json.dumps(scripted))
