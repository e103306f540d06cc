"""Random valid workflows, for the property tests."""

from hypothesis import strategies as st

from tricobbler import ManifestError

from .support import workflow


@st.composite
def workflows(draw, on_error=("continue", "halt", "cancel"), waits=True, halts_lists=True, depth=2, most=7):
    """Features are drawn one by one, and each is kept if the manifest's own checks accept it."""
    size = draw(st.integers(1, most))
    places = sorted(draw(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 2)), min_size=size, max_size=size)))
    states = []
    for index, (stage, rank) in enumerate(places):
        needs = draw(st.dictionaries(st.integers(0, index - 1), st.booleans(), max_size=2)) if index else {}
        depends_on = {f"s{other}": {"state": f"s{other}", "optional": optional} for other, optional in needs.items()}
        state = {"name": f"s{index}", "stage": stage, "priority": 100 - rank, "depends_on": depends_on}
        states.append(
            state | {"agent_id": draw(st.sampled_from(["free", "scarce"])), "max_retry": draw(st.integers(0, 2))}
        )
    states = list(draw(st.permutations(states)))
    keys = {
        "stages": sorted({state["stage"] for state in states}),
        "on_error": draw(st.sampled_from(on_error)),
        "max_concurrency": draw(st.sampled_from([1, 2, 100])),
    }
    features = [
        *({"on_failure": f"s{index}"} for index in range(size)),
        {"critical": True},
        {"final": True},
        {"retry_delay": 0.001},
        {"when": "true"},
        {"when": "false"},
        {"accessibility": "all"},
        {"for_each": [1, 2, 3]},
        {"for_each": [1, 1], "allow_failures": True},
        {"for_each": []},
        {"for_each": [1, 2, 3, 4], "max_failures": 1 if halts_lists else 4},
        {"value": 1, "agent_id": None},
        {"inputs": {}, "check": "true", "files": "*.txt"},
        *({"depends_on": {"work": {"any": [f"s{index}", f"s{index // 2}"]}}} for index in range(size)),
        {"workers": {"agents": ["free", "scarce"], "max_workers": 3}},
        *[{"wait": {}, "agent_id": None}, {"workers": {"agents": ["flow", "free"]}}] * waits,
        {"repeat": {"until": "true", "max": 3}},
        {"repeat": {"until": "true", "max": 2, "on_max": "accept", "delay": 1}},
    ]
    for _ in range(draw(st.integers(0, 2)) if depth else 0):
        body = draw(workflows(on_error, waits, halts_lists, depth - 1, most=3)).states
        inner = [{key: value for key, value in state.to_dict().items() if key != "stage"} for state in body]
        features += [{"states": inner, "agent_id": None}] * 6
    for index, feature in draw(st.lists(st.tuples(st.integers(0, size - 1), st.sampled_from(features)), max_size=12)):
        changed = [state | feature if place == index else state for place, state in enumerate(states)]
        try:
            workflow(changed, **keys)
        except ManifestError:
            continue
        states = changed
    return workflow(states, **keys)
