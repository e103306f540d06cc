"""What the names in a template mean when it is rendered. `_manifest/names.py` says which names there are."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs

from tricobbler._base.basis import Fact
from tricobbler._base.plain import EMPTY, thaw
from tricobbler._base.values import Feedback
from tricobbler._manifest import names, templates
from tricobbler._manifest.levels import Origin
from tricobbler._manifest.template_errors import TemplateError
from tricobbler._manifest.templates import Template
from tricobbler._runtime.files import Files, Reader
from tricobbler._runtime.given import Given
from tricobbler._runtime.inputs import Inputs


@attrs.define(kw_only=True)
class Namespace:
    """A name means the first of: an input; a setting; what the instance is given; what tricobbler provides.

    Rendering blocks. `note` is given the facts that the rendering comes to rest on.
    """

    inputs: Sequence[Inputs]
    settings: Mapping[str, Any]
    feedback: Sequence[Feedback]
    given: Given | None = None
    given_names: Mapping[str, Origin] = EMPTY
    """Those that this state may have."""
    files: Files
    run_id: str
    index: int | None = None
    note: Callable[..., None]
    warn: Callable[[str], None]

    def render(self, template: Template, own: Mapping[str, Any] = EMPTY) -> Any:
        """A template's text, or an expression's value. `own` names come before all others."""
        seen: list[Fact] = []
        reader = Reader(seen.append, self.warn, template.paths)
        try:
            values = {name: own[name] if name in own else self._meaning(name, reader) for name in template.names}
            return template.render({name: value for name, value in values.items() if value is not _UNKNOWN})
        finally:  # All at once, since one template may read thousands of files.
            if seen:
                self.note(*seen)

    def text(self, source: str, own: Mapping[str, Any] = EMPTY) -> str:
        """The text of a template."""
        return str(self.render(templates.template(source), own))

    def value(self, written: Any) -> Any:
        """A value template's value, as a copy of its own."""
        if isinstance(written, dict):
            return {key: self.value(inner) for key, inner in written.items()}
        if isinstance(written, list):
            return [self.value(inner) for inner in written]
        if isinstance(written, str):
            return copy.deepcopy(self.render(templates.typed_template(written)))
        return written

    def paths(self, source: str) -> tuple[list[Any], Reader]:
        """What an entry of `files` or `attach` names, and who reads that."""
        template = templates.typed_template(source)
        given = self.render(template)
        listed = list(given) if isinstance(given, list | tuple) else [given]
        literals = template.paths if template.names else frozenset(map(str, listed))
        return [each for each in listed if each is not None], Reader(self.note, self.warn, literals)

    def _meaning(self, name: str, reader: Reader) -> Any:
        for inputs in self.inputs:
            if loaded := inputs.load([name]):
                return loaded[name]
        if name in self.settings:
            return thaw(self.settings[name])
        origin = self.given_names.get(name)
        is_nearer = origin is not None and origin.kind == "index" and self.index is not None
        if self.given is not None and origin is not None and not is_nearer:
            for fact in self.given.facts(name):
                reader.note(fact)
            return self.given.value(name)
        files = self.files
        match name:
            case "feedback":
                return names.feedback_values(self.feedback)
            case "index" if self.index is not None:
                reader.note(Fact("index", "", str(self.index)))
                return self.index
            case "run":
                return {"id": self.run_id, "folder": str(files.run_folder())}
            case "read":
                return lambda path, encoding=None: files.text(path, encoding, reader)
            case "rows":
                return lambda path, encoding=None, delimiter=None: files.rows(path, encoding, delimiter, reader)
            case "glob":
                return lambda pattern, folder=".": files.glob(pattern, folder, reader)
            case "zip":
                return _zip
            case "enumerate":
                return _enumerate
        return _UNKNOWN


_UNKNOWN = object()


def _zip(*lists: Iterable[Any]) -> list[list[Any]]:
    columns = [list(each) for each in lists]
    if len(lengths := {len(column) for column in columns}) > 1:  # Dropping the rest would lose items in silence.
        raise TemplateError(f"zip got lists of {min(lengths)} and {max(lengths)} values; give it equal ones")
    return [list(row) for row in zip(*columns)]


def _enumerate(values: Iterable[Any], start: int = 0) -> list[list[Any]]:
    return [[number, value] for number, value in enumerate(values, start)]
