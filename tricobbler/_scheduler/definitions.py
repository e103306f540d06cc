"""A workflow's definitions, in the form in which the plan compares them with what is on record."""

from collections import ChainMap
from collections.abc import Collection, Mapping
from itertools import chain

from tricobbler._base.basis import Fact, Fingerprint, Symbols
from tricobbler._base.plain import digest
from tricobbler._base.values import Feedback
from tricobbler._code.scripts import Scripts
from tricobbler._manifest import names, run_inputs
from tricobbler._runtime.files import Files
from tricobbler._runtime.view import with_output
from tricobbler._scheduler.steps import Step
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import Ownership


class WorkflowDefinitions:
    """`staleness.Definitions` for a workflow. `last_owner` is the one before this start or resume."""

    def __init__(self, workflow: Workflow, run: RunFolder, last_owner: Ownership | None) -> None:
        self._run = run
        history = self._history = run.history
        self._timed = "", 0
        """The state, and the number of attempts in the run, for which the next two were worked out."""
        self._seen_at: dict[Fact, float] = {}
        self._overtaken_at = 0.0
        opened = run_inputs.paths_in(workflow.manifest.master, workflow.parameters).values()
        left = last_owner.ended.files if last_owner and last_owner.ended else {}
        self.files = Files(workflow.folder, run.path, chain(*opened), workflow.files_of_variables, left)
        self.script_files = Scripts(workflow.folder)
        self._workflow = workflow
        self._symbols = ChainMap(workflow.symbols, history.symbols)
        for path in history.scripts:
            self.script_files.look_at(path)

    @property
    def symbols(self) -> Symbols:
        return self._symbols

    @property
    def scripts(self) -> Mapping[str, str | None]:
        return self.script_files.digests

    def file(self, state: str, fact: Fact) -> str | None:
        now = self.files.value_now(fact)
        # What the run later writes in its own folder is no edit, unless it may come from a state before the reader.
        if now != fact.value and self.files.is_the_runs_own_doing(fact) and not self._is_overtaken(state, fact):
            return str(fact.value)
        return now

    def _is_overtaken(self, state: str, fact: Fact) -> bool:
        """Whether a state that precedes this one has run since this one saw `fact`."""
        states = self._history.states
        if self._timed != (state, len(self._history.attempts)):
            self._timed = state, len(self._history.attempts)
            self._seen_at = {each: attempt.started for attempt in states[state].attempts for each in attempt.basis}
            before = (states[name].attempts for name in self._workflow.graph.predecessors(state) if name in states)
            self._overtaken_at = max((attempts[-1].started for attempts in before if attempts), default=0)
        last = states[state].attempts[-1].started if states[state].attempts else 0  # For what its `when` read.
        return self._overtaken_at > self._seen_at.get(fact, last)

    def output(self, handler: str, failed: str, message: str) -> str:
        policy = self._workflow.steps[handler].policy
        return digest(with_output(self._run, policy, Feedback(failed, message)).output)

    def fallback(self, state: str, worker: str) -> str | None:
        step = self._step(state, worker)
        return step.task.fallback_digest if step and step.task else None

    def _step(self, state: str, worker: str) -> Step | None:
        return self._workflow.workers.get((state, worker)) if worker else self._workflow.steps[state]

    def fingerprint(self, state: str, subject: str, worker: str, format: int) -> Fingerprint | None:
        step = self._step(state, worker)
        return None if step is None else Fingerprint.of(format, step.facets(subject, format))

    def parameter(self, state: str, worker: str, key: str) -> str | None:
        step = self._step(state, worker)
        return None if step is None else names.parameter_digest(step.policy, self._workflow.parameters, key)

    def list_only(self, state: str) -> Collection[str]:
        step = self._workflow.steps[state]
        sources = step.policy.depends_on
        handed = {each for name, source in sources.items() if name not in step.withheld for each in source.states}
        return set(self._workflow.graph.needs[state]) - handed
