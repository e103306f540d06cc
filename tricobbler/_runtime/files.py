"""The files that a workflow's attempts read: which they may, and a digest of each for the basis."""

import hashlib
import os
import stat
from pathlib import Path

from tricobbler._base import limits
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.text import quote


class Files:
    """Files go by their paths from the workflow's folder, which may move. `barred` are the store and the variables."""

    def __init__(self, folder: Path, barred: list[Path]) -> None:
        self.digests: dict[str, str | None] = {}
        """What each file was when it was last looked at. None if it was gone."""
        self._folder = Path(os.path.realpath(folder))
        # A store in the workflow's own folder cannot bar all of that.
        self._barred = [real for path in barred if (real := Path(os.path.realpath(path))) != self._folder]

    def look_at(self, name: str) -> None:
        """Take a file's digest as it is now."""
        try:
            with open(_regular(self._folder / name), "rb") as file:
                self.digests[name] = hashlib.file_digest(file, "sha256").hexdigest()[:20]
        except OSError:
            self.digests[name] = None

    def read(self, name: str, is_literal: bool) -> tuple[bytes, str]:
        """A file's bytes and their digest. A path that the manifest does not spell out is confined. It blocks."""
        try:
            path = Path(os.path.realpath(self._folder / name))
            if not is_literal:
                self._confine(name, path)
            with open(_regular(path), "rb") as file:
                data = file.read(limits.MEDIA_BYTES + 1)
        except (OSError, ValueError) as error:
            why = getattr(error, "strerror", None) or error
            raise _refusal(f"cannot read {quote(name)} ({why}); paths start at the manifest's folder") from None
        if len(data) > limits.MEDIA_BYTES:
            raise _refusal(f"{quote(name)} is over {limits.MEDIA_BYTES // limits.MIB} MiB; make it smaller")
        digest = self.digests[name] = hashlib.sha256(data).hexdigest()[:20]
        return data, digest

    def _confine(self, name: str, path: Path) -> None:
        if not path.is_relative_to(self._folder):
            what = f"the path {quote(name)} was worked out at run time, and leads out of the manifest's folder"
            raise _refusal(f"{what}; move the file there, or have a function return its bytes")
        if path.name.startswith(".env") or any(path.is_relative_to(barred) for barred in self._barred):
            raise _refusal(f"the path {quote(name)} leads into the store or to a file of variables; name another file")


def _regular(path: Path) -> Path:
    if not stat.S_ISREG(os.stat(path).st_mode):  # Opening a pipe would never return.
        raise OSError(0, "it is no plain file")
    return path


def _refusal(message: str) -> AttemptFailed:
    return failure("exception", "FileError", message, "prompt_issue")
