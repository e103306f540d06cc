"""One owner at a time. The lock is the operating system's, so it dies with its holder."""

import os
import socket
import time
from pathlib import Path

from tricobbler._base.errors import RunLocked, UsageError
from tricobbler._base.text import one_line
from tricobbler._store import layout

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]


def require_posix() -> None:
    """Running needs file locks, process groups and fork. Reading manifests and run folders does not."""
    if fcntl is None:
        raise UsageError("running a workflow needs a POSIX system, such as Linux or macOS; on Windows, use WSL")


def _try_lock(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class Lease:
    """Ownership of a run folder. Raises RunLocked if it has an owner."""

    def __init__(self, folder: Path) -> None:
        require_posix()
        with layout.writing(folder / layout.LOCK):
            self._descriptor = os.open(folder / layout.LOCK, os.O_RDWR | os.O_CREAT, 0o600)
            _HELD.add(self)
            try:
                self._acquire(folder)
            except BaseException:
                self.release()
                raise

    def _acquire(self, folder: Path) -> None:
        # Readers hold a shared lock for an instant. Only an exclusive one is an owner.
        while not _try_lock(self._descriptor, fcntl.LOCK_EX):
            if not _try_lock(self._descriptor, fcntl.LOCK_SH):
                time.sleep(0.05)  # The winner of a race needs a moment to sign its name.
                holder = one_line(os.pread(self._descriptor, 300, 0).decode(errors="replace")) or "another process"
                raise RunLocked(f"run {folder.name} is in use by {holder}; wait for it to end, or stop it")
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
            time.sleep(0.002)
        name = f"process {os.getpid()} on {socket.gethostname()}\n".encode()
        os.pwrite(self._descriptor, name, 0)
        os.ftruncate(self._descriptor, len(name))

    def release(self) -> None:
        """Give the run up."""
        if self in _HELD:
            _HELD.discard(self)
            os.close(self._descriptor)


def is_owned(folder: Path) -> bool:
    """Whether a live process owns the run."""
    try:
        with open(folder / layout.LOCK, "rb") as file:
            return fcntl is not None and not _try_lock(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False


def _forget_in_child() -> None:
    for lease in list(_HELD):
        lease.release()


# A child that an agent forks shares our locks, and would hold the run after the scheduler died.
_HELD: set[Lease] = set()
if fcntl is not None:
    os.register_at_fork(after_in_child=_forget_in_child)
