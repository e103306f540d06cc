"""A conversation on disk, saved entry by entry, and where an attempt takes it up.

An entry has a `message`, and `media` for its images and PDFs. One that begins a piece of work also has `work` and
`task` digests, an assistant's has its `finish_reason` and `native` form, and a tool's has the index of its `call`.
"""

import json
from collections.abc import Iterator
from typing import Any

from tricobbler._agents.chat import replies
from tricobbler._agents.chat.answers import Objection
from tricobbler._agents.chat.dialects.base import Entry
from tricobbler._agents.chat.opening import Opening, labelled
from tricobbler._agents.chat.refusals import NO_REPLY
from tricobbler._agents.chat.replies import Message
from tricobbler._base.basis import without_states
from tricobbler._base.failures import invalid_result
from tricobbler._base.plain import digest
from tricobbler._base.records import AttemptRecord
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.conversations import Conversations
from tricobbler._runtime.tool_server import ToolReply
from tricobbler._store.folder import in_order


def _was_cut_short(earlier: AttemptRecord, entries: list[Entry]) -> bool:
    """Whether an attempt ended for no fault of its conversation: it was interrupted, or let down by what it called."""
    error = earlier.error
    if earlier.was_interrupted or (error is not None and error.kind == "crash"):
        return True
    if error is None or entries[-1]["message"]["role"] == "assistant":
        return False
    is_the_servers = error.kind == "exception" and error.error_class != "prompt_issue"
    return is_the_servers or error.message.startswith(NO_REPLY)


class Transcript:
    """The entries of one attempt's conversation, those taken over from an earlier attempt included."""

    def __init__(self, attempt: Attempt, opening: Opening, system_role: str) -> None:
        self._attempt = attempt
        self._conversations = Conversations(attempt)
        self._opening = opening
        self._system_role = system_role
        self.entries: list[Entry] = []
        task = [opening.task, opening.media] if opening.media else opening.task
        self._marks = {"work": digest(attempt.brief.idempotency_key), "task": digest(task)}
        if not self._take_up_earlier() and not self._go_on_from_last_round():
            self._save(self._fresh())

    def _take_up_earlier(self) -> bool:
        """Go on with the conversation of an earlier attempt at the same work, if that may be."""
        conversations, key, marks = self._conversations, self._attempt.brief.idempotency_key, self._marks
        earlier, entries = self._earlier()
        if earlier is None:
            return False
        begun = [entry for entry in entries if "work" in entry]
        for entry in begun:  # Format 1 marked the same work in another way.
            if entry["work"] == digest([key, dict(earlier.fingerprint.facets)]):
                entry["work"] = marks["work"]
        is_same_work = begun[-1]["work"] == marks["work"] and conversations.stands(earlier.basis)
        goes_on = is_same_work and _was_cut_short(earlier, entries)
        # With `keep_turns` a conversation is told of new inputs, but nothing else that it rests on may have changed.
        is_kept = conversations.keeps_turns and conversations.stands(without_states(earlier.basis))
        if not goes_on and not is_kept:
            return False
        if begun[0]["work"] == marks["work"] and begun[0].get("task") == marks["task"]:
            *before, task = self._fresh()  # The saved copy has secrets masked.
            entries[: entries.index(begun[0]) + 1] = [*before, begun[0] | task]
        conversations.take_up(earlier)
        self._save(entries)
        if not goes_on:
            self._reopen(earlier, is_same_task=begun[-1].get("task") == marks["task"])
        return True

    def _go_on_from_last_round(self) -> bool:
        last, entries = self._conversations.of_last_round() if self._conversations.keeps_turns else (None, [])
        if last is None or not entries:
            return False
        self._attempt.write_log(f"continuing the conversation of {last.execution_id}")
        shown = [media["data"] for entry in entries for media in entry.get("media", ())]
        has_new_media = any(media["data"] not in shown for media in self._opening.media)
        self._save([*entries, self._task_entry([self._opening.task, self._opening.feedback], has_new_media)])
        return True

    def _fresh(self) -> list[Entry]:
        """The entries that a conversation begins with: a system prompt, what it continues from, and the task."""
        opening, source = self._opening, self._attempt.policy.continue_from
        inherited = self._conversations.of_dependency(source)[1] if source else []
        entries = [{key: value for key, value in entry.items() if key not in self._marks} for entry in inherited]
        if opening.system:
            entries = [entry for entry in entries if entry["message"]["role"] not in ("system", "developer")]
            entries.insert(0, {"message": {"role": "system", "content": opening.system}})
        entries.append(self._task_entry([opening.task, self._rejected_draft(), opening.feedback], has_media=True))
        return replies.with_system_role(entries, self._system_role)

    def _task_entry(self, parts: list[str], has_media: bool) -> Entry:
        entry: Entry = {"message": {"role": "user", "content": "\n\n".join(filter(None, parts))}, **self._marks}
        return entry | {"media": self._opening.media} if has_media and self._opening.media else entry

    def _rejected_draft(self) -> str:
        """In a repair, what the model wrote last time. Feedback means little without it."""
        conversations = self._conversations
        for earlier, entries in conversations.earlier() if conversations.is_repair else ():
            if earlier.status != "succeeded":
                continue
            if not entries or not conversations.stands(without_states(earlier.basis)):
                break
            conversations.take_up(earlier, "showing the rejected draft")
            draft = replies.without_thinking(entries[-1]["message"]["content"])
            return f"Your last answer was rejected:\n\n{labelled('draft', earlier.state, draft)}"
        return ""

    def _earlier(self) -> tuple[AttemptRecord | None, list[Entry]]:
        for earlier, entries in self._conversations.earlier():
            if any("work" in entry for entry in entries):
                return earlier, entries
            if not earlier.was_interrupted and not self._conversations.keeps_turns:
                break
        return None, []

    def _reopen(self, earlier: AttemptRecord, is_same_task: bool) -> None:
        opening = self._opening
        for index, call in self.open_calls():
            self.add_reply(index, call, ToolReply("Error: the attempt ended before this call did.", True))
        parts = [opening.feedback] if is_same_task and opening.feedback else [opening.task, opening.feedback]
        if is_same_task and earlier.error and not opening.feedback:
            parts = [f"Your last attempt failed ({earlier.error}). Try again."]
        self._save([self._task_entry(parts, has_media=not is_same_task)])

    def as_asked(self) -> list[Any]:
        """The messages up to the work in hand, with their images."""
        asked = in_order(self.entries[: len(self.entries) - len(self.current) + 1])
        return [
            [entry["message"], [[each["type"], each["data"]] for each in entry.get("media", ())]] for entry in asked
        ]

    def take_over(self, stored: list[Entry]) -> None:
        """Put the turns that another conversation had for this work in place of any that this one has had."""
        start = max((index for index, entry in enumerate(stored) if "work" in entry), default=len(stored))
        asked, self.entries = self.entries[: len(self.entries) - len(self.current) + 1], []
        self._save([*asked, *stored[start + 1 :]])

    def add(self, message: Message, **marks: Any) -> None:
        """Add a message, and save it before anything is done about it."""
        self._save([{"message": message, **marks}])

    def mark_last(self, **marks: Any) -> None:
        """Add marks to the last entry."""
        entries, self.entries = [*self.entries[:-1], self.entries[-1] | marks], []
        self._save(entries)

    @property
    def repairs(self) -> int:
        """How many replies to the work in hand were sent back."""
        return sum("repair" in entry for entry in self.current)

    def send_back(self, text: str, objection: Objection, max_repairs: int, mark: bool | str = True) -> None:
        """Ask for a reply to be mended. Raises AttemptFailed if no repair is left."""
        if self.repairs >= max_repairs:
            raise invalid_result(objection.if_spent, text)
        self._attempt.write_log(f"the reply goes back to the model: {objection.why}", "WARNING")
        self.add({"role": "user", "content": objection.request}, repair=mark)

    def add_reply(self, index: int, call: Message, reply: ToolReply) -> None:
        """Add a tool's reply."""
        marks = {key: value for key, value in (("is_error", reply.is_error), ("media", reply.media)) if value}
        self.add({"role": "tool", "tool_call_id": call["id"], "content": reply.text}, call=index, **marks)

    def _save(self, entries: list[Entry]) -> None:
        # Through UTF-8 and back, because a lone surrogate in a request raises in the SDK.
        cleaned = json.loads(json.dumps(entries, ensure_ascii=False).encode(errors="replace"))
        self._conversations.save(cleaned, is_first=not self.entries)
        self.entries += cleaned

    @property
    def current(self) -> list[Entry]:
        """The entries of the work in hand."""
        start = max(index for index, entry in enumerate(self.entries) if "work" in entry)
        return self.entries[start:]

    @property
    def last_turn(self) -> Entry:
        """The last entry that is not a tool's reply."""
        return next(entry for entry in reversed(self.entries) if "call" not in entry)

    def open_calls(self) -> list[tuple[int, Message]]:
        """The last turn's tool calls that have no reply yet, with their indexes."""
        answered = {entry["message"]["tool_call_id"] for entry in self.entries if "call" in entry}
        calls = self.last_turn["message"].get("tool_calls", ())
        return [(index, call) for index, call in enumerate(calls) if call["id"] not in answered]

    def calls(self, entries: list[Entry]) -> Iterator[Message]:
        """The tool calls in these entries."""
        return (call for entry in entries for call in entry["message"].get("tool_calls", ()))
