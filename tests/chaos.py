"""SIGKILL a real run at seeded points, resume it, and check that nothing finished was lost or paid for twice.

Run it as a script: `python tests/chaos.py KILLS SEED`. It forks its victims, so it must have no threads itself.
"""

import importlib
import json
import logging
import os
import pickle
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import chdir, contextmanager
from itertools import cycle
from pathlib import Path

from tricobbler import AgentContext, Manifest, Scheduler, Work

RUN, CACHE = Path(".tricobbler/run"), Path(".tricobbler/.cache")
MAY_FAIL_AGAIN = ("flaky", "broken", "each", "outer")
"""Their failed attempts are rightly repeated, by a retry or with a resume's fresh retries."""


def note(runtime, result=None, *given):
    work = [
        runtime.policy.name,
        runtime.policy.agent_id,
        runtime.inputs,
        [each.message for each in runtime.feedback],
        given,
    ]
    with open("calls", "a") as file:
        file.write(f"\n{json.dumps([work, runtime.execution_id])}$")
    runtime.log("working")
    return result


def fail_once(name):
    if not os.path.exists(name):
        Path(name).touch()
        raise ConnectionError("try again")


def flaky(runtime):
    note(runtime)
    fail_once("flaky")
    return "steady"


async def draft(runtime, flaky):
    return note(runtime, f"{flaky} draft {2 if runtime.feedback else 1}")


def polish(runtime, draft):
    return note(runtime, [draft.upper(), "x" * 100_000])


async def check(runtime, polish):
    assert note(runtime, polish[0]).endswith("2"), "write it again"
    return polish[0]


async def broken(runtime):
    raise ValueError(note(runtime, "always"))


async def fallback(runtime):
    return note(runtime, runtime.feedback[0].message)


async def each(runtime, item):
    note(runtime)
    if item == "a":
        fail_once("each")
    return item * 2


async def worker(runtime, n):
    return 10 // note(runtime, n)


async def boss(runtime):
    note(runtime)
    outcomes = await runtime.spawn([Work("worker", n=n) for n in range(3)])
    outcomes += await runtime.spawn([Work("worker", n=n) for n in range(3, 6)])
    return [outcome.result or outcome.error.type for outcome in outcomes]


async def inner(runtime, item, previous):
    note(runtime, None, item, previous)
    return f"{previous or item}+"


def outer(runtime, item, inner):
    note(runtime, None, item)
    if item == "y":
        fail_once("outer")
    return inner


async def grow(runtime, previous):
    return note(runtime, (previous or 1) * 2)


def last(runtime):
    return note(runtime, runtime.inputs)


AGENTS = [flaky, draft, polish, check, broken, fallback, each, worker, boss, inner, outer, grow, last]


def manifest(isolation, is_cached=False):
    awaited = ("check", "fallback", "each", "boss", "off", "ask", "body", "grow")
    optional = {name: {"state": name, "optional": True} for name in awaited}
    loop = {"name": "loop", "repeat": {"until": "result | length > 2", "max": 3}, "states": [{"name": "inner"}]}
    body = [
        loop,
        {"name": "ask", "depends_on": "loop", "when": "item == 'x'", "wait": {}},
        {"name": "outer", "depends_on": {"inner": "loop"}},
    ]
    states = [
        {"name": "flaky", "priority": 9, "max_retry": 1, "retry_delay": 0.001, "critical": True},
        {"name": "draft", "priority": 8, "depends_on": "flaky"},
        {"name": "polish", "priority": 7, "depends_on": "draft", "isolation": isolation},
        {"name": "check", "priority": 7, "depends_on": "polish", "on_failure": "draft", "max_retry": 1},
        {"name": "broken", "priority": 6, "on_failure": "fallback"},
        {"name": "each", "priority": 6, "depends_on": "flaky", "for_each": "flaky | list", "max_retry": 1},
        {"name": "boss", "priority": 6, "workers": {"agents": "worker", "max_workers": 5}},
        {"name": "off", "priority": 6, "agent_id": "broken", "when": "false"},
        {"name": "body", "priority": 6, "for_each": ["x", "y"], "states": body, "max_retry": 1},
        {"name": "grow", "priority": 5, "repeat": {"until": "result > 4", "max": 3, "delay": 0.001}},
        {"name": "fallback", "priority": 5},
        {"name": "ask", "priority": 4, "wait": {}},
        {"name": "last", "priority": 1, "depends_on": optional},
    ]
    for state in states:
        if is_cached and state["name"] in ("draft", "polish", "each", "boss", "body", "grow", "last"):
            state["cache"] = True
    return Manifest.from_dict({"master": {"name": "chaos"}, "states": states})


def die_at_write(number, tears):
    """SIGKILL this process at its `number`th write or rename: just before it, in the middle of it, or just after."""
    left = [number]

    def counted(real):
        def call(target, data):
            left[0] -= 1
            if left[0] == 0:
                if tears:
                    real(target, data[: len(data) // 2] if isinstance(target, int) else data)
                os.kill(os.getpid(), signal.SIGKILL)
            return real(target, data)

        return call

    os.write, os.replace = counted(os.write), counted(os.replace)


def one_life(workflow, chance=None):
    """Start or resume in a child process, perhaps killing it. Says whether it was killed."""
    number, tears, delay = (chance.randint(1, 400), chance.random() < 0.5, chance.random()) if chance else (0, False, 1)
    is_timed = delay < 0.2
    if (child := os.fork()) == 0:
        code = 1
        try:
            if not is_timed:
                die_at_write(number, tears)
            scheduler = Scheduler(workflow, AGENTS, run_id="run")
            result = scheduler.resume() if RUN.exists() else scheduler.start()
            while result.status == "waiting":
                scheduler.context.signal(result.reason.split("'")[1], "yes")
                result = scheduler.resume()
            code = 0
        finally:
            os._exit(code)
    if is_timed:  # From outside, at a moment that is not a write.
        time.sleep(delay / 2)
        os.kill(child, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL), f"the scheduler exited with {code}"
    return code != 0


def where_it_died():
    if not RUN.exists():
        return ["before the folder existed"]
    run, journal = AgentContext.open(RUN), (RUN / "journal.jsonl").read_text()
    states = run.states
    places = {
        "in a resume": journal.count('"type":"owner"') > 1,
        "in a retry": os.path.exists("flaky") and states["flaky"].status != "succeeded",
        "in a repair loop": "write it again" in journal and states["check"].status != "succeeded",
        "in a fan-out": states and states["each"].status == "running",
        "in an instance": states and states["body"].status == "running",
        "in a round": states and states["grow"].status == "running",
        "in a barrier": states and states["boss"].status == "running",
        "between the rename and the journal line": len(list(RUN.glob("*/*.pkl"))) > len(run.list_attachments()),
        "after a cache hit": '"type":"cached"' in journal,
        "in the writing of a cache entry": any(not list(each.glob("*.json")) for each in CACHE.glob("*/*")),
        "in the middle of a journal line": not journal.endswith("\n"),
    }
    return [place for place, is_so in places.items() if is_so]


def check_nothing_was_paid_twice():
    done = set()
    # A kill can cut a note short. That call had then done nothing else.
    notes = (line[:-1] for line in Path("calls").read_text().splitlines() if line.endswith("$"))
    for work, execution_id in map(json.loads, notes):
        assert repr(work) not in done, f"{work[:2]} ran again after it was committed"
        path = RUN / "attachments" / f"{execution_id}.pkl"
        if path.exists() and (pickle.loads(path.read_bytes())["succeed"] or work[0] not in MAY_FAIL_AGAIN):
            done.add(repr(work))


def one_run(workflow, chance, tally):
    tally["runs"] += 1
    while one_life(workflow, chance):
        tally.update(["kills", *where_it_died()])
    check_nothing_was_paid_twice()
    run = AgentContext.open(RUN)
    return run.summary(), {each["state"]: each["result"] for each in run.last_results(99)}


def forget_all_but_some_entries(chance):
    shutil.rmtree(RUN)
    for name in ("calls", "flaky", "each", "outer"):
        os.unlink(name)
    for shelf in sorted(CACHE.glob("*/*")):
        if chance.random() < 0.3 or not list(shelf.glob("*.json")):
            shutil.rmtree(shelf)


@contextmanager
def in_a_new_folder():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield


def main(kills, seed):
    logging.disable()
    for module in (
        "tricobbler._scheduler.run",
        "tricobbler._scheduler.findings",
        "tricobbler._scheduler.caching",
        "tricobbler._manifest.template_syntax",
    ):
        importlib.import_module(module)  # Once, and not in each of the victims.
    importlib.import_module("anyio._backends._asyncio")
    chance, tally = random.Random(seed), Counter()
    local, isolated, cached = manifest("local"), manifest("process"), manifest("local", is_cached=True)
    with in_a_new_folder():
        expected = one_run(local, None, Counter())
    assert expected[0]["status"] == "succeeded"
    for workflow in cycle([cached, local, local, cached, local, local, cached, isolated]):
        if tally["kills"] >= kills:
            break
        with in_a_new_folder():
            assert one_run(workflow, chance, tally) == expected
            if workflow is cached:
                forget_all_but_some_entries(chance)
                Path("calls").touch()
                assert one_run(workflow, chance, tally) == expected
    print(json.dumps(tally, indent=2))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]))
