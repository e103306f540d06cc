"""Reading and checking a long manifest, against only parsing it."""

from pathlib import Path

import yaml

from harness.clock import Clock, expect
from tricobbler import Manifest


def _write(size: int, folder: Path) -> Path:
    lines = ["master:", "  name: benchmark", "states:"]
    for index in range(size):
        lines += [f"  - name: s{index}", "    agent_id: step"]
        if index:
            lines += ["    depends_on:", f"      item: s{index - 1}"]
    path = folder / "workflow.yaml"
    path.write_text("\n".join(lines) + "\n")
    return path


def load_yaml(size: int, folder: Path, clock: Clock) -> None:
    path = _write(size, folder)
    with clock:
        document = yaml.load(path.read_text(), yaml.CSafeLoader)
    expect(len(document["states"]), size)


def read(size: int, folder: Path, clock: Clock) -> None:
    path = _write(size, folder)
    with clock:
        manifest = Manifest.read(path)
    expect(len(manifest.states), size)
