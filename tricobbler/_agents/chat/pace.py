"""Finding the pace that a server allows, from its refusals and its rate headers. It has no clock, and is told the time.

Until the first refusal there is no limit. After it, the server is taken to limit how many requests run at once, since
that is the cheaper guess to test: a request that takes a finished one's place is then never refused. Once such
requests are refused, it is taken to limit their rate.

Between two refusals the server's allowance went from empty to empty, so what it took in between gives its rate. From
there the pace creeps up until the next refusal, the more slowly the more requests the measure rests on.
"""

import math
from typing import Literal, NamedTuple

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 30.0
_SLOWEST = 1 / _LONGEST_PAUSE
_FASTEST = 1e6
"""Rates are in requests a second."""
_PROBE_SECONDS = 0.25
_STRIKES = 2
"""So many refusals within a width that was known to be taken show that the limit is not on the width."""
_FORGIVEN_PER_REPLY = 0.02
_LOW_ALLOWANCE = 0.25
_GROWTH_FROM_HEADERS = 0.02
_GROWTH_UNMEASURED = 0.5
_PATIENT_ERAS = 2
"""A server that asks for no wait, and takes nothing for more eras than this, is left alone all the same."""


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


_Lesson = Literal["narrower", "pause", "rate"]
"""What a refusal says of a width: narrowing it is enough, all must pause too, or the limit is on the rate instead."""


class _Width:
    """The guess that the server limits how many requests run at once."""

    def __init__(self, taken: int) -> None:
        self._known = taken
        """How many it is known to take."""
        self._allowed = taken
        """That many, and the probes beyond them."""
        self._probe_at = 0.0
        self._probe_pause = _PROBE_SECONDS
        self._strikes = 0.0

    def opens_at(self, in_flight: int) -> float:
        return self._probe_at if in_flight >= self._allowed else 0.0

    def enter(self, now: float, in_flight: int) -> bool:
        """Whether this request is a probe."""
        if in_flight >= self._allowed:  # The last probes were taken, so go twice as far.
            self._allowed += max(self._allowed - self._known, 1)
            self.probe_after(now)
        return in_flight >= self._known

    def probe_after(self, moment: float) -> None:
        self._probe_at = moment + _PROBE_SECONDS

    def forgive(self) -> None:
        self._strikes = max(self._strikes - _FORGIVEN_PER_REPLY, 0)

    def refused(self, is_probe: bool, is_old: bool, in_flight: int, now: float, after: float) -> _Lesson:
        """Let fewer run at once. A request `is_old` if it went before the last pause."""
        narrower = min(self._allowed - 1, in_flight + 1) if is_old else self._allowed - 1
        self._allowed = max(narrower, 1)
        if is_probe and in_flight:  # Those that are still in flight were taken, and one more is not.
            self._known = self._allowed = max(min(self._allowed, in_flight), self._known)
            self._probe_pause = min(self._probe_pause * 2, _LONGEST_PAUSE)
            self._probe_at = now + max(self._probe_pause, after)
            return "narrower"
        self._known = min(self._known, self._allowed)
        if is_old:
            return "pause"
        self._strikes += 1
        return "narrower" if self._strikes < _STRIKES and in_flight else "rate"


class Pace:
    """Ask `opens_at`, call `enter`, and end each ticket with `refused` or `left`."""

    def __init__(self) -> None:
        self.in_flight = 0
        self._held_until = 0.0
        self._width: _Width | None = None
        """It counts only while there is no rate."""
        self._rate: float | None = None
        """Infinite while the limit is known to be on the rate, but nothing is measured."""
        self._growth = 0.0
        """The share by which the rate grows with each request."""
        self._fastest = _FASTEST
        """What the rate headers allow."""
        self._next_at = 0.0
        self._era = 0
        self._era_began = 0.0
        self._taken = 0
        """The requests of this era, less those that were refused."""
        self._empty_eras = 0
        """How many eras in a row have ended with nothing taken."""
        self._was_held_long = False
        """Whether this era began with a pause in which the server's allowance may have overflowed."""

    def opens_at(self) -> float:
        """When the next request may go, unless one ends before."""
        if self._rate is not None:
            return max(self._held_until, self._next_at)
        if self._width is not None:
            return max(self._held_until, self._width.opens_at(self.in_flight))
        return self._held_until

    def enter(self, now: float) -> Ticket:
        """Let a request through."""
        is_probe = False
        if self._rate is not None:
            gap = 1 / self._rate
            self._next_at = max(self._next_at, now - gap) + gap  # A late timer must not slow the pace.
            self._rate = min(self._rate * (1 + self._growth), self._fastest)
        elif self._width is not None:
            is_probe = self._width.enter(now, self.in_flight)
        self.in_flight += 1
        self._taken += 1
        return Ticket(self._era, is_probe)

    def left(self, now: float, allowance: Allowance | None = None) -> None:
        """A request has ended, and not for the pace."""
        self.in_flight -= 1
        if self._width is not None:
            self._width.forgive()
        if allowance is not None:
            self._heed(allowance, now)

    def _heed(self, allowance: Allowance, now: float) -> None:
        """Stay just short of an empty allowance, since a refusal may bring a long wait."""
        is_low = allowance.remaining < max(allowance.limit * _LOW_ALLOWANCE, 1)
        if not is_low or allowance.seconds_until_reset <= 0:
            self._fastest = _FASTEST
            return
        refill = (allowance.limit - allowance.remaining) / allowance.seconds_until_reset
        self._fastest = max(refill, _SLOWEST)
        if self._rate is None:
            self._rate, self._growth = self._fastest, _GROWTH_FROM_HEADERS
            self._era_began, self._taken = now, 0
        self._rate = min(self._rate, self._fastest)

    def refused(self, ticket: Ticket, now: float, after: float | None, allowance: Allowance | None = None) -> None:
        """A request was refused for the pace. `after` is how long the server asks to be left alone."""
        self.in_flight -= 1
        is_old = ticket.era < self._era
        if not is_old:
            self._taken -= 1
        if self._rate is None and allowance is not None and allowance.remaining < 1:
            self._heed(allowance, now)
        if self._rate is None and self._width is None:
            self._width = _Width(max(self.in_flight, 1))
        elif self._rate is None and self._width is not None:
            lesson = self._width.refused(ticket.is_probe, is_old, self.in_flight, now, after or 0)
            if lesson == "narrower":
                return
            if lesson == "rate":
                self._rate = math.inf
        if not is_old:
            self._end_era(now, after)
        self._held_until = max(self._held_until, now + (after or 0))

    def _end_era(self, now: float, after: float | None) -> None:
        taken = max(self._taken, 0)
        self._empty_eras = 0 if taken else self._empty_eras + 1
        if self._rate is not None and (taken or self._rate == math.inf):
            self._rate = self._measured_rate(self._rate, taken, now)
            self._growth = _growth_after(taken)
        self._held_until = self._next_at = now + self._pause(after)
        self._was_held_long = self._rate is None or (after or 0) > 2 / self._rate
        if self._width is not None:
            self._width.probe_after(self._held_until)
        self._era += 1
        if taken or not self._era_began:  # An era in which nothing was taken is part of the next measure.
            self._era_began = now
        self._taken = 0

    def _pause(self, after: float | None) -> float:
        """How long nothing goes after an era's end: what the server asks for, or else one gap, or a growing wait."""
        own = _FIRST_PAUSE if self._rate is None else 1 / self._rate
        if self._empty_eras:
            own = max(own, _FIRST_PAUSE * 1.5 ** min(self._empty_eras - 1, 20))
        own = min(own, _LONGEST_PAUSE)
        if after is None:
            return own
        return max(after, own) if self._empty_eras > _PATIENT_ERAS else after

    def _measured_rate(self, rate_before: float, taken: int, now: float) -> float:
        if not self._era_began:  # There was no earlier refusal to measure from.
            return max(rate_before, _SLOWEST)
        rate = max(taken, 1) / max(now - self._era_began, 0.001)
        if self._was_held_long:  # The true rate lies between this one and the one that was refused.
            rate = math.sqrt(rate * min(rate_before, 4 * rate))
        return max(min(rate, rate_before), _SLOWEST)


def _growth_after(taken: int) -> float:
    """A rate that was measured on this many requests grows by a sixth over as many again."""
    return 1 / min(max(6 * taken, 8), 600) if taken else _GROWTH_UNMEASURED
