"""Margins by window rules: against the exact method, closed forms and known values."""

import math

import numpy as np
import pytest
from families import any_switch, case, city, symmetric
from hypothesis import given, settings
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
    monkeypatch.setattr(window.WindowOracle, "_wider", lambda self, work=0: None)
    assert_holds(capacity.margin(case(name), method="window"), scale, math.inf)


KNOWN = {
    "pairs-24": (lambda: case("pairs-24"), 0.970019632, 1e-8),
    "city of 30": (lambda: city(30, 0.5), 8.610488308e-4, 1e-8),
    "city of 100": (lambda: city(100, 0.002), 2.046110036e-8, 1e-8),
    "50 channels": (lambda: city(10, 0.002, channels=50), 6.353513980e-5, 1e-8),
    "memories": (lambda: symmetric(30, 0.5, q=0.5, memories=4), 1.724137931 * 435 * 5e-4, 1e-8),
    "35 users": (lambda: Switch.from_arrays([0.6] * 35, [range(35)], rates=[1]), 0.6**35, 1e-10),
    "100 equal links": (lambda: symmetric(100, 0.02), (2 - (1 - 0.96**100) / 2) / 2, 1e-2),
    "triples": (
        lambda: symmetric(28, 0.3, size=3),
        sum(n // 3 * math.comb(28, n) * 0.3**n * 0.7 ** (28 - n) for n in range(29)),
        0.2,
    ),
}


@pytest.mark.parametrize(("switch", "value", "gap"), KNOWN.values(), ids=KNOWN)
def test_known_margins(switch, value, gap):
    assert_holds(capacity.margin(switch(), gap=gap), value, gap)


@pytest.mark.parametrize(
    ("links", "efficiency", "channels", "least", "most"),
    [(10, 0.6, 8, 1.72909, 1.72918), (6, 0.3, 100, 70.8004, 70.8008)],
)
def test_many_channels_agree_with_bounds_found_apart(links, efficiency, channels, least, most):
    found = capacity.margin(city(links, efficiency, gravity=True, channels=channels), gap=1e-4)
    assert found.converged
    assert found.lower <= most
    assert found.upper >= least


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


def test_exact_is_true_only_within_the_exact_oracles_reach():
    def method(links):
        methods = Methods(symmetric(links, 0.5))
        return methods.of(*methods.groups(range(math.comb(links, 2))))

    assert (method(27).exact, method(28).exact) == (True, False)


def test_the_answer_is_the_same_on_one_thread_as_on_two(monkeypatch):
    switch = city(70, 0.1, gravity=True)
    on_two = capacity.margin(switch, gap=0.02)
    monkeypatch.setattr(window, "_TWO_LANES_FROM", math.inf)
    assert (capacity.margin(switch, gap=0.02).schedule.rates == on_two.schedule.rates).all()


def test_with_no_time_at_all_both_bounds_still_hold():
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
