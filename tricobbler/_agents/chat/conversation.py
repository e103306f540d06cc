"""The tool loop. Each step is chosen from the transcript alone, so a resumed attempt simply takes the next one."""

from collections.abc import Mapping
from typing import Any

from tricobbler._agents.chat import replies
from tricobbler._agents.chat.endpoint import Requester
from tricobbler._agents.chat.replies import Message
from tricobbler._agents.chat.transcript import Entry, Opening, Transcript
from tricobbler._base.failures import failure, invalid_result
from tricobbler._base.plain import parse_json
from tricobbler._base.text import count, quote, shorten, suggest
from tricobbler._manifest.user_schema import Mismatch, mismatch
from tricobbler._runtime.attempt import Attempt
from tricobbler._store.folder import messages_in
from tricobbler._tools.toolbox import Call, Toolbox


def _as_call(call: Message) -> Call:
    return call["function"]["name"], parse_json(call["function"]["arguments"])


class Conversation:
    """One attempt's exchange with a model."""

    def __init__(self, attempt: Attempt, definition: Mapping[str, Any], opening: Opening) -> None:
        self._attempt, self._definition = attempt, definition
        self._schema = attempt.policy.parameters.get("return_type")
        self._requester = Requester(attempt, definition)
        self._transcript = Transcript(attempt, opening, definition["system_role"])
        assert isinstance(attempt.tools, Toolbox)
        self._tools = attempt.tools

    async def run(self) -> Any:
        """The final text or, with `return_type`, the checked JSON."""
        transcript = self._transcript
        still_open = [call for _, call in transcript.open_calls()]
        await self._tools.count_as_made(
            [_as_call(call) for call in transcript.calls(transcript.current) if call not in still_open]
        )
        while True:
            turn = transcript.last_turn
            if turn["message"]["role"] == "assistant":
                _refuse_unusable(turn)
                if "tool_calls" not in turn["message"]:
                    if answer := self._accept(turn["message"]["content"]):
                        return answer[0]
                else:
                    self._check_turns()
                    await self._call_tools(turn)
            await self._ask_model()

    def _turns(self) -> int:
        return sum(entry["message"]["role"] == "assistant" for entry in self._transcript.current)

    def _check_turns(self) -> None:
        if self._turns() >= (most := self._definition["max_turns"]):
            message = f"the model gave no final answer in {count(most, 'turn')}; raise max_turns, or narrow the task"
            raise failure("exception", "TooManyTurns", message, "prompt_issue")

    async def _ask_model(self) -> None:
        transcript = self._transcript
        reply = await self._requester.request(await self._body())
        used_ids = {call["id"] for call in transcript.calls(transcript.entries)}
        broken = replies.mend_calls(reply.message, used_ids, len(transcript.entries))
        transcript.add(reply.message, finish_reason=reply.finish_reason, **({"broken": broken} if broken else {}))

    async def _body(self) -> dict[str, Any]:
        definition, specs = self._definition, await self._tools.list_tools()
        body = {key: value for key, value in definition.get("params", {}).items() if value is not None}
        if (cap := self._attempt.policy.parameters.get("max_tokens")) is not None:
            field = definition["max_tokens_field"]
            if field == "auto":
                field = "max_completion_tokens" if self._requester.endpoint.is_openai else "max_tokens"
            body[field] = cap
        if specs:
            functions = (
                {"name": spec.name, "description": spec.description, "parameters": spec.schema} for spec in specs
            )
            body["tools"] = [{"type": "function", "function": function} for function in functions]
        if (choice := definition.get("tool_choice")) and not self._turns():
            if choice not in (names := [*(spec.name for spec in specs), "auto", "none", "required"]):
                message = (
                    f"tool_choice names {quote(choice)}, which this state is not offered; {suggest(choice, names)}"
                )
                raise failure("exception", "UnknownTool", message, "fatal", retryable=False)
            if specs:
                body["tool_choice"] = (
                    choice if choice in names[-3:] else {"type": "function", "function": {"name": choice}}
                )
        if not isinstance(body.get("tool_choice"), dict) and (response_format := self._response_format()):
            body.setdefault("response_format", response_format)
        return {**body, **definition.get("extra_body", {}), "messages": messages_in(self._transcript.entries)}

    def _response_format(self) -> dict[str, Any] | None:
        mode, schema = self._definition["structured_output"], self._schema
        if schema is not None and mode == "json_object_schema":
            return {"type": "json_object", "schema": schema}
        if schema is None or mode == "prompt" or schema.get("type") != "object":  # The formats below promise an object.
            return None
        if mode == "json_object":
            return {"type": "json_object"}
        # Not strict: that accepts only part of JSON Schema, and the reply is checked here anyway.
        return {"type": "json_schema", "json_schema": {"name": "result", "schema": schema}}

    async def _call_tools(self, turn: Entry) -> None:
        transcript, broken = self._transcript, turn.get("broken", {})
        for index, call in transcript.open_calls():
            if call["id"] in broken:
                text = "Error: the arguments are not valid JSON, so the tool did not run"
                transcript.add_reply(index, call, f"{text}: {shorten(broken[call['id']], 500)}")
        calls = transcript.open_calls()
        await self._tools.call_all(
            [_as_call(call) for _, call in calls],
            lambda number, reply: transcript.add_reply(*calls[number], reply.text),
        )

    def _accept(self, text: str) -> tuple[Any] | None:
        """The result, in a tuple. None if the reply was sent back to be mended."""
        if self._schema is None:
            if not text.strip():
                raise invalid_result("the model's reply is empty; check the prompt, or try again with max_retry")
            return (text,)
        try:
            value = replies.find_json(text)
            problem = mismatch(self._schema, value)
        except ValueError as error:
            problem = Mismatch(f"it is not JSON ({error})", "it is not JSON")
        if problem is None:
            return (value,)
        repairs = sum("repair" in entry for entry in self._transcript.current)
        if repairs >= self._definition["max_repairs"] or self._turns() >= self._definition["max_turns"]:
            message = f"the model's reply does not fit return_type after {count(repairs, 'repair')}: {problem.discreet}"
            raise invalid_result(message, text)
        self._attempt.write_log(f"the reply goes back to the model: {problem.discreet}", "WARNING")
        request = f"That reply does not fit the schema: {problem.full}. Reply again with only the corrected JSON."
        self._transcript.add({"role": "user", "content": request}, repair=True)
        return None


def _refuse_unusable(turn: Entry) -> None:
    message, reason = turn["message"], turn.get("finish_reason")
    if message.get("refusal") or reason == "content_filter":
        what = (
            "the model refused the task" if message.get("refusal") else "the server's content filter stopped the reply"
        )
        said = str(message.get("refusal") or message["content"])
        raise failure("invalid_result", "Refusal", f"{what}; `tricobbler show` has its words", "prompt_issue", said)
    if reason == "length":
        what = "the reply was cut off at the token limit (length); raise parameters.max_tokens, or ask for less"
        raise failure("invalid_result", "Truncated", what, "prompt_issue", message["content"])
