"""`Workflow`: a manifest and the files that it uses, joined to their agents and checked, before anything starts."""

import copy
import os
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tricobbler._agents.base import BaseAgent, Nested
from tricobbler._base import limits
from tricobbler._base.errors import ManifestError
from tricobbler._base.plain import EMPTY
from tricobbler._base.secrets import Secrets
from tricobbler._code import loading, namesakes
from tricobbler._manifest import files_used, run_inputs, variables
from tricobbler._manifest.levels import Origin, Surroundings
from tricobbler._manifest.manifest import Manifest, folder_of, problems_of, read_beside, source_of, top_of
from tricobbler._manifest.problems import Where
from tricobbler._scheduler.crew import Crew, Functions
from tricobbler._scheduler.preparing import Demands, prepare_body
from tricobbler._scheduler.steps import Body


class Workflow:
    """Raises one ManifestError for everything that is missing or does not fit, in whichever file."""

    def __init__(
        self,
        manifest: Manifest,
        agents: Mapping[str, BaseAgent],
        tools: Functions,
        overrides: Mapping[str, Any],
        secrets: Secrets,
        files_of_variables: Sequence[Path],
        may_lack_inputs: bool = False,
        is_offline: bool = False,
    ) -> None:
        self.files_of_variables = files_of_variables
        self.manifest = manifest
        self.execution = manifest.execution
        self.folder = folder_of(manifest)
        self.overrides = overrides
        self.parameters = run_inputs.defaults(manifest.master, self.folder) | dict(overrides)
        self.secrets = secrets
        self.demands = Demands()
        self.is_offline = is_offline
        self._tools = tools
        self._files: dict[Hashable, Body | None] = {}
        """The top level of each other file. It is made once, so that its agents' limits hold over all its uses."""
        self._under_way = {_identity(manifest, agents): manifest}
        self._unread = self._input_problems(may_lack_inputs)
        self._crews = [Crew(manifest, agents, tools, self.parameters, secrets, is_offline)]
        self.top = prepare_body(self, self._crews[0], top_of(manifest), Surroundings(), self.parameters)
        self.symbols = {key: names for crew in self._crews for key, names in crew.symbols.items()}
        """The names inside each digest of code in a fingerprint."""
        self.warnings = dict.fromkeys(warning for crew in self._crews for warning in crew.warnings())
        self._check_the_whole()
        self.secrets_of_settings = copy.copy(secrets)
        """Without the parameters' secrets. Parameters are stored as they are, or the run could not be resumed."""
        secrets.add_parameters(self.parameters)

    def _input_problems(self, may_lack_inputs: bool) -> list[str]:
        """A validation needs no value for a required input, but one that is given must fit."""
        master, problems = self.manifest.master, problems_of(self.manifest)
        lacking = master.inputs.keys() - self.parameters.keys()
        for where, message in run_inputs.value_mistakes(master, self.parameters, lacking if may_lack_inputs else ()):
            problems.add(where, message)
        self.parameters |= {name: run_inputs.stand_in(name) for name in lacking}  # So that the other checks can go on.
        return problems.lines()

    def _check_the_whole(self) -> None:
        own = self._crews[0].problems
        if self.demands.uses_dask:
            for where, message in variables.unusable(self.execution.dask, self.folder):
                own.add(("execution", "dask", *where), message)
        if self.top.depth > limits.DEPTH:
            own.add(("states",), files_used.TOO_DEEP)
        folders = list(dict.fromkeys(crew.folder for crew in self._crews))
        if len(folders) > 1:
            self._unread += namesakes.late_imports(folders)
            loading.put_first(self.folder)
            namesakes.tell_apart()
        if problems := [*self._unread, *(line for crew in self._crews for line in crew.problems.lines())]:
            raise ManifestError(list(dict.fromkeys(problems)))

    def body_of_file(self, nested: Nested, caller: Crew, where: Where) -> Body | None:
        """Another file's top level. None if it cannot be used, which is then noted at `where`."""
        source = nested.source
        identity = _identity(source if isinstance(source, Manifest) else caller.folder / source, nested.agents)
        if identity in self._under_way:
            circle = list(self._under_way.values())[list(self._under_way).index(identity) :]
            caller.problems.add(where, files_used.circle_in_words(circle))
            return None
        if len(self._under_way) > limits.DEPTH:
            caller.problems.add(where, files_used.TOO_DEEP)
            return None
        if identity not in self._files:
            manifest = source if isinstance(source, Manifest) else self._read(source, caller, where)
            self._files[identity] = None if manifest is None else self._prepare_file(manifest, nested.agents, identity)
        return self._files[identity]

    def _read(self, path: str, caller: Crew, where: Where) -> Manifest | None:
        manifest, problems = read_beside(caller.manifest, path, where)
        self._unread += problems
        return manifest

    def _prepare_file(self, manifest: Manifest, agents: Mapping[str, BaseAgent], identity: Hashable) -> Body:
        declared = run_inputs.declared(manifest.master)
        stand_ins = {name: run_inputs.stand_in(name) for name in declared}
        crew = Crew(manifest, agents, self._tools, stand_ins, self.secrets, self.is_offline)
        self._crews.append(crew)
        self._under_way[identity] = manifest
        # Its parameters differ from one instance to the next, so they are given to it as a body's item is.
        body = prepare_body(
            self, crew, top_of(manifest), Surroundings(dict.fromkeys(declared, Origin("parameter"))), EMPTY
        )
        del self._under_way[identity]
        return body


def _identity(source: Manifest | Path, agents: Mapping[str, BaseAgent]) -> Hashable:
    """What makes two uses the same workflow."""
    return os.path.realpath(source) if isinstance(source, Path) else _file_or_id(source), id(agents) if agents else None


def _file_or_id(manifest: Manifest) -> Hashable:
    source = source_of(manifest)
    return os.path.realpath(source.path) if source else id(manifest)
