"""Every kind of journal line, declared once. The declaration writes a line, reads it and checks it.

docs/run-folder.md describes them. A later format may add fields and kinds, but never changes what these mean.
"""

import json
from collections.abc import Iterable
from typing import Annotated, Any, Literal, cast, get_args

import msgspec

from tricobbler._base.basis import Fact, FactKind
from tricobbler._base.ledger import SkipCause
from tricobbler._base.outline import Count, Seconds, StateEntry
from tricobbler._base.records import AttemptStatus, Role, RunStatus, Tokens
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._store.layout import EXECUTION_ID

ExecutionId = Annotated[str, msgspec.Meta(pattern=EXECUTION_ID.pattern)]


class _Line(msgspec.Struct, tag_field="type", omit_defaults=True, kw_only=True):
    pass


class RunLine(_Line, tag="run"):
    """The first line. `format` is the newest format of any line in the journal."""

    format: Count
    time: Seconds
    nonce: str
    by: str = ""


class OwnerLine(_Line, tag="owner"):
    """A start or a resume. Each of the four places is a path from the run folder, and then an absolute one."""

    epoch: Count
    time: Seconds
    workflow: str
    parameters: dict[str, Any]
    format: Count = 1
    """The format of the lines up to the next owner."""
    version: str = ""
    manifest: list[str] = []
    folder: list[str] = []
    cwd: list[str] = []
    env_file: list[str] = []
    states: list[StateEntry] | None = None
    """In plan order. None if they and the bodies are as the last owner had them."""
    bodies: list[list[StateEntry]] = []
    """The states of each body and of each workflow's file, once however many instances there are."""
    questions: dict[str, dict[str, str]] = {}
    """Each wait state's fingerprint, for an answer that comes before its question."""
    symbols: dict[str, dict[str, str]] = {}
    """The names inside each digest of code that no earlier owner has listed."""


class StartLine(_Line, tag="start"):
    """An attempt begins."""

    id: ExecutionId
    state: str
    attempt: Count
    time: Seconds
    fingerprint: dict[str, str]
    role: Role = "agent"
    agent: str | None = None
    part: str = ""
    item: Count | None = None
    parent: str | None = None
    inputs: dict[str, str] | None = None
    instance: Count = 0
    """Here as in other lines, the number of the instance that `state` is in."""
    round: Count | None = None
    rounds: Count = 0
    """For `conclude`: how many rounds the loop took."""


class EnterLine(_Line, tag="enter"):
    """An attempt enters an instance, in which nothing stale is left. A new instance has the next number."""

    id: str
    instance: Count
    key: str = ""


class ParkLine(_Line, tag="park"):
    """A state cannot go on, since instances of it wait for an answer or are suspended."""

    state: str
    status: Literal["waiting", "pending"]
    reason: str
    instance: Count = 0


class BrowsedLine(_Line, tag="browsed"):
    """An attempt has first looked at logs or listings."""

    id: str


class ReadLine(_Line, tag="read"):
    """An attempt reads an attachment."""

    id: str
    read: str


class MissedLine(_Line, tag="missed"):
    """An attempt finds that these states have no result."""

    id: str
    states: list[str]


class ParameterLine(_Line, tag="parameter"):
    """An attempt reads a parameter."""

    id: str
    name: str
    digest: str


class ScriptLine(_Line, tag="script"):
    """An attempt runs one of the user's scripts, or calls a server that does."""

    id: str
    path: str
    digest: str


class Seen(msgspec.Struct, array_like=True):
    """A fact that an attempt or an expression comes upon as it goes."""

    kind: Literal["file", "listing", "index", "output", "given", "argument"]
    name: str
    value: str


class RestsLine(_Line, tag="rests"):
    """An attempt has come to rest on these."""

    id: str
    on: list[Seen]


class DecidedLine(_Line, tag="decided"):
    """A state's `when`, `for_each` or question has read these."""

    state: str
    on: list[Seen]
    instance: Count = 0


def as_seen(facts: Iterable[Fact]) -> list[Seen]:
    """Facts of those kinds, as a line holds them."""
    return [Seen(cast(Any, fact.kind), fact.name, str(fact.value)) for fact in facts]


class CachedLine(_Line, tag="cached"):
    """An attempt takes the result of attempt `origin` of a run, which took so long and so many tokens.

    It rests `on` what that one had read, and on the definitions of its `workers`.
    """

    id: str
    run: str
    origin: str
    duration: Seconds
    tokens: Tokens | None = None
    on: list[tuple[FactKind, str, str | None, str]] = []
    workers: dict[str, dict[str, str]] = {}


class SetLine(_Line, tag="set"):
    """At its next turn a state, or its item `part`, takes the value in a file. Without a file it no longer does."""

    state: str
    file: ExecutionId | None = None
    part: str = ""
    instance: Count = 0


class ForkLine(_Line, tag="fork"):
    """The lines above are a copy of another run's. The `outdated` attempts' results name that one's folder."""

    source: str
    time: Seconds
    nonce: str
    outdated: list[str] = []


class FallbackLine(_Line, tag="fallback"):
    """An attempt is handed to its agent's fallback, and so rests on how that is defined."""

    id: str
    digest: str


class ContinuesLine(_Line, tag="continues"):
    """An attempt takes up the conversation of an earlier one, and so rests on what that had read."""

    id: str
    earlier: str


class UsageLine(_Line, tag="usage"):
    """A model has replied. Without figures there is an `estimate` of both together."""

    id: str
    prompt: Count | None = None
    completion: Count = 0
    estimate: Count = 0
    cached: Count = 0
    reasoning: Count = 0
    cost: Annotated[float, msgspec.Meta(ge=0, lt=1e18)] | None = None
    """In dollars, of the figures or of the estimate, if the price is known."""
    is_billed: bool = False
    """Whether the agent itself has named the cost, which is then exact even without figures."""


class FinishLine(_Line, tag="finish"):
    """An attempt is committed. `sha256` covers the attachment's first `size` bytes."""

    id: str
    status: AttemptStatus
    duration: Seconds
    sha256: str
    size: Count
    pickle_size: Count
    error: ErrorInfo | None = None
    modules: dict[str, str] | None = None
    parked: bool = False
    is_in_items: bool = False
    """Whether it is a list that leaves its results in its items' attachments."""
    parameters: dict[str, str] | None = None
    """Only in format 1, in place of `parameter` lines."""


class SettleLine(_Line, tag="settle"):
    """A state has any outcome but a plain success, which its `finish` line gives."""

    state: str
    status: Literal["succeeded", "failed", "skipped", "cancelled"]
    reason: str | None = None
    error: ErrorInfo | None = None
    cause: SkipCause | None = None
    by: str | None = None
    fingerprint: dict[str, str] = {}
    instance: Count = 0


class ResetLine(_Line, tag="reset"):
    """Outcomes are withdrawn. It is one line, so that a crash cannot leave half of it in force."""

    states: dict[str, str]
    feedback: dict[str, list[Feedback]] = {}
    dropped: dict[str, list[str]] = {}
    same_work: list[str] = []
    void_answers: list[str] = []
    void_instances: list[str] = []
    instance: Count = 0


class ItemsLine(_Line, tag="items"):
    """A state's list is known. Of its finished items, `stale` run again and `unlisted` are not in it."""

    state: str
    count: Count
    stale: list[str] = []
    unlisted: list[str] = []
    file: ExecutionId | None = None
    """The name of the list's copy."""
    places: dict[str, Count | None] = {}
    """The new index of each instance whose item has moved, by key. None if the item has left the list."""
    instance: Count = 0


class BatchLine(_Line, tag="batch"):
    """A supervisor is granted these workers."""

    id: str
    tickets: list[str]


class AskLine(_Line, tag="ask"):
    """A question opens."""

    state: str
    time: Seconds
    fingerprint: dict[str, str]
    instance: Count = 0


class EndLine(_Line, tag="end"):
    """The run ends. `redo` names the states that a resume waits to be told about."""

    status: RunStatus
    time: Seconds
    reason: str | None = None
    redo: list[str] = []
    files: dict[str, str] = {}
    """How it leaves what was read under `run.folder`. Only a later change to that is an edit."""


Line = (
    RunLine
    | OwnerLine
    | StartLine
    | EnterLine
    | ParkLine
    | BrowsedLine
    | ReadLine
    | MissedLine
    | ParameterLine
    | ScriptLine
    | RestsLine
    | DecidedLine
    | CachedLine
    | SetLine
    | ForkLine
    | FallbackLine
    | ContinuesLine
    | UsageLine
    | FinishLine
    | SettleLine
    | ResetLine
    | ItemsLine
    | BatchLine
    | AskLine
    | EndLine
)
KINDS: frozenset[str] = frozenset(kind.__struct_config__.tag for kind in get_args(Line))

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder(Line).decode


def json_line(value: Any) -> bytes:
    """Plain data as one line of JSON. Unlike msgspec, this keeps NaN and lone surrogates."""
    return f"{json.dumps(value, separators=(',', ':'))}\n".encode()


def encode(line: Line) -> bytes:
    """A line's bytes. Raises ValueError for a line that would not be read back, since readers stop at one."""
    try:
        data = _encode(line) + b"\n"
        read_back = _parse(data)
        if type(line) is not OwnerLine or read_back == line:  # Only its parameters and schemas can hold a NaN.
            return data
    except UnicodeEncodeError:
        pass
    data = json_line(msgspec.to_builtins(line))
    _parse(data)
    return data


def decode(raw: bytes) -> Line | None:
    """The line that `raw` holds, or None if it is torn or malformed."""
    try:
        return _parse(raw) if raw.endswith(b"\n") else None
    except (ValueError, RecursionError):
        return None


def _parse(raw: bytes) -> Line:
    line: Line
    try:
        line = _decode(raw)
    except msgspec.DecodeError:  # It may only hold what `json_line` keeps.
        try:
            line = msgspec.convert(json.loads(raw.decode()), Line)
        except msgspec.ValidationError as error:
            raise ValueError(f"a journal line does not fit its declaration: {error}") from None
    return line
