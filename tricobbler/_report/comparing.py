"""What differs between two runs, as plain data. It runs no code from either."""

import difflib
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from tricobbler._base.basis import Fingerprint
from tricobbler._base.conversion import shown_text
from tricobbler._base.errors import StoreError
from tricobbler._base.inner_names import Located, every_state
from tricobbler._base.plain import thaw
from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord, Tokens
from tricobbler._base.secrets import MASK, Secrets
from tricobbler._base.text import listing, shorten
from tricobbler._manifest import variables, yaml_reader
from tricobbler._manifest.problems import Problems
from tricobbler._manifest.structure import conform
from tricobbler._plan.comparison import facet_changes
from tricobbler._store import attachments, layout, outcomes, rows
from tricobbler._store.folder import RunFolder

Data = dict[str, Any]
_Way = tuple[str, ...]
"""The states and keys that lead to a state. The same work has the same way in any run, wherever it is in a list."""

_SHOWN_CHARACTERS = 2000
_MOST_LINES = 40
_MOST_COMPARED_LINES = 5000


def compare(first: RunFolder, second: RunFolder) -> Data:
    """Each pair in it has the first run's value, and then the second's."""
    sides = _Side(first), _Side(second)
    ways = dict.fromkeys(way for side in reversed(sides) for way in side.states)
    states = [_state(sides, way) for way in ways]
    parameters = _changed_parameters(sides[0].parameters, sides[1].parameters)
    return {
        "runs": [side.totals() for side in sides],
        "same": not parameters and all(state["same"] for state in states),
        "parameters": parameters,
        "states": states,
    }


class _Side:
    def __init__(self, folder: RunFolder) -> None:
        self.status, self.folder, self.history = folder.status, folder, folder.history
        self.states = {(*_way_to(each.instance), each.state.name): each for each in every_state(self.history.top)}
        self.manifest = _manifest_of(self.folder)
        self._written: dict[_Way, Mapping[str, Any]] = dict(_written_states(self.manifest, ()))
        master = _mapping(self.manifest.get("master"))
        inputs = _mapping(master.get("inputs"))
        defaults = {name: schema["default"] for name, schema in inputs.items() if "default" in _mapping(schema)}
        self.parameters = {**_mapping(master.get("parameters")), **defaults, **self.history.parameters}

    def totals(self) -> Data:
        spent = _spent(self.history.spent.tokens, self.history.saved.attempts)
        return {"run_id": self.folder.path.name, "status": self.status} | spent

    def written(self, way: _Way) -> Data:
        """A state's entry in the run's manifest, with its agent's in place. A state in another file has none."""
        entry = {key: value for key, value in self._written.get(way[::2], {}).items() if key != "states"}
        agent = _mapping(self.manifest.get("agents")).get(str(entry.get("agent_id", entry.get("name"))))
        return entry if agent is None or "agent" in entry else entry | {"agent": agent}

    def text(self, attempt: AttemptRecord | None) -> tuple[str | None, str | None]:
        """A result as text, and what tells it from others. That is None if it cannot be told."""
        if attempt is None:
            return None, ""
        try:
            texts = self.folder.texts(attempt)
            is_all = attachments.is_told_by_text(texts)
            return texts["text"], f"={texts['text']}" if is_all else self.folder.digest(attempt)
        except StoreError:
            return "(its attachment is damaged or missing)", None


def _way_to(instance: InstanceRecord) -> _Way:
    return () if instance.parent is None else (*_way_to(instance.parent), instance.state, instance.key)


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, dict) else {}


def _manifest_of(folder: RunFolder) -> Mapping[str, Any]:
    """As plain data: a checked manifest would read the files that it names."""
    try:
        root, _ = yaml_reader.parse(yaml_reader.decode((folder.path / layout.MANIFEST).read_bytes()))
    except (OSError, yaml_reader.YamlError):
        return {}
    return _mapping(thaw(conform(root, None, Problems())))


def _written_states(holder: Mapping[str, Any], above: _Way) -> Iterator[tuple[_Way, Mapping[str, Any]]]:
    states = holder.get("states")
    for state in map(_mapping, states if isinstance(states, list) else ()):
        way = (*above, str(state.get("name")))
        yield way, state
        yield from _written_states(state, way)


def _spent(tokens: Tokens, cached: int) -> Data:
    usage = tokens.as_usage()
    return {"tokens": usage.total_tokens, "cost": usage.cost, "cached": cached}


def _changed_parameters(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[Data]:
    """One that looks like a secret is named, without its values."""
    mask = Secrets().mask_parameters
    shown = {change["key"]: change for change in _changed_keys(mask(before), mask(after))}
    hidden = {"values": [MASK, MASK], "lines": []}
    return [shown.get(change["key"], change | hidden) for change in _changed_keys(before, after)]


def _changed_keys(before: Mapping[str, Any], after: Mapping[str, Any], above: str = "") -> Iterator[Data]:
    for key in dict.fromkeys((*after, *before)):
        old, new = before.get(key), after.get(key)
        if isinstance(old or {}, dict) and isinstance(new or {}, dict) and (old or new):
            yield from _changed_keys(_mapping(old), _mapping(new), f"{above}{key}.")
        elif shown_text([old]) != shown_text([new]):
            yield {"key": f"{above}{key}"} | _change(
                *(None if each is None else shown_text(each) for each in (old, new))
            )


def _change(before: str | None, after: str | None) -> Data:
    """Both texts, cut short, and the lines in which they differ."""
    lines = [[] if text is None else text.splitlines() or [""] for text in (before, after)]
    same = next((place for place, pair in enumerate(zip(*lines)) if pair[0] != pair[1]), min(map(len, lines)))
    old, new = (each[max(same - 1, 0) :][:_MOST_COMPARED_LINES] for each in lines)
    if len(old) == len(new) == 1:  # Of one long line, show where it begins to differ.
        start = next((place for place, pair in enumerate(zip(*old, *new)) if pair[0] != pair[1]), 0)
        if start > 120:
            old, new = ([f"...{each[0][start - 40 :]}"] for each in (old, new))
    differing = (line for line in islice(difflib.unified_diff(old, new, n=0, lineterm=""), 2, None) if line[0] != "@")
    return {
        "values": [text and shorten(text, _SHOWN_CHARACTERS) for text in (before, after)],
        "lines": [shorten(line, _SHOWN_CHARACTERS) for line in islice(differing, _MOST_LINES)],
    }


def _state(sides: tuple[_Side, _Side], way: _Way) -> Data:
    pair = [side.states.get(way) for side in sides]
    named = next(each for each in reversed(pair) if each is not None)
    data: Data = {"name": named.name, "pattern": named.instance.pattern_of(named.state.name)}
    data["status"] = [each and outcomes.shown_status(each.state.status, side.status) for side, each in zip(sides, pair)]
    spent = [each and _spent(each.state.tokens, each.state.cached) for each in pair]
    data |= {key: [each and each[key] for each in spent] for key in ("tokens", "cost", "cached")}
    data |= {"definition": [], "keys": [], "files": [], "result": None, "items": None}
    first, second = pair
    if first is not None and second is not None:
        data["definition"] = _definition(sides, first.state, second.state)
        data["keys"] = list(_changed_keys(sides[0].written(way), sides[1].written(way)))
        if data["definition"] and not data["keys"]:
            data["definition"] += _variables(sides[1].written(way))
        data["files"] = _files(first.state, second.state)
        data |= _outcomes(sides, first, second)
    differences = (data[key] for key in ("definition", "keys", "files", "result", "items"))
    return data | {"same": data["status"][0] == data["status"][1] and not any(differences)}


def _definition(sides: tuple[_Side, _Side], *states: StateRecord) -> list[str]:
    found = [
        next((fact.value for fact in state.basis if (fact.kind, fact.name) == ("definition", "state")), None)
        for state in states
    ]
    before, after = found
    if not isinstance(before, Fingerprint) or not isinstance(after, Fingerprint) or before.format != after.format:
        return []
    return facet_changes(before, after, {**sides[0].history.symbols, **sides[1].history.symbols})


def _variables(entry: Data) -> list[str]:
    """The likely cause where a definition differs and its text does not. Their values may be secrets."""
    names = variables.names_in(shown_text(entry.get("agent")))
    return [f"its agent uses {listing(names)} from the environment, which may be what changed"] if names else []


def _files(*states: StateRecord) -> list[str]:
    """The files and scripts that both read, and found different."""
    before, after = (
        {fact.name: fact.value for fact in state.basis if fact.kind in ("file", "script")} for state in states
    )
    return sorted(name for name in before.keys() & after.keys() if before[name] != after[name])


def _outcomes(sides: tuple[_Side, _Side], *pair: Located) -> Data:
    tables = [
        {row.key or row.place: row for row in rows.rows_of(side.folder, each.state, side.status)}
        for side, each in zip(sides, pair)
    ]
    if not all(rows.has_items(each.state) for each in pair):
        own = (rows.own_row(each.state, side.status) for side, each in zip(sides, pair))
        return {"result": _row_change(sides, *own)}
    before, after = tables
    changes = ((row, _row_change(sides, before[key], row)) for key, row in after.items() if key in before)
    items: Data = {
        "changed": [_item(row) | change for row, change in changes if change is not None],
        "added": [_item(row) for key, row in after.items() if key not in before],
        "removed": [_item(row) for key, row in before.items() if key not in after],
        "reordered": [key for key in before if key in after] != [key for key in after if key in before],
    }
    is_same = not any(items.values())
    return {"items": None if is_same else items | {"same": len(after) - len(items["changed"]) - len(items["added"])}}


def _item(row: rows.Row) -> Data:
    return {"index": row.place, "item": None if row.item is None else shorten(shown_text(row.item, 300), 200)}


def _row_change(sides: tuple[_Side, _Side], *pair: rows.Row) -> Data | None:
    shown = [
        (str(row.error), f"!{row.error}") if row.error else side.text(row.result) for side, row in zip(sides, pair)
    ]
    (before, first), (after, second) = shown
    is_one_file = pair[0].result and pair[1].result and pair[0].result.checksum == pair[1].result.checksum
    if is_one_file or (first is not None and first == second and pair[0].status == pair[1].status):
        return None
    return {"status": [row.status for row in pair], "is_certain": None not in (first, second)} | _change(before, after)
