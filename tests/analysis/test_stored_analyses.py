"""Every analysis on a switch that keeps pairs, against closed forms and the brute force."""

import math

import brute_force
import numpy as np
import pytest
from command_line import run
from tolerance import near

import capacity
from capacity import InputError, LimitError, Switch


@pytest.fixture
def stored(paper):
    return paper.with_settings(lifetime="10 slots")


def two_links(p, rate, **keys):
    return Switch.from_arrays([p, p], [(0, 1)], 1, [rate]).with_settings(keys)


def rate_of(p, partner_comes):
    """The rate of two equal links, from the chance that a partner comes while a lone pair lasts."""
    lone = p * (1 - p) * partner_comes
    return (p * p + 2 * lone) / (1 + 2 * lone / p)


def rate_with_lifetime(p, lifetime):
    return rate_of(p, p / (math.expm1(1 / lifetime) + p))


def test_check_decides_on_both_sides(stored):
    assert capacity.check(stored, stored.rates * 0.8806).feasible is True
    assert capacity.check(stored, stored.rates * 0.8808).feasible is False


def test_the_papers_table_does_not_describe_a_schedule_with_memory(stored):
    with pytest.raises(InputError, match="between slots"):
        capacity.check(stored, stored.rates / 2).table()


def test_a_margin_from_a_start(stored):
    found = capacity.margin(stored, start=stored.rates / 2)
    assert found.scale == near(0.880705418 - 0.5)


def test_every_facet_of_the_region_touches_it(stored):
    region = capacity.region(stored)
    assert region.converged
    for facet in region.facets:
        assert facet.bound == near(brute_force.support(stored, facet.weights), 1e-6)
    for vertex in region.vertices[region.vertices.any(axis=1)]:
        assert brute_force.margin(stored, vertex) >= 1 - 1e-6


def test_each_goal_of_allocate(stored):
    ones = np.ones(3)
    most = capacity.allocate(stored, "throughput")
    assert most.total == near(brute_force.support(stored, ones))
    fair = capacity.allocate(stored, "max-min")
    assert fair.rates.min() == near(brute_force.margin(stored, ones), 1e-6)
    # No rates gain more, in proportion, than they take from the others.
    prices = 1 / capacity.allocate(stored, "proportional").rates
    assert brute_force.support(stored, prices) == near(3, 1e-5)


def test_a_projection_is_the_nearest_load(stored):
    found = capacity.project(stored, 2 * stored.rates)
    assert brute_force.margin(stored, found.rates) == near(1, 1e-6)
    assert found.growth @ found.rates == near(brute_force.support(stored, found.growth), 1e-6)


def test_sensitivity_is_the_slope_of_the_closed_form():
    p, step = 1e-4, 1e-9
    found = capacity.sensitivity(two_links(p, 1, lifetime="5000 slots"))
    rise = rate_with_lifetime(p + step, 5000) - rate_with_lifetime(p - step, 5000)
    assert found.p == near([rise / (2 * step) / 2] * 2, 1e-5)


def test_how_long_a_memory_must_last():
    switch = two_links(1e-4, rate_with_lifetime(1e-4, 5000), slot="2 us")
    found = capacity.threshold(switch, "lifetime")
    assert (found.fits, found.unit, found.value) == ("at least", "s", near(0.01, 1e-6))


def test_how_long_a_cutoff_must_be():
    found = capacity.threshold(two_links(0.05, rate_of(0.05, 1 - 0.95**11.5)), "cutoff")
    assert (found.fits, found.value, found.converged) == ("at least", 12, True)


def test_how_many_memories_are_needed():
    # With small p the surplus of one link is a random walk on 2b + 1 places: the rate is
    # p·2b/(2b + 1), which passes 0.9·p between 4 and 5.
    found = capacity.threshold(two_links(1e-6, 0.9e-6), "buffer")
    assert (found.fits, found.value, found.fails_at) == ("at least", 5, 4)
    assert capacity.threshold(two_links(1e-6, 1.01e-6), "buffer").fits == "never"


def test_an_answer_that_rests_on_a_lower_bound_says_so():
    switch = two_links(2e-4, 1e-5, cutoff="5000 slots")
    found = capacity.allocate(switch, "throughput")
    truth = rate_of(2e-4, 1 - (1 - 2e-4) ** 5000)
    assert not found.converged
    assert found.total <= truth <= found.total * (1 + found.gap)
    assert "proved" in str(found)


def test_a_rare_link_that_keeps_nothing_is_told_of_the_key():
    assert "lifetime" in str(capacity.check(two_links(1e-3, 1e-4)))
    assert "lifetime" not in str(capacity.check(two_links(0.9, 0.9)))


def test_methods_that_cannot_take_the_switch_name_one_that_can(stored):
    with pytest.raises(InputError, match='Use "auto"'):
        capacity.margin(stored, method="window")
    with pytest.raises(LimitError, match='"generate" has no limit'):
        capacity.margin(capacity.load("example:ions"), method="enumerate")


def test_the_command_takes_the_keys():
    ran = run('capacity margin example:paper --set "lifetime=10 slots" --set buffer=2 --json')
    assert ran.json["scale"] == near(0.934453495)
