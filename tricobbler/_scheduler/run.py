"""`Run`: one ownership of a run folder, from taking it to giving it up."""

import os
import time
from functools import partial
from pathlib import Path

import anyio

from tricobbler._base.errors import StoreError
from tricobbler._base.text import listing
from tricobbler._manifest import variables
from tricobbler._manifest.problems import Problems
from tricobbler._plan import messages as m
from tricobbler._plan.plan import Plan
from tricobbler._plan.resume import Decision
from tricobbler._runtime import sealing
from tricobbler._runtime.failures import AttemptFailed
from tricobbler._runtime.services import Services, open_services
from tricobbler._scheduler import recording
from tricobbler._scheduler.driver import Driver
from tricobbler._scheduler.events import Handler, Publisher
from tricobbler._scheduler.result import RunResult
from tricobbler._scheduler.stopping import StopRequest
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store.journal import Line
from tricobbler._store.owner import Owner


class Run:
    """A fresh run, or with `taken_over` a resumed one."""

    def __init__(
        self,
        workflow: Workflow,
        folder: Path,
        handlers: list[tuple[str, Handler]],
        stop: StopRequest,
        max_concurrency: int | None,
        last_group: int | None,
        taken_over: tuple[Owner, Decision] | None = None,
    ) -> None:
        self._workflow, self._folder, self._handlers, self._stop = workflow, folder, handlers, stop
        self._max_concurrency, self._last_group = max_concurrency, last_group
        self._owner = taken_over[0] if taken_over else None
        self._decision = taken_over[1] if taken_over else None

    async def execute(self) -> RunResult:
        """Run to the end. If the caller is cancelled, the run stops and is recorded before that goes on."""
        done, outcome = anyio.Event(), list[RunResult | Exception]()

        async def shielded() -> None:
            try:
                with anyio.CancelScope(shield=True):
                    workflow = self._workflow
                    async with open_services(workflow.manifest, workflow.parameters, workflow.secrets) as services:
                        outcome.append(await self._drive(services))
            except Exception as error:  # Raised below, where no task group wraps it.
                outcome.append(error)
            finally:
                done.set()

        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(shielded)
                try:
                    await done.wait()
                except BaseException:
                    self._stop.set()
                    raise
        finally:
            self._stop.wake = None
            if self._owner is not None:
                self._owner.close()
        if isinstance(outcome[-1], Exception):
            raise outcome[-1]
        return outcome[-1]

    async def _drive(self, services: Services) -> RunResult:
        line, began = recording.owner_line(self._workflow, self._folder), time.monotonic()
        finished = self._finished_already(line)
        owner = services.owner = finished or await self._take_folder(services, line)
        publisher = Publisher(self._handlers, services)
        services.emit = publisher.emit
        driver = Driver(self._workflow, services, publisher, lambda: self._stop.is_set)
        services.on_store_failure = driver.dispatch
        first = None if finished else self._first_event(services, driver)
        history, details = (
            owner.history,
            {"run_id": self._folder.name, "run_dir": self._folder, "workflow": line["workflow"]},
        )
        if publisher.is_heard:
            states = {name: history.states[name].status for name in history.outline}
            publisher.emit("run.started", None, None, details | {"resumed": bool(self._decision), "states": states})
        if first is not None:
            self._stop.wake = partial(services.threads.post, driver.dispatch)
            await driver.run(self._plan(owner), first)
            if sealing.is_worth_syncing(services, time.monotonic() - began) and not services.store_failure:
                await services.threads.run(owner.sync)
        ending = {"status": history.status or "stopped", "reason": history.reason}
        publisher.emit("run.finished", None, None, details | ending)
        await publisher.drain()
        if error := services.store_failure:
            raise StoreError(f"{error}, then resume run {self._folder.name}: its finished work is kept")
        return RunResult(owner)

    def _finished_already(self, line: Line) -> Owner | None:
        """The owner, if this resume has nothing to run and nothing new to record."""
        if self._owner is None or self._decision is None or self._decision.runs:
            return None
        history = self._owner.history
        is_same = list(history.outline.values()) == line["states"] and history.parameters == line["parameters"]
        return self._owner if history.status == "succeeded" and is_same else None

    async def _take_folder(self, services: Services, line: Line) -> Owner:
        await self._reach_cluster(services)
        text = recording.manifest_text(self._workflow)
        if self._owner is None:
            self._owner = Owner.create(self._folder, self._workflow.secrets, line, text)
        else:
            self._owner.begin_epoch(line, text)
        return self._owner

    def _first_event(self, services: Services, driver: Driver) -> m.Event:
        decision = self._decision
        services.note(f"the run {'resumes' if decision else 'starts'} in process {os.getpid()}")
        if decision and decision.unsure:
            what = f"{listing(decision.unsure)} was interrupted and is not idempotent"
            return m.Pause(f"{what}; check what it did, then name it in redo (--redo)", decision.unsure[0])
        if decision:
            driver.reset(decision.reset)
        return m.Begin()

    def _plan(self, owner: Owner) -> Plan:
        return Plan(
            self._workflow.manifest,
            past=owner.history.states if self._decision else {},
            in_doubt=self._decision.in_doubt if self._decision else (),
            max_concurrency=self._max_concurrency,
            agent_limits=self._workflow.agent_limits,
            last_group=self._last_group,
        )

    async def _reach_cluster(self, services: Services) -> None:
        manifest = self._workflow.manifest
        if self._workflow.uses_dask and variables.expand(manifest.execution.dask.get("address", "")):
            from tricobbler._runtime.processes.dask_cluster import cluster_of

            try:
                await cluster_of(services)
            except AttemptFailed as error:
                problems = Problems(manifest._source)
                problems.add(("execution", "dask", "address"), services.secrets.mask(str(error)))
                problems.raise_any()
