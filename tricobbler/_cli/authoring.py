"""The commands for writing a workflow: init, validate and schema."""

import json
from pathlib import Path
from typing import Any

import click

from tricobbler._base.errors import ManifestError, UsageError
from tricobbler._base.text import count, listing
from tricobbler._cli import common
from tricobbler._cli.common import Output, command
from tricobbler._cli.parameters import given_parameters
from tricobbler._manifest import files_used, run_inputs, traps
from tricobbler._manifest.manifest import Manifest, graph_of, problems_of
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
        warnings = _static_warnings(workflow, run_inputs.defaults(workflow.master, Path()) | values)
        for other in files_used.read_all(workflow).values():
            warnings += _static_warnings(other, {})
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


def _static_warnings(workflow: Manifest, parameters: dict[str, Any]) -> list[str]:
    found = problems_of(workflow)
    for where, message in traps.warnings(workflow, parameters):
        found.note(where, message)
    return found.lines()


@command("schema > manifest.schema.json")
def schema(out: Output) -> None:
    """Print the manifest's JSON Schema, for editors."""
    out.print(schema_text().rstrip())
    out.json(json.loads(schema_text()))
