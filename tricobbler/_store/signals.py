"""Questions for people, and their answers. An answer is a file of its own, so storing it needs no lease."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from tricobbler._base.errors import UsageError
from tricobbler._base.plain import digest, parse_json
from tricobbler._base.text import quote, suggest
from tricobbler._manifest.user_schema import mismatch
from tricobbler._store import layout
from tricobbler._store.folder import RunFolder


def _path(folder: RunFolder, state: str, kind: str) -> Path:
    # The number keeps an answer to a withdrawn question from standing for the next one.
    number = folder.history.states[state].question
    return folder.path / layout.SIGNALS / f"{layout.safe_name(state)}-{digest(state)[:6]}.{number}.{kind}.json"


def _make_folder(path: Path) -> None:
    with layout.writing(path.parent):
        path.parent.mkdir(0o700, exist_ok=True)


def _read(path: Path, key: str) -> tuple[Any] | None:
    try:
        return (json.loads(path.read_bytes())[key],)
    except (OSError, ValueError, LookupError, TypeError):
        return None


def write_question(folder: RunFolder, state: str, prompt: str) -> None:
    """Keep a question's text. It may quote results, so it stays out of the journal."""
    path = _path(folder, state, "question")
    _make_folder(path)
    layout.replace_file(path, json.dumps({"state": state, "prompt": prompt}).encode())


def read_question(folder: RunFolder, state: str) -> str:
    """The text of a state's open question."""
    return str((_read(_path(folder, state, "question"), "prompt") or ("",))[0])


def read_answer(folder: RunFolder, state: str) -> tuple[Any] | None:
    """The stored answer, in a tuple since None is a possible answer."""
    return _read(_path(folder, state, "answer"), "value")


def is_overdue(folder: RunFolder, state: str) -> bool:
    """Whether the state's timeout has passed since it first asked."""
    asked, timeout = folder.history.states[state].asked, folder.history.outline[state]["wait"].get("timeout")
    return asked is not None and timeout is not None and time.time() > asked + timeout


def is_open(folder: RunFolder, state: str) -> bool:
    """Whether a state has asked its question, and can still take an answer."""
    if folder.history.states[state].status != "waiting" or "wait" not in folder.history.outline.get(state, ()):
        return False
    return not read_answer(folder, state) and not is_overdue(folder, state)


def write_answer(folder: RunFolder, state: str, value: Any) -> None:
    """Check and store an answer, once. Raises UsageError with the reason if it is refused."""
    history = folder.history
    waits = [name for name, entry in history.outline.items() if "wait" in entry]
    if state not in waits:
        raise UsageError(f"{quote(state)} is not a wait state of this run; {suggest(str(state), waits)}")
    answered = UsageError(f"{quote(state)} has been answered already; to ask again, resume with --redo")
    status = history.states[state].status
    if status == "succeeded" or read_answer(folder, state):
        raise answered
    if status in ("failed", "skipped") or is_overdue(folder, state):
        what = "was skipped" if status == "skipped" else "has run out of time"
        raise UsageError(f"{quote(state)} {what}; to ask again, resume with --redo")
    try:
        text = json.dumps({"state": state, "value": value, "time": time.time()}, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise UsageError(f"the answer is not plain data ({error}); use text, numbers, lists and mappings") from None
    if problem := mismatch(history.outline[state]["wait"].get("schema", {}), parse_json(text)["value"]):
        raise UsageError(f"the answer does not fit the schema of {quote(state)} {problem.full}; nothing was stored")
    path = _path(folder, state, "answer")
    _make_folder(path)
    draft = path.with_suffix(f".{os.urandom(6).hex()}{layout.STAGED}")
    try:
        layout.write_file(draft, text.encode())
        layout.sync(draft)
        os.link(draft, path)  # Unlike a rename, this fails if another answer got there first.
    except FileExistsError:
        raise answered from None
    except OSError as error:
        raise layout.write_failure(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()
