"""What a coding agent does between a prompt and its answer: its messages, its tool calls and its permissions."""

import re
import time
from collections.abc import Collection
from typing import Any

import attrs
from acp import schema

from tricobbler._agents.acp.connection import Json, parsed
from tricobbler._agents.chat.transcript import Transcript
from tricobbler._base import limits
from tricobbler._base.conversion import as_text
from tricobbler._base.failures import BudgetSpent, failure, invalid_result
from tricobbler._base.text import one_line, quote, shorten
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.conversations import spent_budget
from tricobbler._runtime.tool_server import ToolReply
from tricobbler._tools.toolbox import model_name

SERVER_NAME = "tricobbler"
_SERVED_TOOL = re.compile(rf"(?:mcp__)?{SERVER_NAME}(?:__|[_./:])([\w-]+)|([\w-]+) \({SERVER_NAME} MCP Server\)")
_BAD_ENDINGS = {
    "max_tokens": ("Truncated", "its reply was cut off at the token limit; ask for less"),
    "max_turn_requests": ("TooManyTurns", "it reached its limit on requests; raise that, or narrow the task"),
    "refusal": ("Refusal", "its model refused the task; `tricobbler show` has its words"),
}
_CHUNK_TEXT = ("text", "uri")


@attrs.define
class _Call:
    """One of the agent's tool calls, as its updates have described it so far."""

    began: float
    title: str = ""
    name: str = ""
    kind: str = "other"
    arguments: Any = None
    output: str = ""
    is_saved: bool = False

    def take(self, update: Any) -> None:
        self.title = update.title or self.title
        self.name = update.name or self.name
        self.kind = update.kind or self.kind
        self.arguments = update.raw_input or self.arguments
        if update.content:
            self.output = "\n".join(map(_output_text, update.content))
        elif update.raw_output is not None and not self.output:
            self.output = as_text(update.raw_output)

    def __str__(self) -> str:
        return f"{self.kind} ({one_line(self.title, 80)})" if self.title else self.kind


def _output_text(content: Any) -> str:
    if content.type == "diff":
        return f"(a change to {content.path})\n{content.new_text}"
    return _block_text(content.content) if content.type == "content" else f"({content.type})"


def _block_text(block: Any) -> str:
    block = getattr(block, "resource", block)
    return next((str(text) for key in _CHUNK_TEXT if (text := getattr(block, key, None)) is not None), "(no text)")


class Turn:
    """One prompt's. `served` are the names of the attempt's own tools, which the agent never has to be allowed."""

    def __init__(
        self, attempt: Attempt, transcript: Transcript, allow: Collection[str], served: Collection[str]
    ) -> None:
        self._attempt = attempt
        self._transcript = transcript
        self._allow = allow
        self._served = served
        self._calls: dict[str, _Call] = {}
        self._refused: list[_Call] = []
        self._narration = ""
        self._chunks: list[str] = []
        """What it has said since it last began a tool call. In the end that is its answer."""
        self._size = 0
        self._message_id: str | None = None
        self.is_cancelled = False

    def on_update(self, update: Json) -> None:
        """Thoughts, plans and any kind of update that is newer than this code are passed over."""
        match update.get("sessionUpdate"):
            case "agent_message_chunk":
                self._on_chunk(parsed(schema.AgentMessageChunk, update))
            case "tool_call" | "tool_call_update":
                progress = parsed(schema.ToolCallUpdate, update)
                call = self._call_of(progress)
                if progress.status in ("completed", "failed"):
                    self._save(call, call.output, is_error=progress.status == "failed")

    def _on_chunk(self, chunk: schema.AgentMessageChunk) -> None:
        is_next_message = self._chunks and None not in (chunk.message_id, self._message_id)
        if is_next_message and chunk.message_id != self._message_id:
            self._chunks.append("\n\n")
        self._message_id = chunk.message_id
        self._chunks.append(_block_text(chunk.content))
        self._size += len(self._chunks[-1])
        if self._size > limits.RENDERED_CHARACTERS:
            raise invalid_result(f"the coding agent said over {limits.RENDERED_CHARACTERS:,} characters; ask for less")

    def _call_of(self, update: schema.ToolCallUpdate) -> _Call:
        if is_new := update.tool_call_id not in self._calls:
            self._calls[update.tool_call_id] = _Call(time.time())
            self._narration += "".join(self._chunks)
            self._chunks = []
        call = self._calls[update.tool_call_id]
        call.take(update)
        if is_new:
            self._attempt.write_log(f"the agent begins a tool call: {call}")
            if reason := spent_budget(self._attempt):  # The call's result would take another request.
                raise BudgetSpent(reason)
        return call

    def _is_served(self, call: _Call) -> bool:
        # Only under this kind, since the title of a command or an edit is the model's own text.
        found = _SERVED_TOOL.fullmatch(call.name or call.title) if call.kind == "other" else None
        return found is not None and (found[1] or found[2]) in self._served

    def permission(self, request: schema.RequestPermissionRequest) -> str | None:
        """The id of the option that is chosen, if any will do."""
        if self.is_cancelled:
            return None
        call = self._call_of(request.tool_call)
        is_allowed = call.kind in self._allow or self._is_served(call)
        self._attempt.write_log(
            f"{'allowed' if is_allowed else 'refused'}: {call}", "INFO" if is_allowed else "WARNING"
        )
        if not is_allowed:
            self._refused.append(call)
        # Once, if possible: an agent may keep "always" in its user's own settings.
        kinds = ("allow_once", "allow_always") if is_allowed else ("reject_once", "reject_always")
        return next((option.option_id for kind in kinds for option in request.options if option.kind == kind), None)

    def _save(self, call: _Call, output: str, is_error: bool) -> None:
        """A call is saved together with its result, so that any model can go on from the transcript."""
        if call.is_saved:
            return
        transcript, name = self._transcript, model_name(call.name or call.kind)
        arguments = call.arguments if isinstance(call.arguments, dict) else {"title": call.title}
        function = {"name": name, "arguments": as_text(arguments)}
        saved = {"id": f"c{len(transcript.entries):08}", "type": "function", "function": function}
        transcript.add({"role": "assistant", "content": self._narration, "tool_calls": [saved]})
        transcript.add_reply(0, saved, ToolReply(shorten(output, limits.RESULT_TEXT_CHARACTERS), is_error))
        if not self._is_served(call):  # The toolbox has told of its own.
            details = {"tool": name, "start_time": call.began, "duration": time.time() - call.began, "failed": is_error}
            self._attempt.emit("tool.finished", details)
        self._narration, call.arguments, call.output, call.is_saved = "", None, "", True

    def save_open_calls(self) -> None:
        """The turn is over, in whichever way."""
        for call in self._calls.values():
            why = "permission was refused" if call in self._refused else "the turn ended before this call did"
            self._save(call, call.output or f"Error: {why}.", is_error=True)

    def answer(self, stop_reason: object) -> str:
        """What it said after its last tool call. Raises AttemptFailed if that is no whole answer."""
        text = "".join(self._chunks).strip()
        if stop_reason != "end_turn":
            name, why = _BAD_ENDINGS.get(str(stop_reason), ("BrokenReply", f"it stopped with {quote(stop_reason)}"))
            message = f"the coding agent gave no whole answer: {why}"
            raise failure(
                "invalid_result", name, message, "transient" if name == "BrokenReply" else "prompt_issue", text
            )
        if not self._refused:
            if not text:
                raise invalid_result(
                    "the coding agent ended its turn without an answer; see its transcript and its log"
                )
            return text
        calls, kinds = (
            list(dict.fromkeys(each)) for each in (map(str, self._refused), (c.kind for c in self._refused))
        )
        fix = f"to grant that, add {', '.join(kinds)} to its allow"
        if not text:
            what = f"the coding agent ended its turn without an answer, after it was refused {', '.join(calls[:5])}"
            raise failure("invalid_result", "PermissionRefused", f"{what}; {fix}", "prompt_issue")
        self._attempt.warn(f"the coding agent answered without a tool call that it was refused; {fix}")
        return text
