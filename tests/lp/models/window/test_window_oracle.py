"""The window's policies and cuts on switches small enough for the plainest methods."""

from functools import reduce

import brute_force
import numpy as np
import pytest
from families import random_switch, seeds, symmetric
from hypothesis import given, settings
from tolerance import near

from capacity import LimitError, Link, Purification, Request, Switch
from capacity.lp.bounds import PolicyMixture
from capacity.lp.groups import group_of
from capacity.lp.methods import servable
from capacity.lp.models.window.bundles import parts_of
from capacity.lp.models.window.counting_cuts import counting_cut
from capacity.lp.models.window.hubs import hub_cut
from capacity.lp.models.window.oracle import WindowOracle
from capacity.lp.models.window.relaxations import SingleClassWitness, tabulated_witnesses

some = settings(max_examples=settings().max_examples // 2)


def small(seed, width):
    """An oracle, random weights that make all its types matter, and the true h."""
    switch = random_switch(seed, hardware=seed % 4, tiny=seed % 3 == 0, most_links=5, most_types=5)
    group = group_of(switch, servable(switch))
    pairs = sum(group.shape) - len(group.shape)
    oracle = WindowOracle(group, width or pairs)
    weights = (
        np.random.default_rng(seed).uniform(0.1, 1, len(group.requests)) / oracle.single_class.rates
    )
    return oracle, weights, lambda weights: brute_force.support(switch, group.spread(weights))


def whole(switch, width):
    return WindowOracle(group_of(switch, range(len(switch.requests))), width)


@some
@given(seed=seeds)
def test_every_width_serves_what_its_table_does_and_no_more_than_can_be(seed):
    for width in (1, 2, 3):
        oracle, weights, h = small(seed, width)
        group, policy = oracle.group, oracle.price(weights).policy
        tried, states, matchings, shares, _ = policy.decisions(group)
        assert (matchings @ group.needs <= states).all()
        assert matchings.sum(axis=1).max() <= (group.switch.max_swaps or np.inf)
        assert tried.sum() <= (group.switch.memories or np.inf)
        chances = np.prod([p[n] for p, n in zip(group.given(tried), states.T, strict=True)], axis=0)
        assert policy.service == near(group.q * ((chances * shares) @ matchings), 1e-11)
    assert weights @ policy.service <= h(weights) * (1 + 1e-13)


@some
@given(seed=seeds)
def test_a_window_as_wide_as_the_switch_is_exact_from_both_sides(seed):
    oracle, weights, h = small(seed, None)
    witnesses = tabulated_witnesses(oracle.bundled, weights, 1e8)
    bound = min(each.bound(weights, oracle.bundled.distributions) for each in witnesses)
    assert weights @ oracle.price(weights).policy.service == near(h(weights), 1e-11)
    assert bound == near(h(weights), 1e-11)


@some
@given(seed=seeds)
def test_no_witness_allows_less_than_can_be(seed):
    oracle, weights, h = small(seed, 1)
    bundled, rng = oracle.bundled, np.random.default_rng(seed)
    narrow = [
        each for work in (30, 100, 300) for each in tabulated_witnesses(bundled, weights, work)
    ]
    least = min(
        each.bound(weights, bundled.distributions)
        for each in [SingleClassWitness(bundled), *narrow]
    )
    assert least >= h(weights) * (1 - 1e-13)
    chosen = rng.permutation(len(weights)) <= rng.integers(len(weights))
    cuts = [oracle.cut_along(0 * weights, 1 / weights), counting_cut(bundled, chosen)]
    if oracle.group.memories:
        cuts.append(hub_cut(bundled, 1 / weights))
    for cut in cuts:
        assert cut.bound >= h(cut.weights) * (1 - 1e-13)


@some
@given(seed=seeds)
def test_the_vectorised_kernels_serve_what_the_moves_in_a_certificate_do(seed):
    rng = np.random.default_rng(seed)
    switch = symmetric(int(rng.integers(3, 20)), 10 ** rng.uniform(-3, 0))
    switch = switch.with_settings(channels=1 + seed % 3)
    oracle = whole(switch, 2)
    ties = rng.integers(0, 3, len(switch.requests))
    policy = oracle.price(ties + seed % 2 * rng.random(len(ties))).policy
    assert policy.window.is_vectorised
    assert policy.service == near(
        policy.window.solve(policy.window.visits(policy.order), policy.gains)[0], 1e-11
    )


def test_a_policys_rates_match_a_simulation_of_it():
    """Each slot is played from the moves alone, with the window as a sorted list."""
    p, types = np.linspace(0.2, 0.9, 30), [(j, (j + k) % 30) for j in range(30) for k in (1, 7)]
    types += [(j, j + 1, j + 2) for j in range(0, 27, 3)]
    oracle = whole(Switch.from_arrays(p, types, max_swaps=6), 2)
    rng, slots = np.random.default_rng(1), 4000
    policy = oracle.price(rng.random(len(types)) * [len(users) for users in types]).policy
    visits = policy.window.visits(policy.order)
    moves, swaps = policy.window.solve(visits, policy.gains)[1].tolist(), np.zeros(len(types))
    labelled = {tuple(sorted(visits.labels[list(users)])): i for i, users in enumerate(types)}
    for live in (rng.random((slots, 30)) < p)[:, policy.order].tolist():
        held, left, start = [0, 0], 6, 0
        for step, comes in enumerate([*live, True], 1):
            label, count = step % 31, (min(step, 30) + 1) * (min(step, 30) + 2) // 2
            if comes and left:
                code = moves[start + (left - 1) * count + held[0] + held[1] * (held[1] + 1) // 2]
                places = [(n, code >> place & 1) for place, n in enumerate([*held, label])]
                if code >> 3:
                    swaps[labelled[tuple(sorted(n for n, out in places if out and n))]] += 1
                    left -= 1
                held = sorted(0 if out else n for n, out in places)[1:]
            start += 6 * count
    assert swaps.sum() > 4 * slots
    assert (abs(swaps / slots - policy.service) <= 4 * np.sqrt(policy.service / slots)).all()


def test_links_that_are_always_used_together_merge():
    types = [(*range(20), 40), (*range(20, 40), 40)]
    oracle = whole(Switch.from_arrays([0.9] * 41, types), None)
    assert sorted(map(len, oracle.bundled.bundles)) == [1, 20, 20]
    served = oracle.price(np.ones(2)).policy.service.sum()
    assert served == near(0.9 * (1 - (1 - 0.9**20) ** 2), 1e-12)


@pytest.mark.parametrize("channels", [12, 40, 100, 400])
@pytest.mark.parametrize("p", [0.3, 1.0])
def test_a_purified_link_splits_into_parts_that_it_can_supply(channels, p):
    links = [Link(name, p, channels=channels, fidelity=0.9) for name in "ab"]
    switch = Switch(links, [Request(["a", "b"])], purification=Purification("dejmps", 0.85))
    supply, parts = switch.supplies[0], parts_of(switch, 0)
    total = reduce(np.convolve, parts.chances)
    assert max(map(len, parts.chances)) == 2
    assert (np.cumsum(total)[: supply.most + 1] >= np.cumsum(supply.distribution) - 1e-13).all()
    assert total @ np.arange(len(total)) == near(supply.mean, 1e-7)


def test_a_distribution_of_pairs_splits_only_if_it_has_factors():
    def parts(pairs):
        return parts_of(Switch([Link("a", pairs=pairs)], [Request(["a"])]), 0)

    factors = parts(np.array([1, 6, 15, 20, 15, 6, 1]) / 64).chances
    assert sum(each @ np.arange(len(each)) for each in factors) == near(3, 1e-6)
    assert len(factors) >= 3
    assert parts([0.5, 0, 0, 0, 0, 0, 0.5]).how == "whole"


def test_a_policy_that_draws_its_parts_is_not_written_as_a_table():
    purified = {"purification.protocol": "dejmps", "purification.target": 0.85}
    oracle = whole(symmetric(3, 0.9).with_settings(purified, channels=12, fidelity=0.9), 1)
    with pytest.raises(LimitError, match="certificate"):
        oracle.price(np.ones(3)).policy.decisions(oracle.group)


def test_the_slopes_of_a_large_star_are_those_of_its_closed_form():
    p = np.linspace(0.01, 0.05, 40)
    oracle = whole(Switch.from_arrays([0.8, *p], [(0, j + 1) for j in range(40)]), None)
    policy, cut = oracle.price(np.ones(40))
    mixture, none = PolicyMixture(oracle.group, (policy,), np.ones(1)), np.prod(1 - p)
    expected = np.append(1 - none, 0.8 * none / (1 - p))
    assert oracle.slopes(cut.weights, mixture) == near(expected, 1e-6)
    assert oracle.slopes_of(cut, mixture) == near(expected, 1e-6)
