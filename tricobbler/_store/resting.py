"""The facts that an attempt comes to rest on by what it does, given how the states stand at that moment."""

from collections.abc import Collection, Iterable, Mapping

from tricobbler._base.basis import ABOUT_GIVEN, ABOUT_STATES, Basis, Fact, Fingerprint
from tricobbler._base.ledger import Ledger, Ledgers, Sources, failure_fact, round_key, turn_basis
from tricobbler._base.records import AttemptRecord, InstanceRecord, StateRecord
from tricobbler._store.journal import UnfitLine
from tricobbler._store.lines import StartLine


class Bases:
    """Builds the bases of one run's attempts. Equal ones are kept once, so a million items share one."""

    def __init__(self) -> None:
        self._of_parts: dict[Basis, Basis] = {}
        self._fingerprints: dict[tuple[object, ...], Fingerprint] = {}

    def fingerprint(self, format: int, facets: Mapping[str, str]) -> Fingerprint:
        """The fingerprint that a line gives."""
        key = format, *facets, *facets.values()  # Flat, since a run of many states keeps one for each.
        if (fingerprint := self._fingerprints.get(key)) is None:
            fingerprint = self._fingerprints[key] = Fingerprint.of(format, facets)
        return fingerprint

    def at_start(
        self, instance: InstanceRecord, state: StateRecord, line: StartLine, fingerprint: Fingerprint, handed: list[str]
    ) -> Basis:
        """What an attempt begins with. Raises UnfitLine."""
        sources = instance.outline.sources(state.name)
        if line.part:
            basis = _by_starting_part(line, fingerprint, handed, sources, instance.states)
        else:
            basis = turn_basis(instance.states, sources, fingerprint)
        if line.rounds:
            rounds = state.own_parts().rounds
            keys = [round_key(line.part, number) for number in range(min(line.rounds, len(rounds) + 1))]
            if not all(key in rounds for key in keys):
                raise UnfitLine(line.id)
            basis = basis.union(*(rounds[key].basis for key in keys))
        return self._of_parts.setdefault(basis, basis) if line.part else basis

    def extend(self, attempt: AttemptRecord, *facts: Fact) -> None:
        """Let an attempt rest on more."""
        basis = attempt.basis.union(facts)
        attempt.basis = self._of_parts.setdefault(basis, basis) if attempt.part else basis


def _by_starting_part(
    line: StartLine, fingerprint: Fingerprint, handed: Collection[str], sources: Sources, states: Ledgers
) -> Basis:
    """What an item, a round or a worker begins with. It is `handed` the results of only some of its state's sources."""
    worker = (line.agent or "") if line.role == "worker" else ""
    subject = "worker" if worker else "item" if line.round is None else "round"
    facts = [Fact("definition", subject, fingerprint, worker)]
    for name in sources.rested_on(states):
        facts.append(Fact("dependency" if name in handed else "upstream", name, states[name].result_id, worker))
    for name in sources.handles:
        facts.append(failure_fact(states[name]))
    return frozenset(facts)


def by_reading(state: Ledger) -> list[Fact]:
    """Whichever of a state's attempts was opened, it is out of date once that state has a new result."""
    facts = [Fact("access", state.name, "contents"), Fact("read", state.name, state.result_id)]
    has_failed = state.outcome is not None and state.outcome.status == "failed"
    return [*facts, failure_fact(state)] if has_failed else facts


def by_missing(names: Iterable[str]) -> list[Fact]:
    """Finding that these states have no result."""
    return [fact for name in names for fact in (Fact("access", name, "logs"), Fact("read", name, None))]


def by_continuing(earlier: Basis, states: Ledgers) -> list[Fact]:
    """Taking up a conversation. With `keep_turns` that outlives what it read, and is told of the new inputs."""
    read = {fact.name for fact in earlier if fact.kind == "read" and fact.name in states}
    facts = [Fact("read", name, states[name].result_id) for name in read]
    for fact in earlier:
        is_its_own_definition = fact.kind == "definition" and not fact.worker
        if fact.kind == "failure" and fact.name in read:
            facts.append(failure_fact(states[fact.name]))
        elif fact.kind not in ABOUT_STATES | ABOUT_GIVEN and not is_its_own_definition:
            facts.append(fact)
    return facts
