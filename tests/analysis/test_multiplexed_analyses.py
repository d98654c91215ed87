"""The analyses, where memories are shared or service is not in proportion to q."""

import brute_force
import numpy as np
import pytest
from clock import words
from families import multiplexed_switch, three_equal_links
from tolerance import near

import capacity
from capacity import InputError, Switch


@pytest.fixture
def after():
    keys = {"u2.p": 0.7, "u1-u2.q": 0.6, "load": 0.2}
    return three_equal_links(4, 0.9, 0.85, "after").with_settings(keys)


@pytest.mark.parametrize("memories", [None, 7])
def test_sensitivity_is_the_difference_of_margins(after, memories):
    switch = after.with_settings(memories=memories)
    found, scale = capacity.sensitivity(switch), brute_force.margin(switch, switch.rates)
    for key, value, slope, gain in [
        ("u1-u2.q", 0.6, found.q[0], found.q_gain[0]),
        ("u2.p", 0.7, found.p[1], found.p_gain[1]),
    ]:
        nudged, raised = (
            brute_force.margin(switch.with_settings({key: value * factor}), switch.rates)
            for factor in (1.0001, 1.01)
        )
        assert slope == near((nudged - scale) / (value * 1e-4), 1e-3)
        assert gain == near(raised / scale - 1, 1e-5)


def test_one_round_after_the_swap_squares_q():
    switch = three_equal_links(2, 0.9, 0.85, "after", q=0.5)
    found = capacity.sensitivity(switch, [1, 0])
    assert found.q == near([2 * found.scale / 0.5, 0])
    assert found.q_gain == near([1.01**2 - 1, 0], 1e-6)
    assert capacity.threshold(switch, "q", [found.scale / 4, 0]).value == near(0.25)


@pytest.mark.parametrize("key", ["memories", "channels", "max_swaps"])
def test_the_threshold_of_a_count(after, key):
    value = capacity.threshold(after, key).value
    fewer, enough = (after.with_settings({key: each}) for each in (value - 1, value))
    assert brute_force.margin(fewer, after.rates) < 1 <= brute_force.margin(enough, after.rates)


def test_the_threshold_of_a_period():
    switch = Switch.from_arrays([0.1], [(0,)], rates=[1 - 0.9**8]).with_settings(slot="1 ms")
    found = capacity.threshold(switch, "period")
    assert (found.fits, found.value, found.unit) == ("at most", near(125e-6), "s")
    with pytest.raises(InputError, match="slot has no threshold where a link has a period"):
        capacity.threshold(switch.with_settings(period="1 us"), "slot")


def test_three_users_need_fidelity_that_takes_no_round_after_the_swap(paper):
    switch = paper.with_settings(load=0.5, protocol="dejmps", target=0.85, stage="after")
    value = capacity.threshold(switch, "fidelity").value
    assert brute_force.swapped(value, value) == near(0.85)


def test_a_threshold_says_when_the_margin_need_not_move_one_way(after):
    before = after.with_settings(stage="before")
    assert "may fall as well as rise" in words(capacity.threshold(before, "u2.channels"))
    assert "Note" not in str(capacity.threshold(before, "channels"))
    with pytest.raises(InputError, match="rounds has no threshold"):
        capacity.threshold(before, "rounds")


def test_a_bottleneck_of_purified_swaps_counts_requests(after):
    alone = brute_force.support(after, np.array([1.0, 0.0]))
    report = words(capacity.margin(after, [0.25, 0]))
    most = np.ceil(1000 * alone) / 1000
    assert f"It needs 0.25 requests a slot, and at most {most} are possible." in report


@pytest.mark.parametrize("seed", range(8))
def test_the_table_b_meets_the_definition(seed):
    switch = multiplexed_switch(seed)
    rates = capacity.margin(switch).boundary * 0.999
    table = capacity.check(switch, rates).table()
    assert (table.b > 0).all()
    assert (table.b.sum(axis=1) < 1).all()
    assert table.probabilities.sum() == near(1)
    assert (table.memories.sum(axis=1) <= (switch.memories or np.inf)).all()
    service = table.service()
    assert (service >= rates).all()
    assert brute_force.margin(switch, service) >= 1 - 1e-8


def test_the_region_and_the_best_throughput_reach_h(after):
    weights, region = np.array([2.0, 1.0]), capacity.region(after)
    most = brute_force.support(after, weights)
    assert (region.vertices @ weights).max() == near(most)
    assert weights @ capacity.allocate(after, "throughput", weights=weights).rates == near(most)
    for facet in region.facets:
        assert facet.bound == near(brute_force.support(after, facet.weights))
