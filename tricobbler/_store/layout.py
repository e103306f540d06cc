"""Where things are in a store. No run id, execution id or state name leads outside it."""

import os
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from tricobbler._base.errors import StoreError, UsageError
from tricobbler._base.text import quote, suggest

DEFAULT_STORE = ".tricobbler"
JOURNAL = "journal.jsonl"
MANIFEST = "manifest.yaml"
MASKED = "# Secrets are masked in this copy, so it cannot be run.\n"
RUN_LOG = "run.log"
LOCK = "lock"
ATTACHMENTS = "attachments"
SIGNALS = "signals"
SERVERS = "servers"
FILES = "files"
OUTPUT = "output.json"
LISTS = "lists"
SYNCED = "synced.bin"
CACHE, DRAFT, REMOVED = ".cache", ".new-", ".removed-"
LOG, PICKLE, TRANSCRIPT, CLAIM, STAGED = ".log", ".pkl", ".chat.jsonl", ".claim", ".tmp"

EXECUTION_ID = re.compile(r"\A[A-Za-z0-9_-][A-Za-z0-9_.-]{0,200}\Z")
"""It names files, so it must never lead out of the folder."""
_RUN_ID = re.compile(r"\w[\w.+=@ -]{0,127}")
_UNSAFE = re.compile(r"[^A-Za-z0-9_-]+")
_LONGEST_NAME = 60


def safe_name(name: str) -> str:
    """`name` as part of a file name on any system. A name that had to change gets a hash, to stay recognisable."""
    if len(name) <= _LONGEST_NAME and not _UNSAFE.search(name):
        return name
    return f"{_UNSAFE.sub('-', name).strip('-')[:_LONGEST_NAME]}-{zlib.crc32(name.encode()):08x}".lstrip("-")


@lru_cache(maxsize=4)
def _compact_time(second: int) -> str:
    return time.strftime("%Y%m%dT%H%M%S", time.gmtime(second))


def execution_id(stage: str, label: str, microsecond: int, attempt: int) -> str:
    """`{stage}_{state}_{start time}_{attempt}`. The owner gives no two attempts of a run the same microsecond."""
    second, fraction = divmod(microsecond, 1_000_000)
    return f"{stage}_{label}_{_compact_time(second)}.{fraction:06}Z_{attempt}"


def new_run_id() -> str:
    """An id that sorts by time."""
    return f"{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{os.urandom(3).hex()}"


def run_folder(store: str | os.PathLike[str], run_id: str) -> Path:
    """The folder of a run, whether or not it exists."""
    if not isinstance(run_id, str) or not _RUN_ID.fullmatch(run_id) or len(run_id.encode()) > 200:
        fix = "use up to 128 letters, digits, _, - and ., starting with a letter or a digit"
        raise UsageError(f"{quote(run_id)} cannot be a run id; {fix}")
    return Path(store).absolute() / run_id


def list_runs(store: str | os.PathLike[str]) -> list[Path]:
    """The run folders in a store, the most recently active first."""
    found = []
    for journal in Path(store).absolute().glob(f"[!.]*/{JOURNAL}"):
        try:
            found.append((journal.stat().st_mtime_ns, journal.parent))
        except OSError:  # Deleted meanwhile.
            continue
    return [folder for _, folder in sorted(found, reverse=True)]


def named_run(store: str | os.PathLike[str], run: str) -> Path | None:
    """The run folder that an id or a path names, if there is one."""
    folders = [Path(store, run), Path(run)] if _RUN_ID.fullmatch(run) else [Path(run)]
    return next((folder.absolute() for folder in folders if os.path.isfile(folder / JOURNAL)), None)


def find_run(store: str | os.PathLike[str], run: str | None) -> Path:
    """The run that an id or a folder names, or the latest."""
    if run is not None and (folder := named_run(store, run)):
        return folder
    runs = list_runs(store)
    inner = [
        Path(place, DEFAULT_STORE) for place in (run, store) if place and os.path.isdir(Path(place, DEFAULT_STORE))
    ]
    elsewhere = f"did you mean --store {inner[0]}?" if inner else "start one, or give its store with --store DIR"
    if run is not None:
        fix = suggest(run, (folder.name for folder in runs)) if runs and not inner else elsewhere
        if run.endswith((".yaml", ".yml")):
            fix = "give a run's id, or nothing for the latest run, and not its manifest"
        raise UsageError(f"there is no run {quote(run)} in {store}; {fix}")
    if not runs:
        raise UsageError(f"there are no runs in {store}; {elsewhere}")
    return runs[0]


def write_all(descriptor: int, data: bytes) -> None:
    """Write all of `data`. A nearly full disk takes part of it without an error."""
    written = os.write(descriptor, data)
    while written < len(data):
        written += os.write(descriptor, memoryview(data)[written:])


def write_file(path: str | Path, data: bytes, flags: int = os.O_TRUNC) -> None:
    """Write or, with `os.O_APPEND`, add to a private file. Raises StoreError."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flags, 0o600)
        try:
            write_all(descriptor, data)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise write_failure(path, error) from None


def read_start(path: str, size: int) -> bytes:
    """A small file's first bytes, in a third of the time that `open` takes."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.read(descriptor, size)
    finally:
        os.close(descriptor)


def replace_file(path: str | Path, data: bytes) -> None:
    """Write aside, then rename, so that no reader sees half."""
    write_file(f"{path}{STAGED}", data)
    with writing(path):
        os.replace(f"{path}{STAGED}", path)


def link_or_copy(source: str, target: str) -> None:
    """Give a file that never changes a second name, or copy it where that cannot be. Raises OSError."""
    try:
        os.link(source, target)
    except FileExistsError:
        return
    except OSError:
        shutil.copy(source, target)


def remove_tree(folder: Path) -> None:
    """Remove as much of a folder as can be, also what an agent has made read-only."""
    for above, inner, _ in os.walk(folder):
        for path in (os.path.join(above, name) for name in inner):
            if not os.path.islink(path) and not os.access(path, os.R_OK | os.W_OK | os.X_OK):
                with suppress(OSError):
                    os.chmod(path, 0o700)
    shutil.rmtree(folder, ignore_errors=True)


def sync(path: str | Path) -> None:
    """Make a file, or a folder's names, survive a power cut."""
    with writing(path):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_failure(path: str | Path, error: OSError) -> StoreError:
    """The error for a write that failed."""
    return StoreError(f"cannot write {path} ({error.strerror or error}); free some space or mend the permissions")


@contextmanager
def writing(path: str | Path) -> Iterator[None]:
    """Turn a failure to write into a StoreError."""
    try:
        yield
    except OSError as error:
        raise write_failure(path, error) from None
