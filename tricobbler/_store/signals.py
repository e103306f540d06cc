"""Questions for people, and their answers. An answer is a file of its own, so storing it needs no lease.

An answer holds its basis: the question as it was defined, and the results that were there to be approved.
"""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from tricobbler._base.basis import Basis, Fact, Fingerprint
from tricobbler._base.errors import UsageError
from tricobbler._base.plain import digest, parse_json
from tricobbler._base.text import quote, suggest
from tricobbler._manifest.user_schema import mismatch
from tricobbler._store import layout
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import History


class Answer(NamedTuple):
    """What a person said, and what that rests on."""

    value: Any
    basis: Basis


def _path(folder: RunFolder, state: str, kind: str) -> Path:
    # The number keeps a void answer from standing for the next question.
    number = folder.history.states[state].question
    return folder.path / layout.SIGNALS / f"{layout.safe_name(state)}-{digest(state)[:6]}.{number}.{kind}.json"


def _make_folder(path: Path) -> None:
    with layout.writing(path.parent):
        path.parent.mkdir(0o700, exist_ok=True)


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return fields if isinstance(fields, dict) else {}


def write_question(folder: RunFolder, state: str, prompt: str) -> None:
    """Keep a question's text. It may quote results, so it stays out of the journal."""
    path = _path(folder, state, "question")
    _make_folder(path)
    layout.replace_file(path, json.dumps({"state": state, "prompt": prompt}).encode())


def read_question(folder: RunFolder, state: str) -> str:
    """The text of a state's open question."""
    return str(_read(_path(folder, state, "question")).get("prompt", ""))


def schema_of(folder: RunFolder, state: str) -> dict[str, Any]:
    """The schema that a state's answer must fit. It is empty if there is none."""
    entry = folder.history.outline.get(state)
    return (entry.wait.schema or {}) if entry and entry.wait else {}


def read_answer(folder: RunFolder, state: str) -> Answer | None:
    """The stored answer to a state's present question."""
    fields = _read(_path(folder, state, "answer"))
    if "value" not in fields:
        return None
    try:
        return Answer(fields["value"], _read_basis(fields["basis"]))
    except (LookupError, TypeError, AttributeError):  # Format 1 kept none, and voided an answer as its run moved on.
        return Answer(fields["value"], _basis_of_answer(folder.history, state))


def _basis_of_answer(history: History, state: str) -> Basis:
    if asked := history.states[state].basis:
        return frozenset(fact for fact in asked if fact.kind in ("definition", "dependency", "file", "listing"))
    # Before its question, an answer can be about any result that the question will be made from.
    facts = []
    signed = history.owners[-1].signed
    if state in signed.questions:
        facts.append(Fact("definition", "state", Fingerprint.of(signed.format, signed.questions[state])))
    seen = {state}
    unfinished = [state]
    while unfinished:
        for name in history.sources(unfinished.pop()).needs:
            if name in seen:
                continue
            seen.add(name)
            if result_id := history.states[name].result_id:
                facts.append(Fact("dependency", name, result_id))
            else:
                unfinished.append(name)
    return frozenset(facts)


def _written_basis(basis: Basis) -> dict[str, Any]:
    written: dict[str, Any] = {"results": {}}
    for fact in basis:
        if isinstance(fact.value, Fingerprint):
            written |= {"format": fact.value.format, "fingerprint": dict(fact.value.facets)}
        elif fact.kind != "dependency":
            written.setdefault("files", []).append([fact.kind, fact.name, fact.value])
        else:
            written["results"][fact.name] = fact.value
    return written


def _read_basis(written: dict[str, Any]) -> Basis:
    facts = [Fact("dependency", name, result_id) for name, result_id in written["results"].items()]
    facts += [Fact(*fields) for fields in written.get("files", ())]
    if "fingerprint" in written:
        facts.append(Fact("definition", "state", Fingerprint.of(written["format"], written["fingerprint"])))
    return frozenset(facts)


def is_overdue(folder: RunFolder, state: str) -> bool:
    """Whether the state's timeout has passed since it first asked."""
    asked, wait = folder.history.states[state].asked, folder.history.outline[state].wait
    if asked is None or wait is None or wait.timeout is None:
        return False
    return time.time() > asked + wait.timeout


def is_open(folder: RunFolder, state: str) -> bool:
    """Whether a state has asked its question, and can still take an answer."""
    entry = folder.history.outline.get(state)
    if entry is None or entry.wait is None or folder.history.states[state].status != "waiting":
        return False
    return read_answer(folder, state) is None and not is_overdue(folder, state)


def write_answer(folder: RunFolder, state: str, value: Any) -> None:
    """Check and store an answer, once. Raises UsageError with the reason if it is refused."""
    history = folder.history
    waits = [name for name, entry in history.outline.items() if entry.wait is not None]
    if state not in waits:
        raise UsageError(f"{quote(state)} is not a wait state of this run; {suggest(str(state), waits)}")
    answered = UsageError(f"{quote(state)} has been answered already; to ask again, resume with --redo")
    status = history.states[state].status
    if status == "succeeded" or read_answer(folder, state) is not None:
        raise answered
    if status in ("failed", "skipped") or is_overdue(folder, state):
        what = "was skipped" if status == "skipped" else "has run out of time"
        raise UsageError(f"{quote(state)} {what}; to ask again, resume with --redo")
    basis = _written_basis(_basis_of_answer(history, state))
    try:
        text = json.dumps({"state": state, "value": value, "time": time.time(), "basis": basis}, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise UsageError(f"the answer is not plain data ({error}); use text, numbers, lists and mappings") from None
    if problem := mismatch(schema_of(folder, state), parse_json(text)["value"]):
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
