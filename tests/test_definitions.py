"""A definition is the user's code as it runs: helpers, constants, classes and scripts, but no comment or layout."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tricobbler import Agent, CommandAgent, Scheduler
from tricobbler.testing import ScriptedChat

from .support import PATIENCE, cli, cli_json, edit, lines_of, reran, workflow, write

AGENTS = '''
    """The agents."""
    import functools
    from math import floor

    import money
    from shop.tax import with_tax
    from words import *

    RATE = 2
    LIMITS = {"low": 1}
    LIMITS["high"] = 9
    UNUSED = 1
    amount = "a global that an argument hides"
    FORMATS = {}
    calls = 0

    def registered(function):
        FORMATS[function.__name__] = function
        return function

    @registered
    def plain(value):
        return value + 0

    class Base:
        fee = 3

    class Basket(Base):
        """Holds things."""
        def total(self, amount):
            return amount + self.fee

    def unrelated():
        return UNUSED

    @functools.cache
    def cents(amount):
        """In cents."""
        return amount * 100

    def make(extra):
        def price():
            global calls
            calls += 1
            from late import bonus
            amount = cents(RATE) + Basket().total(LIMITS["high"])
            return [with_tax(amount), money.round_up(amount), FORMATS["plain"](extra), bonus(), floor(1.5), GREETING]
        return price

    price = make(7)

    if __name__ == "__main__":
        RATE = 5
    '''


@pytest.fixture
def project():
    write("agents.py", AGENTS)
    write("money.py", "def round_up(x):\n    return x + 1\n\ndef round_down(x):\n    return x - 1\n")
    write("words.py", "GREETING = 'hello'\nFAREWELL = 'bye'\n")
    write("late.py", "def bonus():\n    return 11\n")
    write("shop/__init__.py", "")
    write("shop/rates.py", "VAT = 20\n")
    write("shop/tax.py", "from . import rates\n\ndef with_tax(x):\n    return x + rates.VAT\n")
    workflow(["price"], defined={"price": {"type": "function", "function": "agents.py:price"}}).write("workflow.yaml")
    scheduler = Scheduler("workflow.yaml", run_id="run")
    scheduler.start().raise_for_status()
    return scheduler


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (("agents.py", "amount * 100", "amount * 200"), "agents.py: cents"),
        (("agents.py", "RATE = 2", "RATE = 3"), "agents.py: RATE"),
        (("agents.py", '["high"] = 9', '["high"] = 8'), "agents.py: LIMITS"),
        (("agents.py", "fee = 3", "fee = 4"), "agents.py: Base"),
        (("agents.py", "amount + self.fee", "amount - self.fee"), "agents.py: Basket"),
        (("agents.py", "value + 0", "value + 1"), "agents.py: FORMATS"),
        (("agents.py", "make(7)", "make(8)"), "agents.py: price"),
        (("agents.py", "import floor", "import ceil as floor"), "agents.py: floor"),
        (("money.py", "x + 1", "x + 2"), "money.py: round_up"),
        (("words.py", "hello", "howdy"), "words.py: GREETING"),
        (("shop/rates.py", "20", "25"), "shop/rates.py: VAT"),
        (("late.py", "11", "12"), "late.py: bonus"),
    ],
)
def test_an_edit_to_what_a_function_reaches_runs_it_again_and_is_named(project, change, named):
    before = project.resume().results["price"]
    edit(*change)
    assert project.explain_resume() == {"price": f"its code changed ({named})"}
    assert project.explain_resume(keep_finished=True) == {}
    assert project.resume().results["price"] != before
    assert cli_json("resume", "--dry-run")["would_run"] == []


@pytest.mark.parametrize(
    "change",
    [
        ("agents.py", "return amount * 100", "return (  # A comment.\n        amount\n        * 100\n    )"),
        ("agents.py", '"""In cents."""', "'''In hundredths.'''"),
        ("agents.py", '"""Holds things."""', ""),
        ("agents.py", '{"low": 1}', "{'low': 0x1,}"),
        ("agents.py", "UNUSED = 1", "UNUSED = 2"),
        ("agents.py", "an argument hides", "a local hides"),
        ("agents.py", "RATE = 5", "RATE = 6"),
        ("agents.py", "def unrelated():", "\n\ndef other(): pass\ndef unrelated():"),
        ("money.py", "x - 1", "x - 2"),
        ("words.py", "bye", "ciao"),
    ],
)
def test_comments_layout_and_code_that_is_not_reached_change_nothing(project, change):
    edit(*change)
    assert project.explain_resume() == {}


def test_a_helper_may_move_to_another_file(project):
    edit("agents.py", "RATE = 2\n", "from settings import RATE\n")
    write("settings.py", "RATE = 2\n")
    assert project.explain_resume() == {}


def test_a_docstring_counts_where_the_code_reads_it():
    write("agents.py", 'def ask():\n    """Be brief."""\n    return ask.__doc__\n')
    scheduler = Scheduler(workflow(["a"], defined={"a": {"type": "function", "function": "agents.py:ask"}}))
    scheduler.start()
    edit("agents.py", "brief", "wordy")
    assert scheduler.resume().results["a"] == "Be wordy."


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (("Add up.", "Sum up."), "the descriptions of its tools changed"),
        (("STEP = 1", "STEP = 2"), "its tools changed (tools.py: STEP)"),
        (("    return", "    # A comment.\n    return"), None),
    ],
)
def test_a_tool_counts_with_its_helpers_and_what_a_model_is_shown(change, reason):
    write("tools.py", 'STEP = 1\ndef add(a: int):\n    """Add up."""\n    return a + STEP\n')
    with ScriptedChat(["ok"]) as chat:
        state = {"name": "a", "description": "Go.", "resources": {"tools": ["tools.py:add"]}}
        scheduler = Scheduler(workflow([state]), {"a": chat.agent()})
        scheduler.start()
        edit("tools.py", *change)
        assert scheduler.explain_resume().get("a") == reason


def test_what_describe_does_counts(run, resume):
    states = ["a", {"name": "b", "depends_on": {"a": {"state": "a", "field": "description"}}}]
    b = {"b": lambda a: a}
    run(states, b | {"a": Agent(int, describe=lambda _: "old")})
    assert resume(states, b | {"a": Agent(int, describe=lambda _: "new")}).results["b"] == "new"


def resumed_in_a_new_process(module):
    script = f"import tricobbler, {module}; print(tricobbler.Scheduler('f.yaml', [{module}.step], run_id='run').resume().results['step'])"
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, timeout=PATIENCE)
    return done.stdout.strip() or done.stderr


@pytest.mark.parametrize(
    "text",
    [
        "def step():\n    return 'old'",
        "def helper():\n    return 'old'\ndef step():\n    return helper()",
        "WORD = 'old'\ndef step():\n    return WORD",
        "WORDS = {'a': 'old'}\ndef step():\n    return WORDS['a']",
        "def step(word='old'):\n    return word",
        "class Words:\n    def get(self):\n        return 'old'\ndef step():\n    return Words().get()",
    ],
)
def test_a_result_is_filed_under_the_code_that_ran(monkeypatch, caplog, text):
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "notebook_steps", raising=False)
    write("notebook_steps.py", text)
    step = importlib.import_module("notebook_steps").step
    edit("notebook_steps.py", "old", "newer")
    workflow(["step"]).write("f.yaml")
    scheduler = Scheduler("f.yaml", [step], run_id="run")
    assert (scheduler.start().results["step"], scheduler.explain_resume()) == ("old", {})
    assert "notebook_steps.py was edited after it was imported" in caplog.text
    assert resumed_in_a_new_process("notebook_steps") == "newer"


def test_a_global_that_changes_at_run_time_is_no_edit(monkeypatch):
    monkeypatch.syspath_prepend(os.getcwd())
    write("counting_steps.py", "SEEN = ['start']\nMODE = 'a'\ndef step():\n    SEEN.append(MODE)\n    return 1")
    module = importlib.import_module("counting_steps")
    scheduler = Scheduler(workflow(["step"]), [module.step])
    scheduler.start()
    module.MODE = "b"
    assert scheduler.explain_resume() == {}


def test_a_notebooks_helpers_and_constants_count():
    cells = {"__name__": "__main__"}
    exec("RATE = 1\ndef helper(): return RATE\ndef step(): return helper()", cells)
    scheduler = Scheduler(workflow(["step"]), [cells["step"]])
    scheduler.start()
    for cell, expected in [("RATE = 2", 2), ("def helper(): return -RATE", -2)]:
        exec(cell, cells)
        assert scheduler.resume().results["step"] == expected
    assert scheduler.explain_resume() == {}


@pytest.mark.parametrize("holder", ["agents", "models"])
def test_a_result_comes_back_as_the_class_of_its_own_workflow(holder):
    for home in ("first", "second"):
        write(f"{home}/{holder}.py", f"class Out:\n    home = {home!r}\n")
        with open(f"{home}/agents.py", "a") as file:
            file.write("from models import Out\n" * (holder == "models") + "def make():\n    return Out()\n")
        workflow(["make"], defined={"make": {"type": "function", "function": "agents.py:make"}}).write(f"{home}/f.yaml")
    for method, homes in [("start", ["first", "second"]), ("resume", ["second", "first"])]:
        script = f"""if True:
            from tricobbler import Scheduler
            results = [Scheduler(home + "/f.yaml", run_id=home).{method}() for home in {homes}]
            print(*((result.results["make"].home, result.states["make"].attempts) for result in results))"""
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=PATIENCE)
        assert done.stdout.strip() == " ".join(str((home, 1)) for home in homes), done.stderr


@pytest.mark.parametrize(
    "command",
    [
        [sys.executable, "-W", "ignore", "step.py", "data.txt"],
        [sys.executable, "-m", "step", "data.txt"],
        ["env", "A=1", sys.executable, "step.py", "data.txt"],
        ["sh", "-c", f"true && {sys.executable} step.py data.txt | cat"],
        ["./step.py", "data.txt"],
    ],
)
def test_a_commands_script_counts_and_its_data_does_not(command):
    write("step.py", f"#!{sys.executable}\nfrom words import WORD\nprint(WORD, 1)\n").chmod(0o755)
    write("words.py", "WORD = 'old'\nOTHER = 1\n")
    write("data.txt", "a")
    scheduler = Scheduler(workflow(["a"]), {"a": CommandAgent(command, env={"PYTHONDONTWRITEBYTECODE": "1"})})
    assert scheduler.start().results["a"] == "old 1"
    write("data.txt", "b")
    edit("step.py", "print(", "# A comment.\nprint(")
    edit("words.py", "OTHER = 1", "OTHER = 2")
    assert scheduler.explain_resume() == {}
    edit("step.py", "1)", "2)")
    assert scheduler.explain_resume() == {"a": "its script step.py changed"}
    assert scheduler.resume().results["a"] == "old 2"
    edit("words.py", "old", "new")
    assert scheduler.resume().results["a"] == "new 2"


def test_a_script_that_the_run_writes_is_no_edit(run, resume):
    states = ["make", {"name": "use", "depends_on": "make"}]
    agents = {"make": lambda: Path("made.sh").write_text("echo one"), "use": CommandAgent(["sh", "made.sh"])}
    run(states, agents)
    assert reran(resume(states, agents)) == []
    write("made.sh", "echo two")
    assert resume(states, agents).results["use"] == "two"


CHARGING = """
    def cents(x): return x * 100
    def price(): return cents(1)
    def charge(price):
        with open("ledger", "a") as file: print(price, file=file)
    """


@pytest.fixture
def charged():
    write("agents.py", CHARGING)
    defined = {name: {"type": "function", "function": f"agents.py:{name}"} for name in ("price", "charge")}
    workflow(["price", {"name": "charge", "depends_on": "price", "idempotent": False}], defined=defined).write(
        "workflow.yaml"
    )
    cli("run", "--run-id", "run")


@pytest.mark.parametrize(("choice", "ledger"), [("--keep-finished", ["100"]), ("--redo=charge", ["100", "200"])])
def test_nobody_is_charged_twice_for_a_helper(charged, choice, ledger):
    edit("agents.py", "x * 100", "x * 200")
    said = cli("resume", code=3).stderr
    assert all(word in said for word in ("'charge'", "--redo", "--keep-finished", "agents.py: cents"))
    assert lines_of("ledger") == ["100"]
    cli("resume", choice)
    assert lines_of("ledger") == ledger


def test_a_resume_says_what_it_repeats_and_how_to_avoid_that(charged):
    edit("agents.py", "cents(1)", "cents(2)")
    said = cli("resume").stderr.partition("again ")[0].partition("succeeded ")[0]
    assert "price  its code changed (agents.py: price)" in said
    assert "charge  its dependency 'price' runs again" in said
    assert "--keep-finished" in said
    assert "--keep-finished" not in cli("resume", "--redo", "price").stderr


def test_a_dry_run_counts_items():
    defined = {"each": {"type": "command", "command": ["test", "{{ item }}", "!=", "3"]}}
    workflow([{"name": "each", "for_each": "listed"}], {"listed": [1, 2, 3]}, defined=defined).write("workflow.yaml")
    cli("run", code=1)
    assert "1 of 3 items would run" in cli("resume", "--dry-run").stdout
    [entry] = cli_json("resume", "--dry-run", "-p", "listed=[2, 4, 5]")["would_run"]
    assert entry["items"] == {"run": 2, "kept": 1, "exact": True}
