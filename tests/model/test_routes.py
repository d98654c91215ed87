"""A network's routes and their fidelity, against lists of all paths and density matrices."""

import math
from dataclasses import replace
from functools import reduce
from itertools import combinations

import networkx
import numpy as np
import pytest
from networks import chain, diamond, dumbbell, grid, mesh, numbered, star
from tolerance import near

import capacity
from capacity import InputError, LimitError, Link, Network, Node, Request
from capacity.lp.groups import split
from capacity.model import hardware_of
from capacity.model.network.layout import node_positions

PAULIS = [np.eye(2), np.array([[0, 1], [1, 0]]), np.array([[0, -1], [1, 0]]), np.diag([1, -1])]
BELL = np.array([1, 0, 0, 1]) / math.sqrt(2)


def noisy_pair(werner, phase):
    state = werner * np.outer(BELL, BELL) + (1 - werner) * np.eye(4) / 4
    flip = np.kron(PAULIS[3], PAULIS[0])
    return (1 + phase) / 2 * state + (1 - phase) / 2 * flip @ state @ flip


def swapped(left, right, swap_fidelity):
    """Measure the two middle qubits in the Bell basis, correct the last, and depolarise."""
    state = np.zeros((4, 4))
    for pauli in PAULIS:
        outcome = np.kron(PAULIS[0], pauli) @ BELL
        step = reduce(np.kron, [PAULIS[0], outcome[None], pauli])
        state += step @ np.kron(left, right) @ step.T
    kept = (4 * swap_fidelity - 1) / 3
    return kept * state + (1 - kept) * np.eye(4) / 4


@pytest.mark.parametrize("hops", [1, 2, 3, 5])
def test_a_chain_has_the_fidelity_of_its_density_matrix(hops):
    """Each pair has waited 0.1 ms for its herald. A virtual link must change nothing."""
    rng = np.random.default_rng(hops)
    fidelities, swaps = rng.uniform(0.9, 1, (2, hops))
    coherences, dephasings = rng.uniform(0.3, 3, (2, hops))
    network = chain(hops, max_swaps=1, slot="1 ms").with_settings(
        length="10 km", period="round trip", channels=2
    )
    state = None
    for k, name in enumerate(network.link_names):
        keys = {"coherence": f"{coherences[k]} ms", "dephasing": f"{dephasings[k]} ms"}
        settings = {f"{name}.{key}": value for key, value in keys.items()}
        settings |= {f"{name}.fidelity": fidelities[k], f"{k}.swap_fidelity": swaps[k]}
        network = network.with_settings(settings)
        werner = (4 * fidelities[k] - 1) / 3 * math.exp(-0.1 / coherences[k])
        pair = noisy_pair(werner, math.exp(-0.1 / dephasings[k]))
        state = pair if state is None else swapped(state, pair, swaps[k])
    assert len(network.route_switch.links) == 2 * hops - 1
    assert network.routes[0].fidelity == near(BELL @ state @ BELL, 1e-12)
    assert capacity.describe(network.route_switch).fidelity == near([BELL @ state @ BELL], 1e-12)


def test_a_user_that_fuses_counts_as_a_perfect_link():
    network = numbered({(0, 1): 1, (0, 2): 1}, [(1, 0, 2)], max_swaps=1)
    network = network.with_settings(fidelity=0.85, channels=2)
    # The state is unharmed if neither qubit is flipped, and both or neither have a phase error.
    assert capacity.describe(network.route_switch).fidelity == near([0.85**2 + 0.05**2])


def test_min_fidelity_sets_the_cutoff_of_a_chain():
    network = chain(4).with_settings(coherence="1000 slots", min_fidelity=0.9)
    longest = math.floor(-1000 * math.log(2.6 / 3) / 4)
    for switch in (network, network.route_switch):
        assert [link.cutoff for link in capacity.describe(switch).links] == [longest] * 4


def test_a_detour_does_not_shorten_the_cutoff():
    network = grid([(0, 1)]).with_settings(coherence="1000 slots", min_fidelity=0.9)
    assert capacity.describe(network).links[0].cutoff == math.floor(-1000 * math.log(2.6 / 3))
    assert (len(network.routes), network.all_routes) == (1, False)


@pytest.mark.parametrize(("hops", "rounds"), [(1, 0), (2, 1), (4, 2)])
def test_a_longer_chain_needs_more_rounds(hops, rounds):
    """BBPSSW takes 0.95 to 0.96497 and 0.97582. Three hops of the first give 0.8997."""
    keys = {"fidelity": 0.95, "channels": 8, "protocol": "bbpssw", "target": 0.905}
    network = chain(hops).with_settings(keys)
    assert [supply.rounds for supply in network.supplies] == [rounds] * hops
    assert "target = 0.905" in chain(9).with_settings(keys).why_unservable(0)


def test_both_sides_of_a_diamond_are_purified():
    network = diamond().with_settings(fidelity=0.95, channels=8, protocol="bbpssw", target=0.92)
    assert [supply.rounds for supply in network.supplies] == [1] * 4
    assert (len(network.routes), network.all_routes) == (2, True)


@pytest.mark.parametrize(
    "settings",
    [
        {"channels": 2, "max_swaps": 1},
        {
            "fidelity": 0.9,
            "alice.fidelity": 0.99,
            "channels": 4,
            "protocol": "dejmps",
            "target": 0.87,
        },
        {"fidelity": 0.99, "dephasing": "30 slots", "swap_fidelity": 0.99, "min_fidelity": 0.9},
    ],
)
def test_the_routes_of_a_star_are_its_switch(settings):
    switch = capacity.load("example:three-users").with_settings(settings, q=0.9)
    routes = star(switch).route_switch
    assert capacity.describe(routes).fidelity == near(capacity.describe(switch).fidelity, 1e-12)
    assert hardware_of(routes).storages[:3] == tuple(
        replace(storage, _link=other._link)
        for storage, other in zip(
            hardware_of(switch).storages, hardware_of(routes).storages, strict=False
        )
    )
    assert capacity.margin(routes, switch.rates).scale == near(capacity.margin(switch).scale, 1e-6)


def random_network(seed):
    """Six nodes, with parallel and dead links, and nodes that cannot swap."""
    rng = np.random.default_rng(seed)
    links = [
        Link(
            f"link {j}",
            rng.choice([0, 1e-7, rng.random(), rng.random(), rng.random(), 1]),
            fidelity=rng.uniform(0.9, 1),
            between=tuple(map(str, rng.choice(6, 2, replace=False))),
        )
        for j in range(12)
    ]
    nodes = [Node(str(k), rng.choice([0, 0.3, 0.9, 1])) for k in range(6)]
    hops, floor = [None, 1, 2, 3][seed % 4], [None, 0.85, 0.92][seed % 3]
    requests = [Request(users, max_hops=hops) for users in combinations("012345", 2)]
    return Network(links, requests, nodes=nodes, max_routes=2, min_fidelity=floor)


@pytest.mark.parametrize("seed", range(24))
def test_the_routes_against_a_list_of_all_paths(seed):
    network, graph = random_network(seed), networkx.MultiGraph()
    graph.add_nodes_from(network.node_names)
    graph.add_edges_from((*link.between, j) for j, link in enumerate(network.links) if link.p)
    q, nothing_left_out = {node.name: node.q for node in network.nodes}, True
    for i, request in enumerate(network.requests):
        useful = {}
        for path in networkx.all_simple_edge_paths(graph, *request.users):
            links = tuple(j for *_, j in path)
            chance = math.prod(network.p[list(links)]) * math.prod(q[v] for _, v, _ in path[:-1])
            werner = math.prod((4 * network.links[j].fidelity - 1) / 3 for j in links)
            if chance and (1 + 3 * werner) / 4 >= (network.min_fidelity or 0):
                useful[links] = chance
        allowed = {path for path in useful if len(path) <= (request.max_hops or math.inf)}
        found = [route.links for route in network.request_routes[i]]
        assert set(found) <= allowed
        assert bool(found) == bool(allowed) == (network.why_unservable(i) is None)
        if not request.max_hops and not network.min_fidelity:
            assert [useful[path] for path in found] == near(sorted(useful.values())[::-1][:2])
            assert bool(found) == (replace(network, swapping="stepwise").why_unservable(i) is None)
        nothing_left_out &= set(found) == set(useful)
    assert nothing_left_out or not network.all_routes


def test_all_routes_says_whether_any_was_left_out():
    assert [grid(max_routes=most).all_routes for most in (11, 12)] == [False, True]
    assert [grid().with_settings(max_hops=most).all_routes for most in (7, 8)] == [False, True]
    assert grid(swapping="stepwise").all_routes
    assert not chain(2, swapping="stepwise").with_settings(max_hops=2).all_routes
    for routes in ([("0", "1", "3")], [("0", "1", "3"), ("3", "2", "0")]):
        stated = replace(diamond(), requests=[Request(("0", "3"), routes=routes)])
        assert (len(stated.routes), stated.all_routes) == (len(routes), len(routes) == 2)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"1-2.p": 0}, "no path of working links joins 0 and 3"),
        ({"1.q": 0}, "a node with q = 0"),
        ({"max_hops": 2}, "at most 2 hops"),
        ({"fidelity": 0.925, "min_fidelity": 0.8}, "0.7968"),
    ],
)
@pytest.mark.parametrize("swapping", ["together", "stepwise"])
def test_why_a_request_has_no_route(settings, reason, swapping):
    assert reason in chain(3, swapping=swapping).with_settings(settings).why_unservable(0)


def test_a_cutoff_that_breaks_min_fidelity_is_refused():
    network = chain(3).with_settings(coherence="10 slots", cutoff="9 slots", min_fidelity=0.9)
    with pytest.raises(InputError, match="Shorten them"):
        network.why_unservable(0)


def test_routes_that_cross_at_a_limited_node_are_one_group():
    cross = {(0, 4): 1, (1, 4): 1, (2, 4): 1, (3, 4): 1}
    sizes = [len(split(numbered(cross, [(0, 1), (2, 3)], max_swaps=m), [0, 1])) for m in (None, 1)]
    assert sizes == [2, 1]


def test_too_many_routes_are_refused():
    with pytest.raises(LimitError, match="Lower max_routes"):
        mesh(10, swapping="together").why_unservable(0)


def test_nodes_are_drawn_at_their_coordinates_or_between_their_neighbours():
    places = {"0.latitude": 0, "0.longitude": 179, "2.latitude": 0, "2.longitude": -179}
    x, y = node_positions(chain(2).with_settings(places)).T
    assert x == pytest.approx([0, 0.5, 1], abs=0.01)
    assert np.ptp(y) < 0.05


@pytest.mark.parametrize(
    "network", [dumbbell(), mesh(5), numbered({(0, 1): 1, (2, 3): 1}, [(0, 1)])]
)
def test_without_coordinates_no_two_nodes_are_drawn_close(network):
    points = node_positions(network)
    assert min(math.dist(*pair) for pair in combinations(points, 2)) > 0.1
    assert (points == node_positions(network)).all()
