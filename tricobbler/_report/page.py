"""Putting the page together from its template, styles, scripts and data."""

import base64
import hashlib
import json
from importlib import resources
from string import Template

from tricobbler._report.snapshot import snapshot
from tricobbler._store.context import AgentContext

_STYLES = ("theme.css", "page.css", "timeline.css", "graph.css", "detail.css")
_SCRIPTS = (
    "dom.js",
    "model.js",
    "summary.js",
    "axis.js",
    "timeline.js",
    "layers.js",
    "graph.js",
    "detail.js",
    "main.js",
)


def render(context: AgentContext) -> str:
    """The report of a run as it is now, whether ended, live or crashed. This never unpickles."""
    style, script = _assets(*_STYLES), _assets(*_SCRIPTS)
    data = json.dumps(snapshot(context), ensure_ascii=False, separators=(",", ":"))
    # The run's text enters the page only as JSON, and without `<` it cannot end or comment out its element.
    return Template(_assets("page.html")).substitute(
        style=style,
        style_hash=_hash(style),
        script=script,
        script_hash=_hash(script),
        data=data.replace("<", r"\u003c"),
    )


def _assets(*names: str) -> str:
    folder = resources.files("tricobbler._report") / "assets"
    return "\n".join((folder / name).read_text("utf-8") for name in names)


def _hash(source: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
