"""The command line. It shows and commands, through the public API and the store's reader."""

import click

from tricobbler._base.version import __version__
from tricobbler._cli import (
    authoring,
    diffing,
    exporting,
    housekeeping,
    inspecting,
    logs,
    planning,
    running,
    showing,
    streams,
)

_EPILOG = """\b
Examples:
  tricobbler init && tricobbler run
  tricobbler run review.yaml -p path=src
  tricobbler status
  tricobbler resume --dry-run

RUN is a run's folder or its id. Leave it out for the latest run.

Exit codes: 0 succeeded; 1 partial or failed; 2 bad usage or manifest; 3 waiting, suspended or stopped by --until;
130 interrupted.
"""


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(
    cls=_Commands,
    commands=[
        *(authoring.init, authoring.validate, planning.plan, running.run, running.resume, running.signal),
        *(inspecting.runs, inspecting.status, inspecting.incomplete, logs.logs, showing.show),
        *(inspecting.report, inspecting.ui, diffing.diff, exporting.export, housekeeping.fork, housekeeping.clean),
        *(inspecting.mcp, authoring.schema),
    ],
    epilog=_EPILOG,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, prog_name="tricobbler")
def cli() -> None:
    """Run multi-agent workflows from a YAML manifest."""


def main() -> None:
    """The entry point."""
    streams.take_over()
    cli()
