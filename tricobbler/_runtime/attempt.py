"""`Attempt`: runs one agent call under its deadline, and puts on record what it does."""

import re
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import anyio
import msgspec

from tricobbler._base.basis import Fact
from tricobbler._base.errors import AccessDenied
from tricobbler._base.failures import AttemptFailed, BudgetSpent, describe, only_leaf
from tricobbler._base.plain import EMPTY, digest, thaw
from tricobbler._base.records import AttemptRecord, AttemptStatus, StateRecord
from tricobbler._base.text import quote, span
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._code import places
from tricobbler._manifest import names
from tricobbler._manifest.levels import Origin
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime import judging
from tricobbler._runtime.deadline import Deadline
from tricobbler._runtime.files import Reader
from tricobbler._runtime.inputs import Inputs
from tricobbler._runtime.namespace import Namespace
from tricobbler._runtime.reusing import CacheUse, Reused
from tricobbler._runtime.runtime import Brief
from tricobbler._runtime.services import Scope, Services
from tricobbler._runtime.spacing import Spacing
from tricobbler._runtime.tool_server import ToolSource
from tricobbler._runtime.view import AccessView
from tricobbler._runtime.work import Outcome, Work
from tricobbler._store import lines


class Attemptable(Protocol):
    """What an attempt needs to know of the state or worker that it is an attempt at."""

    @property
    def policy(self) -> StatePolicy: ...

    @property
    def agent(self) -> object: ...

    @property
    def list_parameters(self) -> Collection[str]:
        """The state's parameters that only give it its list, and so are no part of an item's definition."""

    def arguments_digest(self, format: int) -> str | None:
        """A digest of the arguments that the agent takes, by the recipe of that run format."""

    @property
    def is_model(self) -> bool: ...

    @property
    def runs_instance(self) -> bool: ...

    def make_tools(self, attempt: "Attempt") -> ToolSource: ...


class Spawner(Protocol):
    """One supervisor's way to the plan."""

    async def spawn(self, attempt: "Attempt", batch: Sequence[Work]) -> list[Outcome]: ...

    def count_as_spawned(self, batch: Sequence[Work]) -> None:
        """A continued conversation asked for these before, so that asking again is a repeat."""


class Parked(Exception):
    """Ends an attempt whose instance has to wait. `end` is for the plan."""

    def __init__(self, end: Any) -> None:
        self.end = end


Enter = Callable[["Attempt", Mapping[str, Any], Collection[str]], Awaitable[Any]]
"""Runs an attempt's instance, and gives its output. A file's gets parameters, and the paths among them."""


class Ending(msgspec.Struct):
    """How an attempt ended, before it is stored."""

    status: AttemptStatus
    result: Any = None
    error: ErrorInfo | None = None
    retryable: bool = True
    rejected: str | None = None
    halts_list: bool = False
    pause: str | None = None
    """Why the run must suspend."""
    parked: Any = None
    """How its instance has ended, if that has to wait."""


class Attempt:
    """The scheduler's side of one attempt. Agents and tools inside the package use it; users get an `AgentRuntime`."""

    def __init__(
        self,
        services: Services,
        scope: Scope,
        step: Attemptable,
        record: AttemptRecord,
        inputs: Inputs,
        feedback: tuple[Feedback, ...],
        spawner: Spawner | None,
        enter: Enter | None,
    ) -> None:
        self.services = services
        self.scope = scope
        self.step = step
        self.policy = step.policy
        self.record = record
        self.inputs = self.sources = inputs
        """`inputs` are what its agent is handed. Unlike `sources`, the state's own `inputs` replace them."""
        self.feedback = feedback
        self.spawner = spawner
        self.enter = enter
        self.log = services.owner.log_of(record.execution_id)
        timeout = self.policy.timeout or (None if step.runs_instance else scope.timeout)
        timeout = None if record.agent_id is None else timeout
        self.deadline = Deadline(timeout, services.execution.grace, services.threads)
        self.overrun_advice = ""
        self.output: Callable[[], str] | None = None
        """Gives the end of what its command wrote, for whoever must deal with its failure."""
        self.cache: CacheUse | None = None
        self.has_inner_cause = False
        """Whether it fails only because a state in its instance has, which was reported then."""
        self.is_over = False
        self._cut_off: ErrorInfo | None = None
        self._side_scopes: dict[anyio.CancelScope, None] = {}

    @property
    def label(self) -> str:
        """The attempt, as a message names it."""
        record = self.record
        label = f"state {self.state_name!r}"
        if record.role == "worker":
            return f"worker {quote(record.agent_id)} of {label}"
        if record.item is not None:
            label = f"item {record.item} of {label}"
        return label if record.round is None else f"round {record.round} of {label}"

    @property
    def state_name(self) -> str:
        """Its state, as the whole run names it."""
        return self.scope.prefix + self.record.state

    @property
    def state(self) -> StateRecord:
        """Its state's record."""
        return self.scope.instance.states[self.record.state]

    @cached_property
    def brief(self) -> Brief:
        """The facts that its runtime shows."""
        record, key = self.record, self._idempotency_key()
        lists, given = self.step.list_parameters, tuple(self.given_names)
        return Brief(record.execution_id, record.attempt, self.policy, self.feedback, key, lists, given)

    @cached_property
    def view(self) -> AccessView:
        """What the attempt may read."""
        return AccessView(self.services.owner, self.scope.graph, self.policy, self.record, self._record_look)

    @cached_property
    def tools(self) -> ToolSource:
        """The attempt's tools."""
        return self.step.make_tools(self)

    # Its life

    async def run(self, body: Callable[["Attempt"], Awaitable[Any]]) -> Ending:
        """Await `body`. Whatever it raises is this attempt's alone."""
        deadline = self.deadline
        ending = Ending("cancelled")
        with deadline.scope:
            deadline.start()
            try:
                if not deadline.scope.cancel_called:
                    ending = Ending("succeeded", await body(self))
            except BaseException as raised:
                ending = _ending_for(only_leaf(raised))
            deadline.close()
        self.is_over = True
        for side_scope in list(self._side_scopes):
            side_scope.cancel()
        if deadline.was_cancelled:
            return Ending("failed", error=self._cut_off) if self._cut_off else Ending("cancelled")
        if deadline.is_overrun or (ending.error is not None and deadline.has_stopped_it):
            message = f"no result within {span(deadline.limit or 0)}{self.overrun_advice}"
            trace = ending.error.traceback if ending.error and _shows_own_code(ending.error.traceback) else ""
            return Ending("failed", error=ErrorInfo("timeout", "Timeout", message, trace, "transient"))
        if ending.error is not None and self.services.log.store_failure:  # The store has failed, and not the agent.
            return Ending("cancelled")
        return ending

    def cancel(self, error: ErrorInfo | None = None) -> None:
        """End the attempt: as failed with `error`, or as cancelled."""
        if not self.deadline.has_fired:
            self._cut_off = error
        self.deadline.cancel()

    def is_cancelled(self) -> bool:
        """Whether the agent should stop."""
        return self.deadline.was_cancelled or self.deadline.is_overrun

    def start_aside(self, work: Callable[[], Awaitable[None]]) -> bool:
        """Start a task that is cancelled when the attempt ends. False if it has ended already."""
        if self.is_over:
            return False
        side_scope = anyio.CancelScope()
        self._side_scopes[side_scope] = None

        async def run() -> None:
            with side_scope:
                await work()
            del self._side_scopes[side_scope]

        self.services.resources.start_task(run)
        return True

    # What it is given

    @property
    def namespace(self) -> Namespace:
        """What the names in its templates mean."""
        return Namespace(
            inputs=[self.inputs, self.sources],
            settings=names.settings(self.policy, self.scope.parameters),
            feedback=self.feedback,
            given=self.scope.given,
            given_names=self.given_names,
            files=self.scope.files,
            run_id=self.services.owner.path.name,
            index=self.record.item,
            note=self.rest_on,
            warn=self.warn,
        )

    @property
    def given_names(self) -> Mapping[str, Origin]:
        """What it may have of all that its instance is given."""
        return self.scope.surroundings.given_to(self.policy)

    def read_given(self, wanted: Iterable[str]) -> dict[str, Any]:
        """Copies of the given values under these names, which it then rests on. It may block."""
        given, allowed = self.scope.given, self.given_names
        if given is None:
            return {}
        taken = [name for name in wanted if name in allowed]
        if self.cache is not None:
            self.cache.note_given(taken)
        self.rest_on(*(fact for name in taken for fact in given.facts(name)))
        return {name: given.value(name) for name in taken}

    async def fetch_given(self, wanted: Collection[str]) -> dict[str, Any]:
        """Like `read_given`, off the loop if there is much to read."""
        if self.scope.given is None or all(map(self.scope.given.is_quick, wanted)):
            return self.read_given(wanted)
        return await self.services.threads.run(self.read_given, wanted)

    def frame(self) -> None:
        """Work out the state's `inputs`, which its agent gets in place of all others, and its `files`. It blocks."""
        if self.policy.inputs is not None:
            self.inputs = Inputs(self.services.owner, EMPTY, EMPTY, self.namespace.value(self.policy.inputs))
        for source in self.policy.files or ():
            self.track(*self.namespace.paths(source))

    def track(self, paths: Iterable[object], reader: Reader) -> None:
        """Rest on these files, folders and patterns. It blocks."""
        facts: list[Fact] = []
        try:
            for path in paths:
                self.scope.files.track(path, reader._replace(note=facts.append))
        finally:
            self.rest_on(*facts)
            if self.cache is not None:
                self.cache.note(facts, is_hidden=True)

    def rest_on(self, *facts: Fact) -> None:
        """Put on record what it has seen of files, its place in the list, given values or a command's output."""
        if self.cache is not None:
            self.cache.note(facts)
        if self.record.status is None and (new := [fact for fact in facts if fact not in self.record.basis]):
            self.append(lines.RestsLine(id=self.record.execution_id, on=lines.as_seen(new)))

    def warn(self, message: str) -> None:
        """Log a warning, and show it to the user once for the run."""
        self.write_log(message, "WARNING")
        self.services.log.warn_once(message, f"{self.label}: {message}", is_about_setup=True)

    def failed_checks(self, result: Any) -> str | None:
        """Why a result fails the state's `check`, if it does. It blocks."""
        return judging.failed_checks(self.policy, result, self.namespace, self.step.is_model or self.step.runs_instance)

    @property
    def variables(self) -> Mapping[str, Any]:
        """Its item or a worker's arguments, and the state's `inputs`: all that is no dependency's result."""
        return {**self.sources.extras, **self.inputs.extras}

    def read_parameter(self, key: str) -> dict[str, Any]:
        """A copy of the parameter under its key, or nothing if it is absent. The read goes on record."""
        if key in self.given_names and key not in names.settings(self.policy, EMPTY):
            return self.read_given([key])
        seen = names.parameter_digest(self.policy, self.scope.parameters, key)
        on_record = ((fact.name, fact.value) for fact in self.record.basis if fact.kind == "parameter")
        if not self.is_over and (str(key), seen) not in on_record:
            self.append(lines.ParameterLine(id=self.record.execution_id, name=str(key), digest=seen))
        known = names.settings(self.policy, self.scope.parameters)
        return {key: thaw(known[key])} if key in known else {}

    def note_scripts(self, digests: Mapping[str, str]) -> None:
        """Put on record that these scripts do the attempt's work."""
        for path, seen in digests.items():
            if Fact("script", path, seen) not in self.record.basis:
                self.append(lines.ScriptLine(id=self.record.execution_id, path=path, digest=seen))

    def spacing(self, what: str, per_minute: float, agent: Hashable) -> Spacing:
        """The pace of `requests` or `tokens` that all attempts of an agent share, in whichever instance."""
        return self.services.resources.value((Spacing, agent, what), lambda: Spacing(per_minute))

    def _record_look(self, line: lines.BrowsedLine | lines.ReadLine | lines.MissedLine) -> None:
        if not self.is_over:
            self.append(line)
        elif isinstance(line, lines.ReadLine):
            raise AccessDenied(f"the attempt {self.record.execution_id} is over")

    @property
    def work_key(self) -> str:
        """Its part's key. Spawning failed work again is a retry, so such a worker has the key of the first."""
        part, parts = self.record.part, self.state.parts
        if self.record.role == "worker" and parts:
            work, _, repeat = part.rpartition("#")
            for number in reversed(range(int(repeat))):
                earlier = parts.workers.get(f"{work}#{number}")
                if earlier is None or earlier.error is None:
                    break
                part = f"{work}#{number}"
        return part

    def _idempotency_key(self) -> str:
        history, record = self.services.owner.history, self.record
        # Generations and not execution ids, so that an input which was only lost and made again changes nothing.
        inputs = {name: history.state_of(history.attempts[key]).generation for name, key in record.inputs.items()}
        arguments = self.step.arguments_digest(history.owners[0].signed.format)  # A run keeps the keys it began with.
        feedback = [each.message for each in self.feedback]
        within = history.nonce if self.scope.given is None else self.scope.given.idempotency_key
        return digest([within, record.state, self.work_key, self.state.generation, inputs, arguments, feedback])

    # What it leaves

    def append(self, line: lines.Line) -> None:
        """Journal a line about this attempt, from any thread."""
        self.services.log.guarded(self.services.owner.append, line)

    def write_log(self, message: str, level: str = "INFO") -> None:
        """Add to the attempt's log, from any thread."""
        self.services.log.guarded(self.log.write, message, level)

    def emit(self, kind: str, details: dict[str, Any]) -> None:
        """Publish an event about this attempt."""
        self.services.emit(kind, self.state_name, self.record.execution_id, details)


def _shows_own_code(traceback: str) -> bool:
    """Whether a traceback has a frame of the user's. Where a command or a request was awaited tells nothing."""
    return any(
        not places.is_installed(path) for path in re.findall(r'^[ |]+File "(.*)", line \d+', traceback, re.MULTILINE)
    )


def _ending_for(raised: BaseException) -> Ending:
    if isinstance(raised, Reused):
        return Ending("succeeded", raised.result)
    if isinstance(raised, Parked):
        return Ending("cancelled", parked=raised.end)
    if isinstance(raised, BudgetSpent):
        return Ending("cancelled", pause=str(raised))
    if isinstance(raised, AttemptFailed):
        return Ending("failed", None, raised.error, raised.retryable, raised.rejected, raised.halts_list)
    return Ending("failed", error=describe(raised))
