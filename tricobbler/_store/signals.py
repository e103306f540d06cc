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
from tricobbler._base.inner_names import Located, every_state, find
from tricobbler._base.plain import digest, parse_json
from tricobbler._base.text import listing, quote, suggest
from tricobbler._manifest.user_schema import mismatch
from tricobbler._store import layout
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import History

_IN_AN_ANSWER = ("definition", "dependency", "file", "listing", "given", "argument")


class Answer(NamedTuple):
    """What a person said, and what that rests on."""

    value: Any
    basis: Basis


def _path(folder: RunFolder, located: Located, kind: str) -> Path:
    instance, state = located
    # By the keys that lead to the instance: after a power cut its number may come to mean another.
    way: list[str] = []
    while instance.parent is not None:
        way += [instance.key, instance.state]
        instance = instance.parent
    mark = digest([state.name, *way]) if way else digest(state.name)[:6]
    # The number keeps a void answer from standing for the next question.
    return folder.path / layout.SIGNALS / f"{layout.safe_name(state.name)}-{mark}.{state.question}.{kind}.json"


def _make_folder(path: Path) -> None:
    with layout.writing(path.parent):
        path.parent.mkdir(0o700, exist_ok=True)


def _read(path: Path) -> dict[str, Any]:
    try:
        fields = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return fields if isinstance(fields, dict) else {}


def write_question(folder: RunFolder, located: Located, prompt: str) -> None:
    """Keep a question's text. It may quote results, so it stays out of the journal."""
    path = _path(folder, located, "question")
    _make_folder(path)
    layout.replace_file(path, json.dumps({"state": located.name, "prompt": prompt}).encode())


def read_question(folder: RunFolder, located: Located) -> str:
    """The text of a state's open question."""
    return str(_read(_path(folder, located, "question")).get("prompt", ""))


def schema_of(located: Located) -> dict[str, Any]:
    """The schema that a state's answer must fit. It is empty if there is none."""
    entry = located.entry
    return (entry.wait.schema or {}) if entry and entry.wait else {}


def read_answer(folder: RunFolder, located: Located) -> Answer | None:
    """The stored answer to a state's present question."""
    fields = _read(_path(folder, located, "answer"))
    if "value" not in fields:
        return None
    try:
        return Answer(fields["value"], _read_basis(fields["basis"]))
    except (LookupError, TypeError, AttributeError):  # Format 1 kept none, and voided an answer as its run moved on.
        return Answer(fields["value"], _basis_of_answer(folder.history, located))


def _basis_of_answer(history: History, located: Located) -> Basis:
    instance, state = located
    if state.basis:
        return frozenset(fact for fact in state.basis if fact.kind in _IN_AN_ANSWER)
    # Before its question, an answer can be about any result that the question will be made from.
    facts = []
    signed = history.owners[-1].signed
    if state.name in signed.questions:
        facts.append(Fact("definition", "state", Fingerprint.of(signed.format, signed.questions[state.name])))
    seen = {state.name}
    unfinished = [state.name]
    while unfinished:
        for name in instance.outline.sources(unfinished.pop()).needs:
            if name in seen:
                continue
            seen.add(name)
            if result_id := instance.states[name].result_id:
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


def _waits(located: Located) -> bool:
    return located.entry is not None and located.entry.wait is not None


def is_overdue(located: Located) -> bool:
    """Whether the state's timeout has passed since it first asked."""
    asked, wait = located.state.asked, located.entry.wait if located.entry else None
    if asked is None or wait is None or wait.timeout is None:
        return False
    return time.time() > asked + wait.timeout


def is_open(folder: RunFolder, located: Located) -> bool:
    """Whether a state has asked its question, and can still take an answer."""
    if located.state.status != "waiting" or not _waits(located):
        return False
    return read_answer(folder, located) is None and not is_overdue(located)


def asking_state(folder: RunFolder, name: str) -> Located:
    """The wait state that a name means. Among several instances, only one may be asking. Raises UsageError."""
    top = folder.history.top
    found = list(filter(_waits, find(top, str(name))))
    if not found:
        waits = [each.name for each in every_state(top) if _waits(each)]
        raise UsageError(f"{quote(name)} is not a wait state of this run; {suggest(str(name), waits)}")
    asking = [each for each in found if is_open(folder, each)] if len(found) > 1 else found
    if len(asking) > 1:
        what = f"{quote(name)} is asked in {len(asking):,} instances"
        raise UsageError(f"{what}; name one of {listing(each.name for each in asking)}")
    return asking[0] if asking else found[-1]


def write_answer(folder: RunFolder, located: Located, value: Any) -> None:
    """Check and store an answer, once. Raises UsageError with the reason if it is refused."""
    state, status = located.name, located.state.status
    answered = UsageError(f"{quote(state)} has been answered already; to ask again, resume with --redo")
    if status == "succeeded" or read_answer(folder, located) is not None:
        raise answered
    if status in ("failed", "skipped") or is_overdue(located):
        what = "was skipped" if status == "skipped" else "has run out of time"
        raise UsageError(f"{quote(state)} {what}; to ask again, resume with --redo")
    # What such a question will be about cannot be told beforehand.
    is_later_round = located.state.parts is not None and bool(located.state.parts.rounds)
    if status != "waiting" and (located.instance.parent is not None or is_later_round):
        raise UsageError(f"{quote(state)} has not asked yet; answer it once it waits")
    basis = _written_basis(_basis_of_answer(folder.history, located))
    try:
        text = json.dumps({"state": state, "value": value, "time": time.time(), "basis": basis}, allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise UsageError(f"the answer is not plain data ({error}); use text, numbers, lists and mappings") from None
    if problem := mismatch(schema_of(located), parse_json(text)["value"]):
        raise UsageError(f"the answer does not fit the schema of {quote(state)} {problem.full}; nothing was stored")
    path = _path(folder, located, "answer")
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
