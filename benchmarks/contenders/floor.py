"""The floor: bare asyncio that for each step writes a two-line log, pickles, renames and appends a journal line."""

import asyncio
import json
import os
import pickle
import time
from pathlib import Path
from typing import TextIO

from harness.clock import Clock, expect


async def step(item: int) -> int:
    return item + 1


async def attempt(folder: Path, journal: TextIO, name: str, item: int) -> int:
    stem = f"{folder}/{name}"
    with open(f"{stem}.log", "w") as log:
        print(f"[{time.time()}] started", file=log, flush=True)
        result = await step(item)
        with open(f"{stem}.tmp", "wb") as file:
            pickle.dump({"state": name, "result": result}, file)
        os.replace(f"{stem}.tmp", f"{stem}.pkl")
        print(json.dumps({"state": name, "status": "succeeded"}), file=journal, flush=True)
        print(f"[{time.time()}] succeeded", file=log)
    return result


async def chain(size: int, folder: Path, clock: Clock) -> None:
    value = 0
    with clock, open(folder / "journal.jsonl", "a") as journal:
        for index in range(size):
            value = await attempt(folder, journal, f"s{index}", value)
    expect(value, size)


async def fan_out(size: int, folder: Path, clock: Clock) -> None:
    with clock, open(folder / "journal.jsonl", "a") as journal:
        values = await asyncio.gather(*(attempt(folder, journal, f"s{item}", item) for item in range(size)))
    expect(values, list(range(1, size + 1)))
