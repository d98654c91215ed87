"""Margins by window policies, against the exact methods and closed forms."""

import math
from functools import reduce

import numpy as np
import pytest
from families import any_switch, case, city, symmetric
from hypothesis import given, settings
from scipy.stats import binom
from tolerance import near

import capacity
from capacity import Switch
from capacity.lp.methods import Methods, solver_for
from capacity.lp.models.window import oracle as window
from capacity.lp.stopping import StoppingRule
from capacity.support.deadlines import Deadline


def city_chances(links, efficiency):
    """Links from 1 to 50 km long, at 0.2 dB/km."""
    return efficiency * 10 ** (-0.02 * np.linspace(1, 50, links))


def server(p_server, p_clients, q=0.5):
    """Each client wants the server, at rate 1."""
    pairs = [(0, client + 1) for client in range(len(p_clients))]
    return Switch.from_arrays([p_server, *p_clients], pairs, q, [1] * len(pairs))


def total_pairs(p, channels=1):
    """The distribution of all the pairs on links whose channels succeed with the chances `p`."""
    return reduce(np.convolve, [binom.pmf(range(channels + 1), channels, each) for each in p])


def star_swaps(p_hub, p_partners, channels=1):
    """E[min(the hub's pairs, its partners' pairs)]: the most swaps that can use the hub."""
    partners = np.cumsum(total_pairs(p_partners, channels)[::-1])[::-1][1 : channels + 1]
    return binom.sf(range(channels), channels, p_hub) @ partners


def weakest_star_bound(links, efficiency, partners, channels=1):
    """A city's margin at rates of 1 is at most this, by its weakest link and the next weakest."""
    p = city_chances(links, efficiency)[::-1]
    return 0.5 * star_swaps(p[0], p[1 : 1 + partners], channels) / partners


def odd_set_bound(switch):
    """The margin is at most E⌊all the pairs/2⌋, over the swaps that the requests need."""
    chances = total_pairs([link.p for link in switch.links])
    swaps = chances @ (np.arange(len(chances)) // 2)
    return swaps / sum(request.rate / request.q for request in switch.requests)


def assert_holds(result, value, gap, digits=1e-9):
    assert result.lower * (1 - digits) <= value <= result.upper * (1 + digits)
    assert result.upper - result.lower <= gap * result.lower
    assert (result.schedule.rates >= result.boundary * (1 - 1e-15)).all()


@settings(max_examples=settings().max_examples // 2)
@given(any_switch())
def test_the_bounds_meet_at_the_exact_margin_of_a_small_switch(switch):
    exact = capacity.margin(switch, gap=1e-10).scale
    assert_holds(capacity.margin(switch, method="window"), exact, 1e-8)


@settings(max_examples=settings().max_examples // 4)
@given(any_switch())
def test_a_margin_from_a_start_is_that_of_the_exact_method(switch):
    start = 0.7 * capacity.margin(switch).boundary
    direction = np.arange(len(start)) % 2 == 0
    exact = capacity.margin(switch, direction * start, start=start, gap=1e-10).scale
    found = capacity.margin(switch, direction * start, start=start, method="window")
    assert_holds(found, exact, 1e-7)


@pytest.mark.parametrize(
    ("name", "scale"),
    [("mixed-7", 0.696240207), ("pairs-8", 0.913834303), ("swaps-7", 0.781072203)],
)
def test_a_window_that_may_not_widen_still_holds_the_margin(name, scale, monkeypatch):
    assert capacity.margin(case(name), method="enumerate").scale == near(scale, 1e-8)
    monkeypatch.setattr(window.WindowOracle, "_wider", lambda self, work=0: None)
    assert_holds(capacity.margin(case(name), method="window"), scale, math.inf)


# Each margin is the closed form of a counting cut. That of 50 channels, for one, is what the two
# weakest links can do together, and four memories of p = 0.5 make E⌊Binomial(4, 0.5)/2⌋ swaps.
PINNED = {
    "pairs-24": (lambda: case("pairs-24"), 0.970019632, lambda: odd_set_bound(case("pairs-24"))),
    "city of 30": (lambda: city(30, 0.5), 8.610488308e-4, lambda: weakest_star_bound(30, 0.5, 29)),
    "city of 100": (
        lambda: city(100, 0.002),
        2.046110036e-8,
        lambda: weakest_star_bound(100, 0.002, 1),
    ),
    "50 channels": (
        lambda: city(10, 0.002, channels=50),
        6.353513980e-5,
        lambda: weakest_star_bound(10, 0.002, 1, channels=50),
    ),
    "memories": (
        lambda: symmetric(30, 0.5, q=0.5, memories=4),
        1.724137931 * 435 * 5e-4,
        lambda: odd_set_bound(symmetric(4, 0.5, q=0.5)),
    ),
}


@pytest.mark.parametrize(("switch", "value", "closed_form"), PINNED.values(), ids=PINNED)
def test_margins_that_meet_a_counting_cut(switch, value, closed_form):
    assert closed_form() == near(value, 1e-9)
    assert_holds(capacity.margin(switch(), gap=1e-8), value, 1e-8)


# On equal links with every type of n users requested equally, the margin is E⌊live links/n⌋.
SYMMETRIC = {
    "35 users": (lambda: Switch.from_arrays([0.6] * 35, [range(35)], rates=[1]), 0.6**35, 1e-10),
    "100 equal links": (lambda: symmetric(100, 0.02), (2 - (1 - 0.96**100) / 2) / 2, 1e-2),
    "triples": (
        lambda: symmetric(28, 0.3, size=3),
        sum(n // 3 * math.comb(28, n) * 0.3**n * 0.7 ** (28 - n) for n in range(29)),
        0.2,
    ),
}


@pytest.mark.parametrize(("switch", "value", "gap"), SYMMETRIC.values(), ids=SYMMETRIC)
def test_symmetric_margins(switch, value, gap):
    assert_holds(capacity.margin(switch(), gap=gap), value, gap)


@pytest.mark.parametrize(
    ("links", "efficiency", "channels", "least", "most"),
    [(10, 0.6, 8, 1.72909, 1.72918), (6, 0.3, 100, 70.8004, 70.8008)],
)
def test_many_channels_come_near_the_bound_of_the_weakest_links_star(
    links, efficiency, channels, least, most
):
    *others, weakest = city_chances(links, efficiency)
    star = 0.5 * star_swaps(weakest, others, channels) / (weakest * sum(others))
    assert least <= star <= most
    found = capacity.margin(city(links, efficiency, gravity=True, channels=channels), gap=1e-4)
    assert found.converged
    assert found.lower <= star
    assert found.upper == near(star, 1e-9)


def test_a_hub_of_a_hundred_clients_meets_its_closed_form():
    """At equal rates, the tightest set of clients of each size is the weakest."""
    p = np.sort(city_chances(100, 0.1))
    value = (0.5 * 0.8 * (1 - np.cumprod(1 - p)) / np.arange(1, 101)).min()
    assert_holds(capacity.margin(server(0.8, p)), value, 1e-8)


def test_a_bottleneck_with_no_closed_form_is_found_among_many_links():
    chain = [(j, j + 1) for j in range(29)]
    exact = capacity.margin(Switch.from_arrays([0.6] * 4, chain[:3], rates=[1] * 3)).scale
    switch = Switch.from_arrays([0.6] * 30, chain, rates=[1] * 3 + [0.01] * 26)
    assert_holds(capacity.margin(switch), exact, 1e-8, digits=1e-8)


def test_scarce_memories_are_bounded_by_the_time_that_weak_links_need():
    """So rarely live, a type needs its two links tried for rate/(q·p·p) of the time."""
    switch = city(30, 1e-7, memories=2)
    p = city_chances(30, 1e-7)
    value = 0.5 / np.triu(1 / np.outer(p, p), 1).sum()
    assert_holds(capacity.margin(switch), value, 1e-8)


def test_exact_is_true_only_within_the_exact_oracles_limit():
    def method(links):
        methods = Methods(symmetric(links, 0.5))
        return methods.of(*methods.groups(range(math.comb(links, 2))))

    assert (method(27).exact, method(28).exact) == (True, False)


def test_the_answer_is_the_same_on_every_run():
    switch = city(70, 0.1, gravity=True)
    first, second = (capacity.margin(switch, gap=0.02).schedule.rates for _ in range(2))
    assert (first == second).all()


def test_with_no_time_at_all_both_bounds_still_hold():
    """The margin is E⌊N/2⌋ = (20 − 1/2)/2, as the number N of live links is odd half the time."""
    found = capacity.margin(symmetric(40, 0.5), time_limit=1e-9)
    assert found.timed_out
    assert 0 < found.lower < 9.75 <= found.upper


def test_two_free_rates_are_maximised_beside_many_held():
    """The hub has 0.8 swaps a slot to give, less the chance that no client is live."""
    switch = server(0.8, [0.5] * 40, q=1)
    (group,) = Methods(switch).groups(range(40))
    held, free = np.append([0, 0], np.full(38, 0.01)), np.eye(40)[:, :2]
    solver = solver_for(group)
    search = solver.search(held, free)
    outcome = solver.maximise(search, np.array([2.0, 1.0]), StoppingRule(1e-6, Deadline.after(60)))
    assert outcome.amounts / outcome.overrun == near([0.4, 0.02], 1e-4)
    assert (outcome.mixture.service * outcome.overrun >= held + free @ outcome.amounts).all()
