"""Random workflows through rounds of edits, failures, redo, stops and power cuts, with every call counted.

Each call returns a serial number and all that it saw. The checks use only those, and nothing of the product's own
bookkeeping. `TRICOBBLER_TEST_SEEDS=2000` makes a longer search.
"""

import itertools
import json
import os
import random
from collections import Counter
from functools import partial

import pytest

from tricobbler import AgentContext, ManifestError, Scheduler, Work
from tricobbler.testing import Reply, ScriptedChat

from .support import lines_of, workflow

SEEDS = range(int(os.environ.get("TRICOBBLER_TEST_SEEDS", 40)))
ROUNDS = 6


def draw_states(chance):
    states = []
    for index in range(chance.randint(2, 6)):
        needs = chance.sample(range(index), min(index, chance.randint(0, 2)))
        depends_on = {f"s{other}": {"state": f"s{other}", "optional": chance.random() < 0.5} for other in needs}
        priority = states[-1]["priority"] - chance.randint(0, 1) if states else 100
        states.append({"name": f"s{index}", "priority": priority, "depends_on": depends_on})
    for _ in range(chance.randint(2, 8)):
        index = chance.randrange(len(states))
        source = chance.choice([*states[index]["depends_on"], None])
        listed = f"{source}.list if {source} is mapping and {source}.list is defined else [0]" if source else "numbers"
        feature = chance.choice(
            [
                {"for_each": listed},
                {"for_each": listed, "allow_failures": True},
                {"wait": {}},
                {"agent_id": "model", "workers": None},
                {"accessibility": "all"},
                {"workers": {"agents": ["worker"]}, "agent_id": None},
                {"on_failure": f"s{chance.randrange(len(states))}", "max_retry": 1},
                {"when": "is_on"},
                {"critical": True},
                {"final": True},
            ]
        )
        changed = [state | feature if place == index else state for place, state in enumerate(states)]
        try:
            workflow(changed, parameters={"numbers": [], "is_on": True})
        except ManifestError:
            continue
        states = changed
    return states


def serial_of(value):
    """What tells one result from every other. A list of items has one for each."""
    if isinstance(value, list):
        return [serial_of(each) for each in value]
    return value and value["serial"]


class World:
    """One workflow, its run, and a log of the calls that were paid for."""

    def __init__(self, seed, chat):
        self.chance, self.chat, self.serials = random.Random(seed), chat, itertools.count(1)
        self.states = {state["name"]: state for state in draw_states(self.chance)}
        self.versions, self.broken = Counter(), set()
        self.parameters = {"numbers": [0, 1], "is_on": True, "read": 0}
        self.calls, self.paid, self.settled = [], {}, Counter()
        self.has_repaired = False

    # The agents

    def call(self, name, part, version, inputs, **more):
        """Log a call. Its key holds all that it may rest on, and how often each of those states has had a result."""
        state, serial = self.states[name], next(self.serials)
        sources = [need for need in state["depends_on"] if f"{need}.list" not in state.get("for_each", "")]
        key = [name, part, version, {need: self.settled[need] for need in (*sources, *more.get("read", ()))}, more]
        key.append([serial_of(inputs.get(need)) for need in sources])
        if "when" in state and part is None:  # The condition is part of a state's definition, but not of an item's.
            key.append(self.versions["is_on"])
        self.calls.append((serial, name, json.dumps(key, sort_keys=True)))
        if name in self.broken and part in (None, 1):
            return None
        saw = {need: serial_of(value) for need, value in inputs.items() if need in state["depends_on"]}
        listed = [2 + version % 3, 1, 5][: 2 + serial % 2]
        return {"serial": serial, "version": version, "saw": saw, "list": listed, **more}

    async def function(self, runtime, version):
        name, more = runtime.policy.name, {}
        if runtime.policy.accessibility == "all":
            earlier = [state["name"] for state in runtime.context.summary()["states"]]
            found = {other: runtime.context.get_attachment_by_state(other) for other in earlier}
            more["read"] = {other: each and serial_of(each["result"]) for other, each in found.items()}
            more["parameter"] = runtime.get_parameter("read")
        if runtime.policy.workers:
            [outcome] = await runtime.spawn([Work("worker", boss=name, item=runtime.inputs.get("item"))])
            more["worker"] = outcome.result
        more["told"] = [each.message for each in runtime.feedback]
        result = self.call(name, runtime.inputs.get("item"), version, runtime.inputs, **more)
        if result is None:
            raise ValueError(f"{name} broke in version {version}")
        return result

    async def worker(self, boss, item, version):
        return self.call(boss, f"worker for {item}", version, {})

    def model(self, request):
        asked = json.loads(request["messages"][0]["content"].split("\n")[0])
        told = request["messages"][0]["content"].partition("<feedback")[2]
        return self.call(asked["name"], asked["item"], asked["version"], asked["inputs"], told=told) or Reply(
            status=400
        )

    def scheduler(self):
        states, agents = (
            [],
            {"model": self.chat.agent(), "worker": partial(self.worker, version=self.versions["worker"])},
        )
        for name, state in self.states.items():
            version = self.versions[name]
            if "wait" in state:
                state = state | {"wait": {"prompt": f"Version {version}?"}}
            elif state.get("agent_id"):
                given = [need for need in state["depends_on"] if f"{need}.list" not in state.get("for_each", "")]
                inputs = ", ".join(f"'{need}': {need}" for need in given)
                item = "item" if "for_each" in state else "none"
                asked = (
                    f"{{{{ {{'name': '{name}', 'version': {version}, 'item': {item}, 'inputs': {{{inputs} }} }} }}}}"
                )
                state = state | {"parameters": {"user_prompt": asked, "return_type": {"type": "object"}}}
            else:
                agents[name] = partial(self.function, version=version)
            states.append(state)
        manifest = workflow(states, parameters=self.parameters, max_concurrency=self.chance.choice([1, 100]))
        scheduler = Scheduler(manifest, agents, run_id="run")
        scheduler.on("state.settled", self.note_outcome)
        return scheduler

    def note_outcome(self, event):
        if event.details["status"] == "succeeded":
            self.settled[event.state] += 1

    # A round

    def change_something(self):
        chance, names = self.chance, list(self.states)
        self.versions.update(chance.sample([*names, "worker"], chance.choice([0, 0, 1, 2])))
        self.broken = {name for name in names if chance.random() < (0.6 if name in self.broken else 0.1)}
        match chance.randrange(8):
            case 0:
                self.parameters["numbers"] = chance.sample(range(4), chance.randint(0, 3))
            case 1:
                self.parameters["read"] += 1
            case 2:
                self.parameters["is_on"] = not self.parameters["is_on"]
                self.versions["is_on"] += 1

    def cut_the_power(self, run):
        journal = run.run_dir / "journal.jsonl"
        kept = lines_of(journal)
        journal.write_text("".join(line + "\n" for line in kept[: self.chance.randint(2, len(kept))]))
        committed = {each["execution_id"] for each in AgentContext.open(run.run_dir).list_attachments()}
        for path in run.run_dir.glob("attachments/*.pkl"):
            if path.stem not in committed:
                path.unlink()

    def answer(self, run):
        """Answer some questions, asked or not yet, with what there is to approve."""
        results = {each["state"]: each["result"] for each in run.last_results(99)}
        for name, state in self.states.items():
            status = run.states[name].status
            if "wait" not in state or status not in ("waiting", "pending") or self.chance.random() < 0.2:
                continue
            saw = {need: serial_of(results.get(need)) for need in state["depends_on"]}
            saw = {need: serial for need, serial in saw.items() if need in results or status == "waiting"}
            try:
                run.signal(name, {"serial": next(self.serials), "version": self.versions[name], "saw": saw})
            except ValueError as error:
                assert "answered already" in str(error)

    def play(self, is_first):
        scheduler, events = self.scheduler(), itertools.count()
        stop_at = self.chance.randint(0, 25) if self.chance.random() < 0.25 else -1
        scheduler.on("*", lambda _: next(events) == stop_at and scheduler.stop())
        redo = [] if is_first else self.chance.sample(list(self.states), self.chance.choice([0, 0, 0, 1]))
        self.paid = {key: call for key, call in self.paid.items() if call[1] not in redo}
        self.calls.clear()
        result = scheduler.start() if is_first else scheduler.resume(redo)
        self.check_nothing_was_paid_twice(scheduler.context)
        for name, value in result.results.items():
            self.check_that_it_is_current(name, value, result.results)
        if result.status == "succeeded":
            assert scheduler.explain_resume() == {}
        return scheduler.context

    # The checks

    def committed_serials(self, run):
        ended = (each for each in run.list_attachments() if each["succeed"] and each["agent_id"])
        return {run.get_attachment(each["execution_id"])["result"]["serial"] for each in ended}

    def check_nothing_was_paid_twice(self, run):
        committed = self.committed_serials(run)
        self.has_repaired |= "a repair for" in (run.run_dir / "journal.jsonl").read_text()
        repaired = {state["on_failure"] for state in self.states.values() if "on_failure" in state}
        for serial, name, key in self.calls:
            # A repair runs its target again, and the items and workers that follow it, whatever their bases.
            has_parts = self.states[name].get("for_each") or self.states[name].get("workers")
            is_excused = self.has_repaired and (name in repaired or has_parts)
            assert is_excused or self.paid.get(key, [None])[0] not in committed, f"paid twice: {key}"
            if serial in committed:
                self.paid = {old: call for old, call in self.paid.items() if json.loads(old)[:2] != json.loads(key)[:2]}
                self.paid[key] = serial, name

    def check_that_it_is_current(self, name, value, results):
        state = self.states[name]
        if isinstance(value, list):
            source = next((need for need in state["depends_on"] if f"{need}.list" in state["for_each"]), None)
            listed = results.get(source) if source else {"list": self.parameters["numbers"]}
            assert len(value) == len(listed.get("list", [0]) if isinstance(listed, dict) else [0])
        for each in filter(None, value if isinstance(value, list) else [value]):
            assert each["version"] == self.versions[name], f"{name} is of an old version"
            for other, serial in (each["saw"] | each.get("read", {})).items():
                assert serial == serial_of(results.get(other)), f"{name} rests on an old {other}"
            assert each.get("parameter", self.parameters["read"]) == self.parameters["read"]
            assert not each.get("worker") or each["worker"]["version"] == self.versions["worker"]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_result_is_stale_and_none_is_paid_for_twice(seed, monkeypatch):
    monkeypatch.setattr("tricobbler._runtime.sealing._SECONDS_WORTH_SYNCING", 60)
    with ScriptedChat(lambda request: world.model(request)) as chat:
        world = World(seed, chat)
        for number in range(ROUNDS):
            run = world.play(is_first=number == 0)
            world.answer(run)
            if world.chance.random() < 0.2:
                world.cut_the_power(run)
            world.change_something()
