"""Finding the pace that a server allows, from its refusals and its rate headers. It has no clock, and is told the time.

Until the first refusal there is no limit. After it, the server is taken to limit how many requests run at once, since
that is the cheaper guess to test: a request that takes a finished one's place is then never refused. Once such
requests are refused, it is taken to limit their rate.

Between two refusals the server's allowance went from empty to empty, so what it took in between gives its rate. From
there the pace creeps up until the next refusal, the more slowly the more requests the measure rests on.
"""

import math
from typing import NamedTuple

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
_PROBE_SECONDS = 0.25
_STRIKES = 2
_FASTEST = 1e6
_LOW_ALLOWANCE = 0.25


class Allowance(NamedTuple):
    """What rate headers say, counted in requests."""

    limit: float
    remaining: float
    seconds_until_reset: float


class Ticket(NamedTuple):
    """One request that was let through. Its `era` ends with the first refusal of any request of that era."""

    era: int
    is_probe: bool
    """Whether it went beyond the number at once that is known to be taken."""


class Pace:
    """Ask `opens_at`, call `enter`, and end each ticket with `refused` or `left`."""

    def __init__(self) -> None:
        self.in_flight = 0
        self._era = 0
        self._held_until = 0.0
        self._taken = 0
        """The requests of this era, less those that were refused."""
        self._era_began = 0.0
        self._empty_eras = 0
        self._width: int | None = None
        self._known_width = 0
        self._probe_at = 0.0
        self._probe_pause = _PROBE_SECONDS
        self._strikes = 0.0
        self._rate: float | None = None
        self._growth = 0.0
        self._next_at = 0.0
        self._was_held = False
        self._fastest = _FASTEST

    def opens_at(self) -> float:
        """When the next request may go, unless one ends before."""
        if self._rate is not None:
            return max(self._held_until, self._next_at)
        if self._width is not None and self.in_flight >= self._width:
            return max(self._held_until, self._probe_at)
        return self._held_until

    def enter(self, now: float) -> Ticket:
        """Let a request through."""
        is_probe = False
        if self._rate is not None:
            gap = 1 / self._rate
            self._next_at = max(self._next_at, now - gap) + gap  # A late timer must not slow the pace.
            self._rate = min(self._rate * (1 + self._growth), self._fastest)
        elif self._width is not None:
            if self.in_flight >= self._width:  # The last probe was taken, so go twice as far.
                step = max(self._width - self._known_width, 1)
                self._width += step
                self._probe_at = now + _PROBE_SECONDS
            is_probe = self.in_flight >= self._known_width
        self.in_flight += 1
        self._taken += 1
        return Ticket(self._era, is_probe)

    def left(self, now: float, allowance: Allowance | None = None) -> None:
        """A request has ended, and not for the pace."""
        self.in_flight -= 1
        self._strikes = max(self._strikes - 0.02, 0)
        if allowance is not None:
            self._heed(allowance, now)

    def _heed(self, allowance: Allowance, now: float) -> None:
        """Stay just short of an empty allowance, since a refusal may bring a long wait."""
        is_low = allowance.remaining < max(allowance.limit * _LOW_ALLOWANCE, 1)
        if not is_low or allowance.seconds_until_reset <= 0:
            self._fastest = _FASTEST
            return
        refill = (allowance.limit - allowance.remaining) / allowance.seconds_until_reset
        self._fastest = max(refill, 1 / _LONGEST_PAUSE)
        if self._rate is None:
            self._rate, self._growth = self._fastest, 0.02
            self._era_began, self._taken = now, 0
        self._rate = min(self._rate, self._fastest)

    def refused(self, ticket: Ticket, now: float, after: float | None, allowance: Allowance | None = None) -> None:
        """A request was refused for the pace. `after` is how long the server asks to be left alone."""
        self.in_flight -= 1
        if ticket.era == self._era:
            self._taken -= 1
        if self._rate is None and allowance is not None and allowance.remaining < 1:
            self._heed(allowance, now)
        if self._rate is None and self._narrow(ticket, now, after):
            return
        if ticket.era == self._era:
            self._end_era(now, after)
        self._held_until = max(self._held_until, now + (after or 0))

    def _narrow(self, ticket: Ticket, now: float, after: float | None) -> bool:
        """Let fewer run at once. True if that is all there is to do."""
        if self._width is None:
            self._width = self._known_width = max(self.in_flight, 1)
            return False
        self._width = max(min(self._width - 1, self.in_flight + 1 if ticket.era < self._era else self._width), 1)
        if ticket.is_probe and self.in_flight:
            self._known_width = self._width = max(min(self._width, self.in_flight), self._known_width)
            self._probe_pause = min(self._probe_pause * 2, _LONGEST_PAUSE)
            self._probe_at = now + max(self._probe_pause, after or 0)
            return True
        self._known_width = min(self._known_width, self._width)
        if ticket.era < self._era:
            return False
        self._strikes += 1
        if self._strikes < _STRIKES and self.in_flight:
            return True
        self._rate = math.inf
        return False

    def _end_era(self, now: float, after: float | None) -> None:
        taken = max(self._taken, 0)
        self._empty_eras = 0 if taken else self._empty_eras + 1
        if self._rate is not None and (taken or self._rate == math.inf):
            self._rate = self._measured_rate(self._rate, taken, now)
            self._growth = 1 / min(max(6 * taken, 8), 600) if taken else 0.5
        pause = _FIRST_PAUSE if self._rate is None else min(1 / self._rate, _LONGEST_PAUSE)
        if self._empty_eras:
            pause = min(max(pause, _FIRST_PAUSE * 1.5 ** min(self._empty_eras - 1, 20)), _LONGEST_PAUSE)
        if after is not None:  # A server that keeps asking for no wait at all must not be hammered.
            pause = max(after, pause) if self._empty_eras > 2 else after
        self._held_until = now + pause
        self._was_held = self._rate is None or (after or 0) > 2 / self._rate
        self._next_at = self._probe_at = self._held_until
        self._probe_at += _PROBE_SECONDS
        self._era += 1
        if taken or not self._era_began:  # An era in which nothing was taken is part of the next measure.
            self._era_began = now
        self._taken = 0

    def _measured_rate(self, rate_before: float, taken: int, now: float) -> float:
        measured = max(taken, 1) / max(now - self._era_began, 0.001)
        if not self._era_began:  # There was no earlier refusal to measure from.
            measured = rate_before
        fastest = min(rate_before, 4 * measured)
        # During a long hold the allowance may have overflowed, so the true rate lies between the two.
        rate = math.sqrt(measured * fastest) if self._was_held else measured
        return max(min(rate, rate_before), 1 / _LONGEST_PAUSE)
