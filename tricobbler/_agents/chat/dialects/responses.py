"""OpenAI's Responses, without state on the server: each request carries the whole conversation."""

from collections.abc import Iterator

from tricobbler._agents.chat.dialects.base import (
    Ask,
    Assembler,
    Counts,
    Dialect,
    Entry,
    Json,
    NoReply,
    Reply,
    inside,
    number,
    objects,
    own_turn,
    text_of,
    tool_call,
)
from tricobbler._agents.chat.dialects.chat_completions import CHOICES, pdf_name
from tricobbler._base.media import PDF, data_url


class Responses(Dialect):
    def request(self, ask: Ask) -> Json:
        body: Json = {"store": False, **_params(ask)}
        if ask.ways.extras:
            body.setdefault("include", ["reasoning.encrypted_content"])
        if ask.max_tokens is not None:
            body["max_output_tokens"] = ask.max_tokens
        if ask.tools:
            body["tools"] = [
                {
                    "type": "function",
                    "name": t.name,
                    "description": t.description,
                    "parameters": t.schema,
                    "strict": False,
                }
                for t in ask.tools
            ]
        if choice := ask.tool_choice:
            body["tool_choice"] = choice if choice in CHOICES else {"type": "function", "name": choice}
        if ask.schema is not None:
            format: Json = {"type": "json_object"}
            if ask.ways.structured_output != "json_object":
                format = {"type": "json_schema", "name": "result", "schema": ask.schema, "strict": False}
            body["text"] = {"format": format, **body.get("text", {})}
        body["input"] = []
        for entry in ask.entries:
            if entry["message"]["role"] in ("system", "developer"):
                body["instructions"] = entry["message"]["content"]
            else:
                body["input"] += _items(entry, ask)
        return body

    def read(self, data: Json, ask: Ask, request: Json) -> Reply:
        if data.get("status") == "failed" or not isinstance(data.get("output"), list):
            raise NoReply("no output", data.get("error"))
        items = objects(data["output"])
        said = [item for item in items if item.get("type") == "message"]
        answers = [item for item in said if item.get("phase") != "commentary"]
        parts = [part for item in answers for part in objects(item.get("content"))]
        message: Json = {"role": "assistant", "content": "".join(text_of(part, "text") for part in parts)}
        if refusal := "".join(text_of(part, "refusal") for part in parts):
            message["refusal"] = refusal
        if calls := [item for item in items if item.get("type") == "function_call"]:
            message["tool_calls"] = [tool_call(c.get("call_id"), c.get("name"), c.get("arguments")) for c in calls]
        reason = text_of(data, "incomplete_details", "reason") or text_of(data, "status")
        if reason == "completed" and any(item.get("status") == "incomplete" for item in items):
            reason = "incomplete"
        return Reply(message, reason, {"api": ask.ways.api, "model": ask.model, "items": items})

    def counts(self, data: Json) -> Counts | None:
        usage = data.get("usage")
        prompt, completion = number(usage, "input_tokens"), number(usage, "output_tokens")
        if prompt is None or completion is None:
            return None
        return Counts(
            prompt,
            completion,
            cached=number(usage, "input_tokens_details", "cached_tokens") or 0,
            reasoning=number(usage, "output_tokens_details", "reasoning_tokens") or 0,
            cache_written=number(usage, "input_tokens_details", "cache_write_tokens") or 0,
        )

    def assembler(self) -> Assembler:
        return _Events()


def _params(ask: Ask) -> Json:
    """The user's fields. Those of chat completions keep their meaning under the names that they have here."""
    params = dict(ask.params)
    if "reasoning_effort" in params:
        params["reasoning"] = {"effort": params.pop("reasoning_effort"), **params.get("reasoning", {})}
    if "verbosity" in params:
        params["text"] = {"verbosity": params.pop("verbosity"), **params.get("text", {})}
    for name in params.keys() & {"max_tokens", "max_completion_tokens"}:
        params["max_output_tokens"] = params.pop(name)
    return params


def _items(entry: Entry, ask: Ask) -> Iterator[Json]:
    message = entry["message"]
    if message["role"] == "tool":
        yield {"type": "function_call_output", "call_id": message["tool_call_id"], "output": _content(entry)}
    elif message["role"] == "user":
        yield {"role": "user", "content": _content(entry)}
    elif native := own_turn(entry, ask):
        calls = iter(message.get("tool_calls", ()))
        for item in native["items"]:  # A call's id or arguments may have been mended.
            yield item | _call(next(calls)) if item.get("type") == "function_call" else item
    else:
        if message["content"]:
            yield {"role": "assistant", "content": message["content"]}
        yield from map(_call, message.get("tool_calls", ()))


def _call(call: Json) -> Json:
    function = call["function"]
    return {
        "type": "function_call",
        "call_id": call["id"],
        "name": function["name"],
        "arguments": function["arguments"],
    }


def _content(entry: Entry) -> str | list[Json]:
    text: str = entry["message"]["content"]
    parts: list[Json] = []
    for media in entry.get("media", ()):
        if media["type"] == PDF:
            parts.append({"type": "input_file", "filename": pdf_name(media), "file_data": data_url(media)})
        else:
            parts.append({"type": "input_image", "image_url": data_url(media), "detail": "auto"})
    return [{"type": "input_text", "text": text}, *parts] if parts else text


class _Events(Assembler):
    def __init__(self) -> None:
        self._response: Json | None = None
        self._items: list[Json] = []

    def add(self, event: Json) -> None:
        kind = event.get("type")
        self.characters += len(text_of(event, "delta"))
        if kind == "error" or event.get("error"):
            raise NoReply("an error in its stream", event.get("error") or event)
        if kind == "response.output_item.done":
            self._items += objects([event.get("item")])
        elif kind in ("response.completed", "response.incomplete", "response.failed"):
            self._response = next(iter(objects([event.get("response")])), None)

    def whole(self) -> Json | None:
        if self._response is None:
            return None
        return self._response | {"output": inside(self._response, "output") or self._items}  # Some send it only once.
