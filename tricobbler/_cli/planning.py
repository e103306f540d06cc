"""`tricobbler plan`: a workflow's groups, dependencies and access, also inside its bodies and the files it uses."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import click

from tricobbler._base.conversion import shown_text
from tricobbler._base.text import count, span
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._manifest import access, files_used, names, run_inputs
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.levels import Level
from tricobbler._manifest.manifest import Manifest, agents_of, top_of
from tricobbler._manifest.policies import StatePolicy, has_agent


class _Shown(NamedTuple):
    """A level as `plan` shows it. `inner` has those of its states and workers, and `kinds` its agents' types."""

    level: Level
    prefix: str
    kinds: dict[str, str]
    inner: "dict[str, list[_Shown]]"


def _unfold(manifest: Manifest, level: Level, prefix: str, unshown: dict[str, Manifest]) -> _Shown:
    """A file that is used more than once is shown at its first use, and is taken out of `unshown` there."""
    defined = {name: definition for name, (_, definition) in agents_of(manifest, level).items()}
    shown = _Shown(level, prefix, {}, {})
    for name in level.graph.order:
        policy = level.graph.states[name]
        shown.kinds[name] = defined.get(policy.agent_id, {}).get("type", "Python")
        shown.inner[name] = []
        if name in level.bodies:
            shown.inner[name].append(_unfold(manifest, level.bodies[name], f"{prefix}{name}/", unshown))
        for agent_id in (*([policy.agent_id] if has_agent(policy) else ()), *(policy.workers or {}).get("agents", ())):
            if other := unshown.pop(files_used.path_of(manifest, defined.get(agent_id, {})) or "", None):
                shown.inner[name].append(_unfold(other, top_of(other), f"{prefix}{name}/", unshown))
    return shown


@command("plan review.yaml\nplan review.yaml --mermaid")
@common.manifest_argument
@click.option("--mermaid", is_flag=True, help="Print a Mermaid flowchart.")
def plan(out: Output, manifest: str, mermaid: bool) -> None:
    """Show the groups, the dependencies and who may read what. Nothing runs."""
    workflow = Manifest.read(manifest)
    top = _unfold(workflow, top_of(workflow), "", files_used.read_all(workflow))
    chart = "\n".join(["flowchart TD", *_mermaid(top, "")])
    document = {"workflow": workflow.master.name, "groups": _groups(top), "inputs": workflow.master.inputs}
    out.json(document | ({"mermaid": chart} if mermaid else {}))
    if mermaid:
        return out.print(chart)
    out.print((workflow.master.name, "bold"), f" {workflow.master.version}: {count(len(workflow.states), 'state')}")
    for name, schema in workflow.master.inputs.items():
        out.print("  input ", (name, "cyan"), (f"  {run_inputs.summary(schema)}", "dim"))
    return _print_level(out, top, "")


def _print_level(out: Output, shown: _Shown, indent: str) -> None:
    graph, gap = shown.level.graph, "" if indent else "\n"
    for number, group in enumerate(graph.groups):
        first = graph.states[group[0]]
        if not indent or len(graph.groups) > 1:
            out.print(gap, indent, (f"Group {number + 1}", "bold"), f"  stage {first.stage}, priority {first.priority}")
        for name in group:
            policy = graph.states[name]
            traits = ", ".join(_traits(shown.kinds[name], policy))
            out.print(f"{indent}  ", (shown.prefix + name, "cyan"), (f"  {traits}", "dim"))
            for label, text in _facts(shown.level, policy):
                out.print((f"{indent}    {label:<11}", "dim"), text)
            for inner in shown.inner[name]:
                _print_level(out, inner, f"{indent}    ")
    if shown.level.output is not None:
        out.print(gap, f"{indent}  " if indent else "", ("Output", "bold"), f"  {shown_text(shown.level.output)}")


def _groups(shown: _Shown) -> list[dict[str, Any]]:
    graph = shown.level.graph
    return [
        {
            "stage": graph.states[group[0]].stage,
            "priority": graph.states[group[0]].priority,
            "states": [_entry(shown, graph.states[name]) for name in group],
        }
        for group in graph.groups
    ]


def _contents(policy: StatePolicy) -> list[str] | str:
    if policy.accessibility == "all":
        return "all"
    return list(dict.fromkeys(name for source in access.granted(policy).values() for name in source.states))


def _entry(shown: _Shown, policy: StatePolicy) -> dict[str, Any]:
    graph, inner = shown.level.graph, [group for each in shown.inner[policy.name] for group in _groups(each)]
    route = policy.on_failure and {
        "state": policy.on_failure,
        "kind": "repair" if policy.name in graph.repairs else "handler",
    }
    return {
        "name": shown.prefix + policy.name,
        "agent_id": policy.agent_id if has_agent(policy) else None,
        "depends_on": graph.needs[policy.name],
        "accessibility": policy.accessibility,
        "may_read": {"logs": access.has_right(policy, "logs"), "contents": _contents(policy)},
        "critical": policy.critical,
        "final": policy.final,
        "on_failure": route,
    } | ({"groups": inner} if inner else {})


def _traits(kind: str, policy: StatePolicy) -> list[str]:
    traits = [f"{kind} agent" if policy.agent else f"{kind} agent {policy.agent_id}"]
    if policy.wait is not None or policy.value is not None:
        traits = ["a value" if policy.wait is None else "a person answers"]
    if policy.states is not None:
        traits = [f"a body of {count(len(policy.states), 'state')}"]
    traits += [key for key in ("critical", "final") if getattr(policy, key)]
    if policy.cache:
        traits.append("cached" if policy.cache is True else f"cached for {span(policy.cache)}")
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


def _facts(level: Level, policy: StatePolicy) -> list[tuple[str, str]]:
    graph, words = level.graph, names.in_words(policy)
    needs = [" or ".join(each.states) + (" (optional)" if each.optional else "") for each in policy.depends_on.values()]
    route = "repair from" if policy.name in graph.repairs else "hand over to"
    facts = {
        "needs": ", ".join(dict.fromkeys(needs)),
        "when": policy.when,
        "for each": policy.for_each and str(policy.for_each),
        "inputs": ", ".join(policy.inputs or ()),
        "files": ", ".join([*(policy.files or ()), *(policy.attach or ())]),
        "continues": policy.continue_from,
        "check": words["check"],
        "repeat": words["repeat"],
        "may name": ", ".join(level.surroundings.given_to(policy)),
        "workers": policy.workers and ", ".join(policy.workers["agents"]),
        "tools": ", ".join(policy.resources.get("tools", ())),
        "skills": ", ".join(policy.resources.get("skills", ())),
        "on failure": policy.on_failure and f"{route} {policy.on_failure}",
        "may read": _may_read(graph, policy),
    }
    return [(label, str(text)) for label, text in facts.items() if text]


def _mermaid(shown: _Shown, mark: str) -> Iterator[str]:
    """`mark` keeps the ids of one level apart from those of every other."""

    def label(text: str) -> str:  # Only letters, digits and spaces can never be Mermaid's syntax, or HTML.
        return '"' + "".join(each if each.isalnum() or each == " " else f"#{ord(each)};" for each in text) + '"'

    graph = shown.level.graph
    ids = {name: f"{mark}s{number}" for number, name in enumerate(graph.order)}
    for number, group in enumerate(graph.groups):
        first = graph.states[group[0]]
        yield f"  subgraph {mark}g{number}[{label(f'{first.stage} priority {first.priority}')}]"
        for name in group:
            if not shown.inner[name]:
                yield f"    {ids[name]}[{label(shown.prefix + name)}]"
                continue
            yield f"    subgraph {ids[name]}[{label(shown.prefix + name)}]"
            for place, inner in enumerate(shown.inner[name]):
                yield from (f"    {line}" for line in _mermaid(inner, f"{ids[name]}i{place}"))
            yield "    end"
        yield "  end"
    yield from (f"  {mark}g{number} ==> {mark}g{number + 1}" for number in range(len(graph.groups) - 1))
    for name, policy in graph.states.items():
        arrows = {
            source: "-.->" if each.optional or each.any else "-->"
            for each in policy.depends_on.values()
            for source in each.states
        }
        yield from (f"  {ids[source]} {arrow} {ids[name]}" for source, arrow in arrows.items())
        if policy.on_failure is not None:
            yield f"  {ids[name]} -. on failure .-> {ids[policy.on_failure]}"
