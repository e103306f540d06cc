"""Count the calls that a new run makes after each of ten everyday edits, beside Hamilton and redun.

Files are summarised one by one and then combined. Install the peers first: pip install -e '.[bench]'
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

PIPELINES = Path(__file__).parent / "pipelines"
FILES = 5


def replace(old: str, new: str) -> Callable[[Path], None]:
    def edit(project: Path) -> None:
        source = project / "pipeline.py"
        assert source.read_text().count(old) == 1, old
        source.write_text(source.read_text().replace(old, new))

    return edit


def write(name: str, text: str | None) -> Callable[[Path], None]:
    def edit(project: Path) -> None:
        path = project / "documents" / name
        path.write_text(path.read_text() if text is None else text)
        os.utime(path, (later := path.stat().st_mtime + 10, later))

    return edit


class Edit(NamedTuple):
    """A run follows each step. `needed` is the fewest calls of `summarise` and `combine` that the last one can make."""

    name: str
    steps: list[Callable[[Path], None]]
    needed: int


EDITS = [
    Edit("No edit", [lambda project: None], 0),
    Edit("A comment", [replace('count("summarise")', 'count("summarise")  # A costly call.')], 0),
    Edit("Upstream, with the same output", [replace(".strip()", ".lstrip().rstrip()")], 0),
    Edit("The step itself", [replace(".title()", ".upper()")], FILES + 1),
    Edit("An edit and its undoing", [replace(".title()", ".upper()"), replace(".upper()", ".title()")], 0),
    Edit("A helper", [replace('" ".join(text', '"_".join(text')], FILES + 1),
    Edit("A constant", [replace("WORDS = 3", "WORDS = 4")], FILES + 1),
    Edit("A changed file", [write("2.txt", "other words stand here now")], 2),
    Edit("A new file", [write("10.txt", "a file that came later")], 2),
    Edit("A file saved unchanged", [write("2.txt", None)], 0),
]


def run(project: Path, store: str) -> tuple[object, int]:
    """The answer of a new process, and the calls that it made."""
    (project / "calls").write_text("")
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "HAMILTON_TELEMETRY_ENABLED": "false"}
    command = [sys.executable, "-c", f"import json, pipeline; print(json.dumps(pipeline.run({store!r})))"]
    done = subprocess.run(command, cwd=project, env=env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1]), len((project / "calls").read_text().split())


def verdict(pipeline: Path, edit: Edit) -> str:
    with tempfile.TemporaryDirectory(prefix="tricobbler-edits-") as name:
        project = Path(name)
        (project / "pipeline.py").write_text(pipeline.read_text())
        (project / "documents").mkdir()
        for number in range(FILES):
            (project / "documents" / f"{number}.txt").write_text(f"document {number} has these six words\n")
        run(project, "store")
        for step in edit.steps:
            step(project)
            answer, calls = run(project, "store")
        if answer != run(project, "empty-store")[0]:
            return "**stale**"
        return str(calls) if calls == edit.needed else f"**{calls}**"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("contenders", nargs="*", default=["tricobbler", "hamilton", "redun"])
    contenders = parser.parse_args().contenders
    print("| Edit | Calls needed |", " | ".join(contenders), "|\n|" + " --- |" * (len(contenders) + 2))
    for edit in EDITS:
        verdicts = [verdict(PIPELINES / f"with_{name}.py", edit) for name in contenders]
        print(f"| {edit.name} | {edit.needed} |", " | ".join(verdicts), "|", flush=True)


if __name__ == "__main__":
    main()
