"""The part of the fold that adds up what a run has spent, and what the cache has spared it."""

import attrs

from tricobbler._base.records import Tokens
from tricobbler._store.lines import CachedLine, UsageLine


@attrs.define
class Spending:
    """What the run's requests have used."""

    tokens: Tokens = attrs.Factory(Tokens)
    budget_tokens: int = 0
    """Reported tokens, plus an estimate for each reply that reported none."""
    budget_dollars: float = 0
    """The same in money."""

    def add(self, line: UsageLine) -> Tokens:
        """Count one request, and return what it used."""
        used = Tokens(requests=1, unreported=1)
        if line.is_billed:
            used = used._replace(dollars=line.cost or 0, priced=1)
        if line.prompt is not None:
            priced = 0 if line.cost is None else 1
            used = Tokens(line.prompt, line.completion, 1, 0, line.cached, line.reasoning, line.cost or 0, priced)
        self.tokens = self.tokens.plus(used)
        self.budget_tokens += used.prompt + used.completion + line.estimate
        self.budget_dollars += line.cost or 0
        return used


@attrs.define
class Savings:
    """How many attempts were taken from the cache, and what those had taken when they ran."""

    attempts: int = 0
    seconds: float = 0
    tokens: Tokens = attrs.Factory(Tokens)

    def add(self, line: CachedLine) -> None:
        """Count one hit."""
        self.attempts += 1
        self.seconds += line.duration
        if line.tokens is not None:
            self.tokens = self.tokens.plus(line.tokens)
