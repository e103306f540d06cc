"""Chat completions, as OpenAI and the many compatible servers speak it."""

from collections.abc import Sequence
from typing import Any

from tricobbler._agents.chat.dialects.base import (
    Ask,
    Assembler,
    Counts,
    Dialect,
    Json,
    NoReply,
    Reply,
    ending_of,
    inside,
    number,
    objects,
    text_of,
    tool_call,
)
from tricobbler._base.conversion import as_text
from tricobbler._base.media import PDF, Media, data_url

CHOICES = ("auto", "none", "required")
"""The values of `tool_choice` that name no tool."""
_OWN_FIELDS = ("role", "content", "tool_calls", "tool_call_id")


class ChatCompletions(Dialect):
    def request(self, ask: Ask) -> Json:
        body = dict(ask.params)
        if ask.max_tokens is not None:
            body[ask.ways.max_tokens_field] = ask.max_tokens
        if ask.tools:
            functions = ({"name": t.name, "description": t.description, "parameters": t.schema} for t in ask.tools)
            body["tools"] = [{"type": "function", "function": function} for function in functions]
        if choice := ask.tool_choice:
            body["tool_choice"] = choice if choice in CHOICES else {"type": "function", "function": {"name": choice}}
        if ask.schema is not None:
            body.setdefault("response_format", _response_format(ask))
        if ask.ways.stream and ask.ways.extras:
            body.setdefault("stream_options", {"include_usage": True})
        return body | {"messages": _messages(ask)}

    def read(self, data: Json, ask: Ask, request: Json) -> Reply:
        choice = next(iter(objects(data.get("choices"))), {})
        error = choice.get("error") or data.get("error")
        if error or not isinstance(choice.get("message"), dict):
            raise NoReply("an error" if choice else "no choices", error)
        # Fields that only this provider knows are kept, since it may want them back.
        message = {key: value for key, value in choice["message"].items() if value not in (None, [])}
        message.pop("function_call", None)
        content = message.get("content", "")  # Some servers refuse null, even beside tool calls.
        if isinstance(content, list):
            content = "".join(as_text(part.get("text") or "") for part in objects(content))
        message |= {"role": "assistant", "content": as_text(content)}
        native = {"api": ask.ways.api, "model": ask.model}
        return Reply(message, as_text(choice.get("finish_reason") or ""), native)

    def counts(self, data: Json) -> Counts | None:
        usage = data.get("usage")
        prompt, completion = number(usage, "prompt_tokens"), number(usage, "completion_tokens")
        if prompt is None or completion is None:
            return None
        unlisted = max((number(usage, "total_tokens") or 0) - prompt - completion, 0)  # Some count thinking only there.
        cached = number(usage, "prompt_tokens_details", "cached_tokens") or number(usage, "prompt_cache_hit_tokens")
        reasoning = number(usage, "completion_tokens_details", "reasoning_tokens") or unlisted
        written = number(usage, "prompt_tokens_details", "cache_write_tokens")
        return Counts(prompt, completion + unlisted, cached or 0, reasoning, written or 0)

    def assembler(self) -> Assembler:
        return _Chunks()


def _response_format(ask: Ask) -> Json:
    if ask.ways.structured_output == "json_object_schema":
        return {"type": "json_object", "schema": ask.schema}
    if ask.ways.structured_output == "json_object":
        return {"type": "json_object"}
    # Not strict: that accepts only part of JSON Schema, and the reply is checked here anyway.
    return {"type": "json_schema", "json_schema": {"name": "result", "schema": ask.schema}}


def _messages(ask: Ask) -> list[Json]:
    messages: list[Json] = []
    from_tools: list[Media] = []
    for entry in ask.entries:
        message, media = entry["message"], entry.get("media", ())
        if message["role"] != "tool" and from_tools:
            messages.append(_shown(from_tools))
            from_tools = []
        if message["role"] == "tool":
            from_tools += media
        elif media:
            message = message | {"content": _parts(message["content"], media)}
        elif inside(entry, "native", "model") not in (None, ask.model):  # Another provider's fields would be refused.
            message = {key: message[key] for key in _OWN_FIELDS if key in message}
        messages.append(message)
    return [*messages, _shown(from_tools)] if from_tools else messages


def _shown(media: Sequence[Media]) -> Json:
    """A tool's reply can only be text here, so its images follow in a user's message."""
    return {"role": "user", "content": _parts("The tools returned these.", media)}


def _parts(text: str, media: Sequence[Media]) -> list[Json]:
    parts: list[Json] = [{"type": "text", "text": text}]
    for each in media:
        if each["type"] == PDF:
            parts.append({"type": "file", "file": {"filename": pdf_name(each), "file_data": data_url(each)}})
        else:
            parts.append({"type": "image_url", "image_url": {"url": data_url(each)}})
    return parts


def pdf_name(media: Media) -> str:
    """OpenAI tells a file's type by its name."""
    return media["name"].rpartition("/")[2].removesuffix(".pdf") + ".pdf"


class _Chunks(Assembler):
    def __init__(self) -> None:
        self._body: Json = {}
        self._texts: dict[str, list[str]] = {}
        self._others: Json = {}
        self._calls: list[Json] = []
        self._open_calls: dict[int, Json] = {}
        self._finish_reason: Any = None

    def add(self, event: Json) -> None:
        choice = next(iter(objects(event.get("choices"))), {})
        if error := event.get("error") or choice.get("error"):
            raise NoReply("an error in its stream", error)
        self._body |= {key: event[key] for key in ("model", "usage") if event.get(key)}
        if ending_of(as_text(self._finish_reason or "")) in ("whole", "unsaid"):  # A last `stop` mends nothing.
            self._finish_reason = choice.get("finish_reason") or self._finish_reason
        delta = choice.get("delta")
        for key, value in delta.items() if isinstance(delta, dict) else ():
            if key == "tool_calls":
                for piece in objects(value):
                    self._add_to_call(piece)
            elif key == "content" and isinstance(value, list):
                self._add_text(key, "".join(text_of(part, "text") for part in value))
            elif isinstance(value, str) and key != "role":
                self._add_text(key, value)
            elif isinstance(value, list):
                self._others[key] = [*objects(self._others.get(key)), *value]
            elif value is not None:
                self._others[key] = value

    def _add_text(self, key: str, text: str) -> None:
        self._texts.setdefault(key, []).append(text)
        self.characters += len(text)

    def _add_to_call(self, piece: Json) -> None:
        # Some servers repeat the id and the name in every chunk, and some give every call the same index, or none.
        index, id = number(piece, "index") or 0, piece.get("id")
        call = self._open_calls.get(index)
        if call is None or (id and call["id"] and id != call["id"]):
            call = self._open_calls[index] = tool_call(id, "", [])
            self._calls.append(call)
        call |= {key: value for key, value in piece.items() if value and key not in ("index", "function")}
        call["function"]["name"] = call["function"]["name"] or text_of(piece, "function", "name")
        arguments = as_text(inside(piece, "function", "arguments") or "")
        call["function"]["arguments"].append(arguments)
        self.characters += len(arguments)

    def whole(self) -> Json | None:
        if not self._finish_reason:
            return None
        for call in self._calls:
            call["function"]["arguments"] = "".join(call["function"]["arguments"])
        message = self._others | {key: "".join(pieces) for key, pieces in self._texts.items() if any(pieces)}
        choice = {"message": message | {"tool_calls": self._calls}, "finish_reason": self._finish_reason}
        return self._body | {"choices": [choice]}
