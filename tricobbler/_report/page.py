"""Putting the page together from its template, styles, scripts and data."""

import base64
import hashlib
import json
from functools import cache
from importlib import resources
from string import Template
from typing import Any, Literal

from tricobbler._report.snapshot import snapshot
from tricobbler._store.context import AgentContext

_STYLES = ("theme.css", "page.css", "timeline.css", "graph.css", "detail.css")
_OF_A_RUN = ("dom", "model", "summary", "axis", "timeline", "layers", "graph", "detail", "main")
_SCRIPTS = {
    "report": _OF_A_RUN,
    "run": (*_OF_A_RUN, "server", "forms", "live"),
    "runs": ("dom", "server", "runs"),
    "comparison": ("dom", "server", "comparison"),
}
Kind = Literal["report", "run", "runs", "comparison"]
"""The page as a file; and as `ui` serves it, for a run, for the store, or for two runs."""


def render(context: AgentContext) -> str:
    """The report of a run as it is now, whether ended, live or crashed. This never unpickles."""
    return page("report", snapshot(context))


def page(kind: Kind, data: dict[str, Any]) -> str:
    """The page that shows this data."""
    style = _assets(*_STYLES, *(() if kind == "report" else ["live.css"]))
    script = _assets(*(f"{name}.js" for name in _SCRIPTS[kind]))
    # The run's text enters the page only as JSON, and without `<` it cannot end or comment out its element.
    return Template(_assets("page.html")).substitute(
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        connect="none" if kind == "report" else "self",
        data=json.dumps(data, ensure_ascii=False, separators=(",", ":")).replace("<", r"\u003c"),
    )


@cache
def _assets(*names: str) -> str:
    folder = resources.files("tricobbler._report") / "assets"
    return "\n".join((folder / name).read_text("utf-8") for name in names)


def _hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
