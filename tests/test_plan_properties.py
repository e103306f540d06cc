"""Random workflows in random finishing orders. The simulation checks every instruction against the rules as it comes."""

import msgspec
from hypothesis import given, settings
from hypothesis import strategies as st

from tricobbler._base.inner_names import every_state

from .simulation import Simulation
from .strategies import workflows


def check_that_nothing_stale_stands(run, versions=None):
    """Straight from the journal's records, without the plan's comparison."""
    versions = versions or run.versions
    states = versions.record.states
    for name, state in states.items():
        if state.result is None:
            continue
        for fact in state.basis:
            if fact.kind in ("dependency", "upstream", "read"):
                assert states[fact.name].result_id == fact.value, f"{name} rests on a superseded input"
        expected = set()
        for source in versions.graph.states[name].depends_on.values():
            taken = next((place for place, each in enumerate(source.states) if states[each].result), len(source.states))
            expected.update(source.states[: taken + 1])
        assert {fact.name for fact in state.basis if fact.kind == "dependency"} == expected
        for instance in state.current_instances():
            check_that_nothing_stale_stands(run, versions.inside(instance))


def check_that_all_is_of_the_last_edit(run):
    for instance, state in every_state(run.history.top):
        for fact in state.basis if state.result else ():
            if fact.kind == "definition":
                assert dict(fact.value.facets)["agent"] == str(
                    run.edits[fact.worker or instance.pattern_of(state.name)]
                )


@settings(max_examples=400)
@given(workflows(), st.integers(), st.integers())
def test_barriers_and_limits_hold_and_every_run_ends(manifest, fate, order):
    run = Simulation(manifest, fate, order, is_unruly=True).run()
    check_that_nothing_stale_stands(run)
    if run.ending.status in ("succeeded", "partial"):
        assert run.outcomes.keys() == run.graph.states.keys()
    if run.ending.status == "succeeded":
        assert all(run.graph.handler_of(name) for name, outcome in run.outcomes.items() if outcome.status == "failed")


@settings(max_examples=300)
@given(workflows(on_error=("continue", "halt"), halts_lists=False), st.integers())
def test_the_outcome_does_not_depend_on_the_finishing_order(manifest, fate):
    def ending(order):
        run = Simulation(manifest, fate, order).run()
        return run.ending.status, {
            name: msgspec.structs.replace(outcome, result_id=None) for name, outcome in run.all_outcomes.items()
        }

    assert ending(0) == ending(1) == ending(2) == ending(3)


@settings(max_examples=400)
@given(workflows(), st.integers(), st.randoms(use_true_random=False))
def test_a_resume_runs_what_it_said_it_would_and_leaves_nothing_stale(manifest, fate, chance):
    run = Simulation(manifest, fate, fate, is_unruly=True).run()
    for _ in range(4):
        names = sorted({instance.pattern_of(state.name) for instance, state in every_state(run.history.top)})
        edited = chance.sample([*names, "free", "p"], chance.randint(0, 2))
        run.edits.update([*edited, *(f"list of {name}" for name in edited), f"until of {chance.choice(names)}"])
        if chance.random() < 0.3:
            run.cut_journal(chance.randint(0, len(run.journal)))
        request = {
            "redo": chance.sample(names, chance.choice([0, 0, 1])),
            "keep_finished": chance.random() < 0.2,
            "lost": [key for key in run.history.attempts if chance.random() < 0.03],
        }
        expected = run.decide(**request).turns
        run.run(**request)
        check_that_nothing_stale_stands(run)
        went_back = any("repair" in str(each) or "was answered with" in str(each) for each in run.story)
        if not went_back:
            assert {name.partition("/")[0].partition(".")[0] for name in run.names} <= expected.keys()
        if run.ending.status == "succeeded" and not request["keep_finished"]:
            check_that_all_is_of_the_last_edit(run)
        if run.ending.status == "succeeded":
            assert run.decide(keep_finished=request["keep_finished"]).turns == {}
