"""What the progress display and the command line share: a console that treats all text as text."""

import os
from typing import TextIO

from rich.console import Console
from rich.text import Text

from tricobbler._base.text import printable

STYLES = {
    **dict.fromkeys(("succeeded",), "green"),
    **dict.fromkeys(("failed", "crashed", "interrupted"), "red"),
    **dict.fromkeys(("partial", "suspended", "waiting", "stopped", "cancelled"), "yellow"),
    **dict.fromkeys(("running",), "cyan"),
    **dict.fromkeys(("pending", "skipped"), "dim"),
}


def make_console(file: TextIO) -> Console:
    """A console with no markup, emoji codes or highlighting. Long lines are left for the terminal to wrap."""
    colours = None if os.environ.get("NO_COLOR") else "auto"
    return Console(file=file, markup=False, emoji=False, highlight=False, soft_wrap=True, color_system=colours)  # type: ignore[arg-type]


def write(console: Console, text: Text | str) -> None:
    """Print a line. Where there are no colours to add, rich is left out: it takes longer than running a state does."""
    if console.is_terminal:
        console.print(text)
    else:
        console.file.write(f"{text if isinstance(text, str) else text.plain}\n")
        console.file.flush()


def line(*parts: str | tuple[str, str]) -> Text:
    """Text from pieces, each plain or `(text, style)`. Control characters are spelled out."""
    return Text.assemble(
        *(printable(part) if isinstance(part, str) else (printable(part[0]), part[1]) for part in parts)
    )


def badge(status: str, width: int = 0) -> tuple[str, str]:
    """A status in its colour."""
    return status.ljust(width), STYLES.get(status, "")
