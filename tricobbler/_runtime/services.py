"""What an attempt is handed: the `Services` of its run, and the `Scope` of its instance."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from tricobbler._base.basis import Basis
from tricobbler._base.records import InstanceRecord
from tricobbler._base.secrets import Secrets
from tricobbler._manifest.graph import Graph
from tricobbler._manifest.levels import Surroundings
from tricobbler._manifest.policies import ExecutionPolicy
from tricobbler._runtime.files import Files
from tricobbler._runtime.given import Given
from tricobbler._runtime.resources import Resources
from tricobbler._runtime.run_log import RunLog
from tricobbler._runtime.syncing import Syncing
from tricobbler._runtime.threads import Threads
from tricobbler._runtime.watchdog import Watchdog
from tricobbler._store.owner import Owner

if TYPE_CHECKING:
    from tricobbler._code.scripts import Scripts


@attrs.frozen(kw_only=True)
class Services:
    """What every attempt of a run shares, whichever workflow it belongs to."""

    execution: ExecutionPolicy
    folder: Path
    """That of the run's own manifest."""
    is_offline: bool
    owner: Owner
    secrets: Secrets
    log: RunLog
    resources: Resources
    threads: Threads
    syncing: Syncing
    watchdog: Watchdog
    emit: Callable[[str, str, str, dict[str, Any]], None]
    """Publish an event: its type, state, execution id and details."""


@attrs.frozen(kw_only=True, eq=False)
class Home:
    """One manifest in a run. All instances of its bodies, and of itself, share this. The run's own has no `name`."""

    name: str
    folder: Path
    parameters: Mapping[str, Any]
    """The run's. Another file's differ by instance, and are given."""
    mcp_servers: Mapping[str, Mapping[str, Any]]
    scripts: "Scripts"
    files: Files


@attrs.define(kw_only=True, eq=False)
class Scope:
    """The top level, or one instance. A state's name means something only together with this."""

    instance: InstanceRecord
    prefix: str
    """What the whole run puts before the names of its states, such as `contract.3/`."""
    graph: Graph
    given: Given | None
    surroundings: Surroundings
    is_body: bool
    timeout: float | None
    """For an attempt whose state has none."""
    home: Home
    parameters: Mapping[str, Any]
    """The run's plain values as its states have them."""
    files: Files
    why_stale: Callable[[str, Basis, int | None], str | None]
    """The plan's verdict on a state's unfinished work that rests on a basis, and is an item if it has an index."""
