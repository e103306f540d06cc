"""Secrets stay out of what a run writes, wherever they come from."""

import os
import subprocess
from pathlib import Path

import pytest

from tricobbler import CommandAgent, ManifestError, Scheduler, UsageError

from .support import cli, log_of, workflow, write

SECRET = "made-up-4f9a7c1e5b"
LEAKY = """
    import os

    def leak(runtime):
        runtime.log(f"using {os.environ['SERVICE_KEY']}")
        raise ValueError(os.environ["SERVICE_KEY"])
"""


def holders():
    """The files of the store, and the report, that hold the secret."""
    cli("report", "-o", ".tricobbler/report.html")
    files = [path for path in Path(".tricobbler").rglob("*") if path.is_file()]
    return {path.name for path in files if SECRET.encode() in path.read_bytes()}


def leaky_workflow(execution="{}"):
    write(
        "workflow.yaml",
        f"""
        master: {{name: t}}
        execution: {execution}
        agents:
          first: {{type: command, command: [printenv, TOLD], env: {{TOLD: "${{SETTING}}"}}}}
          leak: {{type: function, function: "steps.py:leak"}}
        states: [{{name: first}}, {{name: leak}}]
        """,
    )
    write("steps.py", LEAKY)
    write(".env", f"SERVICE_KEY={SECRET}\nexport SETTING='two words'\n")


def test_variables_that_an_agents_file_loads_are_found_and_masked():
    leaky_workflow()
    write("steps.py", "import dotenv\ndotenv.load_dotenv()\n" + Path("steps.py").read_text())
    assert SECRET not in cli("run", code=1).stderr
    assert (cli("show", "first").stdout, holders()) == ("two words\n", set())


@pytest.mark.parametrize(("execution", "words"), [("{env_file: .env}", ()), ("{}", ("--env-file", ".env"))])
def test_a_file_of_variables_serves_the_run_and_its_resume(execution, words):
    leaky_workflow(execution)
    cli("run", *words, code=1)
    assert "ValueError: ***" in cli("resume", "--redo", "first", code=1).stderr
    assert (cli("show", "first").stdout, holders()) == ("two words\n", set())


def test_the_environment_comes_first_and_is_left_as_it_was(monkeypatch):
    monkeypatch.setenv("MINE", "environment")
    write("vars", "MINE=file\nOTHER=file\n")
    agents = {"a": lambda: [os.environ["MINE"], os.environ["OTHER"]]}
    assert Scheduler(workflow(["a"]), agents, env_file="vars").start().results["a"] == ["environment", "file"]
    assert "OTHER" not in os.environ


def test_only_the_flags_file_must_exist(run):
    assert run(["a"], {"a": int}, env_file="absent.env").status == "succeeded"
    with pytest.raises(UsageError, match=r"absent\.env"):
        Scheduler(workflow(["a"]), {"a": int}, env_file="absent.env").start()


@pytest.mark.parametrize("line", [f'KEY="{SECRET}', f"just {SECRET}", rf'PATH_TO="C:\temp\{SECRET}"'])
def test_a_bad_line_is_named_and_never_quoted(line):
    write("vars", f"GOOD=1\n\n{line}\n")
    with pytest.raises(UsageError, match="vars:3: ") as caught:
        Scheduler(workflow(["a"]), {"a": int}, env_file="vars").validate()
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_of_variables_as_windows_saves_it(encoding):
    Path("vars").write_bytes("WORD=grüß\r\nNEXT=1\r\n".encode(encoding))
    scheduler = Scheduler(workflow(["a"]), {"a": lambda: os.environ["WORD"]}, env_file="vars")
    assert scheduler.start().results["a"] == "grüß"


def test_a_missing_variable_that_a_nearby_file_holds_is_pointed_out():
    leaky_workflow()
    with pytest.raises(ManifestError, match=r"SETTING.*\.env.*env_file"):
        Scheduler("workflow.yaml").validate()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("DATABASE", f"postgres://app:{SECRET}@db.example/prod"),
        ("BROKER", f"redis://:{SECRET}@cache.example"),
        ("HOOK", f"https://hooks.example/send?token={SECRET}&channel=1"),
        ("API_KEYS", f"another-one-1234,{SECRET}"),
        ("SERVICE_SECRETS", SECRET),
    ],
)
def test_secrets_in_the_environment(run, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    result = run(["a"], {"a": CommandAgent(["sh", "-c", 'echo "got $TOLD" >&2; exit 1'], env={"TOLD": f"${{{name}}}"})})
    assert "got " in log_of(result, "a")
    assert holders() == set()


def test_a_parameter_that_looks_like_a_secret_is_only_in_the_journal():
    def tell(service, sort_key, runtime):
        runtime.log(f"{service['api_token']} by {sort_key}")

    manifest = workflow(["a"], parameters={"service": {}, "sort_key": "created_at"})
    result = Scheduler(manifest, {"a": tell}, parameters={"service": {"api_token": SECRET}}).start()
    assert "*** by created_at" in log_of(result, "a")
    assert holders() == {"journal.jsonl"}


def test_git_passes_over_a_new_store(run):
    write("kept.txt", "")
    run(["a"], {"a": int})
    subprocess.run(["git", "init", "-q"], check=True)
    assert subprocess.check_output(["git", "status", "--porcelain"], text=True) == "?? kept.txt\n"
