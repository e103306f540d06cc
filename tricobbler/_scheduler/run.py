"""`Run`: one ownership of a run folder, from taking it to giving it up."""

import os
import time
from functools import partial
from pathlib import Path
from typing import Any

import anyio

from tricobbler._base.errors import StoreError
from tricobbler._base.text import listing
from tricobbler._manifest import variables, yaml_writer
from tricobbler._manifest.problems import Problems
from tricobbler._plan import messages as m
from tricobbler._plan.plan import Plan
from tricobbler._plan.resume import Decision
from tricobbler._runtime.failures import AttemptFailed
from tricobbler._runtime.services import Services, open_services
from tricobbler._scheduler.driver import Driver
from tricobbler._scheduler.events import Handler, Publisher
from tricobbler._scheduler.result import RunResult
from tricobbler._scheduler.stopping import StopRequest
from tricobbler._scheduler.workflow import Workflow
from tricobbler._store import layout
from tricobbler._store.journal import Line
from tricobbler._store.owner import Owner

_SECONDS_WORTH_SYNCING = 1.0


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
        self._limits: dict[str, Any] = {"max_concurrency": max_concurrency, "last_group": last_group}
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
        workflow, decision, began = self._workflow, self._decision, time.monotonic()
        line = self._owner_line()
        has_work = decision is None or bool(decision.runs) or not self._is_recorded_success(line)
        if has_work:
            await self._reach_cluster(services)
            text = self._manifest_text()
            if self._owner is None:
                self._owner = Owner.create(self._folder, workflow.secrets, line, text)
            else:
                self._owner.begin_epoch(line, text)
        assert self._owner is not None
        owner = services.owner = self._owner
        publisher = Publisher(self._handlers, services)
        services.emit = publisher.emit
        driver = Driver(workflow, services, publisher, lambda: self._stop.is_set)
        services.on_store_failure = driver.dispatch
        first: m.Event = m.Begin()
        if has_work:
            services.note(f"the run {'resumes' if decision else 'starts'} in process {os.getpid()}")
            if decision and decision.unsure:
                what = f"{listing(decision.unsure)} was interrupted and is not idempotent"
                first = m.Pause(f"{what}; check what it did, then name it in redo (--redo)", decision.unsure[0])
            elif decision:
                driver.reset(decision.reset)
        history = owner.history
        details = {"run_id": self._folder.name, "run_dir": self._folder, "workflow": history.workflow}
        if publisher.is_heard:
            states = {name: history.states[name].status for name in history.outline}
            publisher.emit("run.started", None, None, details | {"resumed": decision is not None, "states": states})
        if has_work:
            past: dict[str, Any] = {"past": history.states, "in_doubt": decision.in_doubt} if decision else {}
            self._stop.wake = partial(services.threads.post, driver.dispatch)
            await driver.run(Plan(workflow.manifest, agent_limits=workflow.agent_limits, **self._limits | past), first)
            is_worth_syncing = (
                time.monotonic() - began > _SECONDS_WORTH_SYNCING or workflow.manifest.execution.fsync == "always"
            )
            if is_worth_syncing and not services.store_failure:
                await services.threads.run(owner.sync)
        publisher.emit(
            "run.finished", None, None, details | {"status": history.status or "stopped", "reason": history.reason}
        )
        await publisher.drain()
        if services.store_failure:
            raise StoreError(
                f"{services.store_failure}, then resume run {self._folder.name}: its finished work is kept"
            )
        return RunResult(owner)

    def _manifest_text(self) -> str:
        secrets, data = self._workflow.secrets, self._workflow.manifest.to_dict()
        text = yaml_writer.dump(data)
        return text if secrets.mask(text) == text else layout.MASKED + yaml_writer.dump(secrets.mask_data(data))

    def _is_recorded_success(self, line: Line) -> bool:
        assert self._owner is not None
        history = self._owner.history
        is_same = list(history.outline.values()) == line["states"] and history.parameters == line["parameters"]
        return history.status == "succeeded" and is_same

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

    def _owner_line(self) -> Line:
        manifest = self._workflow.manifest
        graph, states = manifest._graph, []
        for name in graph.order:
            policy = graph.states[name]
            entry: Line = {"name": name, "stage": policy.stage, "priority": policy.priority}
            if policy.depends_on:
                entry["needs"] = graph.needs[name]
            if policy.on_failure is not None:
                entry["on_failure"] = policy.on_failure
            if not policy.idempotent:
                entry["once"] = True
            if policy.wait is not None:
                given = {"schema": policy.wait.get("schema"), "timeout": policy.timeout}
                entry["wait"] = {key: value for key, value in given.items() if value is not None}
            states.append(entry)
        # Relative first, so that a project that is moved or copied with its store finds its own files.
        places = {"folder": manifest._folder, "manifest": manifest._source and manifest._source.path}
        line: Line = {key: [os.path.relpath(path, self._folder), str(path)] for key, path in places.items() if path}
        master = manifest.master
        return line | {
            "workflow": master.name,
            "version": master.version,
            "parameters": self._workflow.overrides,
            "states": states,
        }
