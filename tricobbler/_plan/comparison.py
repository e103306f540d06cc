"""Comparing a basis with the same facts as they are now, and putting the difference into words."""

from collections.abc import Mapping
from typing import get_args

from tricobbler._base.basis import Basis, Fact, FactKind, Fingerprint, Symbols
from tricobbler._base.text import quote

_FACET_CHANGES = {
    "agent": "its agent's definition changed",
    "helpers": "its code changed",
    "prompts": "its prompts changed",
    "value": "its value changed",
    "inputs": "its inputs changed",
    "check": "its check changed",
    "files": "the files that it names changed",
    "arguments": "its arguments changed",
    "return_type": "its return_type changed",
    "dependencies": "its dependencies changed",
    "handles": "the states that it handles changed",
    "tools": "its tools changed",
    "tool_helpers": "its tools changed",
    "tool_texts": "the descriptions of its tools changed",
    "skills": "its skills changed",
    "server_tools": "its tools changed",
    "servers": "the settings of its MCP servers changed",
    "describe": "its describe function changed",
    "given": "what it is given from outside has another meaning",
    "body": "its states or its output changed",
    "repeat": "its repeat changed",
    "selection": "its when, for_each or wait changed",
}
_MOST_NAMED = 3
_KIND_ORDER = {kind: place for place, kind in enumerate(get_args(FactKind))}


def why_stale(then: Basis, now: Basis, symbols: Symbols) -> str | None:
    """Compare a basis with the same facts as they are now. Gives the most telling difference, or None."""
    changed = then - now
    if not changed:
        return None
    old = min(changed, key=lambda fact: (_KIND_ORDER[fact.kind], fact.worker, fact.name, str(fact.value)))
    same_subject = (fact for fact in now if (fact.kind, fact.name, fact.worker) == (old.kind, old.name, old.worker))
    return _in_words(old, [fact.value for fact in same_subject], symbols)


def _in_words(old: Fact, values_now: list[Fingerprint | str | None], symbols: Symbols) -> str:
    name = quote(old.name)
    is_gone = None in values_now
    match old.kind:
        case "definition":
            return _definition_change(old, values_now, symbols)
        case "script":
            return f"its script {old.name} {'is gone' if is_gone else 'changed'}"
        case "fallback":
            return "the fallback that answered it changed"
        case "file":
            return f"the file {name}, which it read, {'is gone' if is_gone else 'changed'}"
        case "listing":
            return f"other files match {name} now"
        case "index":
            return "it has another place in its list"
        case "parameter":
            return f"the parameter {name}, which it read, changed"
        case "given" | "argument":
            return f"{name}, which it was given, {'is worked out again' if is_gone else 'has changed'}"
        case "fork":
            return f"its result names the folder of {name}, which this run was forked from"
        case "instance":
            return str(values_now[0])  # In place of its value, a fact that no longer holds has the reason.
        case "access":
            return f"it read {name if old.name else 'logs or listings'}, which it may no longer do"
        case "dependency" | "upstream":
            return f"its dependency {name} {'runs again' if is_gone else 'has a new result'}"
        case "read":
            return f"it read {name}, which {'runs again' if is_gone else 'has a new result'}"
        case "failure" | "output":
            return f"it was told how {name} ended, and that has changed"
        case "status":
            return f"it was skipped, and {name} runs again"
        case "final":
            return f"it was skipped by {name}, which runs again or no longer ends its stage"


def _definition_change(old: Fact, values_now: list[Fingerprint | str | None], symbols: Symbols) -> str:
    then = old.value
    assert isinstance(then, Fingerprint)
    now = next((each for each in values_now if isinstance(each, Fingerprint) and each.format == then.format), None)
    changes = facet_changes(then, now, symbols) if now else []
    if old.worker:
        return f"its worker {quote(old.worker)} changed" + (_in_brackets(_edits(then, now, symbols)) if now else "")
    if now is None or not changes:
        return "its definition changed"
    return changes[0].partition(" (")[0] + _in_brackets(_edits(then, now, symbols))


def _differing(then: Fingerprint, now: Fingerprint) -> dict[str, tuple[str, str]]:
    """The facets that differ, the most telling first, each with both of its digests."""
    before, after = dict(then.facets), dict(now.facets)
    pairs = {facet: (before.get(facet, ""), after.get(facet, "")) for facet in (*_FACET_CHANGES, *before, *after)}
    return {facet: pair for facet, pair in pairs.items() if pair[0] != pair[1]}


def _edits(then: Fingerprint, now: Fingerprint, symbols: Symbols) -> list[str]:
    """The names in the user's code that were edited."""
    pairs = _differing(then, now).values()
    return list(
        dict.fromkeys(name for old, new in pairs for name in _edited_names(symbols.get(old, {}), symbols.get(new, {})))
    )


def facet_changes(then: Fingerprint, now: Fingerprint, symbols: Symbols) -> list[str]:
    """Every way in which two definitions differ, in words."""
    found: dict[str, list[str]] = {}
    has_edited_code = bool(_edits(then, now, symbols))
    for facet, (old, new) in _differing(then, now).items():
        words = _FACET_CHANGES.get(
            "helpers" if facet == "agent" and has_edited_code else facet, "its definition changed"
        )
        found.setdefault(words, []).extend(_edited_names(symbols.get(old, {}), symbols.get(new, {})))
    return [words + _in_brackets(list(dict.fromkeys(edited))) for words, edited in found.items()]


def _edited_names(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    # A name that came or went follows from an edit to one that stayed, so it is named only for want of those.
    changed = [name for name in after if name in before and before[name] != after[name]]
    return sorted(changed or after.keys() - before.keys() or before.keys() - after.keys())


def _in_brackets(edited: list[str]) -> str:
    if not edited:
        return ""
    rest = f" and {len(edited) - _MOST_NAMED} more" if len(edited) > _MOST_NAMED else ""
    return f" ({', '.join(edited[:_MOST_NAMED])}{rest})"
