"""A basis: the facts that an outcome was computed from. `_plan/staleness.py` compares one with the present.

A run keeps a few of these values for each attempt. They can hold no cycle, and `gc=False` spares the collector them.
"""

from collections.abc import Mapping
from typing import Literal

import msgspec

FactKind = Literal[
    "definition",
    "fallback",
    "script",
    "file",
    "listing",
    "index",
    "parameter",
    "argument",
    "given",
    "access",
    "dependency",
    "upstream",
    "read",
    "failure",
    "output",
    "status",
    "final",
    "instance",
    "fork",
]
"""What a fact is about. Its name and value are:

- `definition`: `state`, `item`, `round` or `worker`, and the `Fingerprint` that it ran under.
- `fallback`: no name, and a digest of the agents that stand in for its own. Only work that they took has this.
- `script`: a path from the manifest's folder, and a digest of the script that a command or a server ran.
- `file`: a path from the manifest's folder, and a digest of the file that was read.
- `listing`: a pattern from there, and a digest of the paths that it matched.
- `index`: no name, and the place in its list that an item was told it has.
- `parameter`: a key, and a digest of the value that was read under it while the attempt ran.
- `argument`: a name that an instance is given, and a digest of the value that was worked out for it.
- `given`: a name that an instance is given, and which results its value comes from.
- `access`: a state, or "" for any, and the right that was used on it: `logs` or `contents`.
- `dependency`: a state in `depends_on`, and its result's execution id, or None if it had no result.
- `upstream`: the same for an item or a worker that was not handed that result.
- `read`: the same for a state that was looked at through the access view.
- `failure`: a state, and the message of the failure that was shown, or None if it had not failed.
- `output`: a state whose command failed, and a digest of what its handler was shown of its output.
- `status`: a state, and the status from which a skip followed.
- `final`: a final state, and the execution id of the result that ended the stage.
- `instance`: the key of one of the state's instances, and how often outcomes had been withdrawn in it. The fact is true
  while that has not happened again, and all that is in the instance stands.
- `fork`: the run that this one was forked from, whose folder the result names. It is never true.
"""

ABOUT_STATES: frozenset[FactKind] = frozenset({"dependency", "upstream", "read", "failure", "status", "final"})
"""The kinds that name another state, and so can stop being true while a run goes on."""

ABOUT_GIVEN: frozenset[FactKind] = frozenset({"given", "argument"})
"""The kinds about what an instance gets from outside."""

Symbols = Mapping[str, Mapping[str, str]]
"""For each digest of code in a fingerprint, the digest of each name in that code. It only serves to word a change."""


class Fingerprint(msgspec.Struct, frozen=True, gc=False, cache_hash=True):
    """A definition as it is recorded: a digest of each facet, made by the recipe of that run format."""

    format: int
    facets: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, format: int, facets: Mapping[str, str]) -> "Fingerprint":
        """The fingerprint that a journal line holds as a mapping."""
        return cls(format, tuple(sorted(facets.items())))


class Fact(msgspec.Struct, frozen=True, gc=False):
    """One thing that an outcome rests on. `worker` is the agent's id, where it was a worker that rested on it."""

    kind: FactKind
    name: str
    value: Fingerprint | str | None
    worker: str = ""


Basis = frozenset[Fact]
"""A set, so that work which is made of other work, such as a list of items, rests on the union of their bases."""

NO_BASIS: Basis = frozenset()


def without_states(basis: Basis) -> Basis:
    """The part of a basis that does not depend on how other states have ended."""
    return frozenset(fact for fact in basis if fact.kind not in ABOUT_STATES and fact.kind not in ABOUT_GIVEN)
