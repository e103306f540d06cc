"""`type: workflow`: another manifest as an agent. It gets its parameters, and nothing else of its caller's."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from tricobbler._agents.arguments import as_agents, by_name
from tricobbler._agents.base import BaseAgent, Kind, Mistake, Nested, Task, Use, checked_definition
from tricobbler._agents.body import shape_digest
from tricobbler._base.failures import AttemptFailed, failure
from tricobbler._base.plain import EMPTY, digest, thaw
from tricobbler._base.text import listing, quote, suggest
from tricobbler._manifest import names, nesting_rules, run_inputs, templates
from tricobbler._manifest.manifest import Manifest, folder_of, top_of

if TYPE_CHECKING:
    from tricobbler._runtime.attempt import Attempt

_AgentLike = BaseAgent | Callable[..., Any]


class WorkflowAgent(BaseAgent):
    """A whole workflow as an agent. Each use is an instance in the caller's run; see docs/nesting.md.

    Args:
        manifest: A `Manifest`, or the path of one from the folder of the manifest that uses it.
        agents: Agents or functions for it, by id or as a list. They override its manifest's.
        id: The id that states use.
        describe: Turns its output into a description.
        description: What it is for. A chat supervisor is told this about its workers.
        max_concurrency: The most instances of it that are open at once.
        requests_per_minute: How many of them start in a minute, evenly spaced.
    """

    def __init__(
        self,
        manifest: Manifest | str | os.PathLike[str],
        agents: Mapping[str, _AgentLike] | Iterable[_AgentLike] | None = None,
        *,
        id: str | None = None,
        describe: Callable[[Any], object] | None = None,
        description: str = "",
        max_concurrency: int | None = None,
        requests_per_minute: float | None = None,
    ) -> None:
        if not isinstance(manifest, Manifest | str | os.PathLike):
            raise TypeError("the manifest must be a Manifest or a path; for plain data, use Manifest.from_dict")
        source = manifest if isinstance(manifest, Manifest) else os.fspath(manifest)
        name = source.master.name if isinstance(source, Manifest) else Path(source).stem
        keys = {
            "type": "workflow",
            "manifest": name if isinstance(source, Manifest) else source,
            "description": description or (source.master.description if isinstance(source, Manifest) else ""),
            "max_concurrency": max_concurrency,
            "requests_per_minute": requests_per_minute,
        }
        nested = Nested(source, as_agents(by_name(agents, "agent")))
        super().__init__(_WorkflowKind(checked_definition("WorkflowAgent", keys), nested), id or name, describe)


def from_manifest(id: str, keys: Mapping[str, Any], _folder: Path) -> BaseAgent:
    """The agent for `type: workflow`."""
    return WorkflowAgent(id=id, **keys)


@attrs.frozen
class _Handover:
    """Where each of a workflow's parameters comes from, for one use."""

    manifest: Manifest
    fixed: Mapping[str, Any]
    """The values that are known before the run: defaults, and the caller's plain values."""
    from_given: Collection[str]
    trusted: Collection[str]
    """The `inputs` that are spelt out in the manifest. A path among them may lead anywhere."""


class _WorkflowKind(Kind):
    holds_descriptor = False
    runs_instance = True

    def __init__(self, definition: Mapping[str, Any], nested: Nested) -> None:
        super().__init__(definition)
        self._nested = nested

    @property
    def nested(self) -> Nested:
        return self._nested

    def prepare(self, use: Use) -> Task:
        manifest, policy = use.nested, use.policy
        assert manifest is not None
        master, declared = manifest.master, run_inputs.declared(manifest.master)
        args, inputs = policy.parameters.get("args", EMPTY), use.inputs or ()
        from_given = [name for name in use.given if name in declared and name not in inputs and name not in args]
        dynamic = {*inputs, *from_given}
        plain = {name: value for name, value in {**use.parameters, **args}.items() if name in declared.keys() - dynamic}
        fixed = run_inputs.defaults(master, folder_of(manifest))
        fixed |= run_inputs.made_absolute(master, plain, folder_of(use.manifest))
        written = policy.inputs or EMPTY
        trusted = [
            name
            for name, value in written.items()
            if not any(templates.is_template(text) for _, text in names.texts_in(value, ()))
        ]
        in_output = names.names_in_value(manifest.output) & declared.keys()
        fingerprint = {
            "body": shape_digest(top_of(manifest)),
            "arguments": digest([fixed, sorted(dynamic & declared.keys()), master.inputs, sorted(in_output)]),
        }
        behind: dict[str, Collection[str]] = {name: [name] for name in dynamic & declared.keys()}
        behind |= {name: names.names_in_value(value) for name, value in written.items()}
        mistakes = [*_mistakes(use, manifest, fixed, dynamic), *use.unread_parameters(declared)]
        run = partial(_run, _Handover(manifest, fixed, from_given, trusted))
        return Task(run, fingerprint, declared, mistakes, behind=behind)


def _mistakes(use: Use, manifest: Manifest, fixed: Mapping[str, Any], dynamic: Collection[str]) -> Iterator[Mistake]:
    policy, master = use.policy, manifest.master
    declared, subject = run_inputs.declared(master), f"the workflow {quote(use.agent.id)}"
    if not use.is_worker:
        yield from nesting_rules.instance_mistakes(policy)
    handed: dict[tuple[str, ...], Iterable[str]] = {
        ("inputs",): policy.inputs or (),
        ("parameters", "args"): policy.parameters.get("args", EMPTY).keys() - use.deciding,
        (): (use.inputs or ()) if use.is_worker else (),
    }
    for where, given in handed.items():
        for name in given:
            if name not in declared:
                fix = suggest(name, declared, "declare it under its master.inputs")
                yield (*where, name), f"{subject} has no parameter {quote(name)}; {fix}"
    if use.inputs is not None and (missing := master.inputs.keys() - fixed.keys() - set(dynamic)):
        fix = "give it under the state's inputs, or name a dependency or a parameter after it"
        yield (), f"nothing supplies the input {listing(sorted(missing))} of {subject}; {fix}"
    known = {name for name, value in fixed.items() if name not in dynamic and value != run_inputs.stand_in(name, value)}
    for _, message in run_inputs.misfits(master, fixed, known):
        yield (), f"for {subject}, {message}"


async def _run(handover: _Handover, attempt: "Attempt") -> Any:
    assert attempt.enter is not None
    values, paths = await attempt.services.threads.run(_parameters, handover, attempt)
    return await attempt.enter(attempt, values, paths)


def _parameters(handover: _Handover, attempt: "Attempt") -> tuple[dict[str, Any], list[str]]:
    """The instance's parameters, checked, and the paths among them."""
    master = handover.manifest.master
    declared, subject = run_inputs.declared(master), f"the workflow {quote(attempt.record.agent_id)}"
    for name in attempt.inputs.names if attempt.record.role == "worker" else ():
        if name not in declared:
            raise _refusal(f"{subject} has no parameter {quote(name)}; {suggest(name, declared)}")
    dynamic = attempt.read_given(handover.from_given) | attempt.inputs.load(declared)
    dynamic = run_inputs.made_absolute(master, dynamic, attempt.scope.home.folder)
    for name, paths in run_inputs.paths_in(master, dynamic).items():
        for path in () if name in handover.trusted else paths:  # Or a model's text could open any folder to it.
            attempt.scope.files.confine(path)
    values = thaw(handover.fixed) | dynamic
    if missing := master.inputs.keys() - values.keys():
        raise _refusal(f"{subject} needs the input {listing(sorted(missing))}; hand it that")
    for _, message in run_inputs.misfits(master, values, master.inputs):
        raise _refusal(f"for {subject}, {message}")
    attempt.services.secrets.add_parameters(values)
    return values, [path for paths in run_inputs.paths_in(master, values).values() for path in paths]


def _refusal(message: str) -> AttemptFailed:
    return failure("exception", "InputError", message, "prompt_issue", retryable=False)
