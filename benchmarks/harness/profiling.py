"""A cProfile that also covers new threads, since `start()` runs the scheduler on one."""

import cProfile
import pstats
import sys
import threading


class Profiler:
    def __init__(self) -> None:
        self._profiles: list[cProfile.Profile] = []

    def _watch_this_thread(self, *_: object) -> None:
        self._profiles.append(profile := cProfile.Profile())
        profile.enable()

    def enable(self) -> None:
        if sys.version_info < (3, 12):  # From 3.12 on, one profile sees every thread.
            threading.setprofile(self._watch_this_thread)
        self._watch_this_thread()

    def disable(self) -> None:
        threading.setprofile(None)
        self._profiles[0].disable()

    def save(self, path: str) -> None:
        pstats.Stats(*self._profiles).dump_stats(path)
