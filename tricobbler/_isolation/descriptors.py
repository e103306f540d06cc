"""Room for a run's file descriptors. Each running process or request holds one, and starting one takes another."""

import os
from contextlib import suppress

_EACH = 2
_RESERVE = 16
"""For the journal, the logs as they are written, the event loop and the fork server."""


def room_for(attempts: int) -> int:
    """How many of these attempts can run at once. The soft limit is raised, but only as far as they need."""
    import resource

    try:
        spoken_for = len(os.listdir("/dev/fd")) + _RESERVE
    except OSError:
        spoken_for = 2 * _RESERVE
    needed = spoken_for + _EACH * attempts
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return attempts
    with suppress(OSError, ValueError):
        wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    return max((soft - spoken_for) // _EACH, 1)
