"""What a resume keeps and runs again, with no clock, disk or event loop."""

import pytest

from tricobbler._plan import messages as m
from tricobbler._plan.nodes import MOVES, BrokenInvariant

from .simulation import OnePlan, Simulation
from .support import optional, workflow


def simulated(states, failing=()):
    failing = set(failing)
    run = Simulation(
        workflow(states), fails=lambda start: start.state in failing or (start.state, start.part) in failing
    )
    return run.run(), failing


def reasons(run, **request):
    return {name: turn.reason for name, turn in run.decide(**request).turns.items()}


def attempted(run, **request):
    return sorted(start.state + start.part for start in run.run(**request).started if start.role != "gather")


def test_an_edit_withdraws_what_rests_on_it_and_nothing_else():
    run, _ = simulated(["a", {"name": "b", "depends_on": "a"}, {"name": "c", "depends_on": "b"}, "other"])
    run.versions.of["b"] += 1
    assert reasons(run, keep_finished=True) == {}
    assert reasons(run) == {"b": "its agent's definition changed", "c": "its dependency 'b' runs again"}
    assert attempted(run) == ["b", "c"]
    assert reasons(run) == {}


def test_what_did_without_a_result_is_kept_until_there_is_one():
    run, failing = simulated(["a", {"name": "b", "depends_on": optional("a")}, {"name": "c", "depends_on": "b"}], ["a"])
    run.versions.of["a"] += 1
    assert [turn.is_certain for turn in run.decide().turns.values()] == [True, False, False]
    assert attempted(run) == ["a"]
    failing.clear()
    assert attempted(run) == ["a", "b", "c"]


def test_a_handler_is_kept_while_the_failure_is_the_same():
    run, failing = simulated([{"name": "a", "on_failure": "h"}, {"name": "h", "priority": 1}], ["a"])
    assert reasons(run) == {}
    run.versions.of["a"] += 1
    assert reasons(run)["h"] == "only if 'a' runs again and ends differently"
    assert attempted(run) == ["a"]
    failing.clear()
    assert attempted(run, redo=["a"]) == ["a"]
    assert run.outcomes["h"].status == "skipped"


def test_an_item_that_left_the_list_is_kept_for_its_return():
    run, _ = simulated([{"name": "each", "for_each": [0, 1]}])
    run.versions.of["list of each"] = 1
    assert attempted(run, redo=["each"], keep_finished=True) == ["each2"]
    run.versions.of["list of each"] = 0
    assert attempted(run, redo=["each"], keep_finished=True) == []


def test_a_lost_item_costs_nothing_while_its_state_has_its_result():
    run, _ = simulated([{"name": "each", "for_each": [0, 1]}, {"name": "after", "depends_on": "each"}])
    parts, result = run.history.states["each"].parts, run.history.states["each"].result_id
    assert reasons(run, lost=[parts.items["0"].execution_id]) == {}
    assert attempted(run, lost=[parts.items["0"].execution_id, result]) == ["after", "each0"]


def test_items_that_were_kept_through_an_edit_are_stale_at_the_next_resume():
    run, failing = simulated([{"name": "each", "for_each": [0, 1]}], [("each", "1")])
    run.versions.of["each"] += 1
    failing.clear()
    assert attempted(run, keep_finished=True) == ["each1"]
    assert run.decide().turns["each"].redone_items == 1
    assert attempted(run) == ["each0"]


def test_a_move_that_is_not_in_the_table_tells_the_states_story():
    plan = OnePlan(workflow(["a"]))
    [start] = plan.handle(m.Begin())
    plan.handle(m.Finished(start, "succeeded", "id"))
    assert ("succeeded", "ask") not in MOVES
    with pytest.raises(BrokenInvariant, match="'a' cannot ask while it is succeeded; its story: begin, succeed, ask"):
        plan.tree.top.nodes["a"].move("ask")
    with pytest.raises(BrokenInvariant, match="'a' has an outcome without a basis"):
        plan.tree.top.check()
