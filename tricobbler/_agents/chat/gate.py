"""The gate that all requests to one model on one server pass: it keeps their pace, and sits outages out."""

import math
import time
from collections import deque
from collections.abc import Hashable, Mapping
from contextlib import nullcontext, suppress
from datetime import datetime

import anyio
import anyio.lowlevel

from tricobbler._agents.chat.pace import Allowance, Pace, Ticket
from tricobbler._agents.chat.refusals import Refusal, seconds_in
from tricobbler._runtime.deadline import Deadline

_FAILURES_FOR_AN_OUTAGE = 3
"""From different attempts, with no reply between them. One prompt that the server chokes on is no outage."""
_FIRST_PROBE, _LONGEST_PROBE = 0.5, 10.0
_MOST_EXCUSED = 8
_LATELY = 5.0
_HEADERS = ("x-ratelimit-{field}-{unit}", "anthropic-ratelimit-{unit}-{field}")


class Gate:
    """Requests pass in order. End each ticket with exactly one of `answered`, `busy`, `failed` and `left`."""

    def __init__(self) -> None:
        self.last_refusal: Refusal | None = None
        self.answers = 0
        self.is_down = False
        """Whether it lets only a probe through, now and then."""
        self.down_since = math.inf
        """When it began to sit an outage out, unless the server has been heard since."""
        self.failed_probes = 0
        self.given_up_at = -math.inf
        self._pace = Pace()
        self._line: deque[anyio.Event] = deque()
        self._flowed_at = -math.inf
        self._failing: set[Hashable] = set()
        self._probe_at = 0.0
        self._is_probing = False
        self._excused = 0
        self._tokens_each = 0.0

    @property
    def has_answered(self) -> bool:
        """Whether the model has ever replied."""
        return self.answers > 0

    @property
    def is_flowing(self) -> bool:
        """Whether any request is getting through."""
        return not self.is_down and (self._pace.in_flight > 0 or anyio.current_time() - self._flowed_at < _LATELY)

    @property
    def has_failed_many(self) -> bool:
        """Whether the trouble is not one attempt's own."""
        return len(self._failing) >= _FAILURES_FOR_AN_OUTAGE

    async def enter(self, deadline: Deadline, has_begun: bool, patience: float) -> Ticket | None:
        """Wait for a turn. None if the server has been in trouble for `patience` seconds, or was given up meanwhile.

        The wait is off the attempt's clock, except in an outage for an attempt that `has_begun`.
        """
        came = anyio.current_time()
        turn = anyio.Event()
        self._line.append(turn)
        try:
            while not self._sends_away(came, patience):
                if self._line[0] is turn and self._opens_at() <= anyio.current_time():
                    if self.is_down:  # Should this probe hang, another follows.
                        self._is_probing, self._probe_at = True, anyio.current_time() + _LONGEST_PROBE
                    ticket = self._pace.enter(anyio.current_time())
                    # One for each pass of the loop, so that a first refusal is heard before a whole burst has left.
                    await anyio.lowlevel.cancel_shielded_checkpoint()
                    return ticket
                with nullcontext() if self.is_down and has_begun else deadline.queueing():
                    turn = await self._wait(turn, patience)
            return None
        finally:
            was_first = self._line[0] is turn
            self._line.remove(turn)
            if was_first and self._line:
                self._line[0].set()

    def _sends_away(self, came: float, patience: float) -> bool:
        """One agent's giving up does not end the patience of another."""
        if self.down_since < math.inf and self._out_of_patience(patience) > 0:
            return False
        return self.is_down or self.given_up_at >= came

    async def _wait(self, turn: anyio.Event, patience: float) -> anyio.Event:
        """Wait until something may have changed. Gives the event that now holds the place in the line."""
        seconds = self._out_of_patience(patience) if self.is_down else math.inf
        if self._line[0] is turn:
            seconds = min(seconds, self._opens_at() - anyio.current_time())
        with anyio.move_on_after(seconds):
            await turn.wait()
        if turn.is_set():
            place = self._line.index(turn)
            turn = self._line[place] = anyio.Event()
        return turn

    def _out_of_patience(self, patience: float) -> float:
        return self.down_since + patience - anyio.current_time()

    def _opens_at(self) -> float:
        if not self.is_down:
            return self._pace.opens_at()
        return max(self._probe_at, self._pace.opens_at())

    def _wake(self, everyone: bool = False) -> None:
        for turn in self._line:
            turn.set()
            if not everyone:
                break

    def answered(self, headers: Mapping[str, str], tokens: int) -> None:
        """The model has replied."""
        now = anyio.current_time()
        self._tokens_each += (tokens - self._tokens_each) * (0.1 if self._tokens_each else 1)
        self._pace.left(now, self._allowance(headers))
        self.answers += 1
        self._flowed_at = now
        self.given_up_at = -math.inf
        self._recover()

    def left(self, was_heard: bool) -> None:
        """A request was cancelled or, if it `was_heard`, refused for a fault of its own."""
        self._pace.left(anyio.current_time())
        if was_heard:
            self._recover()
        self._wake()

    def _recover(self) -> None:
        self._wake(everyone=self.is_down)
        self.is_down = self._is_probing = False
        self._probe_at = 0.0
        self._failing.clear()
        self.down_since, self.failed_probes, self._excused = math.inf, 0, 0

    def busy(self, ticket: Ticket, refusal: Refusal, attempt: Hashable) -> None:
        """A request was refused for the pace."""
        now = anyio.current_time()
        self._pace.refused(ticket, now, refusal.after, self._allowance(refusal.headers))
        if not self.is_flowing:
            self._note_trouble(refusal, attempt)
        self._wake()

    def failed(self, refusal: Refusal, attempt: Hashable) -> None:
        """The server is away, or has failed."""
        self._pace.left(anyio.current_time())
        self._note_trouble(refusal, attempt)
        self._wake()

    def _note_trouble(self, refusal: Refusal, attempt: Hashable) -> None:
        now = anyio.current_time()
        self.last_refusal = refusal
        self._failing.add(attempt)
        if self._is_probing or now >= self._probe_at:  # The failures of one burst count once.
            first = _FIRST_PROBE if refusal.after is None else _FIRST_PROBE / 20
            pause = min(first * 2 ** min(self.failed_probes, 10), _LONGEST_PROBE)
            self.failed_probes += 1
            self._is_probing, self._probe_at = False, now + max(pause, refusal.after or 0)

    def excuse(self, attempt: Hashable) -> None:
        """An attempt's failure may be its prompt's fault, so it does not count. Too many in a row do."""
        self._excused += 1
        if self._excused < _MOST_EXCUSED:
            self._failing.discard(attempt)

    def hold(self) -> None:
        """The trouble is an outage, which is to be waited out."""
        if not self.is_down:
            self.is_down = True
            self.down_since = min(self.down_since, anyio.current_time())
            self._wake(everyone=True)

    def give_up(self, refusal: Refusal | None = None) -> None:
        """Send away all who wait and have no patience left. A later request tries for itself."""
        self.last_refusal = refusal or self.last_refusal
        self.given_up_at = anyio.current_time()
        self.is_down = False
        self._wake(everyone=True)

    def _allowance(self, headers: Mapping[str, str]) -> Allowance | None:
        """The scarcest allowance that the headers tell of."""
        found = []
        for unit in ("requests", "tokens", "input-tokens", "output-tokens"):
            each = 1 if unit == "requests" else self._tokens_each
            for pattern in _HEADERS:
                with suppress(KeyError, ValueError, ZeroDivisionError):
                    limit, left, reset = (
                        headers[pattern.format(field=field, unit=unit)] for field in ("limit", "remaining", "reset")
                    )
                    if 0 <= float(left) <= float(limit) < math.inf and float(limit):
                        found.append(Allowance(float(limit) / each, float(left) / each, _seconds_until(reset)))
        return min(found, key=lambda allowance: allowance.remaining / allowance.limit, default=None)


def _seconds_until(reset: str) -> float:
    if ":" in reset:
        return datetime.fromisoformat(reset).timestamp() - time.time()
    seconds = seconds_in(reset) or 0
    return seconds - time.time() if seconds > 1e9 else seconds
