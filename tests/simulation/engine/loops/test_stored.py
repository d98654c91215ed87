"""Stored pairs under policies that look at the queues, against known values and a plain loop."""

import math
import random
import tracemalloc

import numpy as np
import pytest
from queueing import SURE, assert_holds, saturated, two_link_rate, two_links

import simulate
from capacity import LimitError, Link, Request, Switch
from capacity.model import hardware_of
from simulate.engine import pair_store


# From running the public code of Li, Coopmans and Elkouss.
@pytest.mark.parametrize(
    ("p", "q", "cutoff", "coherence", "werner", "rate", "fidelity"),
    [
        ((0.3, 0.3), 0.5, 2, 10, 0.98, 0.0887397900, 0.9040512649),
        ((0.3, 0.1), 0.8, 5, 20, 0.96, 0.0691549939, 0.8701362147),
        ((0.1, 0.1), 0.9, 10, 50, 1.0, 0.0527136852, 0.9396496221),
    ],
)
def test_known_rates_and_fidelities(p, q, cutoff, coherence, werner, rate, fidelity):
    keys = {"cutoff": f"{cutoff} slots", "coherence": f"{coherence} slots"}
    result = saturated(two_links(p, q, fidelity=(3 * werner + 1) / 4, **keys), slots=5e6)
    assert_holds(result, "throughput", [rate], 0.025)
    assert_holds(result, "mean_fidelity", [fidelity], 0.002)
    worst = (1 + 3 * werner**2 * math.exp(-cutoff / coherence)) / 4
    assert result.least_fidelity[0] == pytest.approx(worst, rel=1e-12)


@pytest.mark.parametrize("policy", ["max-weight", "greedy", "priority", "random"])
@pytest.mark.parametrize("keys", [{"cutoff": 5_000_000}, {"lifetime": 3e6}])
def test_rare_links_that_keep_pairs_for_millions_of_slots(policy, keys):
    p, in_slots = (1e-7, 4e-7), {key: f"{value} slots" for key, value in keys.items()}
    result = saturated(two_links(p, **in_slots), policy, slots=1e12)
    assert_holds(result, "throughput", [two_link_rate(p, **keys)], 0.05)


@pytest.mark.parametrize(("p", "rate"), [(0.1, 0.055864164), (0.3, 0.177313859)])
def test_one_request_for_all_waits_for_the_slowest_link(p, rate):
    switch = Switch.from_arrays([p] * 3, [(0, 1, 2)]).with_settings(buffer=1)
    result = saturated(switch, slots=1e6)
    assert_holds(result, "throughput", [rate], 0.03)
    assert not result.expired.any()


def test_a_link_that_keeps_nothing_costs_nothing_while_it_is_of_no_use():
    switch = two_links((1e-9, 0.01), **{"u1.cutoff": "99 slots"})
    result = saturated(switch, slots=1e14)
    assert_holds(result, "throughput", [1e-9 * (1 - 0.99**100)], 0.05)
    assert result.expired.tolist() == [pytest.approx(1e5 * 0.99**100, rel=0.03), 0]


def test_the_oldest_pair_is_spent_and_one_of_the_cutoff_age_still_counts():
    link = Link("a", 1.0, buffer="unlimited", cutoff="3 slots", coherence="10 slots")
    counts = np.zeros((100, 1), int)
    counts[9::10] = 2  # In the next slot the link holds pairs of ages 3, 2, 1 and 0.
    result = simulate.run(Switch([link], [Request(("a",))]), arrivals=counts, seed=0)
    werners = np.exp([-0.3, -0.2])
    assert result.least_fidelity[0] == pytest.approx((1 + werners[0]) / 2)
    assert result.mean_fidelity[0] == pytest.approx((1 + werners.mean()) / 2)
    assert (result.served[0], result.expired[0]) == (18, 100 - 18 - 4)


MIXED = Switch(
    [
        Link("a", 0.2, channels=2, buffer=5, lifetime="6 slots", coherence="8 slots"),
        Link("b", 0.15, buffer=2, cutoff="4 slots", lifetime="9 slots", coherence="5 slots"),
        Link("c", 0.1, channels=2, fidelity=0.9),
        Link("d", 0.3, buffer="unlimited", lifetime="20 slots", coherence="30 slots"),
    ],
    [Request(users, 0.8) for users in (("a", "b", "c"), ("a", "b"), ("c", "d"), ("a", "d"))],
    max_swaps=2,
)
RATES = [0.002, 0.03, 0.1, 0.04]


def plain_loop(slots, rng):
    """Priority on MIXED, slot by slot. Return requests served, their fidelity, and pairs lost."""
    links = list(enumerate(zip(MIXED.links, hardware_of(MIXED).storages, strict=True)))
    ages, queues, totals = [[] for _ in links], [0] * 4, np.zeros((3, 4))
    for joining in np.random.default_rng(rng.getrandbits(32)).poisson(RATES, (slots, 4)).tolist():
        for j, (link, storage) in links:
            tries = min(link.channels, (storage.buffer or 10**9) - len(ages[j]))
            ages[j] += [0 for _ in range(tries) if rng.random() < link.p]
        swaps = 0
        for i, needs in enumerate(MIXED.request_links):
            for _ in range(queues[i]):
                if swaps < 2 and all(ages[j] for j in needs):
                    swaps += 1
                    spent = [(hardware_of(MIXED).storages[j], ages[j].pop(0)) for j in needs]
                    w = np.array([s.werner * math.exp(-age / s.coherence) for s, age in spent])
                    if rng.random() < 0.8:
                        queues[i] -= 1
                        totals[:2, i] += (
                            1,
                            (((1 + w) / 2).prod() + ((1 - w) / 2).prod() + w.prod()) / 2,
                        )
        for j, (_, storage) in links:
            left = [
                a + 1 for a in ages[j] if a != storage.cutoff and rng.random() < storage.survival
            ]
            totals[2, j] += len(ages[j]) - len(left) if storage.keeps else 0
            ages[j] = left
        queues = [queue + more for queue, more in zip(queues, joining, strict=True)]
    return totals


def test_every_key_at_once_against_a_plain_loop():
    rng, slots = random.Random(0), 6000
    served, fidelity, expired = np.moveaxis([plain_loop(slots, rng) for _ in range(20)], 1, 0)
    ours = simulate.run(MIXED, RATES, policy="priority", slots=4e6, seed=0, confidence=SURE)
    for theirs, value in (
        (fidelity / served, ours.mean_fidelity),
        (expired / slots, ours.expired / 4e6),
    ):
        assert (
            abs(theirs.mean(axis=0) - value) <= 4.5 * theirs.std(axis=0, ddof=1) / 20**0.5
        ).all()
    assert (ours.arrivals == ours.served + ours.backlog).all()


@pytest.mark.parametrize("users", [2, 3])
def test_max_weight_spends_many_stored_pairs_in_one_slot(users):
    groups = [tuple(range(first, first + users)) for first in range(10)]
    switch = Switch.from_arrays([1.0] * (9 + users), groups).with_settings(buffer="unlimited")
    counts = np.zeros((60, 10), int)
    counts[-2] = 15
    assert simulate.run(switch, arrivals=counts, seed=0).served.tolist() == [15] * 10


def test_a_function_sees_the_stored_pairs_and_may_wait():
    def in_threes(queues, pairs):
        return [0] * 3 if pairs.min() == 3 else []

    result = saturated(two_links((1.0, 1.0), buffer=3), in_threes, slots=11)
    assert result.served[0] == 9


def test_a_stock_that_grows_for_ever_takes_no_memory():
    switch = two_links((0.9, 0.1), buffer="unlimited", coherence="10 slots")
    saturated(switch, "greedy", slots=100)
    tracemalloc.start()
    result = saturated(switch, "greedy", slots=2e6)
    _, most = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most < 5e6
    assert_holds(result, "throughput", [0.1], 0.03)
    assert result.mean_fidelity[0] == 0.25


def test_too_many_pairs_whose_ages_matter_are_refused(monkeypatch):
    monkeypatch.setattr(pair_store, "MAX_DATED", 1000)
    with pytest.raises(LimitError, match="Give them a buffer"):
        saturated(two_links((0.9, 0.1), buffer="unlimited", cutoff="1e9 slots"), slots=1e4)


def test_a_switch_that_keeps_nothing_delivers_fresh_pairs(paper):
    result = simulate.run(paper.with_settings(fidelity=0.925), [0.1, 0, 0.1], slots=1000, seed=0)
    expected = [(1 + 3 * 0.9**2) / 4, None, (0.95**3 + 0.05**3 + 0.9**3) / 2]
    for key in ("mean_fidelity", "least_fidelity"):
        assert result.to_dict()[key] == [pytest.approx(each) if each else None for each in expected]
    assert result.expired.tolist() == [0, 0, 0]
