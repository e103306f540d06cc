"""`set` and `retry_failed`: what a user has a resume reopen, although it stands."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.inner_names import Located, every_state, find, numbered
from tricobbler._base.plain import parse_json
from tricobbler._base.records import InstanceRecord
from tricobbler._base.text import count, quote, suggest
from tricobbler._manifest.policies import StatePolicy, result_schema
from tricobbler._manifest.user_schema import mismatch
from tricobbler._plan.staleness import Reopening
from tricobbler._scheduler.steps import Body
from tricobbler._store import layout, lists, outcomes
from tricobbler._store.folder import RunFolder
from tricobbler._store.lines import SetLine
from tricobbler._store.owner import Owner


class Setting(NamedTuple):
    """A value, as JSON, for a state or for the item with the key `part`."""

    instance: int
    state: str
    part: str
    text: str


def settings_for(values: Mapping[str, Any], top: Body, folder: RunFolder) -> list[Setting]:
    """What `set` asks for. Raises UsageError, and writes nothing."""
    found = []
    for name, value in values.items():
        try:
            text = json.dumps(value, allow_nan=False)
        except (TypeError, ValueError, RecursionError) as error:
            fix = "use text, numbers, lists and mappings"
            raise UsageError(f"the value for {quote(name)} is not plain data ({error}); {fix}") from None
        for instance, policy, part in _meant_by(str(name), top, folder):
            if problem := mismatch(result_schema(policy, is_item=bool(part)), parse_json(text)):
                raise UsageError(f"the value does not fit the schema of {quote(name)} {problem.full}; nothing was run")
            found.append(Setting(instance.number, policy.name, part, text))
    _refuse_items_of_set_lists(found, folder)
    return found


def _refuse_items_of_set_lists(settings: list[Setting], folder: RunFolder) -> None:
    """Setting an item gathers the list again from its items, which would undo the setting of the whole."""
    whole = {(each.instance, each.state) for each in settings if not each.part}
    for setting in (each for each in settings if each.part):
        instance = folder.history.instances[setting.instance]
        result = instance.states[setting.state].result
        if (setting.instance, setting.state) in whole or (result is not None and result.role == "set"):
            name = quote(instance.name_of(setting.state))
            raise UsageError(f"the list of {name} is set as a whole, so its items cannot be; set the whole list")


def _meant_by(name: str, top: Body, folder: RunFolder) -> list[tuple[InstanceRecord, StatePolicy, str]]:
    history = folder.history
    if name in top.steps:
        return [(history.top, top.steps[name].policy, "")]
    if states := list(_with_policies(find(history.top, name), top)):
        return [(located.instance, policy, "") for located, policy in states]
    start, _, last = name.rpartition("/")
    for state, numbers in (*numbered(name, top.steps), *(_inner_numbered(start, last, history.top))):
        for located, policy in _with_policies(find(history.top, state), top):
            items = lists.items_of(folder, located.state) if policy.for_each is not None else []
            if len(numbers) == 1 and numbers[0] < len(items) and (key := items[numbers[0]][0]):
                return [(located.instance, policy, key)]
            if items and len(numbers) == 1 and numbers[0] >= len(items):
                raise UsageError(f"{quote(state)} has {count(len(items), 'item')}, counted from 0; set one of those")
    if top.has_state(name):
        raise UsageError(f"set names {quote(name)}, and the run has no such instance yet; resume it without first")
    raise UsageError(f"set names no state or item of this run: {quote(name)}; {suggest(name, top.state_names())}")


def _inner_numbered(start: str, last: str, top: InstanceRecord) -> Iterator[tuple[str, tuple[int, ...]]]:
    state, _, number = last.rpartition(".")
    if start and number.isascii() and number.isdigit() and len(find(top, f"{start}/{state}")) == 1:
        yield f"{start}/{state}", (int(number[:18]),)


def _with_policies(states: list[Located], top: Body) -> Iterator[tuple[Located, StatePolicy]]:
    for located in states:
        body = _body_of(located.instance, top)
        if body is not None and located.state.name in body.steps:
            yield located, body.steps[located.state.name].policy


def _body_of(instance: InstanceRecord, top: Body) -> Body | None:
    if instance.parent is None:
        return top
    outer = _body_of(instance.parent, top)
    step = outer.step(instance.state, instance.worker) if outer else None
    return step.nesting.body if step and step.nesting else None


def reopenings(settings: list[Setting], retry_failed: bool, folder: RunFolder) -> dict[tuple[int, str], Reopening]:
    """For the plan, by the instance's number and the state."""
    found = {}
    for instance, state in every_state(folder.history.top) if retry_failed else ():
        if outcomes.has_failed_items(state):
            found[instance.number, state.name] = Reopening("its failed items are tried again")
    for setting in settings:
        earlier = found.get((setting.instance, setting.state), Reopening(""))
        reason = "one of its items is set" if setting.part else "its result is set"
        found[setting.instance, setting.state] = Reopening(reason, [*earlier.set_parts, setting.part])
    return found


def record(settings: list[Setting], owner: Owner) -> None:
    """Keep each value until its state's turn. It is a result, so it stays out of the journal. Raises StoreError."""
    folder = owner.path / layout.SIGNALS
    for setting in settings:
        name = f"set-{os.urandom(8).hex()}"
        with layout.writing(folder):
            folder.mkdir(0o700, exist_ok=True)
        layout.write_file(folder / f"{name}.json", setting.text.encode())
        layout.sync(folder / f"{name}.json")
        owner.append(SetLine(state=setting.state, instance=setting.instance, part=setting.part, file=name))


def forget(redo: Iterable[str], owner: Owner) -> None:
    """A state that is redone no longer takes what an earlier resume had set for it."""
    for instance, state in (located for name in redo for located in find(owner.history.top, name)):
        for part in list(state.set_files or ()):
            owner.append(SetLine(state=state.name, instance=instance.number, part=part))


def value_set(folder: RunFolder, file: str) -> Any:
    """The value that a `set` line names."""
    try:
        return parse_json((folder.path / layout.SIGNALS / f"{file}.json").read_bytes())
    except (OSError, ValueError):
        raise StoreError("a value that was set has been deleted or damaged; set it again, or redo its state") from None
