"""A user's file as text: in the encoding that it marks or that the user names, and never in one that is guessed."""

import codecs

_MARKS = (  # UTF-32 first: its little-endian mark begins like UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = {b"PK\x03\x04": "a workbook or an archive", b"\xd0\xcf\x11\xe0": "an Office file", b"%PDF-": "a PDF"}


class Unreadable(Exception):
    """Why a file cannot be read as asked, as `what; the fix`. It never quotes the file."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def decode(data: bytes, encoding: str | None, call: str) -> str:
    """The text, with every line ending as a newline. `call` is the function that takes an `encoding`."""
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise Unreadable(1, f"this is {what}; save it as CSV or text, or show a model a PDF with attach")
    chosen = marked_encoding(data) or encoding or "utf-8"
    try:
        text = data.decode(chosen).lstrip("\ufeff")
    except LookupError:
        raise Unreadable(1, f"there is no encoding {chosen!r}; name one such as cp1252") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(chosen, "replace").count("\n") + 1
        what = f"byte 0x{data[error.start]:02X} is not {chosen.upper()}"
        fix = f"save the file as UTF-8, or name its code page, as in {call}(path, encoding='cp1252')"
        raise Unreadable(line, f"{what}; {fix}") from None
    if "\0" in text:
        fix = f"if it is UTF-16 without a byte-order mark, write {call}(path, encoding='utf-16-le')"
        raise Unreadable(text.count("\n", 0, text.index("\0")) + 1, f"it holds a NUL, which no text does; {fix}")
    return text.replace("\r\n", "\n").replace("\r", "\n")
