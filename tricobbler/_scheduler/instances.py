"""Running an attempt's instance: enter it as a resume would, wait for its plan to end, and give its output."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import anyio
import attrs

from tricobbler._base.basis import ABOUT_GIVEN, Fact
from tricobbler._base.failures import AttemptFailed
from tricobbler._base.inner_names import names_inside
from tricobbler._base.plain import EMPTY, SMALL
from tricobbler._base.records import InstanceRecord
from tricobbler._base.values import ErrorInfo, Feedback
from tricobbler._plan import messages as m
from tricobbler._plan import resume
from tricobbler._plan.decision import Request, why_void
from tricobbler._plan.tree import Entered
from tricobbler._runtime.attempt import Attempt, Parked
from tricobbler._runtime.namespace import Namespace
from tricobbler._runtime.view import with_output
from tricobbler._scheduler import output
from tricobbler._scheduler.definitions import BodyDefinitions
from tricobbler._scheduler.executor import Executor, record_resets
from tricobbler._scheduler.findings import findings_in
from tricobbler._scheduler.handing import Handing
from tricobbler._scheduler.steps import Nesting
from tricobbler._store.lines import EnterLine


async def run_instance(
    outer: Executor,
    start: m.Start,
    nesting: Nesting,
    attempt: Attempt,
    values: Mapping[str, Any],
    paths: Collection[str],
) -> Any:
    """`runtime.attempt.Enter`, once the first three arguments are bound."""
    handing = Handing(attempt, nesting, values)
    record = _enter(outer, nesting, attempt, handing)
    definitions = BodyDefinitions(outer.definitions.homes, nesting.body, record, outer.definitions, handing)
    inner = outer.open_inner(definitions, paths, _only_inside(outer, record))
    left = outer.leaving[start.key] = attempt.services.threads.new_event()
    try:
        outer.dispatch(Entered(start, record.number, inner.blueprint))
        await left.wait()
    finally:
        del outer.leaving[start.key]
        if inner.end is None:  # Its own time is up. Nothing in the instance may outlive it.
            inner.dispatch(m.Stop("the attempt that it belongs to was ended"))
            with anyio.CancelScope(shield=True):
                await inner.ended()
        handing.pass_up(record)
    end = inner.end
    assert end is not None
    if end.parks:
        _park(attempt, end)
    if end.status != "succeeded":
        raise _failure(attempt, record, end)
    return await _output(attempt, inner, handing)


def _enter(outer: Executor, nesting: Nesting, attempt: Attempt, handing: Handing) -> InstanceRecord:
    """The instance's record, with all in it withdrawn that no longer stands."""
    services, key = attempt.services, attempt.work_key
    history = services.owner.history
    known = (attempt.state.instances or EMPTY).get(key)
    if known is not None:
        handled = attempt.scope.graph.handles.get(attempt.record.state, ())
        void = why_void(known, attempt.record.basis, nesting.ordering, handled)
        request = Request(keep_finished=outer.blueprint.waiver == "edits", void=void)
        definitions = BodyDefinitions(outer.definitions.homes, nesting.body, known, outer.definitions, handing)
        decision = resume.decide(definitions, findings_in(services.owner), request)
        if decision.hold is not None:
            _park(attempt, m.End("suspended", decision.hold.reason, list(decision.hold.states)))
        record_resets(services, decision.resets)
    number = len(history.instances) if known is None else known.number
    attempt.append(EnterLine(id=attempt.record.execution_id, instance=number, key=key))
    return history.instances[number]


def _only_inside(outer: Executor, record: InstanceRecord) -> Collection[str] | None:
    """What `only` comes to in an instance. All of it runs if the enclosing state is named, or is needed whole."""
    only, graph = outer.only, outer.definitions.graph
    if only is None or record.state in only:
        return None
    named = outer.blueprint.only or ()
    if any(record.state in graph.needed_by(name) for name in named if name != record.state):
        return None
    return names_inside(only, graph.states, record) if record.state in named else None


def _park(attempt: Attempt, end: m.End) -> None:
    attempt.write_log(f"parked: {end.reason}")
    raise Parked(end)


def _failure(attempt: Attempt, record: InstanceRecord, end: m.End) -> AttemptFailed:
    """An instance fails with its inner cause's error, under that state's name."""
    state = record.states.get(end.cause or "")
    if state is None or state.error is None:
        return AttemptFailed(ErrorInfo("exception", "InstanceFailed", f"{record.name} failed: {end.reason}"))
    error, message = state.error, state.error.message or state.error.type
    told = Feedback(state.name, message)
    attempt.output = lambda: with_output(attempt.services.owner, record, attempt.policy, told).output
    attempt.has_inner_cause = True
    if not message.startswith(record.name_of(state.name)):  # One from further inside has its whole name already.
        message = f"{record.name_of(state.name)}: {message}"
    return AttemptFailed(attrs.evolve(error, message=message), halts_list=end.halts_list)


async def _output(attempt: Attempt, inner: Executor, handing: Handing) -> Any:
    services, scope, body = attempt.services, inner.scope, inner.definitions.body
    if body.level.output is None:
        last = scope.instance.states[body.graph.order[-1]].result
        if last is None:
            return None
        if last.size < SMALL:
            return services.owner.result(last)
        return await services.threads.run(services.owner.result, last)
    namespace = attempt.namespace
    if not body.is_in_place:
        namespace = Namespace(
            inputs=[],
            settings=EMPTY,
            feedback=(),
            given=handing,
            given_names=handing.origins,
            files=scope.files,
            run_id=namespace.run_id,
            note=partial(_rest_on_files, attempt, inner),
            warn=namespace.warn,
        )
    return await services.threads.run(output.work_out, body.level.output, scope.instance, services.owner, namespace)


def _rest_on_files(attempt: Attempt, inner: Executor, *facts: Fact) -> None:
    """For what another file's `output` reads. The attempt rests on that one's parameters already."""
    seen = (fact for fact in facts if fact.kind not in ABOUT_GIVEN)
    attempt.rest_on(*(attempt.scope.files.seen_from(inner.scope.files, fact) for fact in seen))
