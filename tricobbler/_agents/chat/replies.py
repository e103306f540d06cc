"""Reading what models really write: broken tool calls, thinking, calls as text, and JSON with words round it."""

import re
from collections.abc import Collection, Container, Mapping
from typing import Any

from tricobbler._base.conversion import as_text
from tricobbler._base.plain import parse_json

Message = dict[str, Any]
_FENCE = re.compile(r"^[ \t]*```[\w-]*[ \t]*\r?\n(.*?)```[ \t]*\r?$", re.DOTALL | re.MULTILINE)
_THINKING = re.compile(r"\s*<(think|thinking)>.*?(?:</\1>\s*|\Z)", re.DOTALL)
_CALL_MARK = re.compile(r"<tool_call>|<function[=_ ]|<invoke |\[TOOL_CALLS\]|<\|python_tag\|>|\u2581calls?\u2581begin")


def with_system_role(entries: list[dict[str, Any]], role: str) -> list[dict[str, Any]]:
    """The entries with their system prompt in that role. As `user` it goes to the top of the first message."""
    first, *rest = entries
    if first["message"]["role"] not in ("system", "developer"):
        return entries
    if role != "user":
        return [first | {"message": first["message"] | {"role": role}}, *rest]
    text = f"{first['message']['content']}\n\n{rest[0]['message']['content']}"
    return [rest[0] | {"message": rest[0]["message"] | {"content": text}}, *rest[1:]]


def with_instructions(entries: list[dict[str, Any]], instructions: str) -> list[dict[str, Any]]:
    """The entries with more text at the end of their system prompt."""
    first = entries[0]["message"]
    if first["role"] not in ("system", "developer"):
        return [{"message": {"role": "system", "content": instructions}}, *entries]
    return [{"message": first | {"content": f"{first['content']}\n\n{instructions}"}}, *entries[1:]]


def without_thinking(text: str) -> str:
    """A reply without the thinking that it begins with. Some chat templates have written the opening tag already."""
    if found := _THINKING.match(text):
        return text[found.end() :]
    thought, tag, answer = text.partition("</think>")
    is_quoted = "<think>" in thought or thought.endswith(("`", '"', "'", " "))
    return answer.lstrip() if tag and not is_quoted else text


def had_unopened_thinking(text: str) -> bool:
    """Whether `without_thinking` had only a closing tag to go by."""
    return not _THINKING.match(text) and without_thinking(text) != text


def call_written_as_text(text: str, tools: Collection[str], schema: Mapping[str, Any] | None) -> str | None:
    """The tool that a reply calls in its text, as happens where a server does not parse a model's calls."""
    if found := _CALL_MARK.search(text):
        return next((name for name in tools if re.search(rf"\b{name}\b", text[found.end() :])), None)
    if schema is not None and "name" in schema.get("properties", ()):  # An answer may then look like a call.
        return None
    try:
        value = find_json(text) if text.rstrip()[-1:] in "}]`" else None
    except ValueError:
        return None
    call = value[0] if isinstance(value, list) and value else value
    if isinstance(call, dict) and isinstance(call.get("function"), dict):
        call = call["function"]
    if isinstance(call, dict) and call.keys() & {"arguments", "parameters"}:
        return next((name for name in tools if name == call.get("name")), None)
    return None


def mend_calls(message: Message, used_ids: Container[str], turn: int) -> dict[str, str]:
    """Give each tool call its own id and valid arguments, in place. Returns the broken arguments by call id."""
    calls = message.pop("tool_calls", [])
    mended: dict[str, Message] = {}
    broken = {}
    for index, call in enumerate(calls if isinstance(calls, list) else [calls]):
        call = {key: value for key, value in call.items() if value is not None} if isinstance(call, dict) else {}
        function = call["function"] if isinstance(call.get("function"), dict) else {}
        call_id, arguments = call.get("id"), as_text(function.get("arguments") or "").strip()
        while not isinstance(call_id, str) or not call_id or call_id in used_ids or call_id in mended:
            call_id, index = f"c{turn:03}x{index:04}", index + 1  # Nine letters and digits: Mistral takes nothing else.
        try:
            parsed = parse_json(arguments or "null")
            if isinstance(parsed, str) and parsed.lstrip().startswith("{"):  # It was encoded twice.
                arguments, parsed = parsed, parse_json(parsed)
            if parsed is None:
                arguments = "{}"
        except ValueError:  # Servers parse the history too, and would refuse the next request.
            broken[call_id], arguments = arguments, "{}"
        function |= {"name": as_text(function.get("name") or "unnamed"), "arguments": arguments}
        mended[call_id] = call | {"id": call_id, "type": "function", "function": function}
    if mended:
        message["tool_calls"] = list(mended.values())
    return broken


def find_json(text: str) -> Any:
    """The JSON in a reply, after any thinking: bare, or in a code fence. Raises ValueError."""
    try:
        return parse_json(text)
    except ValueError:
        text = without_thinking(text).rpartition("</think>")[2].strip()
    fences = _FENCE.findall(text)
    inline = re.fullmatch(r"```(?:json)?(.*)```", text, re.DOTALL)
    return parse_json(fences[-1] if fences else inline[1] if inline else text)
