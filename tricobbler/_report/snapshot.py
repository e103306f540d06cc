"""A run at one instant, as the plain data that the page's scripts read.

States, attempts and errors refer to each other by their places in the lists. A key whose value is empty is left out.
"""

import json
import time
from typing import Any

from tricobbler._base.conversion import shown_data, shown_text
from tricobbler._base.inner_names import Located
from tricobbler._base.ledger import base_of
from tricobbler._base.records import AttemptRecord, InstanceRecord
from tricobbler._base.secrets import Secrets
from tricobbler._base.text import printable
from tricobbler._base.values import ErrorInfo
from tricobbler._report import advice
from tricobbler._report.cleaning import Cleaner
from tricobbler._report.contents import LONGEST, Contents, Excerpt
from tricobbler._store import layout, outcomes, signals
from tricobbler._store.context import AgentContext, OpenRun

Data = dict[str, Any]


def snapshot(context: AgentContext) -> Data:
    """Everything that the report shows."""
    # A reader of our own, so that the history stands still while a live run goes on.
    return _Snapshot(OpenRun.open(context.run_dir)).data()


def _compact(data: Data) -> Data:
    return {key: value for key, value in data.items() if value or type(value) in (int, float)}


def _shown_states(instance: InstanceRecord) -> list[Located]:
    removed = [name for name, state in instance.states.items() if name not in instance.outline and state.attempts]
    return [Located(instance, instance.states[name]) for name in (*instance.outline, *removed)]


def _is_current(instance: InstanceRecord) -> bool:
    return instance.parent is None or (instance.is_current and _is_current(instance.parent))


class _Snapshot:
    def __init__(self, context: OpenRun) -> None:
        self._status, self._now = context.status, time.time()
        self._folder, self._history = context.folder, context.history
        self._clean = Cleaner(self._folder)
        self._contents = Contents(self._folder, self._clean)
        history = self._history
        self._located = [each for instance in history.instances for each in _shown_states(instance)]
        self._states = {each.state: place for place, each in enumerate(self._located)}
        self._first_entries: dict[int, AttemptRecord] = {}
        for record in history.attempts.values():
            if record.opens is not None:
                self._first_entries.setdefault(record.opens, record)
        self._attempts = {key: place for place, key in enumerate(history.attempts)}
        self._epochs = {owner.signed.epoch: place for place, owner in enumerate(history.owners)}
        self._error_places: dict[ErrorInfo, int] = {}
        self._errors: list[Data] = []

    def data(self) -> Data:
        history, folder = self._history, self._folder
        attempts = [self._attempt(record) for record in history.attempts.values()]
        results = (history.states[name].result for name in history.outline)
        has_lost_results = any("isDamaged" in attempts[self._attempts[each.execution_id]] for each in results if each)
        owner = history.owners[-1].signed if history.owners else None
        return {
            "id": printable(folder.path.name),
            "argument": advice.run_argument(folder),
            "store": printable(folder.path.parent.name),
            "workflow": printable(history.workflow),
            "version": printable(owner.version if owner else ""),
            "isFromPython": owner is not None and not owner.manifest,
            "parameters": self._json(Secrets().mask_parameters(history.parameters)),
            "output": self._contents.excerpt(shown_text(copy["output"]), LONGEST)
            if (copy := folder.output_copy())
            else None,
            "status": self._status,
            "reason": self._clean(history.reason or ""),
            "isJournalDamaged": self._is_journal_damaged(),
            "now": self._now,
            "tokens": history.tokens,
            "cached": history.saved.attempts,
            "steps": advice.next_steps(folder, self._status, has_lost_results),
            "periods": self._periods(attempts),
            "states": [self._state(each) for each in self._located],
            "attempts": attempts,
            "errors": self._errors,
        } | self._contents.log(str(folder.path / layout.RUN_LOG), LONGEST)

    def _is_journal_damaged(self) -> bool:
        # A torn last line is what a crash leaves. Whole lines that the reader refused are damage.
        with open(self._folder.path / layout.JOURNAL, "rb") as file:
            file.seek(self._folder.journal_size)
            had_more = file.readline().endswith(b"\n")
        # In a live run they may just be new, and then a second reader gets further.
        return had_more and OpenRun.open(self._folder.path).folder.journal_size == self._folder.journal_size

    def _periods(self, attempts: list[Data]) -> list[Data]:
        """The start and each resume. One that crashed ends at its last sign of life."""
        periods: list[Data] = []
        for owner in self._history.owners:
            is_live = self._status == "running" and owner is self._history.owners[-1]
            start = owner.signed.time
            if owner.ended is not None:
                periods.append({"start": start, "end": owner.ended.time, "status": owner.ended.status})
            elif is_live:
                periods.append({"start": start, "end": self._now, "status": "running"})
            else:
                periods.append({"start": start, "end": start, "status": "crashed"})
        if attempts and not periods:
            periods.append({"start": attempts[0]["start"], "end": 0, "status": "crashed"})
        for attempt in attempts:
            period = periods[attempt["period"]]
            period["start"] = min(period["start"], attempt["start"])
            period["end"] = max(period["end"], attempt["start"] + attempt["duration"])
        return periods

    def _state(self, located: Located) -> Data:
        (instance, record), entry = located, located.entry
        names: Data = {"name": printable(located.name)}
        if instance.parent is not None:
            opener = self._first_entries[instance.number]
            names |= {"label": printable(record.name), "within": self._attempts[opener.execution_id]}
        if entry is None or not _is_current(instance):
            why = "it is no longer in the manifest" if entry is None else "its instance is no longer needed"
            return names | {"status": "removed", "reason": why}
        outcome = outcomes.state_result(record)
        is_cut_off = record.status in ("running", "pending") and any(
            self._attempt_status(each) == "interrupted" and each.epoch == record.attempts[-1].epoch
            for each in record.current_attempts
        )
        places = {
            name: self._states[instance.states[name]]
            for name in (*entry.needs, entry.on_failure or "")
            if name in instance.outline
        }
        data = names | {
            "stage": printable(entry.stage),
            "priority": entry.priority,
            "status": "interrupted"
            if is_cut_off or (record.status, self._status) == ("running", "crashed")
            else record.status,
            "reason": self._clean(record.reason or ""),
            "error": self._error(outcome.error, LONGEST),
            "telling": self._attempts.get(outcome.execution_id or ""),
            "needs": [places[need] for need in entry.needs],
            "onFailure": places.get(entry.on_failure or ""),
            "joins": [[places[name] for name in choice] for choice in entry.choices if len(choice) > 1],
            "keys": {key: self._clean(text) for key, text in (entry.shown or {}).items()},
            "items": record.items,
        }
        if record.status == "waiting" and entry.wait is not None:
            data["question"] = self._contents.excerpt(signals.read_question(self._folder, located), LONGEST)
            data["schema"] = self._json(signals.schema_of(located))
            data["answer"] = advice.answer_command(self._folder, located)
        return _compact(data)

    def _attempt_status(self, record: AttemptRecord) -> str:
        is_live = self._status == "running" and record.epoch == self._history.epoch
        if record.is_parked:
            return "waiting"
        return record.status or ("running" if is_live else "interrupted")

    def _attempt(self, record: AttemptRecord) -> Data:
        status, duration = self._attempt_status(record), record.duration
        if duration is None:
            duration = (self._now if status == "running" else self._contents.last_logged(record)) - record.started
        data = {
            "id": record.execution_id,
            "state": self._states[self._history.state_of(record)],
            "number": record.attempt,
            "role": record.role,
            "part": printable(record.part) if record.role == "worker" else self._key_of_item(record),
            "item": record.item if record.opens is None or record.parent else self._item_now(record.opens, record),
            "round": record.round,
            "cachedFrom": printable(record.cached_from or ""),
            "parent": self._attempts.get(record.parent or ""),
            "agent": printable(record.agent_id or ""),
            "period": self._epochs.get(record.epoch, 0),
            "start": record.started,
            "duration": round(max(duration, 0), 6),
            "status": status,
            "error": self._error(record.error, self._contents.limit(record)),
            "tokens": any(record.tokens) and record.tokens,
            "given": [(printable(name), self._attempts[key]) for name, key in record.inputs.items() if key],
            "read": [self._attempts[key] for key in dict.fromkeys(record.read)],
        }
        return _compact(data | self._contents.of(record))

    def _key_of_item(self, record: AttemptRecord) -> str:
        """An item with instances keeps one row wherever it moves in its list, since its states hang under that."""
        return printable(base_of(record.part)) if self._history.state_of(record).instances else ""

    def _item_now(self, number: int, record: AttemptRecord) -> int | None:
        return None if record.item is None else self._history.instances[number].place

    def _error(self, error: ErrorInfo | None, limit: int) -> int | None:
        if error is None:
            return None
        if error not in self._error_places:  # A thousand items often fail in the same words.
            self._error_places[error] = len(self._errors)
            message, traceback = (self._contents.excerpt(text, limit) for text in (str(error), error.traceback))
            self._errors.append({"kind": error.kind, "message": message, "traceback": traceback})
        return self._error_places[error]

    def _json(self, value: Any) -> Excerpt:
        return self._contents.excerpt(json.dumps(shown_data(value), ensure_ascii=False), LONGEST) if value else ""
