"""Repair loops, handlers, suspension and `until`, end to end."""

from collections import Counter

import pytest

from tricobbler import Feedback, Scheduler

from .support import fail, statuses, workflow


@pytest.mark.parametrize("priority", [100, 50], ids=["equal priority", "higher priority"])
def test_a_repair_reruns_the_target_and_all_that_rests_on_it(run, priority):
    told = []

    def draft(runtime):
        told.append(runtime.feedback)
        return runtime.attempt

    states = [
        "draft",
        "unrelated",
        {"name": "polish", "depends_on": "draft"},
        {
            "name": "peek",
            "accessibility": "all",
            "priority": priority,
            "depends_on": "polish" if priority == 100 else None,
        },
        {"name": "check", "depends_on": "polish", "on_failure": "draft", "max_retry": 3, "priority": priority},
    ]
    agents = {
        "draft": draft,
        "unrelated": int,
        "polish": lambda draft: draft * 10,
        "peek": lambda runtime: runtime.context.get_attachment_by_state("draft")["result"],
        "check": lambda polish: polish if polish >= 20 else fail(f"{polish} is too low"),
    }
    result = run(states, agents)
    assert (result.status, dict(result.results)) == (
        "succeeded",
        {"draft": 2, "unrelated": 0, "polish": 20, "peek": 2, "check": 20},
    )
    assert told == [[], [Feedback("check", "0 is too low")], [Feedback("check", "10 is too low")]]
    assert [state.attempts for state in result.states.values()] == [3, 1, 3, 3, 3]


def test_a_loop_ends_and_a_resume_refills_it(run, resume):
    states = ["draft", {"name": "check", "depends_on": "draft", "on_failure": "draft", "max_retry": 2}]
    agents = {"draft": lambda runtime: runtime.attempt, "check": lambda draft: draft == 4 or fail()}
    result = run(states, agents)
    assert (result.status, result.states["check"].attempts, result.results["draft"]) == ("partial", 3, 2)
    assert dict(resume(states, agents).results) == {"draft": 4, "check": True}


def test_a_target_that_fails_its_repair_leaves_no_old_result_standing(run):
    states = [
        "draft",
        {"name": "copy", "depends_on": "draft"},
        {"name": "check", "depends_on": "draft", "on_failure": "draft", "max_retry": 1},
    ]
    result = run(
        states, {"draft": lambda runtime: runtime.feedback and fail(), "copy": lambda draft: draft, "check": fail}
    )
    assert (statuses(result), dict(result.results)) == ({"draft": "failed", "copy": "skipped", "check": "skipped"}, {})


@pytest.mark.parametrize("on_error", ["continue", "halt", "cancel"])
def test_a_handler_takes_over_only_after_a_failure(on_error):
    states = [
        {"name": "first", "on_failure": "second"},
        {"name": "second", "depends_on": "first", "on_failure": "third"},
    ]
    manifest = workflow(
        [*states, {"name": "third", "priority": 50}, {"name": "last", "priority": 1}], on_error=on_error
    )
    agents = {
        "second": lambda first, runtime: fail(f"{first}, {runtime.feedback[0].message}"),
        "third": lambda runtime: runtime.feedback[0].message,
        "last": int,
    }
    handled = Scheduler(manifest, agents | {"first": fail}).start()
    assert (handled.status, dict(handled.results)) == ("succeeded", {"third": "None, it broke", "last": 0})
    assert list(statuses(Scheduler(manifest, agents | {"first": int}).start()).values()) == [
        "succeeded",
        "skipped",
        "skipped",
        "succeeded",
    ]


@pytest.mark.parametrize(
    ("answer", "status", "calls"),
    [
        (None, "suspended", {"setup": 1, "gate": 1}),
        ("nonsense", "suspended", {"setup": 1, "gate": 1}),
        ("abort", "failed", {"setup": 1, "gate": 1}),
        ("skip", "partial", {"setup": 1, "gate": 1, "after": 1}),
        ("retry", "succeeded", {"setup": 1, "gate": 2, "after": 1}),
        ("restart_stage", "succeeded", {"setup": 2, "gate": 2, "after": 1}),
    ],
)
@pytest.mark.parametrize("is_async", [False, True])
def test_the_answers_to_a_suspension(answer, status, calls, is_async):
    made, asked = Counter(), []

    def agent(runtime):
        made[runtime.policy.name] += 1
        assert runtime.policy.name != "gate" or runtime.attempt

    def handler(event):
        asked.append(event.state)
        return answer

    async def async_handler(event):
        return handler(event)

    states = [
        {"name": "setup", "priority": 3},
        {"name": "gate", "priority": 2, "critical": True},
        {"name": "after", "priority": 1},
    ]
    scheduler = Scheduler(workflow(states), dict.fromkeys(("setup", "gate", "after"), agent))
    scheduler.on("suspend", async_handler if is_async else handler)
    assert (scheduler.start().status, made, asked) == (status, calls, ["gate"])
    assert (scheduler.resume().status, made["after"]) == ("succeeded", 1)


def test_until_steps_through_a_workflow():
    states = [
        {"name": "a", "stage": "one", "priority": 2},
        {"name": "b", "stage": "one", "priority": 1},
        {"name": "c", "stage": "two"},
    ]
    scheduler = Scheduler(workflow(states, stages=["one", "two"]), dict.fromkeys("abc", int))
    steps = [scheduler.start(until="a"), scheduler.resume(until="one"), scheduler.resume(until="c")]
    assert [(step.status, list(step.results)) for step in steps] == [
        ("stopped", ["a"]),
        ("stopped", ["a", "b"]),
        ("succeeded", ["a", "b", "c"]),
    ]
