"""The commands for writing a workflow: init, validate, plan and schema."""

import json
from pathlib import Path
from typing import Any

import click

from tricobbler._base.conversion import shown_text
from tricobbler._base.errors import ManifestError, UsageError
from tricobbler._base.text import count, listing, span
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.parameters import given_parameters
from tricobbler._manifest import access, run_inputs, traps
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.manifest import Manifest, graph_of, problems_of
from tricobbler._manifest.names import checks_of
from tricobbler._manifest.policies import StatePolicy
from tricobbler._manifest.structure import schema_text
from tricobbler._scheduler.scheduler import Scheduler, warnings_of


@command("init\ninit my-workflow")
@click.argument("folder", default=".")
def init(out: Output, folder: str) -> None:
    """Write a starter workflow that runs at once. Nothing is overwritten."""
    starter, target = Path(__file__).with_name("starter"), Path(folder)
    texts = {target / name: (starter / name).read_text("utf-8") for name in (common.DEFAULT_MANIFEST, "agents.py")}
    texts[target / "manifest.schema.json"] = schema_text()
    if taken := [str(path) for path in texts if path.exists() or path.is_symlink()]:
        raise UsageError(f"{listing(taken)} would be overwritten, so nothing was written; name another folder")
    try:
        target.mkdir(parents=True, exist_ok=True)
        for path, text in texts.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
            out.print(f"wrote {path}")
    except OSError as error:
        raise UsageError(f"cannot write in {target} ({error.strerror}); name another folder") from None
    out.print("Next: ", (common.command_line("run", None, str(target / common.DEFAULT_MANIFEST)), "bold"))
    out.json({"files": list(texts)})


@command("validate review.yaml\nvalidate review.yaml --static")
@common.manifest_argument
@common.parameter_option
@common.parameters_file_option
@common.env_file_option
@common.strict_option
@click.option("--static", is_flag=True, help="Check only the file: import no agent and read no environment variable.")
def validate(
    out: Output,
    manifest: str,
    parameters: tuple[str, ...],
    parameters_file: str | None,
    env_file: str | None,
    static: bool,
    strict: bool,
) -> None:
    """List every mistake in a workflow. No agent runs."""
    workflow = Manifest.read(manifest)
    values = given_parameters(out, workflow.master, parameters, parameters_file, {})
    if static:
        found = problems_of(workflow)
        for where, message in traps.warnings(workflow, run_inputs.defaults(workflow.master, Path()) | values):
            found.note(where, message)
        warnings = found.lines()
    else:
        warnings = warnings_of(Scheduler(workflow, parameters=values, env_file=env_file), may_lack_inputs=True)
    if strict and warnings:
        raise ManifestError(warnings)
    for warning in warnings:
        out.note(("warning: ", "yellow"), warning)
    size = f"{count(len(workflow.states), 'state')} in {count(len(graph_of(workflow).groups), 'group')}"
    out.print(f"{manifest}: ", ("valid", "green"), f", {size}")
    out.json(
        {
            "valid": True,
            "problems": [],
            "workflow": workflow.master.name,
            "states": len(workflow.states),
            "warnings": warnings,
        }
    )


@command("plan review.yaml\nplan review.yaml --mermaid")
@common.manifest_argument
@click.option("--mermaid", is_flag=True, help="Print a Mermaid flowchart.")
def plan(out: Output, manifest: str, mermaid: bool) -> None:
    """Show the groups, the dependencies and who may read what. Nothing runs."""
    workflow = Manifest.read(manifest)
    graph = graph_of(workflow)
    groups = [
        {
            "stage": graph.states[names[0]].stage,
            "priority": graph.states[names[0]].priority,
            "states": [_entry(graph, graph.states[name]) for name in names],
        }
        for names in graph.groups
    ]
    out.json(
        {"workflow": workflow.master.name, "groups": groups, "inputs": workflow.master.inputs}
        | ({"mermaid": _mermaid(graph)} if mermaid else {})
    )
    if mermaid:
        return out.print(_mermaid(graph))
    out.print((workflow.master.name, "bold"), f" {workflow.master.version}: {count(len(workflow.states), 'state')}")
    for name, schema in workflow.master.inputs.items():
        out.print("  input ", (name, "cyan"), (f"  {run_inputs.summary(schema)}", "dim"))
    for number, names in enumerate(graph.groups):
        first = graph.states[names[0]]
        out.print("\n", (f"Group {number + 1}", "bold"), f"  stage {first.stage}, priority {first.priority}")
        for name in names:
            policy = graph.states[name]
            out.print("  ", (name, "cyan"), (f"  {', '.join(_traits(workflow, policy))}", "dim"))
            for label, text in _facts(graph, policy):
                out.print((f"    {label:<11}", "dim"), text)
    if workflow.output is not None:
        out.print("\n", ("Output", "bold"), f"  {shown_text(workflow.output)}")
    return None


def _contents(policy: StatePolicy) -> list[str] | str:
    if policy.accessibility == "all":
        return "all"
    return list(dict.fromkeys(name for source in access.granted(policy).values() for name in source.states))


def _entry(graph: Graph, policy: StatePolicy) -> dict[str, Any]:
    route = policy.on_failure and {
        "state": policy.on_failure,
        "kind": "repair" if policy.name in graph.repairs else "handler",
    }
    return {
        "name": policy.name,
        "agent_id": policy.agent_id if policy.wait is None and policy.value is None else None,
        "depends_on": graph.needs[policy.name],
        "accessibility": policy.accessibility,
        "may_read": {"logs": access.has_right(policy, "logs"), "contents": _contents(policy)},
        "critical": policy.critical,
        "final": policy.final,
        "on_failure": route,
    }


def _traits(workflow: Manifest, policy: StatePolicy) -> list[str]:
    kind = (policy.agent or workflow.agents.get(policy.agent_id, {})).get("type", "Python")
    traits = [f"{kind} agent" if policy.agent else f"{kind} agent {policy.agent_id}"]
    if policy.wait is not None or policy.value is not None:
        traits = ["a value" if policy.wait is None else "a person answers"]
    traits += [key for key in ("critical", "final") if getattr(policy, key)]
    if policy.isolation != "local":
        traits.append(policy.isolation)
    if policy.timeout:
        traits.append(f"timeout {span(policy.timeout)}")
    if policy.max_retry:
        traits.append(f"max_retry {policy.max_retry}")
    if policy.max_failures is not None:
        traits.append(f"max_failures {policy.max_failures}")
    return traits


def _may_read(graph: Graph, policy: StatePolicy) -> str:
    if not access.has_right(policy, "logs"):
        return "nothing"
    if graph.group_of[policy.name] == 0 and not policy.depends_on:
        return "nothing, as no state comes before it"
    contents = _contents(policy)
    if contents == "all":
        return "logs of the states before it, and all their contents"
    return "logs of the states before it" + (f"; contents of {', '.join(contents)}" if contents else "")


def _facts(graph: Graph, policy: StatePolicy) -> list[tuple[str, str]]:
    needs = [" or ".join(each.states) + (" (optional)" if each.optional else "") for each in policy.depends_on.values()]
    route = "repair from" if policy.name in graph.repairs else "hand over to"
    facts = {
        "needs": ", ".join(dict.fromkeys(needs)),
        "when": policy.when,
        "for each": policy.for_each and str(policy.for_each),
        "inputs": ", ".join(policy.inputs or ()),
        "files": ", ".join([*(policy.files or ()), *(policy.attach or ())]),
        "continues": policy.continue_from,
        "check": "; ".join(text for text, _ in checks_of(policy)),
        "workers": policy.workers and ", ".join(policy.workers["agents"]),
        "tools": ", ".join(policy.resources.get("tools", ())),
        "on failure": policy.on_failure and f"{route} {policy.on_failure}",
        "may read": _may_read(graph, policy),
    }
    return [(label, str(text)) for label, text in facts.items() if text]


def _mermaid(graph: Graph) -> str:
    def label(text: str) -> str:  # Only letters, digits and spaces can never be Mermaid's syntax, or HTML.
        return '"' + "".join(each if each.isalnum() or each == " " else f"#{ord(each)};" for each in text) + '"'

    ids = {name: f"s{number}" for number, name in enumerate(graph.order)}
    lines = ["flowchart TD"]
    for number, names in enumerate(graph.groups):
        first = graph.states[names[0]]
        lines.append(f"  subgraph g{number}[{label(f'{first.stage} priority {first.priority}')}]")
        lines += [*(f"    {ids[name]}[{label(name)}]" for name in names), "  end"]
    lines += [f"  g{number} ==> g{number + 1}" for number in range(len(graph.groups) - 1)]
    for name, policy in graph.states.items():
        arrows = {
            source: "-.->" if each.optional or each.any else "-->"
            for each in policy.depends_on.values()
            for source in each.states
        }
        lines += [f"  {ids[source]} {arrow} {ids[name]}" for source, arrow in arrows.items()]
        if policy.on_failure is not None:
            lines.append(f"  {ids[name]} -. on failure .-> {ids[policy.on_failure]}")
    return "\n".join(lines)


@command("schema > manifest.schema.json")
def schema(out: Output) -> None:
    """Print the manifest's JSON Schema, for editors."""
    out.print(schema_text().rstrip())
    out.json(json.loads(schema_text()))
