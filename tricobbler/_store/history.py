"""What a journal says, folded line by line. The owner and every reader use this one fold, so they agree."""

from collections.abc import Mapping
from typing import Any

import attrs

from tricobbler._base.plain import EMPTY
from tricobbler._base.records import NOTHING, AttemptRecord, PartResult, Parts, RunStatus, StateRecord
from tricobbler._base.values import ErrorInfo, Feedback, Usage
from tricobbler._store.journal import Line


def _error(line: Line) -> ErrorInfo | None:
    error = line.get("error")
    return ErrorInfo(*(error[field.name] for field in attrs.fields(ErrorInfo))) if error else None


def _parts(state: StateRecord) -> Parts:
    if state.parts is None:
        state.parts = Parts()
    return state.parts


def as_usage(tokens: tuple[int, int, int, int]) -> Usage:
    """The public form of `AttemptRecord.tokens`."""
    prompt, completion, requests, unreported = tokens
    if requests and unreported == requests:
        return Usage(None, None, None, requests, unreported)
    return Usage(prompt, completion, prompt + completion, requests, unreported)


class History:
    """A run as of the last line applied. A line that names an unknown state or attempt raises LookupError."""

    def __init__(self) -> None:
        self._lines = 0
        self.created = 0.0
        self.nonce = ""
        self.owners: list[Line] = []
        """One line for the start and one for each resume. `ended` is added when that owner ends the run."""
        self.epoch = 0
        self.workflow = ""
        self.parameters: Mapping[str, Any] = EMPTY
        """The parameters that were given to the run, over the manifest's."""
        self.outline: dict[str, Line] = {}
        """The current manifest's states, in plan order."""
        self.states: dict[str, StateRecord] = {}
        self.attempts: dict[str, AttemptRecord] = {}
        self.committed: list[AttemptRecord] = []
        self.status: RunStatus | None = None
        self.reason: str | None = None
        self.tokens = (0, 0, 0, 0)
        self.budget_spent = 0
        """Reported tokens, plus an estimate for each reply that reported none."""

    def apply(self, line: Line) -> None:
        """Take one more line into account."""
        self._lines += 1
        _FOLDS[line["type"]](self, line)

    def states_behind(self, attempt: AttemptRecord) -> frozenset[str]:
        """The other states whose contents an attempt was given, read, or looked for in vain."""
        if not (attempt.inputs or attempt.read or attempt.missed):
            return NOTHING
        sources = [self.attempts[source].state for source in (*attempt.inputs.values(), *attempt.read)]
        return frozenset([name for name in (*sources, *attempt.missed) if name != attempt.state])

    def states_to_redo(self) -> list[str]:
        """The states that are not idempotent and were interrupted. A resume runs nothing until they are in redo."""
        return [name for name, entry in self.outline.items() if "once" in entry and self.states[name].unsure]

    def _on_run(self, line: Line) -> None:
        self.created, self.nonce = line["time"], line["nonce"]

    def _on_owner(self, line: Line) -> None:
        self.epoch, self.workflow, self.parameters = line["epoch"], line["workflow"], line["parameters"]
        self.status = self.reason = None
        if "states" in line:
            self.outline = {entry["name"]: entry for entry in line["states"]}
            self.states.update({name: StateRecord(name) for name in self.outline if name not in self.states})
        self.owners.append({key: value for key, value in line.items() if key != "states"})
        self._nothing_runs()

    def _on_end(self, line: Line) -> None:
        self.owners[-1]["ended"] = line
        self.status, self.reason = line["status"], line.get("reason")
        self._nothing_runs()

    def _nothing_runs(self) -> None:
        for state in self.states.values():
            if state.status == "running":
                state.status = "pending"

    def _on_start(self, line: Line) -> None:
        state, inputs, parent = self.states[line["state"]], line.get("inputs", EMPTY), line.get("parent")
        is_known = self.attempts.__contains__
        if is_known(line["id"]) or (parent and not is_known(parent)) or not all(map(is_known, inputs.values())):
            raise LookupError(line["id"])
        attempt = self.attempts[line["id"]] = AttemptRecord(
            line["id"],
            state.name,
            line["attempt"],
            line.get("role", "agent"),
            line.get("part", ""),
            line.get("item"),
            parent,
            line.get("agent"),
            self.epoch,
            line["time"],
            inputs,
            line["fingerprint"],
        )
        state.attempts.append(attempt)
        state.begun_at = state.begun_at or self._lines
        if attempt.role != "worker":
            state.status, state.reason, state.error, state.last_failure = "running", None, None, None

    def _on_read(self, line: Line) -> None:
        self.attempts[line["id"]].read += (self.attempts[line["read"]].execution_id,)

    def _on_missed(self, line: Line) -> None:
        self.attempts[line["id"]].missed += tuple(line["states"])

    def _on_usage(self, line: Line) -> None:
        attempt = self.attempts[line["id"]]
        prompt, completion, unreported = line.get("prompt", 0), line.get("completion", 0), int("prompt" not in line)
        for holder in (attempt, self):
            old = holder.tokens
            holder.tokens = (old[0] + prompt, old[1] + completion, old[2] + 1, old[3] + unreported)
        self.budget_spent += prompt + completion + line.get("estimate", 0)

    def _on_finish(self, line: Line) -> None:
        attempt = self.attempts[line["id"]]
        if attempt.epoch != self.epoch or attempt.status is not None:
            return  # A late result from an earlier owner.
        attempt.error = _error(line) if "error" in line else None
        attempt.duration, attempt.parameters = line["duration"], line.get("parameters", EMPTY)
        attempt.checksum, attempt.size, attempt.pickle_size = line["sha256"], line["size"], line["pickle_size"]
        attempt.status = line["status"]
        self.committed.append(attempt)
        if attempt.status == "cancelled":
            return
        state, read = self.states[attempt.state], self.states_behind(attempt)
        if not read <= state.read:
            state.read |= read
        if attempt.part:
            supervisor = self.attempts[attempt.parent].part if attempt.parent else None
            _parts(state).keep(
                attempt.part, PartResult(attempt.execution_id, attempt.error, read, self._lines), supervisor
            )
        elif attempt.status == "succeeded":
            state.changed_at = self._lines
            # The commit itself settles the state, so no crash can come between the two.
            state.status, state.result, state.fingerprint, state.feedback = (
                "succeeded",
                attempt,
                attempt.fingerprint,
                (),
            )
        else:
            state.last_failure = attempt.error
        if state.parts and attempt.role != "worker":
            state.parts.release(attempt.part)

    def _on_settle(self, line: Line) -> None:
        state = self.states[line["state"]]
        if (line["status"] == "succeeded") != (state.result is not None):
            raise LookupError(state.name)
        state.status, state.reason, state.error = line["status"], line.get("reason"), _error(line)
        state.begun_at = state.begun_at or self._lines
        state.cause, state.by = line.get("cause"), line.get("by")
        state.fingerprint = line.get("fingerprint", state.fingerprint)
        if state.status != "cancelled":
            state.last_failure = None

    def _on_reset(self, line: Line) -> None:
        dropped, feedback = line.get("dropped", EMPTY), line.get("feedback", EMPTY)
        if not {*line["states"], *dropped, *feedback} <= self.states.keys():
            raise LookupError(line)
        for name, keys in dropped.items():
            _parts(self.states[name]).drop(keys)
        same_work = set(line.get("same_work", ()))
        for name in line["states"]:
            state = self.states[name]
            if name not in same_work:
                state.generation += state.status == "succeeded"
                state.question += state.asked is not None
                state.asked = None
            if state.result:
                state.changed_at = self._lines
            state.status, state.reset_at, state.begun_at = "pending", len(state.attempts), 0
            state.reason = state.error = state.cause = state.by = state.result = state.last_failure = None
            if state.parts:
                state.parts.release_all()
            state.read = state.parts.read() if state.parts else NOTHING
        for name, entries in feedback.items():
            self.states[name].feedback = tuple(Feedback(entry["state"], entry["message"]) for entry in entries)

    def _on_items(self, line: Line) -> None:
        self.states[line["state"]].items = line["count"]

    def _on_batch(self, line: Line) -> None:
        supervisor = self.attempts[line["id"]]
        _parts(self.states[supervisor.state]).admitted.setdefault(supervisor.part, set()).update(line["tickets"])

    def _on_ask(self, line: Line) -> None:
        state = self.states[line["state"]]
        state.status, state.fingerprint = "waiting", line["fingerprint"]
        state.begun_at = state.begun_at or self._lines
        if state.asked is None:
            state.asked = line["time"]


_FOLDS = {name.removeprefix("_on_"): fold for name, fold in vars(History).items() if name.startswith("_on_")}
