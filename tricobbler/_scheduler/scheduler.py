"""`Scheduler`: the front door."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from tricobbler._agents.arguments import as_agents, by_name
from tricobbler._agents.base import BaseAgent
from tricobbler._base.collector import collecting_rarely
from tricobbler._base.errors import ManifestError, UsageError
from tricobbler._base.inner_names import readings
from tricobbler._base.plain import thaw
from tricobbler._base.secrets import Secrets, looks_random
from tricobbler._base.text import nearest, quote, suggest
from tricobbler._manifest import env_files, run_inputs
from tricobbler._manifest.manifest import Manifest, folder_of, graph_of, reread
from tricobbler._manifest.problems import Problems
from tricobbler._manifest.structure import conform, shape
from tricobbler._scheduler import events
from tricobbler._scheduler.events import Event
from tricobbler._scheduler.result import RunResult
from tricobbler._scheduler.stopping import StopRequest
from tricobbler._scheduler.wishes import Wishes
from tricobbler._store import layout, lease
from tricobbler._store.context import AgentContext
from tricobbler._store.folder import RunFolder
from tricobbler._store.owner import Owner

if TYPE_CHECKING:  # The engine is imported when something runs. It is a fifth of the package's import time.
    from tricobbler._plan.decision import Decision
    from tricobbler._scheduler.forecast import ItemCounts
    from tricobbler._scheduler.run import Resumption, Run
    from tricobbler._scheduler.workflow import Workflow

AgentLike = BaseAgent | Callable[..., Any]
HandlerT = TypeVar("HandlerT", bound=Callable[[Event], Any])


class Scheduler:
    """Runs a workflow, and resumes it.

    Args:
        manifest: A `Manifest`, or the path of one. A path is read again for each start and resume.
        agents: Agents or functions, by id or as a list. They override the manifest's.
        store: The folder that holds run folders.
        run_id: The id for `start` to use, or of the run to `resume`. By default `start` makes one up.
        parameters: Plain data that overrides the master's parameters. A resume remembers them.
        max_concurrency: Overrides `execution.max_concurrency`.
        tools: Functions that `resources.tools` may name, by name or as a list.
        env_file: A file of variables for the run, over `execution.env_file`. A resume remembers it.
        cache: Overrides `execution.cache`. False computes everything afresh, and replaces what is stored.
        offline: An attempt that would ask a model fails, unless its answer is in the cache.
    """

    def __init__(
        self,
        manifest: Manifest | str | os.PathLike[str],
        agents: Mapping[str, AgentLike] | Iterable[AgentLike] | None = None,
        *,
        store: str | os.PathLike[str] = layout.DEFAULT_STORE,
        run_id: str | None = None,
        parameters: Mapping[str, Any] | None = None,
        max_concurrency: int | None = None,
        tools: Mapping[str, Callable[..., Any]] | Iterable[Callable[..., Any]] | None = None,
        env_file: str | os.PathLike[str] | None = None,
        cache: bool | float | str | None = None,
        offline: bool = False,
    ) -> None:
        if not isinstance(manifest, Manifest | str | os.PathLike):
            raise TypeError("the manifest must be a Manifest or a path; for plain data, use Manifest.from_dict")
        self._manifest = manifest if isinstance(manifest, Manifest) else Manifest.read(manifest)
        self._follows_file = not isinstance(manifest, Manifest)
        self._agents, self._tools = as_agents(by_name(agents, "agent")), by_name(tools, "tool")
        self._store, self._chosen_id = Path(os.path.abspath(store)), run_id
        self._folder = None if run_id is None else layout.run_folder(self._store, run_id)
        problems = Problems(subject="Scheduler")
        given = conform({"name": "given", "parameters": parameters}, shape("master"), problems)
        limit = conform({"max_concurrency": max_concurrency, "cache": cache}, shape("execution"), problems)
        problems.raise_any()
        self._parameters, self._max_concurrency = thaw(given.get("parameters", {})), limit.get("max_concurrency")
        self._cache, self._is_offline = limit.get("cache"), offline
        if offline and self._cache is False:
            raise UsageError("an offline run can only answer from the cache, so it cannot be without; leave one out")
        self._typed_in = Path.cwd()
        self._env_file = None if env_file is None else Path(os.path.abspath(env_file))
        self._handlers: list[tuple[str, events.Handler]] = []
        self._active: dict[str, StopRequest] = {}
        self._context: AgentContext | None = None

    @property
    def context(self) -> AgentContext | None:
        """The run's folder, for reading during the run or after it. None until there is one."""
        if self._folder is None or not (self._folder / layout.JOURNAL).exists():
            return None
        if self._context is None or self._context.run_dir != self._folder:
            self._context = AgentContext.open(self._folder)
        return self._context

    def on(self, type: str, handler: HandlerT) -> HandlerT:
        """Call `handler`, plain or async, with each event of this type, or of every type for `"*"`."""
        if type != "*" and type not in events.TYPES:
            raise UsageError(f"there is no event type {quote(type)}; {suggest(str(type), events.TYPES)}")
        if not callable(handler):
            raise TypeError("a handler must be a function that takes the event; pass it without calling it")
        self._handlers.append((type, handler))
        return handler

    def validate(self) -> None:
        """Make every check that a start makes, and run no agent. Raises ManifestError."""
        for warning in warnings_of(self):
            logging.getLogger("tricobbler").warning("%s", warning)

    def start(self, until: str | None = None, *, only: str | None = None) -> RunResult:
        """Begin a fresh run, and block until it ends.

        `until` stops it after that stage, or that state's group. `only` runs just that state and what it needs.
        """
        with self._claim() as stop, self._fresh(stop, until, only) as run:
            return run.execute_blocking()

    async def start_async(self, until: str | None = None, *, only: str | None = None) -> RunResult:
        """`start` on the caller's event loop, asyncio or trio. Cancelling it stops the run cleanly."""
        with self._claim() as stop, self._fresh(stop, until, only) as run:
            return await run.execute()

    def resume(
        self,
        redo: Iterable[str] = (),
        keep_finished: bool = False,
        until: str | None = None,
        *,
        only: str | None = None,
        set: Mapping[str, Any] | None = None,
        retry_failed: bool = False,
    ) -> RunResult:
        """Run what is unfinished, changed or in `redo`. `keep_finished` reuses results even where they changed.

        `set` puts values in place of states' results. `retry_failed` runs the items that were allowed to fail.
        """
        wishes = Wishes.of(redo, keep_finished, set, retry_failed)
        with self._claim() as stop, self._resumed(stop, wishes, until, only) as run:
            return run.execute_blocking()

    async def resume_async(
        self,
        redo: Iterable[str] = (),
        keep_finished: bool = False,
        until: str | None = None,
        *,
        only: str | None = None,
        set: Mapping[str, Any] | None = None,
        retry_failed: bool = False,
    ) -> RunResult:
        """`resume` on the caller's event loop."""
        wishes = Wishes.of(redo, keep_finished, set, retry_failed)
        with self._claim() as stop, self._resumed(stop, wishes, until, only) as run:
            return await run.execute()

    def explain_resume(
        self,
        redo: Iterable[str] = (),
        keep_finished: bool = False,
        *,
        set: Mapping[str, Any] | None = None,
        retry_failed: bool = False,
    ) -> dict[str, str]:
        """The states that `resume` would give a turn, in plan order, each with the reason. It writes nothing."""
        from tricobbler._scheduler import forecast

        with self._dry_run(Wishes.of(redo, keep_finished, set, retry_failed)) as (_, _, decision):
            return forecast.reasons(decision)

    def stop(self) -> None:
        """From any thread: cancel what is running and end the run as `stopped`, to be resumed. It does not wait."""
        if stop := self._active.get("run"):
            stop.set()

    @contextmanager
    def _claim(self) -> Iterator[StopRequest]:
        lease.require_posix()
        stop = StopRequest()
        if self._active.setdefault("run", stop) is not stop:
            raise UsageError("this Scheduler is running already; make another for a second run at the same time")
        try:
            yield stop
        finally:
            del self._active["run"]

    @contextmanager
    def _workflow(
        self, past: RunFolder | None, secrets: Secrets, may_lack_inputs: bool = False
    ) -> Iterator["Workflow"]:
        """The workflow as it is now, with its variables in the environment. `past` is the run that it is to resume."""
        from tricobbler._scheduler.workflow import Workflow

        if self._follows_file:
            self._manifest = reread(self._manifest)
        self._refuse_misspelt_parameters()
        files = self._files_of_variables(past)
        variables = {name: value for path in files for name, value in env_files.read(path).items()}
        for value in filter(looks_random, variables.values()):
            secrets.add(value)
        remembered = past.history.parameters if past else {}
        with env_files.lent(variables), collecting_rarely():
            overrides = {
                **remembered,
                **run_inputs.made_absolute(self._manifest.master, self._parameters, self._typed_in),
            }
            yield Workflow(
                self._manifest, self._agents, self._tools, overrides, secrets, files, may_lack_inputs, self._is_offline
            )

    def _files_of_variables(self, past: RunFolder | None) -> list[Path]:
        """The manifest's, and then the one that comes over it."""
        files = []
        named = self._manifest.execution.env_file
        if named is not None and (path := folder_of(self._manifest) / named).exists():
            files.append(path)
        if given := self._env_file or (past.origin("env_file") if past else None):
            files.append(given)
        return files

    def _refuse_misspelt_parameters(self) -> None:
        declared = run_inputs.declared(self._manifest.master)
        problems = Problems(subject="Scheduler.parameters")
        for key in self._parameters.keys() - declared.keys():
            if (guess := nearest(key, declared, 0.75)) and guess not in self._parameters:
                fix = f"did you mean {guess!r}? If not, add it to master.parameters"
                problems.add((), f"unknown parameter {quote(key)}; {fix}")
        problems.raise_any()

    def _last_group(self, until: str | None) -> int | None:
        if until is None:
            return None
        graph = graph_of(self._manifest)
        if (group := graph.last_group(until)) is None:
            fix = suggest(str(until), [*self._manifest.master.stages, *graph.states])
            if any(readings(str(until), graph.states)):
                fix = "to stop inside an instance, use only (--only)"
            raise UsageError(f"until names no stage or state: {quote(until)}; {fix}")
        return group

    def _run(
        self,
        workflow: "Workflow",
        folder: Path,
        stop: StopRequest,
        until: str | None,
        only: str | None,
        resumption: "Resumption | None",
    ) -> "Run":
        from tricobbler._scheduler.run import Run

        if only is not None and not workflow.top.has_state(str(only)):
            raise UsageError(f"only names no state: {quote(only)}; {suggest(str(only), workflow.top.state_names())}")
        return Run(
            only=only,
            workflow=workflow,
            folder=folder,
            handlers=self._handlers,
            stop=stop,
            max_concurrency=self._max_concurrency,
            last_group=self._last_group(until),
            env_file=self._env_file,
            cache=self._cache,
            resumption=resumption,
        )

    @contextmanager
    def _fresh(self, stop: StopRequest, until: str | None, only: str | None) -> Iterator["Run"]:
        folder = layout.run_folder(self._store, self._chosen_id or layout.new_run_id())
        with self._workflow(None, Secrets()) as workflow:
            run = self._run(workflow, folder, stop, until, only, None)
            self._folder, self._context = folder, None
            yield run

    def _existing_folder(self) -> Path:
        if self._folder is None:
            raise UsageError("there is no run to resume; pass run_id to the Scheduler")
        if not (self._folder / layout.JOURNAL).is_file():
            fix = suggest(
                self._folder.name, (run.name for run in layout.list_runs(self._store)), "check store and run_id"
            )
            raise UsageError(f"there is no run {quote(self._folder.name)} in {self._store}; {fix}")
        return self._folder

    @contextmanager
    def _resumed(self, stop: StopRequest, wishes: Wishes, until: str | None, only: str | None) -> Iterator["Run"]:
        from tricobbler._scheduler.findings import review
        from tricobbler._scheduler.run import Resumption

        owner = Owner.take_over(self._existing_folder(), Secrets())
        with ExitStack() as stack:
            try:
                workflow = stack.enter_context(self._workflow(owner, owner.secrets))
                resumption = Resumption(owner, *review(workflow, owner, wishes))
                run = self._run(workflow, owner.path, stop, until, only, resumption)
            except BaseException:
                owner.close()
                raise
            yield run

    @contextmanager
    def _dry_run(self, wishes: Wishes) -> Iterator["tuple[Workflow, RunFolder, Decision]"]:
        from tricobbler._scheduler.findings import review

        folder = RunFolder(self._existing_folder())
        history = folder.refresh()
        for line in folder.unjournalled_finishes():
            history.apply(line)
        with self._workflow(folder, Secrets()) as workflow:
            yield workflow, folder, review(workflow, folder, wishes).decision


def warnings_of(scheduler: Scheduler, may_lack_inputs: bool = False) -> list[str]:
    """Make every check that a start makes, and give what is likely, but not surely, a mistake."""
    with scheduler._workflow(None, Secrets(), may_lack_inputs) as workflow:
        return list(workflow.warnings)


def refuse_warnings(scheduler: Scheduler, past: RunFolder | None = None) -> None:
    """Raise ManifestError if a start, or the resume of `past`, would warn of anything."""
    with scheduler._workflow(past, Secrets()) as workflow:
        if workflow.warnings:
            raise ManifestError(list(workflow.warnings))


def dry_run(scheduler: Scheduler, wishes: Wishes) -> "tuple[Decision, dict[str, ItemCounts]]":
    """What a resume would do, and the items of each `for_each` state among that."""
    from tricobbler._scheduler import forecast

    with scheduler._dry_run(wishes) as (workflow, folder, decision):
        return decision, forecast.item_counts(workflow, folder, decision)
