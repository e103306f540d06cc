"""Importing heavy modules once, in a fork server, so that each of its children has them for nothing.

A fork copies whatever an import has set up. Where that would make children differ from fresh processes, as with a
thread, an open connection or a random generator that all would share, the server does without.
"""

import gc
import importlib
import importlib.machinery
import os
import random
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from tricobbler._code import places

_SECONDS_TO_IMPORT = 45


class Preload(NamedTuple):
    """The modules, and where to look for them. Without a `path` that is wherever the process itself would."""

    modules: Sequence[str] = ()
    path: Sequence[str] | None = None


NOTHING = Preload()


def load(preload: Preload) -> bool:
    """Import the modules. False if the process is no longer fit to be forked."""
    if preload.path is not None:
        sys.path[:] = preload.path
    before, own = _what_forks_would_share(), _own_modules()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(_SECONDS_TO_IMPORT)
    try:
        for name in filter(_is_installed, preload.modules):
            with suppress(ImportError):  # The function will meet that itself, or the name was no module's.
                importlib.import_module(name)
    except BaseException:
        return False
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    return _what_forks_would_share() == before and _own_modules() == own


def _is_installed(name: str) -> bool:
    spec = importlib.machinery.PathFinder.find_spec(name.partition(".")[0])
    found = [] if spec is None else [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return any(map(places.is_installed, found))


def _own_modules() -> set[str]:
    """A child must get those from the scheduler, as they were when the run began."""
    return {name for name, module in list(sys.modules.items()) if places.own_file_of(module)}


def _what_forks_would_share() -> tuple[int, int, int]:
    """How many threads, descriptors and random generators there are, apart from what `reseed` deals with."""
    kinds: tuple[type, ...] = (random.Random,)
    dealt_with = None
    if numpy_random := sys.modules.get("numpy.random"):
        kinds += (numpy_random.BitGenerator,)
        dealt_with = numpy_random.get_bit_generator()
    generators = [each for each in gc.get_objects() if issubclass(type(each), kinds) and each is not dealt_with]
    stateful = sum(not isinstance(each, random.SystemRandom) for each in generators)
    return threading.active_count(), len(os.listdir("/dev/fd")), stateful


def reseed() -> None:
    """In a child, give the libraries' own generators the fresh seed that an import would. Python sees to `random`."""
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()
    if torch := sys.modules.get("torch"):
        torch.default_generator.seed()
