"""The six `context_*` tools. They read through whatever view they are given, which is where access is decided."""

import math
import re
import time
from collections.abc import Iterator
from functools import cache
from typing import Any

from tricobbler._base import limits
from tricobbler._base.conversion import as_text, shown_text
from tricobbler._base.errors import UsageError
from tricobbler._manifest.access import Right
from tricobbler._runtime.tool_server import ToolSpec
from tricobbler._store.context import RunReader
from tricobbler._store.run_view import RunView
from tricobbler._tools.signatures import Signature

RIGHTS: dict[str, Right] = {
    "context_logs_head": "logs",
    "context_logs_tail": "logs",
    "context_logs_search": "logs",
    "context_attachment_list": "logs",
    "context_attachment_exists": "logs",
    "context_attachment_get": "contents",
}
_FOR_MODELS = {
    "context_logs_head": "First log lines of an attempt, a state or all.",
    "context_logs_tail": "Last log lines of an attempt, a state or all.",
    "context_logs_search": "Log lines that match a regex.",
    "context_attachment_list": "List earlier attempts and their ids.",
    "context_attachment_exists": "Whether an attempt has ended.",
    "context_attachment_get": "An attempt's result or error.",
}
_SEARCH_SECONDS = 1.0
_LONGEST_PATTERN = 500
_MOST_REPEATS = 10_000


@cache
def signature(name: str) -> Signature:
    """One of the tools, described."""
    return Signature(getattr(ContextTools, name), name, hidden="self")


@cache
def brief_spec(name: str) -> ToolSpec:
    """One of the tools in as few tokens as will do, since a chat agent sends it with every request."""
    full = signature(name).spec.schema
    types = {key: {"type": "integer" if key in ("lines", "offset") else "string"} for key in full["properties"]}
    required = {"required": full["required"]} if "required" in full else {}
    return ToolSpec(name, _FOR_MODELS[name], {"type": "object", "properties": types, **required})


def page(text: str, offset: int, again: str = "call again") -> str:
    """One page of a long text, and how to get the next. A short text comes back as it is."""
    start = max(offset, 0)
    end = min(start + limits.PAGE_CHARACTERS, len(text))
    if start == 0 and end == len(text):
        return text
    rest = f"For more, {again} with offset={end}." if end < len(text) else "This is the end."
    return f"{text[start:end]}\n[Characters {min(start, end)} to {end} of {len(text)}. {rest}]"


def _lines(lines: list[str], offset: int, count: int, from_end: bool = False) -> str:
    offset = max(offset, 0)
    chosen, size = list[str](), 0
    for line in (lines[::-1] if from_end else lines)[offset : offset + max(count, 1)]:
        size += len(line)
        if chosen and size > limits.PAGE_CHARACTERS * 0.9:
            break
        chosen.append(line)
    text = "\n".join(reversed(chosen) if from_end else chosen) or "(no lines)"
    left = len(lines) - offset - len(chosen)
    return f"{text}\n[{left} more. For those, call again with offset={offset + len(chosen)}.]" if left > 0 else text


class ContextTools:
    """The methods block, so call them in a thread. Their docstrings are what an MCP client reads."""

    def __init__(self, view: RunView, may_unpickle: bool) -> None:
        self._view = view
        self._reader = RunReader(view)
        self._may_unpickle = may_unpickle

    def _log_lines(self, execution_id: str | None, state: str | None) -> Iterator[str]:
        if execution_id is not None:
            yield from self._reader.get_runtime_log(execution_id)
            return
        for record in self._view.attempts(state):
            yield from (f"{record.execution_id}: {line}" for line in self._reader.get_runtime_log(record.execution_id))

    def context_logs_head(
        self, execution_id: str | None = None, state: str | None = None, lines: int = 20, offset: int = 0
    ) -> str:
        """Read the first lines of the log of one attempt, of one state, or of all that you can see.

        Args:
            execution_id: An id from context_attachment_list.
            state: A state's name.
            lines: How many lines to read.
            offset: How many lines to skip first.
        """
        return _lines(list(self._log_lines(execution_id, state)), offset, lines)

    def context_logs_tail(
        self, execution_id: str | None = None, state: str | None = None, lines: int = 20, offset: int = 0
    ) -> str:
        """Read the last lines of the log of one attempt, of one state, or of all that you can see.

        Args:
            execution_id: An id from context_attachment_list.
            state: A state's name.
            lines: How many lines to read.
            offset: How many lines to skip, counted from the end.
        """
        return _lines(list(self._log_lines(execution_id, state)), offset, lines, from_end=True)

    def context_logs_search(
        self, pattern: str, execution_id: str | None = None, state: str | None = None, lines: int = 50, offset: int = 0
    ) -> str:
        """Find the log lines that match a pattern, ignoring case.

        Args:
            pattern: Plain text, or a regular expression.
            execution_id: Search only this attempt.
            state: Search only this state.
            lines: How many matches to return.
            offset: How many matches to skip first.
        """
        import regex  # Unlike `re`, it takes a timeout and lets other threads run.

        # It spells counted repeats out when it compiles, so nested ones could fill the memory.
        repeats = math.prod(max(int(count[:9]), 1) for count in re.findall(r"\{\s*(\d+)", pattern))
        if len(pattern) > _LONGEST_PATTERN or repeats > _MOST_REPEATS:
            raise UsageError("the pattern is too large; use a shorter one")
        try:
            search = regex.compile(pattern, regex.IGNORECASE).search
        except (regex.error, RecursionError):
            search = regex.compile(regex.escape(pattern), regex.IGNORECASE).search
        found, left, plain = [], _SEARCH_SECONDS, pattern.casefold()
        for line in self._log_lines(execution_id, state):
            began = time.thread_time()
            try:
                if left <= 0:
                    raise TimeoutError
                if plain in line.casefold() or search(line, timeout=left, concurrent=True):
                    found.append(line)
            except TimeoutError:
                raise UsageError("the search took too long; use a simpler pattern, or name one state") from None
            left -= time.thread_time() - began
        return _lines(found, offset, lines) if found else "No line matches."

    def context_attachment_list(self, state: str | None = None, offset: int = 0) -> str:
        """List the attempts that have ended, one JSON object a line, without their contents.

        Args:
            state: List only this state.
            offset: How many entries to skip first.
        """
        wanted = {record.execution_id for record in self._view.attempts(state)}
        keys = ("execution_id", "state", "stage", "agent_id", "attempt", "item", "round", "status")
        entries = [entry for entry in self._reader.list_attachments() if entry["execution_id"] in wanted]
        lines = [as_text({key: entry[key] for key in keys if entry.get(key) is not None}) for entry in entries]
        return _lines(lines, offset, 100) if lines else "There are no attachments."

    def context_attachment_exists(self, execution_id: str) -> dict[str, Any]:
        """Say whether an attempt that you can see has ended and left an attachment.

        Args:
            execution_id: The attempt's id.
        """
        ended = (record.execution_id for record in self._view.attempts() if record.status is not None)
        return {"exists": execution_id in ended}

    def context_attachment_get(self, execution_id: str, offset: int = 0) -> str:
        """Read an attempt's result, or its error. A long one comes in pages.

        Args:
            execution_id: An id from context_attachment_list.
            offset: The character to start at.
        """
        texts, record = self._view.texts(execution_id), self._view.attempt(execution_id)
        text = texts["text"]
        if record.status != "succeeded":
            error = record.error
            why = (error.traceback or str(error)) if error else ""
            text = f"This attempt has no result. Its status is {record.status}.\n{why}\n{text}"
        elif texts["is_cut"] and offset + limits.PAGE_CHARACTERS >= len(text):
            if self._may_unpickle:
                text = shown_text(self._reader.get_attachment(execution_id)["result"])
            else:
                text += "\n[The rest is only in the pickle, which this server does not open. `tricobbler show` does.]"
        elif texts["is_cut"]:
            return page(text, offset).replace(f" of {len(text)}. For more", f" of over {len(text)}. For more")
        return page(text.rstrip() if record.status != "succeeded" else text, offset)
