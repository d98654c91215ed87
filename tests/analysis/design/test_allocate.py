import brute_force
import numpy as np
import pytest
from clock import words
from families import any_switch, case, random_switch, seeds, symmetric
from hard_cases import hard_case
from hypothesis import given
from hypothesis import strategies as st
from tolerance import near

import capacity
from capacity import InputError, Switch

GOALS = ["proportional", "max-min", "throughput"]
ONE_LINK = Switch.from_arrays([0.9], [(0,)] * 3)


def random_terms(switch, seed):
    """Weights, and minimum rates for about half of the types."""
    rng, size = np.random.default_rng(seed), len(switch.requests)
    minimum = capacity.margin(switch).boundary * rng.uniform(0, 1, size) * rng.integers(0, 2, size)
    return rng.uniform(0.2, 3, size), minimum


def test_the_papers_proportionally_fair_rates(paper):
    assert capacity.allocate(paper, "proportional").rates == near(paper.q * 0.704 / 3)


def test_the_papers_max_min_fair_rates(paper):
    # All three reach 0.1792, where u2 + u3 <= 0.48 binds. The first type is not in that facet, so
    # it goes on until u1 + u2 + u3 <= 0.704 does.
    assert capacity.allocate(paper, "max-min").rates == near([0.9 * 0.224, 0.1792, 0.1792])


def test_the_papers_greatest_throughput(paper):
    assert capacity.allocate(paper, "throughput").rates == near([0.9 * 0.56, 0.8 * 0.144, 0])


@pytest.mark.parametrize("goal", GOALS)
def test_equal_users_reach_the_symmetric_closed_form(goal):
    assert capacity.allocate(symmetric(6, 0.5), goal).total == near((3 - 1 / 2) / 2)


@pytest.mark.parametrize(
    ("goal", "weights", "minimum", "rates"),
    [
        ("proportional", [1, 2, 3], None, [0.15, 0.3, 0.45]),
        ("proportional", [1, 2, 3], [0.4, 0, 0], [0.4, 0.2, 0.3]),
        ("proportional", [0, 1, 1], [0.1, 0, 0], [0.1, 0.4, 0.4]),
        ("max-min", [1, 2, 3], None, [0.15, 0.3, 0.45]),
        ("max-min", None, [0.5, 0.1, 0], [0.5, 0.2, 0.2]),
        ("max-min", None, [0.3, 0.3, 0.3], [0.3, 0.3, 0.3]),
        ("throughput", {"u1#2": 2}, {"u1": 0.1}, [0.1, 0.8, 0]),
    ],
)
def test_weights_and_minimum_rates_on_one_link(goal, weights, minimum, rates):
    result = capacity.allocate(ONE_LINK, goal, weights=weights, minimum=minimum)
    assert result.rates == near(rates, 1e-6)


@given(any_switch(), seeds, st.sampled_from(GOALS))
def test_the_rates_are_servable_and_meet_their_minimum(switch, seed, goal):
    weights, minimum = random_terms(switch, seed)
    result = capacity.allocate(switch, goal, weights=weights, minimum=minimum)
    assert (result.rates >= minimum).all()
    assert (result.schedule.rates >= result.rates).all()
    assert capacity.margin(switch, result.rates).scale == near(1, 1e-6)


@given(any_switch(most_links=5), seeds)
def test_no_servable_rates_are_proportionally_better(switch, seed):
    weights, _ = random_terms(switch, seed)
    rates = capacity.allocate(switch, weights=weights).rates
    assert brute_force.support(switch, weights / rates) == near(weights.sum(), 1e-5)


@given(any_switch(most_links=5), seeds)
def test_no_servable_rates_have_more_throughput(switch, seed):
    weights, _ = random_terms(switch, seed)
    rates = capacity.allocate(switch, "throughput", weights=weights).rates
    assert weights @ rates == near(brute_force.support(switch, weights))


@given(any_switch(most_types=5), seeds)
def test_max_min_rates_rise_only_at_the_cost_of_poorer_types(switch, seed):
    weights, minimum = random_terms(switch, seed)
    rates = capacity.allocate(switch, "max-min", weights=weights, minimum=minimum).rates
    for level in rates / weights:
        poorer = rates / weights <= level * (1 + 1e-7)
        for equal in np.flatnonzero(rates / weights == level):
            raised = np.where(poorer, rates, minimum)
            # A rate far below what its type could have alone is good only to 1e-9 of that.
            alone = brute_force.support(switch, np.eye(len(rates))[equal])
            raised[equal] += max(1e-3 * rates[equal], 1e-9 * alone)
            assert capacity.margin(switch, raised, gap=1e-10).lower < 1


@pytest.mark.parametrize("seed", [718, 906])
def test_max_min_goes_on_past_a_type_that_has_all_it_could_have_alone(seed):
    switch = random_switch(seed, tiny=True, most_types=5)
    weights, minimum = random_terms(switch, seed)
    rates = capacity.allocate(switch, "max-min", weights=weights, minimum=minimum).rates
    assert capacity.margin(switch, rates, method="enumerate").scale == near(1)


@pytest.mark.parametrize("goal", GOALS)
def test_a_type_that_can_never_be_served_gets_nothing(paper, goal):
    result = capacity.allocate(paper.with_settings({"carol.p": 0}), goal)
    assert result.rates == near([0.504, 0, 0])
    assert "bob-carol can never be served" in str(result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"goal": "maxmin"}, 'Did you mean "max-min"'),
        ({"weights": [0, 0, 0]}, "all zero"),
        ({"weights": [1, -1, 1]}, "weight must be 0 or more"),
        ({"minimum": [0.35, 0.2, 0.15]}, "minimum rates are outside the region"),
    ],
)
def test_bad_terms(paper, arguments, message):
    with pytest.raises(InputError, match=message):
        capacity.allocate(paper, **arguments)


def test_max_min_with_a_type_far_rarer_than_the_rest():
    rates = capacity.allocate(hard_case("max-min-rare"), "max-min").rates
    assert rates.min() == near(0.72 * 2.5e-3 * 2e-4 * 2.7e-4)


def test_max_min_stops_a_type_that_is_a_sliver_of_its_bottleneck():
    rates = capacity.allocate(hard_case("max-min-tiny-q"), "max-min").rates
    assert rates == near([1 / (1 + 1e9)] * 2)


@pytest.mark.parametrize("goal", GOALS)
def test_twelve_users_at_real_fibre_loss(goal):
    switch = hard_case("city-12")
    result = capacity.allocate(switch, goal)
    alone = np.array([0.5 * switch.p[list(links)].prod() for links in switch.request_links])
    assert result.converged
    assert (result.schedule.rates >= result.rates).all()
    # A type has all its slots but those in which a third link is up, and the rarest has those too.
    assert (alone * (1 - switch.p.sum()) <= result.rates).all()
    assert (result.rates <= alone).all()
    if goal != "throughput":
        assert result.rates[-1] == near(alone[-1])


@pytest.mark.parametrize("goal", ["proportional", "max-min"])
def test_a_minimum_that_leaves_almost_nothing_or_nothing(paper, goal):
    # The first type leaves 1e-6/0.9 of the swaps that the third could have.
    third = 1e-6 / 0.9
    result = capacity.allocate(paper, goal, minimum={"alice-bob": 0.503999})
    assert result.rates == near([0.503999, 0.8 * 0.144, 0.7 * third], 2e-6)
    result = capacity.allocate(paper, goal, minimum={"alice-bob": 0.504})
    assert result.rates == near([0.504, 0.1152, 0])
    assert "leave nothing for alice-bob-carol" in str(result)


@pytest.mark.parametrize("goal", ["proportional", "max-min"])
def test_at_the_time_limit_the_rates_are_servable_and_their_gap_holds(goal):
    switch = case("pairs-8")
    value = {"proportional": lambda rates: np.exp(np.log(rates).mean()), "max-min": np.min}[goal]
    result = capacity.allocate(switch, goal, time_limit=1e-9)
    assert (result.converged, result.timed_out) == (False, True)
    assert capacity.margin(switch, result.rates, method="enumerate").upper >= 1
    best = value(capacity.allocate(switch, goal).rates)
    assert value(result.rates) < best <= value(result.rates) * (1 + result.gap)
    assert "not proved the best: the time limit" in words(result)
