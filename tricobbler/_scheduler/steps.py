"""`Step`: a state, or one of a supervisor's worker agents, ready to be attempted."""

from collections.abc import Awaitable, Callable, Collection, Mapping
from functools import cached_property
from typing import Any

import attrs

from tricobbler._agents.base import BaseAgent, Task, Use, kind_of
from tricobbler._base.plain import digest
from tricobbler._base.records import FORMAT
from tricobbler._code import format_1
from tricobbler._manifest import access, names, templates
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.policies import StatePolicy
from tricobbler._runtime.attempt import Attempt
from tricobbler._tools.toolbox import Equipment, Toolbox

Facets = dict[str, str]


@attrs.define(kw_only=True)
class Step:
    """A wait state has no agent. Each fingerprint has a digest of each facet that bears on a result."""

    policy: StatePolicy
    use: Use | None
    task: Task | None
    equipment: Equipment
    fingerprint: Facets
    """Of the state's own attempts, or of a worker."""
    item_fingerprint: Facets
    """The same without what only decides over which list the state runs."""
    withheld: Collection[str] = ()
    """Inputs that only give `for_each` its list. Items do not get them, and so do not rest on them."""

    @property
    def agent(self) -> BaseAgent | None:
        """The agent that its attempts run."""
        return self.use.agent if self.use else None

    @property
    def list_parameters(self) -> Collection[str]:
        """The state's parameters that its `when` and `for_each` use."""
        if self.use is None or not self.use.deciding:
            return ()
        return [name for name in self.use.deciding if name in self.policy.parameters]

    def work(self) -> Callable[[Attempt], Awaitable[Any]]:
        """What an attempt of its agent does."""
        assert self.use is not None and self.task is not None
        kind, run = kind_of(self.use.agent), self.task.run
        rate = None if kind.spaces_requests else kind.definition.get("requests_per_minute")
        is_framed = self.policy.inputs is not None or self.policy.files
        if rate is None and not is_framed:
            return run

        async def prepared(attempt: Attempt) -> Any:
            if rate is not None:
                await attempt.spacing("requests", rate).wait(attempt.deadline)
            if is_framed:
                await attempt.services.threads.run(attempt.frame)
            return await run(attempt)

        return prepared

    @property
    def is_model(self) -> bool:
        """Whether its text is a model's own words."""
        return self.use is not None and kind_of(self.use.agent).converses

    def make_tools(self, attempt: Attempt) -> Toolbox:
        """The tools of one attempt."""
        return Toolbox(self.equipment, attempt)

    def facets(self, subject: str, format: int = FORMAT) -> Facets:
        """The fingerprint of the `state`, an `item` or a `worker`, by the recipe of a run format."""
        if format != 1:
            return self.item_fingerprint if subject == "item" else self.fingerprint
        return {key: value for key, value in self._format_1.items() if key != "selection" or subject == "state"}

    def arguments_digest(self, format: int) -> str | None:
        """The `arguments` facet."""
        return self.facets("state", format).get("arguments")

    @cached_property
    def _format_1(self) -> Facets:
        """Format 1 knew a function by its own text, and took a list in a state's parameters for an argument."""
        unchanged = ("return_type", "dependencies", "handles", "selection", "inputs", "files", "check")
        facets = {key: self.fingerprint[key] for key in unchanged if key in self.fingerprint}
        if self.use is None:
            return facets
        kind = kind_of(self.use.agent)
        facets |= kind.prepare(attrs.evolve(self.use, deciding=())).fingerprint
        if kind.function is not None:
            facets["agent"] = format_1.source_digest(kind.function.callable)
        if self.policy.resources:
            tools = self.equipment.python
            sources = {tool.signature.spec.name: format_1.source_digest(tool.function.callable) for tool in tools}
            facets["tools"] = digest([sources, {(each.server, each.tool) for each in self.equipment.outside}])
        return facets


def state_facets(graph: Graph, policy: StatePolicy, withheld: Collection[str] = ()) -> Facets:
    """What the manifest adds to the fingerprint of a state's agent. Run folders hold these: never change a recipe."""
    facets = {}
    if "return_type" in policy.parameters:
        facets["return_type"] = digest(policy.parameters["return_type"])
    sources = [
        f"{name}={chr(1).join(source.states)}.{source.field}{'?' if source.optional else ''}"
        for name, source in policy.depends_on.items()
        if name not in withheld
    ]
    if sources:
        only_orders = "" if access.granted(policy) else "!"
        facets["dependencies"] = digest("\0".join(sorted(sources)) + only_orders)
    if policy.name in graph.handles:
        facets["handles"] = digest(sorted(graph.handles[policy.name]))
    return facets


def framing_facets(policy: StatePolicy, parameters: Mapping[str, Any]) -> Facets:
    """Of a state's `inputs`, `files` and `check`, each with the plain values that it names."""
    checks = [text for text, _ in names.checks_of(policy)]
    used = {
        "inputs": (policy.inputs, names.names_in_value(policy.inputs)),
        "files": (policy.files, names.names_in_value(policy.files)),
        "check": (checks or None, frozenset().union(*(templates.expression(text).names for text in checks))),
    }
    return {
        key: digest([written, names.settings_named(policy, parameters, wanted, access.granted(policy))])
        for key, (written, wanted) in used.items()
        if written is not None
    }


def selection_digest(policy: StatePolicy, parameters: Mapping[str, Any]) -> str:
    """A digest of what decides whether the state runs, over which list, and with what question."""
    values = names.settings_named(policy, parameters, names.deciding_names(policy), policy.depends_on)
    limit = [] if policy.max_failures is None else [policy.max_failures]
    return digest([policy.when, policy.for_each, policy.allow_failures, policy.wait, values, *limit])
