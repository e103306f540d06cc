"""The hardware, file system and versions that the figures belong to."""

import os
import platform
import re
import sqlite3
from importlib import metadata
from pathlib import Path

_PACKAGES = "tricobbler anyio pyyaml openai distributed langgraph langgraph-checkpoint-sqlite aiosqlite dbos burr"


def version(distribution: str) -> str | None:
    """None if it is not installed."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _read(path: str) -> str:
    return Path(path).read_text() if os.path.exists(path) else ""


def _file_system(folder: Path) -> str:
    mounts = [line.split() for line in _read("/proc/mounts").splitlines()]
    above = [mount for mount in reversed(mounts) if folder.is_relative_to(mount[1])]
    if not above:
        return "unknown"
    device, _, kind, options, *_ = max(above, key=lambda mount: len(mount[1]))
    return f"{kind} on {device} ({options})"


def describe(scratch: Path) -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", _read("/proc/cpuinfo"))
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return {
        "Hardware": f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {memory / 2**30:.1f} GiB",
        "Load at the start": f"{os.getloadavg()[0]:.2f}",
        "System": platform.platform(),
        "File system": _file_system(scratch),
        "Python": f"{platform.python_implementation()} {platform.python_version()}, SQLite {sqlite3.sqlite_version}",
        "Packages": ", ".join(f"{name} {version(name) or '(not installed)'}" for name in _PACKAGES.split()),
    }
