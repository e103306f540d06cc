"""Heavy modules are imported once for all of a function's processes, unless that could be told from a fresh import."""

import os

import pytest

from .support import lines_of, write

STATE = [{"name": "step", "for_each": "range(4)", "isolation": "process"}]


@pytest.fixture
def install(monkeypatch):
    def install(name, text=""):
        write(
            f"site-packages/{name}.py",
            f"import os\nwith open({os.path.abspath('imports')!r}, 'a') as file: print(os.getpid(), file=file)\n{text}",
        )
        monkeypatch.syspath_prepend("site-packages")

    return install


@pytest.mark.parametrize(
    ("name", "code", "imports"),
    [
        ("at_the_top", "import at_the_top\ndef step(): return at_the_top.seen()", 2),  # One is the scheduler's.
        ("inside", "def helper():\n    from inside import seen\n    return seen()\ndef step(): return helper()", 1),
    ],
)
def test_an_installed_module_is_imported_once_and_each_attempt_has_it_fresh(run, install, name, code, imports):
    install(
        name,
        "os.environ['SET_ON_IMPORT'] = 'yes'\ncalls = []\ndef seen(): return calls.append(1) or (len(calls), os.environ['SET_ON_IMPORT'])",
    )
    write("steps.py", code)
    try:
        result = run(STATE, defined={"step": {"type": "function", "function": "steps.py:step"}})
    finally:
        os.environ.pop("SET_ON_IMPORT", None)
    assert (result.output, len(lines_of("imports"))) == ([(1, "yes")] * 4, imports)


def test_attempts_do_not_share_numpys_random_numbers(run):
    def step():
        import sys

        was_loaded = "pandas" in sys.modules
        import numpy
        import pandas

        return was_loaded, pandas.Series(numpy.random.rand(2)).sum()

    loaded, sums = zip(*run(STATE, [step]).output)
    assert (loaded, len(set(sums))) == ((True,) * 4, 4)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("import random\nown = random.Random()\ndef get(): return own.random()", 4),
        (
            "import threading, time\nthread = threading.Thread(target=time.sleep, args=[99], daemon=True)\nthread.start()\nget = thread.is_alive",
            1,
        ),
        ("file = open(__file__)\ndef get(): return file.read(9) == 'import os'", 1),
    ],
    ids=["a generator", "a thread", "a file"],
)
def test_a_module_that_forks_would_share_something_of_is_imported_by_each(run, install, text, expected):
    def step():
        import unfit

        return unfit.get()

    install("unfit", text)
    results = run(STATE, [step]).output
    assert (all(results), len(set(results))) == (True, expected)


def test_a_variable_that_a_function_sets_before_its_import_is_seen(run, install):
    def step(item):
        os.environ["THREADS"] = str(item)
        import tunable

        return tunable.threads

    install("tunable", "threads = os.environ.get('THREADS')")
    assert run(STATE, [step]).output == ["0", "1", "2", "3"]
