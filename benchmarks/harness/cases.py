"""The list of cases. A case is named GROUP/CONTENDER; the first of a group is what the others are divided by."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Case:
    """`function` is `module:name`. It takes `(size, folder, clock, **options)`, and raises if its answer is wrong."""

    contender: str
    function: str
    options: dict[str, Any] = field(default_factory=dict)
    needs: tuple[str, ...] = ()
    """The distributions without which it is skipped."""
    peer: Literal["saves", "saves nothing"] | None = None
    extras: tuple[str, ...] = ()
    """The figures to show beside the seconds."""
    size: int = 0
    group: str = ""
    title: str = ""

    @property
    def name(self) -> str:
        return f"{self.group}/{self.contender}"

    @property
    def is_for_context(self) -> bool:
        """Whether it is only there to compare with, so that one measurement will do if it is slow."""
        return bool(self.peer)

    @property
    def limit(self) -> int:
        """The seconds on the clock at which it is cut off."""
        return 20 if self.peer else 240


def _race(shape: str) -> list[Case]:
    ours, graph, functional = (
        f"contenders.{module}:{shape}" for module in ("ours", "langgraph_graph", "langgraph_functional")
    )
    always, sqlite, saver = {"fsync": "always"}, {"saves": True}, ("langgraph", "langgraph-checkpoint-sqlite")
    if shape == "chain":
        variants = [
            Case("tricobbler-fsync", ours, always),
            Case("langgraph-loop-sqlite", "contenders.langgraph_graph:loop", sqlite, saver, "saves"),
        ]
    else:
        variants = [
            Case("tricobbler-for_each", "contenders.ours:for_each"),
            Case("tricobbler-fsync", ours, always),
            Case("tricobbler-for_each-fsync", "contenders.ours:for_each", always),
        ]
    return [
        Case("floor", f"contenders.floor:{shape}"),
        Case("tricobbler", ours),
        *variants,
        Case("langgraph-graph-sqlite", graph, sqlite, saver, "saves"),
        Case("langgraph-functional-sqlite", functional, sqlite, saver, "saves"),
        Case("dbos", f"contenders.dbos_sqlite:{shape}", {}, ("dbos",), "saves"),
        Case("burr", f"contenders.burr_sqlite:{shape}", {}, ("burr", "aiosqlite"), "saves"),
        Case("langgraph-graph", graph, {}, ("langgraph",), "saves nothing"),
        Case("langgraph-functional", functional, {}, ("langgraph",), "saves nothing"),
    ]


def all_cases(quick: bool) -> list[Case]:
    """Every case, in the order of the report. `quick` shrinks the sizes and keeps the names."""

    def group(name: str, title: str, size: int, *members: Case) -> list[Case]:
        def sized(full: int) -> int:
            return max(full // 50, min(full, 4)) if quick else full

        title = title.format(f"{sized(size):,}")
        return [replace(case, group=name, title=title, size=sized(case.size or size)) for case in members]

    memory, rates = ("peak MB",), ("attempts a second", "attempts a second of scheduler CPU")
    return [
        *group("chain-1000", "Chain of {}", 1000, *_race("chain")),
        *group("fan-out-1000", "Fan-out of {}", 1000, *_race("fan_out")),
        *group("fan-out-10000", "Fan-out of {}", 10_000, *_race("fan_out")),
        *group(
            "items",
            "for_each over {} items and ten times as many, with 256 descriptors",
            10_000,
            Case("10000", "probes.scale:many_items", extras=memory),
            Case("100000", "probes.scale:many_items", extras=memory, size=100_000),
        ),
        *group(
            "instances",
            "{} plain items, and a third as many instances of three states",
            30_000,
            Case("items", "contenders.ours:for_each", extras=memory),
            Case("instances", "probes.scale:instances", extras=memory),
        ),
        *group(
            "cache",
            "{} no-op items, and as many hits",
            10_000,
            Case("no-op", "contenders.ours:for_each"),
            Case("hits", "probes.cache:hits"),
        ),
        *group(
            "cache-size",
            "{} hits, in a store of as many entries and of ten times as many",
            3000,
            Case("small", "probes.cache:hits"),
            Case("tenfold", "probes.cache:hits", {"times_stored": 10}),
        ),
        *group(
            "large-results",
            "{} states that each return 10 MB, four at a time",
            200,
            Case("tricobbler", "probes.scale:large_results", extras=memory),
        ),
        *group(
            "disk",
            "{} items that each return 1 MB",
            500,
            Case("tricobbler", "probes.scale:on_disk", extras=("MB on disk",)),
        ),
        *group(
            "last-results",
            "A chain of {} states that each call last_results(1), and one four times as long",
            1000,
            Case("1000", "probes.scale:last_results"),
            Case("4000", "probes.scale:last_results", size=4000),
        ),
        *group(
            "deadline",
            "How late a 50 ms deadline fires, at worst, while a result of about {} MB is stored",
            100,
            Case("no-result", "probes.deadline:lateness", {"kind": "nothing"}),
            Case("bytes", "probes.deadline:lateness", {"kind": "bytes"}),
            Case("records", "probes.deadline:lateness", {"kind": "records"}),
        ),
        *group(
            "reopen",
            "A run of {} states, in process",
            10_000,
            Case("run", "contenders.ours:fan_out"),
            Case("status", "probes.reopen:status"),
            Case("resume", "probes.reopen:resume"),
        ),
        *group(
            "reopen-cli",
            "A run of {} states, through the command line",
            10_000,
            *(Case(verb, "probes.reopen:command_line", {"verb": verb}) for verb in ("run", "status", "resume")),
        ),
        *group(
            "manifest",
            "Reading a manifest of {} states",
            10_000,
            Case("yaml", "probes.manifest:load_yaml"),
            Case("tricobbler", "probes.manifest:read"),
        ),
        *group(
            "import",
            "Importing",
            1,
            Case(
                "langgraph",
                "probes.imports:statement",
                {"code": "from langgraph.graph import StateGraph"},
                ("langgraph",),
            ),
            Case("tricobbler", "probes.imports:statement", {"code": "import tricobbler"}),
        ),
        *group(
            "def-chain",
            "def against async def: chain of {}",
            1000,
            Case("async", "contenders.ours:chain"),
            Case("def", "contenders.ours:chain", {"threaded": True}),
        ),
        *group(
            "def-fan-out",
            "def against async def: fan-out of {}",
            1000,
            Case("async", "contenders.ours:fan_out"),
            Case("def", "contenders.ours:fan_out", {"threaded": True}),
        ),
        *group(
            "process",
            "One warm process attempt, and one interpreter that imports tricobbler: the mean of {} in a row",
            10,
            Case("interpreter", "probes.imports:interpreter"),
            Case("attempt", "probes.isolation:warm_attempt"),
            Case("pandas", "probes.isolation:warm_attempt", {"agent": "contenders.with_pandas:step"}, ("pandas",)),
        ),
        *group(
            "chat",
            "{} chat requests at once, to a loopback server that answers in one second",
            200,
            Case("openai", "probes.chat:bare_sdk"),
            Case("tricobbler", "probes.chat:states"),
        ),
        *group(
            "ceiling",
            "for_each over {} no-op items in warm child processes, here and on a loopback Dask cluster",
            300,
            Case("process", "probes.isolation:throughput", {"isolation": "process"}, extras=rates),
            Case("dask", "probes.isolation:throughput", {"isolation": "dask"}, ("distributed",), extras=rates),
        ),
    ]
