"""What an outside server's tool answers, as a model is shown it and as a state's result. Nothing in it is dropped."""

import base64
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import attrs

from tricobbler._base.conversion import as_text
from tricobbler._base.media import IMAGE_TYPES, Media, media_type, mention
from tricobbler._base.plain import parse_json
from tricobbler._base.text import size
from tricobbler._manifest.user_schema import mismatch
from tricobbler._runtime.tool_server import ToolReply


@attrs.frozen
class Binary:
    """An image, a sound or a blob. `data` is base64."""

    name: str
    type: str
    data: str
    is_blob: bool = False

    @property
    def media(self) -> Media | None:
        """The same for a model, if models take its type."""
        # A blob's type is often guessed from its name, and a model's server refuses bytes that belie their type.
        kind = self.type if self.type in IMAGE_TYPES and not self.is_blob else None
        with suppress(ValueError):
            kind = media_type(base64.b64decode(self.data[:16])) or kind
        return None if kind is None else Media(name=self.name, type=kind, data=self.data)

    def __str__(self) -> str:
        if media := self.media:
            return mention(media)
        return (
            f"[content that cannot be shown: {self.name}, {self.type or 'of no type'}, {size(len(self.data) * 3 / 4)}]"
        )


def _piece_of(block: Any, tool: str) -> str | Binary:
    if block.type == "text":
        return str(block.text)
    if block.type == "resource_link":
        return f"[a link to {', '.join(filter(None, [str(block.uri), block.name, block.description]))}]"
    if block.type != "resource":
        return Binary(tool, block.mime_type, block.data)
    resource = block.resource
    if hasattr(resource, "text"):
        return str(resource.text)
    if (resource.mime_type or "").startswith(("text/", "application/json")):
        with suppress(ValueError):
            return base64.b64decode(resource.blob).decode()
    return Binary(str(resource.uri), resource.mime_type or "", resource.blob, is_blob=True)


def _says(text: str, value: Any) -> bool:
    try:
        return bool(text == value or parse_json(text) == value)
    except ValueError:
        return False


@attrs.frozen(slots=False)
class ServerResult:
    """A tool's content in its order, and its structured content if it gave any."""

    pieces: Sequence[str | Binary]
    structured: Any

    @classmethod
    def of(cls, reply: Any, tool: str, is_wrapped: bool) -> "ServerResult":
        """Python servers wrap a value that is no object as {"result": value}. `is_wrapped` takes it out again."""
        structured = reply.structured_content
        if is_wrapped and isinstance(structured, dict) and structured.keys() == {"result"}:
            structured = structured["result"]
        return cls([_piece_of(block, tool) for block in reply.content], structured)

    @cached_property
    def text(self) -> str:
        """The content, with a note for each piece that is no text."""
        return "\n".join(map(str, self.pieces)) or as_text(self.structured or "")

    @property
    def binaries(self) -> list[Binary]:
        """The pieces that are no text."""
        return [piece for piece in self.pieces if isinstance(piece, Binary)]

    def for_a_model(self) -> ToolReply:
        """The text, then any structured content that says more, and the images and PDFs."""
        text = self.text
        if self.structured and not self._text_has_the_structure():
            notes = {piece.data: str(piece) for piece in self.binaries}
            text = f"{text}\n{as_text(_with_notes(self.structured, notes))}"
        return ToolReply(text, media=[media for piece in self.binaries if (media := piece.media)])

    def _text_has_the_structure(self) -> bool:
        values = [self.structured]
        if isinstance(self.structured, dict) and len(self.structured) == 1:
            values += self.structured.values()
        for value in values:
            if _says(self.text, value):
                return True
            if isinstance(value, list) and len(value) == len(self.pieces):
                return all(_says(str(piece), each) for piece, each in zip(self.pieces, value))
        return False

    def for_a_state(self, schema: Mapping[str, Any] | None) -> Any:
        """The first reading that fits the state's `return_type`. If none does, the one whose misfit tells most."""
        if schema is None:
            return self.structured if self.structured is not None else self._content()
        readings = list(self._readings(schema))
        return next((each for each in readings if mismatch(schema, each) is None), readings[0])

    def _readings(self, schema: Mapping[str, Any]) -> Iterator[Any]:
        if self.structured is not None:
            yield self.structured
        if schema.get("type") != "string":
            with suppress(ValueError):
                yield parse_json("\n".join(piece for piece in self.pieces if isinstance(piece, str)))
            if self.binaries:
                yield self._as_list()
        yield self.text

    def _content(self) -> Any:
        if not self.binaries:
            return self.text
        pieces = self._as_list()
        return pieces if len(pieces) > 1 else pieces[0]

    def _as_list(self) -> list[str | bytes]:
        return [base64.b64decode(piece.data) if isinstance(piece, Binary) else piece for piece in self.pieces]

    def left_out_of(self, result: Any) -> list[Binary]:
        """The pieces that are no text, and that a state's result does not hold."""
        has_bytes = isinstance(result, bytes) or (isinstance(result, list) and bytes in map(type, result))
        if has_bytes or not self.binaries:
            return []
        spelt = repr(result)
        return [piece for piece in self.binaries if piece.data not in spelt]


def _with_notes(value: Any, notes: Mapping[str, str]) -> Any:
    """Structured content may repeat an image, whose base64 a model would pay for and could not read."""
    if not notes:
        return value
    if isinstance(value, dict):
        return {key: _with_notes(inner, notes) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_notes(inner, notes) for inner in value]
    return notes.get(value, value) if isinstance(value, str) else value
