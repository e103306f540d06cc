"""Making a run survive a power cut: syncing its files where they are, or a copy of their new bytes in one file.

A sync of three files costs three times a sync of one. So with `fsync: always` the journal's new lines and the small
attachments go into `synced.bin`, which alone is synced, and from which the next owner restores what a power cut took.
"""

import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from tricobbler._base.plain import SMALL
from tricobbler._store import layout

_HEADER = struct.Struct("!IHQI")
"""A piece's checksum, the length of its name, its offset in its file, and its size. The name and the bytes follow."""
_CHECKED_FROM = 4
_ROOM = 256 * 1024
"""Zeros are written this far ahead. A sync that does not change the file's size takes about two thirds as long."""
_LONGEST_COPY = 1 << 20


class Attached(NamedTuple):
    """An attachment that is to be synced. `data` is all of it, if that is at hand."""

    execution_id: str
    data: bytes | None = None


class _Piece(NamedTuple):
    """An attachment, under its execution id, or with no name a stretch of the journal."""

    name: str
    offset: int
    data: bytes

    def packed(self) -> bytes:
        name = self.name.encode()
        checked = _HEADER.pack(0, len(name), self.offset, len(self.data))[_CHECKED_FROM:] + name + self.data
        return zlib.crc32(checked).to_bytes(_CHECKED_FROM) + checked


def _pieces(path: Path) -> Iterator[tuple[_Piece, int]]:
    """Each whole piece, and where it ends. A torn one was never promised, and neither is any after it."""
    with suppress(FileNotFoundError), open(path, "rb") as file:
        while len(header := file.read(_HEADER.size)) == _HEADER.size:
            checksum, name_size, offset, size = _HEADER.unpack(header)
            rest = file.read(name_size + size) if 0 < size <= _LONGEST_COPY else b""
            if not rest or zlib.crc32(header[_CHECKED_FROM:] + rest) != checksum:
                return
            yield _Piece(rest[:name_size].decode(errors="replace"), offset, rest[name_size:]), file.tell()


class Restored(NamedTuple):
    """`journal_size` and `size` are how far the journal and the file of copies are vouched for."""

    attachments: list[str]
    journal_size: int
    size: int


def restore(folder: Path) -> Restored:
    """Put back what was promised and is gone. Only the owner may. Raises StoreError."""
    attachments, journal_size, size = [], 0, 0
    with layout.writing(folder):
        for piece, size in _pieces(folder / layout.SYNCED):  # noqa: B007
            if not piece.name:
                journal_size = piece.offset + len(piece.data)
                _restore_lines(folder / layout.JOURNAL, piece)
            elif layout.EXECUTION_ID.fullmatch(piece.name) and _restore_attachment(folder / layout.ATTACHMENTS, piece):
                attachments.append(piece.name)
    return Restored(attachments, journal_size, size)


def _restore_lines(journal: Path, piece: _Piece) -> None:
    with open(journal, "r+b", buffering=0) as file:
        follows_on = os.fstat(file.fileno()).st_size >= piece.offset
        if follows_on and os.pread(file.fileno(), len(piece.data), piece.offset) != piece.data:
            file.seek(piece.offset)
            layout.write_all(file.fileno(), piece.data)


def _restore_attachment(attachments: Path, piece: _Piece) -> bool:
    path = f"{attachments}/{piece.name}{layout.PICKLE}"
    with suppress(FileNotFoundError):
        if layout.read_start(path, len(piece.data) + 1) == piece.data:
            return False
    attachments.mkdir(0o700, exist_ok=True)
    layout.replace_file(path, piece.data)
    return True


class Syncer:
    """One owner's. Its calls block, must not overlap, and raise StoreError."""

    def __init__(self, folder: Path, restored: Restored, journal_size: int) -> None:
        self._folder = folder
        self._journal_size = 0
        """How much of the journal is safe. What an earlier owner has synced is not known."""
        self._size = self._room = restored.size
        self._descriptors: tuple[int, int] | None = None
        if journal_size < restored.journal_size:  # It is damaged further up, and other lines will take these places.
            layout.write_file(folder / layout.SYNCED, b"")
            layout.sync(folder / layout.SYNCED)
            self._size = self._room = 0

    def sync(self, attached: Iterable[Attached], journal_size: int, by_copy: bool) -> None:
        """Make these attachments safe, and so much of the journal."""
        copies, in_place = [], []
        for execution_id, data in attached:
            path = f"{self._folder}/{layout.ATTACHMENTS}/{execution_id}{layout.PICKLE}"
            if by_copy and data is None:
                with layout.writing(path):
                    data = layout.read_start(path, 2 * SMALL)
            if by_copy and data and len(data) < 2 * SMALL:
                copies.append(_Piece(execution_id, 0, data))
            else:
                in_place.append(path)
        is_first, new_bytes = not self._journal_size, journal_size - self._journal_size
        if in_place:
            in_place.append(f"{self._folder}/{layout.ATTACHMENTS}")
        if is_first:  # Without these, a reader would not know the folder for a run.
            in_place += map(str, (self._folder / layout.MANIFEST, self._folder, self._folder.parent))
        if by_copy and not is_first and 0 < new_bytes <= _LONGEST_COPY:
            with layout.writing(self._folder / layout.JOURNAL):
                copies.append(_Piece("", self._journal_size, os.pread(self._open()[1], new_bytes, self._journal_size)))
        elif new_bytes or not by_copy:
            in_place.append(f"{self._folder}/{layout.JOURNAL}")
        for path in in_place:
            layout.sync(path)
        if copies:
            self._add(b"".join(piece.packed() for piece in copies))
        self._journal_size = journal_size

    def _open(self) -> tuple[int, int]:
        """The file of copies, and the journal."""
        if self._descriptors is None:
            own = os.open(self._folder / layout.SYNCED, os.O_WRONLY | os.O_CREAT, 0o600)
            self._descriptors = own, os.open(self._folder / layout.JOURNAL, os.O_RDONLY)
            os.ftruncate(own, self._size)
            layout.sync(self._folder)
        return self._descriptors

    def _add(self, data: bytes) -> None:
        with layout.writing(self._folder / layout.SYNCED):
            descriptor, end = self._open()[0], self._size + len(data)
            os.lseek(descriptor, self._size, os.SEEK_SET)
            if end > self._room:
                data, self._room = data + bytes(_ROOM), end + _ROOM
            layout.write_all(descriptor, data)
            os.fsync(descriptor)
            self._size = end

    def close(self) -> None:
        """Give back the room that was not used."""
        if self._descriptors is not None:
            with suppress(OSError):
                os.ftruncate(self._descriptors[0], self._size)
            for descriptor in self._descriptors:
                os.close(descriptor)
            self._descriptors = None
