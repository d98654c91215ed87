"""What must hold of every switch."""

from dataclasses import replace

import brute_force
import numpy as np
import pytest
from families import any_switch, random_switch, seeds
from hypothesis import given
from hypothesis import strategies as st
from tolerance import near

import capacity
from capacity import Switch

methods = st.sampled_from(["enumerate", "generate"])
chances = st.floats(-7, 0).map(lambda power: 10**power)


@given(any_switch())
def test_both_methods_agree(switch):
    generated = capacity.margin(switch, method="generate")
    enumerated = capacity.margin(switch, method="enumerate")
    assert generated.scale == near(enumerated.scale)
    assert generated.converged
    assert max(generated.lower, enumerated.lower) <= min(generated.upper, enumerated.upper)


@given(seeds, st.booleans())
def test_margins_match_the_definition_written_out(seed, hardware):
    switch = random_switch(seed, hardware=hardware, most_links=4, most_types=4)
    assert capacity.margin(switch).scale == near(brute_force.margin(switch, switch.rates))


@given(seeds, st.booleans(), methods)
def test_margins_from_a_start_match_the_definition_written_out(seed, hardware, method):
    switch = random_switch(seed, hardware=hardware, most_links=4, most_types=4)
    start = 0.7 * brute_force.margin(switch, switch.rates) * switch.rates
    direction = np.random.default_rng(seed).integers(0, 3, len(start)) + np.eye(len(start))[0]
    result = capacity.margin(switch, direction, start=start, method=method)
    assert result.scale == near(brute_force.margin(switch, direction, start))
    assert (result.schedule.rates >= result.boundary).all()


@given(any_switch(most_links=5))
def test_the_evidence_proves_both_bounds(switch):
    result = capacity.margin(switch)
    weights, bound = result.bottleneck.weights, result.bottleneck.bound
    assert bound == near(brute_force.support(switch, weights), 1e-11)
    assert result.upper * (weights @ switch.rates) >= bound
    assert (result.schedule.rates >= result.lower * switch.rates).all()


@given(
    chances,
    st.lists(st.tuples(chances, st.floats(0.05, 1), st.floats(-15, 0)), min_size=1, max_size=5),
    methods,
)
def test_the_hub_closed_form(p_hub, spokes, method):
    p, q, powers = map(np.array, zip(*spokes, strict=True))
    switch = Switch.from_arrays([p_hub, *p], [(0, j + 1) for j in range(len(p))], q, 10**powers)
    expected = brute_force.hub_margin(p_hub, p, switch.rates / q)
    result = capacity.margin(switch, method=method)
    assert result.scale == near(expected)
    assert result.lower <= expected <= result.upper


@given(any_switch(), st.randoms(use_true_random=False))
def test_relabelling_changes_nothing(switch, random):
    links = random.sample(switch.links, len(switch.links))
    requests = random.sample(switch.requests, len(switch.requests))
    shuffled = replace(switch, links=links, requests=requests)
    assert capacity.margin(shuffled).scale == near(capacity.margin(switch).scale)


@given(any_switch(), st.data())
def test_more_p_or_q_never_lowers_the_margin(switch, data):
    keys = {f"{link.name}.p": link.p for link in switch.links if link.p is not None}
    keys |= {f"{request.name}.q": request.q for request in switch.requests}
    key = data.draw(st.sampled_from(list(keys)))
    better = switch.with_settings({key: data.draw(st.floats(keys[key], 1))})
    assert capacity.margin(better).upper >= capacity.margin(switch).lower


@given(any_switch(), st.floats(-15, 15))
def test_scaling_the_direction_scales_the_answer(switch, power):
    scaled = capacity.margin(switch, switch.rates * 10**power)
    assert scaled.scale * 10**power == near(capacity.margin(switch).scale)


@pytest.mark.parametrize("seed", range(5))
def test_a_solver_that_has_answered_other_questions_gives_the_same_answers(seed):
    switch, rng = random_switch(seed, most_links=8, most_types=12), np.random.default_rng(seed)
    solver = capacity.Solver(switch)
    for _ in range(8):
        rates = switch.rates * rng.uniform(0.1, 2, len(switch.rates))
        fresh = capacity.margin(switch, rates, method="enumerate")
        assert solver.margin(rates).scale == near(fresh.scale)
