"""Copying a run under a new id, so that it can be resumed differently and never touches its source."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from tricobbler._base.errors import UsageError
from tricobbler._store import journal, layout, lines
from tricobbler._store.folder import RunFolder

_CHUNK = 1 << 20


def fork(source_path: Path, run_id: str) -> Path:
    """The new run's folder, which appears whole or not at all. The source may be live."""
    target = layout.run_folder(source_path.parent, run_id)
    in_use = UsageError(f"the run id {run_id!r} is in use in {target.parent}; choose another")
    if target.exists():
        raise in_use
    source = RunFolder(source_path)
    source.refresh()
    with layout.writing(target.parent):
        draft = Path(tempfile.mkdtemp(prefix=layout.DRAFT, dir=target.parent))
    try:
        with layout.writing(target):
            _Copy(source, draft, target).make()
        try:
            draft.rename(target)
        except OSError as error:
            raise (in_use if target.exists() else layout.write_failure(target, error)) from None
    except BaseException:
        layout.remove_tree(draft)
        raise
    return target


class _Copy:
    def __init__(self, source: RunFolder, draft: Path, target: Path) -> None:
        self._source = source
        self._draft = draft
        self._target = target
        self._old = f"{source.path.name}/{layout.FILES}"
        self._new = f"{target.name}/{layout.FILES}"

    def make(self) -> None:
        source, draft = self._source, self._draft
        (draft / layout.ATTACHMENTS).mkdir(0o700)
        finishes = source.unjournalled_finishes()
        ended = {line.id for line in finishes} | {record.execution_id for record in source.history.committed}
        for execution_id in source.history.attempts:
            self._attempt(execution_id, has_ended=execution_id in ended)
        for name in (layout.MANIFEST, layout.RUN_LOG, layout.OUTPUT):
            if (source.path / name).is_file():
                shutil.copy(source.path / name, draft / name)
        for name in (layout.SIGNALS, layout.SERVERS, layout.LISTS, layout.FILES):
            if (source.path / name).is_dir():
                shutil.copytree(source.path / name, draft / name, symlinks=True, copy_function=_copy_if_plain)
        self._turn_links()
        outdated = sorted(key for key in ended if self._names_source(source.file(key, layout.PICKLE)))
        signature = lines.ForkLine(
            source=source.path.name, time=time.time(), nonce=os.urandom(8).hex(), outdated=outdated
        )
        with open(os.open(draft / layout.JOURNAL, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.writelines([*self._journal_lines(), *map(lines.encode, finishes), lines.encode(signature)])
        journal.announce_format(draft)

    def _attempt(self, execution_id: str, has_ended: bool) -> None:
        def paths(suffix: str) -> tuple[str, str]:
            return self._source.file(execution_id, suffix), f"{self._draft / layout.ATTACHMENTS}/{execution_id}{suffix}"

        if has_ended and os.path.exists(paths(layout.PICKLE)[0]):  # It never changes, so both runs can have one file.
            layout.link_or_copy(*paths(layout.PICKLE))
        for suffix in (layout.LOG, layout.TRANSCRIPT):
            old, new = paths(suffix)
            if os.path.exists(old):
                data = Path(old).read_bytes()
                # A conversation that goes on must not send a model's tools to the source's files.
                layout.write_file(
                    new, data if suffix == layout.LOG else data.replace(self._old.encode(), self._new.encode())
                )

    def _turn_links(self) -> None:
        """A link in `run.folder` that leads into the source's would let the fork write there."""
        old = self._source.path / layout.FILES
        for folder, folders, files in os.walk(self._draft / layout.FILES):
            for link in (Path(folder, name) for name in (*folders, *files) if os.path.islink(Path(folder, name))):
                leads_to = Path(os.readlink(link))
                for start in {old, old.resolve()}:
                    if leads_to.is_relative_to(start):
                        link.unlink()
                        link.symlink_to(self._target / layout.FILES / leads_to.relative_to(start))
                        break

    def _names_source(self, path: str) -> bool:
        # A pickle holds a `Path` as its parts, with a few bytes between them.
        run_id, files = self._source.path.name.encode(), layout.FILES.encode()
        spellings = [self._old.encode(), run_id + b"\x94\x8c" + bytes([len(files)]) + files]
        tail = b""
        try:
            with open(path, "rb") as file:
                while chunk := file.read(_CHUNK):
                    if any(spelling in tail + chunk for spelling in spellings):
                        return True
                    tail = chunk[-len(spellings[1]) :]
        except FileNotFoundError:  # A resume finds that it is lost.
            pass
        return False

    def _journal_lines(self) -> Iterator[bytes]:
        """The source's good lines. What was read in its `run.folder` counts as read in the fork's."""
        left = self._source.journal_size
        with open(self._source.path / layout.JOURNAL, "rb") as file:
            for raw in file:
                if (left := left - len(raw)) < 0:
                    return
                line = lines.decode(raw) if b"/%b" % layout.FILES.encode() in raw else None
                if isinstance(line, lines.RestsLine | lines.DecidedLine):
                    moved = [msgspec.structs.replace(each, name=self._moved(each.name)) for each in line.on]
                    yield lines.encode(msgspec.structs.replace(line, on=moved))
                elif isinstance(line, lines.EndLine):
                    files = {self._moved(name): value for name, value in line.files.items()}
                    yield lines.encode(msgspec.structs.replace(line, files=files))
                elif isinstance(line, lines.ScriptLine):
                    yield lines.encode(msgspec.structs.replace(line, path=self._moved(line.path)))
                else:
                    yield raw

    def _moved(self, name: str) -> str:
        return name.replace(f"/{self._old}", f"/{self._new}")


def _copy_if_plain(source: str, target: str) -> None:
    if os.path.isfile(source):  # Copying a pipe or a socket would hang or fail.
        shutil.copy2(source, target)
