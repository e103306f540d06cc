"""A result's copy as text. Its long strings are in the pickle already, so the copy only says where."""

import json
import re
from typing import IO, Any

Piece = str | tuple[int, int, bool]
"""Text, or the offset and the size of UTF-8 in the file, and whether that stands in the copy as a JSON string."""

WORTH_SHARING = 4096
_LONG_STRING = 256
_MOST_MISSES = 8
_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"')


def pieces_of(text: str, pickled: bytes) -> list[Piece]:
    """`pickled` is the start of the file."""
    data = text.encode(errors="surrogatepass")
    if (offset := _find(pickled, data, 0)) >= 0:
        return [(offset, len(data), False)]
    pieces: list[Piece] = []
    done = searched = misses = 0
    for found in _JSON_STRING.finditer(text):
        if found.end() - found.start() < _LONG_STRING:
            continue
        data = _utf8_of(found[0])
        offset = _find(pickled, data, searched) if data else -1
        if offset >= 0:
            pieces += [text[done : found.start()], (offset, len(data), True)]
            done, searched = found.end(), offset
        elif (misses := misses + 1) > _MOST_MISSES:  # Each miss reads all of the pickle.
            break
    return [*pieces, text[done:]]


def _find(pickled: bytes, data: bytes, start: int) -> int:
    """Like `bytes.find`, which takes milliseconds just to prepare for a megabyte."""
    offset = pickled.find(data[:_LONG_STRING], start)
    return offset if offset < 0 or pickled.startswith(data, offset) else pickled.find(data, offset)


def _utf8_of(spelt: str) -> bytes:
    """Empty unless spelling it again gives the same."""
    try:
        string = json.loads(spelt)
    except ValueError:
        return b""
    return string.encode(errors="surrogatepass") if _spelt(string) == spelt else b""


def _spelt(string: str) -> str:
    return json.dumps(string, ensure_ascii=False)


def text_of(pieces: list[Any], file: IO[bytes], most: int) -> str:
    """The text again, from no more than `most` bytes of the file. Raises ValueError or TypeError."""
    texts = []
    for piece in pieces:
        if isinstance(piece, str):
            texts.append(piece)
            continue
        offset, size, is_quoted = piece
        if size < 0 or (most := most - size) < 0:
            raise ValueError("a piece is too long")
        file.seek(offset)
        string = file.read(size).decode(errors="surrogatepass")
        texts.append(_spelt(string) if is_quoted else string)
    return "".join(texts)
