"""What a journal says, folded line by line. The owner and every reader use this one fold, so they agree."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, assert_never

import attrs

from tricobbler._base.basis import Fact
from tricobbler._base.inner_names import every_state
from tricobbler._base.ledger import Part, StateOutcome
from tricobbler._base.outline import Outline, StateEntry
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import FORMAT, AttemptRecord, InstanceRecord, RunStatus, StateRecord
from tricobbler._store import lines, resting, state_changes
from tricobbler._store.journal import UnfitLine
from tricobbler._store.lines import EndLine, Line, OwnerLine
from tricobbler._store.spending import Savings, Spending
from tricobbler._store.state_changes import state_in


@attrs.define
class Ownership:
    """The start or one resume, and how it ended if it has."""

    signed: OwnerLine
    ended: EndLine | None = None


class History:
    """A run as of the last line applied. A line that does not fit raises UnfitLine, and changes nothing."""

    def __init__(self) -> None:
        self.created = 0.0
        self.nonce = ""
        self.owners: list[Ownership] = []
        self.epoch = 0
        self.format = FORMAT
        """The format of the present owner's lines."""
        self.workflow = ""
        self.parameters: Mapping[str, Any] = EMPTY
        """The parameters that were given to the run, over the manifest's."""
        self.top = InstanceRecord(0)
        self.states = self.top.states
        self.instances = [self.top]
        """By number."""
        self.bodies: list[Outline] = []
        self.symbols: dict[str, Mapping[str, str]] = {}
        self.scripts: set[str] = set()
        """The path of every script that an attempt has run."""
        self.files: set[tuple[str, str]] = set()
        """The kind and the name of every fact about files."""
        self.attempts: dict[str, AttemptRecord] = {}
        self.committed: list[AttemptRecord] = []
        self.status: RunStatus | None = None
        self.reason: str | None = None
        self.spent = Spending()
        self.forked_from: str | None = None
        self.takers: dict[str, AttemptRecord] = {}
        """For each cache entry that was used, by its execution id, the last attempt to take it."""
        self.saved = Savings()
        self._bases = resting.Bases()

    @property
    def outline(self) -> Outline:
        """The current manifest's states, in plan order."""
        return self.top.outline

    def state_of(self, attempt: AttemptRecord) -> StateRecord:
        """The state that an attempt belongs to."""
        return self.instances[attempt.instance].states[attempt.state]

    def name_of(self, attempt: AttemptRecord) -> str:
        """That state, as the whole run names it."""
        return self.instances[attempt.instance].name_of(attempt.state)

    def has_outline(self, line: OwnerLine) -> bool:
        """Whether the states in a line are the ones on record."""
        bodies = [list(body.values()) for body in self.bodies]
        return line.states == list(self.outline.values()) and line.bodies == bodies

    def apply(self, line: Line) -> None:
        """Take one more line into account."""
        match line:
            case lines.StartLine():
                self._on_start(line)
            case lines.FinishLine():
                self._on_finish(line)
            case lines.EnterLine():
                self._on_enter(line)
            case lines.UsageLine():
                self._on_usage(line)
            case lines.ReadLine():
                self._on_read(line)
            case lines.MissedLine():
                self._on_missed(line)
            case lines.BrowsedLine():
                self._on_browsed(line)
            case lines.ParameterLine():
                self._on_parameter(line)
            case lines.ScriptLine():
                self._on_script(line)
            case lines.RestsLine():
                self._on_rests(line)
            case lines.DecidedLine():
                self._on_decided(line)
            case lines.FallbackLine():
                self._on_fallback(line)
            case lines.ContinuesLine():
                self._on_continues(line)
            case lines.BatchLine():
                self._on_batch(line)
            case lines.SettleLine():
                state_changes.on_settle(self._instance(line.instance), line, self.format)
            case lines.ResetLine():
                state_changes.on_reset(self._instance(line.instance), line, self.format)
            case lines.ItemsLine():
                state_changes.on_items(self._instance(line.instance), line)
            case lines.AskLine():
                state_changes.on_ask(self._instance(line.instance), line, self.format)
            case lines.CachedLine():
                self._on_cached(line)
            case lines.SetLine():
                state_changes.on_set(self._instance(line.instance), line)
            case lines.ForkLine():
                self._on_fork(line)
            case lines.ParkLine():
                state_changes.on_park(self._instance(line.instance), line)
            case lines.OwnerLine():
                self._on_owner(line)
            case lines.EndLine():
                self._on_end(line)
            case lines.RunLine():
                self._on_run(line)
            case _:
                assert_never(line)

    def states_to_redo(self) -> list[str]:
        """The states that are not idempotent, and that a resume must be told about before it runs anything."""
        ended = self.owners[-1].ended if self.owners else None
        if ended is not None and ended.redo:
            return ended.redo
        unsure = []
        for instance, state in every_state(self.top):
            entry = instance.outline[state.name]
            is_handled = state.status == "failed" and entry.on_failure in instance.outline.handles
            if entry.once and not is_handled and state.status != "succeeded" and state.was_cut_off:
                unsure.append(instance.name_of(state.name))
        return unsure

    def _instance(self, number: int) -> InstanceRecord:
        if number >= len(self.instances):
            raise UnfitLine(number)
        return self.instances[number]

    def _attempt(self, execution_id: str) -> AttemptRecord:
        if execution_id not in self.attempts:
            raise UnfitLine(execution_id)
        return self.attempts[execution_id]

    # The run

    def _on_run(self, line: lines.RunLine) -> None:
        self.created = line.time
        self.nonce = line.nonce

    def _on_fork(self, line: lines.ForkLine) -> None:
        outdated = [self._attempt(execution_id) for execution_id in line.outdated]
        self.created, self.nonce, self.forked_from = line.time, line.nonce, line.source
        for attempt in outdated:
            if attempt.status == "succeeded":
                state_changes.outdate(self.state_of(attempt), attempt, Fact("fork", line.source, "named"))

    def _on_owner(self, line: OwnerLine) -> None:
        if line.states is not None:
            self._take_outlines(line.states, line.bodies)
        self.owners.append(Ownership(line))
        self.epoch = line.epoch
        self.format = line.format
        self.workflow = line.workflow
        self.parameters = line.parameters
        self.symbols.update(line.symbols)
        self.status = self.reason = None
        self._nothing_runs()

    def _take_outlines(self, top: list[StateEntry], bodies: list[list[StateEntry]]) -> None:
        outlines = [Outline(entries) for entries in (top, *bodies)]
        for outline in outlines:
            if not outline.is_whole(len(bodies)):
                raise UnfitLine("states")
        self.top.follow(outlines[0])
        self.bodies = outlines[1:]
        for instance in self.instances[1:]:  # Each comes after its parent.
            instance.follow(self._outline_of(instance))

    def _outline_of(self, instance: InstanceRecord) -> Outline:
        entry = instance.parent.outline.get(instance.state) if instance.parent else None
        number = (entry.bodies or {}).get(instance.worker) if entry else None
        return Outline() if number is None else self.bodies[number]

    def _on_end(self, line: EndLine) -> None:
        if not self.owners:
            raise UnfitLine("end")
        self.owners[-1].ended = line
        self.status = line.status
        self.reason = line.reason
        self._nothing_runs()

    def _nothing_runs(self) -> None:
        for instance in self.instances:
            for state in instance.states.values():
                if state.status == "running":
                    state.status = "pending"

    # Attempts

    def _on_start(self, line: lines.StartLine) -> None:
        instance = self._instance(line.instance)
        state = state_in(instance, line.state)
        if line.id in self.attempts:
            raise UnfitLine(line.id)
        if line.parent is not None:
            self._attempt(line.parent)
        fingerprint = self._bases.fingerprint(self.format, line.fingerprint)
        handed = [self._attempt(key).state for key in line.inputs.values()] if line.inputs else []
        basis = self._bases.at_start(instance, state, line, fingerprint, handed)
        attempt = self.attempts[line.id] = AttemptRecord(
            execution_id=line.id,
            state=state.name,
            attempt=line.attempt,
            role=line.role,
            part=line.part,
            item=line.item,
            parent=line.parent,
            agent_id=line.agent and sys.intern(line.agent),
            epoch=self.epoch,
            started=line.time,
            inputs=line.inputs or EMPTY,
            basis=basis,
            fingerprint=fingerprint,
            instance=instance.number,
            within=instance.attempt.execution_id if instance.attempt else None,
            round=line.round,
        )
        state.attempts.append(attempt)
        if line.role == "worker":
            state.worker_places = state.worker_places or {}
            state.worker_places.setdefault(line.part, len(state.worker_places))
            return
        state.status, state.basis = "running", basis
        state.reason = state.last_failure = None
        if self.format == 1 and state.parts is not None:  # It did not record which conversation went on.
            self._rest_on_workers(attempt, state.parts.admitted.get(line.part, ()))

    def _on_enter(self, line: lines.EnterLine) -> None:
        attempt = self._attempt(line.id)
        state = self.state_of(attempt)
        known = state.instances or {}
        instance = known.get(line.key)
        if line.instance != (instance.number if instance else len(self.instances)):
            raise UnfitLine(line.id)
        if instance is None:
            place = (state.worker_places or {}).get(line.key) if attempt.worker else attempt.item
            parent = self.instances[attempt.instance]
            instance = InstanceRecord(line.instance, parent, state.name, line.key, attempt.worker, place, attempt.round)
            instance.follow(self._outline_of(instance))
            self.instances.append(instance)
            known[line.key] = instance
            state.instances = known
        if attempt.item is not None:
            instance.place = attempt.item
        instance.attempt, instance.is_current, instance.is_void = attempt, True, False
        attempt.opens = instance.number

    def _on_browsed(self, line: lines.BrowsedLine) -> None:
        self._bases.extend(self._attempt(line.id), Fact("access", "", "logs"))

    def _on_read(self, line: lines.ReadLine) -> None:
        attempt, source = self._attempt(line.id), self._attempt(line.read)
        attempt.read += (source.execution_id,)
        if source.state != attempt.state:
            self._bases.extend(attempt, *resting.by_reading(self.state_of(source)))

    def _on_missed(self, line: lines.MissedLine) -> None:
        self._bases.extend(self._attempt(line.id), *resting.by_missing(line.states))

    def _on_parameter(self, line: lines.ParameterLine) -> None:
        attempt = self._attempt(line.id)
        self._bases.extend(attempt, Fact("parameter", line.name, line.digest, attempt.worker))

    def _on_script(self, line: lines.ScriptLine) -> None:
        self._bases.extend(self._attempt(line.id), Fact("script", line.path, line.digest))
        self.scripts.add(line.path)

    def _facts(self, seen: list[lines.Seen]) -> list[Fact]:
        self.files.update((each.kind, each.name) for each in seen if each.kind in ("file", "listing"))
        return [Fact(each.kind, each.name, each.value) for each in seen]

    def _on_rests(self, line: lines.RestsLine) -> None:
        self._bases.extend(self._attempt(line.id), *self._facts(line.on))

    def _on_decided(self, line: lines.DecidedLine) -> None:
        state_in(self._instance(line.instance), line.state).deciding = frozenset(self._facts(line.on))

    def _on_fallback(self, line: lines.FallbackLine) -> None:
        attempt = self._attempt(line.id)
        self._bases.extend(attempt, Fact("fallback", "", line.digest, attempt.worker))

    def _on_continues(self, line: lines.ContinuesLine) -> None:
        attempt, earlier = self._attempt(line.id), self._attempt(line.earlier)
        attempt.read = tuple(dict.fromkeys((*attempt.read, *earlier.read)))
        self._bases.extend(attempt, *resting.by_continuing(earlier.basis, self.instances[attempt.instance].states))

    def _on_usage(self, line: lines.UsageLine) -> None:
        attempt = self._attempt(line.id)
        used = self.spent.add(line)
        attempt.tokens = attempt.tokens.plus(used)
        for state in self._states_round(attempt):
            state.tokens = state.tokens.plus(used)

    def _states_round(self, attempt: AttemptRecord) -> Iterator[StateRecord]:
        """Its own state, and each that encloses that."""
        instance = self.instances[attempt.instance]
        yield instance.states[attempt.state]
        while instance.parent is not None:
            yield instance.parent.states[instance.state]
            instance = instance.parent

    def _on_cached(self, line: lines.CachedLine) -> None:
        attempt = self.takers[line.origin] = self._attempt(line.id)
        attempt.cached_from = f"{line.run}/{line.origin}"
        facts = [Fact(*fields) for fields in line.on]
        for name, facets in line.workers.items():
            facts.append(Fact("definition", "worker", self._bases.fingerprint(self.format, facets), name))
        if facts:
            self._bases.extend(attempt, *facts)
            self.scripts.update(fact.name for fact in facts if fact.kind == "script")
        self.saved.add(line)
        for state in self._states_round(attempt):
            state.cached += 1

    def _on_batch(self, line: lines.BatchLine) -> None:
        supervisor = self._attempt(line.id)
        self.state_of(supervisor).own_parts().admit(supervisor.part, line.tickets)
        self._rest_on_workers(supervisor, line.tickets)

    def _rest_on_workers(self, supervisor: AttemptRecord, tickets: Iterable[str]) -> None:
        workers = self.state_of(supervisor).own_parts().workers
        for ticket in tickets:
            if ticket in workers:
                self._bases.extend(supervisor, *workers[ticket].basis)

    def _on_finish(self, line: lines.FinishLine) -> None:
        attempt = self._attempt(line.id)
        if attempt.epoch != self.epoch or attempt.status is not None:
            return  # A late result from an earlier owner.
        attempt.status = line.status
        attempt.error = line.error
        attempt.seal(line.duration, line.size, line.pickle_size, line.sha256, line.parked, line.is_in_items)
        attempt.modules = None if self.format == 1 else line.modules or EMPTY
        for name, digest in (line.parameters or EMPTY).items():
            self._bases.extend(attempt, Fact("parameter", name, digest, attempt.worker))
        if attempt.opens is not None:
            inner = self.instances[attempt.opens]
            attempt.basis |= {Fact("instance", inner.key, str(inner.revision), inner.worker)}
        self.committed.append(attempt)
        if line.status == "cancelled":
            return
        state = self.state_of(attempt)
        if attempt.parent is not None:
            self._worker_ended(state, attempt, self.attempts[attempt.parent])
            return
        if attempt.role == "set" and line.status == "succeeded" and state.set_files:
            state.set_files.pop(attempt.part, None)
        if attempt.round is not None:
            state.own_parts().rounds[attempt.part] = Part(attempt.execution_id, line.error, attempt.basis)
            if attempt.role == "answer":
                state_changes.next_question(state)
        elif attempt.part:
            state.own_parts().items[attempt.part] = Part(attempt.execution_id, line.error, attempt.basis)
        elif line.status == "succeeded":  # The commit itself settles the state, so no crash can come between the two.
            state_changes.take_outcome(state, StateOutcome("succeeded", attempt.execution_id), attempt.basis)
            state.status, state.result = "succeeded", attempt
        else:
            state.last_failure, state.basis = line.error, attempt.basis
        if state.parts is not None:
            state.parts.release(attempt.part)

    def _worker_ended(self, state: StateRecord, worker: AttemptRecord, supervisor: AttemptRecord) -> None:
        state.own_parts().keep_worker(
            worker.part, Part(worker.execution_id, worker.error, worker.basis), supervisor.part
        )
        if supervisor.status is None:
            self._bases.extend(supervisor, *worker.basis)
