"""A conversation on disk, saved entry by entry, and where an attempt takes it up.

An entry has a `message`. One that begins a piece of work also has `work` and `task` digests, an assistant's has its
`finish_reason`, and a tool's reply has the index of its `call`.
"""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import attrs

from tricobbler._agents.chat.replies import Message
from tricobbler._base.basis import without_states
from tricobbler._base.plain import digest
from tricobbler._base.records import AttemptRecord

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt

Entry = dict[str, Any]


@attrs.frozen
class Opening:
    """What a model is told at the start."""

    system: str
    task: str
    feedback: str


def _first_entries(opening: Opening, system_role: str, marks: Entry) -> list[Entry]:
    in_first_message = opening.system if system_role == "user" else ""
    text = "\n\n".join(filter(None, [in_first_message, opening.task, opening.feedback]))
    entries: list[Entry] = [{"message": {"role": "user", "content": text}, **marks}]
    if opening.system and not in_first_message:
        entries.insert(0, {"message": {"role": system_role, "content": opening.system}})
    return entries


class Transcript:
    """The entries of one attempt's conversation, those taken over from an earlier attempt included."""

    def __init__(self, attempt: "Attempt", opening: Opening, system_role: str) -> None:
        self._attempt = attempt
        self.entries: list[Entry] = []
        marks = {"work": digest(attempt.brief.idempotency_key), "task": digest(opening.task)}
        fresh = _first_entries(opening, system_role, marks)
        earlier, entries = self._earlier()
        if earlier is None:
            self._save(fresh)
            return
        begun = [entry for entry in entries if "work" in entry]
        for entry in begun:  # Format 1 marked the same work in another way.
            if entry["work"] == digest([attempt.brief.idempotency_key, earlier.fingerprint]):
                entry["work"] = marks["work"]
        is_same_work = begun[-1]["work"] == marks["work"] and attempt.stands(earlier.basis)
        goes_on = is_same_work and earlier.was_interrupted
        # With `keep_turns` a conversation is told of new inputs, but nothing else that it rests on may have changed.
        is_kept = attempt.policy.parameters.get("keep_turns") and attempt.stands(without_states(earlier.basis))
        if not goes_on and not is_kept:
            self._save(fresh)
            return
        if begun[0]["work"] == marks["work"] and begun[0].get("task") == marks["task"]:
            entries[: entries.index(begun[0]) + 1] = fresh  # The saved copy has secrets masked.
        attempt.continue_from(earlier)
        self._save(entries)
        if not goes_on:
            self._reopen(opening, earlier, marks, is_same_task=begun[-1].get("task") == marks["task"])

    def _earlier(self) -> tuple[AttemptRecord | None, list[Entry]]:
        for earlier, entries in self._attempt.earlier_transcripts():
            if any("work" in entry for entry in entries):
                return earlier, entries
            if not earlier.was_interrupted and not self._attempt.policy.parameters.get("keep_turns"):
                break
        return None, []

    def _reopen(self, opening: Opening, earlier: AttemptRecord, marks: Entry, is_same_task: bool) -> None:
        for index, call in self.open_calls():
            self.add_reply(index, call, "Error: the attempt ended before this call did.")
        parts = [opening.feedback] if is_same_task and opening.feedback else [opening.task, opening.feedback]
        if is_same_task and earlier.error and not opening.feedback:
            parts = [f"Your last attempt failed ({earlier.error}). Try again."]
        self.add({"role": "user", "content": "\n\n".join(filter(None, parts))}, **marks)

    def add(self, message: Message, **marks: Any) -> None:
        """Add a message, and save it before anything is done about it."""
        self._save([{"message": message, **marks}])

    def add_reply(self, index: int, call: Message, text: str) -> None:
        """Add a tool's reply."""
        self.add({"role": "tool", "tool_call_id": call["id"], "content": text}, call=index)

    def _save(self, entries: list[Entry]) -> None:
        # Through UTF-8 and back, because a lone surrogate in a request raises in the SDK.
        cleaned = json.loads(json.dumps(entries, ensure_ascii=False).encode(errors="replace"))
        self._attempt.save_transcript(cleaned, is_first=not self.entries)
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
