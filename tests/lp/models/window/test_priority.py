"""Policies that give priority to a list of types, for types that are too large for a window."""

import brute_force
import numpy as np
from families import random_switch, seeds
from hypothesis import given, settings
from tolerance import near

import capacity
from capacity.lp.groups import group_of
from capacity.lp.methods import servable
from capacity.lp.models.window.bundles import BundledGroup
from capacity.lp.models.window.policies import WindowSingleClass
from capacity.lp.models.window.priority import greedy_priority


def policy_of(switch, weights):
    group = group_of(switch, servable(switch))
    bundled = BundledGroup(group)
    return group, greedy_priority(bundled, WindowSingleClass(bundled).rates, group.take(weights))


def test_the_second_of_two_types_is_served_when_the_first_is_down():
    switch = capacity.Switch.from_arrays([0.5, 0.3, 0.8], [(0, 1), (1, 2)])
    _, policy = policy_of(switch, np.array([9.0, 1.0]))
    assert policy.service == near([0.5 * 0.3, 0.3 * 0.8 * 0.5], 1e-12)


@settings(max_examples=settings().max_examples // 3)
@given(seed=seeds)
def test_its_decisions_fit_each_state_and_serve_what_it_claims(seed):
    switch = random_switch(seed, hardware=seed % 2, tiny=seed % 3 == 0, most_links=5)
    switch = switch.with_settings(memories=None, max_swaps=None)
    weights = np.random.default_rng(seed).uniform(0.1, 1, len(switch.requests))
    group, policy = policy_of(switch, weights)
    table = policy.decisions(group)
    assert (table.matchings @ group.needs <= table.states).all()
    row_of = {tuple(state): row for row, state in enumerate(table.states.tolist())}
    swaps = sum(
        chance * table.matchings[row_of[tuple(state[j] for j in group.links)]]
        for state, chance in brute_force.states(switch, group.links)
    )
    assert (policy.service <= group.q * swaps * (1 + 1e-12)).all()


def test_large_types_on_rare_links_are_served_as_if_alone_and_certified(tmp_path):
    rng = np.random.default_rng(0)
    users = [rng.choice(40, 8, replace=False).tolist() for _ in range(30)]
    switch = capacity.Switch.from_arrays([1e-3] * 40, users, rates=[1e-24] * 30)
    found = capacity.margin(switch, gap=1e-4)
    assert (found.lower, found.upper) == near((1, 1), 1e-4)
    capacity.save_certificate(found, tmp_path / "proof.json")
    assert '"priority"' in (tmp_path / "proof.json").read_text()
    assert capacity.verify(tmp_path / "proof.json").reason is None
