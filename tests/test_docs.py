"""The examples in the docs run, in order, page by page. docs/architecture.md gives the conventions."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tricobbler import Manifest
from tricobbler.testing import ScriptedChat

from .model_for_docs import model
from .support import PATIENCE, ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def check_yaml(text):
    missing = {"master": "master: {name: example}\n", "states": "states: [{name: example}]\n"}
    added = "".join(default for key, default in missing.items() if not re.search(rf"^{key}:", text, re.MULTILINE))
    Path("example.yaml").write_text(added + text)
    assert Manifest.read("example.yaml").states


def check_console(text):
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for step in re.split(r"^\$ ", text, flags=re.MULTILINE)[1:]:
        command, *expected = step.splitlines()
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(["bash", "-c", f"{command}\nexit $?"], env=env, text=True, timeout=PATIENCE, **streams)
        assert done.returncode == int((re.findall(r"# exits (\d+)", command) or [0])[0]), done.stdout
        for line in expected:
            assert re.search("^" + ".*".join(map(re.escape, line.split("..."))) + "$", done.stdout, re.MULTILINE), (
                done.stdout
            )


@pytest.fixture
def _scripted_model(monkeypatch):
    with ScriptedChat(model) as chat:
        monkeypatch.setenv("OPENAI_BASE_URL", chat.base_url)
        monkeypatch.setenv("MODEL", "scripted")
        yield


@pytest.mark.usefixtures("_scripted_model")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page):
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        file = re.match(r"# (\w+\.(?:py|yaml))", text)
        if file:
            Path(file[1]).write_text(text)
        if language == "yaml" and "wrong on purpose" not in text:
            check_yaml(text)
        elif language == "python" and not file:
            done = subprocess.run([sys.executable, "-c", text], capture_output=True, text=True, timeout=PATIENCE)
            assert done.returncode == 0, done.stderr
        elif language == "console":
            check_console(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_manifest_key_and_every_page_is_mentioned():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    definitions = json.loads((ROOT / "schemas/manifest.schema.json").read_text())["$defs"].values()
    keys = {key for definition in definitions for key in definition.get("properties", ())}
    assert [key for key in keys if not re.search(rf"[`{{ ]{key}[`:,}}]", text)] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in PAGES[0].read_text("utf-8")] == []
