"""A run at one instant, as the plain data that the page's scripts read.

States, attempts and errors refer to each other by their places in the lists. A key whose value is empty is left out.
"""

import json
import time
from itertools import islice
from typing import Any

from tricobbler._base.conversion import shown_data, shown_text
from tricobbler._base.inner_names import Located
from tricobbler._base.ledger import base_of
from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import one_line, printable
from tricobbler._base.values import ErrorInfo
from tricobbler._report import advice
from tricobbler._report.cleaning import Cleaner
from tricobbler._report.contents import LONGEST, Contents, Excerpt
from tricobbler._store import journal, layout, lists, outcomes, signals
from tricobbler._store.context import AgentContext
from tricobbler._store.folder import RunFolder
from tricobbler._store.history import History

Data = dict[str, Any]
_ITEM_CHARACTERS = 100


def snapshot(context: AgentContext) -> Data:
    """Everything that the report shows."""
    folder = RunFolder(context.run_dir)  # A reader of our own, so that the history stands still while a run goes on.
    whole = Snapshot(folder, has_contents=True)
    whole.catch_up(folder.status)
    attempts = [whole.attempt(record) for record in folder.history.attempts.values()]
    results = (folder.history.states[name].result for name in folder.history.outline)
    has_lost_results = any("isDamaged" in attempts[whole.attempts[each.execution_id]] for each in results if each)
    data = whole.heading(has_lost_results) | whole.run_log()
    return data | {
        "states": [whole.state(each) for each in whole.located],
        "attempts": attempts,
        "errors": whole.errors,
    }


def question_mark(state: StateRecord) -> str:
    """What tells a state's present question from its earlier and later ones."""
    return f"{state.question} {state.asked}"


def _compact(data: Data) -> Data:
    return {key: value for key, value in data.items() if value or type(value) in (int, float)}


def _shown_states(instance: InstanceRecord) -> list[Located]:
    removed = [name for name, state in instance.states.items() if name not in instance.outline and state.attempts]
    return [Located(instance, instance.states[name]) for name in (*instance.outline, *removed)]


def _is_current(instance: InstanceRecord) -> bool:
    return instance.parent is None or (instance.is_current and _is_current(instance.parent))


class Snapshot:
    """Gives each part of a run as data. While the run keeps its owner, every part keeps its place.

    Without `has_contents` it leaves out logs, results and transcripts, which a live page asks for one by one.
    """

    def __init__(self, folder: RunFolder, has_contents: bool) -> None:
        self._folder, self._history = folder, folder.refresh()
        self._has_contents = has_contents
        self._clean = Cleaner(folder)
        self.contents = Contents(folder, self._clean, is_all_at_once=has_contents)
        self.status, self._now = "", 0.0
        self.located: list[Located] = []
        self.states: dict[StateRecord, int] = {}
        self.attempts: dict[str, int] = {}
        self.errors: list[Data] = []
        self._instances = 0
        self._first_entries: dict[int, AttemptRecord] = {}
        self._error_places: dict[ErrorInfo, int] = {}
        self._lists: dict[str, dict[str | None, Any]] = {}
        """By a list's name, its items by key."""
        self._epochs: dict[int, int] = {}
        self._stretches: dict[int, tuple[float, float]] = {}
        """For each period, from its first attempt's start to its last one's end."""

    def catch_up(self, status: str) -> None:
        """Give a place to all that is new in the history. `status` is how the run stands."""
        history = self._history
        self.status, self._now = status, time.time()
        self._epochs = {owner.signed.epoch: place for place, owner in enumerate(history.owners)}
        new = list(islice(reversed(history.attempts), len(history.attempts) - len(self.attempts)))
        for key in reversed(new):
            self.attempts[key] = len(self.attempts)
            if (opens := history.attempts[key].opens) is not None:
                self._first_entries.setdefault(opens, history.attempts[key])
        for instance in history.instances[self._instances :]:
            if instance.attempt is not None:  # Its attempt may have been given its place before it entered.
                self._first_entries.setdefault(instance.number, instance.attempt)
            for located in _shown_states(instance):
                self.states[located.state] = len(self.located)
                self.located.append(located)
        self._instances = len(history.instances)

    def heading(self, has_lost_results: bool = False) -> Data:
        """What is about the run as a whole. Ask for it after the attempts, which decide how long its periods are."""
        history, folder = self._history, self._folder
        owner = history.owners[-1].signed if history.owners else None
        copy = folder.output_copy()
        return {
            "id": printable(folder.path.name),
            "argument": advice.run_argument(folder),
            "store": printable(folder.path.parent.name),
            "workflow": printable(history.workflow),
            "version": printable(owner.version if owner else ""),
            "isFromPython": owner is not None and not owner.manifest,
            "parameters": self._json(Secrets().mask_parameters(history.parameters)),
            "output": self.contents.excerpt(shown_text(copy["output"]), LONGEST) if copy else None,
            "status": self.status,
            "reason": self._clean(history.reason or ""),
            "isJournalDamaged": self.status != "running" and self._is_journal_damaged(),
            "now": self._now,
            "tokens": history.spent.tokens,
            "cached": history.saved.attempts,
            "steps": advice.next_steps(folder, self.status, has_lost_results) if self._gives_advice else [],
            "periods": self._periods(),
        }

    @property
    def _gives_advice(self) -> bool:
        return self._has_contents or self.status != "running"  # A live page follows the run and takes answers itself.

    def run_log(self) -> Data:
        """The scheduler's own log."""
        return self.contents.log(str(self._folder.path / layout.RUN_LOG), LONGEST)

    def _is_journal_damaged(self) -> bool:
        # A torn last line is what a crash leaves. Whole lines that the reader refused are damage.
        with open(self._folder.path / layout.JOURNAL, "rb") as file:
            file.seek(self._folder.journal_size)
            had_more = file.readline().endswith(b"\n")
        # In a live run they may just be new, and then a second reader gets further.
        return had_more and journal.read(self._folder.path, 0, History().apply) == self._folder.journal_size

    def _periods(self) -> list[Data]:
        """The start and each resume. One that crashed ends at its last sign of life."""
        periods: list[Data] = []
        for owner in self._history.owners:
            is_live = self.status == "running" and owner is self._history.owners[-1]
            start = owner.signed.time
            if owner.ended is not None:
                periods.append({"start": start, "end": owner.ended.time, "status": owner.ended.status})
            elif is_live:
                periods.append({"start": start, "end": self._now, "status": "running"})
            else:
                periods.append({"start": start, "end": start, "status": "crashed"})
        if self._stretches and not periods:
            periods.append({"start": self._stretches[0][0], "end": 0, "status": "crashed"})
        for place, (start, end) in self._stretches.items():
            periods[place] |= {"start": min(periods[place]["start"], start), "end": max(periods[place]["end"], end)}
        return periods

    def state(self, located: Located) -> Data:
        """One state of one instance."""
        (instance, record), entry = located, located.entry
        names: Data = {"name": printable(located.name)}
        if instance.parent is not None:
            opener = self._first_entries[instance.number]
            names |= {"label": printable(record.name), "within": self.attempts[opener.execution_id]}
        if entry is None or not _is_current(instance):
            why = "it is no longer in the manifest" if entry is None else "its instance is no longer needed"
            return names | {"status": "removed", "reason": why}
        telling = outcomes.telling_attempt(record)
        places = {
            name: self.states[instance.states[name]]
            for name in (*entry.needs, entry.on_failure or "")
            if name in instance.outline
        }
        data = names | {
            "stage": printable(entry.stage),
            "priority": entry.priority,
            "status": "interrupted" if self._is_cut_off(record) else record.status,
            "reason": self._clean(record.reason or ""),
            "error": self._error(record.error or record.last_failure, LONGEST),
            "telling": telling and self.attempts[telling.execution_id],
            "needs": [places[need] for need in entry.needs],
            "onFailure": places.get(entry.on_failure or ""),
            "joins": [[places[name] for name in choice] for choice in entry.choices if len(choice) > 1],
            "keys": {key: self._clean(text) for key, text in (entry.shown or {}).items()},
            "items": record.items,
        }
        if record.status == "waiting" and entry.wait is not None:
            data["question"] = self.contents.excerpt(signals.read_question(self._folder, located), LONGEST)
            data["schema"] = self._json(signals.schema_of(located))
            data["answer"] = advice.answer_command(self._folder, located)
            if data["answer"] and not self._has_contents:
                data["form"] = {"schema": shown_data(signals.schema_of(located)), "mark": question_mark(record)}
        return _compact(data)

    def _is_cut_off(self, record: StateRecord) -> bool:
        if (record.status, self.status) == ("running", "crashed"):
            return True
        if record.status not in ("running", "pending") or not record.attempts:
            return False
        epoch = record.attempts[-1].epoch
        if self.status == "running" and epoch == self._history.epoch:
            return False
        return any(
            self._attempt_status(each) == "interrupted" and each.epoch == epoch for each in record.current_attempts
        )

    def _attempt_status(self, record: AttemptRecord) -> str:
        is_live = self.status == "running" and record.epoch == self._history.epoch
        if record.is_parked:
            return "waiting"
        return record.status or ("running" if is_live else "interrupted")

    def attempt(self, record: AttemptRecord) -> Data:
        """One attempt. One that is running has no duration yet."""
        status, duration, period = self._attempt_status(record), record.duration or 0, self._epochs.get(record.epoch, 0)
        if status == "interrupted":
            duration = max(self.contents.last_logged(record) - record.started, 0)
        start, end = self._stretches.get(period, (record.started, 0))
        self._stretches[period] = min(start, record.started), max(end, record.started + duration)
        data = {
            "id": record.execution_id,
            "state": self.states[self._history.state_of(record)],
            "number": record.attempt,
            "role": record.role,
            "part": printable(record.part) if record.role == "worker" else self._key_of_item(record),
            "item": record.item if record.opens is None or record.parent else self._item_now(record.opens, record),
            "value": self._value_of_item(record),
            "round": record.round,
            "cachedFrom": printable(record.cached_from or ""),
            "parent": self.attempts.get(record.parent or ""),
            "agent": printable(record.agent_id or ""),
            "period": period,
            "start": record.started,
            "duration": round(duration, 6),
            "status": status,
            "error": self._error(record.error, self.contents.limit(record)),
            "tokens": any(record.tokens) and record.tokens,
            "given": [(printable(name), self.attempts[key]) for name, key in record.inputs.items() if key],
            "read": [self.attempts[key] for key in dict.fromkeys(record.read)],
        }
        is_shown_at_once = self._has_contents or status == "interrupted"  # The summary has its last words.
        return _compact(data | self.contents.of(record) if is_shown_at_once else data)

    def _key_of_item(self, record: AttemptRecord) -> str:
        """An item with instances keeps one row wherever it moves in its list, since its states hang under that."""
        return printable(base_of(record.part)) if self._history.state_of(record).instances else ""

    def _value_of_item(self, record: AttemptRecord) -> str:
        """The start of it, so that a reader can tell which file or row an item is."""
        state = self._history.state_of(record)
        if record.item is None or record.parent or not state.list_name:
            return ""
        if state.list_name not in self._lists:
            self._lists[state.list_name] = dict(lists.items_of(self._folder, state))
        value = self._lists[state.list_name].get(base_of(record.part))
        return "" if value is None else one_line(self._clean(shown_text(value)), _ITEM_CHARACTERS)

    def _item_now(self, number: int, record: AttemptRecord) -> int | None:
        return None if record.item is None else self._history.instances[number].place

    def _error(self, error: ErrorInfo | None, limit: int) -> int | None:
        if error is None:
            return None
        if error not in self._error_places:  # A thousand items often fail in the same words.
            self._error_places[error] = len(self.errors)
            message, traceback = (self.contents.excerpt(text, limit) for text in (str(error), error.traceback))
            self.errors.append({"kind": error.kind, "message": message, "traceback": traceback})
        return self._error_places[error]

    def _json(self, value: Any) -> Excerpt:
        return self.contents.excerpt(json.dumps(shown_data(value), ensure_ascii=False), LONGEST) if value else ""
