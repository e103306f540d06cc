"""Anthropic's Messages.

Signed thinking is bound to all that came before it, and a request whose past has changed is refused. So each turn
keeps a digest of that past, and its thinking goes back only while the digest holds. Masking a secret in the saved
transcript, a new tool and making room all change it.
"""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from tricobbler._agents.chat.dialects.base import (
    Ask,
    Assembler,
    Counts,
    Dialect,
    Entry,
    Json,
    NoReply,
    Reply,
    number,
    objects,
    own_turn,
    text_of,
    tool_call,
)
from tricobbler._base.media import PDF
from tricobbler._base.plain import parse_json, thaw

_THINKING = ("thinking", "redacted_thinking")
_CHOICES = {"auto": "auto", "none": "none", "required": "any"}
_CACHE = {"type": "ephemeral"}
_SHORTEST_CACHED_SYSTEM = 4000
"""Characters. A shorter prefix is not cached."""


class _Past:
    """A running digest of a request, up to the message in hand."""

    def __init__(self, request: Json) -> None:
        self._hash = hashlib.sha256(_spelled([request.get("system"), request.get("tools")]))

    def add(self, message: Json) -> None:
        self._hash.update(_spelled(message))

    def binding(self, blocks: list[Json]) -> str:
        """The digest of the past together with the thinking in these blocks."""
        both = self._hash.copy()
        both.update(_spelled([block for block in blocks if block.get("type") in _THINKING]))
        return both.hexdigest()[:20]


def _spelled(value: Any) -> bytes:
    return json.dumps(value, sort_keys=True).encode()


class Messages(Dialect):
    def request(self, ask: Ask) -> Json:
        body: Json = {"max_tokens": ask.ways.default_max_tokens, **ask.params}
        if ask.max_tokens is not None:
            body["max_tokens"] = ask.max_tokens
        if ask.ways.extras:
            body.setdefault("cache_control", _CACHE)
        if ask.tools:
            body["tools"] = [
                {"name": t.name, "description": t.description, "input_schema": t.schema} for t in ask.tools
            ]
        if choice := ask.tool_choice:
            body["tool_choice"] = {"type": _CHOICES[choice]} if choice in _CHOICES else {"type": "tool", "name": choice}
        if ask.schema is not None and (schema := _fitted(ask.schema)):
            body["output_config"] = {
                "format": {"type": "json_schema", "schema": schema},
                **body.get("output_config", {}),
            }
        entries = list(ask.entries)
        if entries[0]["message"]["role"] in ("system", "developer"):
            system = body["system"] = entries.pop(0)["message"]["content"]
            if ask.ways.extras and len(system) >= _SHORTEST_CACHED_SYSTEM:  # The items of a list share this much.
                body["system"] = [{"type": "text", "text": system, "cache_control": body["cache_control"]}]
        return body | {"messages": _messages(entries, ask, _Past(body))}

    def read(self, data: Json, ask: Ask, request: Json) -> Reply:
        if not isinstance(data.get("content"), list):
            raise NoReply("no content", data.get("error"))
        blocks = objects(data["content"])
        text = "".join(text_of(block, "text") for block in blocks if block.get("type") == "text")
        message: Json = {"role": "assistant", "content": text}
        if calls := [block for block in blocks if block.get("type") == "tool_use"]:
            message["tool_calls"] = [tool_call(c.get("id"), c.get("name"), c.get("input")) for c in calls]
        past = _Past(request)
        for sent in request["messages"]:
            past.add(sent)
        native = {"api": ask.ways.api, "model": ask.model, "items": blocks, "bound_to": past.binding(blocks)}
        return Reply(message, text_of(data, "stop_reason"), native)

    def counts(self, data: Json) -> Counts | None:
        usage = data.get("usage")
        fresh, completion = number(usage, "input_tokens"), number(usage, "output_tokens")
        if fresh is None or completion is None:
            return None
        cached = number(usage, "cache_read_input_tokens") or 0
        written = number(usage, "cache_creation_input_tokens") or 0
        reasoning = number(usage, "output_tokens_details", "thinking_tokens") or 0
        return Counts(fresh + cached + written, completion, cached, reasoning, written)

    def assembler(self) -> Assembler:
        return _Events()


def _fitted(schema: Mapping[str, Any]) -> Json | None:
    """The schema as this API takes it, or None if it would then shut out good answers."""
    import anthropic

    if _has_open_object(schema):
        return None
    try:
        return anthropic.transform_schema(thaw(schema))
    except Exception:
        return None


def _has_open_object(schema: Any) -> bool:
    if isinstance(schema, list):
        return any(map(_has_open_object, schema))
    if not isinstance(schema, dict):
        return False
    if schema.get("type") == "object":
        named = schema.get("properties") or {}
        has_others = schema.get("additionalProperties") or "patternProperties" in schema
        if not named or has_others or not set(schema.get("required", ())) <= named.keys():
            return True
    return any(map(_has_open_object, schema.values()))


def _messages(entries: list[Entry], ask: Ask, past: _Past) -> list[Json]:
    messages: list[Json] = []
    from_user: list[Json] = []

    def close_users_turn() -> None:
        if from_user:
            is_only_text = len(from_user) == 1 and from_user[0]["type"] == "text"
            messages.append({"role": "user", "content": from_user[0]["text"] if is_only_text else list(from_user)})
            past.add(messages[-1])
            from_user.clear()

    for entry in entries:
        message = entry["message"]
        if message["role"] == "assistant":
            close_users_turn()
            messages.append({"role": "assistant", "content": _turn(entry, ask, past)})
            past.add(messages[-1])
        elif message["role"] == "tool":
            content = _blocks(entry) if entry.get("media") else message["content"]
            result = {"type": "tool_result", "tool_use_id": _id(message["tool_call_id"]), "content": content}
            from_user.append(result | {"is_error": True} if entry.get("is_error") else result)
        else:
            from_user.extend(_blocks(entry))
    close_users_turn()
    return messages


def _turn(entry: Entry, ask: Ask, past: _Past) -> list[Json]:
    message = entry["message"]
    calls = [_tool_use(call) for call in message.get("tool_calls", ())]
    blocks = [{"type": "text", "text": message["content"]}, *calls]
    if native := own_turn(entry, ask):
        blocks = [block | calls.pop(0) if block.get("type") == "tool_use" else block for block in native["items"]]
        if native["bound_to"] != past.binding(blocks):
            blocks = [block for block in blocks if block.get("type") not in _THINKING]
    # An empty text, and an empty turn, would be refused.
    blocks = [block for block in blocks if block.get("type") != "text" or text_of(block, "text").strip()]
    return blocks or [{"type": "text", "text": "(no reply)"}]


def _tool_use(call: Json) -> Json:
    arguments = parse_json(call["function"]["arguments"])
    given = arguments if isinstance(arguments, dict) else {}
    return {"type": "tool_use", "id": _id(call["id"]), "name": call["function"]["name"], "input": given}


def _id(call_id: str) -> str:
    """Another provider's id, in the characters that this one allows."""
    return re.sub(r"[^A-Za-z0-9_-]", lambda found: f"_{ord(found[0]):x}", call_id)


def _blocks(entry: Entry) -> list[Json]:
    blocks: list[Json] = []
    for media in entry.get("media", ()):
        source = {"type": "base64", "media_type": media["type"], "data": media["data"]}
        blocks.append({"type": "document" if media["type"] == PDF else "image", "source": source})
    return [*blocks, {"type": "text", "text": entry["message"]["content"] or "(no text)"}]


class _Events(Assembler):
    def __init__(self) -> None:
        self._message: Json = {}
        self._usage: Json = {}
        self._blocks: dict[int | None, Json] = {}
        self._pieces: dict[tuple[int | None, str], list[str]] = {}
        self._has_stopped = False

    def add(self, event: Json) -> None:
        kind, index = event.get("type"), number(event, "index")
        if kind == "error" or event.get("error"):
            raise NoReply("an error in its stream", event.get("error"))
        for part in objects([event.get("message"), event.get("delta") if kind == "message_delta" else None]):
            self._message |= part
        for usage in objects([self._message.pop("usage", None), event.get("usage")]):
            self._usage |= {key: value for key, value in usage.items() if value is not None}
        if kind == "content_block_start":
            self._blocks[index] = next(iter(objects([event.get("content_block")])), {})
        elif kind == "content_block_delta" and index in self._blocks:
            self._add_delta(index, next(iter(objects([event.get("delta")])), {}))
        elif kind == "message_stop":
            self._has_stopped = True

    def _add_delta(self, index: int | None, delta: Json) -> None:
        if "citation" in delta:
            self._blocks[index]["citations"] = [*objects(self._blocks[index].get("citations")), delta["citation"]]
        for key in ("text", "thinking", "signature", "partial_json"):
            if piece := text_of(delta, key):
                self._pieces.setdefault((index, key), []).append(piece)
                self.characters += len(piece)

    def whole(self) -> Json | None:
        if not self._has_stopped or not self._message.get("stop_reason"):
            return None
        for (index, key), pieces in self._pieces.items():
            block, text = self._blocks[index], "".join(pieces)
            if key != "partial_json":
                block[key] = text_of(block, key) + text
                continue
            try:
                block["input"] = parse_json(text)
            except ValueError:  # It stays text, and the tool does not run.
                block["input"] = text
        return self._message | {"content": list(self._blocks.values()), "usage": self._usage}
