"""The pipeline of edits.py. `files` names what `load` reads, and the two costly states have `cache`."""

from pathlib import Path

from tricobbler import Manifest, Scheduler

WORDS = 3


def _count(name: str) -> None:
    with open("calls", "a") as calls:
        print(name, file=calls)


def _shorten(text: str) -> str:
    return " ".join(text.split()[:WORDS])


def load(item: str) -> str:
    return Path(item).read_text().strip()


def summarise(item: str) -> str:
    _count("summarise")
    return _shorten(item).title()


def combine(summaries: list[str]) -> str:
    _count("combine")
    return "; ".join(sorted(summaries))


def run(store: str) -> str:
    states = [
        {"name": "load", "for_each": 'glob("documents/*.txt")', "files": ["{{ item }}"]},
        {"name": "summarise", "depends_on": ["load"], "for_each": "load", "cache": True},
        {"name": "combine", "depends_on": {"summaries": "summarise"}, "cache": True},
    ]
    manifest = Manifest.from_dict({"master": {"name": "edits"}, "states": states})
    return Scheduler(manifest, [load, summarise, combine], store=store).start().output
