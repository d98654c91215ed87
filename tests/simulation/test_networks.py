"""Simulated networks, against capacities from independent linear programs and closed forms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats

import simulate
from capacity import InputError, Link, Network, Request, Switch
from simulate.engine.randomness import successes
from tests.helpers.networks import chain, diamond, dumbbell, grid, numbered, star

STEPWISE = {"swapping": "stepwise"}
ONE = {"seed": 1, "workers": 1}

WEAK_ENDS = {(0, 1): 0.01, (1, 2): 1, (2, 3): 1, (3, 4): 0.01}
WEAK_Q = {0: 0, 1: 0.9, 2: 0.1, 3: 0.9, 4: 0}
WIDE = dumbbell(**STEPWISE).with_settings(channels=4)


def parallel(*chances, **options):
    links = [Link(f"fibre {k}", p, between=("a", "b")) for k, p in enumerate(chances)]
    return Network(links, [Request(("a", "b"), rate=1.0)], **options)


def by_one_side(**options):
    network = diamond(**options)
    return replace(network, requests=[Request(("0", "3"), rate=1.0, routes=[["0", "1", "3"]])])


KNOWN = {
    "diamond": (diamond(), 0.45),
    "grid": (grid(), 0.377971660),
    "crossing requests": (grid([(0, 8), (2, 6)]), 0.267709718),
    "dumbbell": (dumbbell(), 0.2018688),
    "rare diamond": (diamond(p=1e-7), 2 * 0.9e-14),
    "long chain": (chain(30, q=0.5), 0.9**30 * 0.5**29),
    "stepwise chain": (chain(6, **STEPWISE), 0.224307692),
    "stepwise grid": (grid(**STEPWISE), 1.023157895),
    "stepwise crossing requests": (grid([(0, 8), (2, 6)], **STEPWISE), 0.729),
    "stepwise rare grid": (grid(p=6e-8, **STEPWISE), 1.023157895e-7),
    "three users": (grid([(0, 2, 7)], **STEPWISE), 1.0206),
    "channels": (WIDE, 0.896),
    "max_swaps": (WIDE.with_settings({"2.max_swaps": 1}), 0.4),
    "ends that never swap": (numbered(WEAK_ENDS, [(0, 4)], WEAK_Q, **STEPWISE), 0.008526316),
    "a tree that is no path": (
        numbered(WEAK_ENDS | {(2, 5): 1}, [(0, 4)], WEAK_Q, **STEPWISE),
        0.009,
    ),
    "parallel links": (parallel(0.3, 0.5, 0.0, **STEPWISE), 0.8),
    "a stated route": (by_one_side(**STEPWISE), 0.45),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_simulated_boundary_holds_the_known_capacity(name):
    network, truth = KNOWN[name]
    found = simulate.boundary(network, time_limit=None, **ONE)
    assert found.precise
    assert found.lower <= truth <= found.upper * (1 + 1e-7)  # The truths have nine digits.


def test_a_link_too_weak_to_be_used_does_not_hide_the_bottleneck():
    network = numbered({(0, 1): 0.3, (0, 2): 1e-7, (1, 2): 1e-7}, [(0, 1)], 0.5, **STEPWISE)
    found = simulate.boundary(network, time_limit=10, **ONE)
    assert found.precise
    assert found.lower <= 0.3 + 0.5e-7 <= found.upper


@pytest.mark.parametrize("swapping", ["together", "stepwise"])
def test_validation_agrees_and_notices_a_wrong_q(swapping):
    network = dumbbell(swapping=swapping)
    result = simulate.validate(network, **ONE)
    assert result.agree is True
    assert [probe.verdict for probe in result.probes] == ["stable", "unstable", "unstable"]
    assert len(simulate.plots.validation(result).axes) == (3 if swapping == "together" else 2)
    worse = dumbbell(q=0.75, swapping=swapping)
    assert simulate.validate(network, against=worse, **ONE).agree is False


def test_a_star_runs_exactly_as_its_switch():
    switch = Switch.from_arrays([0.7, 0.8, 0.6], [(0, 1), (1, 2), (0, 1, 2)], 0.9, [0.1] * 3)
    switch = switch.with_settings(fidelity=0.95)
    ours, theirs = (simulate.run(each, slots=10**4, **ONE) for each in (star(switch), switch))
    assert ours.served.tolist() == theirs.served.tolist()
    assert ours.mean_fidelity == pytest.approx(theirs.mean_fidelity)


@pytest.mark.parametrize("p", [0.5, 1e-3])
@pytest.mark.parametrize("keys", [{}, {"cutoff": "1 slots", "lifetime": "0.01 slots"}])
def test_routes_share_one_queue(p, keys):
    # With single arrivals and two routes, the queue is a birth-and-death chain. Pairs that are
    # lost at once change nothing, but take the loop for stored pairs.
    rate, size = p, 60
    step = np.zeros((size, size))
    for queue in range(size):
        for made, chance in enumerate(stats.binom.pmf(range(3), 2, p)):
            left = max(queue - made, 0)
            step[queue, left] += chance * (1 - rate)
            step[queue, min(left + 1, size - 1)] += chance * rate
    steady = np.linalg.matrix_power(step, 2**20)[0]
    network = parallel(p, p).with_settings(keys)
    result = simulate.run(network, [rate], arrivals="bernoulli", slots=1e5 / p, **ONE)
    interval = result.intervals["mean_queue"]
    assert interval.lower[0] < steady @ np.arange(size) < interval.upper[0]


def test_a_flood_is_served_by_all_routes():
    result = simulate.run(diamond(p=0.01), [1.0], slots=1e8, **ONE)
    interval = result.intervals["throughput"]
    assert result.verdict == "unstable"
    assert interval.lower[0] < 2 * 0.9e-4 < interval.upper[0]


def test_priority_is_by_request():
    network = numbered({(0, 1): 0.5, (1, 2): 1, (1, 3): 1, (2, 3): 1}, [(0, 2), (0, 3)])
    options = {"policy": "priority", "priority": ["0-3"], "slots": 10**4}
    result = simulate.run(network, [1, 1], backlog=[100, 100], **options, **ONE)
    assert result.served[0] == 0
    assert result.served[1] == pytest.approx(5000, abs=250)


@pytest.mark.parametrize("keys", [{}, {"buffer": 1}])
def test_fidelity_is_that_of_the_route(keys):
    werner = (4 * 0.9 - 1) / 3
    links = {(0, 1): 0.9, (1, 2): 0.9, (2, 3): 0.9, (1, 4): 0.9, (1, 5): 0.9}
    network = numbered(links, [(0, 3), (0, 1), (0, 1, 2), (0, 4, 5)])
    network = network.with_settings(keys, fidelity=0.9, max_swaps=1)
    good, bad = (1 + werner) / 2, (1 - werner) / 2
    truths = [
        (1 + 3 * werner**3) / 4,
        0.9,
        (good**2 + werner**2) / 2,
        (good**3 + bad**3 + werner**3) / 2,
    ]
    result = simulate.run(network, [0.05] * 4, slots=2000, **ONE)
    assert result.mean_fidelity == pytest.approx(truths)
    assert result.least_fidelity == pytest.approx(truths)
    assert len(result.expired) == len(links)


def test_fidelity_is_averaged_over_the_routes():
    network = parallel(0.2, 0.6).with_settings({"fibre 0.fidelity": 0.8})
    result = simulate.run(network, [2.0], slots=10**5, **ONE)
    interval = result.intervals["mean_fidelity"]
    assert interval.lower[0] < (0.2 * 0.8 + 0.6) / 0.8 < interval.upper[0]
    assert result.least_fidelity[0] == pytest.approx(0.8)


@pytest.mark.parametrize("swapping", ["together", "stepwise"])
@pytest.mark.parametrize("others", [[], [(0, 1)]])
def test_a_request_with_no_route_piles_up_and_holds_up_no_other(swapping, others):
    network = numbered({(0, 1): 0.9, (2, 3): 0.9}, [(0, 3), *others], swapping=swapping)
    result = simulate.run(network, network.rates / 2, slots=10**4, **ONE)
    assert result.verdict == "unstable"
    assert "0-3 can never be served" in result.reason
    assert result.served[0] == 0
    assert (result.backlog[1:] < 100).all()
    assert simulate.boundary(network, **ONE).upper == 0


def test_stepwise_names_only_the_overloaded_requests():
    network = numbered({(0, 1): 0.5, (1, 2): 0.5, (2, 3): 0.9}, [(0, 2), (2, 3)], 0.5, **STEPWISE)
    result = simulate.run(network, [0.3, 0.3], slots=10**5, trace=True, **ONE)
    assert result.reason == "requests for 0-2 pile up without limit."
    assert result.intervals["growth"].lower[0] < 0.05 < result.intervals["growth"].upper[0]
    assert result.trace.queues[-1].tolist() == result.backlog.tolist()
    assert (result.arrivals == result.served + result.backlog).all()


def test_stepwise_reports_no_waits():
    result = simulate.run(dumbbell(**STEPWISE), [0.1, 0.1], arrivals="bursty", burst=5, **ONE)
    assert result.verdict == "stable"
    assert np.isnan(result.mean_wait).all()
    assert result.to_dict()["mean_queue"] == [None, None]  # By Little's law, that is a wait.
    assert "No waits are reported" in str(result)
    assert "Mean wait" not in str(result)


def test_a_stepwise_sweep_shows_growth_in_place_of_queues():
    network = parallel(0.3, 0.5, **STEPWISE)
    result = simulate.sweep(network, {"load": [0.4, 1.0]}, slots=10**5, theory=False, **ONE)
    assert [row["mean_queue"] for row in result.rows] == [None, None]
    assert "mean_queue" not in str(result)
    ax = simulate.plots.sweep(result)
    assert "Growth" in ax.get_ylabel()
    assert ax.lines[0].get_ydata() == pytest.approx([0, 1.0 - 0.8], abs=0.02)


class WheneverUp(simulate.Policy):
    def decide(self, state):
        return [0] if state.pairs[0] else []


@pytest.mark.parametrize("p", [0.5, 1e-6])
def test_your_own_policy_has_the_waits_of_its_one_route(p):
    # With single arrivals and one server, the wait is geometric.
    network, rate, slots = parallel(p, p / 2, max_routes=1), p / 2, round(4 / p)
    late = ((1 - p) / (1 - rate)) ** slots
    options = {"arrivals": "bernoulli", "backlog": [20], "replications": 2, "slots": 4e4 / p}
    result = simulate.run(
        network, [rate], policy=WheneverUp(), deadline=f"{slots} slots", **options, **ONE
    )
    interval = result.intervals["within_deadline"]
    assert interval.lower[0] < 1 - late < interval.upper[0] < interval.lower[0] + 0.1


def test_a_threshold_and_a_comparison_say_that_routes_were_left_out():
    network = parallel(0.5, 0.5, max_routes=1).with_settings(load=0.6)
    found = simulate.threshold(network, "q", deadline="20 slots", **ONE)
    assert found.fits == "never"
    assert "listed routes only" in str(found)
    assert simulate.threshold(network, "max_routes", deadline="20 slots", **ONE).value == 2
    compared = simulate.compare(network, policies=["max-weight"], load=0.1, **ONE)
    assert "listed routes only" in str(compared)


def test_the_worst_type_has_no_interval_if_one_was_too_rare_to_be_seen():
    network = numbered({(0, 1): 0.5, (2, 3): 1e-12}, [(0, 1), (2, 3)])
    result = simulate.run(network, [0.1, 1e-13], deadline="20 slots", percentiles=[95], **ONE)
    assert (result.verdict, result.arrivals[1]) == ("stable", 0)
    assert result.intervals["within_deadline"].lower[0] > 0.99
    for key in ("mean_wait", "wait_95", "within_deadline"):
        assert np.isnan(result._overall[key][1:]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"percentiles": [99]}, "no waits to measure"),
        ({"deadline": "5 slots"}, "no waits to measure"),
        ({"policy": "greedy"}, "the only policy is max-weight"),
        ({"policy": "schedule"}, "the only policy is max-weight"),
        ({"priority": ["0-4"]}, "not in use"),
        ({"spend": "freshest"}, "Leave spend out"),
        ({"ties": "random"}, "Leave ties out"),
        ({"backlog": [5, 0]}, "Leave backlog out"),
    ],
)
def test_stepwise_refuses_what_has_no_meaning(options, message):
    with pytest.raises(InputError, match=message):
        simulate.run(dumbbell(**STEPWISE), slots=100, **options)


def test_what_cannot_be_run_on_a_network_is_refused():
    with pytest.raises(InputError, match="nothing to compare"):
        simulate.compare(dumbbell(**STEPWISE))
    with pytest.raises(InputError, match="exactly one route"):
        simulate.run(diamond(), policy=lambda queues, pairs: [])


def test_an_own_policy_is_told_which_request_has_no_route():
    links = [Link("near", 0.5, between=("a", "b")), Link("far", 0.5, between=("c", "d"))]
    network = Network(links, [Request(("a", "b"), rate=0.1), Request(("a", "d"), rate=0.1)])
    with pytest.raises(InputError, match=r'"a-d" cannot be served: .* no path .* Give it a route'):
        simulate.run(network, policy=lambda queues, pairs: [])


@pytest.mark.parametrize(
    ("trials", "chance"), [(7, 0.3), (90, 0.5), (5000, 0.93), (1e18, 4e-17), (1e12, 0.3)]
)
def test_binomial_counts_of_any_size(trials, chance):
    rng = default_rng(0)
    draws = [successes(float(trials), chance, rng) for _ in range(4000)]
    law = stats.poisson(trials * chance) if chance < 1e-9 else stats.binom(int(trials), chance)
    spread = math.sqrt(trials * chance * (1 - chance))
    edges = np.unique(np.floor(trials * chance + spread * np.array([-1.5, -0.5, 0, 0.5, 1.5])))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    seen = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-3
