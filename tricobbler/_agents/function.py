"""Function agents: any `def` or `async def`, with arguments bound by name."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from tricobbler._agents.base import BaseAgent, Mistake, Task, Use
from tricobbler._base.plain import EMPTY, digest, thaw
from tricobbler._base.text import listing, nearest, quote, suggest
from tricobbler._runtime import calling
from tricobbler._runtime.attempt import Attempt
from tricobbler._runtime.calling import Function
from tricobbler._runtime.user_code import source_digest

_NOT_ARGUMENTS = ("args", "return_type", "max_tokens", "keep_turns")


class Agent(BaseAgent):
    """A function as an agent. A bare function does as well, unless you need one of these settings.

    Arguments bind by name: `runtime`, then dependencies, then the state's `parameters.args`, then the run's parameters.

    Args:
        fn: Any `def` or `async def`.
        id: The id that states use. The default is the function's name.
        describe: Turns a result into its description. The default is the start of the result as text.
        description: What the agent is for. A chat supervisor is told this about its workers.
        max_concurrency: The most attempts of this agent that run at once.
    """

    _kind = "function"

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"an agent must be a function, not a {type(fn).__name__}; pass it without calling it")
        if description or max_concurrency is not None:
            keys = {"function": "given:function", "description": description, "max_concurrency": max_concurrency}
            self._configure(id, describe, keys)
        self.fn, self.describe = fn, describe
        self.id = id or getattr(getattr(fn, "func", fn), "__name__", None)
        self._function = Function.of(fn)
        self._source = source_digest(fn)

    def _check(self) -> Iterator[Mistake]:
        if inspect.isgeneratorfunction(self.fn) or inspect.isasyncgenfunction(self.fn):
            yield (), f"the function of agent {quote(self.id)} yields, so it would never run; return a list instead"

    def _takes(self, name: str) -> bool:
        return self._function.takes_any or name in self._function.names or "runtime" in self._function.names

    def _prepare(self, use: Use) -> Task:
        function, parameters, inputs = self._function, use.policy.parameters, use.inputs or ()
        args, has_runtime = parameters.get("args", EMPTY), "runtime" in function.names
        values = {
            name: value
            for name, value in ({**use.parameters, **args} if use.parameters else args).items()
            if (function.takes_any or name in function.names) and name != "runtime" and name not in inputs
        }
        # Through `runtime.policy` it can read the state's other parameters. Reads of the run's are recorded as made.
        others = {key: parameters[key] for key in parameters.keys() - _NOT_ARGUMENTS} if parameters else EMPTY
        fingerprint = {"agent": self._source}
        if taken := [values, others] if has_runtime and others else values:
            fingerprint["arguments"] = digest(taken)
        mistakes = use.unread_parameters(function.required) if others and not has_runtime else []
        if not args.keys() <= values.keys() or not {*values, *inputs, "runtime"}.issuperset(function.required):
            mistakes += self._binding_mistakes(use, values)
        return Task(partial(self._run, values), fingerprint, function.names, mistakes or (), has_runtime)

    def _binding_mistakes(self, use: Use, values: dict[str, Any]) -> Iterator[Mistake]:
        function, policy = self._function, use.policy
        takes = [name for name in function.names if name != "runtime"]
        for name in policy.parameters.get("args", ()):
            if name == "runtime" or (name not in takes and not function.takes_any):
                fix = suggest(name, takes, f"it takes {listing(takes)}" if takes else "remove it")
                yield ("parameters", "args", name), f"agent {quote(self.id)} takes no argument {quote(name)}; {fix}"
        for name in function.required if use.inputs is not None else ():
            if name == "runtime" or name in values or name in (use.inputs or ()):
                continue
            fix = "add it to depends_on, parameters.args or master.parameters"
            unused = [other for other in (*(use.inputs or ()), *use.parameters) if other not in takes]
            if name in policy.depends_on:
                fix = f"accessibility: {policy.accessibility} withholds that dependency, so set accessibility: explicit"
            elif name in policy.parameters:
                fix = "move it under parameters.args"
            elif guess := nearest(name, unused):
                fix = f"rename {quote(guess)} or the argument"
            elif spare := [other for other in use.inputs or () if other not in takes]:
                is_dependency = spare[-1] in policy.depends_on
                passing = f", or write depends_on: {{{name}: {spare[-1]}}}" * is_dependency
                fix = f"name the argument {quote(spare[-1])}{passing}"
            yield (), f"nothing supplies the argument {quote(name)} of agent {quote(self.id)}; {fix}"

    async def _run(self, values: dict[str, Any], attempt: Attempt) -> Any:
        function = self._function
        # A worker is handed all of its arguments, so that one it does not take is an error and not ignored.
        takes_all = function.takes_any or (attempt.record.role == "worker" and "runtime" not in function.names)
        arguments = thaw(values) if values else {}
        if attempt.inputs.names and (takes_all or function.names):
            arguments |= await attempt.inputs.fetch(attempt.services.threads, None if takes_all else function.names)
        return await calling.call(attempt, function, arguments, attempt.policy.isolation, is_agent=True)
