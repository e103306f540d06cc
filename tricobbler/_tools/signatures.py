"""A Python function as a tool: its schema from its signature and docstring, and JSON arguments in its types."""

import inspect
import re
import sys
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from tricobbler._base.text import one_line
from tricobbler._runtime.tool_server import ToolSpec

_SECTION = re.compile(r"^(?:(?:Args|Arguments|Parameters):?\s*$|:param )", re.MULTILINE)


class Signature:
    """Raises ValueError, saying `what; the fix`, if the function cannot be described in JSON Schema."""

    def __init__(self, function: Callable[..., Any], name: str, hidden: str = "runtime") -> None:
        import pydantic

        summary, *rest = _SECTION.split(inspect.getdoc(getattr(function, "func", function)) or "", 1)
        fields: dict[str, Any] = {}
        takes_any = False
        self._declared_defaults: set[str] = set()
        self._bound = {hidden, *getattr(function, "keywords", ())}  # What a partial binds is not the model's to see.
        try:
            for index, parameter in enumerate(inspect.signature(function).parameters.values()):
                takes_any |= parameter.kind is parameter.VAR_KEYWORD
                if parameter.name not in self._bound and parameter.kind not in (
                    parameter.VAR_POSITIONAL,
                    parameter.VAR_KEYWORD,
                ):
                    default = ... if parameter.default is parameter.empty else parameter.default
                    notes = {"description": note} if (note := _note(parameter.name, "".join(rest))) else {}
                    # Numbered fields, because pydantic keeps names such as `schema` and `copy` for itself.
                    field = pydantic.Field(default, alias=parameter.name, **notes)  # type: ignore[call-overload]
                    annotation = _annotation(function, parameter)
                    if isinstance(default, pydantic.fields.FieldInfo):
                        annotation, field = Annotated[annotation, default], pydantic.Field(alias=parameter.name)
                        self._declared_defaults.add(parameter.name)
                    fields[f"field_{index}"] = (annotation, field)
            config = pydantic.ConfigDict(extra="allow" if takes_any else "forbid")
            self._model = pydantic.create_model("Arguments", __config__=config, **fields)
            schema = self._model.model_json_schema()
        except Exception as error:
            fix = "annotate its parameters with types that JSON can hold"
            raise ValueError(f"the tool {name!r} has no JSON Schema ({one_line(str(error), 120)}); {fix}") from None
        for part in (schema, *schema["properties"].values()):
            part.pop("title", None)
        self.spec = ToolSpec(name, summary.strip(), schema)

    def convert(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Arguments that fit the schema, as the types that the function declares."""
        values, fields = self._model.model_validate(arguments), self._model.model_fields
        converted = {str(field.alias): getattr(values, key) for key, field in fields.items()}
        given = {name: value for name, value in arguments.items() if name not in self._bound}
        return given | {
            name: value for name, value in converted.items() if name in given or name in self._declared_defaults
        }


def _annotation(function: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    if parameter.annotation is parameter.empty:
        return Any
    if not isinstance(parameter.annotation, str):
        return parameter.annotation
    # One at a time, so that a `runtime` type imported only for checkers does no harm.
    inner = inspect.unwrap(getattr(function, "func", function))
    return eval(parameter.annotation, getattr(inner, "__globals__", None) or vars(sys.modules[inner.__module__]))


def _note(name: str, section: str) -> str:
    """A parameter's description in a Google, Sphinx or NumPy docstring."""
    numpy = rf"^{name} :.*\n((?:[ \t]+\S.*\n?)+)"
    others = rf"^([ \t]*)(?::param )?{name}(?: \(.*?\))?:[ \t]*(.*(?:\n\1[ \t]+\S.*)*)"
    found = re.search(numpy, section, re.MULTILINE) or re.search(others, section, re.MULTILINE)
    return " ".join(found.groups()[-1].split()) if found else ""
