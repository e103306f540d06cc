"""Reading what servers really send. Nothing about a reply can be taken for granted, not even that it is JSON."""

import re
from collections.abc import Callable, Container
from typing import Any

import attrs

from tricobbler._base.conversion import as_text
from tricobbler._base.failures import failure
from tricobbler._base.plain import parse_json

Message = dict[str, Any]
_FENCE = re.compile(r"^[ \t]*```[\w-]*[ \t]*\r?\n(.*?)```[ \t]*\r?$", re.DOTALL | re.MULTILINE)


@attrs.frozen
class Reply:
    """An assistant message, and why it ended."""

    message: Message
    finish_reason: str


def parse_body(content: bytes) -> dict[str, Any]:
    """The JSON object of a reply with status 200."""
    text = content.decode(errors="replace")
    try:
        if isinstance(data := parse_json(text), dict):
            return data
    except ValueError:
        pass
    what = "a web page" if text.lstrip().startswith("<") else "something that is not a JSON object"
    message = f"the model server answered HTTP 200 with {what}; check base_url, which usually ends in /v1"
    raise failure("exception", "BadReply", message, "unknown", text)


def usage(data: dict[str, Any]) -> tuple[int, int] | None:
    """Prompt and completion tokens, if the server counted them."""
    counts = data.get("usage")
    prompt, completion, total = (
        value
        if isinstance(counts, dict) and type(value := counts.get(f"{key}_tokens")) is int and 0 <= value < 2**40
        else None
        for key in ("prompt", "completion", "total")
    )
    if prompt is None or completion is None:
        return None
    return prompt, max(completion, (total or 0) - prompt)  # Some servers count thinking only in the total.


def read(data: dict[str, Any], discreet: Callable[[str], str]) -> Reply:
    """The first choice, as a message that can be sent back. Fields that only this provider knows are kept."""
    choices = data.get("choices")
    choice = choices[0] if isinstance(choices, list) and choices and isinstance(choices[0], dict) else {}
    if not isinstance(choice.get("message"), dict):
        error = data.get("error")
        said = as_text(error.get("message", error) if isinstance(error, dict) else error or "")
        message = f"the model server answered HTTP 200 with no choices{said and ': ' + discreet(said)}"
        raise failure("exception", "BadReply", message, "transient")
    reply = {
        key: value for key, value in choice["message"].items() if value not in (None, []) and key != "function_call"
    }
    content = reply.get("content", "")  # Some servers refuse null, even beside tool calls.
    if isinstance(content, list):
        content = "".join(as_text(part.get("text") or "") for part in content if isinstance(part, dict))
    return Reply(reply | {"role": "assistant", "content": as_text(content)}, as_text(choice.get("finish_reason") or ""))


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
            if not arguments or parse_json(arguments) is None:
                arguments = "{}"
        except ValueError:  # Servers parse the history too, and would refuse the next request.
            broken[call_id], arguments = arguments, "{}"
        function |= {"name": as_text(function.get("name") or "unnamed"), "arguments": arguments}
        mended[call_id] = call | {"id": call_id, "type": "function", "function": function}
    if mended:
        message["tool_calls"] = list(mended.values())
    return broken


def find_json(text: str) -> Any:
    """The JSON in a reply: bare, in a code fence, or after a <think> block. Raises ValueError."""
    try:
        return parse_json(text)
    except ValueError:
        text = text.rpartition("</think>")[2].strip()
    fences = _FENCE.findall(text)
    inline = re.fullmatch(r"```(?:json)?(.*)```", text, re.DOTALL)
    return parse_json(fences[-1] if fences else inline[1] if inline else text)
