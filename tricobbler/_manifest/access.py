"""What each level of `accessibility` allows. The access view enforces it, and the plan checks old work against it."""

from collections.abc import Mapping
from typing import Literal

from tricobbler._base.plain import EMPTY
from tricobbler._manifest.policies import Dependency, StatePolicy

Right = Literal["logs", "contents"]
"""Reading logs and the attachment list; and reading the contents of some attachments."""

_RIGHTS: dict[str, tuple[Right, ...]] = {
    "none": (),
    "logs": ("logs",),
    "explicit": ("logs", "contents"),
    "all": ("logs", "contents"),
}


def has_right(policy: StatePolicy, right: Right) -> bool:
    """Whether a state's accessibility gives it `right`."""
    return right in _RIGHTS[policy.accessibility]


def granted(policy: StatePolicy) -> Mapping[str, Dependency]:
    """The dependencies whose contents the state gets. Under `none` and `logs` they only order the work."""
    return policy.depends_on if has_right(policy, "contents") else EMPTY


def may_open(policy: StatePolicy, state: str) -> bool:
    """Whether the contents of `state`, which precedes this one, may be read."""
    return policy.accessibility == "all" or any(state in source.states for source in granted(policy).values())
