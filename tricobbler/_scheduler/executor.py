"""`Executor`: carries out the instructions of one plan, that of the top level or of an instance."""

import time
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import anyio

from tricobbler._base import failures
from tricobbler._base.basis import Basis, Fact
from tricobbler._base.errors import StoreError
from tricobbler._base.inner_names import Located, find, readings
from tricobbler._base.text import count, quote
from tricobbler._plan import messages as m
from tricobbler._plan.plan import Blueprint
from tricobbler._plan.staleness import Waiver
from tricobbler._plan.tree import Entered
from tricobbler._runtime.files import Files, Reader
from tricobbler._runtime.services import Scope, Services
from tricobbler._scheduler import recording
from tricobbler._scheduler.definitions import BodyDefinitions
from tricobbler._scheduler.evaluation import Evaluation, evaluate
from tricobbler._scheduler.launcher import ItemList, Launcher
from tricobbler._scheduler.publisher import Publisher
from tricobbler._store import lines, lists, outcomes, signals

if TYPE_CHECKING:
    from tricobbler._scheduler.caching import RunCache


def record_resets(services: Services, resets: Mapping[int, m.Reset]) -> None:
    """Put on record that outcomes are withdrawn in these instances, before anything runs again."""
    for number, reset in resets.items():
        if line := recording.reset_line(reset, number):
            services.owner.append(line)
        if reset.reasons:
            name_of = services.owner.history.instances[number].name_of
            notes = (f"state {quote(name_of(name))} is pending again: {why}" for name, why in reset.reasons.items())
            services.log.note("\n".join(notes))


def scope_of(
    definitions: BodyDefinitions,
    files: Files,
    timeout: float | None,
    why_stale: Callable[[str, Basis, int | None], str | None],
) -> Scope:
    """What the attempts of an instance are handed. `timeout` is the caller's, for a file that sets none."""
    body = definitions.body
    return Scope(
        instance=definitions.record,
        prefix=definitions.record.name_of(""),
        graph=body.graph,
        given=definitions.handed,
        surroundings=body.surroundings,
        is_body=body.is_in_place,
        timeout=body.crew.manifest.execution.timeout or timeout,
        home=definitions.home,
        parameters=body.parameters,
        files=files,
        why_stale=why_stale,
    )


class Driving(Protocol):
    """What an executor needs of the run's one driver."""

    services: Services
    publisher: Publisher
    cache: "RunCache | None"
    waiver: Waiver
    max_concurrency: int
    executors: "dict[int, Executor]"
    run_instance: Callable[..., Awaitable[Any]]

    @property
    def is_stopping(self) -> bool: ...

    def dispatch(self, executor: "Executor", event: m.Event | Entered) -> None: ...

    def why_stale(self, instance: int, state: str, basis: Basis, index: int | None) -> str | None: ...


class Executor:
    """All of it runs on the loop. `only` are the names that were asked for, as this instance would write them."""

    def __init__(
        self,
        driver: Driving,
        definitions: BodyDefinitions,
        files: Files,
        timeout: float | None,
        only: Collection[str] | None,
        last_group: int | None = None,
    ) -> None:
        body, record = definitions.body, definitions.record
        self.definitions = definitions
        self.only = only
        self.end: m.End | None = None
        self.leaving: dict[m.AttemptKey, anyio.Event] = {}
        """For each attempt that has entered an instance, the event that lets it go on."""
        self.scope = scope_of(definitions, files, timeout, partial(driver.why_stale, record.number))
        self.blueprint = Blueprint(
            definitions=definitions,
            on_error=body.crew.manifest.execution.on_error,
            waiver=driver.waiver,
            agent_limits=body.agent_limits(driver.max_concurrency),
            last_group=last_group,
            only=None if only is None else [_first_state(name, body.steps) for name in only if body.has_state(name)],
        )
        self._driver = driver
        self._services = driver.services
        self._owner = driver.services.owner
        self._record = record
        enter = partial(driver.run_instance, self)
        self._launcher = Launcher(
            body, self.scope, driver.services, driver.publisher, self.dispatch, enter, driver.cache
        )
        self._evaluations: dict[str, Evaluation] = {}
        self._ended: anyio.Event | None = None
        driver.executors[record.number] = self

    def open_inner(
        self, definitions: BodyDefinitions, paths: Collection[str], only: Collection[str] | None
    ) -> "Executor":
        """The executor of an instance of one of its states. `paths` are among a file's parameters."""
        files = self.scope.files if definitions.body.is_in_place else definitions.home.files.opening(paths)
        return Executor(self._driver, definitions, files, self.scope.timeout, only)

    def dispatch(self, event: m.Event | Entered) -> None:
        """Tell its plan of an event."""
        self._driver.dispatch(self, event)

    async def ended(self) -> m.End:
        """Wait for its plan to end."""
        while self.end is None:
            self._ended = self._ended or anyio.Event()
            await self._ended.wait()
        return self.end

    def obey(self, instruction: m.Instruction) -> None:
        """Carry out an instruction. Raises StoreError."""
        self._OBEY[type(instruction)](self, instruction)

    def _located(self, name: str) -> Located:
        return Located(self._record, self._record.states[name])

    def _start(self, start: m.Start) -> None:
        has_begun = False
        try:
            if not self._driver.is_stopping:
                self._launcher.begin(start)
                has_begun = True
        finally:
            if not has_begun:
                self.dispatch(m.Finished(start, "cancelled"))

    def _settle(self, settle: m.Settle) -> None:
        name, publisher = settle.state, self._driver.publisher
        self._evaluations.pop(name, None)
        if self._launcher.lists.pop(name, None) is not None and self._driver.cache is not None:
            self._driver.cache.claims.note_list(self._record.states[name], None)
        if line := recording.settle_line(settle, self.definitions.body.steps[name].fingerprint, self._record.number):
            self._owner.append(line)
            self._note(name, f"{settle.status}: {settle.reason or settle.error}")
        if publisher.is_heard:
            details = {"status": settle.status, "reason": settle.reason, "error": settle.error}
            execution_id = outcomes.state_result(self._record.states[name]).execution_id
            publisher.emit("state.settled", self._record.name_of(name), execution_id, details)

    def _note(self, name: str, what: str) -> None:
        self._services.log.note(f"state {quote(self._record.name_of(name))} {what}")

    async def _evaluate(self, instruction: m.Evaluate) -> None:
        name, services, read = instruction.state, self._services, set[Fact]()
        reader = Reader(
            lambda *facts: read.update(facts),
            lambda warning: services.log.warn_of_setup(f"state {quote(self._record.pattern_of(name))}: {warning}"),
        )
        if self.end is not None:
            return
        if instruction.item is not None and name not in self._launcher.lists:  # Its state was cancelled meanwhile.
            return
        items = self._launcher.lists[name].items if instruction.item is not None else ()
        found, error = Evaluation(), None
        try:
            found = await services.threads.run(self._work_out, instruction, items, reader)
        except (Exception, SystemExit) as raised:
            error = failures.for_the_record(failures.describe(raised), services.secrets)
        if self.end is not None:
            return
        if instruction.result is None:
            self._evaluations[name] = found
            self._record_deciding(name, read)
        self.dispatch(m.Evaluated(name, found.go, found.keys, error, frozenset(read), instruction.part))

    def _work_out(self, instruction: m.Evaluate, items: Sequence[Any], reader: Reader) -> Evaluation:
        found = evaluate(self.definitions.body, self.scope, self._owner, instruction, items, reader)
        if found.keys is not None:
            with suppress(StoreError):  # The run is stopping for that.
                found.file = self._services.log.guarded(lists.save, self._owner, found.keys, found.items)
        return found

    def _record_deciding(self, name: str, read: set[Fact]) -> None:
        if read != self._record.states[name].deciding:
            line = lines.DecidedLine(state=name, on=lines.as_seen(read), instance=self._record.number)
            with suppress(StoreError):  # The run is stopping for that.
                self._services.log.guarded(self._owner.append, line)

    def _listed(self, listed: m.Listed) -> None:
        found = self._evaluations.pop(listed.state)
        self._warn_of_unused_settings(listed)
        self._launcher.lists[listed.state] = ItemList(found.items, listed.reused)
        self._owner.append(recording.items_line(listed, self._located(listed.state), found.keys or (), found.file))
        if self._driver.cache is not None:
            self._driver.cache.claims.note_list(self._record.states[listed.state], found.keys)

    def _warn_of_unused_settings(self, listed: m.Listed) -> None:
        """A value that a person typed is easy to lose: an item is known by its value, so any edit makes it another."""
        items, attempts = self._record.states[listed.state].own_parts().items, self._owner.history.attempts
        results = (items[key].execution_id for key in listed.unlisted if key in items)
        if unused := sum(attempts[each].role == "set" for each in results if each is not None):
            what = f"what was set for {count(unused, 'item')} is not used, since the list no longer has the same item"
            name = quote(self._record.name_of(listed.state))
            self._services.log.warn_of_setup(f"state {name}: {what}; if it was only edited, set it again")

    def _reset(self, reset: m.Reset) -> None:
        record_resets(self._services, {self._record.number: reset})
        if self._driver.cache is not None:
            self._driver.cache.note_reset(self._record.number, reset)

    def _ask(self, ask: m.Ask) -> None:
        name = ask.state
        question = self._services.secrets.mask(self._evaluations[name].question)
        signals.write_question(self._owner, self._located(name), question)
        fingerprint = self.definitions.body.steps[name].fingerprint
        self._owner.append(
            lines.AskLine(state=name, time=time.time(), fingerprint=fingerprint, instance=self._record.number)
        )
        self._note(name, "is waiting for an answer")

    def _poll(self, poll: m.Poll) -> None:
        own, instances = {name: self._located(name) for name in poll.states}, self._owner.history.instances
        overdue = [name for name, located in own.items() if signals.is_overdue(located)]
        answers = {
            name: answer.basis for name, located in own.items() if (answer := signals.read_answer(self._owner, located))
        }
        inner = {
            each: Located(instances[each.instance], instances[each.instance].states[each.state]) for each in poll.inner
        }
        stirred = [each for each, located in inner.items() if not signals.is_open(self._owner, located)]
        self.dispatch(m.Polled(answers, tuple(name for name in overdue if name not in answers), stirred))

    def _park(self, park: m.Park) -> None:
        number = self._record.number
        self._owner.append(lines.ParkLine(state=park.state, status=park.status, reason=park.reason, instance=number))

    def _admit(self, admit: m.Admit) -> None:
        self._owner.append(
            lines.BatchLine(id=self._launcher.execution_id(admit.supervisor), tickets=list(admit.tickets))
        )

    def _leave(self, leave: m.Leave) -> None:
        if left := self.leaving.get(leave.start.key):
            left.set()

    async def _timer(self, timer: m.Timer) -> None:
        await anyio.sleep(timer.seconds)
        self.dispatch(timer.event)

    async def _suspend(self, suspend: m.Suspend) -> None:
        self._services.log.warn(f"suspended: {suspend.reason}")
        found = find(self._record, suspend.state) if suspend.state else []
        name, execution_id = (
            (found[0].name, outcomes.state_result(found[0].state).execution_id) if found else (None, None)
        )
        self.dispatch(m.Chosen(await self._driver.publisher.offer_suspension(name, execution_id, suspend.reason)))

    def _end(self, end: m.End) -> None:
        self.end = end
        del self._driver.executors[self._record.number]
        del self._launcher  # As the two hold each other, only the collector could free them.
        if self._ended is not None:
            self._ended.set()

    _OBEY: ClassVar[dict[type, Callable[[Any, Any], object]]] = {
        m.Start: _start,
        m.Cancel: lambda self, cancel: self._launcher.cancel(cancel),
        m.Listed: _listed,
        m.Settle: _settle,
        m.Reset: _reset,
        m.Ask: _ask,
        m.Poll: _poll,
        m.Park: _park,
        m.Admit: _admit,
        m.Deliver: lambda self, deliver: self._launcher.barriers.deliver(deliver),
        m.Leave: _leave,
        m.Evaluate: lambda self, evaluate: self._services.resources.start_task(self._evaluate, evaluate),
        m.Timer: lambda self, timer: self._services.resources.start_task(self._timer, timer),
        m.Suspend: lambda self, suspend: self._services.resources.start_task(self._suspend, suspend),
        m.End: _end,
    }


def _first_state(name: str, states: Collection[str]) -> str:
    """The state that a name means, or leads into."""
    return next((reading.state for reading in readings(name, states)), name)
