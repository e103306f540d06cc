"""The agents of fan_out.yaml."""

from pathlib import Path

HERE = Path(__file__).parent


def files():
    return sorted(path.name for path in HERE.glob("*.yaml"))


def measure(item):
    return {"name": item, "lines": len((HERE / item).read_bytes().splitlines())}


def warn(sizes, longest):
    return [f"{size['name']} has {size['lines']} lines" for size in sizes if size and size["lines"] > longest]
