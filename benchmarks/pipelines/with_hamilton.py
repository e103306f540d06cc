"""The pipeline of edits.py. The nodes that look at files are always recomputed."""

import sys
from pathlib import Path

from hamilton import driver
from hamilton.execution.executors import SynchronousLocalTaskExecutor
from hamilton.function_modifiers import cache
from hamilton.htypes import Collect, Parallelizable

WORDS = 3


def _count(name: str) -> None:
    with open("calls", "a") as calls:
        print(name, file=calls)


def _shorten(text: str) -> str:
    return " ".join(text.split()[:WORDS])


@cache(behavior="recompute")
def path() -> Parallelizable[str]:
    yield from sorted(map(str, Path("documents").glob("*.txt")))


@cache(behavior="recompute")
def load(path: str) -> str:
    return Path(path).read_text().strip()


def summarise(load: str) -> str:
    _count("summarise")
    return _shorten(load).title()


def combine(summarise: Collect[str]) -> str:
    _count("combine")
    return "; ".join(sorted(summarise))


def run(store: str) -> str:
    builder = driver.Builder().with_modules(sys.modules[__name__]).with_cache(path=store)
    builder = builder.enable_dynamic_execution(allow_experimental_mode=True)
    return builder.with_remote_executor(SynchronousLocalTaskExecutor()).build().execute(["combine"])["combine"]
