"""One attempt of a coding agent: which session it goes on in, what that has yet to be told, and repairs.

The transcript is a chat state's. The last entry of each prompt has the mark `session`. An earlier session is used only
while it holds exactly what the transcript does. Otherwise a new one is shown the conversation as text.
"""

import os
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from tricobbler._agents.acp.session import Launch, Session
from tricobbler._agents.acp.turns import Turn
from tricobbler._agents.base import Kind
from tricobbler._agents.chat import answers
from tricobbler._agents.chat.dialects.base import Entry
from tricobbler._agents.chat.opening import Opening, labelled, opening_of
from tricobbler._agents.chat.transcript import Transcript
from tricobbler._base.conversion import as_text
from tricobbler._base.failures import BudgetSpent, failure
from tricobbler._base.plain import digest
from tricobbler._base.text import quote, shorten
from tricobbler._manifest import names, variables
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.conversations import Conversations, refuse_if_offline, spent_budget
from tricobbler._runtime.reusing import Reused
from tricobbler._store.folder import in_order
from tricobbler._tools.toolbox import toolbox_of

_RETOLD_TOOL_CHARACTERS = 2000
_GO_ON = "Your work was interrupted. See what is done already, and finish it. You had been asked:"


async def run(attempt: Attempt, kind: Kind, description: str) -> Any:
    """The agent's final answer or, with `return_type`, the JSON in it."""
    opening, launch = await attempt.services.threads.run(_render, attempt, kind, description)
    transcript = Transcript(attempt, opening, "system")
    if attempt.cache is not None:
        place = [launch.argv, os.path.relpath(launch.cwd, attempt.scope.home.folder), launch.model]
        asked = [transcript.as_asked(), attempt.policy.parameters.get("return_type")]
        try:
            await attempt.cache.look_up([kind.configuration(), place, asked])
        except Reused as hit:
            transcript.take_over(hit.conversation)
            raise
    async with AsyncExitStack() as stack:
        dialogue = _Dialogue(attempt, transcript, launch, kind.definition["allow"], stack)
        while True:
            if "finish_reason" not in transcript.entries[-1]:
                await dialogue.ask()
            text = transcript.entries[-1]["message"]["content"]
            verdict = await answers.judge(attempt, text, transcript.repairs)
            if isinstance(verdict, answers.Accepted):
                attempt.deadline.stop()  # The time that the agent takes to leave does not make its answer late.
                return verdict.result
            transcript.send_back(text, verdict, kind.definition["max_repairs"])


def _render(attempt: Attempt, kind: Kind, description: str) -> tuple[Opening, Launch]:
    definition, namespace, home = kind.definition, attempt.namespace, attempt.scope.home
    launch = Launch(
        argv=[namespace.text(text) for text in definition["command"]],
        cwd=Path(os.path.abspath(home.folder / namespace.text(definition.get("cwd", "")))),
        env=variables.expand_values(definition.get("env", {})),
        model=namespace.text(variables.expand(definition.get("model", ""))).strip(),
    )
    attempt.note_scripts(home.scripts.run_by(launch.argv, launch.cwd, launch.env.get("PATH")))
    return opening_of(attempt, description, [text for _, text in names.agent_templates(definition)]), launch


class _Dialogue:
    """The process is started for the first prompt, and ends with `stack`."""

    def __init__(
        self, attempt: Attempt, transcript: Transcript, launch: Launch, allow: list[str], stack: AsyncExitStack
    ) -> None:
        self._attempt = attempt
        self._transcript = transcript
        self._launch = launch
        self._allow = allow
        self._stack = stack
        self._tools = toolbox_of(attempt)
        self._session: Session | None = None
        # A fork of the run has another nonce, and so never goes on in its source's sessions.
        self._keeper = digest([attempt.services.owner.history.nonce, launch.argv, str(launch.cwd)])
        self._mark: dict[str, Any] = {}

    async def ask(self) -> None:
        """Send what the session has not seen, and add the answer to the transcript."""
        attempt, transcript = self._attempt, self._transcript
        refuse_if_offline(attempt)
        if reason := spent_budget(attempt):
            raise BudgetSpent(reason)
        if transcript.entries[-1]["message"]["role"] != "user" or "session" in transcript.entries[-1]:
            self._ask_to_go_on()
        unseen = transcript.entries[-1:] if self._session else await self._start()
        assert self._session is not None
        media = [each for entry in unseen if entry["message"]["role"] == "user" for each in entry.get("media", ())]
        transcript.mark_last(session=self._mark)
        turn = Turn(attempt, transcript, self._allow, [spec.name for spec in await self._tools.list_tools()])
        answer = await self._session.ask(_as_prompt(unseen), media, turn)
        transcript.add({"role": "assistant", "content": answer}, finish_reason="stop")
        if self._session.access and not self._session.access.was_used and await self._tools.own_tools():
            attempt.warn("the coding agent never connected to its state's tools; see that no proxy takes 127.0.0.1")

    def _ask_to_go_on(self) -> None:
        """The request is repeated, since a kill may have come before the agent had stored it."""
        entries = self._transcript.current
        asked = next(entry for entry in reversed(entries) if entry["message"]["role"] == "user")
        request = asked["message"]["content"].removeprefix(f"{_GO_ON}\n\n")
        self._transcript.add({"role": "user", "content": f"{_GO_ON}\n\n{request}"})

    async def _start(self) -> list[Entry]:
        """Start the agent and its session. Gives the entries which that has not seen."""
        attempt, entries = self._attempt, in_order(self._transcript.entries)
        if not self._launch.cwd.is_dir():
            message = f"the coding agent's cwd {quote(str(self._launch.cwd))} is no folder; make it first"
            raise failure("exception", "AcpError", message, "fatal")
        session = self._session = await self._stack.enter_async_context(Session.started(attempt, self._launch))
        system = [entry for entry in entries if entry["message"]["role"] in ("system", "developer")]
        if instructions := await self._tools.instructions():
            system.append({"message": {"role": "system", "content": instructions}})
        last = max((place for place, entry in enumerate(entries) if "session" in entry), default=None)
        if last is not None and (holder := await self._reopen(session, entries[last]["session"])):
            later = entries[last + 1 :]
            unseen = later[next(place for place, entry in enumerate(later) if entry["message"]["role"] == "user") :]
            system = [] if holder == attempt.record.state else system
        else:
            await session.open()
            unseen = [entry for entry in entries if entry not in system]
        self._mark = {"id": session.id, "keeper": self._keeper, "holder": attempt.record.execution_id}
        self._mark["dollars"] = session.dollars
        return [*system, *unseen]

    async def _reopen(self, session: Session, mark: dict[str, Any]) -> str | None:
        """The name of the state whose session goes on, if one does."""
        attempt, conversations = self._attempt, Conversations(self._attempt)
        holder = attempt.services.owner.history.attempts.get(mark["holder"])
        if holder is None or mark["keeper"] != self._keeper or conversations.is_claimed(holder.execution_id):
            return None
        as_copy = holder.state != attempt.record.state and session.can_fork
        if not as_copy:
            conversations.claim(holder.execution_id)
        if not await session.reopen(mark["id"], mark["dollars"] + holder.tokens.dollars, as_copy):
            return None
        attempt.write_log(f"the agent goes on in {'a copy of ' if as_copy else ''}the session of {holder.execution_id}")
        return holder.state


def _as_prompt(unseen: list[Entry]) -> str:
    """The protocol has no system prompt and takes no history, so both go in front of the request."""
    *earlier, request = (entry["message"] for entry in unseen)
    parts = [message["content"] for message in earlier if message["role"] in ("system", "developer")]
    retold = [_retold(message) for message in earlier if message["role"] not in ("system", "developer")]
    if retold:
        parts += ["This is the conversation so far:", *retold]
    return "\n\n".join([*parts, request["content"]])


def _retold(message: dict[str, Any]) -> str:
    text = message.get("content") or ""
    if message["role"] == "tool":
        text = shorten(text, _RETOLD_TOOL_CHARACTERS)
    calls = (shorten(as_text(call["function"]), _RETOLD_TOOL_CHARACTERS) for call in message.get("tool_calls", ()))
    return labelled("message", message["role"], "\n".join(filter(None, [text, *calls])))
