"""The server's side of the three protocols. It shares no code with the agent's side, so that each checks the other."""

import abc
import hashlib
import json
import re
from collections.abc import Iterator
from typing import Any

from tricobbler.testing._script import Reply

Json = dict[str, Any]
_PIECE = 4


class BadRequest(Exception):
    """What the real service would refuse with status 400."""


class Protocol(abc.ABC):
    """One request, and the ways of answering it."""

    def __init__(self, request: Json, number: int) -> None:
        self.request = request
        self.number = number

    @abc.abstractmethod
    def as_chat(self) -> Json:
        """The request with `messages` and `tools` as chat completions has them. Raises BadRequest."""

    @abc.abstractmethod
    def body(self, reply: Reply) -> Json:
        """The whole reply."""

    @abc.abstractmethod
    def events(self, body: Json) -> Iterator[Json]:
        """The same as a stream."""

    def checked(self) -> Json:
        """`as_chat`, once each call is known to have exactly one result, right after it."""
        chat = self.as_chat()
        seen: set[str] = set()
        awaited: set[str] = set()
        messages: list[Json] = [*chat["messages"], {"role": "end"}]
        for message in messages:
            if message["role"] == "tool":
                if message["tool_call_id"] not in awaited:
                    raise BadRequest(f"the result for {message['tool_call_id']!r} follows no call with that id")
                awaited.remove(message["tool_call_id"])
            elif awaited:
                raise BadRequest(f"the calls {sorted(awaited)} have no results")
            for call in message.get("tool_calls", ()):
                if not call["id"] or call["id"] in seen:
                    raise BadRequest(f"the call id {call['id']!r} is empty or used twice")
                seen.add(call["id"])
                awaited.add(call["id"])
        return chat

    def calls(self, reply: Reply) -> Iterator[tuple[str, str, str]]:
        """Each call's id, name and arguments."""
        for index, call in enumerate(reply.tool_calls):
            arguments = call.arguments if isinstance(call.arguments, str) else json.dumps(call.arguments)
            yield f"call_{self.number}_{index}" if call.id is None else call.id, call.name, arguments


def _pieces(text: str) -> list[str]:
    return [text[start : start + _PIECE] for start in range(0, len(text), _PIECE)]


def _signature(*signed: Any) -> str:
    return hashlib.sha256(json.dumps(signed, sort_keys=True).encode()).hexdigest()


def _call(id: str, name: str, arguments: str) -> Json:
    return {"id": id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _tools(request: Json, schema_key: str) -> Json:
    functions = [
        {"name": tool["name"], "description": tool.get("description", ""), "parameters": tool[schema_key]}
        for tool in request.get("tools", ())
    ]
    return {"tools": [{"type": "function", "function": each} for each in functions]} if functions else {}


def _text(content: Any) -> str:
    return content if isinstance(content, str) else "\n\n".join(part["text"] for part in content if "text" in part)


class ChatCompletions(Protocol):
    def as_chat(self) -> Json:
        return self.request

    def body(self, reply: Reply) -> Json:
        message: Json = {"role": "assistant", "content": reply.content}
        if reply.tool_calls:
            message["tool_calls"] = [_call(*call) for call in self.calls(reply)]
        if reply.thinking is not None:
            message["reasoning_content"] = reply.thinking
        finish_reason = reply.finish_reason or ("tool_calls" if reply.tool_calls else "stop")
        choice = {"index": 0, "message": message | dict(reply.fields), "finish_reason": finish_reason}
        body = {"id": f"scripted-{self.number}", "object": "chat.completion", "created": 0}
        body |= {"model": self.request.get("model"), "choices": [choice]}
        if reply.usage is not None:
            body["usage"] = {
                "prompt_tokens": reply.usage[0],
                "completion_tokens": reply.usage[1],
                "total_tokens": sum(reply.usage),
                "prompt_tokens_details": {"cached_tokens": reply.cached_tokens},
                "completion_tokens_details": {"reasoning_tokens": reply.reasoning_tokens},
            }
        return body

    def events(self, body: Json) -> Iterator[Json]:
        [choice] = body["choices"]
        head = {"id": body["id"], "object": "chat.completion.chunk", "created": 0, "model": body["model"]}
        message = dict(choice["message"])
        content, calls = message.pop("content"), message.pop("tool_calls", ())
        deltas = [message, *({"content": piece} for piece in _pieces(content or ""))]
        for index, call in enumerate(calls):
            deltas.append({"tool_calls": [call | {"index": index, "function": call["function"] | {"arguments": ""}}]})
            for piece in _pieces(call["function"]["arguments"]):
                deltas.append({"tool_calls": [{"index": index, "function": {"arguments": piece}}]})
        for delta in deltas:
            yield head | {"choices": [{"index": 0, "delta": delta, "finish_reason": None}]}
        yield head | {"choices": [{"index": 0, "delta": {}, "finish_reason": choice["finish_reason"]}]}
        if "usage" in body and self.request.get("stream_options", {}).get("include_usage"):
            yield head | {"choices": [], "usage": body["usage"]}


class Responses(Protocol):
    def as_chat(self) -> Json:
        request = self.request
        messages: list[Json] = []
        if "instructions" in request:
            messages.append({"role": "system", "content": request["instructions"]})
        items = (
            [{"role": "user", "content": request["input"]}] if isinstance(request["input"], str) else request["input"]
        )
        reasoned = set()
        for item in items:
            kind = item.get("type", "message")
            if kind == "reasoning":
                if item.get("encrypted_content") != _signature(item["id"]):
                    raise BadRequest(f"the content of the item {item['id']} could not be verified")
                reasoned.add(item["id"])
            elif "_after_" in item.get("id", "") and item["id"].partition("_after_")[2] not in reasoned:
                raise BadRequest(f"the item {item['id']} was provided without its required reasoning item")
            if kind == "message":
                messages.append({"role": item["role"], "content": _text(item["content"])})
            elif kind == "function_call_output":
                messages.append({"role": "tool", "tool_call_id": item["call_id"], "content": _text(item["output"])})
            elif kind == "function_call":
                if messages[-1]["role"] != "assistant":
                    messages.append({"role": "assistant", "content": ""})
                messages[-1].setdefault("tool_calls", []).append(
                    _call(item["call_id"], item["name"], item["arguments"])
                )
        return request | {"messages": messages} | _tools(request, "parameters")

    def body(self, reply: Reply) -> Json:
        output: list[Json] = []
        after = ""
        if reply.thinking is not None:
            id, summary = f"rs_{self.number}", [{"type": "summary_text", "text": reply.thinking}]
            output.append({"type": "reasoning", "id": id, "summary": summary, "encrypted_content": _signature(id)})
            after = f"_after_{id}"
        parts: list[Json] = [{"type": "output_text", "text": reply.content, "annotations": []}] if reply.content else []
        if reply.fields.get("refusal"):
            parts.append({"type": "refusal", "refusal": reply.fields["refusal"]})
        if parts:
            said = {"type": "message", "id": f"msg_{self.number}{after}", "role": "assistant", "status": "completed"}
            output.append(said | {"content": parts})
        for id, name, arguments in self.calls(reply):
            called = {"type": "function_call", "id": f"fc_{id}{after}", "call_id": id}
            output.append(called | {"name": name, "arguments": arguments})
        body: Json = {"id": f"resp_{self.number}", "object": "response", "model": self.request.get("model")}
        body |= {"created_at": 0, "status": "completed", "output": output}
        if reply.finish_reason not in (None, "stop", "tool_calls"):
            reason = "max_output_tokens" if reply.finish_reason == "length" else reply.finish_reason
            body |= {"status": "incomplete", "incomplete_details": {"reason": reason}}
        if reply.usage is not None:
            body["usage"] = {
                "input_tokens": reply.usage[0],
                "output_tokens": reply.usage[1],
                "total_tokens": sum(reply.usage),
                "input_tokens_details": {"cached_tokens": reply.cached_tokens},
                "output_tokens_details": {"reasoning_tokens": reply.reasoning_tokens},
            }
        return body

    def events(self, body: Json) -> Iterator[Json]:
        yield {"type": "response.created", "response": body | {"status": "in_progress", "output": [], "usage": None}}
        for index, item in enumerate(body["output"]):
            place = {"output_index": index, "item_id": item["id"]}
            emptied: Json = {key: empty for key, empty in (("content", []), ("arguments", "")) if key in item}
            yield {"type": "response.output_item.added", "output_index": index, "item": item | emptied}
            for piece in _pieces(_text(item.get("content", ""))):
                yield {"type": "response.output_text.delta", **place, "content_index": 0, "delta": piece}
            for piece in _pieces(item.get("arguments", "")):
                yield {"type": "response.function_call_arguments.delta", **place, "delta": piece}
            yield {"type": "response.output_item.done", "output_index": index, "item": item}
        yield {"type": f"response.{body['status']}", "response": body}


class Messages(Protocol):
    """Thinking is signed together with the system prompt, the tools and every earlier message."""

    def as_chat(self) -> Json:
        request = self.request
        if unknown := request.keys() & {"temperature", "top_p", "top_k", "response_format"}:
            raise BadRequest(f"{min(unknown)}: Extra inputs are not permitted")
        if "max_tokens" not in request:
            raise BadRequest("max_tokens: Field required")
        messages = [{"role": "system", "content": _text(request["system"])}] if "system" in request else []
        for place, message in enumerate(request["messages"]):
            content = message["content"]
            blocks = [{"type": "text", "text": content}] if isinstance(content, str) else content
            if not blocks or message["role"] not in ("user", "assistant"):
                raise BadRequest(f"messages.{place}: it needs content, and the role user or assistant")
            for block in blocks:
                self._check(block, place)
            messages += self._as_messages(message["role"], blocks)
        return request | {"messages": messages} | _tools(request, "input_schema")

    def _check(self, block: Json, place: int) -> None:
        if block["type"] == "thinking" and block["signature"] != self._signed(block["thinking"], place):
            raise BadRequest(f"messages.{place}: Invalid `signature` in `thinking` block")
        if block["type"] == "text" and not block["text"].strip():
            raise BadRequest(f"messages.{place}: text content blocks must be non-empty")
        if block["type"] == "tool_use" and not re.fullmatch(r"[A-Za-z0-9_-]+", block["id"]):
            raise BadRequest(f"messages.{place}: an id may only hold letters, digits, _ and -")

    def _signed(self, thinking: str, place: int) -> str:
        request = self.request
        return _signature(thinking, request.get("system"), request.get("tools"), request["messages"][:place])

    @staticmethod
    def _as_messages(role: str, blocks: list[Json]) -> Iterator[Json]:
        results = [block for block in blocks if block["type"] == "tool_result"]
        if blocks[: len(results)] != results:
            raise BadRequest("results must come first in their message")
        for block in results:
            yield {"role": "tool", "tool_call_id": block["tool_use_id"], "content": _text(block["content"])}
        calls = [_call(b["id"], b["name"], json.dumps(b["input"])) for b in blocks if b["type"] == "tool_use"]
        if len(results) < len(blocks):
            yield {"role": role, "content": _text(blocks), **({"tool_calls": calls} if calls else {})}

    def body(self, reply: Reply) -> Json:
        blocks: list[Json] = []
        if reply.thinking is not None:
            signature = self._signed(reply.thinking, len(self.request["messages"]))
            blocks.append({"type": "thinking", "thinking": reply.thinking, "signature": signature})
        if text := reply.content or reply.fields.get("refusal"):
            blocks.append({"type": "text", "text": text})
        for id, name, arguments in self.calls(reply):
            blocks.append({"type": "tool_use", "id": id, "name": name, "input": _parsed(arguments)})
        reason = reply.finish_reason or ("tool_calls" if reply.tool_calls else "stop")
        words = {"stop": "end_turn", "tool_calls": "tool_use", "length": "max_tokens", "content_filter": "refusal"}
        body: Json = {"id": f"msg_{self.number}", "type": "message", "role": "assistant", "content": blocks}
        body["model"] = self.request.get("model")
        body["stop_reason"] = "refusal" if reply.fields.get("refusal") else words.get(reason, reason)
        if reply.usage is not None:
            body["usage"] = {
                "input_tokens": reply.usage[0] - reply.cached_tokens,
                "cache_read_input_tokens": reply.cached_tokens,
                "output_tokens": reply.usage[1],
                "output_tokens_details": {"thinking_tokens": reply.reasoning_tokens},
            }
        return body

    def events(self, body: Json) -> Iterator[Json]:
        usage = dict(body.get("usage", {}))
        at_end = {key: usage.pop(key) for key in ("output_tokens", "output_tokens_details") if key in usage}
        begun: Json = {"content": [], "stop_reason": None, "usage": usage and usage | {"output_tokens": 1}}
        yield {"type": "message_start", "message": body | begun}
        for index, block in enumerate(body["content"]):
            deltas = [
                {"type": f"{key}_delta", key: piece}
                for key in ("text", "thinking", "signature")
                for piece in ([block[key]] if key == "signature" and key in block else _pieces(block.get(key, "")))
            ]
            if "input" in block:
                spelled = block["input"] if isinstance(block["input"], str) else json.dumps(block["input"])
                deltas += [{"type": "input_json_delta", "partial_json": piece} for piece in _pieces(spelled)]
            empty: Json = {"text": "", "thinking": "", "signature": "", "input": {}}
            opened = {key: empty.get(key, value) for key, value in block.items()}
            yield {"type": "content_block_start", "index": index, "content_block": opened}
            yield from ({"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas)
            yield {"type": "content_block_stop", "index": index}
        yield {"type": "message_delta", "delta": {"stop_reason": body["stop_reason"]}, "usage": at_end}
        yield {"type": "message_stop"}


def _parsed(arguments: str) -> Any:
    try:
        return json.loads(arguments)
    except ValueError:
        return arguments


def protocol_at(path: str) -> type[Protocol]:
    """The protocol that a request's path asks for."""
    last = path.partition("?")[0].rpartition("/")[2]
    protocols: dict[str, type[Protocol]] = {"responses": Responses, "messages": Messages}
    return protocols.get(last, ChatCompletions)
