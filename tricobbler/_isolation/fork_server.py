"""Starting the fork server, and getting keepers from it."""

import socket
import subprocess
import sys
import threading
from pathlib import Path

_BOOT = (
    "import sys; sys.path.append(sys.argv.pop());"
    "from tricobbler._isolation.keeper import serve; serve(int(sys.argv.pop()))"
)


class ForkServer:
    """Starts on first use, and again if it has died. The scheduler has threads, so it never forks itself."""

    def __init__(self) -> None:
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
                [sys.executable, "-P", "-c", _BOOT, str(theirs.fileno()), str(home)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C is the scheduler's to handle.
            )
        return self._control

    def connect(self) -> socket.socket:
        """A socket to a new keeper. This can block while the server is busy."""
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
        """End the server. Any keeper that is left sees that, and kills its child."""
        with self._lock:
            self._stop()
