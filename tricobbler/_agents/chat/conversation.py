"""The tool loop. Each step is chosen from the transcript alone, so a resumed attempt simply takes the next one."""

from collections.abc import Sequence
from typing import Any

import attrs

from tricobbler._agents.chat import answers, replies, tool_schemas
from tricobbler._agents.chat.dialects.base import Ask, Entry, Json, ending_of
from tricobbler._agents.chat.dialects.chat_completions import CHOICES
from tricobbler._agents.chat.opening import Opening
from tricobbler._agents.chat.requester import NoAnswer, Requester
from tricobbler._agents.chat.room import Room
from tricobbler._agents.chat.transcript import Transcript
from tricobbler._base.failures import failure, invalid_result
from tricobbler._base.plain import parse_json
from tricobbler._base.text import count, quote, shorten, suggest
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.conversations import refuse_if_offline
from tricobbler._runtime.reusing import CacheUse, Reused
from tricobbler._runtime.tool_server import ToolReply, ToolSpec
from tricobbler._store.folder import in_order
from tricobbler._store.lines import FallbackLine
from tricobbler._tools import context_tools
from tricobbler._tools.toolbox import Call, toolbox_of

_FOR_A_FALLBACK = ("busy", "down", "final", "denied", "overflow")


def _as_call(call: Json) -> Call:
    return call["function"]["name"], parse_json(call["function"]["arguments"])


class Conversation:
    """One attempt's exchange with a model. `requesters` are the agent's, and then those of its fallbacks."""

    def __init__(self, attempt: Attempt, requesters: list[Requester], fallback_digest: str, opening: Opening) -> None:
        self._attempt = attempt
        self._requester, *self._fallbacks = requesters
        self._fallback_digest = fallback_digest
        self._handovers = 0
        self._definition = self._requester.model.definition
        self._schema = attempt.policy.parameters.get("return_type")
        self._transcript = Transcript(attempt, opening, self._definition["system_role"])
        self._tools = toolbox_of(attempt)
        self._room = Room(self._tools)

    async def look_up(self, cache: CacheUse, settings: list[Json]) -> None:
        """Raise Reused if the answer is stored. `settings` are those of each of the models."""
        transcript, parameters = self._transcript, self._attempt.policy.parameters
        request = [transcript.as_asked(), parameters.get("return_type"), parameters.get("max_tokens")]
        try:
            await cache.look_up(*([each, request] for each in settings))
        except Reused as hit:
            transcript.take_over(hit.conversation)
            if hit.call:
                self._note_fallback()
            raise

    def _note_fallback(self) -> None:
        self._attempt.append(FallbackLine(id=self._attempt.record.execution_id, digest=self._fallback_digest))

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
                if "tool_calls" in turn["message"]:
                    self._check_turns()
                    await self._call_tools(turn)
                elif ending_of(turn.get("finish_reason", "")) == "paused":
                    self._check_turns()
                elif answer := await self._accept(turn):
                    return answer.result
            await self._ask_model()

    def _turns(self) -> int:
        return sum(entry["message"]["role"] == "assistant" for entry in self._transcript.current)

    def _check_turns(self) -> None:
        if self._turns() >= (most := self._definition["max_turns"]):
            message = f"the model gave no final answer in {count(most, 'turn')}; raise max_turns, or narrow the task"
            raise failure("exception", "TooManyTurns", message, "prompt_issue")

    # Asking

    async def _ask_model(self) -> None:
        transcript = self._transcript
        refuse_if_offline(self._attempt)
        while True:
            try:
                reply = await self._requester.request(self._compose, bool(await self._tools.own_tools()))
            except NoAnswer as no_answer:
                self._get_round(no_answer)
                continue
            is_full = reply.finish_reason == "model_context_window_exceeded"
            if not is_full or not self._make_room():
                break
        used_ids = {call["id"] for call in transcript.calls(transcript.entries)}
        broken = replies.mend_calls(reply.message, used_ids, len(transcript.entries))
        marks = {"finish_reason": reply.finish_reason, "native": reply.native, **({"broken": broken} if broken else {})}
        transcript.add(reply.message, **marks)

    def _get_round(self, no_answer: NoAnswer) -> None:
        """Make room, or hand over to a fallback. Otherwise the attempt fails."""
        if no_answer.trouble == "overflow" and self._make_room():
            return
        if no_answer.trouble not in _FOR_A_FALLBACK or not self._fallbacks:
            raise no_answer
        attempt = self._attempt
        self._requester = self._fallbacks.pop(0)
        self._definition = self._requester.model.definition
        self._room = Room(self._tools)
        self._note_fallback()
        self._handovers += 1
        if attempt.cache is not None:
            attempt.cache.answered_by(self._handovers)
            if self._turns():  # Neither model has given all of this answer.
                attempt.cache.keep_out()
        handed = f"the fallback {quote(self._requester.model.name)} takes over"
        attempt.write_log(f"{no_answer.error}; {handed}", "WARNING")
        attempt.services.log.warn_once((handed, no_answer.trouble), f"{attempt.label}: {no_answer.error}; {handed}")

    def _make_room(self) -> bool:
        if made := self._room.make(in_order(self._transcript.entries)):
            self._attempt.write_log("the conversation has outgrown the model, so tool results give way", "WARNING")
        return made

    async def _compose(self) -> Ask:
        model, definition = self._requester.model, self._definition
        own = [
            attrs.evolve(spec, schema=tool_schemas.for_servers(spec.schema)) for spec in await self._tools.own_tools()
        ]
        wanted = definition.get("tool_choice")
        offered = self._tools.context_worth_offering(wanted) if self._offers_context() else []
        tools = [*map(context_tools.brief_spec, offered), *own]
        choice = self._tool_choice(tools)
        entries = self._room.shrunk(in_order(self._transcript.entries))
        if instructions := await self._tools.instructions():
            entries = replies.with_instructions(entries, instructions)
        return Ask(
            model=model.name,
            entries=replies.with_system_role(entries, definition["system_role"]),
            tools=tools,
            tool_choice=choice,
            schema=self._schema if self._sends_schema(choice, has_own_tools=bool(own)) else None,
            max_tokens=self._attempt.policy.parameters.get("max_tokens"),
            params={key: value for key, value in definition.get("params", {}).items() if value is not None},
            ways=model.ways,
        )

    def _offers_context(self) -> bool:
        model = self._requester.model
        # With `inputs`, or in a body, the state has said what its model is to know.
        has_said = self._attempt.policy.inputs is not None or self._attempt.scope.is_body
        return model.ways.context_tools and (not has_said or "context_tools" in model.pinned)

    def _tool_choice(self, tools: Sequence[ToolSpec]) -> str | None:
        choice = self._definition.get("tool_choice")
        if not choice or self._turns():
            return None
        if choice not in (names := [*(spec.name for spec in tools), *CHOICES]):
            message = f"tool_choice names {quote(choice)}, which this state is not offered; {suggest(choice, names)}"
            raise failure("exception", "UnknownTool", message, "fatal", retryable=False)
        return str(choice) if tools else None

    def _sends_schema(self, tool_choice: str | None, has_own_tools: bool) -> bool:
        model = self._requester.model
        mode, is_pinned = model.ways.structured_output, "structured_output" in model.pinned
        if self._schema is None or mode == "prompt" or tool_choice not in (None, *CHOICES):
            return False
        # On some servers the schema is a grammar that bars tool calls, so it waits until an answer needs mending.
        if has_own_tools and not is_pinned and self._transcript.last_turn.get("repair") is not True:
            return False
        return (is_pinned and mode == "json_object_schema") or self._schema.get("type") == "object"

    # What follows from a reply

    async def _call_tools(self, turn: Entry) -> None:
        transcript, broken = self._transcript, turn.get("broken", {})
        if self._attempt.cache is not None:
            self._attempt.cache.note_tool_call()
        for index, call in transcript.open_calls():
            if call["id"] in broken:
                text = "Error: the arguments are not valid JSON, so the tool did not run"
                transcript.add_reply(index, call, ToolReply(f"{text}: {shorten(broken[call['id']], 500)}", True))
        calls = transcript.open_calls()
        await self._tools.call_all(
            [_as_call(call) for _, call in calls], lambda number, reply: transcript.add_reply(*calls[number], reply)
        )

    async def _accept(self, turn: Entry) -> answers.Accepted | None:
        """The result. None if the reply was sent back to be mended."""
        text = turn["message"]["content"]
        answer = replies.without_thinking(text)
        tools = [spec.name for spec in await self._tools.list_tools()]
        if name := replies.call_written_as_text(answer, tools, self._schema):
            what = f"the model wrote a call of {quote(name)} as text"
            request = "That tool call was written as text, so it did not run. Make it as a tool call, or answer."
            fix = "have the server parse this model's tool calls (--tool-call-parser for vLLM), or use another model"
            self._send_back(text, answers.Objection(what, request, f"{what}; {fix}"), "call")
            return None
        if self._schema is None:
            if not answer.strip():
                raise invalid_result("the model's reply is empty; check the prompt, or try again with max_retry", text)
            self._warn_if_unsure(turn)
        verdict = await answers.judge(self._attempt, text, self._transcript.repairs)
        if isinstance(verdict, answers.Objection):
            self._send_back(text, verdict, True)
            return None
        return verdict

    def _send_back(self, text: str, objection: answers.Objection, mark: bool | str) -> None:
        has_turns_left = self._turns() < self._definition["max_turns"]
        self._transcript.send_back(text, objection, self._definition["max_repairs"] if has_turns_left else 0, mark)

    def _warn_if_unsure(self, turn: Entry) -> None:
        agent = quote(self._attempt.record.agent_id)
        if replies.had_unopened_thinking(turn["message"]["content"]):
            warning = f"a reply of agent {agent} has </think> but no <think>; all before it is taken as thinking"
            self._attempt.services.log.warn_once(warning, warning, is_about_setup=True)
        if ending_of(turn.get("finish_reason", "")) == "unsaid":
            warning = f"the server of agent {agent} does not say why a reply ends, so a cut one would pass for whole"
            self._attempt.services.log.warn_once(warning, warning, is_about_setup=True)


def _refuse_unusable(turn: Entry) -> None:
    message, reason = turn["message"], turn.get("finish_reason", "")
    if message.get("refusal") or ending_of(reason) == "refused":
        is_the_models = message.get("refusal") or reason == "refusal"
        what = "the model refused the task" if is_the_models else "the server's content filter stopped the reply"
        said = str(message.get("refusal") or message["content"])
        raise failure("invalid_result", "Refusal", f"{what}; `tricobbler show` has its words", "prompt_issue", said)
    if ending_of(reason) == "cut":
        what = f"the reply was cut off at the token limit ({reason}); raise parameters.max_tokens, or ask for less"
        raise failure("invalid_result", "Truncated", what, "prompt_issue", message["content"])
    if ending_of(reason) == "broken":  # Only a transcript of format 1 holds such a turn.
        what = f"the reply ended with {quote(reason)}, so it is no whole answer"
        raise failure("invalid_result", "BrokenReply", what, "transient", message["content"])
