"""What attempts left in their files, cut to fit one page. A file that cannot be read becomes a remark."""

import json
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from typing import Any

from tricobbler._base.errors import StoreError
from tricobbler._base.records import AttemptRecord
from tricobbler._base.text import count
from tricobbler._report.cleaning import Cleaner
from tricobbler._store import layout, text_copy
from tricobbler._store.folder import RunFolder, messages_in

Excerpt = str | tuple[str, str, str]
"""A whole text, or its start, how much is left out, and its end."""

LONGEST = 128 * 1024
_SHORTEST = 512
_PAGE_BUDGET = 16 * 1024 * 1024
_FAILURE_WEIGHT = 8
_STAMP = re.compile(rb"^\[(\d{4}-[\d-]{5}T[\d:.]{12}Z)\] ", re.MULTILINE)


class Contents:
    """Reads logs, result texts and transcripts. The more there is of them, the less of each is kept."""

    def __init__(self, folder: RunFolder, clean: Cleaner, is_all_at_once: bool) -> None:
        self._folder, self._clean = folder, clean
        together = folder.history.attempts.values() if is_all_at_once else ()
        sizes = [(size, _weight(each)) for each in together for size in self.sizes(each)]
        self._share = LONGEST
        while self._share > _SHORTEST and _total(sizes, self._share) > _PAGE_BUDGET:
            self._share //= 2

    def sizes(self, record: AttemptRecord) -> tuple[int, ...]:
        """Of an attempt's log, transcript, result as text, and error."""
        files = (_size(self._folder.file(record.execution_id, suffix)) for suffix in (layout.LOG, layout.TRANSCRIPT))
        error = len(record.error.message) + len(record.error.traceback) if record.error else 0
        is_shared = record.pickle_size >= text_copy.WORTH_SHARING  # Its text may then lie in the pickle.
        return *files, record.size if is_shared else record.size - record.pickle_size, error

    def limit(self, record: AttemptRecord) -> int:
        """How much to keep of each of an attempt's texts."""
        return min(self._share * _weight(record), LONGEST)

    def of(self, record: AttemptRecord) -> dict[str, Any]:
        """An attempt's log, description, result and transcript, or what is wrong with them."""
        limit = self.limit(record)
        found = self.log(self._folder.file(record.execution_id, layout.LOG), limit)
        if record.status is not None:
            try:
                texts = self._folder.texts(record)
            except StoreError:
                found["isDamaged"] = True
            else:
                found["description"] = self.excerpt(texts["description"], limit)
                found["result"] = texts["text"] != texts["description"] and self.excerpt(texts["text"], limit)
                found["isResultCut"] = texts["is_cut"]
        return found | self._transcript(record.execution_id, limit)

    def excerpt(self, text: str, limit: int) -> Excerpt:
        """`text`, without its middle if it is too long."""
        text = self._clean(text)
        if len(text) <= limit:
            return text
        return text[: limit // 2], count(len(text) - limit // 2 * 2, "character"), text[-(limit // 2) :]

    def log(self, path: str, limit: int) -> dict[str, Any]:
        """A `log`, or the `logProblem`. Of a long one, only the ends are read."""
        try:
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                if size <= limit:
                    return {"log": self._decode(file.read(size))}
                head = file.read(limit // 4)
                file.seek(size - (limit - len(head)))
                tail = file.read(limit - len(head))
        except OSError as error:
            return {"logProblem": f"The log cannot be read ({error.strerror})."}
        # Cut between lines, unless that would drop most of what was kept.
        head = head[: head.rfind(b"\n", len(head) // 2) + 1] or head
        tail = tail[tail.find(b"\n", 0, len(tail) // 2) + 1 :]
        return {"log": (self._decode(head), count(size - len(head) - len(tail), "byte"), self._decode(tail))}

    def last_logged(self, record: AttemptRecord) -> float:
        """When an attempt last wrote to its log. File times would not survive a copy of the run."""
        path = self._folder.file(record.execution_id, layout.LOG)
        with suppress(OSError, ValueError, IndexError), open(path, "rb") as file:
            file.seek(max(_size(path) - LONGEST, 0))
            stamp = _STAMP.findall(file.read(LONGEST))[-1].decode()
            return max(datetime.fromisoformat(stamp).timestamp(), record.started)
        return record.started

    def _decode(self, data: bytes) -> str:
        return self._clean(data.decode(errors="replace"))

    def _transcript(self, execution_id: str, limit: int) -> dict[str, Any]:
        path = self._folder.file(execution_id, layout.TRANSCRIPT)
        try:
            with open(path, "rb") as file:
                lines = sum(raw.endswith(b"\n") for raw in file)
            messages = messages_in(self._folder.transcript(execution_id))
        except FileNotFoundError:
            return {}
        except OSError as error:
            return {"transcriptProblem": f"The transcript cannot be read ({error.strerror})."}
        turns = [(self._clean(str(message.get("role")))[:40], _spoken(message)) for message in messages]
        half = max(limit // _SHORTEST, 2)
        left_out = max(len(turns) - 2 * half, 0)
        del turns[half : half + left_out]
        each = limit
        while each > _SHORTEST // 2 and _total(((len(text), 1) for _, text in turns), each) > limit:
            each //= 2
        shown: list[Any] = [(role, self.excerpt(text, each)) for role, text in turns]
        if left_out:
            shown.insert(half, count(left_out, "message"))
        return {"transcript": shown, "transcriptProblem": len(messages) < lines and "The rest of it is damaged."}


def _weight(record: AttemptRecord) -> int:
    return 1 if record.status == "succeeded" else _FAILURE_WEIGHT


def _total(sizes: Iterable[tuple[int, int]], share: int) -> int:
    return sum(min(size, share * weight, LONGEST) for size, weight in sizes)


def _size(path: str) -> int:
    try:
        return os.path.getsize(path)
    except OSError:
        return 0


def _spoken(message: dict[str, Any]) -> str:
    parts = [message.get("content"), message.get("refusal")]
    try:
        calls = [call["function"] for call in message.get("tool_calls") or ()]
        parts += [f"\N{RIGHTWARDS ARROW} {call['name']}({call['arguments']})" for call in calls]
    except (LookupError, TypeError):
        parts.append(message["tool_calls"])
    return "\n".join(part if isinstance(part, str) else json.dumps(part, ensure_ascii=False) for part in parts if part)
