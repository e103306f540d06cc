"""What a resume is asked, what it decides, and when it holds everything up for the user."""

from collections.abc import Callable, Collection, Mapping

import attrs

from tricobbler._base.basis import Basis
from tricobbler._base.records import InstanceRecord
from tricobbler._base.text import listing, quote
from tricobbler._plan.comparison import why_stale
from tricobbler._plan.messages import Reset
from tricobbler._plan.staleness import NONE_REOPENED, Reopening, Waiver

AFRESH = "the state that it belongs to starts afresh"


@attrs.frozen
class Findings:
    """What the run's folder holds besides its journal."""

    answer: Callable[[InstanceRecord, str], Basis | None]
    """The basis of the answer that is stored for a state."""
    lost: Collection[str] = ()
    """The execution ids whose attachments are damaged or missing."""
    reopened: Mapping[tuple[int, str], Reopening] = NONE_REOPENED
    """By the number of the instance, and the state."""


@attrs.frozen
class Request:
    """What the user asks of a resume, and what the enclosing state adds for an instance."""

    redo: Collection[str] = ()
    keep_finished: bool = False
    void: str | None = None
    """Why nothing in the instance stands, if so."""
    doomed: Collection[str] = ()
    """The given names that are sure to have new values."""

    @property
    def waiver(self) -> Waiver:
        """What its comparisons overlook."""
        return "edits" if self.keep_finished else "nothing"


@attrs.define
class Turn:
    """Why a state gets a turn, and what that costs in finished work."""

    reason: str
    is_certain: bool = True
    """False if it runs only should another state end differently this time."""
    loses_result: bool = False
    needs_leave: bool = False
    """Whether it is not idempotent, and not named in `redo`."""
    was_cut_off: bool = False
    pattern: str | None = None
    """For an inner state, the name that means it in every instance."""
    kept_items: Collection[str] = ()
    """The keys of its finished items that still stand, if they keep their places."""
    keeps_item: Callable[[str, int], bool] = lambda key, index: False
    """Whether a finished item stands at an index."""
    redone_items: int = 0
    redone_rounds: int = 0
    redone_workers: int = 0
    why_redone: str | None = None
    """Why finished items are done again, where `reason` only says that their state is unfinished."""

    @property
    def redone_parts(self) -> dict[str, int]:
        """How many finished parts of each kind are done again."""
        return {"item": self.redone_items, "round": self.redone_rounds, "worker": self.redone_workers}

    @property
    def repeats_work(self) -> bool:
        """Whether something that had succeeded is, or may be, done again."""
        return self.loses_result or any(self.redone_parts.values())


@attrs.frozen
class Hold:
    """Why nothing may run until the user has decided about states that are not idempotent."""

    reason: str
    states: Mapping[str, str]
    """Each such state, with what a dry run says of it."""


@attrs.frozen
class Decision:
    """`turns` has every state that may run, inner ones too, in plan order. `resets` goes by instance."""

    turns: Mapping[str, Turn]
    resets: Mapping[int, Reset]
    hold: Hold | None
    is_edited: bool
    """Whether `keep_finished` would have saved some finished work."""


def why_void(instance: InstanceRecord, now: Basis, ordering: Collection[str], handled: Collection[str]) -> str | None:
    """Why nothing stands in an instance that an attempt with the basis `now` is about to enter.

    An inner state rests on what it names. All of them rest on the dependencies that none names, since those can only
    be there for what they do, and on the failures that the instance is to handle.
    """
    if instance.is_void:
        return AFRESH
    then = instance.attempt.basis if instance.attempt else now

    def footing(basis: Basis) -> Basis:
        after = (fact for fact in basis if fact.kind in ("dependency", "upstream") and fact.name in ordering)
        return frozenset(
            [*after, *(fact for fact in basis if fact.kind in ("failure", "output") and fact.name in handled)]
        )

    return why_stale(footing(then), footing(now), {}) or why_stale(footing(now), footing(then), {})


def costs_more(turns: Mapping[str, Turn], otherwise: Mapping[str, Turn]) -> bool:
    """Whether these turns repeat finished work that the others do not."""
    return any(_repeats_more(turn, otherwise.get(name)) for name, turn in turns.items())


def _repeats_more(turn: Turn, otherwise: Turn | None) -> bool:
    if otherwise is None:
        return turn.repeats_work
    if turn.loses_result and not otherwise.loses_result:
        return True
    if turn.loses_result and turn.is_certain and not otherwise.is_certain:
        return True
    return any(number > otherwise.redone_parts[kind] for kind, number in turn.redone_parts.items())


def hold_for_cut_off(turns: Mapping[str, Turn]) -> Hold | None:
    """Nobody knows how much of a cut-off attempt has happened."""
    cut_off = [name for name, turn in turns.items() if turn.was_cut_off]
    if not cut_off:
        return None
    what = "was interrupted, killed or out of time, and is not idempotent"
    reason = f"{listing(cut_off)} {what}; check what it did, then name it in redo (--redo)"
    return Hold(reason, dict.fromkeys(cut_off, f"it {what}, so nothing runs until it is named in redo"))


def hold_for_helpers(once_only: list[str], turns: Mapping[str, Turn], otherwise: Mapping[str, Turn]) -> Hold | None:
    """An edit that reaches a state only indirectly never repeats a side effect. `otherwise` overlooks such edits."""
    held = [name for name in once_only if _repeats_more(turns[name], otherwise.get(name))]
    if not held:
        return None
    fix = "name it in redo (--redo) to repeat it, or pass --keep-finished to keep it"
    otherwise_certain = {name for name, turn in otherwise.items() if turn.is_certain}
    edited = next((name for name, turn in turns.items() if turn.is_certain and name not in otherwise_certain), held[0])
    cause = f"an edit would repeat it ({quote(edited)}: {turns[edited].reason})"
    reason = f"{listing(held)} has finished work and is not idempotent, but {cause}; {fix}"
    return Hold(reason, {name: f"{turns[name].reason}; it is not idempotent, so {fix}" for name in held})
