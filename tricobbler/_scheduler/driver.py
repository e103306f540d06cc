"""`Driver`: feeds the tree of plans its events, and hands each instruction to the executor of its instance."""

from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import anyio

from tricobbler._base import failures
from tricobbler._base.basis import Basis
from tricobbler._base.errors import StoreError
from tricobbler._base.text import span
from tricobbler._plan import messages as m
from tricobbler._plan.staleness import Waiver
from tricobbler._plan.tree import TOP, Entered, Tree
from tricobbler._runtime.services import Services
from tricobbler._scheduler import output, recording
from tricobbler._scheduler.definitions import BodyDefinitions
from tricobbler._scheduler.executor import Executor
from tricobbler._scheduler.instances import run_instance
from tricobbler._scheduler.publisher import Publisher
from tricobbler._scheduler.stopping import StopRequest

if TYPE_CHECKING:
    from tricobbler._scheduler.caching import RunCache


class Driver:
    """All of it runs on the loop. `dispatch` never awaits, so events reach the plans one at a time."""

    def __init__(
        self,
        definitions: BodyDefinitions,
        services: Services,
        publisher: Publisher,
        stop: StopRequest,
        *,
        cache: "RunCache | None",
        waiver: Waiver,
        max_concurrency: int,
        last_group: int | None,
        only: str | None,
    ) -> None:
        self.services = services
        self.publisher = publisher
        self.cache = cache
        self.waiver = waiver
        self.max_concurrency = max_concurrency
        self.executors: dict[int, Executor] = {}
        """Of the top level and of each open instance, by number."""
        self.run_instance: Callable[..., Awaitable[Any]] = run_instance
        self._stop = stop
        self._top = Executor(
            self, definitions, definitions.home.files, None, None if only is None else [only], last_group
        )
        self._tree = Tree(self._top.blueprint, max_concurrency)
        self._inbox: deque[tuple[Executor, m.Event | Entered]] = deque()
        self._is_dispatching = False
        self._has_stopped = False

    @property
    def is_stopping(self) -> bool:
        """Whether the run has been asked to stop."""
        return self._stop.is_set

    def why_stale(self, instance: int, state: str, basis: Basis, index: int | None) -> str | None:
        """The verdict of an instance's plan on unfinished work."""
        return self._tree.plans[instance].why_stale(state, basis, index)

    async def run(self, first: m.Event) -> Any:
        """Drive the plans until the top one ends. Gives the workflow's `output`, if it declares one."""
        services = self.services
        if (seconds := services.execution.deadline) is not None:
            services.resources.start_task(self._stop_at, seconds)
        with self._stop.waking(lambda: services.threads.post(self._work_off)):
            self._top.dispatch(first)
            end = await self._top.ended()
        try:
            return await self._close(end)
        except StoreError as error:
            services.log.fail(error)
            return None

    def dispatch(self, executor: Executor, event: m.Event | Entered) -> None:
        """Tell an executor's plan of an event. Events reach the plans in the order of these calls."""
        self._inbox.append((executor, event))
        if not self._can_wait(event):
            self._work_off()
        elif len(self._inbox) == 1:
            self.services.resources.call_soon(self._work_off)

    def _can_wait(self, event: m.Event | Entered) -> bool:
        """A success waits for the rest of the loop's pass. A failure cannot, as it may keep others from beginning.

        To run many attempts and then plan for many keeps each part's code in the processor's caches.
        """
        is_success = type(event) is m.Finished and event.status == "succeeded"
        return is_success and self.services.resources.attempts_running > 1

    def _work_off(self) -> None:
        if self._is_dispatching:
            return
        self._is_dispatching = True
        try:
            while (news := self._next_event()) is not None:
                executor, event = news
                if executor.end is not None:  # A timer has outlived it, and its instance may have another plan by now.
                    continue
                for number, instruction in self._tree.handle(executor.scope.instance.number, event):
                    try:
                        self.executors[number].obey(instruction)
                    except StoreError as error:
                        self.services.log.fail(error)
        finally:
            self._is_dispatching = False

    def _next_event(self) -> tuple[Executor, m.Event | Entered] | None:
        if self._stop.is_set and not self._has_stopped:
            self._has_stopped = True
            return self._top, m.Stop("its folder could not be written") if self.services.log.store_failure else m.Stop()
        return self._inbox.popleft() if self._inbox else None

    async def _stop_at(self, seconds: float) -> None:
        await anyio.sleep(seconds)
        self._top.dispatch(m.Stop(f"its deadline of {span(seconds)} passed"))

    async def _close(self, end: m.End) -> Any:
        """Work out the workflow's output, and put the end on record."""
        services, scope = self.services, self._top.scope
        owner, written, value = services.owner, self._top.definitions.body.level.output, None
        try:
            if written is not None:
                namespace = output.namespace_of_run(scope, services)
                value = await services.threads.run(
                    output.work_out, written, owner.history.instances[TOP], owner, namespace
                )
        except StoreError:
            raise
        except Exception as raised:
            why = f"its output cannot be worked out: {services.secrets.mask(failures.describe(raised).message)}"
            services.log.warn(why)
            end = m.End("failed", why) if end.status == "succeeded" else end
        left = {}
        if written is not None:
            await services.threads.run(output.save, value, owner)
        if owner.history.files:
            left = await services.threads.run(scope.files.as_left, list(owner.history.files))
        owner.append(recording.end_line(end, left))
        services.log.note(f"the run ended: {end.status}" + (f" ({end.reason})" if end.reason else ""))
        return value
