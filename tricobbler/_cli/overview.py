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
from tricobbler._base.inner_names import Located, every_state
from tricobbler._base.ledger import Part
from tricobbler._base.records import InstanceRecord, Tokens
from tricobbler._base.text import count, dollars, one_line, span
from tricobbler._cli.common import command_line, short_path
from tricobbler._observe.terminal import badge
from tricobbler._store import layout, outcomes, signals
from tricobbler._store.context import OpenRun
from tricobbler._store.spending import Savings

Printer = Callable[..., None]
_SETTLED = ("succeeded", "failed", "skipped")
_MOST_ROWS = 40
_MOST_DETAILED = 10
_MOST_ERRORS = 3


def local_time(seconds: float) -> str:
    """A moment, for people."""
    return datetime.fromtimestamp(seconds).strftime("%Y-%m-%d %H:%M:%S")


def _wrapped(text: str) -> str:
    """Broken between words for a person, and left on one line for grep."""
    return textwrap.fill(text, max(shutil.get_terminal_size().columns - 3, 20)) if sys.stdout.isatty() else text


class Overview:
    """One look at a run, inner states included. It never unpickles."""

    def __init__(self, context: OpenRun) -> None:
        self.context, self.status = context, context.status
        self.history = context.history
        self.states = list(every_state(self.history.top))
        self.counts = Counter(self.shown_status(each) for each in self.states if _is_top(each))
        self._open_groups: dict[int, list[str]] = {}

    def _open_group(self, instance: InstanceRecord) -> list[str]:
        if instance.number not in self._open_groups:
            found = self._open_groups[instance.number] = []
            for name in instance.outline:
                if found and _group(instance, name) != _group(instance, found[0]):
                    break
                if instance.states[name].status not in _SETTLED:
                    found.append(name)
        return self._open_groups[instance.number]

    def shown_status(self, located: Located) -> str:
        """The state's status, as people are shown it."""
        return outcomes.shown_status(located.state.status, self.status)

    def waits_for(self, located: Located) -> list[str]:
        """What a pending state waits for: its dependencies, or else the first states of the group that is open."""
        instance, state = located
        if state.status != "pending":
            return []
        if unmet := [
            need for need in instance.outline[state.name].needs if instance.states[need].status not in _SETTLED
        ]:
            return unmet
        open_group = self._open_group(instance)
        return open_group[:20] if _group(instance, state.name) != _group(instance, open_group[0]) else []

    def log_path(self, located: Located) -> str | None:
        """The log that tells most about a state."""
        execution_id = outcomes.state_result(located.state).execution_id
        return execution_id and self.context.folder.file(execution_id, layout.LOG)

    def question(self, located: Located) -> str | None:
        """What a waiting state asks."""
        return signals.read_question(self.context.folder, located) if _asks(located) else None

    def unanswered(self) -> list[Located]:
        """The waiting states that can still take an answer."""
        return [each for each in self.states if signals.is_open(self.context.folder, each)]

    def next_commands(self) -> list[str]:
        """What to type next."""
        commands = [command_line("signal", self.context, each.name) + " ANSWER" for each in self.unanswered()[:3]]
        if self.status == "running":
            return commands or [command_line("logs", self.context, "--follow")]
        retry = ["--retry-failed"] if any(outcomes.has_failed_items(each.state) for each in self.states) else []
        if self.status == "succeeded":
            return [command_line("resume", self.context, *retry)] if retry else []
        redo = [f"--redo={name}" for name in self.history.states_to_redo()]
        return [*commands, command_line("resume", self.context, *redo)]

    def document(self) -> dict[str, Any]:
        """The `--json` form."""
        inner = [self._entry(each) for each in self.states if not _is_top(each)]
        return {
            "run_id": self.context.run_id,
            "run_dir": self.context.run_dir,
            "workflow": self.history.workflow,
            "status": self.status,
            "reason": self.history.reason,
            "usage": self.context.usage,
            **({"cache": _savings(self.history.saved)} if self.history.saved.attempts else {}),
            "states": [self._entry(each) for each in self.states if _is_top(each)],
            **({"inner_states": inner} if inner else {}),
            "incomplete": self.context.list_incomplete(),
            "next": self.next_commands(),
        } | self.context.folder.output_copy()

    def _entry(self, located: Located) -> dict[str, Any]:
        return (
            {"name": located.name, "stage": located.instance.outline[located.state.name].stage}
            | attrs.asdict(outcomes.state_result(located.state))
            | {"waits_for": self.waits_for(located), "question": self.question(located), "log": self.log_path(located)}
        )

    def print_headline(self, print: Printer) -> None:
        """The run's status, why, and its totals."""
        history = self.history
        facts = [f"{number:,} {status}" for status, number in self.counts.most_common()]
        facts += _spending(history.spent.tokens)
        if history.owners and (ended := history.owners[-1].ended):
            took = span(max(ended.time - history.owners[-1].signed.time, 0))
            facts.append(took if len(history.owners) == 1 else f"{took} since the last resume")
        print(
            "Run ", (self.context.run_id, "bold"), " ", badge(self.status), f": {', '.join(facts) or 'no states yet'}"
        )
        if (saved := history.saved).attempts:
            worth = [*_spending(saved.tokens), span(saved.seconds)]
            print(f"From the cache: {count(saved.attempts, 'attempt')}, which saved {', '.join(worth)}")
        if reason := "its process died before the end" if self.status == "crashed" else history.reason:
            print(f"Reason: {reason}")

    def _rows(self) -> list[Located]:
        """Of a large run, the states that matter."""
        if len(self.states) <= _MOST_ROWS:
            return self.states
        rank = {"failed": 0, "running": 1, "waiting": 1, "cancelled": 2, "pending": 3, "skipped": 4}
        has_room_for_top = len(self.history.outline) <= _MOST_ROWS
        chosen = {each.state for each in self.states if _is_top(each)} if has_room_for_top else set()
        telling = (each for each in self.states if rank.get(each.state.status, 9) < (5 if _is_top(each) else 3))
        ranked = sorted(
            (each for each in telling if each.state not in chosen), key=lambda each: rank[each.state.status]
        )
        chosen.update(each.state for each in ranked[:_MOST_ROWS])
        return [each for each in self.states if each.state in chosen]

    def print_states(self, print: Printer, everything: bool) -> None:
        """A row for each state, with the inner ones under theirs."""
        rows = self.states if everything else self._rows()
        names = [each.name if _is_top(each) else f"  {each.name}" for each in rows]
        width = min(max(map(cell_len, names), default=0), 28 if all(map(_is_top, rows)) else 44)
        for name, located in zip(names, rows):
            note = f"  {self._note(located)}".rstrip()
            print("  ", badge(self.shown_status(located), 12), name + " " * (width - cell_len(name)), (note, "dim"))
        if len(rows) < len(self.states):
            print((f"  and {len(self.states) - len(rows):,} more; --all lists them", "dim"))

    def _note(self, located: Located) -> str:
        record = located.state
        state = outcomes.state_result(record)
        if record.instances and record.reason and state.status in ("pending", "waiting"):
            return one_line(record.reason)
        if waits := self.waits_for(located):
            return "waits for " + one_line(", ".join(waits[:3]), 60) + (", ..." if len(waits) > 3 else "")
        if state.status == "pending":
            return "waits for its turn" if self.status == "running" else "ready"
        if state.status == "waiting":
            return "waits for an answer" if signals.is_open(self.context.folder, located) else "resume the run to go on"
        notes = [span(state.duration)] if state.duration is not None and state.status != "running" else []
        if record.items is not None and record.parts and not state.reason:
            done = sum(item.error is None for item in record.parts.listed())
            notes.append(f"{min(done, record.items):,}/{record.items:,} items")
        elif record.items is None and (rounds := outcomes.rounds_of(self.history, record)):
            notes.append(count(rounds, "round"))
        elif state.attempts > 1 and record.items is None:
            notes.append(count(state.attempts, "attempt"))
        if record.worker_places:
            notes.append(count(len(record.worker_places), "worker"))
        notes += _spending(record.tokens)
        if record.cached:
            notes.append("cached" if record.cached == len(record.attempts) == 1 else f"{record.cached:,} cached")
        return ", ".join([*notes, one_line(state.reason)] if state.reason else notes)

    def _tells_something(self, located: Located) -> bool:
        """Where a state only passes on what one in its instances says, that one is shown."""
        state = located.state
        error = state.error or state.last_failure
        if error is None and outcomes.has_failed_items(state):
            return not state.instances
        if state.instances:
            is_passed_on = error is not None and any(
                error.message.startswith(f"{each.name}/") for each in state.current_instances()
            )
            return error is not None and (not is_passed_on or state.reason is not None)
        return error is not None or self.shown_status(located) in ("waiting", "interrupted")

    def print_details(self, print: Printer) -> None:
        """Each failure with its reason and log, each open question, and the next command."""
        telling = list(filter(self._tells_something, self.states))
        for located in telling[:_MOST_DETAILED]:
            self._print_detail(print, located)
        if len(telling) > _MOST_DETAILED:
            print(f"\nand {len(telling) - _MOST_DETAILED:,} more; see {command_line('report', self.context)}")
        for number, text in enumerate(self.next_commands()):
            print("\nNext: " if number == 0 else "Then: ", (text, "bold"))

    def _print_failed_items(self, print: Printer, located: Located) -> None:
        """The commonest errors among the items that were allowed to fail."""
        alike: dict[str, list[Part]] = {}
        for item in located.state.own_parts().listed():
            if item.error is not None:
                alike.setdefault(one_line(str(item.error), 600), []).append(item)
        for error, items in sorted(alike.items(), key=lambda each: -len(each[1]))[:_MOST_ERRORS]:
            print("  " + _wrapped(f"{count(len(items), 'item')}: {error}").replace("\n", "\n  "))
            if items[0].execution_id is not None:
                print(("  log: ", "dim"), short_path(self.context.folder.file(items[0].execution_id, layout.LOG)))
        if len(alike) > _MOST_ERRORS:
            print(f"  for the other errors, see {command_line('export', self.context, located.name)}")

    def _print_detail(self, print: Printer, located: Located) -> None:
        state, is_open = outcomes.state_result(located.state), signals.is_open(self.context.folder, located)
        reason = f": {one_line(state.reason)}" if state.reason else ""
        print("\n", badge(self.shown_status(located)), " ", (located.name, "bold"), reason)
        if outcomes.has_failed_items(located.state):
            self._print_failed_items(print, located)
            return
        if state.status == "waiting" and not is_open:
            print("  It has its answer, or has run out of time.")
        elif text := self.question(located) or (state.error and _wrapped(one_line(str(state.error), 600))):
            print("  " + text.strip().replace("\n", "\n  "))
        if is_open and (schema := signals.schema_of(located)):
            print(("  answer: ", "dim"), one_line(as_text(schema), 300))
        if places := re.findall(r'^ +File "(.*)", line (\d+)', state.error.traceback if state.error else "", re.M):
            own = [place for place in places if "/lib/python" not in place[0]] or places
            print(("  at:  ", "dim"), f"{short_path(own[-1][0])}:{own[-1][1]}")
        if log := self.log_path(located):
            print(("  log: ", "dim"), short_path(log))


def _is_top(located: Located) -> bool:
    return located.instance.parent is None


def _asks(located: Located) -> bool:
    return located.state.status == "waiting" and not located.state.instances


def _group(instance: InstanceRecord, name: str) -> tuple[str, int]:
    return instance.outline[name].stage, instance.outline[name].priority


def _savings(saved: Savings) -> dict[str, Any]:
    usage = saved.tokens.as_usage()
    return {
        "reused": saved.attempts,
        "saved_tokens": usage.total_tokens,
        "saved_cost": usage.cost,
        "saved_seconds": round(saved.seconds, 6),
    }


def _spending(tokens: Tokens) -> list[str]:
    """The tokens and the money, in words. There are none without a request."""
    if not tokens.requests:
        return []
    total = f"{'at least ' if tokens.unreported else ''}{tokens.prompt + tokens.completion:,} tokens"
    parts = [f"{n:,} {what}" for n, what in ((tokens.cached, "cached"), (tokens.reasoning, "reasoning")) if n]
    words = [f"{total} ({', '.join(parts)})" if parts else total]
    if tokens.unreported == tokens.requests:
        words = ["unknown tokens"]
    if tokens.priced:
        words.append(("at least " if tokens.priced < tokens.requests else "") + dollars(tokens.dollars))
    return words
