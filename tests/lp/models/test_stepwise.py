"""The flow LP of swapping = "stepwise": known values, closed forms, and its two methods."""

from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise

import networks
import numpy as np
import pytest
from families import seeds
from hypothesis import assume, given, settings
from networks import chain, diamond, dumbbell, grid, mesh, numbered
from tolerance import near

import capacity
from benchmarks.networks import grid_edges
from capacity import Link, Network, Node, Request, Switch
from capacity.lp.models.registry import model_of
from capacity.lp.models.stepwise import generation

STEPWISE = {"swapping": "stepwise"}
both_methods = pytest.mark.parametrize("method", ["generate", "enumerate"])
few = settings(max_examples=settings().max_examples // 3)

WEAK_ENDS = {(0, 1): 0.01, (1, 2): 1, (2, 3): 1, (3, 4): 0.01}
WEAK_MIDDLE = {0: 0, 1: 0.9, 2: 0.1, 3: 0.9, 4: 0}
SPUR = numbered(WEAK_ENDS | {(2, 5): 1}, [(0, 4)], WEAK_MIDDLE, **STEPWISE)
WIDE_DUMBBELL = dumbbell(**STEPWISE).with_settings({"channels": 4})

# From an independent LP, to nine digits or exactly.
KNOWN = {
    "chain 2": (chain(2, **STEPWISE), 0.54),
    "chain 3": (chain(3, **STEPWISE), 0.324),
    "chain 4": (chain(4, **STEPWISE), 0.324),
    "chain 5": (chain(5, **STEPWISE), 0.243),
    "chain 6": (chain(6, **STEPWISE), 0.224307692),
    "diamond": (diamond(**STEPWISE), 0.9),
    "grid": (grid(**STEPWISE), 1.023157895),
    "grid, crossing": (grid([(0, 8), (2, 6)], **STEPWISE), 0.729),
    "grid, three users": (grid([(0, 2, 7)], **STEPWISE), 1.0206),
    "dumbbell": (dumbbell(**STEPWISE), 0.224),
    "dumbbell, channels": (WIDE_DUMBBELL, 0.896),
    "dumbbell, max_swaps": (WIDE_DUMBBELL.with_settings({"2.max_swaps": 1}), 0.4),
    "weak ends": (numbered(WEAK_ENDS, [(0, 4)], WEAK_MIDDLE, **STEPWISE), 0.008526316),
    "spur": (SPUR, 0.009),
    "mesh 5": (mesh(5), 4.116493894e-4),
}


def exact(network, **options):
    result = capacity.margin(network, **options)
    assert result.converged
    return result.scale


def trees_of(result):
    return [
        tree
        for mixture in result._bracket.mixtures
        for tree in model_of(mixture.group).flows(mixture, mixture.group.take(result.boundary))
    ]


def random_network(seed, *, restricted=True):
    """Up to 7 nodes, with parallel and dead links, limits, and p and rates over many orders."""
    rng = np.random.default_rng(seed)
    size, orders = int(rng.integers(3, 8)), rng.choice([0.5, 7])
    edges = [(int(rng.integers(k)), k) for k in range(1, size)]
    edges += [rng.choice(size, 2, replace=False).tolist() for _ in range(rng.integers(5))]
    links = [
        Link(
            f"l{j}",
            10 ** -rng.uniform(0, orders) * (j < size or rng.random() < 0.8),
            channels=int(rng.choice([1, 1, 4])),
            between=(str(u), str(v)),
        )
        for j, (u, v) in enumerate(edges)
    ]
    q = rng.choice([0, 0.05, 0.5, 0.9, 1, 1, 1, 1], size)
    nodes = [Node(str(k), q[k], max_swaps=rng.choice([None, None, 1])) for k in range(size)]
    requests = []
    for i in range(rng.integers(1, 7)):
        users = rng.choice(size, min(size, rng.choice([2, 2, 2, 3, 4])), replace=False)
        hops = rng.choice([None, None, 2, 4]) if restricted and len(users) == 2 else None
        rate = 10 ** -rng.uniform(0, orders)
        requests.append(Request(tuple(map(str, users)), rate=rate, name=f"r{i}", max_hops=hops))
    network = Network(links, requests, nodes=nodes, **STEPWISE)
    servable = [each for i, each in enumerate(requests) if not network.why_unservable(i)]
    assume(servable)
    return Network(links, servable, nodes=nodes, **STEPWISE)


@both_methods
@pytest.mark.parametrize(("network", "scale"), KNOWN.values(), ids=KNOWN)
def test_known_values(network, scale, method):
    assert exact(network, method=method) == near(scale, 5e-8)


def test_a_mesh_that_needs_the_interior_point_method():
    result = capacity.margin(mesh(7))
    assert result.converged
    assert result.scale == near(1.124392470e-4, 1e-8)


@pytest.mark.parametrize("p", [1, 1e-7])
@pytest.mark.parametrize("q", [1, 0.5, 0.01])
def test_a_chain_of_32_links_swaps_by_doubling(p, q):
    assert exact(chain(32, p, q, **STEPWISE)) == near(p * q**5, 1e-8)


@pytest.mark.parametrize("restriction", [{}, {"max_hops": 30}])
def test_the_weakest_of_30_links_is_swapped_last(restriction):
    """An end link at 1e-7 limits the chain, and only its own swap has to be paid for."""
    links = {(k, k + 1): 1e-7 if k == 0 else 1.0 for k in range(30)}
    network = numbered(links, [(0, 30)], 0.5, **STEPWISE).with_settings(restriction)
    assert exact(network) == near(0.5e-7, 1e-9)


@both_methods
def test_a_route_that_is_below_the_solvers_tolerance_does_not_spoil_the_cut(method):
    network = numbered({(0, 1): 1, (0, 2): 1e-7, (1, 2): 1e-7}, [(0, 1)], 1e-7, **STEPWISE)
    assert exact(network, method=method) == near(1, 1e-9)


@both_methods
def test_restricted_and_free_requests_share_links(method):
    """The first may use only the direct link, so the second is left the detour and the rest."""
    links = [Link(u + v, 0.6, between=(u, v)) for u, v in ("ab", "ac", "cb")]
    requests = [Request(("a", "b"), name="direct", max_hops=1), Request(("b", "a"), name="free")]
    network = Network(links, requests, q=0.5, **STEPWISE)
    assert exact(network, direction=[1, 1], method=method) == near(0.45)
    assert exact(network, direction=[5, 1], method=method) == near(0.12)
    assert exact(network, direction=[0, 1], start=[0.5, 0], method=method) == near(0.4)


def test_the_best_tree_need_not_follow_a_path():
    result = capacity.margin(SPUR)
    assert any(5 in tree.nodes and tree.nodes.count(2) == 2 for tree in trees_of(result))
    assert exact(SPUR.with_settings({"max_hops": 6})) == near(0.008526316)


@given(seeds)
def test_the_two_methods_agree(seed):
    network = random_network(seed)
    assert exact(network) == near(exact(network, method="enumerate"), 2e-8)


@few
@given(seeds)
def test_the_interior_point_method_agrees_with_the_simplex_method(seed):
    """Alone it can stall on very uneven networks. Its bounds must be true there too."""
    network = random_network(seed)
    is_even = network.rates.min() > 0.3 and network.p[network.p > 0].min() > 0.3
    expected = exact(network)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(generation.RestrictedLP, "by_simplex", lambda *_: None)
        patch.setattr(generation, "_SEED_ROUNDS", 2)
        result = capacity.margin(network, gap=1e-6)
    assert result.lower <= expected * (1 + 1e-8)
    assert result.upper >= expected
    assert result.converged or not is_even


@few
@given(seeds)
def test_a_star_equals_its_switch_with_unlimited_storage(seed):
    rng = np.random.default_rng(seed)
    p, q = 10 ** -rng.uniform(0, rng.choice([1, 7]), 4), rng.uniform(0.1, 1)
    links = [Link(f"u{j}", p[j], channels=int(rng.integers(1, 4))) for j in range(4)]
    requests = [
        Request([f"u{j}" for j in users], q, rng.uniform(0.1, 1))
        for users in [*combinations(range(4), 2), (0, 1, 2), (0, 1, 2, 3)]
        if rng.random() < 0.5 or users == (0, 1)
    ]
    switch = Switch(links, requests)
    stored = switch.with_settings({"buffer": "unlimited"})
    assert exact(networks.star(switch, **STEPWISE)) == near(exact(stored))


@few
@given(seeds)
def test_a_new_link_never_lowers_the_margin(seed):
    network = random_network(seed, restricted=False)
    rng = np.random.default_rng(seed)
    ends = tuple(rng.choice(network.node_names, 2, replace=False).tolist())
    larger = replace(network, links=(*network.links, Link("new", rng.random(), between=ends)))
    assert capacity.margin(larger).upper >= capacity.margin(network).lower


@given(seeds)
def test_the_trees_serve_the_rates_within_the_supplies(seed):
    network = random_network(seed)
    result = capacity.margin(network)
    served, pairs, swaps = np.zeros(len(network.requests)), Counter(), Counter()
    for tree in trees_of(result):
        served[tree.request] += tree.rate
        for link, taken in zip(tree.links, tree.pairs, strict=True):
            pairs[link] += taken
        for node, tries in zip(tree.order, tree.swaps, strict=True):
            swaps[node] += tries
        users = network.request_nodes[tree.request]
        if len(users) == 2:
            assert (tree.nodes[0], tree.nodes[-1]) == users
            hops = [set(network.link_ends[link]) for link in tree.links]
            assert hops == list(map(set, pairwise(tree.nodes)))
            assert sorted(tree.order) == sorted(tree.nodes[1:-1])
            assert len(hops) <= (network.requests[tree.request].max_hops or len(hops))
    assert served == near(result.boundary, 1e-12)
    shares = [pairs[link] / network.supplies[link].mean for link in pairs]
    shares += [swaps[node] / network.node_max_swaps[node] for node in swaps]
    assert max(shares) == near(1, 1e-7)


@few
@given(seeds)
def test_every_goal_is_reached(seed):
    """Throughput and the first level of max-min are checked by rays, and fairness by pricing."""
    network = random_network(seed)
    ones = np.ones(len(network.requests))
    found = {
        goal: capacity.allocate(network, goal) for goal in ("throughput", "max-min", "proportional")
    }
    for allocation in found.values():
        assert allocation.converged
        assert exact(network, direction=allocation.rates, method="enumerate") == near(1, 1e-6)
        assert allocation.total <= found["throughput"].total * (1 + 1e-6)
    level = exact(network, direction=ones, method="enumerate")
    assert found["max-min"].rates.min() == near(level, 1e-6)
    fair = found["proportional"].rates
    best = capacity.allocate(network, "throughput", weights=1 / fair).rates
    assert (best / fair).sum() == near(len(fair), 1e-4)


def test_the_region_and_the_projection_of_a_dumbbell():
    """With equal ends, the middle link is the limit, and each request takes 1/q² of its pairs."""
    network = dumbbell(**STEPWISE).with_settings({"p": 0.9, "2-3.p": 0.3})
    most = 0.3 * 0.8**2
    vertices = capacity.region(network).vertices
    assert sorted(vertices.sum(axis=1)) == near([0, most, most])
    assert capacity.project(network, [0.3, 0.2]).rates == near(most / 2 + np.array([0.05, -0.05]))
    floor = capacity.allocate(network, "throughput", weights=[2, 1], minimum=[0, 0.05])
    assert floor.rates == near([most - 0.05, 0.05])


@pytest.mark.parametrize("scale", [1, 1e-7])
def test_slopes_are_those_of_the_closed_form(scale):
    """The margin is p·q₂·q₃/2, with p that of the middle link."""
    network = dumbbell(**STEPWISE).with_settings({"p": 0.9, "2-3.p": 0.3 * scale})
    result = capacity.sensitivity(network)
    assert result.p == near([0, 0, 0.32, 0, 0], 1e-6)
    assert result.q == near(np.array([0, 0, 0.12, 0.12, 0, 0]) * scale, 1e-6)


def test_a_time_limit_leaves_true_bounds():
    result = capacity.margin(mesh(10), time_limit=0.05)
    assert result.timed_out
    assert 0 < result.lower < 2.901793e-5 < result.upper


def test_enumeration_refuses_a_large_network():
    with pytest.raises(capacity.LimitError, match="variables; the limit is"):
        capacity.margin(mesh(14, [(0, 195)]), method="enumerate")


@both_methods
def test_listed_routes_may_fuse_at_a_user_or_elsewhere(method):
    """At user 0 it takes links 0-1 and 0-2, and at node 3 a link to each user."""
    links = {(0, 1): 0.5, (0, 2): 0.5, (0, 3): 0.2, (1, 3): 0.2, (2, 3): 0.2}
    network = numbered(links, [(0, 1, 2)], {0: 0.8, 3: 0.5}, **STEPWISE)
    noisy = network.with_settings(fidelity=0.99, min_fidelity=0.9)
    assert exact(noisy, method=method) == near(0.5 * 0.8 + 0.2 * 0.5)


def test_the_simplex_method_takes_over_where_links_and_rates_span_seven_orders():
    rng = np.random.default_rng(0)
    links = {edge: 10 ** -rng.uniform(0, 7) for edge in grid_edges(6)}
    network = numbered(links, combinations(range(36), 2), **STEPWISE)
    assert capacity.margin(network, 10 ** -rng.uniform(0, 7, 630)).converged


def test_a_request_outside_the_bottleneck_takes_no_detour():
    links = dict.fromkeys(grid_edges(3), 1.0) | {(8, 9): 0.01}
    trees = trees_of(capacity.margin(numbered(links, [(8, 9), (0, 2)], **STEPWISE)))
    assert [tree.nodes for tree in trees] == [(8, 9), (0, 1, 2)]


def test_the_fairest_rates_of_many_requests_are_found_on_the_flow_lp():
    """At the optimum λ, no servable rates μ have a mean of μ/λ above 1."""
    network = mesh(4)
    fair = capacity.allocate(network, time_limit=20)
    assert fair.converged
    assert exact(network, direction=fair.rates, method="enumerate") == near(1)
    best = capacity.allocate(network, "throughput", weights=1 / fair.rates).rates
    assert (best / fair.rates).mean() == near(1, 1e-4)
