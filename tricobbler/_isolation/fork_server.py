"""Starting fork servers, and getting keepers from them."""

import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

from tricobbler._isolation.preloading import NOTHING, Preload

_BOOT = "import sys; sys.path.append(sys.argv[1]); from tricobbler._isolation.keeper import main; main(*sys.argv[2:])"
_MOST_SERVERS = 8
"""That have preloaded something. Each holds its modules in memory, so functions past these import their own."""


class ForkServers:
    """One server for each set of preloaded modules. The scheduler has threads, so it never forks itself."""

    def __init__(self) -> None:
        self._servers = {"": _ForkServer(NOTHING)}
        self._lock = threading.Lock()

    def connect(self, preload: Preload = NOTHING) -> socket.socket:
        """A socket to a new keeper. This can block while its server is busy."""
        # An import may read any variable, so a server is of use only while those are as it found them.
        key = repr((preload, hash(frozenset(os.environ.items())))) if preload.modules else ""
        with self._lock:
            if key not in self._servers and len(self._servers) <= _MOST_SERVERS:
                self._servers[key] = _ForkServer(preload)
            server = self._servers.get(key, self._servers[""])
        return server.connect()

    def close(self) -> None:
        """End the servers. Any keeper that is left sees that, and kills its child."""
        with self._lock:
            for server in self._servers.values():
                server.close()


class _ForkServer:
    """Starts on first use, and again if it has died."""

    def __init__(self, preload: Preload) -> None:
        self._preload = preload
        self._process: subprocess.Popen[bytes] | None = None
        self._control: socket.socket | None = None
        self._lock = threading.Lock()

    def _start(self) -> socket.socket:
        self._stop()
        self._control, theirs = socket.socketpair()
        with theirs:
            home = Path(__file__).parents[2]
            self._process = subprocess.Popen(
                # -P: a json.py in the current folder must not replace the standard one.
                [sys.executable, "-P", "-c", _BOOT, str(home), str(theirs.fileno()), json.dumps(self._preload)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL if self._preload.modules else None,  # An import may warn.
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is the scheduler's to handle.
            )
        return self._control

    def connect(self) -> socket.socket:
        ours, theirs = socket.socketpair()
        with self._lock, theirs:
            try:
                socket.send_fds(self._control or self._start(), [b"+"], [theirs.fileno()])
            except ConnectionError:
                socket.send_fds(self._start(), [b"+"], [theirs.fileno()])
        return ours

    def _stop(self) -> None:
        if self._control and self._process:
            self._control.close()
            self._process.kill()
            self._process.wait()
        self._control = self._process = None

    def close(self) -> None:
        if process := self._process:  # First, since a thread may hold the lock while it waits for this one.
            process.kill()
        with self._lock:
            self._stop()
