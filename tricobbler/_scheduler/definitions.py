"""A workflow's definitions, in the form in which the plan compares them with what is on record."""

from collections import ChainMap
from collections.abc import Collection, Mapping
from itertools import chain

import attrs

from tricobbler._base.basis import Fact, Fingerprint, Symbols
from tricobbler._base.plain import digest
from tricobbler._base.records import InstanceRecord
from tricobbler._base.values import Feedback
from tricobbler._code.scripts import Scripts
from tricobbler._manifest import names, run_inputs
from tricobbler._manifest.graph import Graph
from tricobbler._runtime.files import Files
from tricobbler._runtime.given import Given
from tricobbler._runtime.services import Home
from tricobbler._runtime.view import with_output
from tricobbler._scheduler.crew import Crew
from tricobbler._scheduler.steps import Body, Nesting
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import Ownership


class Homes:
    """Each manifest's `Home` in one start or resume. `last_owner` is the one before this."""

    def __init__(self, workflow: Workflow, run: RunFolder, last_owner: Ownership | None) -> None:
        self.run = run
        self.symbols = ChainMap(workflow.symbols, run.history.symbols)
        opened = run_inputs.paths_in(workflow.manifest.master, workflow.parameters).values()
        left = last_owner.ended.files if last_owner and last_owner.ended else {}
        self._files = Files(workflow.folder, run.path, chain(*opened), workflow.files_of_variables, left)
        self._own = workflow.top.crew
        self._homes: dict[Crew, Home] = {}

    def of(self, body: Body) -> Home:
        """The home of the manifest that a body is in."""
        crew = body.crew
        if crew not in self._homes:
            scripts = Scripts(crew.folder)
            for path in self.run.history.scripts:
                scripts.look_at(path)
            self._homes[crew] = Home(
                name="" if crew is self._own else crew.manifest.master.name,
                folder=crew.folder,
                parameters=body.run_parameters,
                mcp_servers=crew.manifest.mcp_servers,
                scripts=scripts,
                files=self._files if crew is self._own else self._files.of_workflow(crew.folder),
            )
        return self._homes[crew]


@attrs.define(eq=False)
class BodyDefinitions:
    """`staleness.Definitions` for the top level or one instance. Once entered, it knows what it is `handed`."""

    homes: Homes
    body: Body
    record: InstanceRecord
    enclosing: "BodyDefinitions | None" = None
    handed: Given | None = None

    @property
    def graph(self) -> Graph:
        return self.body.graph

    @property
    def home(self) -> Home:
        """That of the manifest that it is in."""
        return self.homes.of(self.body)

    @property
    def symbols(self) -> Symbols:
        return self.homes.symbols

    @property
    def scripts(self) -> Mapping[str, str | None]:
        return self.home.scripts.digests

    @property
    def attempt_count(self) -> int:
        return len(self.homes.run.history.attempts)

    def file(self, fact: Fact) -> str | None:
        return self.home.files.value_now(fact)

    def is_the_runs_own_doing(self, fact: Fact) -> bool:
        return self.home.files.is_the_runs_own_doing(fact)

    def given(self, fact: Fact) -> str | None:
        if self.handed is None:
            return str(fact.value)
        return next((str(each.value) for each in self.handed.facts(fact.name) if each.kind == fact.kind), None)

    def _nesting(self, instance: InstanceRecord) -> Nesting | None:
        step = self.body.step(instance.state, instance.worker)
        return step.nesting if step else None

    def inside(self, instance: InstanceRecord) -> "BodyDefinitions | None":
        nesting = self._nesting(instance)
        return None if nesting is None else BodyDefinitions(self.homes, nesting.body, instance, self)

    def behind(self, instance: InstanceRecord) -> Mapping[str, Collection[str]]:
        nesting = self._nesting(instance)
        return nesting.behind if nesting else {}

    def ordering(self, instance: InstanceRecord) -> Collection[str]:
        nesting = self._nesting(instance)
        return nesting.ordering if nesting else ()

    def output(self, handler: str, failed: str, message: str) -> str:
        policy = self.body.steps[handler].policy
        return digest(with_output(self.homes.run, self.record, policy, Feedback(failed, message)).output)

    def fallback(self, state: str, worker: str) -> str | None:
        step = self.body.step(state, worker)
        return step.task.fallback_digest if step and step.task else None

    def fingerprint(self, state: str, subject: str, worker: str, format: int) -> Fingerprint | None:
        step = self.body.step(state, worker)
        return None if step is None else step.as_recorded(subject, format)

    def parameter(self, state: str, worker: str, key: str) -> str | None:
        step = self.body.step(state, worker)
        return None if step is None else names.parameter_digest(step.policy, self.body.parameters, key)

    def list_only(self, state: str) -> Collection[str]:
        step = self.body.steps[state]
        sources = step.policy.depends_on
        handed = {each for name, source in sources.items() if name not in step.withheld for each in source.states}
        return set(self.graph.needs[state]) - handed


def top_definitions(workflow: Workflow, run: RunFolder, last_owner: Ownership | None) -> BodyDefinitions:
    """Those of the top level."""
    return BodyDefinitions(Homes(workflow, run, last_owner), workflow.top, run.history.top)
