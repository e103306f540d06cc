"""Coming back to a finished run: its status, and a resume with nothing to do."""

import shutil
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE, STDOUT

import yaml

from contenders import ours, steps
from harness.clock import Clock, expect
from tricobbler import AgentContext, Scheduler


def _attempts(run_dir: Path) -> int:
    return len(AgentContext.open(run_dir).list_attachments())


def status(size: int, folder: Path, clock: Clock) -> None:
    result = Scheduler(ours.manifest_of(ours.fan_out_states(size)), [steps.step], store=folder).start()
    with clock:
        context = AgentContext.open(result.run_dir)
        answer = context.status, context.summary()
    expect(answer, ("succeeded", result.summary()))


def resume(size: int, folder: Path, clock: Clock) -> None:
    manifest = ours.manifest_of(ours.fan_out_states(size))
    Scheduler(manifest, [steps.step], store=folder, run_id="run").start()
    with clock:
        result = Scheduler(manifest, [steps.step], store=folder, run_id="run").resume()
    expect((result.status, _attempts(result.run_dir)), ("succeeded", size))


def command_line(size: int, folder: Path, clock: Clock, verb: str) -> None:
    """The whole command is on the clock: the interpreter, the imports and reading the manifest."""

    def tricobbler(*arguments: str) -> str:
        command = [sys.executable, "-m", "tricobbler", *arguments]
        return subprocess.run(command, cwd=folder, stdout=PIPE, stderr=STDOUT, text=True, check=True).stdout

    shutil.copy(steps.__file__, folder)
    agents = {"step": {"type": "function", "function": "steps.py:step"}}
    document = {"master": {"name": "benchmark"}, "agents": agents, "states": ours.fan_out_states(size)}
    (folder / "workflow.yaml").write_text(yaml.dump(document, Dumper=yaml.CSafeDumper))
    run = ("run", "workflow.yaml", "--run-id", "run")
    if verb != "run":
        tricobbler(*run)
    with clock:
        said = tricobbler(*run) if verb == "run" else tricobbler(verb, "run")
    expect(("succeeded" in said, _attempts(folder / ".tricobbler" / "run")), (True, size))
