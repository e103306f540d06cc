"""An attempt's tokens and money: the budget, the limits that the user has set, and the record of each reply."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any

from tricobbler._agents.chat import prices
from tricobbler._agents.chat.dialects.base import Ask, Counts, Json
from tricobbler._agents.chat.model import Model
from tricobbler._base.conversion import as_text
from tricobbler._base.failures import BudgetSpent
from tricobbler._base.text import quote
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.conversations import spent_budget
from tricobbler._runtime.spacing import Spacing
from tricobbler._store.lines import UsageLine

_CHARACTERS_PER_TOKEN = 4
_MOST_CHARACTERS_PER_TOKEN = 10
"""No tokenizer packs more than this, once runs of one character are left out."""
_SMALLEST_CONTEXT = 100


def weight_of(ask: Ask) -> int:
    """The characters of a request's texts."""
    texts = sum(len(as_text(entry["message"])) for entry in ask.entries)
    return texts + sum(len(tool.description) + len(as_text(tool.schema)) for tool in ask.tools)


class Account:
    """Of one attempt with one model."""

    def __init__(self, attempt: Attempt, model: Model, agent: tuple[Hashable, str]) -> None:
        self._attempt = attempt
        self._model = model
        self._agent = agent
        """Its kind and its id, which together tell it from any agent of another file."""
        self._agent_id = agent[1]
        self._expected = 0.0

    def _spacing(self, what: str) -> Spacing | None:
        rate = self._model.definition.get(f"{what}_per_minute")
        return None if rate is None else self._attempt.spacing(what, rate, self._agent)

    async def wait_for_limits(self, ask: Ask) -> None:
        """Wait until the agent's limits allow a request. Raises BudgetSpent."""
        if reason := spent_budget(self._attempt):
            raise BudgetSpent(reason)
        if requests := self._spacing("requests"):
            await requests.wait(self._attempt.deadline)
        if tokens := self._spacing("tokens"):
            completion = self._model.usual_completion or ask.max_tokens or 0
            self._expected = weight_of(ask) / _CHARACTERS_PER_TOKEN + completion
            await tokens.wait(self._attempt.deadline, self._expected)

    def refund(self) -> None:
        """A request was refused, and so took none of the tokens that were set aside for it."""
        self._settle(0)

    def _settle(self, used: float) -> None:
        if tokens := self._spacing("tokens"):
            tokens.correct(used - self._expected)
        self._expected = 0

    def record(self, counts: Counts | None, ask: Ask, data: Json) -> dict[str, Any]:
        """Put a reply's tokens on record, and give them as an event has them."""
        attempt, model = self._attempt, self._model
        taken = counts or Counts(weight_of(ask) // _CHARACTERS_PER_TOKEN, len(as_text(data)) // _CHARACTERS_PER_TOKEN)
        cost = prices.cost(taken, model.definition.get("price"), model.endpoint, model.name)
        self._settle(taken.prompt + taken.completion)
        model.usual_completion += (taken.completion - model.usual_completion) * (0.2 if model.usual_completion else 1)
        id = attempt.record.execution_id
        if counts is None:
            attempt.append(UsageLine(id=id, estimate=taken.prompt + taken.completion, cost=cost))
            attempt.write_log("model reply: the server did not say how many tokens")
            execution = attempt.services.execution
            if execution.max_tokens is not None or execution.max_cost is not None:
                budget = "max_cost" if execution.max_tokens is None else "max_tokens"
                self._warn(
                    f"the server of agent {quote(self._agent_id)} reports no usage, so {budget} counts estimates"
                )
            return {}
        figures: dict[str, Any] = {"prompt": counts.prompt, "completion": counts.completion}
        figures |= {"cached": counts.cached, "reasoning": counts.reasoning}
        attempt.append(UsageLine(id=id, cost=cost, **figures))
        attempt.write_log(f"model reply: {counts.prompt} prompt and {counts.completion} completion tokens")
        self._notice_a_cut(counts, ask)
        return {f"{name}_tokens": figure for name, figure in figures.items()} | {"cost": cost}

    def _notice_a_cut(self, counts: Counts, ask: Ask) -> None:
        most = counts.prompt * _MOST_CHARACTERS_PER_TOKEN
        texts = [entry["message"]["content"] for entry in ask.entries if entry["message"]["role"] != "assistant"]
        if counts.prompt < _SMALLEST_CONTEXT or sum(map(len, texts)) <= most:
            return
        if (sent := sum(first != second for text in texts for first, second in pairwise(text))) > most:
            what = f"the server counted {counts.prompt:,} tokens in over {sent:,} characters, so it cut the prompt"
            self._attempt.write_log(what, "WARNING")
            fix = "raise its context length (OLLAMA_CONTEXT_LENGTH for Ollama), or send less"
            self._warn(f"{self._attempt.label}: {what}; {fix}", key="cut")

    def _warn(self, warning: str, key: str = "") -> None:
        self._attempt.services.log.warn_once((self._agent_id, key or warning), warning, is_about_setup=True)
