"""What gave an item its list is no part of the item's basis, unless the item asks for it. These notice that."""

from collections.abc import Callable, Collection, ItemsView, Iterator, Mapping, ValuesView
from typing import Any

from tricobbler._base.plain import FrozenDict
from tricobbler._manifest import access
from tricobbler._manifest.policies import StatePolicy
from tricobbler._store.context import RunReader


class InputValues(dict[str, Any]):
    """`runtime.inputs`. A given value, or an input that only gave the list, is read when it is first named."""

    def __init__(
        self,
        values: dict[str, Any],
        policy: StatePolicy,
        context: Callable[[], RunReader],
        given: Collection[str],
        read: Callable[[str], Mapping[str, Any]],
    ) -> None:
        super().__init__(values)
        granted = access.granted(policy) if policy.for_each is not None and policy.inputs is None else {}
        self._withheld = {name: source for name, source in granted.items() if name not in values}
        self._context = context
        self._given = set(given).difference(values, self._withheld)
        self._read = read

    def _fetch(self, name: Any) -> None:
        if source := self._withheld.get(name):
            attachments = (self._context().get_attachment_by_state(state) for state in source.states)
            super().setdefault(
                name, next((each[source.field] for each in attachments if each and each["succeed"]), None)
            )
            del self._withheld[name]
        elif name in self._given:
            self._given.discard(name)
            super().setdefault(name, self._read(name).get(name))

    def __getitem__(self, name: str) -> Any:
        self._fetch(name)
        return super().__getitem__(name)

    def __contains__(self, name: object) -> bool:
        self._fetch(name)
        return super().__contains__(name)

    def get(self, name: str, default: Any = None, /) -> Any:
        self._fetch(name)
        return super().get(name, default)

    def setdefault(self, name: str, default: Any = None, /) -> Any:
        self._fetch(name)
        return super().setdefault(name, default)

    def pop(self, name: str, /, *default: Any) -> Any:
        self._fetch(name)
        return super().pop(name, *default)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class WatchedParameters(FrozenDict):
    """`runtime.policy.parameters`. Taking the value of one of `watched` counts as reading that parameter."""

    __slots__ = ("_read", "_watched")

    def __init__(self, values: Mapping[str, Any], watched: Collection[str], read: Callable[[str], object]) -> None:
        super().__init__(values)
        self._watched = watched
        self._read = read

    def _note(self, keys: Collection[str]) -> None:
        for key in keys:
            if key in self._watched:
                self._read(key)

    def __getitem__(self, key: str) -> Any:
        self._note([key])
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None, /) -> Any:
        self._note([key])
        return super().get(key, default)

    def __iter__(self) -> Iterator[str]:  # With this, `dict(...)` and `**` go through `__getitem__`.
        return super().__iter__()

    def items(self) -> ItemsView[str, Any]:  # type: ignore[override]
        self._note(self._watched)
        return super().items()

    def values(self) -> ValuesView[Any]:  # type: ignore[override]
        self._note(self._watched)
        return super().values()

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
