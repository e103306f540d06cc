"""A power cut keeps only what was synced: a file's bytes as of its last sync, and a folder's names as of its own."""

import os
import random
import stat
import threading
from collections import Counter
from pathlib import Path

import anyio
import pytest

from tricobbler import AgentContext, Scheduler

from .support import lines_of, workflow

STATES = [
    "first",
    {"name": "each", "depends_on": "first", "for_each": "range(6)"},
    {"name": "large", "depends_on": "each"},
    {"name": "body", "depends_on": "first", "for_each": [1, 2], "states": [{"name": "inner"}]},
    {"name": "loop", "depends_on": "large", "repeat": {"until": "result == 2", "max": 3}},
    {"name": "last", "depends_on": ["loop", "body", "each"]},
]


class Disk:
    """`cuts` has, for the moment before each sync, what is on the disk and which attempts were told that they are safe."""

    def __init__(self, monkeypatch):
        self.synced, self.promised, self.cuts, self._lock = {}, set(), [], threading.Lock()
        self._held = []  # So that no inode's number is used twice.
        monkeypatch.setattr(os, "fsync", self._sync)

    def _sync(self, descriptor):
        path, status = Path(f"/dev/fd/{descriptor}"), os.fstat(descriptor)
        with self._lock:
            self.cut()
            self._held.append(os.dup(descriptor))
            if stat.S_ISDIR(status.st_mode):
                with os.scandir(path) as entries:
                    self.synced[status.st_ino] = {each.name: (each.inode(), each.is_dir()) for each in entries}
            else:
                self.synced[status.st_ino] = path.read_bytes()

    def cut(self):
        self.cuts.append((dict(self.synced), set(self.promised)))

    def close(self):
        for descriptor in self._held:
            os.close(descriptor)


def put_back(synced, inode, folder):
    folder.mkdir()
    for name, (inner, is_folder) in synced.get(inode, {}).items():
        if is_folder:
            put_back(synced, inner, folder / name)
        else:
            (folder / name).write_bytes(synced.get(inner, b""))


def agents(calls):
    def counted(name, work):
        async def agent(runtime, item=None, iteration=None):
            calls[runtime.execution_id] = name, item, iteration
            await anyio.sleep(0.002 * (item or 0) % 0.005)
            return work(item, iteration)

        return agent

    works = {"first": lambda *_: 1, "each": lambda item, _: item * 2, "large": lambda *_: "x" * 300_000}
    works |= {"inner": lambda item, _: -item, "loop": lambda _, iteration: iteration, "last": lambda *_: "end"}
    return {name: counted(name, work) for name, work in works.items()}


@pytest.mark.parametrize("fsync", ["always", "auto"])
def test_what_was_promised_outlasts_a_cut_at_any_point_and_a_second_cut(monkeypatch, fsync):
    monkeypatch.setattr("tricobbler._runtime.sealing._SECONDS_WORTH_SYNCING", -1)
    manifest, calls, chance = workflow(STATES, fsync=fsync), {}, random.Random(1)

    def cuts_of(store, begin):
        disk, scheduler = Disk(monkeypatch), Scheduler(manifest, agents(calls), store=store, run_id="run")
        for path in (Path(store), *Path(store).rglob("*")):  # What an earlier cut has left is on the disk.
            if path.exists():
                os.fsync(descriptor := os.open(path, os.O_RDONLY))
                os.close(descriptor)
        disk.cuts.clear()
        scheduler.on("attempt.finished", lambda event: disk.promised.add(event.execution_id))
        results = dict(begin(scheduler).results)
        disk.cut()
        disk.close()
        return results, disk.cuts

    def check(store, cuts, paid_before, depth):
        for number, (synced, promised) in enumerate(cuts):
            put_back(synced, os.stat(store).st_ino, after := Path(f"{store}-{number}"))
            paid = paid_before | {calls[key] for key in promised if key in calls}
            if not (after / "run/journal.jsonl").exists():
                assert not paid
                continue
            if (copies := after / "run/synced.bin").exists():  # Half of a write that was under way.
                copies.write_bytes(copies.read_bytes().rstrip(b"\0") + chance.randbytes(chance.randrange(40)))
            known = set(calls)
            results, later_cuts = cuts_of(after, Scheduler.resume)
            assert results == expected
            assert not paid & {calls[key] for key in calls.keys() - known}
            if depth and number % 5 == 0:
                check(after, later_cuts[-8::3], paid, depth - 1)

    expected, cuts = cuts_of("store", Scheduler.start)
    assert len(cuts) > 15
    check("store", cuts, set(), depth=1)


@pytest.mark.anyio
async def test_attempts_that_end_together_share_one_sync_of_one_file(monkeypatch):
    async def each(item):
        return item

    synced = Counter()
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.update([Path(f"/dev/fd/{descriptor}").resolve().name]))
    result = await Scheduler(
        workflow([{"name": "each", "for_each": "range(300)"}], fsync="always"), [each]
    ).start_async()
    assert (result.output, synced.total() < 100) == (list(range(300)), True)
    assert [name for name in synced if name.endswith(".pkl")] == []
    assert Counter(path.suffix for path in (result.run_dir / "attachments").iterdir()) == {".log": 301, ".pkl": 301}


def test_copies_are_given_up_when_the_journal_is_damaged_above_them(run, resume):
    states, functions = ["a", {"name": "b", "depends_on": "a"}], {"a": lambda: 1, "b": lambda a: a + 1}
    journal = run(states, functions, fsync="always").run_dir / "journal.jsonl"
    journal.write_text("".join(f"{line}\n" for line in lines_of(journal)[:2]))
    for _ in range(2):
        assert resume(states, functions, fsync="always").output == 2
    assert [state.attempts for state in AgentContext.open(journal.parent).states.values()] == [1, 1]
