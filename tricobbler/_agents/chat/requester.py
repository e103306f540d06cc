"""Getting one reply for an attempt: the budget, the limits, the gate, and what follows from each refusal."""

import itertools
import math
import random
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AsyncExitStack
from typing import Any

import anyio

from tricobbler._agents.chat import refusals, ways
from tricobbler._agents.chat.accounting import Account, weight_of
from tricobbler._agents.chat.dialects import DIALECTS
from tricobbler._agents.chat.dialects.base import CALL_ENDINGS, Ask, Json, NoReply, Reply, ending_of
from tricobbler._agents.chat.model import Model
from tricobbler._agents.chat.pace import Ticket
from tricobbler._agents.chat.refusals import Refusal
from tricobbler._base.conversion import as_text
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.secrets import MASK
from tricobbler._base.text import one_line, quote, span
from tricobbler._base.values import ErrorClass, ErrorInfo, ErrorKind
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.conversations import spent_budget

_FIRST_BACKOFF, _LONGEST_BACKOFF, _LONGEST_RETRY_AFTER = 0.5, 30.0, 600.0
_SECONDS_BETWEEN_EVENTS = 0.2
_SECONDS_LEFT_ALONE = 30.0
"""After a server is given up, attempts that have a fallback go straight there for this long."""
_CLASSES: dict[str, ErrorClass] = {
    **dict.fromkeys(("busy", "down", "slip", "final"), "transient"),
    **dict.fromkeys(("denied", "unfit"), "fatal"),
    **dict.fromkeys(("overflow", "request"), "prompt_issue"),
    "garbled": "unknown",
}


class NoAnswer(AttemptFailed):
    """The server gave no reply, and asking again now would not help."""

    def __init__(self, error: ErrorInfo, refusal: Refusal, rejected: str, halts_list: bool) -> None:
        is_retryable = refusal.trouble in ("busy", "down", "slip", "garbled")
        super().__init__(error, retryable=is_retryable, rejected=rejected, halts_list=halts_list)
        self.trouble = refusal.trouble


def _may_be_the_prompts(refusal: Refusal) -> bool:
    """Some servers choke on one prompt, with a 500 or in silence, and answer all others."""
    return refusal.status == 500 or refusal.type == "Timeout"


class Requester:
    """Makes one attempt's requests to one model."""

    def __init__(
        self, attempt: Attempt, model: Model, agent: tuple[Hashable, str], is_fallback: bool, has_fallback: bool
    ) -> None:
        self.model = model
        self._attempt = attempt
        self._agent_id = agent[1]
        self._is_fallback = is_fallback
        self._has_fallback = has_fallback
        self._account = Account(attempt, model, agent)
        self._gate = model.gate
        self._has_begun = is_fallback
        self._told_at = -math.inf
        self._answers_at_failure: int | None = None

    async def request(self, compose: Callable[[], Awaitable[Ask]], has_own_tools: bool) -> Reply:
        """The model's reply. `compose` is called for each try, since the agent's ways may have changed."""
        gate, retries = self._gate, 0
        self._answers_at_failure = None
        for tries in itertools.count():
            ask = await compose()
            body = DIALECTS[ask.ways.api].request(ask) | self.model.definition.get("extra_body", {})
            if ask.ways.stream:
                body["stream"] = True
            try:
                if reply := await self._try(ask, body):
                    return reply
                continue
            except Refusal as raised:
                refusal = raised
            if self._finds_another_way(refusal, ask, ways.Sent(body, has_own_tools, ask.schema is not None)):
                continue
            if refusal.trouble not in ("busy", "down", "slip") or (refusal.after or 0) > _LONGEST_RETRY_AFTER:
                raise self._no_answer(refusal, ask, halts_list=refusal.trouble in ("denied", "busy"))
            words = self._words(refusal, ask)
            if refusal.trouble == "busy" and gate.is_flowing:
                self._attempt.write_log(f"{words}; waiting at the gate")
                continue
            is_spent = retries >= self.model.definition["request_retries"]
            if self._is_outage_to_wait_out(refusal, is_spent):
                self._announce_outage(words)
                continue
            if is_spent or (
                refusal.trouble == "busy" and gate.failed_probes > self.model.definition["request_retries"]
            ):
                raise self._given_up(refusal, ask)
            retries += 1
            await self._back_off(refusal, words, tries)
        raise AssertionError

    def _is_outage_to_wait_out(self, refusal: Refusal, is_spent: bool) -> bool:
        gate = self._gate
        if refusal.trouble == "slip" or not gate.has_answered:
            return False
        if max(anyio.current_time() - gate.down_since, 0) >= self.model.patience:
            return False
        if gate.is_down:
            return True
        if _may_be_the_prompts(refusal):
            return gate.has_failed_many and not self._fails_alone(refusal)
        return gate.has_failed_many or is_spent

    def _fails_alone(self, refusal: Refusal) -> bool:
        """Whether others have been answered since this request first failed, so that the fault is its own."""
        return _may_be_the_prompts(refusal) and self._answers_at_failure not in (None, self._gate.answers)

    def _announce_outage(self, words: str) -> None:
        waiting = f"waiting for it for up to {span(self.model.patience)}"
        if not self._gate.is_down:
            self._attempt.services.log.warn(f"the server of agent {quote(self._agent_id)} is away ({words}); {waiting}")
        self._attempt.write_log(f"{words}; {waiting}", "WARNING")
        self._gate.hold()

    def _given_up(self, refusal: Refusal, ask: Ask) -> NoAnswer:
        gate = self._gate
        is_unreachable = refusal.type == "APIConnectionError" and not gate.has_answered
        is_everyones = is_unreachable or gate.has_failed_many or gate.is_down
        if refusal.trouble == "slip" or self._fails_alone(refusal):
            is_everyones = False
        if is_everyones:
            gate.give_up()
        elif gate.has_answered and _may_be_the_prompts(refusal):
            gate.excuse(self._attempt)
        return self._no_answer(refusal, ask, halts_list=is_everyones)

    async def _back_off(self, refusal: Refusal, words: str, tries: int) -> None:
        backoff = min(_FIRST_BACKOFF * 2 ** min(tries, 10), _LONGEST_BACKOFF) * random.uniform(1, 1.25)
        delay = backoff if refusal.after is None else refusal.after
        self._attempt.write_log(f"{words}; trying again in {span(delay)}", "WARNING")
        await anyio.sleep(delay)

    def _finds_another_way(self, refusal: Refusal, ask: Ask, sent: ways.Sent) -> bool:
        model = self.model
        # Some servers answer a bad request with 500.
        is_about_request = refusal.trouble in ("request", "unfit") or refusal.status in (500, 501)
        if not is_about_request and not refusal.was_silent:
            return False
        change = ways.next_way(ask.ways, model.pinned, sent, refusal.body, refusal.was_silent)
        if change is None:
            return False
        setting, value = change
        if getattr(model.ways, setting) == getattr(ask.ways, setting):  # Another attempt may have been first.
            model.change(setting, value)
            pin = f"{setting}: {as_text(value)}"
            note = f"agent {quote(self._agent_id)} goes on with {pin}, since {self._words(refusal, ask)}"
            note += f"; set {pin} to spare the refused request" if setting in model.definition else ""
            self._attempt.write_log(note)
            self._attempt.services.log.note(note)
        return True

    async def _try(self, ask: Ask, body: Json) -> Reply | None:
        """Send the request when its turn has come. None if the agent's ways have changed by then. Raises Refusal."""
        attempt, model, gate = self._attempt, self.model, self._gate
        if self._has_fallback and anyio.current_time() - gate.given_up_at < _SECONDS_LEFT_ALONE:
            raise self._sent_away(ask)
        with attempt.deadline.queueing():
            await model.transport.open()
        async with AsyncExitStack() as held:
            if self._is_fallback and model.places is not None:
                with attempt.deadline.queueing():
                    await held.enter_async_context(model.places)
            await self._account.wait_for_limits(ask)
            ticket = await gate.enter(attempt.deadline, self._has_begun, model.patience)
            if ticket is None:
                if model.patience and gate.is_down:
                    gate.give_up()
                raise self._sent_away(ask)
            if model.ways != ask.ways or spent_budget(attempt):
                gate.left(was_heard=False)
                return None
            self._has_begun = True
            return await self._send(ask, body, ticket)

    def _sent_away(self, ask: Ask) -> NoAnswer:
        assert self._gate.last_refusal is not None
        return self._no_answer(self._gate.last_refusal, ask, halts_list=True)

    async def _send(self, ask: Ask, body: Json, ticket: Ticket) -> Reply:
        model, gate, began = self.model, self._gate, time.time()
        details: dict[str, Any] = {"model": model.name, "api": ask.ways.api, "server": model.endpoint.host}
        details |= {"start_time": began, "error": "Cancelled"}
        try:
            limit = model.definition["request_timeout"]
            response = await model.transport.send(ask.ways.api, model.name, body, limit, self._on_piece)
            reply = self._read(response.data, ask, body, details)
        except Refusal as refusal:
            details["error"] = refusal.type
            self._tell_gate(refusal, ticket)
            self._account.refund()
            raise
        except BaseException:
            gate.left(was_heard=False)
            raise
        else:
            gate.answered(response.headers, details.get("prompt_tokens", 0) + details.get("completion_tokens", 0))
            details |= {"error": None, "finish_reason": reply.finish_reason}
            return reply
        finally:
            self._attempt.emit("model.finished", details | {"duration": time.time() - began})

    def _tell_gate(self, refusal: Refusal, ticket: Ticket) -> None:
        gate = self._gate
        if refusal.trouble not in ("busy", "down"):
            gate.left(was_heard=True)
        elif (refusal.after or 0) > _LONGEST_RETRY_AFTER:  # Nobody is to wait that long.
            gate.left(was_heard=False)
            gate.give_up(refusal)
        elif refusal.trouble == "busy":
            gate.busy(ticket, refusal, self._attempt)
        elif self._fails_alone(refusal) and not gate.is_down:
            gate.left(was_heard=False)
        else:
            self._answers_at_failure = gate.answers
            gate.failed(refusal, self._attempt)

    def _read(self, data: Json, ask: Ask, body: Json, details: dict[str, Any]) -> Reply:
        """Its tokens are on record before anything can go wrong with it."""
        dialect = DIALECTS[ask.ways.api]
        counts = dialect.counts(data)
        if counts is not None or not data.get("error"):
            details |= self._account.record(counts, ask, data)
        try:
            reply = dialect.read(data, ask, body)
        except NoReply as error:
            raise refusals.of_body(error) from None
        if reply.finish_reason in CALL_ENDINGS and not reply.message.get("tool_calls"):
            what = "the reply ended with a tool call that the server did not pass on"
            raise Refusal("slip", "BrokenReply", what, body=reply.message["content"])
        if ending_of(reply.finish_reason) == "broken":
            what = f"the reply ended with {quote(one_line(reply.finish_reason, 60))}, so it is no whole answer"
            raise Refusal("slip", "BrokenReply", what, body=reply.message["content"])
        details["response_model"] = as_text(data.get("model", ""))
        return reply

    def _on_piece(self, characters: int) -> None:
        if characters and time.monotonic() - self._told_at >= _SECONDS_BETWEEN_EVENTS:
            self._told_at = time.monotonic()
            self._attempt.emit("model.streaming", {"model": self.model.name, "characters": characters})

    # Refusals in words

    def _no_answer(self, refusal: Refusal, ask: Ask, halts_list: bool) -> NoAnswer:
        fix = refusal.fix
        if refusal.trouble == "overflow":
            size = f"the conversation has {weight_of(ask):,} characters"
            fix = f"{size}, more than the model takes; send less, split it with for_each, or use a larger model"
        elif refusal.trouble == "request" and ask.tools and ways.is_about_tools(refusal.said):
            fix = "use a model and a server that take tools, or give the state none and set context_tools: false"
        elif refusal.trouble in ("request", "unfit") and not fix:
            fix = "see docs/chat.md for the switches that some servers need"
        kind: ErrorKind = "timeout" if refusal.type == "Timeout" else "exception"
        message = "; ".join(filter(None, [self._words(refusal, ask), fix]))
        error = ErrorInfo(kind, refusal.type, message, "", _CLASSES[refusal.trouble])
        return NoAnswer(error, refusal, self._without_key(refusal.said or refusal.body), halts_list)

    def _without_key(self, text: str) -> str:
        key = self.model.key
        return self._attempt.services.secrets.mask(text.replace(key, MASK) if len(key) > 4 else text)

    def _words(self, refusal: Refusal, ask: Ask) -> str:
        """A refusal for a message, which goes into logs: with neither the key nor the prompt."""
        what = self._without_key(refusal.what)
        said = one_line(self._without_key(refusal.said), 400)
        if not said:
            return what
        windows = [said[start : start + 24] for start in range(0, len(said) - 23, 4)]
        for entry in ask.entries:
            content = " ".join(str(entry["message"].get("content")).split())
            if (len(content) > 7 and content in said) or any(each in content for each in windows):
                return f"{what}: (its words quote the prompt; `tricobbler show` has them)"
        return f"{what}: {said}"
