"""Shared memories and purification after the swap, against the definition and the public values."""

import brute_force
import numpy as np
import pytest
from families import multiplexed_switch, symmetric, three_equal_links
from queueing import SURE, assert_holds, saturated

import capacity
import simulate
from capacity import LimitError, Switch

CHEAP_POLICIES = ["greedy", "priority", "random"]


@pytest.mark.parametrize("policy", ["max-weight", *CHEAP_POLICIES])
def test_three_memories_for_two_links_of_two_channels(policy):
    switch = Switch.from_arrays([0.5, 0.5], [(0, 1)], memories=3).with_settings(channels=2)
    assert_holds(saturated(switch, policy, slots=2e5), "throughput", [0.5 * 0.75], 0.04)


@pytest.mark.parametrize("policy", ["max-weight", *CHEAP_POLICIES])
@pytest.mark.parametrize(("p", "slots"), [(0.9, 2e5), (0.01, 5e13)])
def test_one_round_after_the_swap(policy, p, slots):
    """Both links must fill both channels, both swaps succeed, and so must the purification."""
    (success,), _ = brute_force.purified("dejmps", 0.81 + 0.01 / 3, 1)
    switch = three_equal_links(2, 0.9, 0.85, "after", p=p, q=0.5)
    result = saturated(switch, policy, slots=slots, backlog=[10**9, 0])
    assert_holds(result, "throughput", [p**4 * 0.25 * success, 0], 0.08)


@pytest.mark.parametrize("seed", range(12))
def test_max_weight_serves_the_most_weight_that_can_be_served(seed):
    switch = multiplexed_switch(seed)
    weights = np.random.default_rng(seed).integers(1, 10, len(switch.requests))
    served = saturated(switch, slots=2e5, backlog=(weights * 10**10).tolist())
    least, most = served.intervals["throughput"].lower, served.intervals["throughput"].upper
    assert weights @ least <= brute_force.support(switch, weights) <= weights @ most
    assert weights @ most <= 1.3 * weights @ least


@pytest.mark.parametrize("seed", range(8))
def test_a_schedule_serves_what_the_linear_program_says(seed):
    switch = multiplexed_switch(seed)
    schedule = capacity.margin(switch).schedule
    assert_holds(saturated(switch, schedule, slots=2e5), "throughput", schedule.rates, 0.3)


@pytest.mark.parametrize("policy", CHEAP_POLICIES)
@pytest.mark.parametrize("seed", range(4))
def test_no_policy_leaves_the_region(policy, seed):
    switch = multiplexed_switch(seed)
    served = saturated(switch, policy, slots=1e5).intervals["throughput"].lower
    assert brute_force.margin(switch, served) >= 1


def test_a_batch_serves_no_more_requests_than_are_waiting():
    switch = three_equal_links(8, 0.9, 0.85, "after")
    result = simulate.run(switch, [0.05, 0.05], slots=1e5, seed=0, confidence=SURE)
    assert (result.backlog >= 0).all()
    assert (result.served + result.backlog == result.arrivals).all()
    assert_holds(result, "throughput", [0.05, 0.05], 0.2)
    assert (result.least_fidelity >= 0.85).all()


def test_too_many_ways_to_share_the_memories_are_refused_for_max_weight_alone():
    switch = symmetric(30, 0.5, memories=40).with_settings(channels=4)
    with pytest.raises(LimitError, match="ways to share the memories"):
        simulate.run(switch, slots=100)
    assert simulate.run(switch, policy="greedy", slots=100, seed=0).served.any()
