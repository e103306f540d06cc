"""What a run's readers know of a workflow's shape, so that they never have to parse a manifest."""

from collections.abc import Iterable
from typing import Annotated, Any

import msgspec

from tricobbler._base.ledger import Sources

Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
Seconds = Annotated[float, msgspec.Meta(ge=0, lt=1e11)]


class WaitEntry(msgspec.Struct, omit_defaults=True):
    """What a reader needs to take a wait state's answer."""

    schema: dict[str, Any] | None = None
    timeout: Seconds | None = None


class StateEntry(msgspec.Struct, omit_defaults=True, gc=False):
    """One state."""

    name: str
    stage: str
    priority: Count
    needs: tuple[str, ...] = ()
    on_failure: str | None = None
    once: bool = False
    """Whether it has `idempotent: false`."""
    wait: WaitEntry | None = None
    choices: tuple[tuple[str, ...], ...] = ()
    """If it has an `any`: the states that each of its inputs may come from."""
    bodies: dict[str, Count] | None = None
    """Which of the run's bodies its instances follow: its own under "", and its workers' under their agents' ids."""
    shown: dict[str, str] | None = None
    """Some of its keys as text, for people."""


class Outline(dict[str, StateEntry]):
    """The states of a workflow or a body, in plan order."""

    def __init__(self, entries: Iterable[StateEntry] = ()) -> None:
        super().__init__()
        self.handles: dict[str, list[str]] = {}
        """Each handler, and the states that name it."""
        for entry in entries:
            self[entry.name] = entry
            # A target that comes later is a handler. One that comes earlier is repaired from.
            if entry.on_failure is not None and entry.on_failure not in self:
                self.handles.setdefault(entry.on_failure, []).append(entry.name)

    def is_whole(self, bodies: int) -> bool:
        """Whether each state that its states name is in it, and each body is among that many."""
        named = {need for entry in self.values() for needs in (entry.needs, *entry.choices) for need in needs}
        numbers = (number for entry in self.values() if entry.bodies for number in entry.bodies.values())
        return named <= self.keys() and max(numbers, default=-1) < bodies

    def sources(self, name: str) -> Sources:
        """The states whose outcomes `name` is given."""
        entry = self.get(name)
        return Sources(entry.needs, self.handles.get(name, ()), entry.choices) if entry else Sources()
