"""How a run stands and what to type next. `status` and the end of `run` and `resume` all show this."""

import re
import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Callable
from datetime import datetime
from typing import Any

import attrs
from rich.cells import cell_len

from tricobbler._base.conversion import as_text
from tricobbler._base.records import Tokens
from tricobbler._base.text import count, dollars, one_line, span
from tricobbler._cli.common import command_line, short_path
from tricobbler._observe.terminal import badge
from tricobbler._store import layout, signals
from tricobbler._store.context import OpenRun

Printer = Callable[..., None]
_SETTLED = ("succeeded", "failed", "skipped")
_MOST_ROWS = 40
_MOST_DETAILED = 10


def local_time(seconds: float) -> str:
    """A moment, for people."""
    return datetime.fromtimestamp(seconds).strftime("%Y-%m-%d %H:%M:%S")


def _wrapped(text: str) -> str:
    """Broken between words for a person, and left on one line for grep."""
    return textwrap.fill(text, max(shutil.get_terminal_size().columns - 3, 20)) if sys.stdout.isatty() else text


class Overview:
    """One look at a run. It never unpickles."""

    def __init__(self, context: OpenRun) -> None:
        self.context, self.status = context, context.status
        self.states, self.history = context.states, context.history
        self.counts = Counter(self.shown_status(name) for name in self.states)
        self._open_group: list[str] = []
        for name, entry in self.history.outline.items():
            if self._open_group and self._group(name) != self._group(self._open_group[0]):
                break
            if self.states[entry.name].status not in _SETTLED:
                self._open_group.append(name)

    def _group(self, name: str) -> tuple[str, int]:
        return self.history.outline[name].stage, self.history.outline[name].priority

    def shown_status(self, name: str) -> str:
        """The state's status, except that nothing is running in a run that has crashed."""
        status = self.states[name].status
        return "interrupted" if status == "running" and self.status == "crashed" else status

    def waits_for(self, name: str) -> list[str]:
        """What a pending state waits for: its dependencies, or else the first states of the group that is open."""
        if self.states[name].status != "pending":
            return []
        needs = self.history.outline[name].needs
        if unmet := [need for need in needs if need in self.states and self.states[need].status not in _SETTLED]:
            return unmet
        return self._open_group[:20] if self._group(name) != self._group(self._open_group[0]) else []

    def log_path(self, name: str) -> str | None:
        """The log that tells most about a state."""
        execution_id = self.states[name].execution_id
        return execution_id and self.context.folder.file(execution_id, layout.LOG)

    def question(self, name: str) -> str | None:
        """What a waiting state asks."""
        return signals.read_question(self.context.folder, name) if self.states[name].status == "waiting" else None

    def unanswered(self) -> list[str]:
        """The waiting states that can still take an answer."""
        return [name for name in self.states if signals.is_open(self.context.folder, name)]

    def next_commands(self) -> list[str]:
        """What to type next."""
        commands = [command_line("signal", self.context, name) + " ANSWER" for name in self.unanswered()[:3]]
        if self.status == "running":
            return commands or [command_line("logs", self.context, "--follow")]
        if self.status == "succeeded":
            return []
        redo = [f"--redo={name}" for name in self.history.states_to_redo()]
        return [*commands, command_line("resume", self.context, *redo)]

    def document(self) -> dict[str, Any]:
        """The `--json` form."""
        states = [
            {"name": name, "stage": self.history.outline[name].stage}
            | attrs.asdict(state)
            | {"waits_for": self.waits_for(name), "question": self.question(name), "log": self.log_path(name)}
            for name, state in self.states.items()
        ]
        return {
            "run_id": self.context.run_id,
            "run_dir": self.context.run_dir,
            "workflow": self.history.workflow,
            "status": self.status,
            "reason": self.history.reason,
            "usage": self.context.usage,
            "states": states,
            "incomplete": self.context.list_incomplete(),
            "next": self.next_commands(),
        } | self.context.folder.output_copy()

    def print_headline(self, print: Printer) -> None:
        """The run's status, why, and its totals."""
        history = self.history
        facts = [f"{number:,} {status}" for status, number in self.counts.most_common()]
        facts += _spending(history.tokens)
        if history.owners and (ended := history.owners[-1].ended):
            took = span(max(ended.time - history.owners[-1].signed.time, 0))
            facts.append(took if len(history.owners) == 1 else f"{took} since the last resume")
        print(
            "Run ", (self.context.run_id, "bold"), " ", badge(self.status), f": {', '.join(facts) or 'no states yet'}"
        )
        if reason := "its process died before the end" if self.status == "crashed" else history.reason:
            print(f"Reason: {reason}")

    def print_states(self, print: Printer, everything: bool) -> None:
        """A row for each state. A large run shows the ones that matter."""
        names = list(self.states)
        if len(names) > _MOST_ROWS and not everything:
            rank = {"failed": 0, "running": 1, "waiting": 1, "cancelled": 2, "pending": 3, "skipped": 4}
            telling = sorted(
                (name for name in names if self.states[name].status in rank),
                key=lambda name: rank[self.states[name].status],
            )
            chosen = set(telling[:_MOST_ROWS])
            names = [name for name in names if name in chosen]
        width = min(max(map(cell_len, names), default=0), 28)
        for name in names:
            print(
                "  ",
                badge(self.shown_status(name), 12),
                name + " " * (width - cell_len(name)),
                (f"  {self._note(name)}".rstrip(), "dim"),
            )
        if len(names) < len(self.states):
            print((f"  and {len(self.states) - len(names):,} more; --all lists them", "dim"))

    def _note(self, name: str) -> str:
        state, record = self.states[name], self.history.states[name]
        if waits := self.waits_for(name):
            return "waits for " + one_line(", ".join(waits[:3]), 60) + (", ..." if len(waits) > 3 else "")
        if state.status == "pending":
            return "waits for its turn" if self.status == "running" else "ready"
        if state.status == "waiting":
            return "waits for an answer" if signals.is_open(self.context.folder, name) else "resume the run to go on"
        notes = [span(state.duration)] if state.duration is not None and state.status != "running" else []
        if record.items is not None and record.parts and not state.reason:
            done = sum(item.error is None for item in record.parts.listed())
            notes.append(f"{min(done, record.items):,}/{record.items:,} items")
        elif state.attempts > 1 and record.items is None:
            notes.append(count(state.attempts, "attempt"))
        notes += _spending(record.tokens)
        return ", ".join([*notes, one_line(state.reason)] if state.reason else notes)

    def print_details(self, print: Printer) -> None:
        """Each failure with its reason and log, each open question, and the next command."""
        telling = [
            name
            for name, state in self.states.items()
            if state.error or self.shown_status(name) in ("waiting", "interrupted")
        ]
        for name in telling[:_MOST_DETAILED]:
            state = self.states[name]
            print(
                "\n",
                badge(self.shown_status(name)),
                " ",
                (name, "bold"),
                f": {one_line(state.reason)}" if state.reason else "",
            )
            if state.status == "waiting" and not signals.is_open(self.context.folder, name):
                print("  It has its answer, or has run out of time.")
            elif text := self.question(name) or (state.error and _wrapped(one_line(str(state.error), 600))):
                print("  " + text.strip().replace("\n", "\n  "))
            if signals.is_open(self.context.folder, name) and (schema := signals.schema_of(self.context.folder, name)):
                print(("  answer: ", "dim"), one_line(as_text(schema), 300))
            if places := re.findall(r'^ +File "(.*)", line (\d+)', state.error.traceback if state.error else "", re.M):
                own = [place for place in places if "/lib/python" not in place[0]] or places
                print(("  at:  ", "dim"), f"{short_path(own[-1][0])}:{own[-1][1]}")
            if log := self.log_path(name):
                print(("  log: ", "dim"), short_path(log))
        if len(telling) > _MOST_DETAILED:
            print(f"\nand {len(telling) - _MOST_DETAILED:,} more; see {command_line('report', self.context)}")
        for number, text in enumerate(self.next_commands()):
            print("\nNext: " if number == 0 else "Then: ", (text, "bold"))


def _spending(tokens: Tokens) -> list[str]:
    """The tokens and the money, in words. There are none without a request."""
    if not tokens.requests:
        return []
    if tokens.unreported == tokens.requests:
        return ["unknown tokens"]
    total = f"{'at least ' if tokens.unreported else ''}{tokens.prompt + tokens.completion:,} tokens"
    parts = [f"{n:,} {what}" for n, what in ((tokens.cached, "cached"), (tokens.reasoning, "reasoning")) if n]
    words = [f"{total} ({', '.join(parts)})" if parts else total]
    if tokens.priced:
        words.append(("at least " if tokens.priced < tokens.requests else "") + dollars(tokens.dollars))
    return words
