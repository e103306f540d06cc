"""The files that a workflow reads: which it may, and a fact about each for the basis."""

import copy
import glob
import hashlib
import os
import re
import stat
import threading
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from tricobbler._base import limits, tables
from tricobbler._base.basis import Fact
from tricobbler._base.decoding import Unreadable, decode
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.plain import digest
from tricobbler._base.text import quote
from tricobbler._store import layout

_ABSENT = "absent"
_MOST_TABLES_HELD = 8


class Reader(NamedTuple):
    """Who reads. A path among `literals` is spelt out in the manifest, and may lead anywhere."""

    note: Callable[..., None]
    warn: Callable[[str], None]
    literals: frozenset[str] = frozenset()


class Files:
    """Files go by their paths from the workflow's folder, which may move. Every method blocks.

    `opened` are the inputs that are paths. `left` is how the run's last owner left what was read under `run.folder`.
    """

    def __init__(
        self, folder: Path, run_dir: Path, opened: Iterable[str], variables: Iterable[Path], left: Mapping[str, str]
    ) -> None:
        self.folder = Path(os.path.realpath(folder))
        self._run_folder = run_dir / layout.FILES
        self._real_run_folder = Path(os.path.realpath(self._run_folder))
        self.allowed = [self.folder, *(Path(os.path.realpath(path)) for path in opened)]
        self._store = Path(os.path.realpath(run_dir.parent))
        self._variables = {Path(os.path.realpath(path)) for path in variables}
        self.digests: dict[str, tuple[object, str]] = {}
        self.held_tables: dict[tuple[object, ...], list[Any]] = {}
        self.is_in_own_folder = True
        """Whether its folder is that of the run's own manifest."""
        self._parsing = threading.Lock()
        self._edited_by_hand = {key for key, then in left.items() if self._look_at(*key.split(" ", 1)) != then}

    def of_workflow(self, folder: Path) -> "Files":
        """The same for a workflow in another file, which may read in its own folder and in the run's."""
        other = copy.copy(self)
        other.folder = Path(os.path.realpath(folder))
        other.allowed = [other.folder]
        if other.folder != self.folder:
            other.digests, other.held_tables, other.is_in_own_folder = {}, {}, False
        return other

    def opening(self, paths: Iterable[str]) -> "Files":
        """The same for an instance that has these paths among its inputs."""
        other = copy.copy(self)
        other.allowed = [*self.allowed, *(Path(os.path.realpath(path)) for path in paths)]
        return other

    def seen_from(self, inner: "Files", fact: Fact) -> Fact:
        """A fact about a file that another workflow has read, under the name that it has from this folder."""
        start = os.path.relpath(inner.folder, self.folder)
        name = os.path.join(glob.escape(start) if fact.kind == "listing" else start, fact.name).removeprefix("./")
        return Fact(fact.kind, name, self._look_at(fact.kind, name) if fact.kind == "listing" else fact.value)

    def run_folder(self) -> Path:
        """The folder for agents' files. It is made on first need."""
        self._run_folder.mkdir(mode=0o700, exist_ok=True)
        return self._run_folder

    # The basis

    def value_now(self, fact: Fact) -> str | None:
        """What a fact about a file or a pattern is today. None if the file is gone."""
        now = self._look_at(fact.kind, fact.name)
        return None if now == _ABSENT and fact.value != _ABSENT else now

    def is_the_runs_own_doing(self, fact: Fact) -> bool:
        """Whether a fact is about `run.folder`, and nobody has changed that by hand since the run last ended."""
        return self.is_in_run_folder(fact.name) and f"{fact.kind} {fact.name}" not in self._edited_by_hand

    def as_left(self, read: Iterable[tuple[str, str]]) -> dict[str, str]:
        """The `left` for the next owner, given the kind and the name of all that was ever read."""
        return {f"{kind} {name}": self._look_at(kind, name) for kind, name in read if self.is_in_run_folder(name)}

    def is_in_run_folder(self, name: str) -> bool:
        """Whether a file or a pattern is under `run.folder`."""
        return os.path.join(self.folder, name, "").startswith((f"{self._real_run_folder}/", f"{self._run_folder}/"))

    def _look_at(self, kind: str, name: str) -> str:
        if kind == "listing":
            return digest(self._matches(name))
        try:
            stamp = _stamp(self.folder / name)
            if self.digests.get(name, (None, ""))[0] != stamp:
                with open(self.folder / name, "rb") as file:
                    self.digests[name] = stamp, hashlib.file_digest(file, "sha256").hexdigest()[:20]
            return self.digests[name][1]
        except (OSError, ValueError):
            return _ABSENT

    def _name(self, path: str) -> str:
        if not self.is_in_own_folder and self.is_in_run_folder(path):  # The run's end notes these for all workflows.
            return os.path.join(self.folder, path)
        return path.removeprefix(f"{self.folder}/").removeprefix("./")

    def _matches(self, pattern: str) -> list[str]:
        """No pattern finds the store, or a file of variables."""
        found = glob.glob(pattern, root_dir=self.folder, recursive=True)
        return sorted(path for path in set(found) if not self._is_barred(Path(os.path.realpath(self.folder / path))))

    # Reading

    def data(self, path: object, reader: Reader) -> bytes:
        """A file's bytes."""
        name = self._checked(path, reader)
        try:
            stamp = _stamp(self.folder / name)
            if stamp[0] > limits.FILE_BYTES:
                raise _refusal(f"{quote(name)} is over {limits.FILE_BYTES // limits.MIB} MiB; split it")
            data = (self.folder / name).read_bytes()
        except OSError as error:
            reader.note(Fact("file", name, _ABSENT))
            raise _refusal(
                f"cannot read {quote(name)} ({error.strerror}); paths start at the manifest's folder"
            ) from None
        seen = hashlib.sha256(data).hexdigest()[:20]
        self.digests[name] = stamp, seen
        reader.note(Fact("file", name, seen))
        return data

    def text(self, path: object, encoding: str | None, reader: Reader) -> str:
        """A file's text."""
        try:
            return decode(self.data(path, reader), encoding, "read")
        except Unreadable as error:
            raise _refusal(f"{path}:{error.line}: {error}") from None

    def rows(self, path: object, encoding: str | None, delimiter: str | None, reader: Reader) -> list[Any]:
        """A table's records. All who ask share one list, so nobody may change it."""
        name = self._checked(path, reader)
        with self._parsing:
            seen = self._look_at("file", name)
            if (held := self.held_tables.get((name, seen, encoding, delimiter))) is not None:
                reader.note(Fact("file", name, seen))
                return held
            try:
                text = decode(self.data(path, reader), encoding, "rows")
                suffix = os.path.splitext(name)[1].lower()
                found = tables.records(text, suffix, delimiter, lambda what: reader.warn(f"{name}: {what}"))
            except Unreadable as error:
                raise _refusal(f"{name}:{error.line}: {error}") from None
            if len(self.held_tables) >= _MOST_TABLES_HELD:
                del self.held_tables[next(iter(self.held_tables))]
            self.held_tables[name, self.digests[name][1], encoding, delimiter] = found
            return found

    def glob(self, pattern: object, folder: object, reader: Reader) -> list[str]:
        """The sorted paths that match. Each begins with `folder`, whose name is no pattern."""
        pattern, folder = _as_path(pattern), _as_path(folder)
        start = "" if folder == "." else os.path.join(folder, "")
        fixed = folder if os.path.isabs(pattern) else start + pattern
        is_literal = pattern in reader.literals and (folder == "." or folder in reader.literals)
        if not is_literal:
            self._confine(fixed, self.folder / folder)
        if not (self.folder / folder).is_dir():
            raise _refusal(f"there is no folder {quote(folder)}; paths start at the manifest's folder")
        found = self._listed(os.path.join(glob.escape(start), pattern), reader, is_literal)
        if not found:
            reader.warn(f"no file matches {quote(pattern)} in {quote(folder)}; paths start at the manifest's folder")
        return found

    def _listed(self, pattern: str, reader: Reader, is_literal: bool) -> list[str]:
        if not is_literal:
            fixed = os.path.dirname(pattern[: found.start()]) if (found := re.search(r"[*?[]", pattern)) else pattern
            self._confine(pattern, self.folder / fixed, may_hold_allowed="[" in pattern)
        matches = self._matches(pattern)
        for parent in () if is_literal else {os.path.dirname(path) for path in matches}:
            self._confine(pattern, self.folder / parent)
        name = pattern.removeprefix(f"{glob.escape(str(self.folder))}/").removeprefix("./")
        if not self.is_in_own_folder and self.is_in_run_folder(pattern):
            name = pattern
        reader.note(Fact("listing", name, digest(matches if name == pattern else self._matches(name))))
        return matches

    def track(self, path: object, reader: Reader) -> None:
        """Rest on a file, on all in a folder, or on all that a pattern matches."""
        given = _as_path(path)
        is_literal = given in reader.literals
        if (self.folder / given).is_dir():
            inside = os.path.join(glob.escape(self._checked(given, reader)), "**")
            names = [*self._listed(inside, reader, is_literal), *self._listed(f"{inside}/.*", reader, is_literal)]
        elif glob.has_magic(given) and not (self.folder / given).exists():
            names = self._listed(given, reader, is_literal)
        else:
            names = [self._checked(given, reader)]
        if not any((self.folder / name).exists() for name in names):
            reader.warn(
                f"nothing is at {quote(given)}, so no edit is noticed there; paths start at the manifest's folder"
            )
        for name in map(self._name, names):
            if not (self.folder / name).is_dir() and "__pycache__" not in name:
                reader.note(Fact("file", name, self._look_at("file", name)))

    # Where a path may lead

    def confine(self, path: str) -> None:
        """Raise AttemptFailed unless a path that was worked out at run time may be read."""
        self._confine(path, self.folder / path)

    def _checked(self, path: object, reader: Reader) -> str:
        given = _as_path(path)
        if given not in reader.literals:
            self._confine(given, self.folder / given)
        return self._name(given)

    def _confine(self, shown: str, path: Path, may_hold_allowed: bool = False) -> None:
        """`may_hold_allowed` is for the fixed start of a pattern, which ends early where a folder's name has a `[`."""
        real = Path(os.path.realpath(path))
        if self._is_barred(real) or path.name.startswith(".env"):
            raise _refusal(f"the path {quote(shown)} leads into the store or to a file of variables; name another file")
        allowed = [*self.allowed, self._real_run_folder]
        if may_hold_allowed and any(folder.is_relative_to(real) for folder in allowed):
            return
        if not any(real.is_relative_to(folder) for folder in allowed):
            what = f"the path {quote(shown)} was worked out at run time, and leads out of the manifest's folder"
            raise _refusal(f"{what}; pass its folder as an input with format: path, or put it under run.folder")

    def _is_barred(self, real: Path) -> bool:
        if real.name.startswith(".env") or real in self._variables:
            return True
        if real.is_relative_to(self._real_run_folder) or not real.is_relative_to(self._store):
            return False
        if not self.folder.is_relative_to(self._store):
            return True
        # The store is a folder of the user's own, so only the runs in it are barred.
        first = self._store.joinpath(*real.relative_to(self._store).parts[:1])
        return real != self._store and (first.name == layout.CACHE or (first / layout.JOURNAL).exists())


def _as_path(value: object) -> str:
    path = os.fspath(value) if isinstance(value, str | os.PathLike) else None
    if not isinstance(path, str) or not path or "\0" in path:
        what = "text that can name no file" if isinstance(path, str) else f"a {type(value).__name__}"
        raise _refusal(f"a path was needed, and {what} was given; check the value that it comes from")
    return path


def _stamp(path: Path) -> tuple[int, ...]:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):  # Opening a pipe would never return.
        raise OSError(0, "it is no plain file")
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino


def _refusal(message: str) -> AttemptFailed:
    return failure("exception", "FileError", message, "prompt_issue")
