"""`Manifest`: every road to one runs the same checks."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs

from tricobbler._base import limits
from tricobbler._base.collector import collecting_rarely
from tricobbler._base.errors import ManifestError
from tricobbler._base.plain import EMPTY, thaw
from tricobbler._base.text import nearest, printable, quote, suggest
from tricobbler._manifest import rules, variables, yaml_reader, yaml_writer
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.included import with_files
from tricobbler._manifest.levels import Level
from tricobbler._manifest.policies import (
    ExecutionPolicy,
    MasterPolicy,
    StatePolicy,
    as_written,
    is_readable,
    with_values,
)
from tricobbler._manifest.problems import Problems, Source, Where
from tricobbler._manifest.structure import ABSENT, conform, shape

_KEYS = ("master", "execution", "agents", "mcp_servers", "states", "output")


@attrs.frozen(kw_only=True, repr=False)
class Manifest:
    """A workflow that has passed every static check. Mistakes raise one `ManifestError` that lists them all.

    Relative paths in it start from its file's folder or, if it has no file, from the folder that was current when it
    was built.
    """

    master: MasterPolicy = attrs.field(converter=as_written)
    states: tuple[StatePolicy, ...] = attrs.field(converter=as_written)
    execution: ExecutionPolicy = attrs.field(default=None, converter=as_written)
    agents: Mapping[str, Mapping[str, Any]] = EMPTY
    mcp_servers: Mapping[str, Mapping[str, Any]] = EMPTY
    output: Any = None
    # An init field, so that attrs.evolve() keeps relative paths working.
    _folder: Path = attrs.field(factory=Path.cwd, eq=False, alias="_folder")
    _source: Source | None = attrs.field(init=False, eq=False)
    _top: Level = attrs.field(init=False, eq=False)
    _respelled: Mapping[Where, tuple[str, str]] = attrs.field(init=False, eq=False)
    _included: Mapping[Where, Source] = attrs.field(init=False, eq=False)

    def __attrs_post_init__(self) -> None:
        self._load({key: getattr(self, key) for key in _KEYS}, Problems(), None, self._folder)

    @classmethod
    @collecting_rarely()
    def read(cls, path: str | os.PathLike[str]) -> "Manifest":
        """Read and check a YAML or JSON file."""
        label = printable(os.fsdecode(path))
        try:
            source = Source(label, Path(path).absolute(), yaml_reader.decode(_read_bytes(Path(path), label)))
            root, mistakes = yaml_reader.parse(source.text)
        except yaml_reader.YamlError as error:
            raise ManifestError([printable(f"{label}:{error.position[0]}:{error.position[1]}: {error}")]) from None
        if root is None:
            raise ManifestError([f"{label}:1:1: the manifest is empty; `tricobbler init` writes one to start from"])
        problems = Problems(source)
        for position, message in mistakes:
            problems.add((), message, position)
        return object.__new__(cls)._load(root, problems, source, source.path.parent)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Manifest":
        """Check plain data that has the YAML's keys."""
        return object.__new__(cls)._load(data, Problems(), None, Path.cwd())

    @collecting_rarely()
    def _load(self, root: Any, problems: Problems, source: Source | None, folder: Path) -> "Manifest":
        data = conform(root, shape(), problems)
        if data is ABSENT or "master" not in data:
            problems.refuse_quietly(("master",))
        data = EMPTY if data is ABSENT else data
        written = data.get("master", EMPTY)
        master = MasterPolicy._of({"name": ""} | written if isinstance(written, dict) else written)
        states = _states(data.get("states", ()), master)
        states = {index: with_files(state, ("states", index), folder, problems) for index, state in states.items()}
        execution = ExecutionPolicy._of(data.get("execution", EMPTY))
        agents, servers = data.get("agents", EMPTY), data.get("mcp_servers", EMPTY)
        top = rules.check(master, states, agents, servers, data.get("output"), problems)
        for where, message in variables.malformed(execution.dask):
            problems.add(("execution", "dask", *where), message)
        problems.raise_any()
        values = dict(zip(_KEYS, (master, execution, agents, servers, tuple(states.values()), data.get("output"))))
        values |= {"_folder": folder, "_source": source, "_top": top}
        values |= {"_respelled": problems.respelled, "_included": problems.included}
        for name, value in values.items():
            object.__setattr__(self, name, value)
        return self

    @property
    def _graph(self) -> Graph:
        return self._top.graph

    def to_dict(self) -> dict[str, Any]:
        """The manifest as plain data, without the keys that have their default values."""
        states = [state.to_dict() for state in self.states]
        if len(self.master.stages) == 1:
            for state in states:
                del state["stage"]
        values = (self.master.to_dict(), self.execution.to_dict(), thaw(self.agents), thaw(self.mcp_servers), states)
        data = {key: value for key, value in zip(_KEYS, values) if value}
        return data if self.output is None else data | {"output": thaw(self.output)}

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the manifest as UTF-8 YAML. Reading it back gives an equal manifest."""
        Path(path).write_bytes(yaml_writer.dump(self.to_dict()).encode())

    def __repr__(self) -> str:
        return f"<Manifest {self.master.name!r} {self.master.version}: {len(self.states)} states>"


# A manifest's public members are its keys. The rest of the package gets at what lies behind them through these.


def graph_of(manifest: Manifest) -> Graph:
    """The order that the manifest implies."""
    return manifest._graph


def top_of(manifest: Manifest) -> Level:
    """The manifest's own states, and through them its bodies."""
    return manifest._top


def folder_of(manifest: Manifest) -> Path:
    """Where the manifest's relative paths start."""
    return manifest._folder


def source_of(manifest: Manifest) -> Source | None:
    """The manifest's file, if it was read from one."""
    return manifest._source


def problems_of(manifest: Manifest) -> Problems:
    """An empty collection of problems, which places each in the manifest's files."""
    problems = Problems(manifest._source)
    problems.included.update(manifest._included)
    return problems


def agents_of(manifest: Manifest, level: Level | None = None) -> dict[str, tuple[Where, Mapping[str, Any]]]:
    """The place and the definition of each agent that a level can use, by id.

    One that is defined in a state goes by that state's name.
    """
    agents: dict[str, tuple[Where, Mapping[str, Any]]] = {
        name: (("agents", name), definition) for name, definition in manifest.agents.items()
    }
    for where, state in (level or manifest._top).placed:
        if state.agent is not None:
            agents[state.name] = (*where, "agent"), state.agent
    return agents


def respelled_in(manifest: Manifest) -> Mapping[Where, tuple[str, str]]:
    """The free-form numbers that the file spells in another way than Python does, as typed and as spelt."""
    return manifest._respelled


def moved_to(manifest: Manifest, folder: Path) -> Manifest:
    """The manifest with its relative paths starting at `folder`."""
    return attrs.evolve(manifest, _folder=folder)


def read_beside(caller: Manifest, path: str, where: Where) -> tuple[Manifest | None, list[str]]:
    """The manifest that an agent at `where` names, or what is wrong with it. Each problem has its own file and line."""
    found = caller._folder / path
    if "\0" in path or not found.is_file():
        neighbours = () if "\0" in path else (other.name for other in found.parent.glob("*.y*ml"))
        problems = problems_of(caller)
        fix = suggest(found.name, neighbours, "paths start at the manifest's folder")
        problems.add(where, f"there is no manifest {quote(path)}; {fix}")
        return None, problems.lines()
    label = os.path.relpath(found)
    try:
        return Manifest.read(found if label.startswith("..") else label), []
    except ManifestError as error:
        return None, list(error.problems)


def reread(manifest: Manifest) -> Manifest:
    """The manifest as its file has it now."""
    source = manifest._source
    if source is None:
        return manifest
    with suppress(OSError, yaml_reader.YamlError):
        if yaml_reader.decode(_read_bytes(source.path, source.label)) == source.text and not manifest._included:
            return manifest
    return Manifest.read(source.label if Path(source.label).absolute() == source.path else source.path)


def _states(entries: Any, master: MasterPolicy) -> dict[int, StatePolicy]:
    only_stage = master.stages[0] if len(master.stages) == 1 else None
    states = {}
    for index, entry in enumerate(entries):
        if isinstance(entry, StatePolicy):
            states[index] = _staged(entry, only_stage)
        elif is_readable(entry):
            states[index] = _staged(StatePolicy._of({"stage": only_stage} | entry), only_stage)
    return states


def _staged(state: StatePolicy, stage: str | None) -> StatePolicy:
    """The state in `stage`, unless it names one. The states of its body are in its own, unless they do."""
    if state.stage is None:
        state = with_values(state, stage=stage)
    if state.states is None:
        return state
    return with_values(
        state, states=tuple(each if each is ABSENT else _staged(each, state.stage) for each in state.states)
    )


def _read_bytes(path: Path, label: str) -> bytes:
    try:
        if path.is_dir() and (inside := next(path.glob("*.y*ml"), None)):
            raise ManifestError([f"{label}: this is a folder; did you mean {printable(str(inside))}?"])
        with path.open("rb") as file:
            data = file.read(limits.MANIFEST_BYTES + 1)
    except FileNotFoundError:
        guess = nearest(path.name, (other.name for other in path.parent.glob("*.y*ml")))
        fix = (
            f"did you mean {printable(str(path.with_name(guess)))}?"
            if guess
            else "check the path, or `tricobbler init` one"
        )
        raise ManifestError([f"{label}: no such file; {fix}"]) from None
    except OSError as error:
        cause = error.strerror
        raise ManifestError([f"{label}: cannot be read ({cause}); give the path of a YAML file"]) from None
    if len(data) > limits.MANIFEST_BYTES:
        limit = limits.MANIFEST_BYTES // limits.MIB
        raise ManifestError([f"{label}:1:1: the manifest is over {limit} MiB; pass large data in a file of its own"])
    return data
