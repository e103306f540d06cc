"""Random nested workflows through edits, failures, redo, stops and power cuts, compared with fresh runs.

`TRICOBBLER_TEST_SEEDS=2000` makes a longer search.
"""

import itertools
import os
import random
from collections import Counter
from functools import partial

import pytest

from tricobbler import AgentContext, Manifest, Scheduler, WorkflowAgent
from tricobbler._base.plain import digest

from .support import lines_of, statuses, write


class World:
    """A result is a digest of its state's version and of all that it names, so any stale value shows at the top."""

    def __init__(self, seed):
        self.chance, self.numbers = random.Random(seed), itertools.count()
        self.versions, self.broken, self.calls = Counter(), set(), []
        self.leaves, self.files = {}, {}
        self.follows = {}
        """For each state, by its pattern, the patterns of those that an edit of it may reach."""
        self.parameters = {"numbers": [0, 1], "p": 0, "bar": 1}
        self.states = self.draw_level("", ["p", "read('a.txt')"], depth=2)

    def draw_level(self, prefix, outside, depth):
        chance, states = self.chance, []
        for _ in range(chance.randint(1, 3)):
            name = f"s{next(self.numbers)}"
            needs = chance.sample([state["name"] for state in states], min(len(states), chance.randint(0, 2)))
            state = {
                "name": name,
                "depends_on": {need: {"state": need, "optional": chance.random() < 0.5} for need in needs},
            }
            known = [*outside, *needs]
            for need in needs:
                self.follows[prefix + need].add(prefix + name)
            self.follows[prefix + name] = {prefix.rstrip("/")} - {""}
            if chance.random() < 0.15:
                state["when"] = "p != 1"
            if chance.random() < 0.35:
                state |= {"for_each": "numbers", "allow_failures": chance.random() < 0.5}
                known += ["item", "index"]
            if chance.random() < 0.3:
                state["repeat"] = {"until": "iteration >= bar", "max": 2, "on_max": chance.choice(["accept", "fail"])}
                known += ["previous", "iteration"]
            seen = f"{{{{ [{', '.join(chance.sample(known, min(len(known), chance.randint(0, 3))))}] }}}}"
            kind = chance.choice(["leaf", "body", "body", "file"]) if depth else "leaf"
            if kind == "leaf":
                self.leaves[name] = prefix + name
                state["inputs"] = {"seen": seen}
            else:
                inner = self.draw_level(
                    f"{prefix}{name}/", [*known, "seen"] if kind == "body" else ["seen", "p"], depth - 1
                )
                output = f"{{{{ [{', '.join(each['name'] for each in inner)}] }}}}" if chance.random() < 0.7 else None
                state["inputs"] = {"seen": seen}
                if kind == "body":
                    state |= {"states": inner, "output": output}
                else:
                    self.files[name] = inner, output
            states.append(state)
        return states

    async def leaf(self, name, version, seen):
        self.calls.append(name)
        if name in self.broken and digest(seen) < "8":
            raise ValueError("it broke")
        return digest([name, version, seen])[:6]

    def agents(self):
        agents = {name: partial(self.leaf, name, self.versions[name]) for name in self.leaves}
        for name, (states, output) in self.files.items():  # The innermost were drawn first.
            master = {"name": name, "parameters": {"seen": None, **self.parameters}}
            agents[name] = WorkflowAgent(
                Manifest.from_dict({"master": master, "states": states, "output": output}), agents
            )
        return agents

    def scheduler(self, **settings):
        master = {"name": "test", "parameters": self.parameters}
        execution = {"max_concurrency": self.chance.choice([1, 3, 100])}
        return Scheduler(
            Manifest.from_dict({"master": master, "execution": execution, "states": self.states}),
            self.agents(),
            **settings,
        )

    def reached_by(self, leaf):
        """All that may rest on a state: its followers with all inside them, and later rounds of the loops round it."""
        reached, pending = set(), [self.leaves[leaf]]
        while pending:
            pattern = pending.pop()
            if pattern not in reached:
                reached.add(pattern)
                pending += self.follows[pattern]
        whole = {
            pattern for pattern in reached if not self.leaves[leaf].startswith(f"{pattern}/") or self.repeats(pattern)
        }
        return {
            name for name, own in self.leaves.items() if any(f"{own}/".startswith(f"{pattern}/") for pattern in whole)
        }

    def repeats(self, pattern):
        states = self.states
        for name in pattern.split("/"):
            state = next(each for each in states if each["name"] == name)
            states = state.get("states") or self.files.get(name, [()])[0]
        return "repeat" in state

    def cut_the_power(self, run_dir):
        journal = run_dir / "journal.jsonl"
        kept = lines_of(journal)
        journal.write_text("".join(line + "\n" for line in kept[: self.chance.randint(2, len(kept))]))
        committed = {each["execution_id"] for each in AgentContext.open(run_dir).list_attachments()}
        for path in run_dir.glob("attachments/*.pkl"):
            if path.stem not in committed:
                path.unlink()

    def disturb(self, is_first):
        """A run or a resume that may be stopped or lose its end."""
        scheduler, events, stop_at = self.scheduler(run_id="kept"), itertools.count(), self.chance.randint(0, 60)
        scheduler.on("*", lambda _: next(events) == stop_at and scheduler.stop())
        redo = self.chance.sample(sorted(self.follows), self.chance.randint(0, 1))
        result = scheduler.start() if is_first else scheduler.resume(redo)
        if self.chance.random() < 0.3:
            self.cut_the_power(result.run_dir)

    def change_something(self):
        chance = self.chance
        for name in chance.sample(sorted(self.leaves), 1):
            self.versions[name] += 1
            self.broken ^= {name} if name in self.broken or chance.random() < 0.4 else set()
        key = chance.choice([None, "numbers", "p", "bar", "file"])
        if key == "file":
            write("a.txt", str(chance.randrange(3)))
        elif key is not None:
            self.parameters[key] = (
                chance.sample(range(3), chance.randint(0, 2)) if key == "numbers" else chance.randrange(3)
            )


@pytest.mark.parametrize("seed", range(int(os.environ.get("TRICOBBLER_TEST_SEEDS", 20))))
def test_a_resume_gives_what_a_fresh_run_gives_and_an_edit_costs_only_what_it_reaches(seed, monkeypatch):
    monkeypatch.setattr("tricobbler._runtime.sealing._SECONDS_WORTH_SYNCING", 600)
    world = World(seed)
    write("a.txt", "0")
    for step in range(4):
        world.disturb(is_first=step == 0)
        if world.chance.random() < 0.5:
            world.change_something()
        result, fresh = world.scheduler(run_id="kept").resume(), world.scheduler().start()
        assert (dict(result.results), statuses(result)) == (dict(fresh.results), statuses(fresh))
        if result.status == "succeeded" and not world.broken:
            assert world.scheduler(run_id="kept").explain_resume() == {}
            edited = world.chance.choice(sorted(world.leaves))
            world.versions[edited] += 1
            world.calls.clear()
            world.scheduler(run_id="kept").resume()
            assert set(world.calls) <= world.reached_by(edited)
        world.change_something()
