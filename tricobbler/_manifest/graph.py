"""The order that a manifest implies: groups, plan order, and which state precedes which."""

import heapq
from collections.abc import Iterator, Sequence
from operator import attrgetter

from tricobbler._base.ledger import Sources
from tricobbler._manifest.policies import StatePolicy

_is_join = attrgetter("any")


class Graph:
    """Built from states with unique names and known stages. Edges that the checks refuse are left out."""

    def __init__(self, stages: Sequence[str], states: Sequence[StatePolicy]) -> None:
        self.states = {state.name: state for state in states}
        rank = {stage: index for index, stage in enumerate(stages)}
        keys = sorted({(rank[state.stage], -state.priority) for state in states})
        number = {key: index for index, key in enumerate(keys)}
        self.group_of = {state.name: number[rank[state.stage], -state.priority] for state in states}
        self.needs: dict[str, tuple[str, ...]] = {}
        self.dependents: dict[str, list[str]] = {name: [] for name in self.states}
        self.choices: dict[str, tuple[tuple[str, ...], ...]] = {}
        """For each state that has an `any`, the states that each of its inputs may come from."""
        for state in states:
            if any(map(_is_join, state.depends_on.values())):
                self.choices[state.name] = tuple(source.states for source in state.depends_on.values())
            group = self.group_of[state.name]
            named = dict.fromkeys(name for source in state.depends_on.values() for name in source.states)
            needs = self.needs[state.name] = tuple(
                name for name in named if self.group_of.get(name, group + 1) <= group
            )
            for name in needs:
                self.dependents[name].append(state.name)
        self.order = self._plan_order()
        self.position = {name: place for place, name in enumerate(self.order)}
        self.groups: list[list[str]] = [[] for _ in keys]
        for name in self.order:
            self.groups[self.group_of[name]].append(name)
        self.repairs: dict[str, str] = {}
        """Each state with a repair loop, and its target."""
        self.handles: dict[str, list[str]] = {}
        """Each handler, and the states that name it, in plan order."""
        for name in self.order:
            if (target := self.states[name].on_failure) is not None and target in self.states:
                if self.precedes(target, name):
                    self.repairs[name] = target
                elif self.precedes(name, target):
                    self.handles.setdefault(target, []).append(name)

    def _plan_order(self) -> list[str]:
        place = {name: (self.group_of[name], index, name) for index, name in enumerate(self.states)}
        unmet = {name: len(needs) for name, needs in self.needs.items()}
        ready = [place[name] for name, count in unmet.items() if not count]
        heapq.heapify(ready)
        order = []
        while ready:
            name = heapq.heappop(ready)[2]
            order.append(name)
            for dependent in self.dependents[name]:
                unmet[dependent] -= 1
                if not unmet[dependent]:
                    heapq.heappush(ready, place[dependent])
        return order

    def ancestors_in_group(self, name: str) -> Iterator[str]:
        """The states of its own group that `name` depends on, directly or not."""
        group, seen, stack = self.group_of[name], {name}, [name]
        while stack:
            for need in self.needs[stack.pop()]:
                if need not in seen and self.group_of[need] == group:
                    seen.add(need)
                    stack.append(need)
                    yield need

    def predecessors(self, name: str) -> Iterator[str]:
        """Every state that precedes `name`, backwards through the plan's order. The first few cost little."""
        group, seen, nearest = self.group_of[name], {name}, [(0, name)]
        while nearest:
            current = heapq.heappop(nearest)[1]
            if current != name:
                yield current
            for need in self.needs[current]:
                if need not in seen and self.group_of[need] == group:
                    seen.add(need)
                    heapq.heappush(nearest, (-self.position[need], need))
        for earlier in reversed(range(group)):
            yield from reversed(self.groups[earlier])

    def precedes(self, first: str, second: str) -> bool:
        """Whether `first` is in an earlier group than `second`, or `second` depends on it."""
        if self.group_of[first] != self.group_of[second]:
            return self.group_of[first] < self.group_of[second]
        return first in self.ancestors_in_group(second)

    def sources(self, name: str) -> Sources:
        """The states whose outcomes `name` is given."""
        return Sources(self.needs[name], self.handles.get(name, ()), self.choices.get(name, ()))

    def needed_by(self, name: str) -> set[str]:
        """A state, all that it needs, and the states that repair or handle any of those."""
        wanted = {name, *self.handles.get(name, ())}
        stack = list(wanted)
        while stack:
            current = stack.pop()
            route = self.states[current].on_failure
            new = {*self.needs[current], *([route] if route else ())} - wanted
            wanted |= new
            stack += new
        return wanted

    def last_group(self, until: str) -> int | None:
        """The group at whose end a stage or a state is done. None if `until` names neither."""
        groups = [group for name, group in self.group_of.items() if self.states[name].stage == until]
        return max(groups) if groups else self.group_of.get(until)

    def handler_of(self, name: str) -> str | None:
        """The state that takes over when `name` fails."""
        return None if name in self.repairs else self.states[name].on_failure

    def cycles(self) -> Iterator[list[str]]:
        """Dependency cycles, each from a state back to itself. States on or behind one are missing from `order`."""
        ordered, walked = set(self.order), set[str]()
        for name in self.states:
            trail: dict[str, None] = {}
            while name not in ordered and name not in walked:
                walked.add(name)
                trail[name] = None
                name = next(need for need in self.needs[name] if need not in ordered)
            if name in trail:
                steps = list(trail)
                yield [*steps[steps.index(name) :], name]
