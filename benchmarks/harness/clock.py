"""What a case measures and checks itself with."""

import gc
import re
import reprlib
import resource
import signal
import time
from pathlib import Path

from harness.profiling import Profiler


def _peak_bytes() -> int:
    # On Linux ru_maxrss starts at the size of the process that forked this one.
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


class Clock:
    """Times a `with` block, or from `start` to `stop`. After `limit` seconds SIGALRM kills the process."""

    def __init__(self, limit: int = 0, profile: Profiler | None = None) -> None:
        self._limit, self._profile = limit, profile
        self.figures: dict[str, float] = {}

    def start(self) -> None:
        gc.collect()  # Or what was built off the clock would be cleared up on it, or not, by chance.
        signal.alarm(self._limit)
        if self._profile:
            self._profile.enable()
        self._cpu, self._began = time.process_time(), time.perf_counter()

    def stop(self) -> None:
        seconds, cpu = time.perf_counter() - self._began, time.process_time() - self._cpu
        if self._profile:
            self._profile.disable()
        signal.alarm(0)
        self.figures = {"seconds": seconds, "CPU seconds": cpu, "peak MB": _peak_bytes() / 1e6}

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()


def expect(answer: object, wanted: object) -> None:
    """Fail the case unless its answer is right."""
    if answer != wanted:
        raise AssertionError(f"wrong answer: {reprlib.repr(answer)}, and not {reprlib.repr(wanted)}")
