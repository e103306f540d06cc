"""`Run`: one ownership of a run folder, from taking it to giving it up."""

import os
import time
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import anyio
import attrs

from tricobbler._base.errors import StoreError
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.text import quote
from tricobbler._isolation import descriptors
from tricobbler._manifest import variables
from tricobbler._manifest.manifest import source_of
from tricobbler._manifest.policies import CacheSetting
from tricobbler._manifest.problems import Problems
from tricobbler._plan import messages as m
from tricobbler._plan.decision import Decision, Request
from tricobbler._runtime import sealing
from tricobbler._runtime.resources import Resources, open_resources
from tricobbler._runtime.run_log import RunLog
from tricobbler._runtime.services import Services
from tricobbler._runtime.syncing import Syncing
from tricobbler._runtime.watchdog import Watchdog
from tricobbler._scheduler import forecast, overruling, recording
from tricobbler._scheduler.blocking import run_blocking
from tricobbler._scheduler.definitions import top_definitions
from tricobbler._scheduler.driver import Driver
from tricobbler._scheduler.events import Handler
from tricobbler._scheduler.executor import record_resets
from tricobbler._scheduler.publisher import Publisher
from tricobbler._scheduler.result import RunResult
from tricobbler._scheduler.stopping import StopRequest
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import layout
from tricobbler._store.lines import OwnerLine
from tricobbler._store.owner import Owner

if TYPE_CHECKING:
    from tricobbler._scheduler.caching import RunCache

_MOST_REDONE_NAMED = 10


@attrs.frozen
class Resumption:
    """A run that was taken over, what was asked of it, and what the plan made of that."""

    owner: Owner
    request: Request
    decision: Decision
    settings: list[overruling.Setting]


@attrs.frozen(kw_only=True)
class Run:
    """A fresh run, or with `resumption` a resumed one."""

    workflow: Workflow
    folder: Path
    handlers: list[tuple[str, Handler]]
    stop: StopRequest
    max_concurrency: int | None
    last_group: int | None
    only: str | None
    env_file: Path | None
    cache: CacheSetting | None
    """What the user has asked for, over the manifest's setting."""
    resumption: Resumption | None = None

    def execute_blocking(self) -> RunResult:
        """Run to the end on a loop of its own."""
        return run_blocking(self.execute, self.stop.set)

    async def execute(self) -> RunResult:
        """Run to the end. If the caller is cancelled, the run stops and is recorded before that goes on."""
        done = anyio.Event()
        outcome: list[RunResult | Exception] = []

        async def shielded(held: ExitStack) -> None:
            try:
                with anyio.CancelScope(shield=True):
                    async with open_resources() as resources:
                        outcome.append(await self._own(resources, held))
            except Exception as error:  # Raised below, where no task group wraps it.
                outcome.append(error)
            finally:
                done.set()

        with ExitStack() as held:  # The folder is given up last, since closing a client may still write to it.
            if self.resumption is not None:
                held.callback(self.resumption.owner.close)
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(shielded, held)
                try:
                    await done.wait()
                except BaseException:
                    self.stop.set()
                    raise
        if isinstance(outcome[-1], Exception):
            raise outcome[-1]
        return outcome[-1]

    async def _own(self, resources: Resources, held: ExitStack) -> RunResult:
        began = time.monotonic()
        line = recording.owner_line(self.workflow, self.folder, self.env_file)
        moved_from = self._earlier_folder()
        has_work = self._has_work(line)
        if has_work:
            await self._reach_cluster(resources)
        if self.resumption is None:
            owner = Owner.create(self.folder, self.workflow.secrets, line, recording.manifest_text(self.workflow))
            held.callback(owner.close)
        else:
            owner = self.resumption.owner
            if has_work:
                owner.begin_epoch(line, recording.manifest_text(self.workflow))
        log = RunLog(owner, self.stop.set)
        publisher = Publisher(self.handlers, resources, log)
        services = Services(
            execution=self.workflow.manifest.execution,
            folder=self.workflow.folder,
            is_offline=self.workflow.is_offline,
            owner=owner,
            secrets=self.workflow.secrets,
            log=log,
            resources=resources,
            threads=resources.threads,
            syncing=Syncing(owner, resources, is_always=self.workflow.execution.fsync == "always"),
            watchdog=held.enter_context(closing(Watchdog(resources.threads, log.warn))),
            emit=publisher.emit,
        )
        output = None
        if has_work:
            first = self._first_event(services)
            self._announce(services, publisher)
            if moved_from is not None:
                what = f"this run began in the folder {moved_from}, and its functions now run in {Path.cwd()}"
                log.warn_of_setup(
                    f"{what}, where their relative paths mean other files; resume it from there if they use any"
                )
            output = await self._driver(services, publisher).run(first)
            log.sum_up_warnings()
            if sealing.is_worth_syncing(services, time.monotonic() - began) and not log.store_failure:
                await resources.threads.run(owner.sync, {}, False)  # In place, so that readers see the end.
        else:
            self._publish_start(services, publisher, {})
        ending = {"status": owner.history.status or "stopped", "reason": owner.history.reason}
        publisher.emit("run.finished", None, None, self._identity() | ending)
        await publisher.drain()
        if log.store_failure is not None and not (self.folder / layout.JOURNAL).exists():
            raise StoreError(f"{self.folder} was deleted or moved during the run, which has stopped; start it again")
        if log.store_failure is not None:
            raise StoreError(f"{log.store_failure}, then resume run {self.folder.name}: its finished work is kept")
        return RunResult(owner, None if self.workflow.manifest.output is None else (output,))

    def _has_work(self, line: OwnerLine) -> bool:
        """False for a resume that has nothing to run and nothing new to record. It leaves the folder as it is."""
        if self.resumption is None or self.resumption.decision.turns or self.resumption.request.redo:
            return True
        owner = self.resumption.owner
        if self.workflow.manifest.output is not None or owner.output_copy():  # It is worked out at each end.
            return True
        history = owner.history
        is_same = history.has_outline(line) and history.parameters == line.parameters
        return history.status != "succeeded" or not is_same

    def _earlier_folder(self) -> Path | None:
        """The current folder that the run began in, if its functions would now run in another."""
        if self.resumption is None or not self.workflow.demands.runs_functions:
            return None
        places = next((owner.signed.cwd for owner in self.resumption.owner.history.owners if owner.signed.cwd), [])
        folders = [Path(os.path.normpath(self.folder / place)) for place in places]
        if not folders or any(os.path.realpath(folder) == os.path.realpath(os.curdir) for folder in folders):
            return None
        return next((folder for folder in folders if folder.is_dir()), folders[-1])

    def _concurrency(self, log: RunLog) -> int:
        wanted = self.max_concurrency or self.workflow.manifest.execution.max_concurrency
        possible = descriptors.room_for(wanted) if self.workflow.demands.holds_descriptors else wanted
        if possible < wanted:
            log.warn_of_setup(
                f"there are file descriptors for {possible} attempts at once, so the rest queue; raise ulimit -n"
            )
        return possible

    async def _reach_cluster(self, resources: Resources) -> None:
        manifest = self.workflow.manifest
        if not self.workflow.demands.uses_dask or not variables.expand(manifest.execution.dask.get("address", "")):
            return
        from tricobbler._isolation.dask_cluster import cluster_of

        try:
            await cluster_of(resources, manifest.execution)
        except AttemptFailed as error:
            problems = Problems(source_of(manifest))
            problems.add(("execution", "dask", "address"), self.workflow.secrets.mask(str(error)))
            problems.raise_any()

    def _first_event(self, services: Services) -> m.Event:
        services.log.note(f"the run {'resumes' if self.resumption else 'starts'} in process {os.getpid()}")
        if self.resumption is None:
            return m.Begin()
        decision = self.resumption.decision
        if decision.hold is not None:
            held = list(decision.hold.states)
            return m.Pause(decision.hold.reason, held[0], held)
        record_resets(services, decision.resets)
        overruling.forget(self.resumption.request.redo, services.owner)
        overruling.record(self.resumption.settings, services.owner)
        return m.Begin()

    def _identity(self) -> dict[str, Any]:
        return {"run_id": self.folder.name, "run_dir": self.folder, "workflow": self.workflow.manifest.master.name}

    def _announce(self, services: Services, publisher: Publisher) -> None:
        """Say that the run begins, and what finished work it is about to repeat."""
        decision = self.resumption.decision if self.resumption else None
        redone = forecast.redone_work(decision) if decision and decision.hold is None else {}
        is_edited = bool(redone) and decision is not None and decision.is_edited
        self._publish_start(services, publisher, redone, is_edited)
        if is_edited:
            named = [f"{quote(name)}: {why}" for name, why in list(redone.items())[:_MOST_REDONE_NAMED]]
            rest = f"; and {len(redone) - len(named):,} more" if len(redone) > len(named) else ""
            fix = "keep_finished=True (--keep-finished) keeps finished work after an edit"
            services.log.warn_of_setup(f"finished work runs again: {'; '.join(named)}{rest}; {fix}", is_in_event=True)
        for warning in self.workflow.warnings:
            services.log.warn_of_setup(warning)

    def _publish_start(
        self, services: Services, publisher: Publisher, redone: dict[str, str], is_edited: bool = False
    ) -> None:
        if publisher.is_heard:
            history = services.owner.history
            states = {name: history.states[name].status for name in history.outline}
            details = {"resumed": self.resumption is not None, "states": states, "redone": redone, "edited": is_edited}
            publisher.emit("run.started", None, None, self._identity() | details)

    def _cache(self, services: Services) -> "RunCache | None":
        workflow = self.workflow
        for_models = workflow.execution.cache if self.cache is None or self.cache is False else self.cache
        if not (for_models or workflow.is_offline or workflow.demands.asks_for_cache):
            return None
        from tricobbler._scheduler.caching import CacheOptions, RunCache

        redo = self.resumption.request.redo if self.resumption else ()
        return RunCache(
            CacheOptions(for_models or workflow.is_offline, self.cache is False, redo), workflow.top, services
        )

    def _driver(self, services: Services, publisher: Publisher) -> Driver:
        history = services.owner.history
        return Driver(
            top_definitions(self.workflow, services.owner, history.owners[-2] if history.owners[1:] else None),
            services,
            publisher,
            self.stop,
            cache=self._cache(services),
            waiver=self.resumption.request.waiver if self.resumption else "nothing",
            max_concurrency=self._concurrency(services.log),
            last_group=self.last_group,
            only=self.only,
        )
