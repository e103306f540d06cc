"""What every kind of agent provides: checks before the run, a fingerprint, and the body of an attempt."""

import abc
import copy
import shutil
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import attrs

from tricobbler._base.plain import EMPTY
from tricobbler._base.text import quote
from tricobbler._manifest import rules, scope, templates, variables
from tricobbler._manifest.manifest import Manifest
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.problems import Problems, Where
from tricobbler._manifest.structure import ABSENT, conform, shape
from tricobbler._runtime.attempt import Attempt

Mistake = tuple[Where, str]
_OTHER_HOMES = {"tools": "move it under resources", "prompt": "did you mean 'user_prompt'?"}


@attrs.define
class Use:
    """One state's use of an agent, or a supervisor's use of it as a worker."""

    manifest: Manifest
    parameters: Mapping[str, Any]
    policy: StatePolicy
    inputs: Collection[str] | None
    """The names of the inputs. None if only the supervisor's code knows them."""

    def settings(self, names: Collection[str]) -> dict[str, Any]:
        """The plain values that these names stand for, where no input has the name."""
        known = scope.settings(self.policy, self.parameters) if names else EMPTY
        return {name: known[name] for name in names if name in known and name not in (self.inputs or ())}

    def unread_parameters(self, used: Collection[str], suspects: Collection[str] | None = None) -> list[Mistake]:
        """Keys under `parameters` that would silently do nothing. By default, only those that belong one level up."""
        state, parameters = shape("state").properties, self.policy.parameters
        homes = dict.fromkeys(state, "move it up to the state") | _OTHER_HOMES
        known = {*getattr(state["parameters"], "properties", ()), *used, *scope.deciding_names(self.policy)}
        other = "use it in a template, or for a model's setting move it to the agent's params"
        return [
            (("parameters", key), f"nothing uses the parameter {quote(key)}; {homes.get(key, other)}")
            for key in parameters
            if key not in known and key in (suspects or homes)
        ]

    def template_mistakes(self, texts: Collection[str]) -> list[Mistake]:
        """The mistakes in an agent's own templates. An agent from Python, or a worker, was not checked before."""
        known = [*(self.inputs or ()), *scope.settings(self.policy, self.parameters), "feedback"]
        found = (message for text in texts for message in templates.mistakes(text, known, self.policy.depends_on))
        return [((), message) for message in found if self.inputs is not None or message.startswith("bad")]


@attrs.define
class Task:
    """An agent made ready for one use."""

    run: Callable[[Attempt], Awaitable[Any]]
    fingerprint: dict[str, str]
    """A digest of each of `agent`, `prompts` and `arguments` that bears on the result."""
    asks_for: Collection[str] = ()
    """The inputs that it takes by name."""
    mistakes: Sequence[Mistake] = ()
    """Each placed inside the state's entry."""
    uses_tools: bool = True


class BaseAgent(abc.ABC):
    """The base of the agent kinds."""

    id: str | None = None
    description: str = ""
    max_concurrency: int | None = None
    describe: Callable[[Any], object] | None = None
    _definition: Mapping[str, Any] = EMPTY
    """The agent's keys as a manifest would have them."""
    _kind: ClassVar[str]

    def _configure(self, id: str | None, describe: Callable[[Any], object] | None, keys: Mapping[str, Any]) -> None:
        problems = Problems(subject=type(self).__name__)
        definition = conform({**keys, "type": self._kind}, shape("agent"), problems)
        for where, message in rules.agent_mistakes(definition) if definition is not ABSENT else ():
            problems.add(where, message)
        problems.raise_any()
        self.id, self.describe, self._definition = id, describe, definition
        self.description, self.max_concurrency = definition.get("description", ""), definition.get("max_concurrency")

    def _named(self, id: str) -> Self:
        named = copy.copy(self)
        named.id = id
        return named

    def _check(self) -> Iterator[Mistake]:
        """What is missing in this environment, whichever state uses the agent. Each is placed inside its definition."""
        return variables.unusable(self._definition)

    @abc.abstractmethod
    def _prepare(self, use: Use) -> Task:
        """The agent's task for one use. It must not start anything."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id!r}>"


def program_mistakes(definition: Mapping[str, Any], folder: Path) -> Iterator[Mistake]:
    """Whether a command agent's or a server's program can be found on this machine."""
    program, cwd = definition["command"][0], folder / definition.get("cwd", "")
    search = variables.expand(definition["env"]["PATH"]) if "PATH" in definition.get("env", ()) else None
    if "{{" in program or "{%" in program:
        return
    if "\0" in program or not shutil.which(str(cwd / program) if "/" in program else program, path=search):
        fix = "check its path" if "/" in program else "install it, or give its path"
        if "\0" not in program and (cwd / program).is_file():
            fix = "make it executable" if "/" in program else f"write ./{program}"
        elif " " in program:
            fix = f"no shell is used, so list the words: [{', '.join(program.split()[:3])}, ...]"
        yield ("command", 0), f"cannot run the program {quote(program)}; {fix}"
