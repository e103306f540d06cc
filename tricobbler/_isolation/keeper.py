"""The fork server and its keepers. This runs in processes of its own, which have no threads and so fork safely."""

import ctypes
import gc
import json
import math
import os
import pickle
import select
import signal
import socket
import sys
import time
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import anyio

from tricobbler._isolation import frames, preloading, python_child
from tricobbler._isolation.frames import Spec

_CHUNK = 1 << 16
_MOST_BUFFERED = 1 << 20
_PARENT_CHECK_MS = 500
_STRAGGLER_SECONDS = 0.5
"""How long the rest of a group gets when its leader has exited by itself."""
_UNKILLABLE_SECONDS = 1.0
_SET_PARENT_DEATH_SIGNAL, _SET_CHILD_SUBREAPER = 1, 36
_prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: 0)  # Linux only.


def main(descriptor: str, preload: str) -> NoReturn:
    """The fork server's program. `preload` is JSON."""
    parent, wanted, env = os.getppid(), preloading.Preload(*json.loads(preload)), dict(os.environ)
    del sys.argv[1:]
    if wanted.modules and not preloading.load(wanted):
        os.execve(sys.executable, [*sys.orig_argv[:-1], json.dumps(preloading.NOTHING)], env)
    _serve(socket.socket(fileno=int(descriptor)), parent, dict(os.environ.items() - env.items()))


def _serve(control: socket.socket, parent: int, set_by_imports: dict[str, str]) -> NoReturn:
    """Fork a keeper for each socket that arrives, until the scheduler is gone."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    anyio.run(anyio.sleep, 0)  # Loads the backend, or each async function would pay 20 ms for that.
    gc.freeze()  # A collection in a child would copy every page.
    poller = select.poll()
    poller.register(control, select.POLLIN)
    while os.getppid() == parent:  # The socket alone is not enough: a process that an agent forked may hold it open.
        if not poller.poll(_PARENT_CHECK_MS):
            continue
        message, received, _, _ = socket.recv_fds(control, 1, 1)
        if not message:
            break
        with suppress(OSError):  # Out of processes: closing the socket tells the scheduler.
            if received and os.fork() == 0:
                try:
                    control.close()
                    _Keeper(socket.socket(fileno=received[0]), set_by_imports).run()
                finally:
                    os._exit(0)
        for each in received:
            os.close(each)
    os._exit(0)


class _Keeper:
    def __init__(self, link: socket.socket, set_by_imports: dict[str, str]) -> None:
        self._set_by_imports = set_by_imports
        self._link, self._server = link, os.getppid()
        self._splitter = frames.Splitter()
        self._to_scheduler, self._to_child = bytearray(frames.frame(frames.READY)), bytearray()
        self._outputs: dict[int, int] = {}
        self._stdin: int | None = None
        self._child = 0
        self._signalled: set[tuple[str, int]] = set()
        self._exit_code: int | None = None
        self._grace = self._began = 0.0
        self._ran_for = -1.0
        """The seconds until the child ended by itself. Negative if it has not, or was ended."""
        self._kill_at = math.inf
        self._spares_daemons = True
        self._is_input_over = self._is_orphaned = self._is_forced = False

    def run(self) -> None:
        self._link.setblocking(False)
        self._wakeup, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: self._terminate(self._grace, forced=True))
        _prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        try:
            while not self._is_done():
                self._step()
        finally:
            self._signal(signal.SIGKILL)
        for descriptor in list(self._outputs):  # Bounded, as a process that left the group may write for ever.
            for _ in range(_MOST_BUFFERED // _CHUNK):
                self._read_output(descriptor)
        if not self._is_orphaned:
            code = -signal.SIGKILL if self._exit_code is None else self._exit_code
            self._link.setblocking(True)
            self._link.sendall(self._to_scheduler + frames.frame(frames.EXITED, b"%d %f" % (code, self._ran_for)))

    def _is_done(self) -> bool:
        if os.getppid() != self._server:
            self._orphan()
        if not self._child:
            return self._is_forced
        has_children = self._reap()
        now = time.monotonic()
        if self._exit_code is not None:
            self._terminate(min(self._grace, _STRAGGLER_SECONDS), forced=not self._spares_daemons)
            if not self._signal(0) and not (self._is_forced and has_children):
                return True
        self._signal_strays(signal.SIGTERM)
        if now >= self._kill_at:
            self._signal(signal.SIGKILL)
        return now >= self._kill_at + _UNKILLABLE_SECONDS

    def _reap(self) -> bool:
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._child:
                    self._exit_code = os.waitstatus_to_exitcode(ended[1])
                    if not self._is_forced:
                        self._ran_for = time.monotonic() - self._began
        except ChildProcessError:
            return False
        return True

    def _step(self) -> None:
        poller = select.poll()
        poller.register(self._wakeup, select.POLLIN)
        if not self._is_orphaned:
            poller.register(self._link, select.POLLIN | (select.POLLOUT if self._to_scheduler else 0))
        for descriptor in self._outputs if len(self._to_scheduler) < _MOST_BUFFERED else ():
            poller.register(descriptor, select.POLLIN)
        if self._stdin is not None and self._to_child:
            poller.register(self._stdin, select.POLLOUT)
        ready = dict(poller.poll(_PARENT_CHECK_MS if self._kill_at == math.inf else 10))
        if self._wakeup in ready:
            os.read(self._wakeup, _CHUNK)
        for descriptor in [each for each in self._outputs if each in ready]:
            self._read_output(descriptor)
        if not self._is_orphaned:
            self._talk()
        self._feed_child()

    def _talk(self) -> None:
        try:
            with suppress(BlockingIOError):
                del self._to_scheduler[: self._link.send(self._to_scheduler) if self._to_scheduler else 0]
            data = self._link.recv(_MOST_BUFFERED)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._orphan()
        for tag, payload in self._splitter.feed(data):
            if tag == frames.SPEC:
                self._start(pickle.loads(payload))
            elif tag == frames.INPUT and self._stdin is not None:
                self._to_child += payload
            elif tag == frames.END_INPUT:
                self._is_input_over = True
            elif tag == frames.TERMINATE:
                self._terminate(self._grace, forced=True)

    def _feed_child(self) -> None:
        if self._stdin is None:
            return
        try:
            if self._to_child:
                del self._to_child[: os.write(self._stdin, self._to_child)]
        except BlockingIOError:
            return
        except BrokenPipeError:  # A program need not read its input.
            self._to_child.clear()
            self._is_input_over = True
        if self._is_input_over and not self._to_child:
            os.close(self._stdin)
            self._stdin = None

    def _read_output(self, descriptor: int) -> None:
        with suppress(BlockingIOError):
            if descriptor not in self._outputs:
                return
            if not (data := os.read(descriptor, _CHUNK)):
                del self._outputs[descriptor]
            elif not self._is_orphaned:
                self._to_scheduler += frames.frame(self._outputs[descriptor], data)

    def _start(self, spec: Spec) -> None:
        stdin, stdout, stderr = os.pipe(), os.pipe(), os.pipe()
        self._grace, self._spares_daemons, self._began = spec.grace, spec.spares_daemons, time.monotonic()
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})  # Until the child has its own handler.
        if (child := os.fork()) == 0:
            self._link.detach()
            _become_child(spec._replace(env=spec.env | self._set_by_imports), (stdin[0], stdout[1], stderr[1]))
        self._child = child
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
        for descriptor in (stdin[0], stdout[1], stderr[1]):
            os.close(descriptor)
        self._stdin, self._outputs = stdin[1], {stderr[0]: frames.STDERR, stdout[0]: frames.STDOUT}
        for descriptor in (self._stdin, *self._outputs):
            os.set_blocking(descriptor, False)
        self._to_scheduler += frames.frame(frames.STARTED, b"%d" % child)

    def _orphan(self) -> None:
        # Nobody can commit this work any more, and a resume may be about to repeat it: there is no grace.
        self._is_orphaned = self._is_forced = True
        self._kill_at = min(self._kill_at, time.monotonic())
        self._to_scheduler.clear()

    def _terminate(self, grace: float, forced: bool) -> None:
        self._is_forced |= forced
        if self._kill_at == math.inf:
            self._kill_at = time.monotonic() + grace
            self._signal(signal.SIGTERM)

    def _signal_strays(self, number: int) -> None:
        # Descendants that left the group come to us when their parents die. A daemon that a successful command
        # meant to leave behind is spared.
        with suppress(OSError):
            for pid in Path(f"/proc/self/task/{os.getpid()}/children").read_text().split() if self._is_forced else ():
                with suppress(OSError):
                    if (pid, number) not in self._signalled and os.getpgid(int(pid)) != self._child:
                        self._signalled.add((pid, number))
                        os.kill(int(pid), number)

    def _signal(self, number: int) -> bool:
        """Signal the child's group, and say whether it still has members."""
        if not self._child:
            return False
        if number:
            self._signal_strays(number)
        try:
            os.killpg(self._child, number)
        except OSError:
            if self._exit_code is None:  # It has not made its group yet.
                with suppress(OSError):
                    os.kill(self._child, number)
            return False
        return True


def _become_child(spec: Spec, streams: tuple[int, int, int]) -> NoReturn:
    code = 127
    try:
        signal.set_wakeup_fd(-1)
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        os.setsid()
        _prctl(_SET_PARENT_DEATH_SIGNAL, int(signal.SIGKILL), 0, 0, 0)
        for target, source in enumerate(streams):
            os.dup2(source, target)
        os.closerange(3, max(streams) + 8)
        if not spec.is_on_worker:
            os.environ.clear()
        os.environ.update(spec.env)
        if not spec.is_on_worker or os.path.isdir(spec.cwd):
            os.chdir(spec.cwd)
        if spec.argv is None:
            preloading.reseed()
            code = python_child.main()
        else:
            for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these, and programs would inherit that.
                signal.signal(number, signal.SIG_DFL)
            os.execvp(spec.argv[0], spec.argv)
    except (OSError, ValueError) as error:
        program = spec.argv[0] if spec.argv else "Python"
        os.write(
            2,
            f"cannot run {program!r} in {spec.cwd}: {getattr(error, 'strerror', error)}\n".encode(errors="replace"),
        )
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
    finally:
        os._exit(code)
