"""Who rests on whom, and so what else falls when an outcome is withdrawn or a state ends in a new way.

Each state's basis is compared at its turn. Spreading only brings that news forward, so that the record of a run that
stops before then shows no result that is already known to be stale.
"""

from collections import deque
from collections.abc import Iterable, Mapping

from tricobbler._base.basis import ABOUT_STATES
from tricobbler._base.ledger import Ledger
from tricobbler._plan.staleness import Present


class Followers:
    """For each state, the states whose bases named it when this was made."""

    def __init__(self, ledgers: Iterable[Ledger]) -> None:
        self._by_source: dict[str, dict[str, None]] = {}
        for ledger in ledgers:
            for fact in ledger.basis:
                if fact.kind in ABOUT_STATES:
                    self._by_source.setdefault(fact.name, {})[ledger.name] = None

    def of(self, name: str) -> Iterable[str]:
        """The states that rest on how `name` has ended."""
        return self._by_source.get(name, ())

    def stale_after(self, name: str, present: Present) -> dict[str, str]:
        """The followers of `name` that no longer stand, each with the reason."""
        reasons = {}
        for follower in self.of(name):
            if follower not in present.withdrawn and (reason := present.why_outcome_is_stale(follower)):
                reasons[follower] = reason
        return reasons

    def spread(self, seeds: Mapping[str, str], present: Present) -> dict[str, str]:
        """The seeds and all that falls with them, each with its reason. They are added to `present.withdrawn`."""
        reasons = dict(seeds)
        present.withdrawn.update(seeds)
        queue = deque(seeds)
        while queue:
            fallen = self.stale_after(queue.popleft(), present)
            reasons.update(fallen)
            present.withdrawn.update(fallen)
            queue.extend(fallen)
        return reasons
