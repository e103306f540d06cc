"""A supervisor's side of `spawn`: batches go to the plan as events, and outcomes come back from the store."""

import copy
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import anyio

from tricobbler._base.ledger import Part
from tricobbler._base.plain import digest
from tricobbler._plan import messages as m
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.work import Outcome, Work


class Barriers:
    """The batches that supervisors are waiting for."""

    def __init__(self, dispatch: Callable[[m.Event], None]) -> None:
        self._dispatch = dispatch
        self._numbers = itertools.count()
        self._open: dict[int, tuple[anyio.Event, list[Part]]] = {}

    async def wait(self, supervisor: m.Start, requests: tuple[m.WorkRequest, ...]) -> list[Part]:
        """Hand a batch to the plan, and wait until it is delivered."""
        number = next(self._numbers)
        delivered, results = self._open[number] = anyio.Event(), []
        try:
            self._dispatch(m.Spawned(supervisor, number, requests))
            await delivered.wait()
        finally:
            if self._open.pop(number, None):
                self._dispatch(m.CutOff(number, abandoned=True))
        return results

    def deliver(self, instruction: m.Deliver) -> None:
        """Wake the supervisor, if it is still waiting."""
        if barrier := self._open.pop(instruction.batch, None):
            delivered, results = barrier
            results.extend(instruction.outcomes)
            delivered.set()


class Supervisor:
    """Names each piece of work by what it is and how often it was asked for, so a rerun finds its finished workers."""

    def __init__(self, start: m.Start, barriers: Barriers) -> None:
        self.arguments: dict[str, Mapping[str, Any]] = {}
        self._start, self._barriers = start, barriers
        self._repeats: Counter[str] = Counter()

    def _requests(self, keys: Sequence[str], batch: Sequence[Work]) -> tuple[m.WorkRequest, ...]:
        requests = []
        for key, work in zip(keys, batch):
            requests.append(
                m.WorkRequest(f"{self._start.part}/{key}#{self._repeats[key]}", work.agent_id, self._repeats[key])
            )
            self._repeats[key] += 1
        return tuple(requests)

    def count_as_spawned(self, batch: Sequence[Work]) -> None:
        """These were asked for and answered in the conversation that this attempt continues."""
        self._requests(_keys(batch), batch)

    async def spawn(self, attempt: Attempt, batch: Sequence[Work]) -> list[Outcome]:
        """The batch's outcomes, in order."""
        try:
            keys, arguments = _keys(batch), [copy.deepcopy(work.args) for work in batch]
        except Exception as error:
            raise TypeError(f"a worker's arguments cannot be stored ({error}); pass data that can be pickled") from None
        requests = self._requests(keys, batch)
        self.arguments.update(zip((request.ticket for request in requests), arguments))
        attempt.write_log(f"waiting for a batch of {len(batch)} workers")
        results = await self._barriers.wait(self._start, requests)
        return await attempt.services.threads.run(lambda: [self._outcome(attempt, result) for result in results])

    def _outcome(self, attempt: Attempt, result: Part) -> Outcome:
        owner = attempt.services.owner
        record = owner.history.attempts.get(result.execution_id or "")
        for key in record.read if record else ():
            source = owner.history.attempts[key]
            if (
                source.state != self._start.state and source.instance == attempt.record.instance
            ):  # What a worker read reaches its supervisor through the outcome.
                attempt.view.note_read(source)
        if result.error is not None:
            return Outcome("failed", None, result.error, result.error.error_class, result.execution_id)
        assert record is not None
        return Outcome("succeeded", owner.result(record), execution_id=result.execution_id)


def _keys(batch: Sequence[Work]) -> list[str]:
    return [digest([work.agent_id, work.args]) for work in batch]
