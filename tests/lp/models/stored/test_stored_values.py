"""Margins with stored pairs, against closed forms and figures from other programs."""

import math

import pytest
from families import city, symmetric
from tolerance import near

import capacity
from capacity import Switch

both_methods = pytest.mark.parametrize("method", ["generate", "enumerate"])


def scale(switch, method="generate"):
    result = capacity.margin(switch, method=method)
    assert result.converged
    return result.scale


def two_links(first, second, q=1.0, **keys):
    return Switch.from_arrays([first, second], [(0, 1)], q, [1]).with_settings(keys)


def two_link_rate(first, second, partner_comes):
    """A renewal argument, from the chance that a partner comes while a lone pair lasts."""
    a = first * (1 - second) * partner_comes(second)
    b = second * (1 - first) * partner_comes(first)
    return (first * second + a + b) / (1 + a / second + b / first)


def within(cutoff):
    return lambda p: -math.expm1(cutoff * math.log1p(-p))


@both_methods
@pytest.mark.parametrize(
    ("first", "second", "q", "cutoff", "rate"),
    [
        (0.3, 0.3, 0.5, 2, 0.0887397900),
        (0.3, 0.1, 0.8, 5, 0.0691549939),
        (0.1, 0.1, 0.9, 10, 0.0527136852),
    ],
)
def test_two_links_as_li_coopmans_and_elkouss_find(method, first, second, q, cutoff, rate):
    assert scale(two_links(first, second, q, cutoff=f"{cutoff} slots"), method) == near(rate)


@pytest.mark.parametrize("slow", [0.3, 1e-3, 1e-7])
@pytest.mark.parametrize("ratio", [1, 3, 1e4])
def test_two_links_at_any_speeds(slow, ratio):
    fast, lifetime = min(slow * ratio, 0.9), 2 / slow
    lasting = two_link_rate(slow, fast, lambda p: p / (math.expm1(1 / lifetime) + p))
    assert scale(two_links(slow, fast, lifetime=f"{lifetime} slots")) == near(lasting)
    expiring = two_link_rate(slow, fast, within(30))
    assert scale(two_links(slow, fast, cutoff="30 slots")) == near(expiring)


@both_methods
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"cutoff": "0 slots"}, 0.825153488),
        ({"cutoff": "1 slot"}, 0.879194262),
        ({"cutoff": "2 slots"}, 0.885158957),
        ({"lifetime": "2 slots"}, 0.863190158),
        ({"lifetime": "10 slots"}, 0.880705418),
        ({"buffer": 1}, 0.886251863),
        ({"buffer": 3}, 0.937672594),
        ({"lifetime": "10 slots", "buffer": 2}, 0.934453495),
        ({"cutoff": "2 slots", "buffer": 2}, 0.936809595),
        ({"lifetime": "4 slots", "channels": 2}, 1.824357518),
        ({"lifetime": "4 slots", "channels": 2, "buffer": 3}, 1.868415530),
        ({"lifetime": "4 slots", "channels": 2, "max_swaps": 1}, 1.150258351),
        ({"lifetime": "5 slots", "cutoff": "2 slots"}, 0.875002590),
        ({"buffer": "unlimited"}, 0.937674419),
    ],
    ids=str,
)
def test_the_papers_switch(paper, method, keys, expected):
    assert scale(paper.with_settings(keys), method) == near(expected)


@both_methods
def test_discarding_early_adds_capacity(method):
    switch = Switch.from_arrays([0.5, 0.3, 0.2], [(0, 1), (0, 2), (1, 2)], 0.8, [1, 1, 1])
    # A policy that never discards early reaches only 0.075492352.
    assert scale(switch.with_settings(cutoff="2 slots"), method) == near(0.075531911)


@both_methods
def test_the_switch_on_which_max_weight_falls_short(method):
    types, rates = [(0, 3), (1, 3), (2, 3), (0, 1, 2)], [0.02, 0.02, 0.02, 0.01]
    switch = Switch.from_arrays([0.05, 0.05, 0.05, 1], types, 1, rates)
    assert scale(switch.with_settings(lifetime="100 slots"), method) == near(1.254407776)


@both_methods
@pytest.mark.parametrize(("p", "rate"), [(0.1, 0.055864164), (0.3, 0.177313859)])
def test_one_request_for_all_waits_for_the_slowest_link(method, p, rate):
    assert scale(symmetric(3, p, size=3).with_settings(buffer=1), method) == near(rate)


@pytest.mark.parametrize(
    ("keys", "rate"), [({"buffer": 1}, 1.2), ({"buffer": 2, "lifetime": "2e9 slots"}, 1.230769231)]
)
def test_small_p_gives_the_continuous_time_of_vardoyan_and_others(keys, rate):
    assert scale(symmetric(3, 1e-9).with_settings(keys)) == near(rate * 1e-9)


@pytest.mark.parametrize(
    ("links", "gravity", "expected"),
    [
        (4, False, 1.31268171e-5),
        (4, True, 264.391600),
        (8, False, 6.02162683e-6),
        (8, True, 147.382510),
    ],
)
def test_cities(links, gravity, expected):
    assert scale(city(links, 0.001, gravity=gravity, lifetime="2000 slots")) == near(expected)


def test_unlimited_storage_is_exact_at_any_size():
    switch = city(100, 0.001, buffer="unlimited")
    assert scale(switch) == near(0.5 * switch.p.min() / 99)


def test_trapped_ions():
    ions = capacity.load("example:ions")
    assert 500 * scale(ions.with_settings(cutoff="0 slots")) == pytest.approx(7.24, abs=0.005)
    p, cutoff = ions.p[0], 1818
    truth = two_link_rate(p, p, within(cutoff)) / ions.rates[0]
    assert 500 * truth == pytest.approx(830.53, abs=0.005)
    found = capacity.margin(ions)
    assert 0.99 * truth <= found.lower <= truth <= found.upper
    assert found.estimate == near(truth, 0.002)


@pytest.mark.parametrize("waits", [0.1, 1, 3])
def test_a_long_cutoff_is_bounded_and_estimated(waits):
    p = waits / 5000
    truth = two_link_rate(p, 2 * p, within(5000))
    found = capacity.margin(two_links(p, 2 * p, cutoff="5000 slots"))
    # One waiting pair loses only the swaps of two pairs made in the same slot.
    assert 0.999 * truth <= found.lower <= truth <= found.upper
    assert found.estimate == near(truth, 0.002)


def test_an_estimate_above_the_lower_bound_is_reported():
    switch = capacity.Switch.from_arrays([0.002] * 3, [(0, 1), (0, 2), (1, 2)], 1, [1e-3] * 3)
    found = capacity.margin(switch.with_settings(cutoff="500 slots"), gap=1e-3)
    assert found.lower < found.estimate < found.upper
    assert "The estimate, which is not proved, is" in " ".join(str(found).split())
