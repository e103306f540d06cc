"""A resume's decision in words: what `--dry-run` lists, and what a resume says at its start."""

from collections.abc import Mapping
from typing import NamedTuple

from tricobbler._base.text import count
from tricobbler._plan.decision import Decision, Turn
from tricobbler._plan.messages import Evaluate
from tricobbler._runtime.files import Reader
from tricobbler._runtime.services import Scope
from tricobbler._scheduler.definitions import top_definitions
from tricobbler._scheduler.evaluation import evaluate
from tricobbler._scheduler.executor import scope_of
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store.folder import RunFolder


class ItemCounts(NamedTuple):
    """How many of a list's items would run, and how many would be kept.

    Unless `is_exact`, the list depends on a state that runs again, and the counts are of the last list.
    """

    run: int
    kept: int
    is_exact: bool

    def as_data(self) -> dict[str, int | bool]:
        """The `--json` form."""
        return {"run": self.run, "kept": self.kept, "exact": self.is_exact}

    def __str__(self) -> str:
        counts = f"{self.run:,} of {count(self.run + self.kept, 'item')} would run"
        return counts if self.is_exact else f"{counts}, if its list stays the same"


def reasons(decision: Decision) -> dict[str, str]:
    """Why each state would get a turn, in plan order."""
    held = decision.hold.states if decision.hold else {}
    return {name: held.get(name, turn.reason) for name, turn in decision.turns.items()}


def item_counts(workflow: Workflow, folder: RunFolder, decision: Decision) -> dict[str, ItemCounts]:
    """The counts for each `for_each` state that would get a turn, as far as its list is known."""
    counts = {}
    definitions = top_definitions(workflow, folder, None)
    scope = scope_of(definitions, definitions.home.files, None, lambda *_: None)
    for name, turn in decision.turns.items():
        if turn.pattern is not None or workflow.top.steps[name].policy.for_each is None:
            continue
        state = folder.history.states.get(name)
        if (keys := _list_now(workflow, folder, scope, name, decision.turns)) is not None:
            kept = sum(turn.keeps_item(key, index) for index, key in enumerate(keys))
            counts[name] = ItemCounts(len(keys) - kept, kept, is_exact=True)
        elif state is not None and state.items is not None:
            unlisted = (state.parts.unlisted if state.parts else None) or ()
            kept = min(sum(key not in unlisted for key in turn.kept_items), state.items)
            counts[name] = ItemCounts(state.items - kept, kept, is_exact=False)
    return counts


def _list_now(
    workflow: Workflow, folder: RunFolder, scope: Scope, name: str, turns: Mapping[str, Turn]
) -> list[str] | None:
    if any(need in turns for need in workflow.top.graph.needs[name]):
        return None
    try:
        return evaluate(
            workflow.top, scope, folder, Evaluate(name), (), Reader(lambda *facts: None, lambda warning: None)
        ).keys
    except Exception:  # The resume itself reports that.
        return None


def folded(turns: Mapping[str, Turn]) -> dict[str, tuple[Turn, int]]:
    """The turns for people. An inner state that gets one in several instances stands once, with their number."""
    alike: dict[str, list[str]] = {}
    for name, turn in turns.items():
        alike.setdefault(turn.pattern or name, []).append(name)
    return {names[0] if len(names) == 1 else pattern: (turns[names[0]], len(names)) for pattern, names in alike.items()}


def redone_work(decision: Decision) -> dict[str, str]:
    """The states whose finished work the resume will repeat, each with how much and why."""
    redone = {}
    repeating = {name: turn for name, turn in decision.turns.items() if turn.is_certain and turn.repeats_work}
    for name, (turn, instances) in folded(repeating).items():
        parts = {"instance": instances} if instances > 1 else turn.redone_parts
        amounts = [count(number, noun) for noun, number in parts.items() if number]
        redone[name] = f"{' and '.join(amounts)}, because {turn.why_redone or turn.reason}" if amounts else turn.reason
    return redone
