"""The progress display: a few live lines on a terminal, and one plain line for each outcome elsewhere."""

import heapq
import logging
import sys
import textwrap
import threading
import time
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from typing import Any, TextIO, cast

import attrs
from rich.cells import cell_len, set_cell_size
from rich.console import Group
from rich.live import Live
from rich.text import Text

from tricobbler._base.text import count, dollars, one_line, span
from tricobbler._observe.display_stream import DisplayStream
from tricobbler._observe.terminal import badge, line, make_console, write
from tricobbler._scheduler.events import Event

_MOST_ROWS = 10
_MOST_STATES_LISTED = 60
"""On a terminal, a larger run lists only what went wrong. Anywhere, that holds for inner states past this many."""
_BAR_CELLS = 20


@attrs.define
class _Row:
    """A state with attempts running."""

    since: float
    attempt: int = 0
    running: int = 0
    workers: int = 0
    workers_ended: int = 0
    items: int | None = None
    done: int = 0
    took: float | None = None
    round: int | None = None
    cached: int = 0
    arriving: dict[str | None, int] = attrs.Factory(dict)
    """The characters so far of each reply that is being streamed, by execution id."""
    failed: set[int] = attrs.Factory(set)

    def attempt_started(self, details: Mapping[str, Any]) -> None:
        self.running += 1
        if details["item"] is not None:
            if not self.items:
                self.done = details["items_reused"]
            self.items = details["items"]
            self.failed.discard(details["item"])
        elif "round" in details:
            self.round, self.attempt = details["round"], details["attempt"]
        elif details["role"] not in ("gather", "conclude"):
            self.since, self.attempt = time.monotonic(), details["attempt"]

    def attempt_finished(self, details: Mapping[str, Any]) -> None:
        if details["role"] == "worker":
            self.workers -= 1
            self.workers_ended += 1
        else:
            self.running -= 1
        self.took = details["duration"] if details["role"] == "agent" else None
        self.cached += "cached_from" in details
        if "round" in details:  # The attempt that ends the loop tells how its item has.
            self.took = None
        elif details["item"] is not None and details["error"]:
            self.failed.add(details["item"])
        elif details["item"] is not None and details["status"] == "succeeded":
            self.done += 1


class Progress(logging.Handler):
    """An event handler. It also takes the library's warnings during a run, so that they do not tear the display."""

    def __init__(self, file: TextIO | None) -> None:
        super().__init__(logging.WARNING)
        self._file = file
        self._changing = threading.Lock()
        self._live: Live | None = None

    def __call__(self, event: Event) -> None:
        if event.type == "run.started":
            self._begin(event)
        elif event.type == "run.finished":
            logging.getLogger("tricobbler").removeHandler(self)
            if self._live:
                self._live.stop()
            self._stream.finish()
        else:
            with self._changing:
                news = self._take(event)
            if news:
                self._print(news)

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "run_id", None) != self._run_id or getattr(record, "is_in_event", False):
            return
        text = one_line(record.getMessage(), 1000)
        if self._live:
            text = "\n".join(textwrap.wrap(text, max(self._console.width - 11, 20))).replace("\n", "\n" + " " * 10)
        self._print(line(("warning".ljust(10), "yellow"), text))

    def _print(self, text: Text) -> None:
        write(self._console, text)

    def _begin(self, event: Event) -> None:
        details = event.details
        self._stream = DisplayStream(self._file or sys.stderr)
        self._console = console = make_console(cast(TextIO, self._stream))
        self._workflow, self._run_id, self._stage = details["workflow"], details["run_id"], ""
        self._began, self._tokens = time.monotonic(), 0
        self._cost = 0.0
        self._statuses: dict[str, str] = dict(details["states"])
        self._counts = Counter(self._statuses.values())
        self._rows: dict[str, _Row] = {}
        self._inner_listed = 0
        self._live = None
        kept = f", {self._counts['succeeded']:,} already done" if details["resumed"] else ""
        verb = "Resuming " if details["resumed"] else "Running "
        self._print(
            line(verb, (self._workflow, "bold"), f" as {self._run_id}: {count(len(self._statuses), 'state')}{kept}")
        )
        self._print_redone(details["redone"], details["edited"])
        logging.getLogger("tricobbler").addHandler(self)
        if console.is_terminal and not console.is_dumb_terminal:
            # Agents' prints pass through the display only if they were going to the terminal anyway.
            redirects: dict[str, Any] = {f"redirect_{name}": _is_terminal(name) for name in ("stdout", "stderr")}
            self._live = Live(
                console=console, get_renderable=self._render, refresh_per_second=8, transient=True, **redirects
            )
            self._live.start(refresh=True)
            console.show_cursor()  # A process that is killed could not give it back.

    def _print_redone(self, redone: Mapping[str, str], is_edited: bool) -> None:
        for name, why in islice(redone.items(), _MOST_ROWS):
            self._print(line(("redo".ljust(10), "cyan"), name, (f"  {one_line(why, 400)}", "dim")))
        if len(redone) > _MOST_ROWS:
            self._print(line(" " * 10, (f"and {len(redone) - _MOST_ROWS:,} more; --dry-run lists them", "dim")))
        if is_edited:
            self._print(line(" " * 10, ("--keep-finished keeps finished work after an edit", "dim")))

    def _mark(self, state: str, status: str) -> None:
        if state not in self._statuses:  # It is an inner one.
            return
        self._counts[self._statuses[state]] -= 1
        self._counts[status] += 1
        self._statuses[state] = status

    def _take(self, event: Event) -> Text | None:
        state, details = event.state or "", event.details
        if event.type == "model.finished":
            self._tokens += details.get("prompt_tokens", 0) + details.get("completion_tokens", 0)
            self._cost += details.get("cost") or 0
            if state in self._rows:
                self._rows[state].arriving.pop(event.execution_id, None)
        elif event.type == "model.streaming" and state in self._rows:
            self._rows[state].arriving[event.execution_id] = details["characters"]
        elif event.type == "attempt.started":
            return self._attempt_started(state, details)
        elif event.type == "attempt.finished" and state in self._rows:
            self._rows[state].attempt_finished(details)
            if state not in self._statuses and details["status"] == "cancelled" and not self._rows[state].running:
                del self._rows[state]  # Its instance is parked, so it will not settle for now.
        elif event.type == "state.settled":
            return self._settled(state, event)
        return None

    def _attempt_started(self, state: str, details: Mapping[str, Any]) -> Text | None:
        self._stage = details["stage"]
        if details["role"] == "worker":
            if state in self._rows:
                self._rows[state].workers += 1
            return None
        is_again = details["role"] == "agent" and (state in self._rows or self._statuses.get(state) == "succeeded")
        is_again = is_again and ("round" not in details or details["attempt"] > 0)
        self._mark(state, "running")
        row = self._rows.setdefault(state, _Row(time.monotonic()))
        row.attempt_started(details)
        return line(("again".ljust(10), "cyan"), state, (f"  attempt {row.attempt}", "dim")) if is_again else None

    def _settled(self, state: str, event: Event) -> Text | None:
        status, row = event.details["status"], self._rows.pop(state, None)
        self._mark(state, status)
        if state not in self._statuses and status != "failed":
            self._inner_listed += 1
            if self._inner_listed > _MOST_STATES_LISTED:
                return None
        if self._live and len(self._statuses) > _MOST_STATES_LISTED and status != "failed":
            return None
        notes = [span(time.monotonic() - row.since if row.took is None else row.took)] if row else []
        notes += [count(row.items, "item")] if row and row.items and not event.details["reason"] else []
        notes += [count(row.round + 1, "round")] if row and row.round is not None else []
        notes += [count(row.workers_ended, "worker")] if row and row.workers_ended else []
        notes += ["cached" if row.took is not None else f"{row.cached:,} cached"] if row and row.cached else []
        notes += [one_line(event.details["reason"])] if event.details["reason"] else []
        return line(badge(status, 10), state, (f"  {', '.join(notes)}" if notes else "", "dim"))

    def _render(self) -> Group:
        now, room = time.monotonic(), max(min(_MOST_ROWS, self._console.height - 4), 1)
        with self._changing:
            settled = sum(self._counts[status] for status in ("succeeded", "failed", "skipped", "cancelled"))
            facts = [f"stage {self._stage}"] if self._stage else []
            facts.append(f"{settled:,}/{len(self._statuses):,} states")
            if self._tokens:
                facts.append(f"{self._tokens:,} tokens")
            if self._cost:
                facts.append(dollars(self._cost))
            facts.append(span(int(now - self._began) or now - self._began))
            failed = f"  {self._counts['failed']:,} failed" if self._counts["failed"] else ""
            shown = heapq.nsmallest(room, self._rows.items(), key=lambda pair: pair[1].items is None)
            width = min(
                max((cell_len(name) for name, _ in shown), default=0),
                24 if self._statuses.keys() >= dict(shown).keys() else 36,
            )
            lines = [
                line(
                    (_fit(self._workflow, min(cell_len(self._workflow), 20)), "bold"),
                    "  ",
                    "  ".join(facts),
                    (failed, "red"),
                )
            ]
            lines += [self._row(_fit(name, width), row, now) for name, row in shown]
            if len(self._rows) > room:
                lines.append(line((f"  and {len(self._rows) - room:,} more running", "dim")))
        for each in lines:
            each.truncate(self._console.width - 1, overflow="crop")
        return Group(*lines)

    def _row(self, name: str, row: _Row, now: float) -> Text:
        text = line("  ", (name, "cyan"), f" {span(round(now - row.since, 1)):>7}")
        if row.items:
            full, empty = "━─" if self._console.encoding.startswith("utf") else "#-"
            filled = _BAR_CELLS * min(row.done + len(row.failed), row.items) // row.items
            text += line(
                "  ", (full * filled, "green"), (empty * (_BAR_CELLS - filled), "dim"), f" {row.done:,}/{row.items:,}"
            )
            text += line((f" {len(row.failed):,} failing" if row.failed else "", "red"))
        elif row.round is not None:
            text += line((f"  round {row.round}", "dim"))
        else:
            text += line((f"  attempt {row.attempt}" + ("" if row.running else " failed, to be tried again"), "dim"))
        if row.arriving:
            text += line((f"  receiving, {count(sum(row.arriving.values()), 'character')}", "dim"))
        return text + line((f"  {count(row.workers, 'worker')}" if row.workers else "", "dim"))


def _is_terminal(stream: str) -> bool:
    file = getattr(sys, stream)
    return file is not None and not file.closed and file.isatty()


def _fit(text: str, width: int) -> str:
    return set_cell_size(text, width) if cell_len(text) <= width else set_cell_size(text, width - 2) + ".."
