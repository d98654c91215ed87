"""Each way of computing Max-Weight, held against a search of every matching."""

import math
from dataclasses import replace
from itertools import combinations, product

import brute_force
import numpy as np
import pytest
import rustworkx
from families import random_switch, symmetric
from tolerance import near

import simulate
from capacity import LimitError, Link, Request, Switch
from simulate.engine import lookup
from simulate.engine.policies import blossom, memories, packing, pairings
from simulate.engine.setup import Engine
from simulate.engine.switch_arrays import new_slot, switch_arrays_of


def decider(switch, method):
    """Return a function from queues and pairs to the swaps of each type, by one method."""
    engine, rng = Engine(switch), np.random.default_rng(0)
    arrays = engine.arrays
    engine.chooser = method.max_weight(arrays)
    plan = engine.chooser.new_plan()  # Kept, as in a run, so that stale contents would show.

    def decide(queues, pairs):
        slot = new_slot(arrays, np.array(queues))
        slot.pairs[:] = pairs
        ready = [i for i in arrays.order if queues[i] and slot.pairs[arrays.links_of(i)].all()]
        slot.ready[: len(ready)] = ready
        swaps = engine.chooser.choose(plan, arrays, slot, len(ready), rng)[0] if ready else 0
        assert swaps >= 0
        return np.bincount(slot.swaps[:swaps], minlength=len(queues))

    return decide


def allowed(switch, queues, pairs):
    options = brute_force.matchings(switch, pairs)
    return options[(options <= queues).all(axis=1)]


def heaviest(switch, queues, pairs):
    return (allowed(switch, queues, pairs) @ (switch.q * queues)).max()


def drawn(rng, links, users, channels, limited):
    size = rng.integers(2, links + 1)
    parts = [Link(f"u{j}", 0.8, channels=int(rng.integers(channels)) + 1) for j in range(size)]
    groups = [rng.permutation(size)[: rng.choice(users)] for _ in range(rng.integers(1, 2 * size))]
    # Equal q, half the time, makes ties.
    q = rng.uniform(0.1, 1, len(groups)) if rng.random() < 0.5 else np.ones(len(groups))
    requests = [Request([f"u{j}" for j in g], each) for g, each in zip(groups, q, strict=True)]
    most = int(rng.integers(1, 4)) if limited and rng.random() < 0.4 else None
    return Switch(parts, requests, max_swaps=most)


@pytest.mark.parametrize(
    ("method", "links", "users", "channels", "limited"),
    [
        (packing, 8, (1, 2, 3, 4), 1, True),
        (packing, 5, (1, 2, 3), 3, True),
        (blossom, 9, (1, 2, 2, 2), 1, True),
        (blossom, 5, (1, 2, 2, 2), 3, True),
        (pairings, 10, (2,), 1, False),
    ],
    ids=["packing", "packing-channels", "blossom", "blossom-channels", "pairings"],
)
def test_the_choice_is_allowed_and_as_heavy_as_any(method, links, users, channels, limited):
    rng = np.random.default_rng(0)
    for _ in range(40):
        switch = drawn(rng, links, users, channels, limited)
        decide = decider(switch, method)
        for longest in (2, 3, 5, 100, 10**12):
            queues = rng.integers(longest, size=len(switch.requests))
            pairs = [rng.binomial(link.channels, 0.85) for link in switch.links]
            swaps = decide(queues, pairs)
            assert swaps.tolist() in allowed(switch, queues, pairs).tolist()
            assert swaps @ (switch.q * queues) == near(heaviest(switch, queues, pairs), 1e-12)


@pytest.mark.parametrize(("method", "links"), [(pairings, 16), (blossom, 16), (blossom, 64)])
def test_large_matchings_weigh_the_same_as_those_of_rustworkx(method, links):
    switch, rng = symmetric(links, 0.9), np.random.default_rng(1)
    decide, ends = decider(switch, method), np.array(switch.request_links)
    for longest, density in product((3, 30, 10**9), (0.05, 0.1, 0.3, 1) * 4):
        queues = rng.integers(longest, size=len(ends)) * (rng.random(len(ends)) < density)
        pairs = (rng.random(links) < 0.9).astype(int)
        graph, live = rustworkx.PyGraph(), pairs[ends].all(axis=1) & (queues > 0)
        edges = np.column_stack([ends, queues])[live].tolist()
        graph.extend_from_weighted_edge_list(list(map(tuple, edges)))
        theirs = rustworkx.max_weight_matching(graph, weight_fn=int)
        swaps = decide(queues, pairs)
        assert (np.bincount(np.repeat(ends, swaps, axis=0).ravel(), minlength=links) <= pairs).all()
        assert swaps @ queues == sum(graph.get_edge_data(*edge) for edge in theirs)


def test_the_table_lists_the_heaviest_matching_of_every_state():
    rng = np.random.default_rng(2)
    for _ in range(30):
        switch = drawn(rng, 5, (1, 2, 3), 1, True)
        table = lookup.table_for(switch_arrays_of(switch))
        queues = rng.integers(1, 50, len(switch.requests))
        for state, masks in enumerate(table.masks.reshape(2 ** len(switch.links), -1)):
            pairs = [state >> link & 1 for link in range(len(switch.links))]
            options = masks[:, None] >> np.arange(len(queues)) & 1
            assert set(map(tuple, options)) <= set(map(tuple, allowed(switch, queues, pairs)))
            best = (options @ (switch.q * queues)).max()
            assert best == near(heaviest(switch, queues, pairs), 1e-12)


@pytest.mark.parametrize("method", [packing, blossom])
def test_pairs_are_never_spent_on_more_requests_than_are_queued(method):
    links = [Link(name, 1.0, channels=4) for name in "abc"]
    switch = Switch(links, [Request(("a", "b"), 1.0), Request(("a", "c"), 0.1)])
    # Four swaps of the first type would weigh most, but only one of them has a request.
    assert decider(switch, method)([1, 5], [4, 4, 4]).tolist() == [1, 3]


def expected_weight(switch, queues, weight_in, tried):
    """Average over every outcome of the links that are tried."""
    states = brute_force.states(switch, tried)
    return sum(chance * weight_in(queues, pairs) for pairs, chance in states)


def test_memories_go_to_the_links_with_the_largest_expected_weight():
    switch = Switch.from_arrays([0.9] * 4, [(0, 1), (0, 2), (1, 2), (0, 3)], memories=3)
    decide, queues = decider(switch, memories), np.array([2, 2, 2, 3])
    achieved = expected_weight(switch, queues, lambda q, a: decide(q, a) @ q, range(4))
    assert achieved == near(2.592)  # The triangle gives 1.944, and seeing the outcomes gives more.


def test_memories_on_random_switches():
    for seed in range(25):
        switch, rng = random_switch(seed, most_links=5), np.random.default_rng(seed)
        if len(switch.links) < 3:
            continue
        switch = replace(switch, memories=len(switch.links) - 1, max_swaps=seed % 3 or None)
        decide, queues = decider(switch, memories), rng.integers(6, size=len(switch.requests))
        achieved = expected_weight(
            switch, queues, lambda q, a, d=decide, s=switch: d(q, a) @ (s.q * q), range(9)
        )
        assert achieved == near(brute_force.support(switch, queues), 1e-12)


def test_too_many_groups_of_three_are_refused_and_greedy_runs():
    rng, triples = np.random.default_rng(3), list(combinations(range(60), 3))
    switch = Switch.from_arrays([1.0] * 60, rng.permutation(triples)[:500])
    options = {"rates": [0.0] * 500, "backlog": [5] * 500, "slots": 10, "seed": 0}
    with pytest.raises(LimitError, match=r"exact Max-Weight is too costly.*greedy"):
        simulate.run(switch, **options)
    assert simulate.run(switch, policy="greedy", **options).served.sum() > 100


def test_too_many_choices_of_links_are_refused():
    with pytest.raises(LimitError, match=rf"{math.comb(30, 10):,} ways.*greedy"):
        simulate.run(symmetric(30, 0.5, memories=10))
