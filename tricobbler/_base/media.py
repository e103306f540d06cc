"""Images and PDFs, known by their first bytes."""

import base64
from typing import Any, TypedDict

from tricobbler._base import limits

PDF = "application/pdf"
IMAGE_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp")
_SIGNATURES = {
    b"\x89PNG\r\n\x1a\n": "image/png",
    b"\xff\xd8\xff": "image/jpeg",
    b"GIF87a": "image/gif",
    b"GIF89a": "image/gif",
    b"%PDF-": PDF,
}


class Media(TypedDict):
    """A file for a model to look at. `data` is base64."""

    name: str
    type: str
    data: str


def media_type(start: bytes | bytearray) -> str | None:
    """The type of the image or PDF that begins so, if it is one."""
    if start[:4] == b"RIFF" and start[8:12] == b"WEBP":
        return "image/webp"
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


def as_media(value: Any, name: str) -> Media | None:
    """The image or PDF that `value` holds, if it is the bytes of one. Raises ValueError if it is too large."""
    if not isinstance(value, bytes | bytearray):
        return None
    kind = media_type(value)
    if kind is None:
        return None
    if len(value) > limits.MEDIA_BYTES:
        raise ValueError(f"{name} is over {limits.MEDIA_BYTES // limits.MIB} MiB; make it smaller, or split it")
    return {"name": name, "type": kind, "data": base64.b64encode(value).decode()}


def take_media(value: Any, name: str, found: list[Media], depth: int = limits.NESTING) -> Any:
    """`value` with a mention in place of each image or PDF in it, or in its lists and dicts. They go to `found`."""
    if media := as_media(value, name):
        found.append(media)
        return mention(media)
    if type(value) is dict and depth:
        return {key: take_media(inner, f"{name}.{key}", found, depth - 1) for key, inner in value.items()}
    if type(value) in (list, tuple) and depth:
        return [take_media(inner, f"{name}[{index}]", found, depth - 1) for index, inner in enumerate(value)]
    return value


def mention(media: Media) -> str:
    """What stands for it in a text."""
    return f"[attached {'PDF' if media['type'] == PDF else 'image'}: {media['name']}]"


def data_url(media: Media) -> str:
    """The form that OpenAI's protocols take."""
    return f"data:{media['type']};base64,{media['data']}"
