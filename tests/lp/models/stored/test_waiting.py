"""Policies with one waiting pair: their closed form, their search, their proofs and their runs."""

import json
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from queueing import assert_holds, saturated
from tolerance import near

import capacity
from benchmarks.switches import slope
from capacity import Link, Request, Switch
from capacity.certificates.checks import FlawError
from capacity.certificates.stored_waiting import WaitingPolicy
from capacity.lp.models.stored import searches, subproblems, waiting
from capacity.lp.models.stored.waiting import WaitingPolicies, can_wait_for
from capacity.model import StoredPlan, WaitingTable


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(subproblems, "EXACT_WORK", 0)
    monkeypatch.setattr(subproblems, "_FINEST_WORK", 1)
    monkeypatch.setattr(waiting, "_STAGES", (10, 20))
    monkeypatch.setattr(searches, "_VISITS", 1)
    monkeypatch.setattr("capacity.lp.models.stored.teams._SIZES", (3,))


def family_of(switch):
    types = [i for i in range(len(switch.requests)) if can_wait_for(switch, i)]
    return WaitingPolicies(switch, types)


def motley(p):
    """Every way to keep pairs or not, with channels, purification and twin types."""
    links = [
        Link("a", p, cutoff=f"{round(2 / p)} slots"),
        Link("b", p / 2, channels=3, buffer=2, lifetime=f"{3 / p} slots"),
        Link("c", p),
        Link("d", p / 3, buffer=2),
        Link("e", 0.5, channels=2, fidelity=0.9, rounds=1, cutoff="1 slot", lifetime="2 slots"),
    ]
    types = ["ab", "ab", "ac", "bc", "cd", "ad", "de"]
    requests = [Request(list(users), 0.9, p / 50, name=f"t{i}") for i, users in enumerate(types)]
    return Switch(links, requests, purification=capacity.Purification("dejmps", 0.85))


def test_a_memory_that_waits_for_a_photon_meets_the_renewal_formula():
    p, cutoff = 1e-6, 10**6
    links = [Link("memory", p, cutoff=f"{cutoff} slots"), Link("photon", p)]
    switch = Switch(links, [Request(["memory", "photon"], rate=1e-7)])
    met = 1 - (1 - p) ** cutoff
    margin = met / (1 / p + met / p) / 1e-7
    assert margin == pytest.approx(3.87300, abs=5e-6)
    assert family_of(switch).best(np.ones(1)).swaps / 1e-7 == pytest.approx([margin], rel=1e-8)
    # The formula leaves out two pairs made in one slot, which adds a share of about p.
    assert capacity.margin(switch, gap=0.2).lower == pytest.approx(margin, rel=2 * p)


def test_a_server_with_49_clients():
    p = 10 ** -np.append(2.01, 3.01 + 0.02 * np.arange(1, 50))
    switch = Switch.from_arrays(p, [(0, j) for j in range(1, 50)], 1, [1e-5] * 49)
    found = capacity.margin(switch.with_settings(buffer=1), gap=10.24 / 9.81 - 1)
    assert 9.81 <= found.lower <= found.upper <= p[-1] / 1e-5 * (1 + 1e-9)


def test_fifty_users_with_short_storage_come_near_the_weakest_links_supply():
    found = capacity.margin(slope(50, 1e-3, "cutoff", 0.1, 1, "all"), gap=0.05)
    assert 0.99 * 0.2431 <= found.lower <= found.upper <= 0.25 * 50 / 49 * (1 + 1e-9)


@pytest.mark.parametrize("p", [1e-7, 1e-3, 0.3, 1.0])
def test_the_verifier_credits_what_the_solver_claims_and_no_more(p, monkeypatch):
    monkeypatch.setattr(waiting, "_STAGES", (30,))
    switch, rng = motley(p), np.random.default_rng(1)
    family = family_of(switch)
    ((_, mean_of_rounds),) = family.toward(rng.uniform(0.1, 1, 7))
    for policy in (mean_of_rounds, family.best(rng.uniform(0.1, 1, 7))):
        credited = WaitingPolicy(policy.entry(), switch).swap_rates()
        credited = np.array([float(credited.get(i, 0)) for i in range(7)])
        assert policy.swaps.any()
        assert (policy.swaps <= credited).all()
        assert policy.swaps == pytest.approx(credited, rel=1e-8, abs=0)


def test_the_best_policy_beats_every_other_of_a_small_switch():
    """Each link holds or not, and takes either or both of its partners, the better first."""
    links = [Link(k, p, lifetime="30 slots") for k, p in zip("abc", (0.2, 0.05, 0.1), strict=True)]
    switch = Switch(links, [Request(list(users)) for users in combinations("abc", 2)])
    rewards = np.array([1.0, 0.15, 0.4])
    family = family_of(switch)
    best = family.best(rewards)
    gains = []
    for coins in np.ndindex((2,) * 9):
        other = waiting.WaitingPolicy(family, best.order, *np.split(np.array(coins, float), [3]))
        gains.append(rewards @ other.swaps)
    assert rewards @ best.swaps == near(max(gains))


def test_the_search_copes_with_links_and_rates_that_are_orders_of_magnitude_apart(monkeypatch):
    monkeypatch.setattr(waiting, "_STAGES", waiting._STAGES[:14])
    rng, pairs = np.random.default_rng(0), list(combinations(range(9), 2))
    p, rates = 10 ** rng.uniform(-6, -2, 9), 10 ** rng.uniform(-12, -7, len(pairs))
    switch = Switch.from_arrays(p, pairs, 1, rates).with_settings(lifetime="100000 slots")
    stages = list(family_of(switch).toward(rates))
    swaps = np.average([policy.swaps for _, policy in stages], 0, [n for n, _ in stages])
    assert (swaps / rates).min() >= 0.6 * capacity.margin(switch, gap=0.01).upper


def test_the_gradient_of_two_links_that_never_expire():
    # A cycle lasts 1/u + 1/v slots if only the first link, of chance u, can hold.
    u, v = 0.01, 0.03
    switch = Switch([Link("a", u, buffer=1), Link("b", v)], [Request(["a", "b"])])
    gradient = family_of(switch).best(np.ones(1)).gain_gradient(np.ones(1))
    assert gradient == pytest.approx([(v / (u + v)) ** 2, (u / (u + v)) ** 2], rel=1e-6)


@pytest.mark.parametrize(
    ("holders", "flaw"),
    [
        ([[0, 1.5, [0], [1]]], "outside 0 to 1"),
        ([[0, 1, [0], [-0.5]]], "outside 0 to 1"),
        ([[0, 1, [3], [1]]], "not of its link"),
        ([[0, 1, [0, 2, 1], [1, 1, 1]]], "two places"),
        ([[0, 1, [0], [1]], [1, 1, [0], [1]], [0, 1, [0], [1]]], "two places"),
        ([[3, 1, [], []]], "for ever"),
    ],
)
def test_a_policy_that_cannot_be_run_is_refused(holders, flaw):
    with pytest.raises(FlawError, match=flaw):
        WaitingPolicy({"kind": "waiting", "holders": holders}, motley(0.1)).swap_rates()


def seeded(seed):
    """A ring, a hub or every pair, of links that keep pairs in different ways."""
    rng = np.random.default_rng(seed)
    p = [0.9, 1e-6, 0.02][seed // 2]
    storages = [
        {"lifetime": f"{rng.uniform(0.5, 5) / p} slots"},
        {"buffer": 2, "channels": 2, "lifetime": f"{1 / p} slots"},
        {"buffer": 1},
        [{}, {"buffer": "unlimited"}, {"cutoff": "3 slots"}][seed // 2 - 1],
    ]
    links = [Link(f"u{j}", p * rng.uniform(0.3, 1), **keys) for j, keys in enumerate(storages)]
    ring, hub = [(0, 1), (1, 2), (2, 3), (0, 3)], [(0, 1), (0, 2), (0, 3), (0, 1), (0, 1, 2), (1,)]
    types = [ring, hub, list(combinations(range(4), 2))][seed % 3]
    requests = [
        Request([f"u{j}" for j in users], 0.8, p * 10 ** rng.uniform(-3, -1), name=f"t{i}")
        for i, users in enumerate(types)
    ]
    return Switch(links, requests, max_swaps=1 if seed == 1 else None)


@pytest.mark.parametrize("seed", range(6))
def test_no_bound_crosses_the_exact_margin(seed, request, tmp_path):
    switch = seeded(seed)
    exact = capacity.margin(switch, gap=1e-5)
    assert exact.converged
    request.getfixturevalue("as_if_large")
    found = capacity.margin(switch, gap=0.3)
    assert exact.lower / 2 <= found.lower <= exact.upper
    assert found.upper >= exact.lower
    capacity.save_certificate(found, tmp_path / "proof.json")
    assert capacity.verify(tmp_path / "proof.json").valid


def test_a_mixture_is_certified_in_format_3_and_exported_as_one_table(as_if_large, tmp_path):
    found = capacity.margin(slope(8, 0.02, "cutoff", 0.3, 2, "all"), gap=0.3)
    capacity.save_certificate(found, tmp_path / "proof.json")
    assert json.loads((tmp_path / "proof.json").read_text())["format"] == 3
    assert capacity.verify(tmp_path / "proof.json").valid
    tables = [table for phase in found.schedule.tables()[0].phases for table in phase]
    assert sum(isinstance(table, WaitingTable) for table in tables) == 1


def test_a_simulated_mixture_serves_the_rates_computed_for_it(monkeypatch):
    """Its policies' cycles differ in length, so the draws are not in the ratio of the shares."""
    monkeypatch.setattr(waiting, "_STAGES", (30,))
    switch = motley(0.1)
    family = family_of(switch)
    ((_, spread),) = family.toward(np.ones(7))
    mixture = [(0.7, spread), (0.3, family.best(np.eye(7)[5]))]
    swaps = sum(share * policy.swaps for share, policy in mixture)
    phases = ((waiting.waiting_table(mixture),),)
    plan = StoredPlan(family.links, family.requests, phases, np.ones(1), 1, (), swaps)
    result = saturated(switch, SimpleNamespace(tables=lambda: (plan,)), slots=2 * 10**6)
    assert_holds(result, "throughput", 0.9 * swaps, 0.08)


def test_teams_are_sized_for_the_whole_load_and_not_for_what_cannot_wait(as_if_large, monkeypatch):
    """One team of all four links is exact, though three are enough for the request of three."""
    monkeypatch.setattr("capacity.lp.models.stored.teams._SIZES", (3, 4))
    types = [(0, 1), (1, 2), (2, 3), (0, 3), (0, 1, 2)]
    switch = Switch.from_arrays([0.1] * 4, types, 1, [0.01] * 5).with_settings(lifetime="20 slots")
    exact = capacity.margin(switch, method="enumerate").scale
    assert capacity.margin(switch).lower == pytest.approx(exact, rel=1e-3)
