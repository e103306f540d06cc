"""The pipeline of edits.py. Files are redun's own `File` values, and the task that lists them is never cached."""

from pathlib import Path

from redun import File, Scheduler, task
from redun.config import Config

redun_namespace = "edits"
WORDS = 3


def _count(name: str) -> None:
    with open("calls", "a") as calls:
        print(name, file=calls)


def _shorten(text: str) -> str:
    return " ".join(text.split()[:WORDS])


@task()
def load(file: File) -> str:
    return file.read().strip()


@task()
def summarise(text: str) -> str:
    _count("summarise")
    return _shorten(text).title()


@task()
def combine(summaries: list[str]) -> str:
    _count("combine")
    return "; ".join(sorted(summaries))


@task(cache=False)
def main() -> str:
    return combine([summarise(load(File(str(path)))) for path in sorted(Path("documents").glob("*.txt"))])


def run(store: str) -> str:
    scheduler = Scheduler(config=Config({"backend": {"db_uri": f"sqlite:///{store}.db"}}))
    scheduler.load(migrate=True)
    return scheduler.run(main())
