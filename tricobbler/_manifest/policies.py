"""The frozen values inside a manifest. Constructors take the YAML's keys and plain values, and check them."""

from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any, ClassVar, Literal, Self, TypeVar

import attrs

from tricobbler._base.plain import EMPTY, FrozenDict, FrozenList, thaw
from tricobbler._manifest.problems import Problems
from tricobbler._manifest.structure import ABSENT, Checked, conform, shape

Accessibility = Literal["none", "logs", "explicit", "all"]
Isolation = Literal["local", "process", "dask"]
CacheSetting = bool | float
"""Whether to use the cache, or the greatest age of an entry in seconds."""
PolicyT = TypeVar("PolicyT", bound="type[_Policy]")
_set = object.__setattr__


def as_written(value: Any) -> Any:
    """Tells type checkers that a field takes any form the YAML allows. The check on construction converts it."""
    return value


def _with_defaults(cls: PolicyT) -> PolicyT:
    cls._defaults = {field.name: field.default for field in attrs.fields(cls)}  # type: ignore[arg-type]
    cls._places = {name: place for place, name in enumerate(cls._defaults)}
    return cls


class _Policy(Checked):
    __slots__ = ("_filled",)
    _filled: Collection[str]
    """The keys that it was given values for. A copy or a pickle does not keep this."""
    _definition: ClassVar[str]
    _defaults: ClassVar[dict[str, Any]]
    _places: ClassVar[dict[str, int]]

    def __attrs_post_init__(self) -> None:
        defaults = self._defaults
        given = {name: value for name, default in defaults.items() if (value := getattr(self, name)) is not default}
        problems = Problems(subject=type(self).__name__)
        values = conform(given, shape(self._definition), problems)
        problems.raise_any()
        self._fill(values)

    @classmethod
    def _of(cls, values: Any) -> Self:
        """The policy for values that have passed the structure check."""
        if isinstance(values, cls):
            return values
        policy = object.__new__(cls)
        policy._fill(values)
        return policy

    def _fill(self, values: Mapping[str, Any]) -> None:
        for name, value in {**self._defaults, **values}.items():
            _set(self, name, value)
        _set(self, "_filled", tuple(values))

    def to_dict(self) -> dict[str, Any]:
        """The keys that differ from their defaults, as plain data."""
        defaults, data = self._defaults, {}
        for name in sorted(getattr(self, "_filled", defaults), key=self._places.__getitem__):
            if (value := getattr(self, name)) != defaults[name]:
                data[name] = thaw(value)
        return data


@_with_defaults
@attrs.frozen(kw_only=True)
class MasterPolicy(_Policy):
    """The workflow as a whole: its name, its stages in order, and the run's parameters with their defaults."""

    _definition: ClassVar[str] = "master"
    name: str
    version: str = "0.1.0"
    description: str = ""
    stages: list[str] = attrs.field(default=FrozenList(["main"]), converter=as_written)
    parameters: Mapping[str, Any] = EMPTY
    inputs: Mapping[str, Mapping[str, Any]] = EMPTY


@_with_defaults
@attrs.frozen(kw_only=True)
class ExecutionPolicy(_Policy):
    """The manifest's `execution` keys. Durations are in seconds."""

    _definition: ClassVar[str] = "execution"
    max_concurrency: int = 100
    on_error: Literal["continue", "halt", "cancel"] = "continue"
    timeout: float | None = None
    grace: float = 5.0
    max_tokens: int | None = None
    fsync: Literal["auto", "always"] = "auto"
    dask: Mapping[str, str] = EMPTY
    env_file: str | None = None
    max_cost: float | None = None
    deadline: float | None = None
    cache: CacheSetting = attrs.field(default=False, converter=as_written)


@attrs.frozen
class Dependency(Checked):
    """One entry of `depends_on`."""

    state: str
    field: Literal["result", "description"] = "result"
    stage: str | None = None
    optional: bool = False
    any: tuple[str, ...] = attrs.field(default=(), repr=False)
    """The states of which the first that succeeded is taken. `state` is then the first of them."""

    @property
    def states(self) -> tuple[str, ...]:
        """Every state that it may come from."""
        return self.any or (self.state,)

    def _written(self) -> Any:
        if self.field == "result" and not (self.stage or self.optional or self.any):
            return self.state
        written = attrs.asdict(self, filter=lambda field, value: value != field.default)
        if self.any:
            return {"any": list(self.any)} | {key: written[key] for key in written if key not in ("state", "any")}
        return written


def is_readable(entry: Any) -> bool:
    """Whether enough of a state's entry has passed the structure check to make a policy of it."""
    return isinstance(entry, StatePolicy) or (entry is not ABSENT and "name" in entry)


_REPEAT_DEFAULTS = {"on_max": "fail", "delay": 0.0}
_WORKER_DEFAULTS = {"max_workers": 20, "max_retry": 3, "deadline": 600.0}


@_with_defaults
@attrs.frozen(kw_only=True, repr=False)
class StatePolicy(_Policy):
    """One step of a workflow. docs/manifest.md describes the keys. Once built, durations are in seconds."""

    _definition: ClassVar[str] = "state"
    name: str
    stage: str = attrs.field(default=None, converter=as_written)
    agent_id: str = attrs.field(default=None, converter=as_written)
    description: str = ""
    priority: int = 100
    depends_on: Mapping[str, Dependency] = attrs.field(default=EMPTY, converter=as_written)
    accessibility: Accessibility = "explicit"
    critical: bool = False
    final: bool = False
    timeout: float | None = attrs.field(default=None, converter=as_written)
    max_retry: int = 0
    retry_delay: float = attrs.field(default=0.0, converter=as_written)
    on_failure: str | None = None
    isolation: Isolation = "local"
    idempotent: bool = True
    parameters: Mapping[str, Any] = EMPTY
    resources: Mapping[str, Any] = EMPTY
    when: str | None = None
    for_each: str | list[Any] | None = None
    allow_failures: bool = False
    workers: Mapping[str, Any] | None = None
    wait: Mapping[str, Any] | None = None
    attach: list[str] | None = attrs.field(default=None, converter=as_written)
    continue_from: str | None = None
    agent: Mapping[str, Any] | None = None
    value: Any = None
    inputs: Mapping[str, Any] | None = None
    check: list[Any] | None = attrs.field(default=None, converter=as_written)
    files: list[str] | None = attrs.field(default=None, converter=as_written)
    max_failures: str | None = attrs.field(default=None, converter=as_written)
    states: "tuple[StatePolicy, ...] | None" = attrs.field(default=None, converter=as_written)
    output: Any = None
    repeat: Mapping[str, Any] | None = None
    cache: CacheSetting | None = attrs.field(default=None, converter=as_written)

    def _fill(self, values: Mapping[str, Any]) -> None:
        _Policy._fill(self, values)
        if "agent_id" not in values:
            _set(self, "agent_id", self.name)
        if "workers" in values:
            _set(self, "workers", FrozenDict(_WORKER_DEFAULTS | values["workers"]))
        if "repeat" in values:
            _set(self, "repeat", FrozenDict(_REPEAT_DEFAULTS | values["repeat"]))
        if "states" in values:  # An entry that the structure check has refused keeps its place, for later messages.
            _set(
                self,
                "states",
                tuple(StatePolicy._of(each) if is_readable(each) else ABSENT for each in values["states"]),
            )
        if written := values.get("depends_on", ()):
            pairs = written.items() if isinstance(written, dict) else zip(written, written)
            _set(self, "depends_on", FrozenDict({argument: _dependency(value) for argument, value in pairs}))
        else:
            _set(self, "depends_on", EMPTY)

    def to_dict(self) -> dict[str, Any]:
        """The keys that differ from their defaults, as plain data."""
        data = _Policy.to_dict(self)
        if self.agent_id == self.name:
            data.pop("agent_id", None)
        if self.depends_on:
            data["depends_on"] = {argument: source._written() for argument, source in self.depends_on.items()}
        if self.states is not None:
            data["states"] = [inner.to_dict() for inner in self.states if inner is not ABSENT]
            for inner in data["states"]:
                if inner.get("stage") == self.stage:
                    inner.pop("stage", None)
        return data

    def __repr__(self) -> str:
        return f"StatePolicy({', '.join(f'{key}={value!r}' for key, value in self.to_dict().items())})"


def has_agent(policy: StatePolicy) -> bool:
    """Whether its `agent_id` names the agent that does its work."""
    return policy.wait is None and policy.value is None and policy.states is None


def result_schema(policy: StatePolicy, is_item: bool) -> Mapping[str, Any]:
    """What the result of a state, or of one of its items, must fit."""
    schema: Mapping[str, Any] = policy.parameters.get("return_type") or (policy.wait or {}).get("schema") or {}
    if policy.for_each is None or is_item:
        return schema
    return {"type": "array"} | ({} if "$ref" in str(schema) else {"items": schema})  # A reference would move.


def failures_allowed(policy: StatePolicy, items: int) -> int:
    """How many items of a list this long may fail without failing their state."""
    if policy.max_failures is None:
        return items if policy.allow_failures else 0
    if policy.max_failures.endswith("%"):
        return int(Decimal(policy.max_failures[:-1].strip()) * items / 100)
    return int(policy.max_failures)


def with_values(policy: StatePolicy, **values: Any) -> StatePolicy:
    """Like attrs.evolve, for values that need no check."""
    changed = object.__new__(StatePolicy)
    _Policy._fill(changed, {name: getattr(policy, name) for name in policy._defaults} | values)
    return changed


def _dependency(written: Any) -> Dependency:
    if isinstance(written, str):
        return Dependency(written)
    if isinstance(written, Dependency):
        return written
    if "any" in written:
        return Dependency(**{**written, "state": written["any"][0], "any": tuple(written["any"])})
    return Dependency(**written)
