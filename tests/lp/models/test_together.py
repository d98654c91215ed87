"""Networks with swapping = "together": known values, and what must hold of any."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from brute_force.networks import NetworkModel
from families import random_switch, seeds, stored_switch
from hypothesis import assume, given, settings
from networks import chain, diamond, dumbbell, grid, mesh, numbered, star
from tolerance import near

import capacity
from benchmarks.soak.networks import small_network
from capacity import InputError, LimitError, Link, Network, Request
from capacity.lp.models.together import search

both_methods = pytest.mark.parametrize("method", ["generate", "enumerate"])
few = settings(max_examples=settings().max_examples // 4)

BRIDGE = {(0, 1): 0.9, (0, 2): 0.6, (1, 2): 0.7, (1, 3): 0.5, (2, 3): 0.8}
FIVE_NODES = {(0, 1): 0.5679, (0, 2): 0.5179, (0, 3): 0.4723, (0, 4): 0.2479}
FIVE_NODES |= {(1, 2): 0.7839, (1, 4): 0.5423, (3, 4): 0.4308}

# The chains are closed forms. The next five were printed by the code of Vardoyan et al.
# (gvardoyan/QuantumNetworkCapacity), and the last two by an independent LP.
KNOWN = {f"chain {n}": (chain(n), 0.9**n * 0.6 ** (n - 1)) for n in range(2, 7)} | {
    "channels": (chain(3, 0.6, 0.9).with_settings(channels=2), 0.5178816),
    "diamond": (diamond(), 0.45),
    "bridge": (numbered(BRIDGE, [(0, 3)], {1: 0.9, 2: 0.8}), 0.8646),
    "five nodes": (numbered(FIVE_NODES, [(0, 4)], {1: 0.5, 2: 0.27, 3: 0.64}), 0.544947796),
    "grid": (grid(), 0.377971660),
    "grid, crossing": (grid([(0, 8), (2, 6)]), 0.267709718),
    "dumbbell": (dumbbell(), 0.2018688),
}


def exact(network, *arguments, **options):
    result = capacity.margin(network, *arguments, **options)
    assert result.converged
    return result.scale


def random_network(seed):
    """Up to five nodes, with two requests and no route left out."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 6))
    edges = {(int(rng.integers(k)), k) for k in range(1, size)}
    edges |= {tuple(sorted(rng.choice(size, 2, False).tolist())) for _ in range(2)}
    links = {edge: rng.uniform(0.1, 1) * 1e-5 ** (seed % 3 == 0) for edge in sorted(edges)}
    requests = [rng.choice(size, 2, False).tolist() for _ in range(2)]
    network = numbered(links, requests, dict(enumerate(rng.uniform(0.3, 1, size))), max_routes=99)
    return network.with_settings([{}, {"0-1.channels": 2}, {"max_swaps": 1}][rng.integers(3)])


@both_methods
@pytest.mark.parametrize(("network", "scale"), KNOWN.values(), ids=KNOWN)
def test_known_values(network, scale, method):
    assert exact(network, method=method) == near(scale, 3e-9)


def test_window_policies_bound_a_known_value():
    found = capacity.margin(grid([(0, 8), (2, 6)]), method="window", gap=0.2)
    assert found.lower <= 0.267709718 <= found.upper <= 1.2 * found.lower


@few
@given(seed=seeds, stored=seeds.map(lambda n: n % 2))
def test_a_star_equals_its_switch(seed, stored):
    """Both families have channels, purification, max_swaps and requests for three users."""
    switch = stored_switch(seed) if stored else random_switch(seed, hardware=True)
    requests = [replace(each, q=0.8) for each in switch.requests if len(each.users) > 1]
    assume(requests)
    switch = replace(switch, requests=requests, memories=None)
    assert exact(star(switch)) == near(exact(switch), 1e-7)


def test_a_large_star_is_solved_as_its_switch_is():
    """Every pair of 30 equal links: a slot with n pairs makes ⌊n/2⌋ swaps."""
    links = [Link(f"to {k}", 0.5, between=("hub", str(k))) for k in range(30)]
    requests = [Request((str(j), str(k)), rate=1) for k in range(30) for j in range(k)]
    found = capacity.margin(Network(links, requests, q=0.8), gap=1e-3)
    assert (found.lower, found.upper) == near([0.8 * (7.5 - 0.25) / 435] * 2, 1e-3)


@few
@given(seed=seeds)
def test_the_two_methods_agree_with_the_brute_force(seed):
    document = small_network("together", seed)
    assume("min_fidelity" not in document)
    network, model = capacity.loads(json.dumps(document)), NetworkModel(document)
    direction = [model.support(unit) for unit in np.eye(len(network.requests))]
    assume(any(direction))
    for method in ("generate", "enumerate"):
        assert exact(network, direction, method=method) == near(model.margin(direction), 1e-6)


@few
@given(seed=seeds)
def test_together_never_exceeds_stepwise(seed):
    network = random_network(seed)
    assert exact(network) <= exact(network.with_settings(swapping="stepwise")) * (1 + 1e-8)


@few
@given(seed=seeds)
def test_a_new_link_never_lowers_the_margin(seed):
    network = random_network(seed)
    ends = np.random.default_rng(seed).choice(network.node_names, 2, False).tolist()
    larger = replace(network, links=(*network.links, Link("new", 0.3, between=tuple(ends))))
    assert larger.all_routes
    assert exact(larger) >= exact(network) * (1 - 1e-8)


def test_every_question_about_a_dumbbell():
    """Its region is λ₁ ≤ a, λ₂ ≤ b and λ₁ + λ₂ ≤ both, where the two share the middle link."""
    network, middle = dumbbell(), 0.7 * 0.8**2
    a, b, both = middle * 0.81, middle * 0.48, middle * (1 - 0.19 * 0.52)
    corners = sorted(map(tuple, capacity.region(network).vertices))
    assert np.array(corners) == pytest.approx(
        np.array([(0, 0), (0, b), (both - b, b), (a, 0), (a, both - a)]), abs=1e-9
    )
    assert exact(network, [0, 1], start=[0.3, 0]) == near(both - 0.3)
    assert capacity.Solver(network).check([0.2, 0.2]).feasible
    assert capacity.check(network, [0.1, 0.22]).feasible is False
    assert capacity.project(network, [0.4, 0.4]).rates == near([both / 2] * 2, 1e-6)
    for goal in ("max-min", "proportional"):
        assert capacity.allocate(network, goal).rates == near([both / 2] * 2, 1e-5)
    assert capacity.allocate(network, "throughput", weights=[2, 1]).rates == near([a, both - a])
    lighter = network.with_settings(load=0.1)
    assert capacity.threshold(lighter, "2-3.p").value == near(0.7 * 0.2 / both, 1e-6)


def test_the_routes_of_a_diamond_have_a_table_each_and_share_the_request():
    found = capacity.margin(diamond().with_settings({"0-1.p": 0.25}))
    assert sorted(table.links for table in found.schedule.tables()) == [(0, 2), (1, 3)]
    rates = sorted(route["rate"] for route in found.to_dict()["routes"])
    assert rates == near([0.25 * 0.5 * 0.9, 0.5 * 0.5 * 0.9])
    assert pickle.loads(pickle.dumps(found)).schedule.rates == near(found.schedule.rates)


def test_one_request_across_a_large_grid_is_exact_and_agrees_with_sampling():
    """Every route starts by one of two links, so the best matching is found by trying pairs."""
    network = grid([(0, 24)], size=5)
    up = np.random.default_rng(0).random((200_000, len(network.links))) < 0.6
    routes = [(set(route.links), up[:, route.links].all(axis=1)) for route in network.routes]
    one = np.any([is_up for _, is_up in routes], axis=0)
    two = np.any([0 * one] + [a & b for r, a in routes for s, b in routes if not r & s], axis=0)
    assert exact(network) == near(0.9**7 * (one.mean() + two.mean()), 0.02)


def test_long_routes_of_rare_links_are_bounded_closely():
    found = capacity.margin(mesh(5, [(0, 24), (4, 20), (2, 22)], "together"), gap=0.02)
    assert found.converged


@pytest.mark.parametrize("has_master", [True, False])
def test_unlimited_storage_is_a_flow_problem(has_master, monkeypatch):
    """The two shortest routes each carry all that their links make."""
    monkeypatch.setattr(search, "_MASTER_REQUESTS", 9 * has_master)
    assert exact(grid().with_settings(buffer="unlimited")) == near(2 * 0.6 * 0.9**3)


def test_too_many_requests_for_a_master_still_get_true_bounds(monkeypatch):
    monkeypatch.setattr(search, "_MASTER_REQUESTS", 1)
    network = numbered(BRIDGE, [(0, 3), (1, 2)], 0.9)
    found, truth = capacity.margin(network, method="window", gap=0.1), exact(network)
    assert truth / 2 < found.lower <= truth <= found.upper < 2 * truth


def test_a_method_that_cannot_reach_a_network_names_the_remedy():
    with pytest.raises(LimitError, match='"generate" reaches much further'):
        capacity.margin(grid([(0, 24), (4, 20)], size=5), method="enumerate")
    with pytest.raises(InputError, match=r'keep pairs between slots.*Use "auto"'):
        capacity.margin(diamond().with_settings(buffer=2), method="window")


def test_a_parallel_link_that_is_too_noisy_does_not_hide_a_good_one():
    links = [
        Link("noisy", 0.9, fidelity=0.7, between=("a", "b")),
        Link("good", 0.5, between=("a", "b")),
    ]
    requests = [Request(("a", "b"), rate=1, routes=[["a", "b"]])]
    assert exact(Network(links, requests, max_routes=1, min_fidelity=0.9)) == near(0.5)


def test_a_detour_too_rare_for_the_arithmetic_is_left_out():
    links = {(k, k + 1): 1e-7 for k in range(30)} | {(0, 30): 1e-7}
    found = capacity.margin(numbered(links, [(0, 30)], 0.5))
    assert (found.scale, found.all_routes) == (near(1e-7), False)
