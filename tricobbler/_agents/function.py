"""Function agents: any `def` or `async def`, with arguments bound by name."""

import inspect
from collections.abc import Awaitable, Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tricobbler._agents.base import BaseAgent, Kind, Mistake, Setup, Task, Use, checked_definition
from tricobbler._base.plain import EMPTY, digest, thaw
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import listing, nearest, quote, suggest
from tricobbler._code.loading import Referenced, load_function
from tricobbler._isolation.function import Function

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt

_NOT_ARGUMENTS = frozenset({"args", "return_type", "max_tokens", "keep_turns"})


class Agent(BaseAgent):
    """A function as an agent. A bare function does as well, unless you need one of these settings.

    Arguments bind by name: `runtime`, then dependencies, then the state's `parameters.args`, then the run's parameters.

    Args:
        fn: Any `def` or `async def`.
        id: The id that states use. The default is the function's name.
        describe: Turns a result into its description. The default is the start of the result as text.
        description: What the agent is for. A chat supervisor is told this about its workers.
        max_concurrency: The most attempts of this agent that run at once.
        requests_per_minute: How many of them start in a minute, evenly spaced.
    """

    def __init__(
        self,
        fn: Callable[..., Any] | Referenced,
        *,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
        requests_per_minute: float | None = None,
    ) -> None:
        referenced = fn if isinstance(fn, Referenced) else Referenced(fn)
        self.fn = referenced.function
        if not callable(self.fn):
            raise TypeError(f"an agent must be a function, not a {type(self.fn).__name__}; pass it without calling it")
        definition: Mapping[str, Any] = EMPTY
        bounds = {"max_concurrency": max_concurrency, "requests_per_minute": requests_per_minute}
        if description or any(bound is not None for bound in bounds.values()):
            # The schema wants a reference, for which any will do.
            keys = {"type": "function", "function": "any:name", "description": description}
            definition = checked_definition("Agent", keys | bounds)
        name = getattr(getattr(self.fn, "func", self.fn), "__name__", None)
        super().__init__(_FunctionKind(definition, referenced), id or name, describe)


def from_manifest(id: str, keys: Mapping[str, Any], folder: Path) -> BaseAgent:
    """The agent for `type: function`. Raises CodeNotFound."""
    settings = {key: value for key, value in keys.items() if key != "function"}
    return Agent(load_function(keys["function"], folder), id=id, **settings)


class _FunctionKind(Kind):
    runs_on_dask = True
    holds_descriptor = False
    hands_workers = None

    def __init__(self, definition: Mapping[str, Any], referenced: Referenced) -> None:
        super().__init__(definition)
        self._referenced = referenced
        self._function = Function.of(referenced.function)

    @property
    def function(self) -> Function:
        return self._function

    def takes(self, name: str) -> bool:
        return self._function.takes_any or name in self._function.names or "runtime" in self._function.names

    def set_up(self, agent_id: str, folder: Path, secrets: Secrets) -> Setup:
        from tricobbler._code.reach import definition_of

        mistakes: list[Mistake] = []
        called = self._function.callable
        if inspect.isgeneratorfunction(called) or inspect.isasyncgenfunction(called):
            what = f"the function of agent {quote(agent_id)} yields, so it would never run"
            mistakes.append(((), f"{what}; return a list instead"))
        definition = definition_of(self._referenced)
        return Setup(mistakes, definition.facets("agent", "helpers"), definition.symbols, definition.warnings)

    def prepare(self, use: Use) -> Task:
        function, parameters = self._function, use.policy.parameters
        inputs = use.inputs or ()
        args = parameters.get("args", EMPTY)
        has_runtime = "runtime" in function.names
        values = {}
        for name, value in {**use.parameters, **args}.items():
            is_taken = function.takes_any or name in function.names
            if is_taken and name != "runtime" and name not in inputs:
                values[name] = value
        given = self._given_names(use) if use.given else ()
        mistakes: list[Mistake] = []
        readable: Mapping[str, Any] = EMPTY
        if has_runtime:
            # Through `runtime.policy` it can read the state's other parameters. Reads of the run's are noted as made.
            left_out = _NOT_ARGUMENTS.union(use.deciding)
            readable = {key: value for key, value in parameters.items() if key not in left_out}
        elif not _NOT_ARGUMENTS.issuperset(parameters):
            mistakes += use.unread_parameters(function.required)
        if not args.keys() <= values.keys() or not {*values, *inputs, *given, "runtime"}.issuperset(function.required):
            mistakes += [*self._stray_args(use), *self._missing_arguments(use, {*values, *given})]
        taken = [values, readable] if readable else values
        fingerprint = {"arguments": digest(taken)} if taken else {}
        return Task(partial(self._run, values, given), fingerprint, function.names, mistakes or (), has_runtime)

    def _given_names(self, use: Use) -> list[str]:
        """In a body it gets only what it names. A file's parameters are all for it, as the run's are at the top."""
        function = self._function
        nearer = {"runtime", *(use.inputs or ()), *use.policy.parameters.get("args", ())}
        return [
            name
            for name, origin in use.given.items()
            if name in function.names or (function.takes_any and origin.kind == "parameter")
            if name not in nearer
        ]

    def _stray_args(self, use: Use) -> Iterator[Mistake]:
        takes = [name for name in self._function.names if name != "runtime"]
        for name in use.policy.parameters.get("args", ()):
            is_taken = name in takes or self._function.takes_any or name in use.deciding
            if name == "runtime" or not is_taken:
                fix = suggest(name, takes, f"it takes {listing(takes)}" if takes else "remove it")
                yield (
                    ("parameters", "args", name),
                    f"agent {quote(use.agent.id)} takes no argument {quote(name)}; {fix}",
                )

    def _missing_arguments(self, use: Use, values: Collection[str]) -> Iterator[Mistake]:
        if use.inputs is None:
            return
        for name in self._function.required:
            if name != "runtime" and name not in values and name not in use.inputs:
                what = f"nothing supplies the argument {quote(name)} of agent {quote(use.agent.id)}"
                yield (), f"{what}; {self._way_to_supply(name, use)}"

    def _way_to_supply(self, name: str, use: Use) -> str:
        policy, takes = use.policy, self._function.names
        spare_inputs = [other for other in use.inputs or () if other not in takes]
        if name in policy.depends_on:
            return f"accessibility: {policy.accessibility} withholds that dependency, so set accessibility: explicit"
        if name in use.level.surroundings.given:
            return "the accessibility of this state, or of one round it, withholds that; set accessibility: explicit"
        if name in policy.parameters:
            return "move it under parameters.args"
        if guess := nearest(
            name, [*spare_inputs, *(other for other in (*use.parameters, *use.given) if other not in takes)]
        ):
            return f"rename {quote(guess)} or the argument"
        if not spare_inputs:
            return "add it to depends_on, parameters.args or master.parameters"
        spare = spare_inputs[-1]
        if spare in policy.depends_on:
            return f"name the argument {quote(spare)}, or write depends_on: {{{name}: {spare}}}"
        return f"name the argument {quote(spare)}"

    @cached_property
    def _call(self) -> Callable[..., Awaitable[Any]]:
        from tricobbler._isolation import calling

        return calling.call

    async def _run(self, values: dict[str, Any], given: Collection[str], attempt: "Attempt") -> Any:
        function = self._function
        # A worker is handed all of its arguments, so that one it does not take is an error and not ignored.
        takes_all = function.takes_any or (attempt.record.role == "worker" and "runtime" not in function.names)
        arguments = thaw(values) if values else {}
        if given:
            arguments |= await attempt.fetch_given(given)
        if attempt.inputs.names and (takes_all or function.names):
            arguments |= await attempt.inputs.fetch(attempt.services.threads, None if takes_all else function.names)
        if attempt.cache is not None:
            await attempt.cache.look_up(dict(sorted(arguments.items())))
        return await self._call(attempt, function, arguments, attempt.policy.isolation, is_agent=True)
