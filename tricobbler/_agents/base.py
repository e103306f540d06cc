"""What every kind of agent provides: checks before the run, a fingerprint, and the body of an attempt."""

import abc
import copy
import shutil
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import attrs
import msgspec

from tricobbler._base.basis import Symbols
from tricobbler._base.plain import EMPTY
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import quote
from tricobbler._isolation.function import Function
from tricobbler._manifest import access, manifest_rules, names, templates, variables
from tricobbler._manifest.levels import Level, Origin
from tricobbler._manifest.manifest import Manifest, respelled_in
from tricobbler._manifest.policies import ExecutionPolicy, StatePolicy
from tricobbler._manifest.problems import Problems, Where
from tricobbler._manifest.structure import ABSENT, conform, shape

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt

Mistake = tuple[Where, str]
_NO_BEARING_ON_RESULTS = frozenset(
    {"description", "function", "server", "api_key_env", "fallback", "price", "stream", "patience"}
    | {"max_concurrency", "max_turns", "max_repairs", "request_retries", "request_timeout"}
    | {"requests_per_minute", "tokens_per_minute"}
)
_OTHER_HOMES = {"tools": "move it under resources", "prompt": "did you mean 'user_prompt'?"}


class Nested(NamedTuple):
    """Another workflow: its manifest or the path of that, and the agents that it is given in Python."""

    source: Manifest | str
    agents: "Mapping[str, BaseAgent]"


class Use(msgspec.Struct, frozen=True, kw_only=True):
    """One state's use of an agent, or a supervisor's use of it as a worker."""

    agent: "BaseAgent"
    manifest: Manifest
    level: Level
    where: Where
    """The state's place in the manifest."""
    execution: ExecutionPolicy
    """The run's, whichever file the state is in."""
    parameters: Mapping[str, Any]
    given: Mapping[str, Origin]
    """What the state may name of all that its instance is given."""
    policy: StatePolicy
    inputs: Collection[str] | None
    """The names of the inputs. None if only the supervisor's code knows them."""
    deciding: Collection[str]
    """The names that the state uses itself, as in `when`. They are its agent's arguments only if it takes them too."""
    overrides: Collection[str]
    """The run's parameters that do not have the manifest's values."""
    agents: Mapping[str, "BaseAgent | None"]
    """Every agent that the level uses."""
    is_worker: bool
    nested: Manifest | None
    """The manifest that the agent's `nested` has led to."""

    def settings(self, wanted: Collection[str]) -> dict[str, Any]:
        """The plain values that these names stand for, where no input has the name."""
        hidden = () if self.policy.inputs is None else (*access.granted(self.policy), *names.part_names(self.policy))
        return names.settings_named(self.policy, self.parameters, wanted, (*(self.inputs or ()), *hidden))

    def arguments(self, used: Collection[str]) -> list[Any]:
        """The plain values that reach an agent whose templates use these names, and which is sent the other `args`."""
        args = self.policy.parameters.get("args")
        if args is not None:
            args = {key: value for key, value in args.items() if key not in self.deciding}
        return [self.settings(used), args]

    def respellings(self, sent: Collection[str]) -> list[Mistake]:
        """A warning for each number behind these names that YAML has given another spelling than it was typed in."""
        return names.respellings(respelled_in(self.manifest), self.where, self.policy, self.overrides, sent)

    def unread_parameters(self, used: Collection[str], suspects: Collection[str] | None = None) -> list[Mistake]:
        """Keys under `parameters` that would silently do nothing. By default, only those that belong one level up."""
        state, parameters = shape("state").properties, self.policy.parameters
        homes = dict.fromkeys(state, "move it up to the state") | _OTHER_HOMES
        known = {*getattr(state["parameters"], "properties", ()), *used, *names.own_names(self.policy)}
        other = "use it in a template, or for a model's setting move it to the agent's params"
        return [
            (("parameters", key), f"nothing uses the parameter {quote(key)}; {homes.get(key, other)}")
            for key in parameters
            if key not in known and key in (suspects or homes)
        ]

    def template_mistakes(self, texts: Collection[str]) -> list[Mistake]:
        """The mistakes in an agent's own templates. An agent from Python, or a worker, was not checked before."""
        known = [
            *(self.inputs or ()),
            *names.settings(self.policy, self.parameters),
            *self.given,
            "feedback",
            *names.PROVIDED,
        ]
        if names.part_names(self.policy) or self.policy.inputs is not None:
            known += names.usable(self.policy, self.parameters)
        withheld = [*self.policy.depends_on, *self.level.surroundings.given]
        found = (message for text in texts for message in templates.mistakes(text, known, withheld))
        return [((), message) for message in found if self.inputs is not None or message.startswith("bad")]


class Task(msgspec.Struct):
    """An agent made ready for one use."""

    run: Callable[["Attempt"], Awaitable[Any]]
    fingerprint: dict[str, str]
    """A digest of each facet that bears on the result: `agent`, `helpers`, `prompts` and `arguments`."""
    asks_for: Collection[str] = ()
    """The inputs that it takes by name."""
    mistakes: Sequence[Mistake] = ()
    """Each placed inside the state's entry."""
    uses_tools: bool = True
    warnings: Sequence[Mistake] = ()
    """Each placed in the manifest as a whole."""
    fallback_digest: str | None = None
    """Of the agents that may stand in. It is no facet, so that adding one to a stalled run repeats nothing."""
    behind: Mapping[str, Collection[str]] = EMPTY
    """For each name that it gives an instance, the state's own names that the value is made from."""


@attrs.frozen
class Setup:
    """What a kind of agent finds when it is first used in a start or a resume."""

    mistakes: Sequence[Mistake] = ()
    """What this environment lacks. Each is placed inside the agent's definition."""
    fingerprint: Mapping[str, str] = EMPTY
    """The facets that are the same for every use, and costly to work out."""
    symbols: Symbols = EMPTY
    warnings: Sequence[str] = ()
    needs_to_ask: Sequence[Mistake] = ()
    """What it lacks only for asking a model, which a run that is offline never does."""


class Kind(abc.ABC):
    """One agent, as the engine sees it. A kind of agent is a subclass of this, and an entry in `kinds.py`."""

    runs_on_dask: ClassVar[bool] = False
    holds_descriptor: ClassVar[bool] = True
    """Whether an attempt keeps a socket or a pipe open, even where it is not isolated."""
    converses: ClassVar[bool] = False
    """Whether it is a model: its text is free, it can be shown files, and its conversation can be continued."""
    spaces_requests: ClassVar[bool] = False
    """Whether it applies `requests_per_minute` to each of its requests. Otherwise an attempt counts as one."""
    only_asks: ClassVar[bool] = False
    """Whether, without tools, its request says all that a result depends on. The run's own `cache` is for these."""
    runs_instance: ClassVar[bool] = False
    """Whether its work is a whole workflow's. It then holds no slot while that runs, and has no default timeout."""
    hands_workers: ClassVar[Collection[str] | None] = ("task",)
    """The inputs that it gives its workers. None if only its own code knows them."""

    def __init__(self, definition: Mapping[str, Any]) -> None:
        self.definition = definition
        """The agent's keys as a manifest has them, with their defaults."""

    @property
    def function(self) -> Function | None:
        """The user's function that does the work, and that must be sent to an isolated attempt."""
        return None

    @property
    def servers(self) -> Collection[str]:
        """The MCP servers that it calls, whichever tools its state has."""
        return ()

    @property
    def stand_in(self) -> str | None:
        """The id of an agent that may take its attempts, and that must be set up too."""
        return None

    @property
    def nested(self) -> Nested | None:
        """The other workflow that it runs."""
        return None

    def takes(self, name: str) -> bool:
        """Whether, as a worker, it can be handed an input of this name."""
        return True

    def configuration(self) -> dict[str, Any]:
        """Its settings as a cache key has them: expanded, and without limits, names or secrets."""
        own = {key: self.definition[key] for key in sorted(self.definition) if key not in _NO_BEARING_ON_RESULTS}
        return own | variables.for_a_key(self.definition)

    def set_up(self, agent_id: str, folder: Path, secrets: Secrets) -> Setup:
        """Check the environment, declare its secrets, and import now what would count against a deadline later."""
        variables.declare_secrets(self.definition, secrets)
        return Setup(list(variables.unusable(self.definition, folder)))

    @abc.abstractmethod
    def prepare(self, use: Use) -> Task:
        """The agent's task for one use. It must not start anything."""


class BaseAgent:
    """The base of the public agent classes. It holds the settings that every kind has."""

    id: str | None = None
    description: str = ""
    max_concurrency: int | None = None
    describe: Callable[[Any], object] | None = None

    def __init__(self, kind: Kind, id: str | None, describe: Callable[[Any], object] | None) -> None:
        self._kind = kind
        self.id = id
        self.describe = describe
        self.description = kind.definition.get("description", "")
        self.max_concurrency = kind.definition.get("max_concurrency")

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id!r}>"


def kind_of(agent: BaseAgent) -> Kind:
    """What the engine runs for an agent."""
    return agent._kind


def named(agent: BaseAgent, id: str) -> BaseAgent:
    """A copy of the agent under another id."""
    renamed = copy.copy(agent)
    renamed.id = id
    return renamed


def checked_definition(subject: str, keys: Mapping[str, Any]) -> Mapping[str, Any]:
    """A constructor's arguments, checked as the same keys in a manifest are. Raises ManifestError."""
    problems = Problems(subject=subject)
    definition: Mapping[str, Any] = conform(keys, shape("agent"), problems)
    if definition is not ABSENT:
        for where, message in manifest_rules.agent_mistakes(definition):
            problems.add(where, message)
    problems.raise_any()
    return definition


def program_mistakes(definition: Mapping[str, Any], folder: Path) -> Iterator[Mistake]:
    """Whether a command agent's or a server's program can be found on this machine."""
    program, cwd = definition["command"][0], folder / definition.get("cwd", "")
    search = variables.expand(definition["env"]["PATH"]) if "PATH" in definition.get("env", ()) else None
    if templates.is_template(program) or ("/" in program and templates.is_template(definition.get("cwd", ""))):
        return
    if "\0" in program or not shutil.which(str(cwd / program) if "/" in program else program, path=search):
        fix = "check its path" if "/" in program else "install it, or give its path"
        if "\0" not in program and (cwd / program).is_file():
            fix = "make it executable" if "/" in program else f"write ./{program}"
        elif " " in program:
            fix = f"no shell is used, so list the words: [{', '.join(program.split()[:3])}, ...]"
        yield ("command", 0), f"cannot run the program {quote(program)}; {fix}"
