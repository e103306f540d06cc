"""Warnings about items that come from files: a path that nothing opens, and a cell that is taken for a number."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from tricobbler._manifest import names, template_syntax, templates
from tricobbler._manifest.entries import Entry, Template, Warnings, entries_of
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest
from tricobbler._manifest.policies import StatePolicy

_TABLES = (".csv", ".tsv")


class _Taker(NamedTuple):
    """A state that has the item, with its agent's definition and every template of both."""

    state: StatePolicy
    definition: Mapping[str, Any]
    templates: list[Template]


def warnings(manifest: Manifest, level: Level, entry: Entry, settings: Mapping[str, Any]) -> Warnings:
    """For a state whose `for_each` is an expression. `settings` are its plain values."""
    call = template_syntax.listing_call(templates.expression(str(entry.state.for_each)).source)
    if call is None:
        return
    takers = list(_takers(manifest, level, entry))
    path = settings.get(call.argument) if call.is_name else call.argument
    if call.function == "glob":
        yield from (((*entry.where, "for_each"), message) for message in _unopened(takers))
    elif call.function == "rows" and str(path).lower().endswith(_TABLES):
        yield from _cells_as_numbers(takers)


def _takers(manifest: Manifest, level: Level, entry: Entry) -> Iterator[_Taker]:
    state = entry.state
    outputs = [
        Template((*entry.where, *key), key, text, False) for key, text in names.texts_in(state.output, ("output",))
    ]
    yield _Taker(state, entry.agent, entry.templates() + outputs)
    if (body := level.bodies.get(state.name)) is not None:
        for inner in entries_of(manifest, body):
            listed = inner.state.for_each
            if listed is None:
                yield from _takers(manifest, body, inner)
            elif isinstance(listed, str):  # Past its list, `item` is its own.
                yield _Taker(inner.state, {}, [Template((*inner.where, "for_each"), ("for_each",), listed, True)])


def _unopened(takers: list[_Taker]) -> Iterator[str]:
    if any(map(_opens_files, takers)):
        return
    kinds = {taker.definition.get("type") for taker in takers if not taker.state.resources}
    if kinds & {"command", "acp"}:
        fix = 'add files: "{{ item }}" or, if only the names matter, files: []'
        yield f"only the files' names are followed, so an edit to one would rerun nothing; {fix}"
    elif kinds - {None} == {"chat"} and not any(map(_has_unknown_agent, takers)):
        fix = "write {{ read(item) }} in the prompt or, if only the names matter, add files: []"
        yield f"the model gets each file's name, and not what is in it; {fix}"


def _opens_files(taker: _Taker) -> bool:
    if taker.state.files is not None or taker.state.attach:
        return True
    parsed = (
        templates.expression(text) if is_one else templates.template(text) for _, _, text, is_one in taker.templates
    )
    return any(each.names & {"read", "rows"} for each in parsed)


def _has_unknown_agent(taker: _Taker) -> bool:
    """An agent from Python, or one with tools, may open the file by itself."""
    is_plain = taker.state.states is not None or taker.state.value is not None or taker.state.wait is not None
    return bool(taker.state.resources) or not (is_plain or taker.definition)


def _cells_as_numbers(takers: list[_Taker]) -> Warnings:
    for where, _, text, is_expression in (each for taker in takers for each in taker.templates):
        if not is_expression and not templates.is_template(text):
            continue
        source = templates.expression(text).source if is_expression else text
        for steps, other in template_syntax.taken_for_numbers(source, is_expression):
            if steps[0] == "item" and len(steps) == 2:
                cell = f"item.{steps[1]}" if str(steps[1]).isidentifier() else f"item[{steps[1]!r}]"
                fix = f"write {cell} | float, or | int"
                if isinstance(other, bool):
                    fix = f"compare it with what the table has, as in {cell} == 'yes'"
                yield where, f"a table's cells are text, and {cell} is used with {str(other).lower()}; {fix}"
                break
