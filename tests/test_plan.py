"""The plan's rules, with no clock, disk or event loop."""

from tricobbler import ErrorInfo, Feedback
from tricobbler._base.basis import Fact
from tricobbler._plan import messages as m
from tricobbler._plan.messages import Begin, End, Finished, Settle, Start

from .simulation import OnePlan
from .support import workflow

ERROR = ErrorInfo("exception", "ValueError", "it broke")


def begin(states, agent_limits=None, **keys):
    plan = OnePlan(workflow(states, **keys), agent_limits or {})
    return plan, plan.handle(Begin())


def ok(plan, start, **fields):
    return plan.handle(Finished(Start(start, 0) if isinstance(start, str) else start, "succeeded", "id", **fields))


def bad(plan, start):
    return plan.handle(Finished(Start(start, 0) if isinstance(start, str) else start, "failed", "id", ERROR))


def only(kind, instructions):
    return [each for each in instructions if isinstance(each, kind)]


def started(instructions):
    return [start.state for start in only(Start, instructions)]


def test_a_group_is_a_barrier_and_dataflow_rules_inside_it():
    plan, first = begin([{"name": "late", "priority": 1}, "a", "b", {"name": "after_a", "depends_on": "a"}])
    assert first == [Start("a", 0), Start("b", 0)]
    assert ok(plan, "a") == [Settle("a", "succeeded"), Start("after_a", 0)]
    assert started(ok(plan, "after_a")) == []
    assert started(ok(plan, "b")) == ["late"]
    assert ok(plan, "late")[-1] == End("succeeded")


def test_stages_come_before_priorities():
    states = [{"name": "b", "stage": "two", "priority": 999}, {"name": "a", "stage": "one", "priority": 0}]
    assert started(begin(states, stages=["one", "two"])[1]) == ["a"]


def test_ready_states_start_in_manifest_order():
    plan, first = begin(["a", {"name": "b", "depends_on": "a"}, "c"], max_concurrency=1)
    assert [started(first), started(ok(plan, "a")), started(ok(plan, "b"))] == [["a"], ["b"], ["c"]]


def test_a_full_agent_holds_up_no_other():
    shared = [{"name": name, "agent_id": "slow"} for name in "ab"]
    plan, first = begin([*shared, "c"], agent_limits={"slow": 1}, max_concurrency=2)
    assert [started(first), started(ok(plan, "c")), started(ok(plan, "a"))] == [["a", "c"], [], ["b"]]


def test_the_delay_doubles_with_jitter_up_to_a_minute_and_holds_no_slot():
    plan, [start] = begin([{"name": "a", "max_retry": 4, "retry_delay": 10}, "b"], max_concurrency=1)
    [timer, other] = bad(plan, start)
    assert other == Start("b", 0)
    ok(plan, other)
    delays = [timer.seconds]
    for _ in range(3):
        [timer] = bad(plan, *plan.handle(timer.event))
        delays.append(timer.seconds)
    assert [10 < delays[0] <= 12.5, 20 < delays[1] <= 25, 40 < delays[2] <= 50, delays[3] == 60] == [True] * 4
    assert bad(plan, *plan.handle(timer.event)) == [Settle("a", "failed", None, ERROR), End("partial")]


def test_a_failure_skips_those_that_need_it_but_not_those_that_can_do_without():
    optional = {"name": "d", "depends_on": {"x": {"state": "a", "optional": True}}}
    plan, _ = begin(["a", {"name": "b", "depends_on": "a"}, {"name": "c", "depends_on": "b"}, optional])
    after = bad(plan, "a")
    assert [each.reason for each in only(Settle, after)[1:]] == [
        "its dependency 'a' failed",
        "its dependency 'b' was skipped",
    ]
    assert started(after) == ["d"]


def test_a_final_state_ends_its_stage_only_if_it_succeeds():
    states = [
        {"name": "cache", "stage": "one", "priority": 200, "final": True},
        {"name": "compute", "stage": "one"},
        {"name": "report", "stage": "two"},
    ]
    assert started(ok(begin(states, stages=["one", "two"])[0], "cache")) == ["report"]
    assert started(bad(begin(states, stages=["one", "two"])[0], "cache")) == ["compute"]


def test_halt_lets_the_group_settle():
    plan, _ = begin(["a", "b", {"name": "c", "depends_on": "b"}, {"name": "late", "priority": 1}], on_error="halt")
    assert only(m.Cancel, bad(plan, "a")) == []
    assert started(ok(plan, "b")) == ["c"]
    assert ok(plan, "c")[-1] == End("failed", "halted because 'a' failed")


def test_cancel_ends_the_siblings_and_keeps_one_that_finishes_anyway():
    plan, _ = begin(["a", "b", "c", "queued"], on_error="cancel", max_concurrency=3)
    assert bad(plan, "a")[1:] == [m.Cancel(Start("b", 0)), m.Cancel(Start("c", 0))]
    assert ok(plan, "b") == [Settle("b", "succeeded")]
    [settle, end] = plan.handle(Finished(Start("c", 0), "cancelled", "id"))
    assert (settle.state, settle.status, end.status) == ("c", "cancelled", "failed")


def test_a_critical_state_suspends_for_a_failed_dependency_but_not_for_a_false_condition():
    states = [{"name": "a", "when": "true"}, {"name": "gate", "priority": 1, "critical": True, "depends_on": "a"}]
    plan, _ = begin(states)
    assert plan.handle(m.Evaluated("a", go=False))[-1] == End("succeeded")
    plan, _ = begin(states)
    assert only(m.Suspend, bad(plan, *plan.handle(m.Evaluated("a"))))[0].state == "gate"
    assert plan.handle(m.Chosen("retry"))[-1] == m.Evaluate("a")


def test_a_repair_waits_for_the_group_and_takes_all_failures_in_one_round():
    checks = [{"name": name, "priority": 1, "on_failure": "draft", "max_retry": 1} for name in ("x", "y")]
    plan, _ = begin(["draft", *checks, {"name": "reader", "priority": 1}, {"name": "unrelated", "priority": 1}])
    ok(plan, "draft")
    assert bad(plan, "y") == bad(plan, "x") == []
    ok(plan, "reader", basis=frozenset({Fact("read", "draft", "id")}))
    [_, reset, again] = ok(plan, "unrelated")
    assert set(reset.reasons) == {"draft", "x", "y", "reader"}
    assert again == Start("draft", 1, feedback=(Feedback("x", "it broke"), Feedback("y", "it broke")))
    assert started(ok(plan, again)) == ["x", "y", "reader"]
    assert bad(plan, Start("x", 1)) == [Settle("x", "failed", None, ERROR)]


def test_a_failure_whose_handler_cannot_run_halts_after_all():
    handler = {"name": "h", "priority": 50, "when": "false"}
    plan, _ = begin([{"name": "a", "on_failure": "h"}, handler, {"name": "z", "priority": 1}], on_error="halt")
    assert bad(plan, "a")[-1] == m.Evaluate("h", (Feedback("a", "it broke"),))
    assert plan.handle(m.Evaluated("h", go=False))[-1].status == "failed"


def spawn(plan, supervisor, *tickets, batch=0):
    return plan.handle(m.Spawned(supervisor, batch, tuple(m.WorkRequest(ticket, "w") for ticket in tickets)))


def test_a_batch_is_recorded_first_and_wakes_its_supervisor_once():
    plan, [boss] = begin([{"name": "boss", "workers": {"agents": "w"}}], max_concurrency=2)
    [admit, timer, first, second] = spawn(plan, boss, "1", "2", "3")
    assert admit == m.Admit(boss, ("1", "2", "3"))
    [third] = ok(plan, first)  # It finishes before the last has started.
    assert bad(plan, third) == []
    [delivery] = ok(plan, second)
    assert [outcome.error for outcome in delivery.outcomes] == [None, None, ERROR]
    assert plan.handle(timer.event) == []


def test_the_deadline_cuts_off_running_and_queued_workers():
    plan, [boss] = begin([{"name": "boss", "workers": {"agents": "w"}}], max_concurrency=1)
    [_, timer, worker] = spawn(plan, boss, "1", "2")
    [cancel] = plan.handle(timer.event)
    [delivery] = plan.handle(Finished(worker, "failed", "id", cancel.error))
    assert [(each.execution_id, each.error.kind) for each in delivery.outcomes] == [
        ("id", "timeout"),
        (None, "timeout"),
    ]


def test_a_run_does_not_end_while_a_worker_is_left():
    plan, [boss] = begin([{"name": "boss", "workers": {"agents": "w"}}])
    worker = spawn(plan, boss, "1")[-1]
    assert ok(plan, boss) == [m.Cancel(worker), Settle("boss", "succeeded")]
    assert plan.handle(Finished(worker, "cancelled")) == [End("succeeded")]


def test_a_long_chain_needs_no_recursion():
    states = ["0", *({"name": str(n), "depends_on": str(n - 1)} for n in range(1, 5000))]
    assert len(only(Settle, bad(begin(states)[0], "0"))) == 5000
