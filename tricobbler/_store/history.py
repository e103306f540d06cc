"""What a journal says, folded line by line. The owner and every reader use this one fold, so they agree."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any, assert_never

import attrs

from tricobbler._base.basis import Basis, Fact, Fingerprint
from tricobbler._base.ledger import Part, Sources, StateOutcome, skip_basis, turn_basis
from tricobbler._base.plain import EMPTY
from tricobbler._base.records import FORMAT, AttemptRecord, RunStatus, StateRecord, Tokens
from tricobbler._store import lines, resting
from tricobbler._store.journal import UnfitLine
from tricobbler._store.lines import EndLine, Line, OwnerLine, StateEntry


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
        self.outline: dict[str, StateEntry] = {}
        """The current manifest's states, in plan order."""
        self.symbols: dict[str, Mapping[str, str]] = {}
        self.scripts: set[str] = set()
        """The path of every script that an attempt has run."""
        self.files: set[tuple[str, str]] = set()
        """The kind and the name of every fact about files."""
        self.states: dict[str, StateRecord] = {}
        self.attempts: dict[str, AttemptRecord] = {}
        self.committed: list[AttemptRecord] = []
        self.status: RunStatus | None = None
        self.reason: str | None = None
        self.tokens = Tokens()
        self.budget_spent = 0
        """Reported tokens, plus an estimate for each reply that reported none."""
        self.dollars_spent = 0.0
        """The same in money."""
        self._handles: dict[str, list[str]] = {}
        self._part_bases: dict[Basis, Basis] = {}

    def apply(self, line: Line) -> None:
        """Take one more line into account."""
        match line:
            case lines.StartLine():
                self._on_start(line)
            case lines.FinishLine():
                self._on_finish(line)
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
                self._on_settle(line)
            case lines.ResetLine():
                self._on_reset(line)
            case lines.ItemsLine():
                self._on_items(line)
            case lines.AskLine():
                self._on_ask(line)
            case lines.OwnerLine():
                self._on_owner(line)
            case lines.EndLine():
                self._on_end(line)
            case lines.RunLine():
                self._on_run(line)
            case _:
                assert_never(line)

    def sources(self, name: str) -> Sources:
        """The states whose outcomes `name` is given."""
        entry = self.outline.get(name)
        return Sources(entry.needs, self._handles.get(name, ()), entry.choices) if entry else Sources()

    def states_to_redo(self) -> list[str]:
        """The states that are not idempotent, and that a resume must be told about before it runs anything."""
        ended = self.owners[-1].ended if self.owners else None
        if ended is not None and ended.redo:
            return ended.redo
        handled = {name for names in self._handles.values() for name in names if self.states[name].status == "failed"}
        once_only = (self.states[name] for name, entry in self.outline.items() if entry.once and name not in handled)
        return [state.name for state in once_only if state.status != "succeeded" and state.was_cut_off]

    def _state(self, name: str) -> StateRecord:
        if name not in self.states:
            raise UnfitLine(name)
        return self.states[name]

    def _attempt(self, execution_id: str) -> AttemptRecord:
        if execution_id not in self.attempts:
            raise UnfitLine(execution_id)
        return self.attempts[execution_id]

    # The run

    def _on_run(self, line: lines.RunLine) -> None:
        self.created = line.time
        self.nonce = line.nonce

    def _on_owner(self, line: OwnerLine) -> None:
        if line.states is not None:
            self._take_outline(line.states)
        self.owners.append(Ownership(line))
        self.epoch = line.epoch
        self.format = line.format
        self.workflow = line.workflow
        self.parameters = line.parameters
        self.symbols.update(line.symbols)
        self.status = self.reason = None
        self._nothing_runs()

    def _take_outline(self, entries: list[StateEntry]) -> None:
        outline = {entry.name: entry for entry in entries}
        if not all(need in outline for entry in entries for need in chain(entry.needs, *entry.choices)):
            raise UnfitLine("needs")
        self.outline = outline
        self._handles = {}
        earlier = set()
        for entry in entries:
            earlier.add(entry.name)
            if entry.name not in self.states:
                self.states[entry.name] = StateRecord(entry.name)
            # A target that comes later is a handler. One that comes earlier is repaired from.
            if entry.on_failure is not None and entry.on_failure not in earlier:
                self._handles.setdefault(entry.on_failure, []).append(entry.name)

    def _on_end(self, line: EndLine) -> None:
        if not self.owners:
            raise UnfitLine("end")
        self.owners[-1].ended = line
        self.status = line.status
        self.reason = line.reason
        self._nothing_runs()

    def _nothing_runs(self) -> None:
        for state in self.states.values():
            if state.status == "running":
                state.status = "pending"

    # Attempts

    def _on_start(self, line: lines.StartLine) -> None:
        state = self._state(line.state)
        if line.id in self.attempts:
            raise UnfitLine(line.id)
        if line.parent is not None:
            self._attempt(line.parent)
        inputs = line.inputs or EMPTY
        handed = [self._attempt(execution_id).state for execution_id in inputs.values()]
        fingerprint = Fingerprint.of(self.format, line.fingerprint)
        if line.part:
            basis = resting.by_starting_part(line, fingerprint, handed, self.sources(state.name), self.states)
            basis = self._part_bases.setdefault(basis, basis)  # A million items then share one.
        else:
            basis = turn_basis(self.states, self.sources(state.name), fingerprint)
        attempt = self.attempts[line.id] = AttemptRecord(
            execution_id=line.id,
            state=state.name,
            attempt=line.attempt,
            role=line.role,
            part=line.part,
            item=line.item,
            parent=line.parent,
            agent_id=line.agent,
            epoch=self.epoch,
            started=line.time,
            inputs=inputs,
            fingerprint=line.fingerprint,
            basis=basis,
        )
        state.attempts.append(attempt)
        if line.role == "worker":
            return
        state.status, state.basis = "running", basis
        state.reason = state.last_failure = None
        if self.format == 1 and state.parts is not None:  # It did not record which conversation went on.
            self._rest_on_workers(attempt, state.parts.admitted.get(line.part, ()))

    def _rest_on(self, attempt: AttemptRecord, *facts: Fact) -> None:
        basis = attempt.basis.union(facts)
        attempt.basis = self._part_bases.setdefault(basis, basis) if attempt.part else basis

    def _on_browsed(self, line: lines.BrowsedLine) -> None:
        self._rest_on(self._attempt(line.id), Fact("access", "", "logs"))

    def _on_read(self, line: lines.ReadLine) -> None:
        attempt, source = self._attempt(line.id), self._attempt(line.read)
        attempt.read += (source.execution_id,)
        if source.state != attempt.state:
            self._rest_on(attempt, *resting.by_reading(self.states[source.state]))

    def _on_missed(self, line: lines.MissedLine) -> None:
        self._rest_on(self._attempt(line.id), *resting.by_missing(line.states))

    def _on_parameter(self, line: lines.ParameterLine) -> None:
        self._rest_on_parameter(self._attempt(line.id), line.name, line.digest)

    def _rest_on_parameter(self, attempt: AttemptRecord, name: str, digest: str) -> None:
        self._rest_on(attempt, Fact("parameter", name, digest, attempt.worker))

    def _on_script(self, line: lines.ScriptLine) -> None:
        self._rest_on(self._attempt(line.id), Fact("script", line.path, line.digest))
        self.scripts.add(line.path)

    def _facts(self, seen: list[lines.Seen]) -> list[Fact]:
        self.files.update((each.kind, each.name) for each in seen if each.kind in ("file", "listing"))
        return [Fact(each.kind, each.name, each.value) for each in seen]

    def _on_rests(self, line: lines.RestsLine) -> None:
        self._rest_on(self._attempt(line.id), *self._facts(line.on))

    def _on_decided(self, line: lines.DecidedLine) -> None:
        self._state(line.state).deciding = frozenset(self._facts(line.on))

    def _on_fallback(self, line: lines.FallbackLine) -> None:
        attempt = self._attempt(line.id)
        self._rest_on(attempt, Fact("fallback", "", line.digest, attempt.worker))

    def _on_continues(self, line: lines.ContinuesLine) -> None:
        attempt, earlier = self._attempt(line.id), self._attempt(line.earlier)
        attempt.read = tuple(dict.fromkeys((*attempt.read, *earlier.read)))
        self._rest_on(attempt, *resting.by_continuing(earlier.basis, self.states))

    def _on_usage(self, line: lines.UsageLine) -> None:
        attempt = self._attempt(line.id)
        used = Tokens(requests=1, unreported=1)
        if line.prompt is not None:
            priced = 0 if line.cost is None else 1
            used = Tokens(line.prompt, line.completion, 1, 0, line.cached, line.reasoning, line.cost or 0, priced)
        for account in (attempt, self.states[attempt.state], self):
            account.tokens = account.tokens.plus(used)
        self.budget_spent += used.prompt + used.completion + line.estimate
        self.dollars_spent += line.cost or 0

    def _on_batch(self, line: lines.BatchLine) -> None:
        supervisor = self._attempt(line.id)
        self.states[supervisor.state].own_parts().admit(supervisor.part, line.tickets)
        self._rest_on_workers(supervisor, line.tickets)

    def _rest_on_workers(self, supervisor: AttemptRecord, tickets: Iterable[str]) -> None:
        workers = self.states[supervisor.state].own_parts().workers
        for ticket in tickets:
            if ticket in workers:
                self._rest_on(supervisor, *workers[ticket].basis)

    def _on_finish(self, line: lines.FinishLine) -> None:
        attempt = self._attempt(line.id)
        if attempt.epoch != self.epoch or attempt.status is not None:
            return  # A late result from an earlier owner.
        attempt.status = line.status
        attempt.error = line.error
        attempt.duration = line.duration
        attempt.checksum = line.sha256
        attempt.size = line.size
        attempt.pickle_size = line.pickle_size
        attempt.modules = None if self.format == 1 else line.modules or EMPTY
        if line.parameters is not None:
            for name, digest in line.parameters.items():
                self._rest_on_parameter(attempt, name, digest)
        self.committed.append(attempt)
        if line.status == "cancelled":
            return
        state = self.states[attempt.state]
        if attempt.parent is not None:
            self._worker_ended(state, attempt, self.attempts[attempt.parent])
            return
        if attempt.part:
            state.own_parts().items[attempt.part] = Part(line.id, line.error, attempt.basis)
        elif line.status == "succeeded":  # The commit itself settles the state, so no crash can come between the two.
            state.settle(StateOutcome("succeeded", line.id), attempt.basis)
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
            self._rest_on(supervisor, *worker.basis)

    # States

    def _on_settle(self, line: lines.SettleLine) -> None:
        state = self._state(line.state)
        if (line.status == "succeeded") != (state.result is not None):
            raise UnfitLine(line.state)
        if line.by is not None:
            self._state(line.by)
        state.status, state.reason = line.status, line.reason
        if line.status == "cancelled":
            return
        outcome = StateOutcome(line.status, state.result_id, line.reason, line.error, line.cause, line.by)
        sources, fingerprint = self.sources(state.name), Fingerprint.of(self.format, line.fingerprint)
        if line.status == "skipped":
            basis = skip_basis(self.states, sources, fingerprint, outcome)
        elif line.status == "failed" and state.last_failure is None:  # Its items failed, and no attempt of its own.
            basis = turn_basis(self.states, sources, fingerprint)
        else:
            basis = state.basis
        state.settle(outcome, basis)
        state.last_failure = None

    def _on_reset(self, line: lines.ResetLine) -> None:
        for name in (*line.states, *line.dropped, *line.feedback, *line.void_answers):
            self._state(name)
        same_work = set(line.same_work)
        void_answers = line.void_answers
        if self.format == 1:  # It left this to be worked out.
            void_answers = [
                name for name in line.states if name not in same_work and self.states[name].asked is not None
            ]
        for name in void_answers:
            self.states[name].question += 1
            self.states[name].asked = None
        for name, keys in line.dropped.items():
            self.states[name].own_parts().drop(keys)
        for name in line.states:
            state = self.states[name]
            if state.status == "succeeded" and name not in same_work:
                state.generation += 1
            state.withdraw()
            state.status = "pending"
            state.withdrawn_attempts = len(state.attempts)
            state.reason = state.result = state.last_failure = None
        for name, feedback in line.feedback.items():
            self.states[name].feedback = tuple(feedback)

    def _on_items(self, line: lines.ItemsLine) -> None:
        state = self._state(line.state)
        state.items = line.count
        state.own_parts().open_list(line.stale, line.unlisted)

    def _on_ask(self, line: lines.AskLine) -> None:
        state = self._state(line.state)
        state.status, state.reason = "waiting", None
        state.basis = turn_basis(self.states, self.sources(state.name), Fingerprint.of(self.format, line.fingerprint))
        state.basis |= state.deciding
        if state.asked is None:
            state.asked = line.time
