"""A workflow's definitions, in the form in which the plan compares them with what is on record."""

from collections import ChainMap
from collections.abc import Collection, Mapping
from itertools import chain

from tricobbler._base.basis import Fact, Fingerprint, Symbols
from tricobbler._code.scripts import Scripts
from tricobbler._manifest import names, run_inputs
from tricobbler._runtime.files import Files
from tricobbler._scheduler.steps import Step
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import Ownership


class WorkflowDefinitions:
    """`staleness.Definitions` for a workflow. `last_owner` is the one before this start or resume."""

    def __init__(self, workflow: Workflow, run: RunFolder, last_owner: Ownership | None) -> None:
        history = run.history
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

    def file(self, fact: Fact) -> str | None:
        return self.files.value_now(fact)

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
