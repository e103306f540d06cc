"""Run multi-agent workflows from a YAML manifest: checked first, isolated, resumable and on record.

The public API is the names in `__all__`, and `tricobbler.testing`.
"""

from tricobbler._agents.acp.agent import AcpAgent
from tricobbler._agents.chat.agent import ChatAgent
from tricobbler._agents.command import CommandAgent
from tricobbler._agents.function import Agent
from tricobbler._agents.workflow import WorkflowAgent
from tricobbler._base.errors import (
    AccessDenied,
    ManifestError,
    RunFailed,
    RunLocked,
    StoreError,
    TricobblerError,
    UsageError,
)
from tricobbler._base.values import ErrorInfo, Feedback, Usage
from tricobbler._base.version import __version__ as __version__
from tricobbler._manifest.manifest import Manifest
from tricobbler._manifest.policies import MasterPolicy, StatePolicy
from tricobbler._observe import show_progress, trace
from tricobbler._runtime.runtime import AgentRuntime
from tricobbler._runtime.work import Outcome, Work
from tricobbler._scheduler.events import Event
from tricobbler._scheduler.result import RunResult
from tricobbler._scheduler.scheduler import Scheduler
from tricobbler._store.context import AgentContext
from tricobbler._store.outcomes import StateResult

__all__ = [
    "AccessDenied",
    "AcpAgent",
    "Agent",
    "AgentContext",
    "AgentRuntime",
    "ChatAgent",
    "CommandAgent",
    "ErrorInfo",
    "Event",
    "Feedback",
    "Manifest",
    "ManifestError",
    "MasterPolicy",
    "Outcome",
    "RunFailed",
    "RunLocked",
    "RunResult",
    "Scheduler",
    "StatePolicy",
    "StateResult",
    "StoreError",
    "TricobblerError",
    "Usage",
    "UsageError",
    "Work",
    "WorkflowAgent",
    "show_progress",
    "trace",
]

for _name in __all__:  # Tracebacks then show the name that users import.
    if isinstance(globals()[_name], type) and issubclass(globals()[_name], Exception):
        globals()[_name].__module__ = __name__
del _name
